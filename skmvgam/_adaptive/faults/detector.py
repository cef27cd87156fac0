"""Watch one series for breaks.

At fixed checkpoints, the errors of a short and of a long window are compared with their level of
some days before. Where they have moved far more than in training, and an offset or a gain accounts
for that, there is a break. It is on probation for some days, since most such moves end again. Even
later, a gain is given up if the series is again as it was fitted.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from skmvgam._adaptive.faults.breaks import Break, BreakSettings, Evidence, Regime
from skmvgam._adaptive.faults.windows import Checkpoints, SeriesRows
from skmvgam._utils.arrays import Array, known_quantiles
from skmvgam._utils.schema import floats, require, stored

# Take the move that nine in ten training windows stayed within. A limit is a multiple of the part
# that noise would give, plus a larger one of the rest: spells of weather have far heavier tails,
# and where there are such spells the regression has learnt to follow them. Each is for the two
# windows.
_OF_NOISE = np.array([4.0, 2.4])
_OF_SPELLS = np.array([8.0, 6.0])
# A history that has no whole window is taken to have had moves of this many units.
_UNKNOWN_MOVE = 3.0
# Errors are taken to be at least this share of their unit.
_LEAST_MISS = 0.1
# Six checks share each short window, so of this many, a fifth say as much.
_MANY_CHECKS = 1000
_THINNING = 5


def _quantiles(values: Array, level: float, default: float) -> Array:
    """Return a quantile along the last axis, without its NaN, by NumPy's definition."""
    padded = np.concatenate([values, np.full((*values.shape[:-1], 1), np.nan)], axis=-1)
    counts = np.maximum(np.count_nonzero(~np.isnan(padded), axis=-1, keepdims=True), 1)
    levels = (level * (counts - 1) + 0.5) / counts
    return np.nan_to_num(known_quantiles(padded, levels)[..., 0], nan=default)


def _usual_moves(moves: Array) -> Array:
    """Return the moves ``(d, 2)`` that nine in ten windows stay within, but for those of breaks.

    In a short history those may be most, so the search starts from the quietest quarter. It then
    takes in every move that its result would not find odd.
    """
    moves = moves.swapaxes(1, 2)
    usual = np.zeros(moves.shape[:2])
    grown = np.maximum(_quantiles(moves, 0.25, _UNKNOWN_MOVE), _LEAST_MISS)
    while (grown > usual).any():
        usual = np.maximum(grown, usual)
        is_odd = moves > (_OF_NOISE * usual)[..., None]
        grown = _quantiles(np.where(is_odd, np.nan, moves), 0.9, _UNKNOWN_MOVE)
    return usual


def _break_to(regime: Regime, start: int, now: int, is_return: bool = False) -> Break:
    return Break(0, start, now, float(regime.offsets), float(regime.gains), is_return)


