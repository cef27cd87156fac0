"""Track each response's spread: quick swings by a follower, and calibration by a slow offset."""

from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np

from skmvgam._input.time.forecast_times import ForecastTimes
from skmvgam._storage.format2_tracker.follower import Follower, Series
from skmvgam._storage.format2_tracker.trail import Trail
from skmvgam._utils.arrays import Array, any_observed
from skmvgam._utils.schema import floats, require, stored

_LEAST_SWING = 0.25  # a deeper fall is left to the offset
_MOST_SQUARE = 25.0  # of a standardised error, in the offset's score
_MOST_OFFSET = 20.0


def _score(sizes: Array, offset: Array, df: float) -> Array:
    """The slope of a t's log density in its log scale. It is zero where nothing was observed."""
    square = np.minimum((sizes * np.exp(-offset)) ** 2, _MOST_SQUARE)
    return np.where(sizes == sizes, (df + 1) * square / (df + square) - 1, 0)


def _series(ticks: ForecastTimes, values: Array, staleness: Array) -> Series:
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

    def _calibrate(self, ticks: ForecastTimes, sizes: Array) -> tuple[Self, Array]:
        rows, offset = np.flatnonzero(any_observed(sizes)), self.offsets.latest()[0, :, 0]
        states = np.empty((len(rows), len(offset), 1))
        for state, row in zip(states, sizes[rows], strict=True):
            offset = np.maximum(offset + self.rate * _score(row, offset, self.df), -_MOST_OFFSET)
            state[:, 0] = offset
        offsets = self.offsets.extended(ticks.take(rows), states)
        return replace(self, offsets=offsets), np.exp(offsets.known(ticks)[..., 0])

    def run(self, ticks: ForecastTimes, sizes: Array, staleness: Array) -> tuple[Self, Array]:
        """Absorb the rows. Also returns the factor on each one's spread."""
        rows = _series(ticks, sizes / self.usual_size - 1, staleness)
        follower, swings, gross = _swings(self.follower, rows)
        tracker, factors = self._calibrate(ticks, np.where(gross, np.nan, sizes / swings))
        return replace(tracker, follower=follower), swings * factors
