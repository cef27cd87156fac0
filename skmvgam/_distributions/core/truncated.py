"""Standard normal variables that are only known to lie between two ends, which may be infinite."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from skmvgam._solver.families.base import LOG_2PI
from skmvgam._utils.arrays import TINY, Array

#: A row is all but certain to be on a bound that has this normal score, and so tells nothing.
CERTAIN = 2.5
# No user's simulation is likely to have this seed, so its covariates are not these very draws.
_SEED = 0x5EED_CE45
_FARTHEST = 1e3  # an end beyond this is as good as infinite, and its square is safe
_LEAST_VARIANCE = 1e-10
_MOMENT_STEPS = 10


def own_generator() -> np.random.Generator:
    return np.random.default_rng(_SEED)


def _in_lower_tail(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The sign that puts a range mostly below zero, and the log masses under it and in it."""
    sign = np.where(low > -high, -1.0, 1.0)
    under, upto = log_ndtr(np.minimum(sign * low, sign * high)), log_ndtr(np.minimum(high, -low))
    return sign, under, upto + np.log(np.maximum(-np.expm1(under - upto), TINY))


def between(low: Array, high: Array, uniform: Array) -> tuple[Array, Array]:
    """The values of these ranks within the ranges, and the ranges' log probabilities."""
    sign, under, inside = _in_lower_tail(low, high)
    level = np.logaddexp(under, inside + np.log(np.maximum(uniform, TINY)))
    return np.clip(sign * ndtri_exp(np.minimum(level, -TINY)), low, high), inside


def moments_between(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The means, the variances and the log probabilities."""
    low, high = np.clip(low, -2 * _FARTHEST, _FARTHEST), np.clip(high, -_FARTHEST, 2 * _FARTHEST)
    inside = _in_lower_tail(low, high)[2]
    first, last = (np.exp(-(LOG_2PI + end**2) / 2 - inside) for end in (low, high))
    variance = 1 + low * first - high * last - (first - last) ** 2
    return first - last, np.clip(variance, _LEAST_VARIANCE, 1), inside


def ranges(values: Array, sides: Array) -> tuple[Array, Array]:
    """A side of -1 means "at most this value", and +1 "at least"."""
    return np.where(sides < 0, -np.inf, values), np.where(sides > 0, np.inf, values)


def filled(low: Array, high: Array, uniform: Array | None = None) -> Array:
    """Each value where it is known, and a draw from its range elsewhere."""
    values, unknown = low.copy(), low < high
    if unknown.any():
        ranks = own_generator().random(low.shape) if uniform is None else uniform
        values[unknown] = between(low[unknown], high[unknown], np.asarray(ranks)[unknown])[0]
    return values


def redraw(
    values: Array,
    whitening: Array,
    limits: tuple[Array, Array],
    rng: np.random.Generator,
    centre: Array | float = 0.0,
) -> None:
    """One Gibbs sweep, in place, over the values ``(n, d)`` that are known only by their ranges.

    ``whitening @ values - centre`` is standard normal. One matrix may serve all rows.
    """
    low, high = limits
    white = np.einsum("...jk,...k->...j", whitening, values) - centre
    for j in np.flatnonzero((low < high).any(axis=0)):
        rows = np.flatnonzero(low[:, j] < high[:, j])
        column = whitening[rows if len(whitening) > 1 else [0], :, j]
        spread = 1 / np.linalg.norm(column, axis=1)
        mean = values[rows, j] - np.einsum("...k,...k->...", column, white[rows]) * spread**2
        first, last = ((end[rows, j] - mean) / spread for end in limits)
        new = mean + spread * between(first, last, rng.random(len(rows)))[0]
        white[rows] += column * (new - values[rows, j])[:, None]
        values[rows, j] = new


def censored_moments(
    values: Array, sides: Array, weights: Array, groups: Array | None = None
) -> tuple[Array, Array]:
    """Each group's mean and standard deviation under a censored normal, by EM."""
    groups = np.zeros(len(values), dtype=int) if groups is None else groups
    totals, at = np.bincount(groups, weights) + TINY, np.flatnonzero(sides)
    expected, doubt, own = values.copy(), np.zeros(len(values)), groups[at]
    for _ in range(_MOMENT_STEPS if len(at) else 1):
        mean = np.bincount(groups, weights * expected) / totals
        squares = (expected - mean[groups]) ** 2 + doubt
        spread = np.sqrt(np.bincount(groups, weights * squares) / totals + TINY)
        shift, variance, _ = moments_between(
            *ranges((values[at] - mean[own]) / spread[own], sides[at])
        )
        expected[at], doubt[at] = mean[own] + spread[own] * shift, spread[own] ** 2 * variance
    return mean, spread
