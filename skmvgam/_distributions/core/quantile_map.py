"""A margin that passes through given quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skmvgam._distributions.core.interpolation import find_pieces, gather, interpolate_rows
from skmvgam._distributions.core.maps import IncreasingMap
from skmvgam._utils.arrays import Array

# A value is on a point mass if it is within this share of it, as after a change of units.
_ROUNDING = 1e-12


def _tail(scores: Array, values: Array) -> tuple[Array, Array]:
    """Return the slope and the curvature ``(n, 1)`` with which the last quantiles go on.

    A normal law has no curvature, and an exponential one about ``slope / score``. The tail is kept
    between the two.
    """
    slopes = np.diff(values[:, -3:]) / np.diff(scores[:, -3:])
    spans = np.ptp(values, axis=1, keepdims=True) / np.ptp(scores)
    # Beyond a tie there is only a bound, so any slope will do there.
    slope = np.where(slopes[:, -1:] > 0, slopes[:, -1:], np.where(spans > 0, spans, 1))
    curvature = 2 * (slopes[:, -1:] - slopes[:, :1]) / np.ptp(scores[:, -3:])
    curvature = np.clip(curvature, 0, slope / max(scores[0, -1], 1))
    return slope + curvature * (scores[:, -1:] - scores[:, -2:-1]) / 2, curvature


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
        tails = _tail(-scores[:, ::-1], -values[:, ::-1]), _tail(scores, values)
        slopes, curvatures = map(np.hstack, zip(*tails, strict=True))
        return cls(scores, values, slopes, curvatures)

    @classmethod
    def stacked(cls, maps: Sequence[Self], lengths: Sequence[int]) -> Self:
        if len({each.scores.shape[1] for each in maps}) > 1:
            raise ValueError("Only forecasts that have as many quantiles can be concatenated.")
        return super().stacked(maps, lengths)

    @property
    def is_table(self) -> bool:
        return True

    @property
    def has_flats(self) -> bool:
        return bool((np.diff(self.values) == 0).any())

    def _tails(self) -> list[tuple[Any, ...]]:
        """Return each side's sign, last score, last quantile, slope and curvature."""
        parts = (self.scores, self.values, self.slopes, self.curvatures)
        return [(sign, *(part[:, end, None] for part in parts)) for sign, end in ((-1, 0), (1, -1))]

    def __call__(self, z: Array) -> Array:
        # Each piece is a parabola from one of the quantiles, and only the two tails bend.
        scores, values = (np.hstack([own[:, :1], own]) for own in (self.scores, self.values))
        inner = np.diff(self.values) / np.diff(self.scores)
        slopes = np.hstack([self.slopes[:, :1], inner, self.slopes[:, 1:]])
        bends = np.zeros(slopes.shape)
        bends[:, [0, -1]] = self.curvatures * [-0.5, 0.5]

        pieces = find_pieces(z, self.scores)
        beyond = z - gather(scores, pieces)
        y = gather(bends, pieces) * beyond
        y += gather(slopes, pieces)
        y *= beyond
        y += gather(values, pieces)
        return y

    def inverse(self, y: Array) -> tuple[Array, Array]:
        z, pieces = interpolate_rows(y, self.values, self.scores, hold_ends=True)
        slopes = np.take_along_axis(np.diff(self.values) / np.diff(self.scores), pieces, axis=1)
        for sign, score, value, slope, curvature in self._tails():
            beyond = np.maximum(sign * (y - value), 0)
            # The parabola's slope where it has risen by that much.
            steeper = np.sqrt(slope**2 + 2 * curvature * beyond)
            z = np.where(beyond > 0, score + sign * 2 * beyond / (slope + steeper), z)
            slopes = np.where(beyond > 0, steeper, slopes)
        return z, -np.log(np.where(slopes > 0, slopes, 1))

    def preimage(self, y: Array) -> tuple[Array, Array]:
        z, _ = self.inverse(y)
        distances = np.abs(self.values[:, None] - y[..., None])
        is_equal = distances <= _ROUNDING * np.abs(self.values).max(axis=1)[:, None, None]
        is_tied = is_equal.sum(axis=2) > 1
        low = np.where(is_equal, self.scores[:, None], np.inf).min(axis=2)
        high = np.where(is_equal, self.scores[:, None], -np.inf).max(axis=2)
        return np.where(is_tied, low, z), np.where(is_tied, high, z)

    def kinks(self) -> list[Array]:
        return np.hsplit(self.scores, self.scores.shape[1])
