"""What a basis must provide."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np

from skmvgam._input.table import Table
from skmvgam._terms.bases.axes import Axis
from skmvgam._terms.bases.variables import Coded
from skmvgam._utils.arrays import Array, row_blocks


class Basis(ABC):
    """Functions of one or more variables, fixed by the training data."""

    #: Whether evaluating it takes so long that its values are worth keeping in memory.
    is_costly: ClassVar[bool] = False

    @property
    @abstractmethod
    def axes(self) -> tuple[Axis, ...]:
        """Its variables. They also give the grid that its effect is drawn on."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of functions."""

    @abstractmethod
    def evaluate(self, values: Array, hold_edges: bool) -> Array:
        """Return every function at ``n`` points, ``(size, n)``.

        ``values`` is ``(n,)`` for one axis, and ``(n, axes)`` for several. With ``hold_edges``, a
        function keeps its value at the edge of the training range beyond that edge.
        """

    def points(self, columns: Sequence[Array]) -> Array:
        """Join the values along each axis as `evaluate` takes them: ``(n,)``, or ``(n, axes)``."""
        if len(columns) == 1:
            return columns[0]
        return np.column_stack(columns)

    def read(self, table: Table) -> Coded:
        """Return the points of these rows. Only a single axis can have codes."""
        if len(self.axes) == 1:
            return self.axes[0].read(table)
        columns = [axis.per_row(table) for axis in self.axes]
        return Coded(self.points(columns), codes=None)

    def coefficient_labels(self) -> list[str]:
        """Return a name for each function, for the summary of a parametric term."""
        variables = ", ".join(str(axis.variable) for axis in self.axes)
        return [f"poly({variables})[{i + 1}]" for i in range(self.size)]


class WeightedBlock(NamedTuple):
    """A basis at some of the training points."""

    matrix: Array  # (size, points)
    shares: Array  # (points,), each point's share of the weight of all the rows


class SplineBasis(Basis):
    """Functions of numeric variables, which can be recombined so as to centre and rotate them.

    A subclass provides the two attributes below, `evaluate` and `combine`. A model that uses it
    can be saved if it is a dataclass under ``@stored``.

    Attributes
    ----------
    axes : tuple of Interval
        The range of each variable.
    size : int
        The number of functions.
    is_costly : bool, default=False
        Whether evaluating it takes so long that its values are worth keeping in memory.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvgam.extend import Interval, SplineBasis, Variable
    >>> class Cosines(SplineBasis):
    ...     def __init__(self, interval, coefficients):
    ...         self.interval = interval
    ...         self.coefficients = coefficients  # (frequencies, size)
    ...
    ...     @property
    ...     def axes(self):
    ...         return (self.interval,)
    ...
    ...     @property
    ...     def size(self):
    ...         return self.coefficients.shape[1]
    ...
    ...     def evaluate(self, values, hold_edges):
    ...         if hold_edges:
    ...             values = self.interval.held(values)
    ...         frequencies = np.pi * np.arange(len(self.coefficients))
    ...         angles = np.outer(frequencies, self.interval.to_unit(values))
    ...         return self.coefficients.T @ np.cos(angles)
    ...
    ...     def combine(self, matrix):
    ...         return Cosines(self.interval, self.coefficients @ matrix)
    >>> basis = Cosines(Interval(Variable("x"), 0.0, 10.0), np.eye(2))
    >>> basis.evaluate(np.array([0.0, 10.0, 15.0]), hold_edges=True)
    array([[ 1.,  1.,  1.],
           [ 1., -1., -1.]])
    """

    @abstractmethod
    def combine(self, matrix: Array) -> Self:
        """Return the basis whose function ``j`` is ``sum(matrix[i, j] * function i)`` over ``i``.

        ``matrix`` is ``(size, new size)``.
        """

    def weighted_blocks(self, table: Table) -> Iterator[WeightedBlock]:
        """Yield the functions at the points of these rows, a block of points at a time."""
        coded = self.read(table)
        shares = coded.totals(table.weights) / table.weights.sum()
        for rows in row_blocks(len(shares), self.size):
            points = coded.values[rows]
            yield WeightedBlock(self.evaluate(points, hold_edges=True), shares[rows])

    def means(self, table: Table) -> Array:
        """Return each function's weighted mean over the rows, ``(size,)``."""
        blocks = self.weighted_blocks(table)
        partial_sums = [matrix @ shares for matrix, shares in blocks]
        return np.sum(partial_sums, axis=0)
