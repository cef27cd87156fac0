"""The far tail of a sum, by importance sampling.

A sum is large either because all its parts rise together, or because one has a heavy tail. So the
proposal is a mixture of shifted standard normal laws. Its first component is shifted along the main
direction, in which the whole sum rises fastest, and each of the others along one part's own.

The shifts depend on how far out the tail is. Tail probabilities are therefore cut into ranges,
called tiers, and each tier has its own proposal.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from skmvgam._distributions.core.interpolation import interpolate_rows
from skmvgam._distributions.core.matrices import transposed
from skmvgam._utils.arrays import TINY, Array

#: Each tier serves the tail probabilities from one of these down to the next.
TIERS = np.array([1e-2, 2e-4, 2e-6, 1e-9])
#: The number of points in the importance sample of one row and tier.
N_TAIL_POINTS = 3 * 2**10
# The low bits of an integer that are enough to hold the index of a point.
_INDEX_BITS = 2 ** N_TAIL_POINTS.bit_length() - 1
# The middle of a row's sums is found from this many of them.
_MIDDLING = 8
# This keeps a uniform point from 0 and 1, where its normal score is infinite.
_EDGE = 1e-12

# The main direction is found in this many steps of gradient ascent.
_ASCENT_STEPS = 2
# In each step, the last direction has this weight, and the gradient's has a weight of one.
_MOMENTUM = 0.5
# The step of the finite differences, in standard deviations of each part's normal score.
_DIFFERENCE_STEP = 0.3

# A direction's gain is how much it raises the sum, as a share of the largest change. One with less
# than this moves the sum too little to matter.
_LEAST_GAIN = 0.2
# A direction with less gain is shifted further: by the gain to the power of minus this.
_STRETCH = 0.2
# It also gets fewer points: in proportion to exp(-_SHARPNESS * length ** 2) of its shift.
_SHARPNESS = 0.5
# The main direction gets at least this share of the points.
_MAIN_SHARE = 0.15

#: Takes independent normals ``(n, d, m)`` to the weighted parts of a sum, of the same shape.
Parts = Callable[[Array], Array]


def sobol_normals(dimension: int, size: int, seed: int | np.random.Generator) -> Array:
    """Return scrambled Sobol points of the standard normal law, ``(1, dimension, size)``."""
    sobol = qmc.Sobol(dimension, seed=seed)
    log2_size = (size - 1).bit_length()
    uniform = sobol.random_base2(log2_size)[:size]
    uniform = np.clip(uniform, _EDGE, 1 - _EDGE)
    normals = ndtri(uniform).T
    return np.ascontiguousarray(normals)[None]


@lru_cache(maxsize=8)
def normal_points(dimension: int, size: int, dtype: type = float) -> Array:
    """Return the seeded `sobol_normals` that all rows use."""
    return sobol_normals(dimension, size, seed=0).astype(dtype)


class Tail(NamedTuple):
    """Each row's sampled sums from the largest down, and the probability beyond each: ``(n, m)``.

    Between the points, the log probability is taken to be linear in the sum.
    """

    values: Array
    beyond: Array

    def quantile(self, probability: float) -> Array:
        """Return the values, ``(n,)``, that are exceeded with this probability."""
        target = np.full((1, 1), np.log(probability))
        log_beyond = np.log(self.beyond)
        found = interpolate_rows(target, log_beyond, self.values, hold_ends=True)
        return found.values[:, 0]

    def probability(self, y: Array) -> Array:
        """Return the probabilities, ``(n,)``, of exceeding ``y``."""
        # Knots must rise, so the sums change sign.
        target = -y[:, None]
        log_beyond = np.log(self.beyond)
        found = interpolate_rows(target, -self.values, log_beyond, hold_ends=True)
        return np.exp(found.values[:, 0])


class Proposal(NamedTuple):
    """The mixture to sample from, in each row. The main direction's component comes first."""

    shifts: Array  # (n, d, 1 + d), the mean of each component
    counts: Array  # (n, 1 + d), its number of points

    def take(self, rows: slice) -> "Proposal":
        shifts = self.shifts[rows]
        counts = self.counts[rows]
        return Proposal(shifts, counts)


def _unit(columns: Array) -> Array:
    """Scale each column of ``(n, d, k)`` matrices to length one."""
    lengths = np.linalg.norm(columns, axis=1, keepdims=True)
    return columns / (lengths + TINY)


def _main_shift(parts: Parts, directions: Array, step: Array, radius: float) -> Array:
    """Return about the point ``(n, d, 1)`` at which the sum is largest on a sphere of this radius.

    Adding ``step`` to a point raises every part's normal score by the same amount, so one central
    difference gives the slopes of all the parts.
    """
    point = np.zeros(step.shape)
    for _ in range(_ASCENT_STEPS):
        slopes = parts(point + step) - parts(point - step)
        uphill = _unit(transposed(directions) @ slopes)
        momentum = point / radius * _MOMENTUM
        point = radius * _unit(momentum + uphill)
    return point


