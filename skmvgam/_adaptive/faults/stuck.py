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
        no_values = np.full(d, np.nan)
        return cls(no_values, counts=np.zeros(d))

    def continued(self, readings: Array, is_counted: Array) -> "Runs":
        """Return the runs before and after each of the next rows, as arrays ``(1 + n, d)``."""
        readings = np.vstack([self.values, readings])
        latest = forward_filled(readings)
        is_known = ~np.isnan(readings)
        previous = np.roll(latest, 1, axis=0)
        is_new = is_known & (readings != previous)

        # The first row stands for the earlier runs, and adds nothing to them.
        is_counted = np.insert(is_counted, 0, False, axis=0)
        increments = is_known & is_counted
        n_counted = np.cumsum(increments, axis=0, dtype=float)

        # A run is counted from the readings that came before it.
        n_before_run = np.where(is_new, n_counted - increments, -np.inf)
        n_before_run[0] = -self.counts
        n_before_run = np.maximum.accumulate(n_before_run, axis=0)
        return Runs(latest, n_counted - n_before_run)

    def at(self, rows: slice | int) -> "Runs":
        return Runs(self.values[rows], self.counts[rows])


def _longest_recurring(lengths: Array, recurrence: Recurrence) -> int:
    """Return the greatest length that enough runs reach to be natural, or else zero."""
    longest_first = np.sort(lengths)[::-1]
    n_runs = np.arange(1, len(lengths) + 1)
    n_rows_in_runs = np.cumsum(longest_first)
    recurs = recurrence.is_natural(n_runs, n_rows_in_runs)
    return int(longest_first[recurs].max(initial=0))


def _limit(lengths: Array, least: float, recurrence: Recurrence) -> float:
    """Return the length from which a run is a fault, given the lengths of those in training."""
    recurring = _longest_recurring(lengths, recurrence)
    if recurring >= least:
        is_alike = lengths <= _MARGIN * recurring
        longest_natural = lengths[is_alike].max()
        return float(_MARGIN * longest_natural + 1)

    limit = least
    # If a share q of the readings repeat, a run of k has the chance q^(k - 1). Runs that this
    # explains are natural too, and raise q in turn.
    while True:
        is_natural = (lengths > 0) & (lengths < limit)
        natural = lengths[is_natural]
        if not len(natural):
            break

        n_readings = natural.sum()
        n_repeats = n_readings - len(natural)
        repeating = (n_repeats + 0.5) / (n_readings + 1)
        chance_per_run = _CHANCE / len(natural)
        by_chance = 1 + np.log(chance_per_run) / np.log(repeating)
        if by_chance <= limit:
            break
        limit = by_chance
    return float(limit)


def _starts_of_runs(readings: Array) -> Array:
    changes = np.diff(readings, prepend=np.nan)
    return np.flatnonzero(changes != 0)


def _resting_value(values: Array, lengths: Array) -> float:
    """Return whichever of zero and the runs' extreme values is repeated most, or else NaN."""
    candidates = np.array([0.0, values.min(), values.max()])
    is_at_candidate = candidates[:, None] == values
    n_repeats = is_at_candidate @ (lengths - 1)
    if not n_repeats.any():
        return np.nan
    return candidates[n_repeats.argmax()]


def _limits_of(readings: Array, is_expected: Array, time_unit: float) -> tuple[float, float, float]:
    """Return the fields of `RunLimits` for one series, whose readings have no gap."""
    if not len(readings) or not np.ptp(readings):
        return np.nan, _NO_LIMIT, _NO_LIMIT
    starts = _starts_of_runs(readings)
    lengths = np.diff(starts, append=len(readings))
    values = readings[starts]
    resting = _resting_value(values, lengths)

    recurrence = Recurrence(len(readings), time_unit)
    rests = values == resting
    n_unexpected = np.add.reduceat(~is_expected, starts, dtype=int)
    elsewhere = _limit(lengths[~rests], _MARGIN, recurrence)
    at_rest = _limit(n_unexpected[rests], elsewhere, recurrence)

    # A mean may miss rests that are ordinary, as in a new season. Of a run that is far longer than
    # those, the share that counts is that of the rows in which the series moves.
    moving_share = np.mean(readings != resting)
    ordinary = _limit(lengths[rests], elsewhere, recurrence) * moving_share
    return resting, max(at_rest, ordinary), elsewhere


