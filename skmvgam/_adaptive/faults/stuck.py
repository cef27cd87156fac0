"""Find the meters that repeat one value for longer than their series does by nature.

A *run* is a spell of equal readings, which a gap does not end. Solar power has long runs of zero,
and rounded values have short runs of any value, so each series has a limit for each of the two.
"""

from typing import Annotated, NamedTuple, Self

import numpy as np

from skmvgam._adaptive.faults.dead import Floors
from skmvgam._adaptive.faults.evidence import Recurrence
from skmvgam._utils.arrays import Array, next_flagged
from skmvgam._utils.ewma import forward_filled
from skmvgam._utils.schema import floats, stored

# A run is a fault if it is this many times as long as those that recur, and as any like them. If
# none recur, it is one that chance would give to under this share of such histories.
_MARGIN = 3.0
_CHANCE = 1e-3
_NO_LIMIT = 1e18


@stored("Runs")
class Runs(NamedTuple):
    """Each series' latest reading, and how many times running it has been given."""

    values: Annotated[Array, floats("d", finite=False)]
    counts: Annotated[Array, floats("d")]

    @classmethod
    def none(cls, d: int) -> "Runs":
        return cls(np.full(d, np.nan), np.zeros(d))

    def continued(self, readings: Array, is_counted: Array) -> "Runs":
        """Return the runs before and after each of the next rows, as arrays ``(1 + n, d)``."""
        readings = np.vstack([self.values, readings])
        latest = forward_filled(readings)
        is_known = ~np.isnan(readings)
        increments = is_known & np.insert(is_counted, 0, False, axis=0)
        n_counted = np.cumsum(increments, axis=0, dtype=float)
        is_new = is_known & (readings != np.roll(latest, 1, axis=0))
        # A run is counted from the readings that came before it.
        before = np.where(is_new, n_counted - increments, -np.inf)
        before[0] = -self.counts
        return Runs(latest, n_counted - np.maximum.accumulate(before, axis=0))

    def at(self, rows: slice | int) -> "Runs":
        return Runs(self.values[rows], self.counts[rows])


def _longest_recurring(lengths: Array, recurrence: Recurrence) -> int:
    """Return the greatest length that enough runs reach to be natural, or else zero."""
    longest_first = np.sort(lengths)[::-1]
    recurs = recurrence.is_natural(np.arange(1, len(lengths) + 1), np.cumsum(longest_first))
    return int(longest_first[recurs].max(initial=0))


def _limit(lengths: Array, least: float, recurrence: Recurrence) -> float:
    """Return the length from which a run is a fault, given the lengths of those in training."""
    if (recurring := _longest_recurring(lengths, recurrence)) >= least:
        return float(_MARGIN * lengths[lengths <= _MARGIN * recurring].max() + 1)

    limit = least
    # If a share q of the readings repeat, a run of k has the chance q^(k - 1). Runs that this
    # explains are natural too, and raise q in turn.
    while len(natural := lengths[(lengths > 0) & (lengths < limit)]):
        repeating = (natural.sum() - len(natural) + 0.5) / (natural.sum() + 1)
        by_chance = 1 + np.log(_CHANCE / len(natural)) / np.log(repeating)
        if by_chance <= limit:
            break
        limit = by_chance
    return float(limit)


def _starts_of_runs(readings: Array) -> Array:
    return np.flatnonzero(np.diff(readings, prepend=np.nan) != 0)


def _limits_of(readings: Array, is_expected: Array, time_unit: float) -> tuple[float, float, float]:
    """Return the fields of `RunLimits` for one series, whose readings have no gap."""
    if not len(readings) or not np.ptp(readings):
        return np.nan, _NO_LIMIT, _NO_LIMIT
    starts = _starts_of_runs(readings)
    lengths = np.diff(starts, append=len(readings))
    values = readings[starts]
    candidates = np.array([0.0, readings.min(), readings.max()])
    n_repeats = (candidates[:, None] == values) @ (lengths - 1)
    resting = candidates[n_repeats.argmax()] if n_repeats.any() else np.nan

    recurrence = Recurrence(len(readings), time_unit)
    rests = values == resting
    n_unexpected = np.add.reduceat(~is_expected, starts, dtype=int)
    elsewhere = _limit(lengths[~rests], _MARGIN, recurrence)
    at_rest = _limit(n_unexpected[rests], elsewhere, recurrence)
    # A mean may miss rests that are ordinary, as in a new season. Of a run that is far longer than
    # those, the share that counts is that of the rows in which the series moves.
    ordinary = _limit(lengths[rests], elsewhere, recurrence) * np.mean(readings != resting)
    return resting, max(at_rest, ordinary), elsewhere


