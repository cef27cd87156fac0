"""A variable as training saw it: a range of numbers, or a list of levels."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from skmvgam._input.names import listing
from skmvgam._input.table import Table
from skmvgam._terms.bases.variables import Coded, Variable, coded_values, factor_of
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import require, stored

_BOOLEAN_CODES = {"0": "False", "1": "True", "False": "0", "True": "1"}
# Values within this many floating-point steps, or this share of the range, differ by rounding.
_ROUNDING_STEPS, _ROUNDING_SHARE = 4, 1e-12


class Dropped(Exception):
    """A term is dropped, for this reason."""


@dataclass(frozen=True, eq=False)
class Axis(ABC):
    """One variable of a basis: how to read it, and how to lay a grid along it."""

    variable: Variable

    @abstractmethod
    def read(self, table: Table) -> Coded:
        """Its values in these rows, as a basis takes them."""

    def per_row(self, table: Table) -> Array:
        return self.read(table).expand()

    @abstractmethod
    def grid(self, n_points: int) -> tuple[Array, Array]:
        """Values to plot an effect at, and how to show them."""

    @abstractmethod
    def cells(self, values: Array, bins: int) -> tuple[Array, Array]:
        """The cell that each training value falls in, and how to show the middle of every cell."""


@stored("Interval")
@dataclass(frozen=True, eq=False)
class Interval(Axis):
    """Numbers from ``lower`` to ``upper``. With a ``period`` they wrap around."""

    lower: float
    upper: float
    period: float | None = None

    @classmethod
    def of(cls, variable: Variable, values: Array) -> Self:
        return cls(variable, float(values.min()), float(values.max()))

    def _check_stored(self) -> None:
        require(self.lower <= self.upper, "the range is reversed")
        require(self.period is None or self.period > 0, "the period is not positive")

    def varying(self) -> Self:
        """This interval, unless it is a single value."""
        step = np.spacing(max(abs(self.lower), abs(self.upper)))
        if self.upper - self.lower <= _ROUNDING_STEPS * step:
            raise Dropped(f"column {self.variable.column!r} is constant")
        return self

    @property
    def width(self) -> float:
        return self.period or self.upper - self.lower

    def read(self, table: Table) -> Coded:
        return coded_values(self.variable, table)

    def held(self, x: Array) -> Array:
        """Values outside the range, moved to its edge."""
        return x if self.period else np.clip(x, self.lower, self.upper)

    def to_unit(self, x: Array) -> Array:
        """The range, or one period, becomes [0, 1]."""
        shifted = np.mod(x - self.lower, self.period) if self.period else x - self.lower
        return shifted / (self.width or 1)

    def distinct(self, x: Array) -> Array:
        """The sorted distinct values, on [0, 1]."""
        ordered = np.sort(self.to_unit(self.held(x)))
        return ordered[np.diff(ordered, prepend=-1) > _ROUNDING_SHARE]

    def grid(self, n_points: int) -> tuple[Array, Array]:
        end = self.lower + self.period if self.period else self.upper
        points = np.linspace(self.lower, end, n_points)
        return points, points

    def cells(self, values: Array, bins: int) -> tuple[Array, Array]:
        cells = np.minimum((self.to_unit(self.held(values)) * bins).astype(np.intp), bins - 1)
        return cells, self.lower + self.width * (np.arange(bins) + 0.5) / bins


@stored("Levels")
@dataclass(frozen=True, eq=False)
class Levels(Axis):
    """A factor. Its values are positions in ``levels``; one past the end is any other level."""

    levels: tuple[str, ...]
    pooled: tuple[str, ...] = ()  # seen in training, but too seldom for an effect of their own
    open: bool = False  # whether a new level is expected, as under a random effect

    def _check_stored(self) -> None:
        every = self.levels + self.pooled
        require(self.levels and len(set(every)) == len(every), "the levels are absent or repeated")

    def read(self, table: Table) -> Coded:
        factor, other = factor_of(self.variable, table), len(self.levels)
        position = {level: i for i, level in enumerate(self.levels)}
        position |= dict.fromkeys(self.pooled, other)
        position = {b: position[a] for a, b in _BOOLEAN_CODES.items() if a in position} | position
        if not (self.open or table.ignore_unknown):
            unknown = [level for level in factor.present() if level not in position]
            if unknown:
                raise ValueError(
                    f"Column {self.variable.column!r} has the level(s) {listing(unknown)}, not "
                    f"seen in training, which had {listing(self.levels + self.pooled)}. "
                    'Set handle_unknown="ignore" to give them the average effect.'
                )
        positions = [position.get(level, other) for level in factor.levels]
        return Coded(np.array(positions, dtype=np.intp), factor.codes)

    def grid(self, n_points: int) -> tuple[Array, Array]:
        return np.arange(len(self.levels)), np.array(self.levels, dtype=object)

    def cells(self, values: Array, bins: int) -> tuple[Array, Array]:
        return values, np.array([*self.levels, None], dtype=object)


def joint_cells(axes: Sequence[Axis], bins: Sequence[int], table: Table) -> Array:
    """Number each row's cell in a grid over several axes. The last varies fastest."""
    joint = np.zeros(len(table), dtype=np.intp)
    for axis, count in zip(axes, bins, strict=True):
        values, codes = axis.read(table)
        cells, middles = axis.cells(values, count)
        joint = joint * len(middles) + Coded(cells, codes).expand()
    return joint
