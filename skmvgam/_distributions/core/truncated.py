"""Standard normal variables that are only known to lie between two ends, which may be infinite.

Such a range is given by two arrays, ``low`` and ``high``. Where they are equal, the value is known.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from skmvgam._solver.families.base import LOG_2PI
from skmvgam._utils.arrays import TINY, Array

#: A row is all but certain to be on a bound that has this normal score, and so tells nothing.
CERTAIN = 2.5
# No user's simulation is likely to have this seed, so its covariates are not these very draws.
_SEED = 0x5EED_CE45
# An end beyond this is as good as infinite, and its square is safe.
_FARTHEST = 1e3
# The variance within a narrow or distant range is lost to cancellation. This keeps it positive.
_LEAST_VARIANCE = 1e-10
# The number of EM steps for the mean and the standard deviation of censored values.
_EM_STEPS = 10


def own_generator() -> np.random.Generator:
    """Return a new generator with the library's fixed seed, so that imputations repeat."""
    return np.random.default_rng(_SEED)


class _ReflectedRange(NamedTuple):
    """A range after the reflection that puts it mostly below zero, where the cdf is accurate."""

    sign: Array  # -1 where it was reflected, and 1 elsewhere
    log_below: Array  # the log probability of lying below it
    log_mass: Array  # the log probability of lying in it


def _reflect_to_lower_tail(low: Array, high: Array) -> _ReflectedRange:
    """Reflect the ranges that are mostly above zero, and find the probabilities of all."""
    is_mostly_positive = low > -high
    sign = np.where(is_mostly_positive, -1.0, 1.0)
    start = np.minimum(sign * low, sign * high)
    end = np.minimum(high, -low)
    log_below = log_ndtr(start)
    log_up_to_end = log_ndtr(end)

    # The mass is Phi(end) (1 - Phi(start) / Phi(end)).
    share = -np.expm1(log_below - log_up_to_end)
    share = np.maximum(share, TINY)
    log_mass = log_up_to_end + np.log(share)
    return _ReflectedRange(sign, log_below, log_mass)


def log_mass_between(low: Array, high: Array) -> Array:
    """Return the log probability of each range."""
    return _reflect_to_lower_tail(low, high).log_mass


class TruncatedDraw(NamedTuple):
    """Draws from ranges, and the log probabilities of those ranges."""

    values: Array
    log_mass: Array


def draw_between(low: Array, high: Array, uniform: Array) -> TruncatedDraw:
    """Turn uniform numbers into standard normal draws within the ranges, by inverting the cdf."""
    sign, log_below, log_mass = _reflect_to_lower_tail(low, high)

    # The level is the mass below the range plus uniform * the mass in it, and must stay below one.
    log_uniform = np.log(np.maximum(uniform, TINY))
    log_level = np.logaddexp(log_below, log_mass + log_uniform)
    log_level = np.minimum(log_level, -TINY)
    values = sign * ndtri_exp(log_level)
    values = np.clip(values, low, high)
    return TruncatedDraw(values, log_mass)


class TruncatedMoments(NamedTuple):
    """The moments of standard normal variables within ranges, and the ranges' log probabilities."""

    mean: Array
    variance: Array
    log_mass: Array


def moments_between(low: Array, high: Array) -> TruncatedMoments:
    """Return the mean, the variance and the log probability for each range."""
    low = np.clip(low, -2 * _FARTHEST, _FARTHEST)
    high = np.clip(high, -_FARTHEST, 2 * _FARTHEST)
    log_mass = _reflect_to_lower_tail(low, high).log_mass

    def truncated_density(z: Array) -> Array:
        log_density = -(LOG_2PI + z**2) / 2
        return np.exp(log_density - log_mass)

    at_low = truncated_density(low)
    at_high = truncated_density(high)
    mean = at_low - at_high
    variance = 1 + low * at_low - high * at_high - mean**2
    variance = np.clip(variance, _LEAST_VARIANCE, 1)
    return TruncatedMoments(mean, variance, log_mass)


def ranges(values: Array, sides: Array) -> tuple[Array, Array]:
    """Return the ends ``low`` and ``high`` of values that may be censored.

    A side of -1 means "at most this value", +1 means "at least", and 0 means "exactly".
    """
    low = np.where(sides < 0, -np.inf, values)
    high = np.where(sides > 0, np.inf, values)
    return low, high


