"""Turn a feed's readings into errors that can be learnt from: no faulty meter, and no break.

Most faults show only some rows after they begin, and those rows are then read anew. So the errors
depend on the position *as of* which they are read, and change at the few where something is found.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple, Self

import numpy as np

from skmvgam._adaptive.faults.breaks import Break, BreakSettings, Regime
from skmvgam._adaptive.faults.detector import BreakDetector
from skmvgam._adaptive.faults.stuck import RunLimits, Runs
from skmvgam._adaptive.faults.windows import Checkpoints, SeriesRows
from skmvgam._utils.arrays import Array, grouped
from skmvgam._utils.ewma import RunningMean, forward_filled
from skmvgam._utils.schema import floats, require, stored

# The errors' unit is their distance from a level with this half-life, in time units.
_LEVEL_HALFLIFE = 14
# No error counts in the unit for more than this many times the ninth decile.
_LARGEST_ERROR = 100
# A mean may be exact, and its errors mere rounding, so the unit is at least this share of the
# values.
_LEAST_UNIT = 1e-9
# A segment spans no more than this many errors, so that memory stays flat.
_MOST_ERRORS = 200_000


class Readings(NamedTuple):
    """``n`` consecutive rows from the position ``start``. Each array is ``(n, d)``."""

    start: int
    #: As the meters gave them, and on the scale of the means. Both are NaN where there is none.
    given: Array
    values: Array
    means: Array
    #: How many times larger than usual each error may well be.
    inflation: Array

    @property
    def end(self) -> int:
        return self.start + len(self.given)

    @property
    def positions(self) -> Array:
        return np.arange(self.start, self.end)


@stored("FaultState")
class FaultState(NamedTuple):
    """What the screen keeps of the rows that can no longer change."""

    #: The runs before the first row that is kept.
    runs: Runs
    #: When each series had last passed by zero before that row.
    passed: Annotated[Array, floats("d", finite=False)]
    #: The rows before this position have been checked, with these breaks and levels as the result.
    checked: int
    breaks: tuple[Break, ...]
    levels: Annotated[Array, floats("d", finite=False)]

    def _check_stored(self) -> None:
        d = len(self.levels)
        require(len(self.runs.values) == d, "the series differ")
        require(all(each.series < d for each in self.breaks), "a series is unknown")

    @classmethod
    def fresh(cls, start: int, d: int) -> "FaultState":
        return cls(
            runs=Runs.none(d),
            passed=np.full(d, -np.inf),
            checked=start,
            breaks=(),
            levels=np.full(d, np.nan),
        )


def _units(values: Array, errors: Array, time_unit: float) -> Array:
    """Return each series' mean distance of its errors from their recent level."""
    centred = errors - np.nanmedian(errors, axis=0)
    limit = _LARGEST_ERROR * np.nanquantile(np.abs(centred), 0.9, axis=0)
    limit[limit == 0] = np.inf
    errors = np.clip(centred, -limit, limit)

    level = RunningMean.of(errors, _LEVEL_HALFLIFE * time_unit).after
    distances = np.nanmean(np.abs(errors - level), axis=0)
    least = _LEAST_UNIT * np.nanquantile(np.abs(values), 0.9, axis=0)
    units = np.maximum(distances, least)
    return np.where(units, units, 1.0)


def _by_series(
    readings: Readings, units: Array, resting: Array, stuck_from: Array, is_near_zero: Array
) -> list[SeriesRows]:
    """A series at rest, such as solar power at night, says nothing of its gain."""
    values = np.where(readings.given == resting, np.nan, readings.values)
    return [
        SeriesRows(
            readings.positions,
            values[:, j] / unit,
            readings.means[:, j] / unit,
            readings.inflation[:, j],
            stuck_from[:, j],
            is_near_zero[:, j],
        )
        for j, unit in enumerate(units)
    ]


