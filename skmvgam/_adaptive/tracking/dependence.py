"""Track the correlations, by a running covariance of errors that the model says are white."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np

from skmvgam._adaptive.tracking.blend import block_size, cautious_choice
from skmvgam._adaptive.tracking.rows import run_in_blocks
from skmvgam._adaptive.tracking.trail import Trail
from skmvgam._input.time.ticks import Pace, Ticks
from skmvgam._utils.arrays import Array, any_observed
from skmvgam._utils.schema import floats, require, stored

# A quick and a slow average: their half-lives in days, and the fewest rows that those may be.
_HALF_LIVES, _FEWEST_ROWS = np.array([3.0, 30.0]), np.array([15.0, 100.0])
# The shares of the two that learning chooses from. The model was fitted to the training rows, so
# later rows will gain more than they do. The boldest of the first list that costs each response no
# more than so many nats there is therefore taken, unless one of the second is clearly better.
_MODEST = [(0.0, 0.0), (0.0, 0.1), (0.0, 0.2), (0.0, 0.35), (0.05, 0.45), (0.1, 0.5)]
_BOLD, _COST = [(0.05, 0.85), (0.2, 0.6)], 0.002
_SHARES = _MODEST + _BOLD
_MOST_SHARE = 0.95  # of both, which keeps the result positive definite
# The slow average is believed where an element is this far beyond any in training, and so many
# standard errors from zero.
_ALARM_MARGIN, _ALARM_ERRORS = 1.2, 5.0
# No row's squared distance counts for more than this, plus so many times its responses.
_FARTHEST = (25.0, 3.0)
_JUDGED_ROWS = 4000
_RIDGE = 1e-12


def unit_rows(root: Array) -> Array:
    """The root of the correlation, from a root of the covariance."""
    return root / np.sqrt((root * root).sum(axis=2, keepdims=True))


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


def _losses(root: Array, scores: Array, df: float) -> Array:
    _, correlation, filled = _observed(root, scores)
    distance = (filled * np.linalg.solve(correlation, filled)).sum(axis=(1, 2))
    count = (~np.isnan(scores)).sum(axis=1)
    return (np.linalg.slogdet(correlation)[1] + (df + count) * np.log1p(distance / df)) / 2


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

    @classmethod
    def train(
        cls, pace: Pace, ticks: Ticks, root: Callable[[slice], Array], scores: Array, df: float
    ) -> Self:
        """The averages do not depend on their shares, so one pass learns and ends up to date."""
        n, d = scores.shape
        gains = 1 - 0.5 ** (1 / np.maximum(_HALF_LIVES * pace.day, _FEWEST_ROWS))
        blank = Trail.blank(np.zeros((d, 2 * d)), pace.n_kept)
        judged = np.random.default_rng(0).permutation(n) < _JUDGED_ROWS

        def step(tracker: Self, block: slice) -> tuple[Self, tuple[Array, ...]]:
            own, some = root(block), judged[block]
            tracker = tracker._absorb(ticks.take(block), own, scores[block])
            averages = tracker.averages.known(ticks.take(block).take(some))
            losses = np.zeros((len(some), len(_SHARES)))
            for i, shares in enumerate(_SHARES):
                tried = replace(tracker, shares=np.array(shares))._corrected(own[some], averages)
                losses[some, i] = _losses(tried, scores[block][some], df)
            return tracker, (losses, np.abs(averages[..., d:]).max(axis=(1, 2), initial=0))

        unalarmed = cls(gains, np.zeros(2), np.inf, df, blank)
        tracker, (losses, peaks) = run_in_blocks(step, unalarmed, ticks, d, pace.n_kept)
        totals = losses.sum(axis=0)[: len(_MODEST)]
        modest = int(np.flatnonzero(totals - totals.min() <= _COST * d * judged.sum())[-1])
        blocks = np.add.reduceat(losses, np.arange(0, n, block_size(pace, n))).T
        options = [modest, *range(len(_MODEST), len(_SHARES))]
        shares = np.array(_SHARES[options[cautious_choice(list(blocks[options]), usual=0)]])
        alarm = max(_ALARM_MARGIN * peaks.max(), _ALARM_ERRORS * gains[1] ** 0.5)
        return replace(tracker, shares=shares, alarm=float(alarm))

    def _absorb(self, ticks: Ticks, root: Array, scores: Array) -> Self:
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

    def run(self, ticks: Ticks, root: Array, scores: Array) -> tuple[Self, Array]:
        """Absorb the rows. Also returns a root of each one's corrected correlation."""
        tracker = self._absorb(ticks, root, scores)
        return tracker, self._corrected(root, tracker.averages.known(ticks))
