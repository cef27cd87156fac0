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
    """The single function ``x - origin``.

    Parameters
    ----------
    axis : Interval
        The variable, and its range in training.
    origin : float, default=0.0
        Where the function is zero.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvgam.extend import Interval, LinearBasis, Variable
    >>> basis = LinearBasis(Interval(Variable("x"), 0.0, 4.0), origin=1.0)
    >>> basis.evaluate(np.array([1.0, 3.0]), hold_edges=False)
    array([[0., 2.]])
    """

    axis: Interval
    origin: float = 0.0
    size = 1

    @property
    def axes(self) -> tuple[Interval]:
        return (self.axis,)

    def evaluate(self, values: Array, hold_edges: bool) -> Array:
        if hold_edges:
            values = self.axis.held(values)
        return values[None] - self.origin

    def coefficient_labels(self) -> list[str]:
        variable = self.axis.variable
        if self.origin:
            return [f"({variable} - {self.origin:.12g})"]
        return [str(variable)]


@stored("CurveBasis")
@dataclass(frozen=True, eq=False)
class CurveBasis(SplineBasis):
    """Piecewise polynomials of the variable, once its range is mapped to [0, 1].

    Parameters
    ----------
    axis : Interval
        The variable, and its range in training.
    functions : Piecewise
        The ``k`` functions on [0, 1].

    Examples
    --------
    >>> import numpy as np
    >>> from skmvgam.extend import CurveBasis, Interval, Variable, b_splines
    >>> basis = CurveBasis(Interval(Variable("x"), 0.0, 4.0), b_splines(6, 3))
    >>> basis.evaluate(np.array([1.0, 3.0]), hold_edges=False).shape
    (6, 2)
    """

    axis: Interval
    functions: Piecewise

    @property
    def axes(self) -> tuple[Interval]:
        return (self.axis,)

    @property
    def size(self) -> int:
        return self.functions.size

    def evaluate(self, values: Array, hold_edges: bool) -> Array:
        if hold_edges:
            values = self.axis.held(values)
        values = self.axis.to_unit(values)
        return self.functions(values).T

    def combine(self, matrix: Array) -> Self:
        return replace(self, functions=self.functions.combine(matrix))

    def means(self, table: Table) -> Array:
        coded = self.read(table)
        unit_values = self.axis.to_unit(self.axis.held(coded.values))
        weights = coded.totals(table.weights)
        return self.functions.average(unit_values, weights)


@stored("IndicatorBasis")
@dataclass(frozen=True, eq=False)
class IndicatorBasis(Basis):
    """An indicator of each level. At any other level they have the values ``elsewhere``."""

    axis: Levels
    elsewhere: Annotated[Array, floats("levels")]
    #: Whether the first level is the reference. It has no function, so the others differ from it.
    from_first: bool = False

    def _check_stored(self) -> None:
        n_levels = len(self.axis.levels)
        require(len(self.elsewhere) == n_levels, "the numbers of levels differ")

    @property
    def axes(self) -> tuple[Levels]:
        return (self.axis,)

    @property
    def _n_omitted(self) -> int:
        return 1 if self.from_first else 0

    @property
    def size(self) -> int:
        return len(self.axis.levels) - self._n_omitted

    def evaluate(self, values: Array, hold_edges: bool) -> Array:
        n_levels = len(self.elsewhere)
        positions = np.arange(n_levels)[:, None]
        indicators = (positions == values).astype(float)
        is_other = values == n_levels
        indicators[:, is_other] = self.elsewhere[:, None]
        return indicators[self._n_omitted :]

    def coefficient_labels(self) -> list[str]:
        levels = self.axis.levels[self._n_omitted :]
        return [f"{self.axis.variable}[{level}]" for level in levels]
