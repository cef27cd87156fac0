"""The far tail of a sum, by importance sampling.

A sum is large either because all its parts rise together, or because one has a heavy tail. So the
points are shifted along the main direction or along one part's own, and weighted by the mixture.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from skmvgam._utils.arrays import TINY, Array

#: Each tier serves the tail probabilities from one of these down to the next.
TIERS = np.array([1e-2, 2e-4, 2e-6, 1e-9])
N_TAIL_POINTS = 3 * 2**10
_PLACE_BITS = 2 ** N_TAIL_POINTS.bit_length() - 1  # the low bits that can number the points
_EDGE = 1e-12  # keeps a uniform point from 0 and 1, where its normal score is infinite
_LEAST_REACH = 0.2  # of the longest: a direction with less moves the sum too little to matter
_MAIN_SHARE = 0.15  # of the points, at least
# How a direction's shift grows, and its share falls, as its reach gets shorter.
_STRETCH, _SHARPNESS = 0.2, 0.5
_CLIMBS, _INERTIA, _NUDGE = 2, 0.5, 0.3

#: Takes independent normals ``(n, d, m)`` to the weighted parts of a sum, of the same shape.
Parts = Callable[[Array], Array]


@lru_cache(maxsize=8)
def normal_points(dimension: int, size: int, dtype: type = float) -> Array:
    """Seeded Sobol points, ``(1, dimension, size)``. All rows use the same ones."""
    uniform = qmc.Sobol(dimension, seed=0).random_base2((size - 1).bit_length())[:size]
    return np.ascontiguousarray(ndtri(np.clip(uniform, _EDGE, 1 - _EDGE)).T, dtype)[None]


class Tail(NamedTuple):
    """Each row's points from the largest down, and the probability beyond each: ``(n, m)``."""

    values: Array
    beyond: Array

    def quantile(self, probability: float) -> Array:
        return _between(-np.log(probability), -np.log(self.beyond), self.values)

    def probability(self, y: Array) -> Array:
        return np.exp(_between(y[:, None], self.values, np.log(self.beyond)))


def _between(x: Array | float, knots: Array, values: Array) -> Array:
    """Interpolate along each row's falling knots, and hold the end values."""
    after = np.clip((knots > x).sum(axis=1, keepdims=True), 1, knots.shape[1] - 1)
    high, low, first, last = (
        np.take_along_axis(each, after - i, axis=1) for each in (knots, values) for i in (1, 0)
    )
    return (first + (last - first) * np.clip((high - x) / (high - low + TINY), 0, 1))[:, 0]


def _unit(columns: Array) -> Array:
    return columns / (np.linalg.norm(columns, axis=1, keepdims=True) + TINY)


def proposal(parts: Parts, own: Array, tier: int) -> tuple[Array, Array]:
    """The shifts ``(n, d, 1 + d)``, and how many points each has.

    The first climbs the sum on a sphere. The others stay in each part's own direction: if they
    climbed too, they would all end on the heaviest tail, and leave the rest of the region bare.
    ``own``, ``(n, d, d)``, has the unit direction of each part's normal score.
    """
    radius = -ndtri(np.sqrt(TIERS[tier] * TIERS[tier + 1]))
    nudge = _NUDGE * np.linalg.solve(own, np.ones((*own.shape[:2], 1)))  # raises every part alike
    main = np.zeros(nudge.shape)
    middle = parts(main)
    signs = np.sign(parts(nudge) - middle).swapaxes(1, 2)
    for _ in range(_CLIMBS):
        slopes = parts(main + nudge) - parts(main - nudge)
        main = radius * _unit(main / radius * _INERTIA + _unit(own.swapaxes(1, 2) @ slopes))
    points = np.concatenate([main, radius * signs * own.swapaxes(1, 2)], axis=2)
    reach = (parts(points) - middle).sum(axis=1)
    reach = np.maximum(reach / (np.abs(reach).max(axis=1, keepdims=True) + TINY), _LEAST_REACH)
    stretch = reach**-_STRETCH
    shares = np.exp(-_SHARPNESS * (radius * stretch) ** 2)
    shares *= (1 - _MAIN_SHARE) / shares.sum(axis=1, keepdims=True)
    counts = (shares * N_TAIL_POINTS).astype(int)
    counts[:, 0] += N_TAIL_POINTS - counts.sum(axis=1)
    return points * stretch[:, None], counts


def _turned_to(direction: Array) -> Array:
    """The points, reflected so that their first coordinate, the most even, is along a direction."""
    d = direction.shape[1]
    mirror = _unit(direction + np.where(direction[:, :1] < 0, -1, 1) * np.eye(d, 1))
    reflection = np.eye(d) - 2 * mirror * mirror.swapaxes(1, 2)
    return reflection.astype(np.float32) @ normal_points(d, N_TAIL_POINTS, np.float32)


def upper_tail(sums: Callable[[Array], Array], shifts: Array, counts: Array) -> Tail:
    """``sums`` takes normals ``(n, d, m)`` to ``(n, m)``."""
    (n, d, _), shifts = shifts.shape, shifts.astype(np.float32)
    points = np.repeat(shifts.ravel(), np.repeat(counts, d, axis=0).ravel()).reshape(n, d, -1)
    points += _turned_to(_unit(shifts[..., :1].astype(float)))
    exponents = shifts.swapaxes(1, 2) @ points
    exponents -= (shifts**2).sum(axis=1)[..., None] / 2
    np.exp(exponents, out=exponents)  # no shift is long enough for this to overflow
    weights = 1 / (counts[:, None].astype(np.float32) @ exponents)[:, 0]
    values = sums(points)
    # Sorting whole numbers that hold both the rank and the place is far quicker than argsort.
    falls = np.subtract(values.max(axis=1, keepdims=True), values, dtype=np.float64)
    keys = falls.view(np.int64) & ~_PLACE_BITS | np.arange(N_TAIL_POINTS)
    order = (np.sort(keys) & _PLACE_BITS) + N_TAIL_POINTS * np.arange(n)[:, None]
    weights = weights.take(order)
    return Tail(values.take(order), weights.cumsum(axis=1, dtype=float) - weights / 2)
