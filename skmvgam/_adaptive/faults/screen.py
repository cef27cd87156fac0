"""Turn a feed's readings into errors that can be learnt from: no faulty meter, and no break.

Most faults show only some rows after they begin, and those rows are then read anew. So the errors
depend on the position *as of* which they are read, and change at the few where something is found.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple, Self

import numpy as np

from skmvgam._adaptive.faults.breaks import Break, Regime
from skmvgam._adaptive.faults.dead import count_running
from skmvgam._adaptive.faults.detector import BreakDetector, scan_all
from skmvgam._adaptive.faults.evidence import are_expected
from skmvgam._adaptive.faults.stuck import RunLimits, Runs
from skmvgam._adaptive.faults.windows import Checkpoints, SeriesRows
from skmvgam._utils.arrays import Array, grouped
from skmvgam._utils.ewma import forward_filled
from skmvgam._utils.schema import floats, require, stored

# No error counts in the unit for more than this many times the ninth decile.
_LARGEST_ERROR = 100
# A mean may be exact, and its errors mere rounding, so the unit is at least this share of the
# values.
_LEAST_UNIT = 1e-9
# A series that has never moved starts from this share of its values.
_UNKNOWN_UNIT = 0.1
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

    def usual_means(self) -> Array:
        """Return each series' average mean, over the rows that have a reading."""
        has_reading = ~np.isnan(self.given)
        return np.mean(self.means, axis=0, where=has_reading)

    def usual_sizes(self) -> Array:
        """Return the errors' median size, which the faults yet to be found do not move."""
        sizes = np.abs(self.values - self.means)
        return _quantiles(sizes, 0.5)

    def run_limits(self, time_unit: float) -> RunLimits:
        """Learn from these rows which runs are natural."""
        is_expected = self.are_expected(self.usual_means(), self.usual_sizes())
        return RunLimits.of(self.given, is_expected, time_unit)

    def are_expected(self, usual_means: Array, units: Array) -> Array:
        """Flag the readings whose errors are small, beside their means' moves or ``units``."""
        is_small = np.abs(self.values - self.means) < 2 * units
        is_ordinary = is_small & ~np.isnan(usual_means)
        return is_ordinary | are_expected(self.values, self.means, usual_means)


class Staying(NamedTuple):
    """The meters that are flat at ``m`` origins. Each array is ``(m, d)``."""

    #: Their readings, as in `Readings`.
    given: Array
    values: Array
    #: The chance that they still are at the target, which is zero for any other.
    chances: Array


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
        """Return the state of ``d`` series that have no row before the position ``start``."""
        return cls(
            runs=Runs.none(d),
            passed=np.full(d, -np.inf),
            checked=start,
            breaks=(),
            levels=np.full(d, np.nan),
        )


def _quantiles(values: Array, level: float) -> Array:
    """Return a quantile of each column's numbers, or zero if it has none."""
    is_empty = np.isnan(values).all(axis=0)
    filled = np.where(is_empty, 0, values)
    return np.nanquantile(filled, level, axis=0)


def _units(values: Array, errors: Array, is_at_rest: Array) -> Array:
    """Return each series' mean distance of its errors from their median."""
    medians = np.nanmedian(errors, axis=0)
    distances = np.abs(errors - medians)
    when_moving = np.where(is_at_rest, np.nan, distances)
    limit = _LARGEST_ERROR * _quantiles(when_moving, 0.9)
    limit[limit == 0] = np.inf
    mean_distances = np.nanmean(np.minimum(distances, limit), axis=0)

    sizes = np.nanquantile(np.abs(values), 0.9, axis=0)
    units = np.maximum(mean_distances, _LEAST_UNIT * sizes)

    # A rare event, such as a sale, is measured against the others, and not against rest.
    has_rests = is_at_rest.any(axis=0)
    event_sizes = has_rests * _quantiles(when_moving, 0.5)
    lowest = np.nanmin(values, axis=0)
    highest = np.nanmax(values, axis=0)
    is_constant = lowest == highest
    least = np.where(is_constant, sizes, event_sizes)
    units = np.maximum(units, _UNKNOWN_UNIT * least)

    # A series that still has no unit borrows that of the others.
    if not units.any():
        return np.ones(len(units))
    median_unit = np.median(units[units > 0])
    return np.where(units, units, median_unit)


def _by_series(
    readings: Readings, units: Array, resting: Array, stuck_from: Array, is_near_zero: Array
) -> SeriesRows:
    """A series at rest, such as solar power at night, says nothing of its gain."""
    is_at_rest = readings.given == resting
    values = np.where(is_at_rest, np.nan, readings.values)

    def transposed(part: Array) -> Array:
        return np.ascontiguousarray(part.T)

    return SeriesRows(
        positions=readings.positions,
        values=transposed(values / units),
        means=transposed(readings.means / units),
        inflation=transposed(readings.inflation),
        stuck_from=transposed(stuck_from),
        is_near_zero=transposed(is_near_zero),
    )


