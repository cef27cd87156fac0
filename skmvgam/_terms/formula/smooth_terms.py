"""From what ``s``, ``te`` and ``ti`` say to the smooths that they stand for."""

from dataclasses import replace
from math import prod
from typing import Any

from skmvgam._input.names import suggestion
from skmvgam._solver.solver import MAX_COEFFICIENTS
from skmvgam._terms.formula.syntax import Term
from skmvgam._terms.smooths.base import SMOOTHS, OptionError, Smooth

# The basis dimension of each direction of a tensor product is by default mgcv's.
_TENSOR_K = 5


def every_option() -> list[str]:
    """Return the name of each option that some smooth takes."""
    options = []
    for cls in SMOOTHS.values():
        options += cls.options()
    return list(dict.fromkeys(options))


def _default_bs(term: Term) -> tuple[str, ...]:
    """Return the basis of ``s``, or of each direction of a tensor product, if none is written."""
    if term.kind != "s":
        return ("cr",) * len(term.atoms)
    if len(term.atoms) == 1:
        return ("cr",)
    return ("tp",)


def _classes(term: Term) -> list[type[Smooth]]:
    """Return the one class of ``s``, or the class of each direction of a tensor product."""
    names = dict(term.options).get("bs", _default_bs(term))
    for name in names:
        if name not in SMOOTHS:
            advice = suggestion(name, SMOOTHS)
            raise OptionError("bs", f"Unknown basis {name!r}", advice)
    return [SMOOTHS[name] for name in names]


def _check_suits(term: Term, cls: type[Smooth], n_variables: int) -> None:
    """Raise `OptionError` unless this class of smooth suits the term's kind and variables."""
    subject = f'bs="{cls.name}"'
    if term.kind != "s" and not cls.tensor_ready:
        raise OptionError("bs", f"{subject} cannot be a direction of a tensor product")

    if n_variables not in cls.arity:
        fewest = cls.arity[0]
        most = cls.arity[-1]
        allowed = str(most) if fewest == most else f"{fewest} to {most}"
        problem = f"{subject} takes {allowed} variable(s), not {n_variables}"
        advice = "" if cls.is_random else 'For a surface, use te(), or bs="tp".'
        raise OptionError("bs", problem, advice)

    if not cls.is_random and any(atom.as_factor for atom in term.atoms):
        advice = 'For a factor, use by=, bs="re" or bs="fs".'
        raise OptionError("bs", f"{subject} takes numbers, not C()", advice)


def smooths_of(term: Term) -> list[Smooth]:
    """Return one smooth of all the variables of ``s``, or one for each direction of a tensor."""
    is_tensor = term.kind != "s"
    n_variables = 1 if is_tensor else len(term.atoms)

    smooths = []
    for direction, cls in enumerate(_classes(term)):
        _check_suits(term, cls, n_variables)
        options = {"k": _TENSOR_K} if is_tensor else {}
        for option, values in term.options:
            if option in cls.options() and values[direction] is not None:
                options[option] = values[direction]
        smooths.append(cls(n_variables, **options))
    return smooths


def _applicable_options(term: Term) -> tuple[tuple[str, tuple[Any, ...]], ...]:
    """Return the term's options, with None in each direction whose smooth does not take one.

    It is an `OptionError` to give a value to an option that no direction takes.
    """
    classes = _classes(term)
    options = []
    for option, values in term.options:
        is_taken = [option == "bs" or option in cls.options() for cls in classes]
        if any(is_taken):
            pairs = zip(values, is_taken, strict=True)
            kept = tuple(value if taken else None for value, taken in pairs)
            options.append((option, kept))
        elif any(value is not None for value in values):
            takers = [f'bs="{name}"' for name, cls in SMOOTHS.items() if option in cls.options()]
            raise OptionError(option, f"{option} needs {' or '.join(takers)}")
    return tuple(options)


def checked(term: Term) -> Term:
    """Return a smooth term with each option only where it applies, or raise `OptionError`."""
    term = replace(term, options=_applicable_options(term))
    size = prod(smooth.dimension for smooth in smooths_of(term))
    if size > MAX_COEFFICIENTS:
        problem = f"This term is too large: the limit is {MAX_COEFFICIENTS} coefficients"
        raise OptionError("k", problem)
    if term.by is not None and term.by.degree is not None:
        raise OptionError("by", "by= takes a column or C(column)")
    return term
