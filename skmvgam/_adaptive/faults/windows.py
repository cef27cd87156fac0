"""Measure how far one series' errors have moved, in a short and a long window before each check."""

from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skmvgam._adaptive.faults.breaks import Break, Evidence, Regime
from skmvgam._utils.arrays import Array, known_quantiles
from skmvgam._utils.ewma import forward_filled
from skmvgam._utils.schema import require, stored

_SHORT_DAYS = 1.5


class SeriesRows(NamedTuple):
    """Consecutive rows of one series, in the unit of its errors. Each array is ``(n,)``."""

    positions: Array
    values: Array
    means: Array
    #: How many times larger than usual each error may well be.
    inflation: Array
    #: The position from which each value is known to be stuck.
    stuck_from: Array
    #: Flags the values that are a dead meter's, unless a break accounts for them.
    is_near_zero: Array

    def errors(self, breaks: list[Break], delay: int) -> Array:
        """Return the errors, without those known to be faulty by ``delay`` steps later."""
        regime = Regime.of(breaks, self.positions)
        is_faulty = self.stuck_from <= self.positions + delay
        if delay:
            is_faulty |= self.is_near_zero & ~regime.lowers(self.means)
        errors = regime.undone(self.values) - self.means
        return np.where(is_faulty, np.nan, errors)

    def evidence(self, first: int, now: int, level: float, usual_miss: float) -> Evidence:
        """Return the sound rows from ``first`` to ``now``, whose errors were at ``level``."""
        rows = np.arange(*np.searchsorted(self.positions, [first, now + 1]))
        is_sound = ~np.isnan(self.values[rows]) & (self.stuck_from[rows] > now)
        rows = rows[is_sound]
        return Evidence(
            positions=self.positions[rows],
            values=self.values[rows],
            expected=self.means[rows] + level,
            usual_misses=usual_miss * self.inflation[rows],
            is_near_zero=self.is_near_zero[rows],
        )


def _windows(values: Array, ends: Array, length: int) -> Array:
    """Return the ``length`` values before each row of ``ends``, with NaN before the first."""
    padded = np.append(np.full(length, np.nan), values)
    return sliding_window_view(padded, length)[np.maximum(ends, 0)]


@stored("Checkpoints")
class Checkpoints(NamedTuple):
    """When a series is checked for a break, and over which windows. Lengths are in rows."""

    stride: int
    short: int
    long: int
    #: How far back a fault can be dated. What is said of earlier rows is final.
    hindsight: int
    #: No fewer rows than this are judged.
    fewest: int = 3
    #: A mean that varies by less than this share of the errors' unit gives no slope.
    flat: float = 1e-3

    def _check_stored(self) -> None:
        require(min(self) > 0, "a size is not positive")

    @classmethod
    def of(cls, day: float) -> Self:
        short = max(round(_SHORT_DAYS * day), 3)
        return cls(
            stride=max(short // 6, 1),
            short=short,
            long=3 * short,
            hindsight=4 * short,
        )

    @property
    def lookback(self) -> int:
        """How many rows back a check reads. A break is on probation for as long."""
        return self.hindsight + self.long

    def first_needed(self, checked: int, reach: int) -> int:
        """Return the first position that later checks, or leads up to ``reach``, can depend on."""
        return checked - max(self.hindsight + reach, self.lookback)

    def between(self, first: int, end: int) -> Array:
        """Return the positions from ``first`` to before ``end`` after which there is a check."""
        return np.arange(first + -first % self.stride, end, self.stride)

    def is_enough(self, n_known: Array | int, length: int) -> Array:
        return np.asarray(n_known >= max(length / 4, self.fewest))

    def _medians(self, windows: Array) -> Array:
        """Return each window's median, or NaN if too little of it is known."""
        n_known = (~np.isnan(windows)).sum(axis=1)
        medians = known_quantiles(windows, [0.5])[:, 0]
        return np.where(self.is_enough(n_known, windows.shape[1]), medians, np.nan)

    def _medians_and_misses(self, errors: Array, rows: Array) -> tuple[Array, Array]:
        """Return the median of the long window up to each row, and the median distance from it."""
        windows = _windows(errors, rows + 1, self.long)
        medians = self._medians(windows)
        return medians, self._medians(np.abs(windows - medians[:, None]))

    def misses(self, errors: Array, rows: Array) -> Array:
        """Return the errors' median absolute deviation in the long window of each check."""
        return self._medians_and_misses(errors, rows)[1]

    def levels(self, errors: Array, rows: Array, earlier: float, widest: float = np.inf) -> Array:
        """Return the level of the final errors at each check. ``earlier`` was the last one.

        A window whose errors scatter more than ``widest`` holds garbage, and leaves it as it was.
        """
        medians, misses = self._medians_and_misses(errors, rows - self.hindsight)
        levels = np.append(earlier, np.where(misses > widest, np.nan, medians))
        return forward_filled(levels)[1:]

    def _line_sizes(self, deviations: Array, means: Array) -> Array:
        """Return the root mean square of each window's least-squares line in the mean."""
        is_known = ~np.isnan(deviations)
        n_known = is_known.sum(axis=1)
        weights = is_known / np.maximum(n_known, 1)[:, None]
        deviations = np.nan_to_num(deviations)
        means = np.nan_to_num(means)

        centred = means - (weights * means).sum(axis=1, keepdims=True)
        shift = (weights * deviations).sum(axis=1)
        covariance = (weights * centred * deviations).sum(axis=1)
        variance = (weights * centred**2).sum(axis=1) + self.flat**2
        sizes = np.sqrt(shift**2 + covariance**2 / variance)
        return np.where(self.is_enough(n_known, deviations.shape[1]), sizes, np.nan)

    def moves(self, errors: Array, series: SeriesRows, rows: Array, levels: Array) -> Array:
        """Return how far the errors have left their level in each window, ``(checks, 2)``."""
        ends = rows + 1
        moves = []
        for length in (self.short, self.long):
            deviations = _windows(errors, ends, length) - levels[:, None]
            deviations /= _windows(series.inflation, ends, length)
            means = _windows(series.means, ends, length)
            moves.append(self._line_sizes(deviations, means))
        return np.column_stack(moves)