@stored("ErrorScreen")
@dataclass(frozen=True, eq=False)
class ErrorScreen:
    """What is ordinary for each of ``d`` series."""

    #: The usual size of the errors, in which the correction measures them.
    units: Annotated[Array, floats("d")]
    #: The average of the training means. Where it is NaN, no reading counts as expected.
    usual_means: Annotated[Array, floats("d", finite=False)]
    run_limits: RunLimits
    detectors: tuple[BreakDetector, ...]

    def _check_stored(self) -> None:
        d = len(self.units)
        series_agree = d == len(self.run_limits.resting) == len(self.detectors)
        require(series_agree and self.detectors, "the series differ")
        require((self.units > 0).all(), "a size is not positive")

    @classmethod
    def fit(cls, readings: Readings, run_limits: RunLimits, day: float) -> Self:
        """Learn from training rows, of which a day has ``day``."""
        usual_means = readings.usual_means()
        is_expected = readings.are_expected(usual_means, readings.usual_sizes())
        is_stuck, is_dead = run_limits.faults_in(readings.given, is_expected)
        is_faulty = is_stuck | is_dead
        # A series that would be left with nothing keeps all.
        is_sound = ~is_faulty & ~np.isnan(readings.given)
        is_faulty &= is_sound.any(axis=0)

        values = np.where(is_faulty, np.nan, readings.values)
        errors = (values - readings.means) / readings.inflation
        is_at_rest = readings.given == run_limits.resting
        units = _units(values, errors, is_at_rest)

        by_series = _by_series(
            readings,
            units,
            resting=run_limits.resting,
            stuck_from=np.where(is_faulty, -np.inf, np.inf),
            is_near_zero=is_faulty,
        )
        detectors = BreakDetector.of_each(by_series, day)
        return cls(units, usual_means, run_limits, tuple(detectors))

    def without_breaks(self) -> Self:
        """Return a screen that finds no breaks."""
        silent = []
        for detector in self.detectors:
            unreachable = np.inf * detector.limits
            silent.append(replace(detector, limits=unreachable))
        return replace(self, detectors=tuple(silent))

    @property
    def checkpoints(self) -> Checkpoints:
        return self.detectors[0].checkpoints

    @property
    def hindsight(self) -> int:
        """How many rows back a fault can be dated."""
        return self.checkpoints.hindsight


