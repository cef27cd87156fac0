"""Watch one series for jumps.

At fixed checkpoints, the errors of a short and of a long window are compared with their level of
some days before. Where they have moved far more than in training, and an offset or a gain accounts
for that, there is a jump. It is on probation for some days, since most such moves end again. Even
later, a gain is given up if the series is again as it was fitted.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skmvgam._adaptive.faults.breaks import Break, Evidence, Regime
from skmvgam._utils.arrays import Array
from skmvgam._utils.ewma import forward_filled
from skmvgam._utils.schema import floats, require, stored

# The short window is this many days, and at least this many steps.
_SHORT_DAYS = 1.5
_SHORT_STEPS = 3
# Take the move that nine in ten training windows stayed within. A limit is a multiple of the part
# that noise would give, plus a larger one of the rest: spells of weather have far heavier tails,
# and where there are such spells the regression has learnt to follow them. Each is for the two
# windows.
_OF_NOISE = np.array([4.0, 2.4])
_OF_SPELLS = np.array([8.0, 6.0])
# A history that has no whole window is taken to have had moves of this many units.
_UNKNOWN_MOVE = 3.0
# A jump must leave errors of no more than this many times their usual size, or this share of
# itself.
_USUAL_MISSES = 1.5
_UNEXPLAINED = 0.2
# It is taken back if the latest rows favour that by this many nats.
_RETURNING = 7.0
# Errors are taken to be at least this share of their unit.
_LEAST_MISS = 0.1
# A mean that varies by less than this share of the unit gives no slope.
_FLAT = 1e-3


class SeriesRows(NamedTuple):
    """Consecutive rows of one series, in the unit of its errors. Each array is ``(n,)``."""

    positions: Array
    values: Array
    means: Array
    #: How many times larger than usual each error may well be.
    noise: Array
    #: The position from which each value is known to be stuck.
    stuck_from: Array
    #: Flags the values that are a dead meter's, unless a jump accounts for them.
    is_near_zero: Array

    def errors(self, jumps: list[Break], delay: int) -> Array:
        """Return the errors, without those known to be faulty by ``delay`` steps later."""
        regime = Regime.of(jumps, self.positions)
        is_faulty = self.stuck_from <= self.positions + delay
        if delay:
            is_faulty |= self.is_near_zero & ~regime.lowers(self.means)
        return np.where(is_faulty, np.nan, regime.undone(self.values) - self.means)

    def evidence(self, first: int, now: int, level: float, usual_miss: float) -> Evidence:
        """Return the sound rows from ``first`` to ``now``, whose errors were at ``level``."""
        rows = slice(*np.searchsorted(self.positions, [first, now + 1]))
        is_sound = ~np.isnan(self.values[rows]) & (self.stuck_from[rows] > now)
        positions, values, means, noise, _, is_near_zero = (part[rows][is_sound] for part in self)
        return Evidence(positions, values, means + level, usual_miss * noise, is_near_zero)


def _windows(values: Array, ends: Array, length: int) -> Array:
    """Return the ``length`` values before each row of ``ends``, with NaN before the first."""
    padded = np.append(np.full(length, np.nan), values)
    return sliding_window_view(padded, length)[np.maximum(ends, 0)]


def _medians(windows: Array) -> Array:
    """Return each window's median, or NaN if too little of it is known."""
    n_known = (~np.isnan(windows)).sum(axis=1, keepdims=True)
    middle = np.hstack([np.maximum(n_known - 1, 0) // 2, n_known // 2])
    medians = np.take_along_axis(np.sort(windows, axis=1), middle, axis=1).mean(axis=1)
    return np.where(_is_enough(n_known[:, 0], windows.shape[1]), medians, np.nan)


def _is_enough(n_known: Array | int, length: int) -> Array:
    return np.asarray(n_known >= max(length / 4, _SHORT_STEPS))


def _moves(deviations: Array, means: Array) -> Array:
    """Return the root mean square of each window's least-squares line in the mean."""
    is_known = ~np.isnan(deviations)
    n_known = is_known.sum(axis=1)
    weights = is_known / np.maximum(n_known, 1)[:, None]
    deviations, means = np.nan_to_num(deviations), np.nan_to_num(means)
    centred = means - (weights * means).sum(axis=1, keepdims=True)
    shift = (weights * deviations).sum(axis=1)
    covariance = (weights * centred * deviations).sum(axis=1)
    variance = (weights * centred**2).sum(axis=1) + _FLAT**2
    moves = np.sqrt(shift**2 + covariance**2 / variance)
    return np.where(_is_enough(n_known, deviations.shape[1]), moves, np.nan)


def _quantile(values: Array, level: float, default: float) -> float:
    known = values[~np.isnan(values)]
    return float(np.quantile(known, level)) if len(known) else default


@stored("Checkpoints")
class Checkpoints(NamedTuple):
    """When a series is checked for a jump, and over which windows. All follow from the shortest."""

    short: int

    def _check_stored(self) -> None:
        require(self.short > 0, "a size is not positive")

    @classmethod
    def of(cls, day: float) -> Self:
        return cls(max(round(_SHORT_DAYS * day), _SHORT_STEPS))

    @property
    def long(self) -> int:
        return 3 * self.short

    @property
    def hindsight(self) -> int:
        """How many rows back a finding can reach. What is said of earlier rows is final."""
        return 4 * self.short

    @property
    def memory(self) -> int:
        """How many rows back a check reads. A jump is on probation for as long."""
        return self.hindsight + self.long

    def between(self, first: int, end: int) -> Array:
        """Return the positions from ``first`` to before ``end`` after which there is a check."""
        stride = max(self.short // 6, 1)
        return np.arange(-(-first // stride) * stride, end, stride)

    def levels(self, errors: Array, rows: Array, earlier: float) -> Array:
        """Return ``earlier``, and the level of the final errors at each of the checks' rows."""
        medians = _medians(_windows(errors, rows + 1 - self.hindsight, self.long))
        return forward_filled(np.append(earlier, medians))

    def moves(self, errors: Array, stretch: SeriesRows, rows: Array, levels: Array) -> Array:
        """Return how far the errors have left their level in each window, ``(checks, 2)``."""
        moves = []
        for length in (self.short, self.long):
            own, means, noise = (
                _windows(each, rows + 1, length) for each in (errors, stretch.means, stretch.noise)
            )
            moves.append(_moves((own - levels[:, None]) / noise, means))
        return np.column_stack(moves)


@stored("Alarm")
@dataclass(frozen=True, eq=False)
class BreakDetector:
    """What is out of the ordinary for one series."""

    checkpoints: Checkpoints
    #: The moves, in the short and the long window, that raise it.
    limits: Annotated[Array, floats("windows", finite=False)]
    #: The usual size of an error about its window's median.
    usual_miss: float

    def _check_stored(self) -> None:
        require(len(self.limits) == len(_OF_NOISE), "the windows differ")
        require(self.usual_miss > 0, "a size is not positive")

    @classmethod
    def of(cls, stretch: SeriesRows, checkpoints: Checkpoints) -> Self:
        """Learn from training rows. What noise would give is found by shuffling them."""
        errors = stretch.errors([], delay=0)
        rows = checkpoints.between(0, len(errors))
        windows = _windows(errors, rows + 1, checkpoints.long)
        misses = _medians(np.abs(windows - _medians(windows)[:, None]))
        usual_miss = max(_quantile(misses, 0.5, default=1), _LEAST_MISS)

        def usual_moves(errors: Array) -> Array:
            levels = checkpoints.levels(errors, rows, np.nan)[1:]
            moves = checkpoints.moves(errors, stretch, rows, levels)
            return np.array([_quantile(each, 0.9, _UNKNOWN_MOVE) for each in moves.T])

        moves = np.maximum(usual_moves(errors), _LEAST_MISS)
        of_noise = np.minimum(usual_moves(np.random.default_rng(0).permutation(errors)), moves)
        return cls(checkpoints, _OF_NOISE * of_noise + _OF_SPELLS * (moves - of_noise), usual_miss)

    def _accounts_for(self, rows: Evidence, new: Regime, old: Regime, limit: float) -> bool:
        """Tell whether a change is large, leaves little of the errors, and still holds."""
        moved = (old.undone(new.applied(rows.expected)) - rows.expected) / rows.usual_misses
        size = np.sqrt(np.mean(moved**2))
        allowed = max(_UNEXPLAINED * size * min(old.gains / new.gains, 1), _USUAL_MISSES)
        # Readings near zero are a jump only if they keep the series' shape, as in a new unit.
        keeps_shape = not new.offsets or rows.is_near_zero.mean() < 0.5
        return bool(
            keeps_shape
            and size * self.usual_miss > limit
            and np.median(rows.misses(new)) <= allowed
            and self._latest(rows).favours(new, old) >= 0
        )

    def _latest(self, rows: Evidence) -> Evidence:
        return rows.since(rows.positions[-1] + 1 - max(self.checkpoints.short // 3, _SHORT_STEPS))

    def _new_jump(self, rows: Evidence, old: Regime, now: int, window: int) -> Break | None:
        """Return the jump that accounts for one of the two windows, if there is one."""
        length = (self.checkpoints.short, self.checkpoints.long)[window]
        recent = rows.since(now + 1 - length)
        if not _is_enough(len(recent.values), length) or not np.ptp(recent.values):
            return None
        start = rows.start_of(recent.best_change(old), old)
        if start > recent.positions[0]:
            return None
        new = rows.since(start).best_change(old)
        if not self._accounts_for(rows.since(start), new, old, self.limits[window]):
            return None
        return Break(0, start, now, float(new.offsets), float(new.gains))

    def _review(self, rows: Evidence, jumps: list[Break], now: int) -> Break | None:
        """Take the latest jump back, or estimate it once more when it fills the long window."""
        last = jumps[-1]
        before, since = map(Regime.of(jumps, last.start + np.array([-1, 0])).take, range(2))
        if self._latest(rows).favours(before, since) > _RETURNING:
            start = rows.start_of(before, since)
            return Break(0, start, now, float(before.offsets), float(before.gains), is_return=True)

        filled_at = last.start + self.checkpoints.long - 1
        if now == self.checkpoints.between(filled_at, filled_at + self.checkpoints.short)[0]:
            new = rows.best_change(before)
            if self._accounts_for(rows, new, before, limit=0):
                return Break(0, last.start, now, float(new.offsets), float(new.gains))
        return None

    def _relapse(self, rows: Evidence, old: Regime, now: int, level: float) -> Break | None:
        """Give up a gain, if the long window and the latest rows are both as they were fitted.

        The alarm can miss that, since a gain shrinks every later move, and the errors' ``level``
        takes up a slow one. The new offset cancels that level.
        """
        fitted = Regime(np.array(-level), np.array(1.0))
        judged = (rows.since(now + 1 - self.checkpoints.long), self._latest(rows))
        if all(each.favours(fitted, old) > _RETURNING for each in judged):
            return Break(0, rows.start_of(fitted, old), now, float(-level), 1.0, is_return=True)
        return None

    def _tries(
        self, stretch: SeriesRows, jumps: list[Break], checks: Array, levels: Array
    ) -> Iterator[tuple[int, Break | None]]:
        """Yield the number of each check that calls for a closer look, and what that finds."""
        checkpoints = self.checkpoints
        errors = stretch.errors(jumps, delay=0)
        are_raised = checkpoints.moves(errors, stretch, checks - stretch.positions[0], levels)
        are_raised = are_raised > self.limits
        first = stretch.positions[0]
        is_on_probation = np.zeros(len(checks), dtype=bool)
        if jumps:
            first = jumps[-1].start
            is_on_probation = (checks < first + checkpoints.memory) & (not jumps[-1].is_return)
        old = Regime.of(jumps, stretch.positions[-1:]).take(0)
        has_gain = bool(old.gains != 1)

        for number in np.flatnonzero(are_raised.any(axis=1) | is_on_probation | has_gain).tolist():
            now = int(checks[number])
            earliest = max(now + 1 - checkpoints.hindsight, first)
            rows = stretch.evidence(earliest, now, levels[number], self.usual_miss)
            if len(rows.values) < _SHORT_STEPS:
                continue
            if is_on_probation[number]:
                yield number, self._review(rows, jumps, now)
            if has_gain:
                yield number, self._relapse(rows, old, now, levels[number])
            for window in np.flatnonzero(are_raised[number]).tolist():
                yield number, self._new_jump(rows, old, now, window)

    def scan(
        self, stretch: SeriesRows, jumps: list[Break], checks: Array, level: float
    ) -> tuple[list[Break], Array]:
        """Go on from the earlier jumps and level. Return all jumps, and `Checkpoints.levels`."""
        levels = np.array([level])
        while True:
            later = checks[len(levels) - 1 :]
            final = stretch.errors(jumps, delay=self.checkpoints.hindsight)
            more = self.checkpoints.levels(final, later - stretch.positions[0], levels[-1])[1:]
            found = (each for each in self._tries(stretch, jumps, later, more) if each[1])
            number, jump = next(found, (len(more), None))
            levels = np.append(levels, more[: number + 1])
            if jump is None:
                return jumps, levels
            jumps = [*jumps, jump]