@stored("BreakDetector")
@dataclass(frozen=True, eq=False)
class BreakDetector:
    """What is out of the ordinary for one series."""

    checkpoints: Checkpoints
    #: The moves, in the short and the long window, that call for a closer look.
    limits: Annotated[Array, floats("windows", finite=False)]
    #: The usual size of an error about its window's median.
    usual_miss: float
    settings: BreakSettings

    def _check_stored(self) -> None:
        require(len(self.limits) == 2, "there are not two windows")
        require(self.usual_miss > 0, "a size is not positive")

    @classmethod
    def of_each(cls, series: SeriesRows, checkpoints: Checkpoints) -> list[Self]:
        """Learn from training rows ``(d, n)``. What noise would give is found by shuffling them."""
        n_rows = len(series.positions)
        rows = checkpoints.between(0, n_rows)
        if len(rows) > _MANY_CHECKS:
            rows = rows[::_THINNING]
        order = np.random.default_rng(0).permutation(n_rows)

        def usual_moves(errors: Array, own: SeriesRows) -> Array:
            levels = checkpoints.levels(errors, rows, np.nan)
            return _usual_moves(checkpoints.moves(errors, own, rows, levels))

        detectors: list[Self] = []
        for own in map(series.take, checkpoints.blocks(series, rows)):
            errors = own.errors([], delay=0)
            misses = _quantiles(checkpoints.misses(errors, rows), 0.5, default=1)
            moves = usual_moves(errors, own)
            of_noise = np.minimum(usual_moves(errors[:, order], own), moves)
            limits = _OF_NOISE * of_noise + _OF_SPELLS * (moves - of_noise)
            for limit, miss in zip(limits, np.maximum(misses, _LEAST_MISS), strict=True):
                detectors.append(cls(checkpoints, limit.copy(), float(miss), BreakSettings()))
        return detectors

    @property
    def widest(self) -> Array:
        """The most that the errors of a window may scatter, as in `Checkpoints.levels`."""
        return np.asarray(self.settings.widest * self.limits.max())

    def _accounts_for(self, rows: Evidence, new: Regime, old: Regime, limit: float) -> bool:
        """Tell whether a change is large, leaves little of the errors, and still holds."""
        moved = old.undone(new.applied(rows.expected)) - rows.expected
        size = np.sqrt(np.mean((moved / rows.usual_misses) ** 2))
        unexplained = self.settings.unexplained * size * min(old.gains / new.gains, 1)
        allowed = max(unexplained, self.settings.usual_misses)
        # Readings near zero are a break only if they keep the series' shape, as in a new unit.
        keeps_shape = not new.offsets or rows.is_near_zero.mean() < 0.5
        return bool(
            keeps_shape
            and size * self.usual_miss > limit
            and np.median(rows.misses(new)) <= allowed
            and self._latest(rows).favours(new, old) >= 0
        )

    def _latest(self, rows: Evidence) -> Evidence:
        n_rows = max(self.checkpoints.short // 3, self.checkpoints.fewest)
        return rows.since(rows.positions[-1] + 1 - n_rows)

    def _new_break(self, rows: Evidence, old: Regime, now: int, window: int) -> Break | None:
        """Return the break that accounts for one of the two windows, if there is one."""
        checkpoints = self.checkpoints
        length = checkpoints.long if window else checkpoints.short
        recent = rows.since(now + 1 - length)
        if not checkpoints.is_enough(len(recent.values), length) or not np.ptp(recent.values):
            return None
        start = rows.start_of(recent.best_change(old, self.settings), old)
        if start > recent.positions[0]:
            return None

        since = rows.since(start)
        new = since.best_change(old, self.settings)
        if not self._accounts_for(since, new, old, self.limits[window]):
            return None
        return _break_to(new, start, now)

    def _revised(self, rows: Evidence, breaks: list[Break], now: int) -> Break | None:
        """Take the latest break back, or estimate it once more when it fills the long window."""
        start = breaks[-1].start
        around = Regime.of(breaks, np.array([start - 1, start]))
        before = around.take(0)
        since = around.take(1)
        if self._latest(rows).favours(before, since) > self.settings.returning:
            return _break_to(before, rows.start_of(before, since), now, is_return=True)

        filled_at = start + self.checkpoints.long - 1
        if 0 <= now - filled_at < self.checkpoints.stride:
            new = rows.best_change(before, self.settings)
            if self._accounts_for(rows, new, before, limit=0):
                return _break_to(new, start, now)
        return None

    def _relapse(self, rows: Evidence, old: Regime, now: int, level: float) -> Break | None:
        """Give up a gain, if the long window and the latest rows are both as they were fitted.

        The limits can miss that, since a gain shrinks every later move, and the errors' ``level``
        takes up a slow one. The new offset cancels that level.
        """
        fitted = Regime(np.array(-level), np.array(1.0))
        long_window = rows.since(now + 1 - self.checkpoints.long)
        for judged in (long_window, self._latest(rows)):
            if not judged.favours(fitted, old) > self.settings.returning:
                return None
        return _break_to(fitted, rows.start_of(fitted, old), now, is_return=True)

    def _are_exceeded(
        self, series: SeriesRows, breaks: list[Break], checks: Array, levels: Array
    ) -> Array:
        """Flag the windows, ``(checks, 2)``, whose errors have moved beyond their limits."""
        errors = series.errors(breaks, delay=0)
        rows = checks - series.positions[0]
        return self.checkpoints.moves(errors, series, rows, levels) > self.limits

    def _are_on_probation(self, breaks: list[Break], checks: Array) -> Array:
        """Flag the checks at which the latest break may yet be revised."""
        if not breaks or breaks[-1].is_return:
            return np.zeros(len(checks), dtype=bool)
        return checks < breaks[-1].start + self.checkpoints.lookback

    def _closer_looks(
        self, series: SeriesRows, breaks: list[Break], checks: Array, levels: Array
    ) -> Iterator[tuple[int, Break | None]]:
        """Yield the number of each check that calls for a closer look, and what that finds."""
        are_exceeded = self._are_exceeded(series, breaks, checks, levels)
        is_on_probation = self._are_on_probation(breaks, checks)
        first = breaks[-1].start if breaks else series.positions[0]
        old = Regime.of(breaks, series.positions[-1:]).take(0)
        has_gain = bool(old.gains != 1)

        is_suspect = are_exceeded.any(axis=1) | is_on_probation | has_gain
        for number in np.flatnonzero(is_suspect).tolist():
            now = int(checks[number])
            level = levels[number]
            earliest = max(now + 1 - self.checkpoints.hindsight, first)
            rows = series.evidence(earliest, now, level, self.usual_miss)
            if len(rows.values) < self.checkpoints.fewest:
                continue
            if is_on_probation[number]:
                yield number, self._revised(rows, breaks, now)
            if has_gain:
                yield number, self._relapse(rows, old, now, level)
            for window in np.flatnonzero(are_exceeded[number]).tolist():
                yield number, self._new_break(rows, old, now, window)

    def scan(
        self, series: SeriesRows, breaks: list[Break], checks: Array, level: float
    ) -> tuple[list[Break], Array]:
        """Go on from earlier breaks. Return all, and the levels before and after each check."""
        checkpoints = self.checkpoints
        levels = np.array([level])
        while True:
            later = checks[len(levels) - 1 :]
            final = series.errors(breaks, delay=checkpoints.hindsight)
            rows = later - series.positions[0]
            more = checkpoints.levels(final, rows, levels[-1], self.widest)
            for number, found in self._closer_looks(series, breaks, later, more):
                if found:
                    levels = np.append(levels, more[: number + 1])
                    breaks = [*breaks, found]
                    break
            else:
                return breaks, np.append(levels, more)


def scan_all(
    detectors: Sequence[BreakDetector],
    series: SeriesRows,
    earlier: Sequence[Break],
    checks: Array,
    last_levels: Array,
) -> tuple[list[Break], Array]:
    """As `BreakDetector.scan`, with levels ``(1 + checks, d)``.

    Most series have no break and stay within their limits, which one pass shows for all.
    """
    checkpoints = detectors[0].checkpoints
    rows = checks - series.positions[0]
    levels = np.tile(last_levels, (1 + len(checks), 1))
    suspects = {each.series for each in earlier}
    for block in checkpoints.blocks(series, rows) if len(checks) else ():
        own = series.take(block)
        widest = np.array([each.widest for each in detectors[block]])
        limits = np.array([each.limits for each in detectors[block]])
        final = own.errors([], delay=checkpoints.hindsight)
        more = checkpoints.levels(final, rows, last_levels[block], widest)
        levels[1:, block] = more.T
        is_exceeded = checkpoints.moves(own.errors([], delay=0), own, rows, more) > limits[:, None]
        suspects.update((block.start + np.flatnonzero(is_exceeded.any(axis=(1, 2)))).tolist())

    breaks: list[Break] = []
    for j in sorted(suspects):
        known = [each for each in earlier if each.series == j]
        found, levels[:, j] = detectors[j].scan(series.take(j), known, checks, last_levels[j])
        breaks += [each._replace(series=j) for each in found]
    return breaks, levels
