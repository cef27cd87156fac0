"""Where in the range of a surface's variables there were training rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Annotated, Self

import numpy as np
import pandas as pd

from skmvgam._input.table import Table
from skmvgam._terms.bases.axes import Axis, Interval, joint_cells
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import Shape, stored

# The number of cells along each numeric variable of a term that has two. A cell is well under the
# tenth of the range beyond which a plot calls a point far from the data.
_FINE = 32
# The same for a term that has more, whose grid would otherwise be very large.
_COARSE = 12


@stored("Occupancy")
@dataclass(frozen=True, eq=False)
class Occupancy:
    """The cells of a grid that hold a training row, numbered as `joint_cells` numbers them."""

    bins: int  # along each numeric axis
    cells: Annotated[Array, Shape("i", ("cells",))]

    @classmethod
    def of(cls, axes: Sequence[Axis], table: Table) -> Self | None:
        """Return the cells that these rows occupy, or None if fewer than two axes are numeric."""
        n_numeric = sum(isinstance(axis, Interval) for axis in axes)
        if n_numeric < 2:
            return None
        bins = _FINE if n_numeric == 2 else _COARSE
        cell_of_row = joint_cells(axes, [bins] * len(axes), table)
        occupied = np.sort(pd.unique(cell_of_row))
        return cls(bins, occupied)

    def _middles(self, axes: Sequence[Axis]) -> list[Array]:
        """Return, for each axis, the middles of all the cells along it."""
        no_values = np.zeros(0)
        return [axis.cells(no_values, self.bins).middles for axis in axes]

    def fits(self, axes: Sequence[Axis]) -> bool:
        """Tell whether there are cells, and all of them lie on the grid over these axes."""
        if self.bins not in (_FINE, _COARSE) or not len(self.cells):
            return False
        n_cells = prod(map(len, self._middles(axes)))
        return bool(self.cells.min() >= 0 and self.cells.max() < n_cells)

    def points(self, axes: Sequence[Axis]) -> list[Array]:
        """Return the middles of the occupied cells, as an array ``(cells,)`` for each axis."""
        middles = self._middles(axes)
        shape = [len(along_axis) for along_axis in middles]
        indices = np.unravel_index(self.cells, shape)
        return [along_axis[i] for along_axis, i in zip(middles, indices, strict=True)]
