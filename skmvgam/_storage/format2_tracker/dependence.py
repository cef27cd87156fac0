"""Track the correlations, by a running covariance of errors that the model says are white."""

from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np

from skmvgam._distributions.core.matrices import unit_rows
from skmvgam._input.time.forecast_times import ForecastTimes
from skmvgam._storage.format2_tracker.trail import Trail
from skmvgam._utils.arrays import Array, any_observed
from skmvgam._utils.schema import floats, require, stored

_MOST_SHARE = 0.95  # of both averages, which keeps the result positive definite
# No row's squared distance counts for more than this, plus so many times its responses.
_FARTHEST = (25.0, 3.0)
_RIDGE = 1e-12


def _observed(root: Array, scores: Array) -> tuple[Array, Array, Array]:
    """The root's observed rows, the correlation with the others made independent, and scores."""
    seen = ~np.isnan(scores)
    part = root * seen[..., None]
    correlation = part @ part.swapaxes(1, 2)
    np.einsum("njj->nj", correlation)[...] = 1 + _RIDGE
    return part, correlation, np.where(seen, scores, 0)[..., None]


def _surprises(root: Array, scores: Array, df: float) -> Array:
    """Products of whitened scores, less what the model expects of the part that is observed."""
    part, correlation, filled = _observed(root, scores)
    whitener = np.linalg.solve(correlation, part).swapaxes(1, 2)
    white, count = whitener @ filled, (~np.isnan(scores)).sum(axis=1)
    distance, most = (white * white).sum(axis=(1, 2)), _FARTHEST[0] + _FARTHEST[1] * count
    weights = np.minimum((df + count) / (df + distance), most / np.maximum(distance, 1))
    return weights[:, None, None] * white * white.swapaxes(1, 2) - whitener @ part


@stored("DependenceTracker")
@dataclass(frozen=True, eq=False)
class DependenceTracker:
    """Sees standardised errors, ``(n, d)``, and a root of their correlation, ``(n, d, d)``."""

    gains: Annotated[Array, floats("two")]  # the share of a new row in each average
    shares: Annotated[Array, floats("two")]
    alarm: float
    df: float
    averages: Trail  # (d, 2 * d)

    def _check_stored(self) -> None:
        _, d, width = self.averages.states.shape
        require(len(self.gains) == 2 and width == 2 * d, "there are not two averages")
        in_range = self.shares.min() >= 0 and self.shares.sum() <= _MOST_SHARE
        require(in_range and min(self.alarm, self.df) > 0, "a share is out of range")

    def _absorb(self, ticks: ForecastTimes, root: Array, scores: Array) -> Self:
        rows, d = np.flatnonzero(any_observed(scores)), scores.shape[1]
        gains, last = np.repeat(self.gains, d), self.averages.latest()[0]
        states = np.tile(_surprises(root[rows], scores[rows], self.df), 2) * gains
        for state in states:
            state += (1 - gains) * last
            last = state
        return replace(self, averages=self.averages.extended(ticks.take(rows), states))

    def _corrected(self, root: Array, averages: Array) -> Array:
        quick, slow = np.split(averages, 2, axis=2)
        peak = np.abs(slow).max(axis=(1, 2), keepdims=True, initial=0)
        belief = 1 - 1 / np.maximum(peak / self.alarm, 1) ** 4
        share = self.shares[1] + belief * (_MOST_SHARE - self.shares.sum())
        covariance = np.eye(root.shape[1]) + self.shares[0] * quick + share * slow
        return unit_rows(root @ np.linalg.cholesky(covariance))

    def run(self, ticks: ForecastTimes, root: Array, scores: Array) -> tuple[Self, Array]:
        """Absorb the rows. Also returns a root of each one's corrected correlation."""
        tracker = self._absorb(ticks, root, scores)
        return tracker, self._corrected(root, tracker.averages.known(ticks))
