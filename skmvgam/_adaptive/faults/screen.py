"""Turn a feed's readings into errors that can be learnt from: no faulty meter, and no jump.

Most faults show only some rows after they begin, and those rows are then read anew. So the errors
depend on the position *as of* which they are read, and change at the few where something is found.
"""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np

from skmvgam._adaptive.faults.breaks import Break, Regime
from skmvgam._adaptive.faults.dead import have_stayed
from skmvgam._adaptive.faults.detector import BreakDetector, Checkpoints, SeriesRows
from skmvgam._adaptive.faults.stuck import RunLimits, Runs
from skmvgam._utils.arrays import Array, grouped
from skmvgam._utils.ewma import Averager, forward_filled
from skmvgam._utils.schema import floats, require, stored

# The errors' unit is their distance from a level with this half-life, in paces.
_LEVEL_PACES = 14
# No error counts in the unit for more than this many times the ninth decile.
_LARGEST_ERROR = 100
# A mean may be exact, and its errors mere rounding, so the unit is at least this share of the
# values.
_LEAST_UNIT = 1e-9
# An epoch spans no more than this many errors, so that memory stays flat.
_MOST_ERRORS = 200_000
# A meter is forecast to stay dead after this many readings.
_DEAD_READINGS = 3


class Readings(NamedTuple):
    """``n`` consecutive rows from the position ``start``. Each array is ``(n, d)``."""

    start: int
    #: As the meters gave them, and on the scale of the means. Both are NaN where there is none.
    given: Array
    values: Array
    means: Array
    #: How many times larger than usual each error may well be.
    noise: Array


@stored("Noticed")
class FaultState(NamedTuple):
    """What the screen keeps of the rows that can no longer change."""

    #: The runs before the first row that is kept.
    runs: Runs
    #: When each series had last passed by zero before that row.
    passed: Annotated[Array, floats("d", finite=False)]
    #: The rows before this position have been checked, with these jumps and levels as the result.
    checked: int
    jumps: tuple[Break, ...]
    levels: Annotated[Array, floats("d", finite=False)]

    def _check_stored(self) -> None:
        d = len(self.levels)
        fits = len(self.runs.values) == d and all(jump.series < d for jump in self.jumps)
        require(fits, "the series differ")

    @classmethod
    def nothing(cls, start: int, d: int) -> "FaultState":
        return cls(Runs.none(d), np.full(d, -np.inf), start, (), np.full(d, np.nan))


def _units(values: Array, errors: Array, pace: float) -> Array:
    centred = errors - np.nanmedian(errors, axis=0)
    limit = _LARGEST_ERROR * np.nanquantile(np.abs(centred), 0.9, axis=0)
    errors = np.clip(centred, -np.where(limit, limit, np.inf), np.where(limit, limit, np.inf))
    level = Averager(len(errors), {})("level", errors, _LEVEL_PACES * pace).after
    least = _LEAST_UNIT * np.nanquantile(np.abs(values), 0.9, axis=0)
    units = np.maximum(np.nanmean(np.abs(errors - level), axis=0), least)
    return np.where(units, units, 1.0)


def _stretches(
    readings: Readings, units: Array, resting: Array, stuck_from: Array, is_near_zero: Array
) -> list[SeriesRows]:
    """A series at rest, such as solar power at night, says nothing of its gain."""
    positions = readings.start + np.arange(len(stuck_from))
    values = np.where(readings.given == resting, np.nan, readings.values)
    columns = (values / units, readings.means / units, readings.noise, stuck_from, is_near_zero)
    return [SeriesRows(positions, *own) for own in zip(*(part.T for part in columns), strict=True)]


@stored("ErrorScreen")
@dataclass(frozen=True, eq=False)
class ErrorScreen:
    """What is ordinary for each of ``d`` series."""

    #: The usual size of the errors, in which the correction measures them.
    units: Annotated[Array, floats("d")]
    run_limits: RunLimits
    alarms: tuple[BreakDetector, ...]

    def _check_stored(self) -> None:
        sizes = {len(self.units), len(self.run_limits.resting), len(self.alarms)}
        require(len(sizes) == 1 and len(self.alarms), "the series differ")
        require((self.units > 0).all(), "a size is not positive")

    @classmethod
    def fit(cls, readings: Readings, run_limits: RunLimits, pace: float, day: float) -> Self:
        """Learn from training rows, of which a day has ``day``."""
        is_stuck = run_limits.faults_in(readings.given)
        values = np.where(is_stuck, np.nan, readings.values)
        units = _units(values, (values - readings.means) / readings.noise, pace)
        stuck_from = np.where(is_stuck, -np.inf, np.inf)
        stretches = _stretches(readings, units, run_limits.resting, stuck_from, is_stuck)
        return cls(
            units, run_limits, tuple(BreakDetector.of(s, Checkpoints.of(day)) for s in stretches)
        )

    def without_alarms(self) -> Self:
        """Return a screen that finds no jumps."""
        silent = (replace(alarm, limits=np.inf * alarm.limits) for alarm in self.alarms)
        return replace(self, alarms=tuple(silent))

    @property
    def checkpoints(self) -> Checkpoints:
        return self.alarms[0].checkpoints

    @property
    def hindsight(self) -> int:
        """How many rows back a finding can reach."""
        return self.checkpoints.hindsight

    def first_needed(self, checked: int, reach: int) -> int:
        """Return the first position that later checks, or leads up to ``reach``, can depend on."""
        return checked - max(self.hindsight + reach, self.checkpoints.memory)


