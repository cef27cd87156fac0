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
        return SeriesRows(self.positions, *(part[series] for part in self[1:]))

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
    padded = np.concatenate([np.full((*values.shape[:-1], length), np.nan), values], axis=-1)
    return sliding_window_view(padded, length, axis=-1)[..., np.maximum(ends, 0), :]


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
        n_known = np.count_nonzero(~np.isnan(windows), axis=-1)
        medians = known_quantiles(windows, [0.5])[..., 0]
        return np.where(self.is_enough(n_known, windows.shape[-1]), medians, np.nan)

    def _medians_and_misses(self, errors: Array, rows: Array) -> tuple[Array, Array]:
        """Return the median of the long window up to each row, and the median distance from it."""
        windows = _windows(errors, rows + 1, self.long)
        medians = self._medians(windows)
        return medians, self._medians(np.abs(windows - medians[..., None]))

    def misses(self, errors: Array, rows: Array) -> Array:
        """Return the errors' median absolute deviation in the long window of each check."""
        return self._medians_and_misses(errors, rows)[1]

    def levels(
        self, errors: Array, rows: Array, earlier: Array | float, widest: Array | None = None
    ) -> Array:
        """Return the level of the final errors at each check. ``earlier`` was the last one.

        A window whose errors scatter more than ``widest`` holds garbage, and leaves it as it was.
        """
        if widest is None:
            medians = self._medians(_windows(errors, rows - self.hindsight + 1, self.long))
        else:
            medians, misses = self._medians_and_misses(errors, rows - self.hindsight)
            medians[misses > widest[..., None]] = np.nan
        return forward_filled(np.insert(medians.T, 0, earlier, axis=0))[1:].T

    def _line_sizes(self, deviations: Array, means: Array) -> Array:
        """Return the root mean square of each window's least-squares line in the mean."""
        is_missing = np.isnan(deviations)
        length = deviations.shape[-1]
        n_known = length - np.count_nonzero(is_missing, axis=-1)
        counts = np.maximum(n_known, 1)
        deviations = np.where(is_missing, 0, deviations)
        centred = np.where(is_missing, 0, means)
        centred -= (centred.sum(axis=-1) / counts)[..., None]
        centred[is_missing] = 0

        shift = deviations.sum(axis=-1) / counts
        covariance = np.einsum("...k,...k", centred, deviations) / counts
        variance = np.einsum("...k,...k", centred, centred) / counts + self.flat**2
        sizes = np.sqrt(shift**2 + covariance**2 / variance)
        return np.where(self.is_enough(n_known, length), sizes, np.nan)

    def moves(self, errors: Array, series: SeriesRows, rows: Array, levels: Array) -> Array:
        """Return how far the errors have left their level in each window, ``(..., checks, 2)``."""
        deviations = _windows(errors, rows + 1, self.long) - levels[..., None]
        if (series.inflation != 1).any():
            deviations /= _windows(series.inflation, rows + 1, self.long)
        means = _windows(series.means, rows + 1, self.long)
        in_short = self._line_sizes(deviations[..., -self.short :], means[..., -self.short :])
        return np.stack([in_short, self._line_sizes(deviations, means)], axis=-1)

    def blocks(self, series: SeriesRows, rows: Array) -> Iterator[slice]:
        """Cut the series into groups whose windows stay in the processor's cache."""
        return row_blocks(len(series.values), _WORK_ARRAYS * self.long * len(rows))
