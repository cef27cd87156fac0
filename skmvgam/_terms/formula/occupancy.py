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

# Cells along each numeric variable of a term that has two, and that has more. A cell is well under
# the tenth of the range beyond which a plot calls a point far from the data.
_FINE, _COARSE = 32, 12


@stored("Occupancy")
@dataclass(frozen=True, eq=False)
class Occupancy:
    """The cells of a grid that hold a training row."""

    bins: int
    cells: Annotated[Array, Shape("i", ("cells",))]

    @classmethod
    def of(cls, axes: Sequence[Axis], table: Table) -> Self | None:
        """None unless the axes make a surface."""
        n_numeric = sum(isinstance(axis, Interval) for axis in axes)
        if n_numeric < 2:
            return None
        bins = _FINE if n_numeric == 2 else _COARSE
        return cls(bins, np.sort(pd.unique(joint_cells(axes, [bins] * len(axes), table))))

    def _middles(self, axes: Sequence[Axis]) -> list[Array]:
        return [axis.cells(np.zeros(0), self.bins)[1] for axis in axes]

    def fits(self, axes: Sequence[Axis]) -> bool:
        if self.bins not in (_FINE, _COARSE) or not len(self.cells):
            return False
        return bool(0 <= self.cells.min() <= self.cells.max() < prod(map(len, self._middles(axes))))

    def points(self, axes: Sequence[Axis]) -> list[Array]:
        """The middle of each cell, along each axis."""
        middles = self._middles(axes)
        positions = np.unravel_index(self.cells, [len(each) for each in middles])
        return [each[i] for each, i in zip(middles, positions, strict=True)]
