"""Terms and predictors that have been bound to training data."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Annotated

import numpy as np

from skmvgam._input.table import Table
from skmvgam._terms.bases.axes import Axis, Levels
from skmvgam._terms.bases.base import Basis
from skmvgam._terms.bases.one_variable import IndicatorBasis, LinearBasis
from skmvgam._terms.bases.variables import Variable, values_of
from skmvgam._terms.formula.occupancy import Occupancy
from skmvgam._terms.formula.syntax import SMOOTH_KINDS
from skmvgam._utils.arrays import Array, consecutive_slices
from skmvgam._utils.schema import floats, require, stored

INTERCEPT = "Intercept"


@stored("BoundTerm")
@dataclass(frozen=True, eq=False)
class BoundTerm:
    """Columns ``by * (product of bases, less the first `skipped` columns, minus `centre`)``.

    Products are row-wise Kronecker products. The intercept is the product of no bases.
    """

    label: str
    kind: str  # "intercept", "product", or one of SMOOTH_KINDS
    bases: tuple[Basis, ...] = ()
    by: LinearBasis | IndicatorBasis | None = None
    skipped: int = 0
    centre: Annotated[Array, floats("p")] | None = None
    core_penalties: Annotated[Array, floats("penalties", "p")] | None = (
        None  # diagonals for one level of `by`
    )
    occupancy: Occupancy | None = None  # for a surface, where along `grid_axes` it had data

    def _check_stored(self) -> None:
        require(self.kind in ("intercept", "product", *SMOOTH_KINDS), "the kind is unknown")
        require(bool(self.bases) == (self.kind != "intercept"), "the bases do not fit the kind")
        axes = list(self.grid_axes().values())
        require(
            not self.occupancy or self.occupancy.fits(axes), "the occupied cells are off the grid"
        )
        require(self.skipped in (0, 1), "more than the first column is skipped")
        sizes = {a.shape[-1] for a in (self.centre, self.core_penalties) if a is not None}
        require(sizes <= {self.core_size}, "the centre or the penalties do not fit the bases")
        require(
            (self.core_penalties is not None) == self.is_smooth, "the penalties do not fit the kind"
        )

    @property
    def is_smooth(self) -> bool:
        return self.kind in SMOOTH_KINDS

    @cached_property
    def core_size(self) -> int:
        return prod(basis.size for basis in self.bases) - self.skipped

    @property
    def copies(self) -> int:
        return 1 if self.by is None else self.by.size

    @cached_property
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

    def all_bases(self) -> tuple[Basis, ...]:
        return self.bases if self.by is None else (*self.bases, self.by)

    def axes(self) -> list[Axis]:
        """Of all its variables, ``by`` included."""
        return [axis for basis in self.all_bases() for axis in basis.axes]

    def grid_axes(self) -> dict[str, Axis]:
        """Those that its effect is drawn along, by the names of their columns in a table of it."""
        own = [axis for basis in self.bases for axis in basis.axes]
        by = {"by": self.by.axis} if isinstance(self.by, IndicatorBasis) else {}
        return by | {f"x{i + 1}" if i else "x": axis for i, axis in enumerate(own)}

    def columns(self) -> set[str]:
        return {axis.variable.column for axis in self.axes()}

    def has_factor(self) -> bool:
        return any(isinstance(axis, Levels) for axis in self.axes())


@stored("Predictor")
@dataclass(frozen=True, eq=False)
class Predictor:
    """A bound formula: the intercept, then parametric terms, then smooths."""

    terms: tuple[BoundTerm, ...]
    offsets: tuple[Variable, ...]
    hold_edges: bool  # outside the training range, as opposed to continuing linearly

    @cached_property
    def size(self) -> int:
        return sum(term.size for term in self.terms)

    @property
    def has_intercept(self) -> bool:
        return bool(self.terms) and self.terms[0].kind == "intercept"

    @cached_property
    def is_constant(self) -> bool:
        return not self.offsets and len(self.terms) == self.has_intercept

    def slices(self) -> list[slice]:
        return consecutive_slices([term.size for term in self.terms])

    def columns(self) -> set[str]:
        used = {variable.column for variable in self.offsets}
        return used.union(*(term.columns() for term in self.terms))

    def offset(self, table: Table) -> Array | float:
        return sum((values_of(variable, table) for variable in self.offsets), start=0.0)