class Faults:
    """All that a screen finds in some readings, and when it does."""

    def __init__(self, screen: ErrorScreen, readings: Readings, noticed: FaultState) -> None:
        self.screen = screen
        self._readings = readings
        self._start = readings.start
        self._latest = forward_filled(readings.values)
        self._runs = noticed.runs.continued(readings.given)
        positions = self._start + np.arange(len(readings.given))[:, None]
        found = self._start + screen.run_limits.found_at(self._runs.at(slice(1, None)))
        self._stuck_from = np.where(found - positions < screen.hindsight, found, np.inf)
        floors = screen.run_limits.floors
        self._passed = floors.last_passed(readings.given, self._start, noticed.passed)
        is_abrupt = positions - self._passed[1:] > screen.hindsight
        self._is_near_zero = floors.are_near(readings.given) & is_abrupt

        self._checks = screen.checkpoints.between(noticed.checked, self._start + len(positions))
        self._jumps: list[Break] = []
        levels = []
        stretches = _stretches(
            readings, screen.units, screen.run_limits.resting, self._stuck_from, self._is_near_zero
        )
        for j, stretch in enumerate(stretches):
            earlier = [jump for jump in noticed.jumps if jump.series == j]
            jumps, own = screen.alarms[j].scan(stretch, earlier, self._checks, noticed.levels[j])
            self._jumps += [jump._replace(series=j) for jump in jumps]
            levels.append(own)
        self._levels = np.column_stack(levels)

        is_in_hindsight = np.isfinite(self._stuck_from) & (self._stuck_from > positions)
        found_jumps = [jump.found for jump in self._jumps]
        self._changes = np.unique(np.append(self._stuck_from[is_in_hindsight], found_jumps))

    def epochs(self, origins: Array) -> list[Array]:
        """Group the places of ``origins``, in order of time, so that none spans a finding."""
        n_changes = np.searchsorted(self._changes, origins, side="right")
        n_spans = (origins - origins.min()) * len(self.screen.units) // _MOST_ERRORS
        return grouped(n_changes + n_spans)

    def jumps(self, as_of: int) -> list[Break]:
        return [jump for jump in self._jumps if jump.found <= as_of]

    def _regime(self, jumps: list[Break], positions: Array) -> Regime:
        units = self.screen.units
        offsets, gains = (
            np.zeros((len(positions), len(units))),
            np.ones((len(positions), len(units))),
        )
        for j in {jump.series for jump in jumps}:
            own = Regime.of([jump for jump in jumps if jump.series == j], positions)
            offsets[:, j], gains[:, j] = own.offsets * units[j], own.gains
        return Regime(offsets, gains)

    def regime(self, positions: Array, as_of: int) -> Regime:
        """Return the offsets and gains ``(m, d)`` at these positions, on the values' scale."""
        return self._regime(self.jumps(as_of), positions)

    def regime_known_at(self, origins: Array) -> Regime:
        """Return the latest offsets and gains, as they were known at each origin."""
        return self._regime([jump._replace(start=jump.found) for jump in self._jumps], origins)

    def _is_dead(self, positions: Array, regime: Regime) -> Array:
        rows = positions - self._start
        return self._is_near_zero[rows] & ~regime.lowers(self._readings.means[rows])

    def is_stuck(self, positions: Array, as_of: int) -> Array:
        """Flag the rows ``(m, d)`` that are dead, part of a stuck run, or in a gap after one."""
        is_dead = self._is_dead(positions, self.regime(positions, as_of))
        return is_dead | (self._stuck_from[positions - self._start] <= as_of)

    def stuck_at(self, origins: Array) -> Array:
        """Return the value ``(m, d)`` at which each meter is then stuck, or else NaN."""
        rows = origins - self._start
        is_stuck = self._stuck_from[rows] <= origins[:, None]
        if self._is_near_zero.any():
            is_known = ~np.isnan(self._readings.given)
            stays = have_stayed(self._is_near_zero, is_known, _DEAD_READINGS, self.screen.hindsight)
            means = forward_filled(np.where(is_known, self._readings.means, np.nan))[rows]
            is_stuck |= stays[rows] & ~self.regime_known_at(origins).lowers(means)
        return np.where(is_stuck, self._latest[rows], np.nan)

    def errors(self, first: int, as_of: int) -> Array:
        """Return the errors from the position ``first`` to ``as_of``, in their units."""
        positions = np.arange(first, as_of + 1)
        rows = positions - self._start
        values = self.regime(positions, as_of).undone(self._readings.values[rows])
        errors = (values - self._readings.means[rows]) / self.screen.units
        return np.where(self.is_stuck(positions, as_of), np.nan, errors)

    def spoilt(self, first: int, as_of: int, origins: Array) -> Array:
        """Flag the rows from ``first`` whose forecasts, from ``origins``, met an unknown fault."""
        positions = np.arange(first, as_of + 1)
        is_spoilt = self.is_stuck(positions, as_of)
        for jump in self.jumps(as_of):
            is_spoilt[:, jump.series] |= (positions >= jump.start) & (origins < jump.found)
        return is_spoilt

    def noticed(self, checked: int, start: int) -> FaultState:
        """Return what to keep of the rows from ``start``, once none before ``checked`` changes."""
        jumps = self.jumps(checked - 1)
        in_force = {jump.series: jump for jump in jumps if jump.start <= start}
        kept = [jump for jump in jumps if jump.start > start or jump is in_force[jump.series]]
        runs = Runs(*(part.copy() for part in self._runs.at(start - self._start)))
        levels = self._levels[np.searchsorted(self._checks, checked)].copy()
        passed = self._passed[start - self._start].copy()
        return FaultState(runs, passed, checked, tuple(kept), levels)
