"""The bases of one variable, from which all parametric terms and most smooths are made."""

from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np

from skmvgam._input.table import Table
from skmvgam._terms.bases.axes import Interval, Levels
from skmvgam._terms.bases.base import Basis, SplineBasis
from skmvgam._terms.splines.piecewise import Piecewise
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import floats, require, stored


@stored("LinearBasis")
@dataclass(frozen=True, eq=False)
class LinearBasis(Basis):
    """``x - origin``."""

    axis: Interval
    origin: float = 0.0
    size = 1

    @property
    def axes(self) -> tuple[Interval]:
        return (self.axis,)

    def evaluate(self, values: Array, hold_edges: bool) -> Array:
        return (self.axis.held(values) if hold_edges else values)[None] - self.origin

    def coefficient_labels(self) -> list[str]:
        variable = self.axis.variable
        return [f"({variable} - {self.origin:.12g})" if self.origin else str(variable)]


@stored("CurveBasis")
@dataclass(frozen=True, eq=False)
class CurveBasis(SplineBasis):
    """Piecewise polynomials of the variable, once its range is mapped to [0, 1]."""

    axis: Interval
    functions: Piecewise

    @property
    def axes(self) -> tuple[Interval]:
        return (self.axis,)

    @property
    def size(self) -> int:
        return self.functions.size

    def evaluate(self, values: Array, hold_edges: bool) -> Array:
        return self.functions(self.axis.to_unit(self.axis.held(values) if hold_edges else values)).T

    def combine(self, matrix: Array) -> Self:
        return replace(self, functions=self.functions.combine(matrix))

    def means(self, table: Table) -> Array:
        coded = self.read(table)
        unit = self.axis.to_unit(self.axis.held(coded.values))
        return self.functions.average(unit, coded.totals(table.weights))


@stored("IndicatorBasis")
@dataclass(frozen=True, eq=False)
class IndicatorBasis(Basis):
    """One function for each level. At any other level they have the values ``elsewhere``."""

    axis: Levels
    elsewhere: Annotated[Array, floats("levels")]
    from_first: bool = False  # the first level has no function, so the others differ from it

    def _check_stored(self) -> None:
        require(len(self.elsewhere) == len(self.axis.levels), "the numbers of levels differ")

    @property
    def axes(self) -> tuple[Levels]:
        return (self.axis,)

    @property
    def size(self) -> int:
        return len(self.axis.levels) - self.from_first

    def evaluate(self, values: Array, hold_edges: bool) -> Array:
        indicators = (np.arange(len(self.elsewhere))[:, None] == values).astype(float)
        indicators[:, values == len(self.elsewhere)] = self.elsewhere[:, None]
        return indicators[int(self.from_first) :]

    def coefficient_labels(self) -> list[str]:
        labels = [f"{self.axis.variable}[{level}]" for level in self.axis.levels]
        return labels[int(self.from_first) :]
