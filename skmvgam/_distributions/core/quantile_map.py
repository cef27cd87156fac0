"""A margin that passes through given quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from skmvgam._distributions.core.interpolation import find_pieces, gather, interpolate_rows
from skmvgam._distributions.core.maps import IncreasingMap
from skmvgam._utils.arrays import Array

# A value is on a point mass if it is within this share of it, as after a change of units.
_ROUNDING = 1e-12


class _Parabola(NamedTuple):
    """One tail, from the outermost quantile on. Each array is a column."""

    sign: int  # -1 for the lower tail, and 1 for the upper
    score: Array
    value: Array
    slope: Array
    curvature: Array


def _tail(scores: Array, values: Array) -> tuple[Array, Array]:
    """Return the slope and the curvature ``(n, 1)`` with which the last quantiles go on.

    A normal law has no curvature, and an exponential one about ``slope / score``. The tail is kept
    between the two.
    """
    last_scores = scores[:, -3:]
    last_values = values[:, -3:]
    steps = np.diff(last_scores)
    slopes = np.diff(last_values) / steps
    inner_slope = slopes[:, :1]
    outer_slope = slopes[:, -1:]

    # Beyond a tie there is only a bound, so any slope will do there.
    value_range = np.ptp(values, axis=1, keepdims=True)
    overall_slope = value_range / np.ptp(scores)
    any_slope = np.where(overall_slope > 0, overall_slope, 1)
    slope = np.where(outer_slope > 0, outer_slope, any_slope)

    curvature = 2 * (outer_slope - inner_slope) / np.ptp(last_scores)
    exponential_curvature = slope / max(scores[0, -1], 1)
    curvature = np.clip(curvature, 0, exponential_curvature)

    # A chord has the parabola's slope at its middle, which is half a step before the end.
    last_step = steps[:, -1:]
    end_slope = slope + curvature * last_step / 2
    return end_slope, curvature


@dataclass(frozen=True, eq=False)
class QuantileMap(IncreasingMap):
    """Straight lines in the normal score between the quantiles, and a parabola beyond each end.

    So a normal law's quantiles give that law. Equal quantiles give a flat piece: a point mass.
    """

    scores: Array  # (n, levels)
    values: Array  # (n, levels)
    #: ``(n, 2)``: of the lower and of the upper tail.
    slopes: Array
    curvatures: Array

    @classmethod
    def through(cls, scores: Array, values: Array) -> Self:
        """``scores``, ``(levels,)``, rise, and no row of ``values`` falls."""
        scores = scores[None]
        # The lower tail is the upper tail of the mirror image.
        mirrored_scores = -scores[:, ::-1]
        mirrored_values = -values[:, ::-1]
        lower_slope, lower_curvature = _tail(mirrored_scores, mirrored_values)
        upper_slope, upper_curvature = _tail(scores, values)

        slopes = np.hstack([lower_slope, upper_slope])
        curvatures = np.hstack([lower_curvature, upper_curvature])
        return cls(scores, values, slopes, curvatures)

    @classmethod
    def stacked(cls, maps: Sequence[Self], lengths: Sequence[int]) -> Self:
        level_counts = {each.scores.shape[1] for each in maps}
        if len(level_counts) > 1:
            raise ValueError("Only forecasts that have as many quantiles can be concatenated.")
        return super().stacked(maps, lengths)

    @property
    def is_table(self) -> bool:
        return True

    @property
    def has_flats(self) -> bool:
        rises = np.diff(self.values)
        return bool((rises == 0).any())

    def _inner_slopes(self) -> Array:
        """Return the slopes of the lines between the quantiles, ``(n, levels - 1)``."""
        return np.diff(self.values) / np.diff(self.scores)

    def _parabola(self, sign: int) -> _Parabola:
        """Return the lower tail for the sign -1, and the upper for 1."""
        end = 0 if sign < 0 else -1
        return _Parabola(
            sign=sign,
            score=self.scores[:, end, None],
            value=self.values[:, end, None],
            slope=self.slopes[:, end, None],
            curvature=self.curvatures[:, end, None],
        )

    def __call__(self, z: Array) -> Array:
        """Return the values ``(n, points)`` at these normal scores."""
        # Each piece is a parabola from one of the quantiles, and only the two tails bend.
        lower = self._parabola(-1)
        upper = self._parabola(1)
        scores = np.hstack([lower.score, self.scores])
        values = np.hstack([lower.value, self.values])
        slopes = np.hstack([lower.slope, self._inner_slopes(), upper.slope])
        bends = np.zeros(slopes.shape)
        bends[:, :1] = -0.5 * lower.curvature
        bends[:, -1:] = 0.5 * upper.curvature

        # Horner's rule, in place.
        pieces = find_pieces(z, self.scores)
        beyond = z - gather(scores, pieces)
        y = gather(bends, pieces) * beyond
        y += gather(slopes, pieces)
        y *= beyond
        y += gather(values, pieces)
        return y

    def inverse(self, y: Array) -> tuple[Array, Array]:
        """Return the normal scores ``z`` and ``log(dz / dy)``, which is zero on a flat piece."""
        z, pieces = interpolate_rows(y, self.values, self.scores, hold_ends=True)
        slopes = np.take_along_axis(self._inner_slopes(), pieces, axis=1)

        for sign in (-1, 1):
            tail = self._parabola(sign)
            beyond = np.maximum(sign * (y - tail.value), 0)
            # The parabola's slope where it has risen by that much.
            steeper = np.sqrt(tail.slope**2 + 2 * tail.curvature * beyond)
            # The run is the rise over the mean of the slopes at its two ends.
            run = sign * 2 * beyond / (tail.slope + steeper)

            is_in_tail = beyond > 0
            z = np.where(is_in_tail, tail.score + run, z)
            slopes = np.where(is_in_tail, steeper, slopes)

        slopes = np.where(slopes > 0, slopes, 1)
        return z, -np.log(slopes)

    def preimage(self, y: Array) -> tuple[Array, Array]:
        """Return the least and the greatest scores that give ``y``. They differ on a tie."""
        z, _ = self.inverse(y)

        # The axes are the row, the point and the level.
        quantiles = self.values[:, None]
        distances = np.abs(quantiles - y[..., None])
        largest = np.abs(self.values).max(axis=1)
        tolerance = _ROUNDING * largest[:, None, None]
        is_equal = distances <= tolerance
        scores = self.scores[:, None]
        first = np.where(is_equal, scores, np.inf).min(axis=2)
        last = np.where(is_equal, scores, -np.inf).max(axis=2)

        is_tied = is_equal.sum(axis=2) > 1
        low = np.where(is_tied, first, z)
        high = np.where(is_tied, last, z)
        return low, high

    def kinks(self) -> list[Array]:
        n_levels = self.scores.shape[1]
        return np.hsplit(self.scores, n_levels)