def _ceiling(readings: Array) -> float:
    """Return the greatest reading if the series has come back to it, as to a plant's capacity."""
    values = readings[_starts_of_runs(readings)]
    is_greatest = values == values.max(initial=-np.inf)
    return float(values.max()) if is_greatest.sum() > 1 else np.nan


def n_before_start(readings: Array, time_unit: float) -> int:
    """Count the equal readings with which a table is padded before its series begins.

    They are a first run that is far longer than any later one. ``readings`` has no gap.
    """
    starts = _starts_of_runs(readings)
    if len(starts) <= _MARGIN:
        return 0
    first, *later = np.diff(starts, append=len(readings))
    lengths = np.array(later)
    recurrence = Recurrence(int(lengths.sum()), time_unit)
    limit = _limit(
        lengths, _MARGIN * lengths[readings[starts[1:]] == readings[0]].max(initial=1), recurrence
    )
    return int(first) if first >= limit else 0


@stored("RunLimits")
class RunLimits(NamedTuple):
    """How many equal readings make each meter stuck, and which readings make it dead."""

    #: The value that the series stays at, if it does: zero, its least or its greatest.
    resting: Annotated[Array, floats("d", finite=False)]
    at_rest: Annotated[Array, floats("d")]
    elsewhere: Annotated[Array, floats("d")]
    floors: Floors
    #: A second value that it may stay at, or NaN. So it may at any higher one.
    ceilings: Annotated[Array, floats("d", finite=False)]

    @classmethod
    def of(cls, readings: Array, is_expected: Array, time_unit: float) -> Self:
        """Learn from the readings ``(n, d)``, and flags for those that the means expected."""
        limits = [
            _limits_of(own[is_known], flags[is_known], time_unit)
            for own, flags, is_known in zip(
                readings.T, is_expected.T, ~np.isnan(readings.T), strict=True
            )
        ]
        resting, at_rest, elsewhere = np.transpose(limits).copy()
        ceilings = np.array([_ceiling(own[~np.isnan(own)]) for own in readings.T])
        floors = Floors.of(readings, is_expected, time_unit)
        return cls(resting, at_rest, elsewhere, floors, ceilings)

    def lifted(self) -> Self:
        """Return limits that no reading reaches."""
        never = np.full(len(self.resting), _NO_LIMIT)
        floors = self.floors._replace(medians=np.nan * never)
        return self._replace(at_rest=never, elsewhere=never, floors=floors)

    def runs(self, earlier: Runs, readings: Array, is_expected: Array) -> Runs:
        """As `Runs.continued`. A rest that the mean expected, such as a night, does not count."""
        is_rest = (readings == self.resting) | (readings >= self.ceilings)
        return earlier.continued(readings, ~(is_expected & is_rest))

    def are_exceeded(self, runs: Runs) -> Array:
        is_resting = runs.values == self.resting
        return runs.counts >= np.where(is_resting, self.at_rest, self.elsewhere)

    def found_at(self, runs: Runs) -> Array:
        """Return the row ``(n, d)`` at which each row's run proves to be stuck, or infinity."""
        is_last = runs.values != np.roll(runs.values, -1, axis=0)
        found = next_flagged(self.are_exceeded(runs))
        return np.where(found <= next_flagged(is_last), found, np.inf)

    def faults_in(self, readings: Array, is_expected: Array) -> tuple[Array, Array]:
        """Flag the readings ``(n, d)`` of a whole history that are stuck, and those near zero."""
        runs = self.runs(Runs.none(readings.shape[1]), readings, is_expected).at(slice(1, None))
        is_stuck = np.isfinite(self.found_at(runs)) & ~np.isnan(readings)
        return is_stuck, self.floors.are_near(readings) & ~is_expected
