"""What a formula says, before it meets any data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from skmvgam._terms.bases.variables import Variable

#: A smooth, a tensor product, and a tensor product without its main effects.
SMOOTH_KINDS = ("s", "te", "ti")
#: In a column name, ``{y}`` stands for the response and ``{prev}`` for one of its predecessors.
PLACEHOLDER = re.compile(r"\{(y|prev)\}")
# An error shows this many characters of a long formula before the mistake.
_SHOWN_BEFORE = 50
# It shows this many from the mistake onward.
_SHOWN_AFTER = 40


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
    """Return an error that shows the formula with a caret under ``position``."""
    start = max(position - _SHOWN_BEFORE, 0)
    stop = position + _SHOWN_AFTER
    ellipsis = "..." if start else ""
    # A tab or a line break would put the caret out of line.
    excerpt = ellipsis + re.sub(r"\s", " ", text[start:stop])
    indent = len(ellipsis) + position - start
    caret = " " * indent + "^"
    message = f"{problem}, at position {position}:\n    {excerpt}\n    {caret}\n{advice}"
    return FormulaError(message.rstrip())


class Place(NamedTuple):
    """Where a column is named in the text of a formula, so that an error can point at it."""

    text: str = ""
    position: int = 0


@dataclass(frozen=True)
class Atom:
    """A variable as it is used: plain, as ``C(x)``, or as ``poly(x, degree)``."""

    variable: Variable
    as_factor: bool = False
    degree: int | None = None
    place: Place = field(default=Place(), compare=False)

    def __str__(self) -> str:
        if self.degree is not None:
            return f"poly({self.variable}, {self.degree})"
        if self.as_factor:
            return f"C({self.variable})"
        return str(self.variable)

    def resolve(self, names: dict[str, str]) -> "Atom":
        """Return the atom with its placeholders filled in. ``names`` has "y", and maybe "prev"."""
        template = self.variable.column
        if "{prev}" in template and "prev" not in names:
            raise error_at(*self.place, "{prev} has a meaning only in a dependence formula")
        column = PLACEHOLDER.sub(lambda match: names[match[1]], template)
        variable = replace(self.variable, column=column)
        return replace(self, variable=variable)


def _option_order(name: str) -> tuple[bool, bool, str]:
    """Return a key that sorts ``k`` first, ``bs`` next, and the other options by name."""
    return (name != "k", name != "bs", name)


def _option_text(name: str, values: tuple[Any, ...]) -> str:
    """Write an option as a formula would."""
    texts = [f'"{value}"' if isinstance(value, str) else repr(value) for value in values]
    if len(texts) == 1:
        return f"{name}={texts[0]}"
    return f"{name}=({', '.join(texts)})"


@dataclass(frozen=True)
class Term:
    """One effect in a formula: a product of atoms, an offset or a smooth."""

    kind: str  # "product", "offset", or one of SMOOTH_KINDS
    atoms: tuple[Atom, ...]
    by: Atom | None = None
    #: The name and the values of each option that was written. There is one value for ``s``, or
    #: one for each atom of a tensor product.
    options: tuple[tuple[str, tuple[Any, ...]], ...] = ()

    def with_options(self, **options: tuple[Any, ...]) -> "Term":
        """Return the term with these options in place of its own.

        They are kept in one order, so that equal terms compare equal and print the same.
        """
        names = sorted(options, key=_option_order)
        ordered = tuple((name, options[name]) for name in names)
        return replace(self, options=ordered)

    @property
    def is_smooth(self) -> bool:
        return self.kind in SMOOTH_KINDS

    def all_atoms(self) -> Iterator[Atom]:
        """Yield the atoms, and then ``by``."""
        yield from self.atoms
        if self.by is not None:
            yield self.by

    def uses_predecessor(self) -> bool:
        """Tell whether any of its column names holds ``{prev}``."""
        return any("{prev}" in atom.variable.column for atom in self.all_atoms())

    def resolve(self, names: dict[str, str]) -> "Term":
        """Return the term with the placeholders of all its atoms filled in."""
        atoms = tuple(atom.resolve(names) for atom in self.atoms)
        by = None if self.by is None else self.by.resolve(names)
        return replace(self, atoms=atoms, by=by)

    def __str__(self) -> str:
        """Write the term as a formula would."""
        parts = [str(atom) for atom in self.atoms]
        if self.kind == "product":
            return ":".join(parts)
        if self.by is not None:
            parts.append(f"by={self.by}")
        for name, values in self.options:
            parts.append(_option_text(name, values))
        return f"{self.kind}({', '.join(parts)})"


@dataclass(frozen=True)
class Formula:
    """A sum of terms, with or without an intercept."""

    terms: tuple[Term, ...] = ()
    intercept: bool = True

    def resolve(self, response: str, predecessor: str | None = None) -> "Formula":
        """Return the formula with ``{y}`` and ``{prev}`` filled in, and no term repeated."""
        if not self.terms:
            return self
        names = {"y": response}
        if predecessor is not None:
            names["prev"] = predecessor
        terms = [term.resolve(names) for term in self.terms]
        return Formula(intercept=self.intercept).plus(*terms)

    def plus(self, *terms: Term) -> "Formula":
        """Return the formula with those of the terms added that it does not have yet."""
        distinct = dict.fromkeys((*self.terms, *terms))
        return replace(self, terms=tuple(distinct))

    def columns(self) -> list[str]:
        """Return the names of the columns that it uses, in the order of their first use."""
        columns = []
        for term in self.terms:
            for atom in term.all_atoms():
                columns.append(atom.variable.column)
        return list(dict.fromkeys(columns))

    def __str__(self) -> str:
        parts = [str(term) for term in self.terms]
        if not self.intercept:
            parts.insert(0, "0")
        return " + ".join(parts) or "1"
