"""What a basis must provide."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar, Self

import numpy as np

from skmvgam._input.table import Table
from skmvgam._terms.bases.axes import Axis
from skmvgam._terms.bases.variables import Coded
from skmvgam._utils.arrays import Array, row_blocks


class Basis(ABC):
    """Functions of one or more variables, fixed by the training data."""

    #: Whether evaluating it takes so long that its values are worth memory.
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
        """The functions at `points`, ``(size, n)``.

        With ``hold_edges``, the value outside the training range is the edge's.
        """

    def points(self, columns: Sequence[Array]) -> Array:
        """Values along each axis, as `evaluate` takes them: ``(n,)``, or ``(n, axes)``."""
        return columns[0] if len(columns) == 1 else np.column_stack(columns)

    def read(self, table: Table) -> Coded:
        """The points of these rows."""
        if len(self.axes) == 1:
            return self.axes[0].read(table)
        return Coded(self.points([axis.per_row(table) for axis in self.axes]), None)

    def coefficient_labels(self) -> list[str]:
        """A name for each function, for the summary of a parametric term."""
        variables = ", ".join(str(axis.variable) for axis in self.axes)
        return [f"poly({variables})[{i + 1}]" for i in range(self.size)]


class SplineBasis(Basis):
    """A basis that can be centred and rotated."""

    @abstractmethod
    def combine(self, matrix: Array) -> Self:
        """The functions that are these combinations, ``(size, new size)``, of the present ones."""

    def weighted_blocks(self, table: Table) -> Iterator[tuple[Array, Array]]:
        """The functions at the rows' points, and those points' shares of the total weight."""
        coded = self.read(table)
        shares = coded.totals(table.weights) / table.weights.sum()
        for rows in row_blocks(len(shares), self.size):
            yield self.evaluate(coded.values[rows], hold_edges=True), shares[rows]

    def means(self, table: Table) -> Array:
        """Each function's weighted mean over the rows."""
        return np.sum([matrix @ shares for matrix, shares in self.weighted_blocks(table)], axis=0)
