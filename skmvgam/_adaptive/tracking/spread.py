"""Track each response's spread: quick swings by a follower, and calibration by a slow offset."""

from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np

from skmvgam._adaptive.tracking.blend import block_size
from skmvgam._adaptive.tracking.follower import Follower, Series, learn_follower
from skmvgam._adaptive.tracking.rows import run_in_blocks
from skmvgam._adaptive.tracking.trail import Trail
from skmvgam._input.time.ticks import Pace, Ticks
from skmvgam._solver.degrees_of_freedom import fit_degrees_of_freedom
from skmvgam._utils.arrays import TINY, Array, any_observed
from skmvgam._utils.schema import floats, require, stored

_LEAST_SWING = 0.25  # a deeper fall is left to the offset
# The offset moves as fast as it can at this cost in nats where nothing drifts, up to the second
# number in a day.
_COST, _DAILY_RATE = 0.003, 0.02
_MOST_SQUARE = 25.0  # of a standardised error, in the offset's score
_MOST_OFFSET = 20.0
_GROSS = 8.0  # times the ninth decile of the sizes
_FEWEST_FOR_TAILS = 500
_SCALE_STEPS = 30


def _score(sizes: Array, offset: Array, df: float) -> Array:
    """The slope of a t's log density in its log scale. It is zero where nothing was observed."""
    square = np.minimum((sizes * np.exp(-offset)) ** 2, _MOST_SQUARE)
    return np.where(sizes == sizes, (df + 1) * square / (df + square) - 1, 0)


def _best_offset(sizes: Array, df: float) -> Array:
    """Each response's likeliest log scale, drawn to zero as by one more row."""
    offset, counts = np.zeros(sizes.shape[1]), 1 + (~np.isnan(sizes)).sum(axis=0)
    for _ in range(_SCALE_STEPS):
        offset += np.log1p(_score(sizes, offset, df).sum(axis=0) / counts) / 2
    return np.clip(offset, -_MOST_OFFSET, _MOST_OFFSET)


def _tail_df(sizes: Array, df: float) -> float:
    """Margins often have heavier tails than the joint t says. Meet them halfway."""
    squares = (sizes * np.exp(-_best_offset(sizes, df)))[~np.isnan(sizes)] ** 2
    if len(squares) < _FEWEST_FOR_TAILS:
        return df
    ones = np.ones(len(squares))
    return 2 / (1 / df + 1 / fit_degrees_of_freedom(squares, ones.astype(int), ones)[0])


def _rate(pace: Pace, scores: Array) -> float:
    """The offset's own noise costs half its rate, times the rows that one score is tied to."""
    size = 4 * block_size(pace, len(scores))
    sums = np.add.reduceat(scores, np.arange(0, len(scores), size))
    tied = max((sums**2).sum() / ((scores**2).sum() + TINY), 1)
    return float(min(2 * _COST / tied, _DAILY_RATE / pace.day))


def _series(ticks: Ticks, values: Array, staleness: Array) -> Series:
    ones = np.ones(values.shape)
    return Series(ticks, values, ones, ones[..., None], staleness)


def _swings(follower: Follower, rows: Series) -> tuple[Follower, Array, Array]:
    """The factors that a follower forecasts, and flags for the gross errors."""
    follower, change, screened = follower.run(rows)
    return follower, np.maximum(1 + change, _LEAST_SWING), np.isnan(screened)


@stored("SpreadTracker")
@dataclass(frozen=True, eq=False)
class SpreadTracker:
    """Sees the sizes of the errors, over the scales that the model gave them."""

    usual_size: Annotated[Array, floats("d")]
    follower: Follower
    df: float
    rate: float
    offsets: Trail  # (d, 1), of the log scale

    def _check_stored(self) -> None:
        d = len(self.usual_size)
        fits = self.offsets.states.shape[1:] == (d, 1) and len(self.follower.alarm) == d
        require(fits and self.follower.n_terms == 1, "the offsets do not fit the filters")
        require(self.df > 2 and self.usual_size.min() > 0, "a size is out of range")

    @classmethod
    def train(
        cls, pace: Pace, ticks: Ticks, sizes: Array, staleness: Array, df: float, free_df: bool
    ) -> tuple[Self, Array]:
        """Learn from the rows, and end up to date with them. Also returns their factors."""
        filled, d = np.nan_to_num(sizes), sizes.shape[1]
        limit = _GROSS * np.quantile(filled, 1 - 0.1 * (filled > 0).mean(axis=0), axis=0).diagonal()
        usual = (np.minimum(filled, limit).sum(axis=0) + TINY) / ((filled > 0).sum(axis=0) + TINY)
        rows = _series(ticks, sizes / usual - 1, staleness)

        def step(follower: Follower, block: slice) -> tuple[Follower, tuple[Array, ...]]:
            follower, *results = _swings(follower, rows.take(block))
            return follower, tuple(results)

        follower = learn_follower(pace, rows).follower
        follower, (swings, gross) = run_in_blocks(step, follower, ticks, d, pace.n_kept)
        left = np.where(gross, np.nan, sizes / swings)
        df = _tail_df(left, df) if free_df else df
        first = _best_offset(left, df)
        offsets = Trail.blank(first[:, None], pace.n_kept)
        tracker = cls(usual, follower, df, _rate(pace, _score(left, first, df)), offsets)
        tracker, factors = tracker._calibrate(ticks, left)
        return tracker, swings * factors

    def _calibrate(self, ticks: Ticks, sizes: Array) -> tuple[Self, Array]:
        rows, offset = np.flatnonzero(any_observed(sizes)), self.offsets.latest()[0, :, 0]
        states = np.empty((len(rows), len(offset), 1))
        for state, row in zip(states, sizes[rows], strict=True):
            offset = np.maximum(offset + self.rate * _score(row, offset, self.df), -_MOST_OFFSET)
            state[:, 0] = offset
        offsets = self.offsets.extended(ticks.take(rows), states)
        return replace(self, offsets=offsets), np.exp(offsets.known(ticks)[..., 0])

    def run(self, ticks: Ticks, sizes: Array, staleness: Array) -> tuple[Self, Array]:
        """Absorb the rows. Also returns the factor on each one's spread."""
        rows = _series(ticks, sizes / self.usual_size - 1, staleness)
        follower, swings, gross = _swings(self.follower, rows)
        tracker, factors = self._calibrate(ticks, np.where(gross, np.nan, sizes / swings))
        return replace(tracker, follower=follower), swings * factors