@stored("ErrorScreen")
@dataclass(frozen=True, eq=False)
class ErrorScreen:
    """What is ordinary for each of ``d`` series."""

    #: The usual size of the errors, in which the correction measures them.
    units: Annotated[Array, floats("d")]
    run_limits: RunLimits
    detectors: tuple[BreakDetector, ...]

    def _check_stored(self) -> None:
        sizes = {len(self.units), len(self.run_limits.resting), len(self.detectors)}
        require(len(sizes) == 1 and self.detectors, "the series differ")
        require((self.units > 0).all(), "a size is not positive")

    @classmethod
    def fit(cls, readings: Readings, run_limits: RunLimits, time_unit: float, day: float) -> Self:
        """Learn from training rows, of which a day has ``day``."""
        is_stuck = run_limits.faults_in(readings.given)
        values = np.where(is_stuck, np.nan, readings.values)
        errors = (values - readings.means) / readings.inflation
        units = _units(values, errors, time_unit)

        stuck_from = np.where(is_stuck, -np.inf, np.inf)
        by_series = _by_series(readings, units, run_limits.resting, stuck_from, is_stuck)
        checkpoints = Checkpoints.of(day)
        settings = BreakSettings()
        detectors = [BreakDetector.of(own, checkpoints, settings) for own in by_series]
        return cls(units, run_limits, tuple(detectors))

    def without_breaks(self) -> Self:
        """Return a screen that finds no breaks."""
        silent = [replace(each, limits=np.inf * each.limits) for each in self.detectors]
        return replace(self, detectors=tuple(silent))

    @property
    def checkpoints(self) -> Checkpoints:
        return self.detectors[0].checkpoints

    @property
    def hindsight(self) -> int:
        """How many rows back a fault can be dated."""
        return self.checkpoints.hindsight

    def first_needed(self, checked: int, reach: int) -> int:
        """Return the first position that later checks, or leads up to ``reach``, can depend on."""
        return checked - max(self.hindsight + reach, self.checkpoints.lookback)


