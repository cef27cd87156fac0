"""From what ``s``, ``te`` and ``ti`` say to the smooths that they stand for."""

from dataclasses import replace
from math import prod

from skmvgam._input.names import suggestion
from skmvgam._solver.solver import MAX_COEFFICIENTS
from skmvgam._terms.formula.syntax import Term
from skmvgam._terms.smooths.base import SMOOTHS, OptionError, Smooth

_TENSOR_K = 5  # mgcv's default for each direction


def every_option() -> list[str]:
    return list(dict.fromkeys(option for cls in SMOOTHS.values() for option in cls.options()))


def _classes(term: Term) -> list[type[Smooth]]:
    default = (
        ("cr" if len(term.atoms) == 1 else "tp",) if term.kind == "s" else ("cr",) * len(term.atoms)
    )
    names = dict(term.options).get("bs", default)
    for name in names:
        if name not in SMOOTHS:
            raise OptionError("bs", f"Unknown basis {name!r}", suggestion(name, SMOOTHS))
    return [SMOOTHS[name] for name in names]


def _check_place(term: Term, cls: type[Smooth], n_variables: int) -> None:
    who = f'bs="{cls.name}"'
    if term.kind != "s" and not cls.tensor_ready:
        raise OptionError("bs", f"{who} cannot be a direction of a tensor product")
    if n_variables not in cls.arity:
        count = " to ".join(map(str, dict.fromkeys([cls.arity[0], cls.arity[-1]])))
        advice = "" if cls.is_random else 'For a surface, use te(), or bs="tp".'
        raise OptionError("bs", f"{who} takes {count} variable(s), not {n_variables}", advice)
    if not cls.is_random and any(atom.as_factor for atom in term.atoms):
        advice = 'For a factor, use by=, bs="re" or bs="fs".'
        raise OptionError("bs", f"{who} takes numbers, not C()", advice)


def smooths_of(term: Term) -> list[Smooth]:
    """One smooth of all the variables of ``s``, or one for each direction of a tensor product."""
    smooths, n_variables = [], len(term.atoms) if term.kind == "s" else 1
    for i, cls in enumerate(_classes(term)):
        _check_place(term, cls, n_variables)
        given = {o: v[i] for o, v in term.options if o in cls.options() and v[i] is not None}
        smooths.append(
            cls(n_variables, **(given if term.kind == "s" else {"k": _TENSOR_K} | given))
        )
    return smooths


def checked(term: Term) -> Term:
    """The term, with each option only in the directions that take it; or an `OptionError`."""
    classes, options = _classes(term), []
    for option, values in term.options:
        takes = [option == "bs" or option in cls.options() for cls in classes]
        if any(takes):
            options.append(
                (option, tuple(v if t else None for v, t in zip(values, takes, strict=True)))
            )
        elif any(value is not None for value in values):
            takers = " or ".join(
                f'bs="{n}"' for n, cls in SMOOTHS.items() if option in cls.options()
            )
            raise OptionError(option, f"{option} needs {takers}")
    term = replace(term, options=tuple(options))
    if prod(smooth.dimension for smooth in smooths_of(term)) > MAX_COEFFICIENTS:
        raise OptionError(
            "k", f"This term is too large: the limit is {MAX_COEFFICIENTS} coefficients"
        )
    if term.by is not None and term.by.degree is not None:
        raise OptionError("by", "by= takes a column or C(column)")
    return term
