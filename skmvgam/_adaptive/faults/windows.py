"""Measure how far one series' errors have moved, in a short and a long window before each check."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skmvgam._adaptive.faults.breaks import Break, Evidence, Regime
from skmvgam._utils.arrays import Array, known_quantiles, row_blocks
from skmvgam._utils.ewma import forward_filled
from skmvgam._utils.schema import require, stored

_SHORT_DAYS = 1.5
_WORK_ARRAYS = 16


class SeriesRows(NamedTuple):
    """Consecutive rows of one series, ``(n,)``, or of several, ``(d, n)``, in the errors' unit."""

    positions: Array
    values: Array
    means: Array
    #: How many times larger than usual each error may well be.
    inflation: Array
    #: The position from which each value is known to be stuck.
    stuck_from: Array
    #: Flags the values that are a dead meter's, unless a break accounts for them.
    is_near_zero: Array

    def take(self, series: int | slice | Array) -> "SeriesRows":
        """Return the same rows of one or some of the series."""
        return SeriesRows(
            positions=self.positions,
            values=self.values[series],
            means=self.means[series],
            inflation=self.inflation[series],
            stuck_from=self.stuck_from[series],
            is_near_zero=self.is_near_zero[series],
        )

    def errors(self, breaks: list[Break], delay: int) -> Array:
        """Return the errors, without those known to be faulty by ``delay`` steps later."""
        regime = Regime.of(breaks, self.positions)
        is_faulty = self.stuck_from <= self.positions + delay
        if delay:
            is_dead = self.is_near_zero & ~regime.lowers(self.means)
            is_faulty |= is_dead
        errors = regime.undone(self.values) - self.means
        return np.where(is_faulty, np.nan, errors)

    def evidence(self, first: int, now: int, level: float, usual_miss: float) -> Evidence:
        """Return the sound rows from ``first`` to ``now``, whose errors were at ``level``."""
        first_row, end_row = np.searchsorted(self.positions, [first, now + 1])
        rows = np.arange(first_row, end_row)
        is_known = ~np.isnan(self.values[rows])
        is_trusted = self.stuck_from[rows] > now
        rows = rows[is_known & is_trusted]

        return Evidence(
            positions=self.positions[rows],
            values=self.values[rows],
            expected=self.means[rows] + level,
            usual_misses=usual_miss * self.inflation[rows],
            is_near_zero=self.is_near_zero[rows],
        )


def _windows(values: Array, ends: Array, length: int) -> Array:
    """Return the ``length`` values before each row of ``ends``, with NaN before the first."""
    leading_shape = values.shape[:-1]
    padding = np.full((*leading_shape, length), np.nan)
    padded = np.concatenate([padding, values], axis=-1)
    before_each_row = sliding_window_view(padded, length, axis=-1)
    return before_each_row[..., np.maximum(ends, 0), :]


@stored("Checkpoints")
class Checkpoints(NamedTuple):
    """When a series is checked for a break, and over which windows. Lengths are in rows.

    Errors are ``(..., n)``, and what is measured of them is ``(..., checks)``.
    """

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
        """Return the checkpoints of a series that has ``day`` rows a day."""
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
        n_needed = max(self.hindsight + reach, self.lookback)
        return checked - n_needed

    def between(self, first: int, end: int) -> Array:
        """Return the positions from ``first`` to before ``end`` after which there is a check."""
        to_next_check = -first % self.stride
        return np.arange(first + to_next_check, end, self.stride)

    def is_enough(self, n_known: Array | int, length: int) -> Array:
        n_needed = max(length / 4, self.fewest)
        return np.asarray(n_known >= n_needed)

    def _medians(self, windows: Array) -> Array:
        """Return each window's median, or NaN if too little of it is known."""
        is_known = ~np.isnan(windows)
        n_known = np.count_nonzero(is_known, axis=-1)
        medians = known_quantiles(windows, [0.5])[..., 0]
        is_enough = self.is_enough(n_known, windows.shape[-1])
        return np.where(is_enough, medians, np.nan)

    def _medians_and_misses(self, errors: Array, rows: Array) -> tuple[Array, Array]:
        """Return the median of the long window up to each row, and the median distance from it."""
        windows = _windows(errors, rows + 1, self.long)
        medians = self._medians(windows)
        distances = np.abs(windows - medians[..., None])
        return medians, self._medians(distances)

    def misses(self, errors: Array, rows: Array) -> Array:
        """Return the errors' median absolute deviation in the long window of each check."""
        return self._medians_and_misses(errors, rows)[1]

    def levels(
        self, errors: Array, rows: Array, earlier: Array | float, widest: Array | None = None
    ) -> Array:
        """Return the level of the final errors at each check. ``earlier`` was the last one.

        A window whose errors scatter more than ``widest`` holds garbage, and leaves it as it was.
        """
        final_rows = rows - self.hindsight
        if widest is None:
            windows = _windows(errors, final_rows + 1, self.long)
            medians = self._medians(windows)
        else:
            medians, misses = self._medians_and_misses(errors, final_rows)
            is_garbage = misses > widest[..., None]
            medians[is_garbage] = np.nan

        from_earlier = np.insert(medians.T, 0, earlier, axis=0)
        levels = forward_filled(from_earlier)
        return levels[1:].T

    def _line_sizes(self, deviations: Array, means: Array) -> Array:
        """Return the root mean square of each window's least-squares line in the mean."""
        is_missing = np.isnan(deviations)
        length = deviations.shape[-1]
        n_known = length - np.count_nonzero(is_missing, axis=-1)
        counts = np.maximum(n_known, 1)

        deviations = np.where(is_missing, 0, deviations)
        centred = np.where(is_missing, 0, means)
        average_mean = centred.sum(axis=-1) / counts
        centred -= average_mean[..., None]
        centred[is_missing] = 0

        # The line is shift + slope * centred, with slope = covariance / variance.
        shift = deviations.sum(axis=-1) / counts
        covariance = np.einsum("...k,...k", centred, deviations) / counts
        variance = np.einsum("...k,...k", centred, centred) / counts
        variance += self.flat**2
        explained_variance = covariance**2 / variance
        sizes = np.sqrt(shift**2 + explained_variance)

        is_enough = self.is_enough(n_known, length)
        return np.where(is_enough, sizes, np.nan)

    def moves(self, errors: Array, series: SeriesRows, rows: Array, levels: Array) -> Array:
        """Return how far the errors have left their level in each window, ``(..., checks, 2)``."""
        ends = rows + 1
        deviations = _windows(errors, ends, self.long) - levels[..., None]
        if (series.inflation != 1).any():
            deviations /= _windows(series.inflation, ends, self.long)
        means = _windows(series.means, ends, self.long)

        latest = slice(-self.short, None)
        in_short = self._line_sizes(deviations[..., latest], means[..., latest])
        in_long = self._line_sizes(deviations, means)
        return np.stack([in_short, in_long], axis=-1)

    def blocks(self, series: SeriesRows, rows: Array) -> Iterator[slice]:
        """Cut the series into groups whose windows stay in the processor's cache."""
        cells_per_series = _WORK_ARRAYS * self.long * len(rows)
        return row_blocks(len(series.values), cells_per_series)