class Faults:
    """All that a screen finds in some readings, and when it does."""

    def __init__(
        self, screen: ErrorScreen, readings: Readings, earlier: FaultState | None = None
    ) -> None:
        self.screen = screen
        self.readings = readings
        self._start = readings.start
        earlier = earlier or FaultState.fresh(readings.start, len(screen.units))
        self._find_stuck(earlier)
        self._find_dead(earlier)
        self._find_breaks(earlier)

    def _find_stuck(self, earlier: FaultState) -> None:
        self._runs = earlier.runs.continued(self.readings.given)
        after_each = self._runs.at(slice(1, None))
        found = self._start + self.screen.run_limits.found_at(after_each)
        delays = found - self.readings.positions[:, None]
        self._stuck_from = np.where(delays < self.screen.hindsight, found, np.inf)

    def _find_dead(self, earlier: FaultState) -> None:
        given = self.readings.given
        floors = self.screen.run_limits.floors
        self._passed = floors.last_passed(given, self._start, earlier.passed)
        since_passing = self.readings.positions[:, None] - self._passed[1:]
        is_abrupt = since_passing > self.screen.hindsight
        self._is_near_zero = floors.are_near(given) & is_abrupt

    def _find_breaks(self, earlier: FaultState) -> None:
        """Let each series' detector go on from the last check."""
        screen = self.screen
        self._checks = screen.checkpoints.between(earlier.checked, self.readings.end)
        by_series = _by_series(
            self.readings,
            screen.units,
            screen.run_limits.resting,
            self._stuck_from,
            self._is_near_zero,
        )
        self._breaks: list[Break] = []
        levels = []
        for j, detector in enumerate(screen.detectors):
            known = [each for each in earlier.breaks if each.series == j]
            breaks, own = detector.scan(by_series[j], known, self._checks, earlier.levels[j])
            self._breaks += [each._replace(series=j) for each in breaks]
            levels.append(own)
        self._levels = np.column_stack(levels)

    def segments(self, origins: Array) -> list[Array]:
        """Group the places of ``origins`` in order of time. No fault is found within a group."""
        is_later = self._stuck_from > self.readings.positions[:, None]
        of_runs = self._stuck_from[is_later & np.isfinite(self._stuck_from)]
        found = np.union1d(of_runs, [each.found for each in self._breaks])
        n_found = np.searchsorted(found, origins, side="right")
        n_errors = (origins - origins.min()) * len(self.screen.units)
        return grouped(n_found + n_errors // _MOST_ERRORS)

    def breaks(self, as_of: int) -> list[Break]:
        return [each for each in self._breaks if each.found <= as_of]

    def _regime(self, breaks: list[Break], positions: Array) -> Regime:
        """Return the regime ``(m, d)`` of all the series under their breaks."""
        units = self.screen.units
        offsets = np.zeros((len(positions), len(units)))
        gains = np.ones(offsets.shape)
        for j in {each.series for each in breaks}:
            own = Regime.of([each for each in breaks if each.series == j], positions)
            offsets[:, j] = own.offsets * units[j]
            gains[:, j] = own.gains
        return Regime(offsets, gains)

    def regime(self, positions: Array, as_of: int) -> Regime:
        """Return the offsets and gains ``(m, d)`` at these positions, on the values' scale."""
        return self._regime(self.breaks(as_of), positions)

    def regime_known_at(self, origins: Array) -> Regime:
        """Return the latest offsets and gains, as they were known at each origin."""
        from_finding = [each._replace(start=each.found) for each in self._breaks]
        return self._regime(from_finding, origins)

    def is_stuck(self, positions: Array, as_of: int) -> Array:
        """Flag the rows ``(m, d)`` that are dead, part of a stuck run, or in a gap after one."""
        rows = positions - self._start
        is_lowered = self.regime(positions, as_of).lowers(self.readings.means[rows])
        is_dead = self._is_near_zero[rows] & ~is_lowered
        return is_dead | (self._stuck_from[rows] <= as_of)

    @cached_property
    def _stuck_values(self) -> Array:
        """`stuck_at`, for all the rows."""
        readings = self.readings
        is_stuck = self._stuck_from <= readings.positions[:, None]
        if self._is_near_zero.any():
            floors = self.screen.run_limits.floors
            is_known = ~np.isnan(readings.given)
            stays = floors.have_stayed(self._is_near_zero, is_known, self.screen.hindsight)
            means = forward_filled(np.where(is_known, readings.means, np.nan))
            is_lowered = self.regime_known_at(readings.positions).lowers(means)
            is_stuck |= stays & ~is_lowered
        return np.where(is_stuck, forward_filled(readings.values), np.nan)

    def stuck_at(self, origins: Array) -> Array:
        """Return the value ``(m, d)`` at which each meter is then stuck, or else NaN."""
        return self._stuck_values[origins - self._start]

    def errors(self, first: int, as_of: int) -> Array:
        """Return the errors from the position ``first`` to ``as_of``, in their units."""
        positions = np.arange(first, as_of + 1)
        rows = positions - self._start
        regime = self.regime(positions, as_of)
        values = regime.undone(self.readings.values[rows])
        errors = (values - self.readings.means[rows]) / self.screen.units
        return np.where(self.is_stuck(positions, as_of), np.nan, errors)

    def spoilt(self, first: int, as_of: int, origins: Array) -> Array:
        """Flag the rows from ``first`` whose forecasts, from ``origins``, met an unknown fault."""
        positions = np.arange(first, as_of + 1)
        is_spoilt = self.is_stuck(positions, as_of)
        for each in self.breaks(as_of):
            is_missed = (positions >= each.start) & (origins < each.found)
            is_spoilt[:, each.series] |= is_missed
        return is_spoilt

    def state(self, checked: int, start: int) -> FaultState:
        """Return what to keep of the rows from ``start``, once none before ``checked`` changes."""
        breaks = self.breaks(checked - 1)
        in_force = {each.series: each for each in breaks if each.start <= start}
        kept = [each for each in breaks if each.start > start or each is in_force[each.series]]
        row = start - self._start
        runs = self._runs.at(row)
        n_checks = np.searchsorted(self._checks, checked)
        return FaultState(
            runs=Runs(runs.values.copy(), runs.counts.copy()),
            passed=self._passed[row].copy(),
            checked=checked,
            breaks=tuple(kept),
            levels=self._levels[n_checks].copy(),
        )
