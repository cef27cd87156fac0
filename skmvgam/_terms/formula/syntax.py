"""What a formula says, before it meets any data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from skmvgam._terms.bases.variables import Variable

SMOOTH_KINDS = ("s", "te", "ti")
PLACEHOLDER = re.compile(r"\{(y|prev)\}")


class FormulaError(ValueError):
    """A formula that cannot be read, or that names a column which is not there.

    Examples
    --------
    >>> from skmvgam import FormulaError, MeanGAMRegressor
    >>> try:
    ...     MeanGAMRegressor("s(x0").fit([[0], [1], [2]], [0, 1, 3])
    ... except FormulaError as error:
    ...     print(error)
    Expected ')' but the formula ends, at position 4:
        s(x0
            ^
    """


def error_at(text: str, position: int, problem: str, advice: str = "") -> FormulaError:
    """An error that shows the formula with a caret under ``position``."""
    start = max(position - 50, 0)
    shown = ("..." if start else "") + re.sub(r"\s", " ", text[start : position + 40])
    caret = " " * (position - start + (3 if start else 0)) + "^"
    message = f"{problem}, at position {position}:\n    {shown}\n    {caret}\n{advice}"
    return FormulaError(message.rstrip())


@dataclass(frozen=True)
class Atom:
    """A variable as it is used: plain, as ``C(x)``, or as ``poly(x, degree)``."""

    variable: Variable
    as_factor: bool = False
    degree: int | None = None
    place: tuple[str, int] = field(default=("", 0), compare=False)  # formula and position

    def __str__(self) -> str:
        if self.degree is not None:
            return f"poly({self.variable}, {self.degree})"
        return f"C({self.variable})" if self.as_factor else str(self.variable)

    def resolve(self, names: dict[str, str]) -> "Atom":
        if "{prev}" in self.variable.column and "prev" not in names:
            raise error_at(*self.place, "{prev} has a meaning only in a dependence formula")
        column = PLACEHOLDER.sub(lambda match: names[match[1]], self.variable.column)
        return replace(self, variable=replace(self.variable, column=column))


@dataclass(frozen=True)
class Term:
    """One effect."""

    kind: str  # "product", "offset", or one of SMOOTH_KINDS
    atoms: tuple[Atom, ...]
    by: Atom | None = None
    #: Those that were written, each with one value for ``s``, or one for each atom of a tensor.
    options: tuple[tuple[str, tuple[Any, ...]], ...] = ()

    def with_options(self, **options: tuple[Any, ...]) -> "Term":
        """Options are kept in one order, so that equal terms compare and print alike."""
        order = sorted(options, key=lambda name: (name != "k", name != "bs", name))
        return replace(self, options=tuple((name, options[name]) for name in order))

    @property
    def is_smooth(self) -> bool:
        return self.kind in SMOOTH_KINDS

    def all_atoms(self) -> Iterator[Atom]:
        yield from self.atoms
        if self.by is not None:
            yield self.by

    def uses_predecessor(self) -> bool:
        return any("{prev}" in atom.variable.column for atom in self.all_atoms())

    def resolve(self, names: dict[str, str]) -> "Term":
        atoms = tuple(atom.resolve(names) for atom in self.atoms)
        return replace(self, atoms=atoms, by=self.by and self.by.resolve(names))

    def __str__(self) -> str:
        if self.kind == "product":
            return ":".join(map(str, self.atoms))
        parts = [str(atom) for atom in self.atoms]
        if self.by is not None:
            parts.append(f"by={self.by}")
        for name, values in self.options:
            text = ", ".join(f'"{v}"' if isinstance(v, str) else repr(v) for v in values)
            parts.append(f"{name}={text}" if len(values) == 1 else f"{name}=({text})")
        return f"{self.kind}({', '.join(parts)})"


@dataclass(frozen=True)
class Formula:
    """A sum of terms, with or without an intercept."""

    terms: tuple[Term, ...] = ()
    intercept: bool = True

    def resolve(self, response: str, predecessor: str | None = None) -> "Formula":
        """Fill in ``{y}`` and ``{prev}``."""
        if not self.terms:
            return self
        names = {"y": response} if predecessor is None else {"y": response, "prev": predecessor}
        return Formula((), self.intercept).plus(*(term.resolve(names) for term in self.terms))

    def plus(self, *terms: Term) -> "Formula":
        """Add the terms that are not there yet."""
        return replace(self, terms=tuple(dict.fromkeys((*self.terms, *terms))))

    def columns(self) -> list[str]:
        return list(
            dict.fromkeys(a.variable.column for term in self.terms for a in term.all_atoms())
        )

    def __str__(self) -> str:
        parts = ([] if self.intercept else ["0"]) + [str(term) for term in self.terms]
        return " + ".join(parts) or "1"
