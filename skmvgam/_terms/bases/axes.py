"""A variable as training saw it: a range of numbers, or a list of levels."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from skmvgam._input.names import listing
from skmvgam._input.table import Table
from skmvgam._terms.bases.variables import Coded, Variable, coded_values, factor_of
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import require, stored

# A flag may come as booleans in training and as 0 and 1 later, or the other way round.
_BOOLEAN_ALIASES = {"0": "False", "1": "True", "False": "0", "True": "1"}
# The ends of a range differ only by rounding if they are within this many floating-point steps.
_ROUNDING_STEPS = 4
# Two values differ only by rounding if they are within this share of the range.
_ROUNDING_SHARE = 1e-12


class Dropped(Exception):
    """The training rows cannot support a term, so it is left out. The message says why."""


class Grid(NamedTuple):
    """The points along one axis at which an effect is plotted."""

    values: Array  # as a basis takes them
    labels: Array  # as the user sees them


class Cells(NamedTuple):
    """An axis that is cut into cells, and the cells that some values fall in."""

    indices: Array  # the cell of each value
    middles: Array  # the middle of every cell, as the user sees it


@dataclass(frozen=True, eq=False)
class Axis(ABC):
    """One variable of a basis: how to read it, and how to lay a grid along it."""

    variable: Variable

    @abstractmethod
    def read(self, table: Table) -> Coded:
        """Return the variable in these rows, as a basis takes it."""

    def per_row(self, table: Table) -> Array:
        """Return the variable in each row, ``(n,)``."""
        return self.read(table).expand()

    @abstractmethod
    def grid(self, n_points: int) -> Grid:
        """Return ``n_points`` even points of a numeric variable, or every level of a factor."""

    @abstractmethod
    def cells(self, values: Array, bins: int) -> Cells:
        """Put training values into ``bins`` even cells, or into one for each level of a factor."""


@stored("Interval")
@dataclass(frozen=True, eq=False)
class Interval(Axis):
    """The range of a numeric variable over which its effect is estimated.

    A smooth gets one for each of its variables from `Site.intervals`.

    Parameters
    ----------
    variable : Variable
        The column, with its transforms.
    lower, upper : float
        The least and the greatest value of the range.
    period : float, optional
        If given, the variable is cyclic: ``x`` and ``x + period`` are the same point, and no value
        is outside the range.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvgam.extend import Interval, Variable
    >>> temperature = Interval(Variable("temp"), lower=10.0, upper=30.0)
    >>> temperature.to_unit(np.array([10.0, 15.0, 40.0]))
    array([0.  , 0.25, 1.5 ])
    >>> temperature.held(np.array([10.0, 15.0, 40.0]))
    array([10., 15., 30.])
    >>> hour = Interval(Variable("hour"), lower=0.0, upper=23.0, period=24.0)
    >>> hour.to_unit(np.array([6.0, 30.0]))
    array([0.25, 0.25])
    """

    lower: float
    upper: float
    period: float | None = None

    @classmethod
    def of(cls, variable: Variable, values: Array) -> Self:
        """Return the interval from the least of ``values`` to the greatest."""
        lower = float(values.min())
        upper = float(values.max())
        return cls(variable, lower, upper)

    def _check_stored(self) -> None:
        require(self.lower <= self.upper, "the range is reversed")
        require(self.period is None or self.period > 0, "the period is not positive")

    def varying(self) -> Self:
        """Return this interval, or raise `Dropped` if its ends differ only by rounding."""
        magnitude = max(abs(self.lower), abs(self.upper))
        rounding = _ROUNDING_STEPS * np.spacing(magnitude)
        if self.upper - self.lower <= rounding:
            raise Dropped(f"column {self.variable.column!r} is constant")
        return self

    @property
    def width(self) -> float:
        """The period if there is one, and otherwise the length of the range."""
        return self.period or self.upper - self.lower

    def read(self, table: Table) -> Coded:
        return coded_values(self.variable, table)

    def held(self, x: Array) -> Array:
        """Return ``x`` with each value outside the range moved to the nearer edge."""
        if self.period:
            return x
        return np.clip(x, self.lower, self.upper)

    def to_unit(self, x: Array) -> Array:
        """Return ``x`` on the scale on which the range, or one period, is [0, 1]."""
        shifted = x - self.lower
        if self.period:
            shifted = np.mod(shifted, self.period)
        return shifted / (self.width or 1)

    def distinct(self, x: Array) -> Array:
        """Return the sorted distinct values of ``x``, held within the range and put on [0, 1]."""
        ordered = np.sort(self.to_unit(self.held(x)))
        is_new = np.diff(ordered, prepend=-1) > _ROUNDING_SHARE
        return ordered[is_new]

    def grid(self, n_points: int) -> Grid:
        end = self.lower + self.period if self.period else self.upper
        points = np.linspace(self.lower, end, n_points)
        return Grid(values=points, labels=points)

    def cells(self, values: Array, bins: int) -> Cells:
        indices = (self.to_unit(self.held(values)) * bins).astype(np.intp)
        # The upper edge belongs to the last cell.
        indices = np.minimum(indices, bins - 1)
        middles = self.lower + self.width * (np.arange(bins) + 0.5) / bins
        return Cells(indices, middles)


@stored("Levels")
@dataclass(frozen=True, eq=False)
class Levels(Axis):
    """A factor. Its values are positions in ``levels``; one past the end is any other level."""

    levels: tuple[str, ...]
    pooled: tuple[str, ...] = ()  # seen in training, but too seldom for an effect of their own
    open: bool = False  # whether a new level is expected, as under a random effect

    def _check_stored(self) -> None:
        seen = self.levels + self.pooled
        all_differ = len(set(seen)) == len(seen)
        require(self.levels and all_differ, "the levels are absent or repeated")

    def _positions(self) -> dict[str, int]:
        """Return the position of each level that training saw, under each of its labels."""
        positions = {level: i for i, level in enumerate(self.levels)}
        for level in self.pooled:
            positions[level] = len(self.levels)
        for label, alias in _BOOLEAN_ALIASES.items():
            if label in positions:
                positions.setdefault(alias, positions[label])
        return positions

    def read(self, table: Table) -> Coded:
        """Return each row's position in ``levels``. An unexpected new level is an error."""
        factor = factor_of(self.variable, table)
        known = self._positions()

        allows_new = self.open or table.ignore_unknown
        if not allows_new:
            unknown = [level for level in factor.present() if level not in known]
            if unknown:
                raise ValueError(
                    f"Column {self.variable.column!r} has the level(s) {listing(unknown)}, not "
                    f"seen in training, which had {listing(self.levels + self.pooled)}. "
                    'Set handle_unknown="ignore" to give them the average effect.'
                )

        other = len(self.levels)
        positions = [known.get(level, other) for level in factor.levels]
        return Coded(np.array(positions, dtype=np.intp), factor.codes)

    def grid(self, n_points: int) -> Grid:
        positions = np.arange(len(self.levels))
        labels = np.array(self.levels, dtype=object)
        return Grid(positions, labels)

    def cells(self, values: Array, bins: int) -> Cells:
        # The last cell holds every other level.
        labels = np.array([*self.levels, None], dtype=object)
        return Cells(values, labels)


def joint_cells(axes: Sequence[Axis], bins: Sequence[int], table: Table) -> Array:
    """Return each row's cell in a grid over several axes, ``(n,)``. The last varies fastest."""
    joint = np.zeros(len(table), dtype=np.intp)
    for axis, n_bins in zip(axes, bins, strict=True):
        values, codes = axis.read(table)
        indices, middles = axis.cells(values, n_bins)
        joint = joint * len(middles) + Coded(indices, codes).expand()
    return joint
