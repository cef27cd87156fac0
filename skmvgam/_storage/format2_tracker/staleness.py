"""How a forecast widens when the last known outcome is older than it might be."""

from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np

from skmvgam._input.time.forecast_times import ForecastTimes
from skmvgam._storage.format2_tracker.pace import Pace
from skmvgam._storage.format2_tracker.trail import Trail
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import floats, require, stored

# Whatever training showed, a year without outcomes adds this share to the variance.
_YEARLY_GROWTH, _YEAR = 0.1, 365.0
_MOST_YEARS = 10.0


def _between(table: Array, staleness: Array) -> tuple[Array, Array, Array]:
    place = np.minimum(np.log2(1 + staleness), len(table) - 1)
    below = place.astype(int)
    return below, np.minimum(below + 1, len(table) - 1), place - below


def at_ages(table: Array, staleness: Array) -> Array:
    """Interpolate a table ``(ages, k)`` at each staleness ``(n, d)``."""
    below, above, share = _between(table, staleness)
    return table[below] + share[..., None] * (table[above] - table[below])


@stored("Staleness")
@dataclass(frozen=True, eq=False)
class Staleness:
    """When each series was last observed, and what that costs its forecast."""

    last_seen: Trail  # (d, 1)
    growth: Annotated[Array, floats("ages", "d")]  # factors on the variance
    #: The correlation of what a stale forecast has missed.
    missed: Annotated[Array, floats("d", "d")]

    def _check_stored(self) -> None:
        fits = self.last_seen.states.shape[1:] == (len(self.missed), 1)
        require(fits and len(self.growth) and self.growth.min() >= 1, "the growth does not fit")

    def run(self, pace: Pace, ticks: ForecastTimes, seen: Array) -> tuple[Self, Array]:
        """Note what is observed. Also returns each forecast's staleness in rows, ``(n, d)``."""
        rows = np.flatnonzero(seen.any(axis=1))
        times = np.where(seen[rows], ticks.time[rows, None], self.last_seen.latest()[0].T)
        trail = self.last_seen.extended(ticks.take(rows), np.maximum.accumulate(times)[..., None])
        due = np.maximum(ticks.cutoff, ticks.time - pace.lead)
        # A day of 23 hours is still a whole row.
        missing = np.floor((due[:, None] - trail.known(ticks)[..., 0]) / pace.step + 0.1)
        return replace(self, last_seen=trail), np.maximum(missing, 0)

    def widening(self, pace: Pace, staleness: Array) -> Array:
        """Factors on the spread."""
        below, above, share = _between(self.growth, staleness)
        low, high = (self.growth[i, np.arange(staleness.shape[1])] for i in (below, above))
        years = np.minimum(staleness / (pace.day * _YEAR), _MOST_YEARS)
        return np.sqrt((low + share * (high - low)) * (1 + _YEARLY_GROWTH * years))

    def with_missed(self, root: Array, widening: Array) -> Array:
        """A triangular root of a fresh forecast's correlation, plus that of what was missed."""
        missed = np.sqrt(widening**2 - 1)[..., None] * np.linalg.cholesky(self.missed)
        both = np.concatenate([root, missed], axis=2).swapaxes(1, 2)
        return np.swapaxes(np.linalg.qr(both, mode="r"), 1, 2)
