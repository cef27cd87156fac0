"""Find the meters that repeat one value for longer than their series does by nature.

A *run* is a spell of equal readings, which a gap does not end. Solar power has long runs of zero,
and rounded values have short runs of any value, so each series has a limit for each of the two.
"""

from typing import Annotated, NamedTuple, Self

import numpy as np

from skmvgam._adaptive.faults.dead import Floors
from skmvgam._utils.arrays import Array
from skmvgam._utils.ewma import forward_filled
from skmvgam._utils.schema import floats, stored

# Runs are in a series' nature if it has one in this many steps or days, whichever is longer.
_STEPS_PER_RUN = 300
_DAYS_PER_RUN = 14
# Even then the longest of them may be faults: this many, or this share if that is more.
_FAULTS = 3
_FAULTY_SHARE = 0.02
# A run is a fault once it is this many times as long as the rest, or else from this length on.
_MARGIN = 3.0
_SHORTEST = 3.0
# Rounded readings repeat by chance. A fault is a run that would be rarer than this, for each row.
_CHANCE = 1e-8


@stored("Runs")
class Runs(NamedTuple):
    """Each series' latest reading, and how many times running it has been given."""

    values: Annotated[Array, floats("d", finite=False)]
    counts: Annotated[Array, floats("d")]

    @classmethod
    def none(cls, d: int) -> "Runs":
        return cls(np.full(d, np.nan), np.zeros(d))

    def continued(self, readings: Array) -> "Runs":
        """Return the runs before and after each of the next rows, as arrays ``(1 + n, d)``."""
        readings = np.vstack([self.values, readings])
        latest = forward_filled(readings)
        is_known = ~np.isnan(readings)
        n_known = np.cumsum(is_known, axis=0)
        is_new = is_known & (readings != np.roll(latest, 1, axis=0))
        # A run is counted from the readings that came before it.
        before = np.where(is_new, n_known - 1.0, -np.inf)
        before[0] = n_known[0] - self.counts
        return Runs(latest, n_known - np.maximum.accumulate(before, axis=0))

    def at(self, rows: slice | int) -> "Runs":
        return Runs(self.values[rows], self.counts[rows])


def _limit(lengths: Array, n_natural: float) -> float:
    """Return the length from which a run is a fault, given the lengths of those in training."""
    if len(lengths) <= max(n_natural, _FAULTS):
        return _SHORTEST
    n_faulty = max(_FAULTS, int(_FAULTY_SHARE * len(lengths)))
    return _MARGIN * np.sort(lengths)[-1 - n_faulty] + 1


def _limits_of(readings: Array, n_natural: float) -> tuple[float, float, float]:
    """Return the fields of `RunLimits` for one series, whose readings have no gap."""
    starts = np.flatnonzero(np.diff(readings, prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(readings))
    values = readings[starts]
    repeats = lengths > 1
    if not repeats.any():
        return np.nan, _SHORTEST, _SHORTEST
    distinct, codes = np.unique(values, return_inverse=True)
    resting = distinct[np.bincount(codes, lengths - 1).argmax()]
    rests = values == resting
    # If a share p of the readings is repeated, a run of k has the chance p^(k - 1).
    by_chance = 1 + np.log(_CHANCE) / np.log(repeats.sum() / len(readings))
    elsewhere = max(_limit(lengths[repeats & ~rests], n_natural), by_chance)
    at_rest = max(_limit(lengths[rests], n_natural), elsewhere)

    # What a series does for half of its history is no fault.
    is_faulty = lengths >= np.where(rests, at_rest, elsewhere)
    if lengths[is_faulty].sum() >= len(readings) / 2:
        at_rest = elsewhere = _MARGIN * lengths.max() + 1
    return resting, at_rest, elsewhere


@stored("RunLimits")
class RunLimits(NamedTuple):
    """How many equal readings make each meter stuck, and which readings make it dead."""

    #: The value that the series most often stays at, if it ever stays.
    resting: Annotated[Array, floats("d", finite=False)]
    at_rest: Annotated[Array, floats("d")]
    elsewhere: Annotated[Array, floats("d")]
    floors: Floors

    @classmethod
    def of(cls, readings: Array, day: float) -> Self:
        """Learn from the readings ``(n, d)``, of which a day has ``day``."""
        steps_per_run = max(_STEPS_PER_RUN, _DAYS_PER_RUN * day)
        known = [own[~np.isnan(own)] for own in readings.T]
        limits = [_limits_of(own, len(own) / steps_per_run) for own in known]
        resting, at_rest, elsewhere = np.transpose(limits).copy()
        floors = Floors.of(known, steps_per_run)
        return cls(resting, at_rest, elsewhere, floors)

    def are_exceeded(self, runs: Runs) -> Array:
        is_resting = runs.values == self.resting
        return runs.counts >= np.where(is_resting, self.at_rest, self.elsewhere)

    def found_at(self, runs: Runs) -> Array:
        """Return the row ``(n, d)`` at which each row's run proves to be stuck, or infinity."""
        rows = np.arange(len(runs.counts), dtype=float)[:, None]

        def next_flagged(flags: Array) -> Array:
            flagged = np.where(flags, rows, np.inf)
            return np.minimum.accumulate(flagged[::-1], axis=0)[::-1]

        is_last = runs.values != np.roll(runs.values, -1, axis=0)
        found = next_flagged(self.are_exceeded(runs))
        return np.where(found <= next_flagged(is_last), found, np.inf)

    def faults_in(self, readings: Array) -> Array:
        """Flag the readings ``(n, d)`` of a whole history that are stuck or dead."""
        no_runs = Runs.none(readings.shape[1])
        runs = no_runs.continued(readings).at(slice(1, None))
        is_stuck = np.isfinite(self.found_at(runs)) & ~np.isnan(readings)
        return is_stuck | self.floors.are_near(readings)