def _allocate_points(lengths: Array) -> Array:
    """Share the points among components whose shifts have these lengths, ``(n, 1 + d)``."""
    shares = np.exp(-_SHARPNESS * lengths**2)
    total = shares.sum(axis=1, keepdims=True)
    shares *= (1 - _MAIN_SHARE) / total
    counts = (shares * N_TAIL_POINTS).astype(int)

    left_over = N_TAIL_POINTS - counts.sum(axis=1)
    counts[:, 0] += left_over
    return counts


def choose_proposal(parts: Parts, directions: Array, tier: int) -> Proposal:
    """Return the mixture from which to sample the upper tail of a sum in this tier.

    ``directions``, ``(n, d, d)``, has in each line the unit vector that raises one part's normal
    score. Only the main shift climbs the sum. The others stay in each part's own direction: if they
    climbed too, they would all end on the heaviest tail, and leave the rest of the region bare.
    """
    n, d, _ = directions.shape
    tier_start = TIERS[tier]
    tier_end = TIERS[tier + 1]
    middle_probability = np.sqrt(tier_start * tier_end)
    radius = -ndtri(middle_probability)
    ones = np.ones((n, d, 1))
    step = _DIFFERENCE_STEP * np.linalg.solve(directions, ones)

    # A part that has a negative weight raises the sum when its score falls.
    at_origin = parts(np.zeros(step.shape))
    changes = parts(step) - at_origin
    signs = transposed(np.sign(changes))
    main_shift = _main_shift(parts, directions, step, radius)
    part_shifts = radius * signs * transposed(directions)
    shifts = np.concatenate([main_shift, part_shifts], axis=2)

    changes = parts(shifts) - at_origin
    rises = changes.sum(axis=1)
    largest = np.abs(rises).max(axis=1, keepdims=True)
    gains = rises / (largest + TINY)
    gains = np.maximum(gains, _LEAST_GAIN)
    stretch = gains**-_STRETCH
    counts = _allocate_points(radius * stretch)
    return Proposal(shifts * stretch[:, None], counts)


def _points_along(direction: Array) -> Array:
    """Return normal Sobol points ``(n, d, m)`` whose first coordinate lies along ``direction``.

    That coordinate is the most evenly spread. The points are turned by a Householder reflection.
    """
    d = direction.shape[1]
    first_axis = np.eye(d, 1)
    along_first_axis = direction[:, :1]
    sign = np.where(along_first_axis < 0, -1, 1)
    mirror = _unit(direction + sign * first_axis)
    reflection = np.eye(d) - 2 * mirror * transposed(mirror)
    points = normal_points(d, N_TAIL_POINTS, np.float32)
    return reflection.astype(np.float32) @ points


def _sample_mixture(shifts: Array, counts: Array) -> Array:
    """Return the points of the proposal, ``(n, d, m)``, in single precision."""
    n, d, _ = shifts.shape
    repeats = np.repeat(counts, d, axis=0)
    flat_means = np.repeat(shifts.ravel(), repeats.ravel())
    points = flat_means.reshape(n, d, -1)

    main_shift = shifts[..., :1].astype(float)
    points += _points_along(_unit(main_shift))
    return points


def _importance_weights(points: Array, shifts: Array, counts: Array) -> Array:
    """Return the probability, ``(n, m)``, for which each point of the proposal stands.

    For a point ``x``, it is one over the sum of ``count * exp(shift @ x - |shift| ** 2 / 2)``.
    """
    squared_lengths = (shifts**2).sum(axis=1)
    ratios = transposed(shifts) @ points
    ratios -= squared_lengths[..., None] / 2
    # No shift is long enough for this to overflow.
    np.exp(ratios, out=ratios)
    counts = counts.astype(np.float32)
    totals = counts[:, None] @ ratios
    return 1 / totals[:, 0]


def _falling_order(values: Array) -> Array:
    """Return flat indices, ``(n, m)``, that sort each row of ``values`` from the largest down."""
    # Non-negative floats sort as the integers that have their bits. With each point's index put in
    # the lowest bits, a plain sort gives the order, and is far quicker than argsort.
    # They are measured from a middling value, so that one huge point cannot make the rest tie.
    stride = N_TAIL_POINTS // _MIDDLING
    middle = np.median(values[:, ::stride], axis=1, keepdims=True)
    keys = np.subtract(middle, values, dtype=np.float64).view(np.int64)
    # Flipping the other bits of a negative float puts those in order too.
    all_but_sign = np.iinfo(np.int64).max
    keys ^= (keys >> 63) & all_but_sign
    keys &= ~_INDEX_BITS
    keys |= np.arange(N_TAIL_POINTS)
    keys.sort()
    keys &= _INDEX_BITS

    row_starts = N_TAIL_POINTS * np.arange(len(values))
    return keys + row_starts[:, None]


def upper_tail(sums: Callable[[Array], Array], proposal: Proposal) -> Tail:
    """Estimate each row's upper tail. ``sums`` takes normals ``(n, d, m)`` to sums ``(n, m)``."""
    shifts = proposal.shifts.astype(np.float32)
    points = _sample_mixture(shifts, proposal.counts)
    weights = _importance_weights(points, shifts, proposal.counts)
    values = sums(points)

    order = _falling_order(values)
    weights = weights.take(order)
    # Half of a point's own weight counts as beyond it.
    beyond = weights.cumsum(axis=1, dtype=float)
    beyond -= weights / 2
    return Tail(values.take(order), beyond)
