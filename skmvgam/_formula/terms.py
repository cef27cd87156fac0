"""Terms and predictors that have been bound to training data."""

from dataclasses import dataclass
from math import prod
from typing import Annotated

import numpy as np

from skmvgam._arrays import Array, consecutive_slices
from skmvgam._formula.margins import FactorMargin, Margin, values_of
from skmvgam._formula.syntax import SMOOTHS, Variable
from skmvgam._input.table import Table
from skmvgam._schema import floats, stored

INTERCEPT = "Intercept"


@stored("BoundTerm")
@dataclass(frozen=True, eq=False)
class BoundTerm:
    """Columns ``by * (product of margins, less the first `skipped` columns, minus `centre`)``.

    Products are row-wise Kronecker products. The intercept is the product of no margins.
    """

    label: str
    kind: str  # "intercept", "product", or one of SMOOTHS
    margins: tuple[Margin, ...] = ()
    by: Margin | None = None
    skipped: int = 0
    centre: Annotated[Array, floats("p")] | None = None
    core_penalties: Annotated[Array, floats("penalties", "p")] | None = (
        None  # diagonals for one level of `by`
    )

    @property
    def is_smooth(self) -> bool:
        return self.kind in SMOOTHS

    @property
    def core_size(self) -> int:
        return prod(margin.size for margin in self.margins) - self.skipped

    @property
    def copies(self) -> int:
        return 1 if self.by is None else self.by.size

    @property
    def size(self) -> int:
        return self.core_size * self.copies

    @property
    def n_penalties(self) -> int:
        return 0 if self.core_penalties is None else len(self.core_penalties) * self.copies

    def penalties(self) -> Array:
        """Diagonals, ``(n_penalties, size)``: each level of a factor ``by`` has its own."""
        if self.core_penalties is None:
            return np.zeros((0, self.size))
        return np.kron(np.eye(self.copies), self.core_penalties)

    def all_margins(self) -> tuple[Margin, ...]:
        return self.margins if self.by is None else (*self.margins, self.by)

    def columns(self) -> set[str]:
        return {margin.variable.column for margin in self.all_margins()}

    def has_factor(self) -> bool:
        return any(isinstance(margin, FactorMargin) for margin in self.all_margins())


@stored("Predictor")
@dataclass(frozen=True, eq=False)
class Predictor:
    """A bound formula: the intercept, then parametric terms, then smooths."""

    terms: tuple[BoundTerm, ...]
    offsets: tuple[Variable, ...]
    hold_edges: bool  # outside the training range, as opposed to continuing linearly

    @property
    def size(self) -> int:
        return sum(term.size for term in self.terms)

    @property
    def has_intercept(self) -> bool:
        return bool(self.terms) and self.terms[0].kind == "intercept"

    @property
    def is_constant(self) -> bool:
        return not self.offsets and len(self.terms) == self.has_intercept

    def slices(self) -> list[slice]:
        return consecutive_slices([term.size for term in self.terms])

    def columns(self) -> set[str]:
        used = {variable.column for variable in self.offsets}
        return used.union(*(term.columns() for term in self.terms))

    def offset(self, table: Table) -> Array | float:
        return sum((values_of(variable, table) for variable in self.offsets), start=0.0)