def _ceiling(readings: Array) -> float:
    """Return the greatest reading if the series has come back to it, as to a plant's capacity."""
    values = readings[_starts_of_runs(readings)]
    greatest = values.max(initial=-np.inf)
    n_visits = (values == greatest).sum()
    return float(greatest) if n_visits > 1 else np.nan


def n_before_start(readings: Array, time_unit: float) -> int:
    """Count the equal readings with which a table is padded before its series begins.

    They are a first run that is far longer than any later one. ``readings`` has no gap.
    """
    starts = _starts_of_runs(readings)
    if len(starts) <= _MARGIN:
        return 0

    lengths = np.diff(starts, append=len(readings))
    first_length = lengths[0]
    later_lengths = lengths[1:]
    later_values = readings[starts[1:]]
    has_first_value = later_values == readings[0]
    longest_alike = later_lengths[has_first_value].max(initial=1)

    recurrence = Recurrence(int(later_lengths.sum()), time_unit)
    limit = _limit(later_lengths, _MARGIN * longest_alike, recurrence)
    return int(first_length) if first_length >= limit else 0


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
        limits = []
        ceilings = []
        for own, flags in zip(readings.T, is_expected.T, strict=True):
            is_known = ~np.isnan(own)
            known = own[is_known]
            limits.append(_limits_of(known, flags[is_known], time_unit))
            ceilings.append(_ceiling(known))

        resting, at_rest, elsewhere = np.transpose(limits).copy()
        return cls(
            resting=resting,
            at_rest=at_rest,
            elsewhere=elsewhere,
            floors=Floors.of(readings, is_expected, time_unit),
            ceilings=np.array(ceilings),
        )

    def lifted(self) -> Self:
        """Return limits that no reading reaches."""
        never = np.full(len(self.resting), _NO_LIMIT)
        floors = self.floors._replace(medians=np.nan * never)
        return self._replace(at_rest=never, elsewhere=never, floors=floors)

    def runs(self, earlier: Runs, readings: Array, is_expected: Array) -> Runs:
        """As `Runs.continued`. A rest that the mean expected, such as a night, does not count."""
        is_at_ceiling = readings >= self.ceilings
        is_rest = (readings == self.resting) | is_at_ceiling
        is_counted = ~(is_expected & is_rest)
        return earlier.continued(readings, is_counted)

    def are_exceeded(self, runs: Runs) -> Array:
        is_resting = runs.values == self.resting
        limits = np.where(is_resting, self.at_rest, self.elsewhere)
        return runs.counts >= limits

    def found_at(self, runs: Runs) -> Array:
        """Return the row ``(n, d)`` at which each row's run proves to be stuck, or infinity."""
        next_values = np.roll(runs.values, -1, axis=0)
        is_last = runs.values != next_values
        run_ends = next_flagged(is_last)
        found = next_flagged(self.are_exceeded(runs))
        return np.where(found <= run_ends, found, np.inf)

    def faults_in(self, readings: Array, is_expected: Array) -> tuple[Array, Array]:
        """Flag the readings ``(n, d)`` of a whole history that are stuck, and those near zero."""
        no_runs = Runs.none(readings.shape[1])
        runs = self.runs(no_runs, readings, is_expected)
        after_each = runs.at(slice(1, None))
        is_in_stuck_run = np.isfinite(self.found_at(after_each))

        is_stuck = is_in_stuck_run & ~np.isnan(readings)
        is_dead = self.floors.are_near(readings) & ~is_expected
        return is_stuck, is_dead
