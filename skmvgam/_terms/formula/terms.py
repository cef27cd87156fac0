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

#: The label of the intercept.
INTERCEPT = "Intercept"


@stored("BoundTerm")
@dataclass(frozen=True, eq=False)
class BoundTerm:
    """A term whose columns in the model matrix are fixed.

    Its core is the product of its ``bases``, without the first ``skipped`` columns, and minus
    ``centre``. Its columns are the product of ``by`` and the core, so that a factor ``by`` makes
    one copy of the core for each level.

    Products are row-wise Kronecker products. The intercept is the product of no bases.
    """

    label: str
    kind: str  # "intercept", "product", or one of SMOOTH_KINDS
    bases: tuple[Basis, ...] = ()
    by: LinearBasis | IndicatorBasis | None = None
    skipped: int = 0
    centre: Annotated[Array, floats("p")] | None = None
    #: For a smooth, the diagonals of the penalties on one copy of the core.
    core_penalties: Annotated[Array, floats("penalties", "p")] | None = None
    #: For a surface, where along `grid_axes` it had data.
    occupancy: Occupancy | None = None

    def _check_stored(self) -> None:
        """Raise ValueError unless the fields agree with one another."""
        kinds = ("intercept", "product", *SMOOTH_KINDS)
        require(self.kind in kinds, "the kind is unknown")
        needs_bases = self.kind != "intercept"
        require(bool(self.bases) == needs_bases, "the bases do not fit the kind")

        axes = list(self.grid_axes().values())
        if self.occupancy is not None:
            require(self.occupancy.fits(axes), "the occupied cells are off the grid")

        require(self.skipped in (0, 1), "more than the first column is skipped")
        arrays = (self.centre, self.core_penalties)
        sizes = {array.shape[-1] for array in arrays if array is not None}
        require(sizes <= {self.core_size}, "the centre or the penalties do not fit the bases")
        has_penalties = self.core_penalties is not None
        require(has_penalties == self.is_smooth, "the penalties do not fit the kind")

    @property
    def is_smooth(self) -> bool:
        return self.kind in SMOOTH_KINDS

    @cached_property
    def core_size(self) -> int:
        """The number of columns before ``by`` multiplies them."""
        return prod(basis.size for basis in self.bases) - self.skipped

    @property
    def copies(self) -> int:
        """The number of copies of the core: one, or one for each level of a factor ``by``."""
        return 1 if self.by is None else self.by.size

    @cached_property
    def size(self) -> int:
        """The number of coefficients."""
        return self.core_size * self.copies

    @property
    def n_penalties(self) -> int:
        if self.core_penalties is None:
            return 0
        return len(self.core_penalties) * self.copies

    def penalties(self) -> Array:
        """Return the penalties' diagonals, ``(n_penalties, size)``. Each copy has its own."""
        if self.core_penalties is None:
            return np.zeros((0, self.size))
        return np.kron(np.eye(self.copies), self.core_penalties)

    def all_bases(self) -> tuple[Basis, ...]:
        """Return the bases of the core, and then that of ``by``."""
        if self.by is None:
            return self.bases
        return (*self.bases, self.by)

    def axes(self) -> list[Axis]:
        """Return the axes of all its variables, ``by`` included."""
        return [axis for basis in self.all_bases() for axis in basis.axes]

    def grid_axes(self) -> dict[str, Axis]:
        """Return the axes that its effect is drawn along, by their names in a table of the effect.

        The names are "by" for a factor ``by``, and then "x", "x2", "x3" and so on.
        """
        named: dict[str, Axis] = {}
        if isinstance(self.by, IndicatorBasis):
            named["by"] = self.by.axis
        core_axes = [axis for basis in self.bases for axis in basis.axes]
        for number, axis in enumerate(core_axes, start=1):
            name = "x" if number == 1 else f"x{number}"
            named[name] = axis
        return named

    def columns(self) -> set[str]:
        """Return the names of the columns of data that it reads."""
        return {axis.variable.column for axis in self.axes()}

    def has_factor(self) -> bool:
        return any(isinstance(axis, Levels) for axis in self.axes())


@stored("Predictor")
@dataclass(frozen=True, eq=False)
class Predictor:
    """A bound formula: the intercept, then parametric terms, then smooths."""

    terms: tuple[BoundTerm, ...]
    offsets: tuple[Variable, ...]
    #: Whether effects keep their edge values outside the training range, or continue linearly.
    hold_edges: bool

    @cached_property
    def size(self) -> int:
        """The number of coefficients."""
        return sum(term.size for term in self.terms)

    @property
    def has_intercept(self) -> bool:
        return bool(self.terms) and self.terms[0].kind == "intercept"

    @cached_property
    def is_constant(self) -> bool:
        """Whether it is zero, or an intercept alone."""
        n_intercepts = 1 if self.has_intercept else 0
        return not self.offsets and len(self.terms) == n_intercepts

    def slices(self) -> list[slice]:
        """Return the place of each term among the coefficients."""
        sizes = [term.size for term in self.terms]
        return consecutive_slices(sizes)

    def columns(self) -> set[str]:
        """Return the names of the columns of data that it reads."""
        columns = {variable.column for variable in self.offsets}
        for term in self.terms:
            columns |= term.columns()
        return columns

    def offset(self, table: Table) -> Array | float:
        """Return the sum of the offsets in each row, ``(n,)``, or 0.0 if there are none."""
        offsets = (values_of(variable, table) for variable in self.offsets)
        return sum(offsets, start=0.0)