def filled(low: Array, high: Array, uniform: Array | None = None) -> Array:
    """Return each value where it is known, and an independent draw from its range elsewhere.

    The draws are made from ``uniform``, which has the shape of ``low``, or else from a fixed seed.
    """
    values = low.copy()
    unknown = low < high
    if not unknown.any():
        return values

    if uniform is None:
        rng = own_generator()
        uniform = np.asarray(rng.random(low.shape))
    ranks = np.asarray(uniform)[unknown]
    drawn = draw_between(low[unknown], high[unknown], ranks)
    values[unknown] = drawn.values
    return values


def redraw(
    values: Array,
    whitening: Array,
    limits: tuple[Array, Array],
    rng: np.random.Generator,
    centre: Array | float = 0.0,
) -> None:
    """Make one Gibbs sweep, in place, over the values ``(n, d)`` that are known only by a range.

    ``limits`` holds ``low`` and ``high``. In each row, ``whitening @ values - centre`` is standard
    normal. ``whitening`` is ``(n, d, d)``, or ``(1, d, d)`` if one matrix serves all rows.
    """
    low, high = limits
    unknown = low < high
    white = np.einsum("...jk,...k->...j", whitening, values) - centre
    has_unknown = unknown.any(axis=0)
    for j in np.flatnonzero(has_unknown):
        rows = np.flatnonzero(unknown[:, j])
        matrix_rows = rows if len(whitening) > 1 else [0]
        column = whitening[matrix_rows, :, j]
        old = values[rows, j]

        # Given the rest of its row, the value is normal. With c its column of the whitening, its
        # variance is 1 / |c|^2, and its mean is old - c'white / |c|^2.
        std = 1 / np.linalg.norm(column, axis=1)
        projection = np.einsum("...k,...k->...", column, white[rows])
        mean = old - projection * std**2

        standard_low = (low[rows, j] - mean) / std
        standard_high = (high[rows, j] - mean) / std
        uniform = rng.random(len(rows))
        drawn = draw_between(standard_low, standard_high, uniform)
        new = mean + std * drawn.values

        change = new - old
        white[rows] += column * change[:, None]
        values[rows, j] = new


def gibbs_impute(
    low: Array,
    high: Array,
    whitening: Array,
    rng: np.random.Generator,
    *,
    n_sweeps: int,
    start: Array | None = None,
) -> Array:
    """Return normal scores ``(n, d)``, with each censored one drawn given the rest of its row.

    ``whitening`` is as in `redraw`. The chain goes on from ``start``, which is overwritten, or
    else begins with independent draws from the ranges.
    """
    scores = start
    if scores is None:
        uniform = np.asarray(rng.random(low.shape))
        scores = filled(low, high, uniform)
    for _ in range(n_sweeps):
        redraw(scores, whitening, (low, high), rng)
    return scores


def censored_moments(
    values: Array, sides: Array, weights: Array, groups: Array | None = None
) -> tuple[Array, Array]:
    """Return each group's mean and standard deviation under a censored normal, found by EM.

    All arguments are ``(n,)``. ``sides`` is as in `ranges`. ``groups`` holds codes from zero up,
    and by default there is one group.
    """
    n = len(values)
    if groups is None:
        groups = np.zeros(n, dtype=int)
    totals = np.bincount(groups, weights) + TINY
    censored = np.flatnonzero(sides)
    censored_groups = groups[censored]
    n_steps = _EM_STEPS if len(censored) else 1

    # The mean and the variance of each value, given what is known of it.
    expected = values.copy()
    variances = np.zeros(n)
    for _ in range(n_steps):
        # The M step.
        mean = np.bincount(groups, weights * expected) / totals
        squares = (expected - mean[groups]) ** 2 + variances
        variance = np.bincount(groups, weights * squares) / totals
        std = np.sqrt(variance + TINY)

        # The E step.
        row_mean = mean[censored_groups]
        row_std = std[censored_groups]
        bound_scores = (values[censored] - row_mean) / row_std
        low, high = ranges(bound_scores, sides[censored])
        standard = moments_between(low, high)
        expected[censored] = row_mean + row_std * standard.mean
        variances[censored] = row_std**2 * standard.variance
    return mean, std
