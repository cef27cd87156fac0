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
from skmvgam._adaptive.faults.evidence import Recurrence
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
    # One more NaN leaves no axis empty.
    leading_shape = values.shape[:-1]
    padding = np.full((*leading_shape, 1), np.nan)
    padded = np.concatenate([values, padding], axis=-1)
    is_known = ~np.isnan(padded)
    n_known = is_known.sum(axis=-1, keepdims=True)
    counts = np.maximum(n_known, 1)

    levels = (level * (counts - 1) + 0.5) / counts
    quantiles = known_quantiles(padded, levels)[..., 0]
    return np.nan_to_num(quantiles, nan=default)


def _usual_moves(moves: Array, recurrence: Recurrence) -> Array:
    """Return the moves ``(d, 2)`` that nine in ten windows stay within, but for those of breaks.

    In a short history those may be most, so the search starts from the quietest quarter. It then
    takes in every move that its result would not find odd. Odd moves that recur are no breaks.
    """
    moves = moves.swapaxes(1, 2)
    usual = np.zeros(moves.shape[:2])
    lower_quartiles = _quantiles(moves, 0.25, _UNKNOWN_MOVE)
    grown = np.maximum(lower_quartiles, _LEAST_MISS)
    while (grown > usual).any():
        usual = np.maximum(grown, usual)
        limits = _OF_NOISE * usual
        is_odd = moves > limits[..., None]
        ordinary_moves = np.where(is_odd, np.nan, moves)
        grown = _quantiles(ordinary_moves, 0.9, _UNKNOWN_MOVE)

    begins_spell = np.diff(is_odd, prepend=0) > 0
    are_natural = recurrence.is_natural(begins_spell.sum(axis=-1), 0)
    of_all = _quantiles(moves, 0.9, _UNKNOWN_MOVE)
    return np.where(are_natural, np.maximum(of_all, usual), usual)