class Faults:
    """All that a screen finds in some readings, and when it does."""

    def __init__(
        self, screen: ErrorScreen, readings: Readings, earlier: FaultState | None = None
    ) -> None:
        self.screen = screen
        self.readings = readings
        self._start = readings.start
        earlier = earlier or FaultState.fresh(readings.start, len(screen.units))
        #: ``(n, d)``: flags for the readings that their means account for.
        self.is_expected = readings.are_expected(screen.usual_means, screen.units)
        self._find_stuck(earlier)
        self._find_dead(earlier)
        self._find_breaks(earlier)

    def _in_time(self, found: Array) -> Array:
        """Take the rows ``(n, d)`` at which the readings are judged to positions, if in time."""
        rows = np.arange(len(found))
        delays = found - rows[:, None]
        is_in_time = delays < self.screen.hindsight
        return np.where(is_in_time, self._start + found, np.inf)

    def _find_stuck(self, earlier: FaultState) -> None:
        limits = self.screen.run_limits
        self._runs = limits.runs(earlier.runs, self.readings.given, self.is_expected)
        after_each = self._runs.at(slice(1, None))
        self._stuck_from = self._in_time(limits.found_at(after_each))

    def _find_dead(self, earlier: FaultState) -> None:
        """Flag the odd readings near zero, and find from and until when each is believed."""
        readings = self.readings
        floors = self.screen.run_limits.floors
        since_earlier_passing = self._start - 1 - earlier.passed
        self._since_passing = floors.since_passing(readings.given, since_earlier_passing)
        is_abrupt = self._since_passing[1:] > self.screen.hindsight

        errors = np.abs(readings.values - readings.means) / self.screen.units
        is_large = errors > floors.settings.least_error
        is_odd = is_large & ~self.is_expected
        self._is_near_zero = floors.are_near(readings.given) & is_abrupt & is_odd

        from_rows, until_rows = floors.believed_between(readings.given)
        from_rows = np.where(self._is_near_zero, from_rows, np.inf)
        until_rows = np.where(self._is_near_zero, until_rows, np.inf)
        self._believed_from = self._in_time(from_rows)
        self._believed_until = self._in_time(until_rows)

    def _find_breaks(self, earlier: FaultState) -> None:
        """Let each series' detector go on from the last check."""
        screen = self.screen
        self._checks = screen.checkpoints.between(earlier.checked, self.readings.end)
        by_series = _by_series(
            readings=self.readings,
            units=screen.units,
            resting=screen.run_limits.resting,
            stuck_from=self._stuck_from,
            is_near_zero=self._is_near_zero,
        )
        self._breaks, self._levels = scan_all(
            detectors=screen.detectors,
            series=by_series,
            earlier=earlier.breaks,
            checks=self._checks,
            last_levels=earlier.levels,
        )

    def segments(self, origins: Array) -> list[Array]:
        """Group the places of ``origins`` in order of time. No fault is found within a group."""
        judged = np.array([self._stuck_from, self._believed_from, self._believed_until])
        is_late = judged > self.readings.positions[:, None]
        of_runs = judged[is_late & np.isfinite(judged)]
        of_breaks = [each.found for each in self._breaks]
        found = np.union1d(of_runs, of_breaks)

        # Both counts only grow with the origin, so their sum changes whenever either does.
        n_found = np.searchsorted(found, origins, side="right")
        n_steps = origins - origins.min()
        n_errors = n_steps * len(self.screen.units)
        n_cuts = n_errors // _MOST_ERRORS
        return grouped(n_found + n_cuts)

    def breaks(self, as_of: int) -> list[Break]:
        return [each for each in self._breaks if each.found <= as_of]

    def _regime(self, breaks: list[Break], positions: Array) -> Regime:
        """Return the regime ``(m, d)`` of all the series under their breaks."""
        units = self.screen.units
        shape = (len(positions), len(units))
        offsets = np.zeros(shape)
        gains = np.ones(shape)

        broken_series = {each.series for each in breaks}
        for j in broken_series:
            own_breaks = [each for each in breaks if each.series == j]
            own = Regime.of(own_breaks, positions)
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
        regime = self.regime(positions, as_of)
        is_lowered = regime.lowers(self.readings.means[rows])
        was_believed = self._believed_from[rows] <= as_of
        is_believed = was_believed & (as_of < self._believed_until[rows])
        is_dead = self._is_near_zero[rows] & ~is_lowered & ~is_believed
        return is_dead | self.is_in_stuck_run(positions, as_of)

    def is_in_stuck_run(self, positions: Array, as_of: int) -> Array:
        rows = positions - self._start
        return self._stuck_from[rows] <= as_of

    @cached_property
    def _n_repeats(self) -> Array:
        """How many times a stuck or dead meter has repeated itself by each row, or else zero."""
        readings = self.readings
        is_stuck = self._stuck_from <= readings.positions[:, None]
        counts = self._runs.counts[1:] * is_stuck
        if self._is_near_zero.any():
            is_known = ~np.isnan(readings.given)
            n_dead = count_running(self._is_near_zero, is_known, self.screen.hindsight)
            latest_means = forward_filled(np.where(is_known, readings.means, np.nan))
            regime = self.regime_known_at(readings.positions)
            is_lowered = regime.lowers(latest_means)
            n_dead = n_dead * ~is_lowered
            counts = np.maximum(counts, n_dead)
        return np.maximum(counts - 1, 0)

    def staying(self, origins: Array, leads: Array) -> Staying:
        """Return the chance that each flat run lasts to the targets.

        Nothing says how long such runs are, so an origin is taken to fall anywhere within one.
        A run that has lasted ``a`` steps then lasts ``h`` more with the chance ``a / (a + h)``.
        """
        rows = origins - self._start
        ages = self._n_repeats[rows]
        return Staying(
            given=self._runs.values[1:][rows],
            values=forward_filled(self.readings.values)[rows],
            chances=ages / (ages + leads[:, None]),
        )

    def errors(self, first: int, as_of: int) -> Array:
        """Return the errors from the position ``first`` to ``as_of``, in their units."""
        positions = np.arange(first, as_of + 1)
        rows = positions - self._start
        regime = self.regime(positions, as_of)
        values = regime.undone(self.readings.values[rows])
        means = self.readings.means[rows]
        errors = (values - means) / self.screen.units
        is_stuck = self.is_stuck(positions, as_of)
        return np.where(is_stuck, np.nan, errors)

    def spoilt(self, origins: Array, positions: Array, as_of: int) -> Array:
        """Flag the forecasts ``(m, d)`` of past rows that met a fault which was not yet known."""
        is_spoilt = self.is_stuck(positions, as_of)
        for each in self.breaks(as_of):
            is_affected = positions >= each.start
            was_unknown = origins < each.found
            is_spoilt[:, each.series] |= is_affected & was_unknown
        return is_spoilt

    def state(self, checked: int, start: int) -> FaultState:
        """Return what to keep of the rows from ``start``, once none before ``checked`` changes."""
        breaks = self.breaks(checked - 1)
        # Of a series' breaks that began by ``start``, only the last still matters.
        in_force = {each.series: each for each in breaks if each.start <= start}
        kept = []
        for each in breaks:
            if each.start > start or each is in_force[each.series]:
                kept.append(each)

        row = start - self._start
        runs = self._runs.at(row)
        n_checks = np.searchsorted(self._checks, checked)
        return FaultState(
            runs=Runs(runs.values.copy(), runs.counts.copy()),
            passed=start - 1 - self._since_passing[row],
            checked=checked,
            breaks=tuple(kept),
            levels=self._levels[n_checks].copy(),
        )