def _break_to(regime: Regime, start: int, now: int, is_return: bool = False) -> Break:
    """Return a break into this regime. `scan_all` fills in the number of its series."""
    return Break(
        series=0,
        start=start,
        found=now,
        offset=float(regime.offsets),
        gain=float(regime.gains),
        is_return=is_return,
    )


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
    def of_each(cls, series: SeriesRows, day: float) -> list[Self]:
        """Learn from training rows ``(d, n)``. What noise would give is found by shuffling them."""
        n_rows = len(series.positions)
        checkpoints = Checkpoints.of(day)
        recurrence = Recurrence(n_rows, day)
        rows = checkpoints.between(0, n_rows)
        if len(rows) > _MANY_CHECKS:
            rows = rows[::_THINNING]
        shuffled = np.random.default_rng(0).permutation(n_rows)

        def usual_moves(errors: Array, own: SeriesRows) -> Array:
            levels = checkpoints.levels(errors, rows, np.nan)
            moves = checkpoints.moves(errors, own, rows, levels)
            return _usual_moves(moves, recurrence)

        detectors: list[Self] = []
        for block in checkpoints.blocks(series, rows):
            own = series.take(block)
            errors = own.errors([], delay=0)
            misses = checkpoints.misses(errors, rows)
            median_misses = _quantiles(misses, 0.5, default=1)
            usual_misses = np.maximum(median_misses, _LEAST_MISS)

            moves = usual_moves(errors, own)
            shuffled_moves = usual_moves(errors[:, shuffled], own)
            of_noise = np.minimum(shuffled_moves, moves)
            of_spells = moves - of_noise
            limits = _OF_NOISE * of_noise + _OF_SPELLS * of_spells

            for own_limits, usual_miss in zip(limits, usual_misses, strict=True):
                detector = cls(
                    checkpoints=checkpoints,
                    limits=own_limits.copy(),
                    usual_miss=float(usual_miss),
                    settings=BreakSettings(),
                )
                detectors.append(detector)
        return detectors

    @property
    def widest(self) -> Array:
        """The most that the errors of a window may scatter, as in `Checkpoints.levels`."""
        return np.asarray(self.settings.widest * self.limits.max())

    def _accounts_for(self, rows: Evidence, new: Regime, old: Regime, limit: float) -> bool:
        """Tell whether a change is large, leaves little of the errors, and still holds."""
        changed = new.applied(rows.expected)
        moved = old.undone(changed) - rows.expected
        relative_moves = moved / rows.usual_misses
        size = np.sqrt(np.mean(relative_moves**2))

        # A rise of the gain shrinks the misses, so it shrinks what is allowed too.
        shrinkage = min(old.gains / new.gains, 1)
        unexplained = self.settings.unexplained * size * shrinkage
        allowed = max(unexplained, self.settings.usual_misses)

        # Readings near zero are a break only if they keep the series' shape, as in a new unit.
        near_zero_share = rows.is_near_zero.mean()
        keeps_shape = not new.offsets or near_zero_share < 0.5
        return bool(
            keeps_shape
            and size * self.usual_miss > limit
            and np.median(rows.misses(new)) <= allowed
            and self._latest(rows).favours(new, old) >= 0
        )

    def _latest(self, rows: Evidence) -> Evidence:
        n_rows = max(self.checkpoints.short // 3, self.checkpoints.fewest)
        end = rows.positions[-1] + 1
        return rows.since(end - n_rows)

    def _new_break(self, rows: Evidence, old: Regime, now: int, window: int) -> Break | None:
        """Return the break that accounts for one of the two windows, if there is one."""
        checkpoints = self.checkpoints
        length = checkpoints.long if window else checkpoints.short
        recent = rows.since(now + 1 - length)
        if not checkpoints.is_enough(len(recent.values), length):
            return None
        is_flat = not np.ptp(recent.values)
        if is_flat:
            return None

        # The window gives a first estimate, by which the break is dated.
        first_estimate = recent.best_change(old, self.settings)
        start = rows.start_of(first_estimate, old)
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
        either_side = np.array([start - 1, start])
        regimes = Regime.of(breaks, either_side)
        before = regimes.take(0)
        since = regimes.take(1)
        log_ratio = self._latest(rows).favours(before, since)
        if log_ratio > self.settings.returning:
            returned_at = rows.start_of(before, since)
            return _break_to(before, returned_at, now, is_return=True)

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
        fitted = Regime(offsets=np.array(-level), gains=np.array(1.0))
        long_window = rows.since(now + 1 - self.checkpoints.long)
        for judged in (long_window, self._latest(rows)):
            log_ratio = judged.favours(fitted, old)
            if not log_ratio > self.settings.returning:
                return None

        returned_at = rows.start_of(fitted, old)
        return _break_to(fitted, returned_at, now, is_return=True)

    def _are_exceeded(
        self, series: SeriesRows, breaks: list[Break], checks: Array, levels: Array
    ) -> Array:
        """Flag the windows, ``(checks, 2)``, whose errors have moved beyond their limits."""
        errors = series.errors(breaks, delay=0)
        rows = checks - series.positions[0]
        moves = self.checkpoints.moves(errors, series, rows, levels)
        return moves > self.limits

    def _are_on_probation(self, breaks: list[Break], checks: Array) -> Array:
        """Flag the checks at which the latest break may yet be revised."""
        if not breaks or breaks[-1].is_return:
            return np.zeros(len(checks), dtype=bool)
        probation_end = breaks[-1].start + self.checkpoints.lookback
        return checks < probation_end

    def _closer_looks(
        self, series: SeriesRows, breaks: list[Break], checks: Array, levels: Array
    ) -> Iterator[tuple[int, Break | None]]:
        """Yield the number of each check that calls for a closer look, and what that finds."""
        are_exceeded = self._are_exceeded(series, breaks, checks, levels)
        is_on_probation = self._are_on_probation(breaks, checks)
        first = breaks[-1].start if breaks else series.positions[0]
        last_position = series.positions[-1:]
        old = Regime.of(breaks, last_position).take(0)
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
            exceeded_windows = np.flatnonzero(are_exceeded[number])
            for window in exceeded_windows.tolist():
                yield number, self._new_break(rows, old, now, window)

    def scan(
        self, series: SeriesRows, breaks: list[Break], checks: Array, level: float
    ) -> tuple[list[Break], Array]:
        """Go on from earlier breaks. Return all, and the levels before and after each check."""
        checkpoints = self.checkpoints
        levels = np.array([level])
        while True:
            n_done = len(levels) - 1
            later = checks[n_done:]
            final_errors = series.errors(breaks, delay=checkpoints.hindsight)
            rows = later - series.positions[0]
            later_levels = checkpoints.levels(final_errors, rows, levels[-1], self.widest)

            # A break changes the errors, so the checks after it are made anew.
            for number, found in self._closer_looks(series, breaks, later, later_levels):
                if found:
                    levels = np.append(levels, later_levels[: number + 1])
                    breaks = [*breaks, found]
                    break
            else:
                return breaks, np.append(levels, later_levels)


def _scan_without_breaks(
    detectors: Sequence[BreakDetector], series: SeriesRows, rows: Array, last_levels: Array
) -> tuple[Array, Array]:
    """Return the levels ``(d, checks)``, and flags ``(d,)`` for the series beyond their limits."""
    checkpoints = detectors[0].checkpoints
    widest = np.array([each.widest for each in detectors])
    limits = np.array([each.limits for each in detectors])

    final_errors = series.errors([], delay=checkpoints.hindsight)
    levels = checkpoints.levels(final_errors, rows, last_levels, widest)

    errors = series.errors([], delay=0)
    moves = checkpoints.moves(errors, series, rows, levels)
    is_exceeded = moves > limits[:, None]
    is_suspect = np.asarray(is_exceeded.any(axis=(1, 2)))
    return levels, is_suspect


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
    if len(checks):
        for block in checkpoints.blocks(series, rows):
            own_levels, is_suspect = _scan_without_breaks(
                detectors=detectors[block],
                series=series.take(block),
                rows=rows,
                last_levels=last_levels[block],
            )
            levels[1:, block] = own_levels.T
            new_suspects = block.start + np.flatnonzero(is_suspect)
            suspects.update(new_suspects.tolist())

    breaks: list[Break] = []
    for j in sorted(suspects):
        known = [each for each in earlier if each.series == j]
        found, own_levels = detectors[j].scan(
            series=series.take(j),
            breaks=known,
            checks=checks,
            level=last_levels[j],
        )
        levels[:, j] = own_levels
        breaks += [each._replace(series=j) for each in found]
    return breaks, levels
