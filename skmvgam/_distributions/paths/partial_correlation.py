"""Estimate the partial correlation at one lag, keeping only the structure that recurs.

The notation is that of `lattice`. At lag ``l``, each row gives a *pair* of errors,
``(f_(l-1)(t), b_(l-1)(t-1))``, of ``2d`` numbers. Their correlation is estimated with robust
weights, and then shrunk by its noise.

The noise is measured by splitting the rows into two *halves*, made of alternate stretches of time.
An axis of length three holds the results for the first half, the second half, and all the rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtr

from skmvgam._distributions.core.matrices import transposed
from skmvgam._distributions.paths.lattice import MAX_CORRELATION
from skmvgam._solver.linalg import symmetric_function, symmetric_power
from skmvgam._utils.arrays import TINY, Array

#: Fewer pairs than this say too little, of a lag or of a season.
MIN_PAIRS = 30

# Pairs are weighted as under a t, since a few jumps would otherwise roughen every path.
_ROBUST_DF = 8.0
# A season whose pairs are this many times as far out as usual has a break, not outliers.
_BREAK_RATIO = 2.5

# A season's moments borrow this many rows for each response from the pooled moments.
_BORROWED_ROWS = 0.3
# Seasons are estimated apart only if they have this many more rows than there are responses.
_SPARE_ROWS = 8

# A small component's sum of squares is far from normal. So it must also be as unlikely as a normal
# variable at the threshold, or at this many standard errors if that is less.
_STRICTEST = 4.0
# One difference of two halves is so rough a measure of noise that it could hide any correlation. It
# is believed up to this many times the noise of independent normal pairs.
_MOST_INFLATION = 2.0


class Pairs(NamedTuple):
    """The data for one lag, from the ``n`` rows that have both errors."""

    #: The forward error, and then the backward error of the row before, of shape ``(n, 2d)``.
    errors: Array
    seasons: Array
    #: The half that each row is in, 0 or 1.
    halves: Array
    n_seasons: int


class _Component(NamedTuple):
    """The projection of some matrices on a subspace, and the dimension of that subspace."""

    matrices: Array
    dimension: float


class _Moments(NamedTuple):
    """Second moments of the pairs, in each half and in all the rows."""

    pooled: Array  # (3, 1, 2d, 2d)
    by_season: Array  # (3, seasons, 2d, 2d)
    season_counts: Array  # (seasons, 1, 1), of all the rows


def _floored_log(values: Array) -> Array:
    return np.log(np.maximum(values, TINY))


def _fisher_from_unexplained(variance: Array) -> Array:
    """Return ``arctanh(r)``, for the correlation ``r`` that leaves this variance, ``1 - r^2``."""
    squared_correlation = np.clip(1 - variance, 0, MAX_CORRELATION**2)
    return np.arctanh(squared_correlation**0.5)


def _partial_correlation(moments: Array) -> Array:
    """Return partial correlations ``(..., d, d)`` on Fisher's scale, from the pairs' moments.

    Where errors persist, the sample correlation is adjusted so that it leaves as much variance as
    the data do, even if the forecasts' spread is a little off. Ramps and densities depend on that
    variance. For one response, with sample correlation ``r`` and forward errors of mean square
    ``s``, the result ``rho`` has ``1 - rho^2 = (1 - r^2) s^(r^4)``. Several responses are treated
    likewise, in the basis of the sample correlation's left singular vectors.
    """
    d = moments.shape[-1] // 2
    forward_moments = moments[..., :d, :d]
    backward_moments = moments[..., d:, d:]
    cross_moments = moments[..., :d, d:]

    forward_whitening = symmetric_power(forward_moments, -0.5)
    backward_whitening = symmetric_power(backward_moments, -0.5)
    sample_correlation = forward_whitening @ cross_moments @ backward_whitening
    left, singular_values, right = np.linalg.svd(sample_correlation)
    r_squared = np.minimum(singular_values**2, MAX_CORRELATION**2)

    # The matrix form of s^(r^4 / 2), which multiplies 1 - r^2 from both sides.
    log_moments = symmetric_function(forward_moments, _floored_log)
    log_moments = transposed(left) @ log_moments @ left
    exponents = r_squared[..., None] * r_squared[..., None, :]
    scale = symmetric_function(log_moments * exponents / 2, np.exp)
    unexplained = scale * (1 - r_squared)[..., None, :] @ scale
    fisher = symmetric_function(unexplained, _fisher_from_unexplained)
    return left @ fisher @ right


def _components(matrices: Array) -> Iterator[_Component]:
    """Split matrices ``(..., d, d)`` into orthogonal components that favour no response.

    They are the mean of the diagonal, the rest of the diagonal, and the symmetric and the
    antisymmetric part of the entries off the diagonal.
    """
    d = matrices.shape[-1]
    identity = np.eye(d)
    traces = np.einsum("...jj->...", matrices)
    common = traces[..., None, None] / d * identity
    yield _Component(common, dimension=1)
    if d == 1:
        return

    rest_of_diagonal = matrices * identity - common
    yield _Component(rest_of_diagonal, dimension=d - 1)

    off_diagonal = matrices * (1 - identity)
    n_above_diagonal = d * (d - 1) / 2
    mirrored = transposed(off_diagonal)
    yield _Component((off_diagonal + mirrored) / 2, n_above_diagonal)
    yield _Component((off_diagonal - mirrored) / 2, n_above_diagonal)


def _shrink(estimates: Array, n_free_matrices: int, n_pairs: int, threshold: float) -> Array:
    """Return the estimate from all the rows, with each component shrunk by its noise or dropped.

    ``estimates`` has shape ``(3, m, d, d)``, and the result ``(m, d, d)``. Of the ``m`` matrices,
    ``n_free_matrices`` can vary freely. A component that is significant is multiplied by
    ``1 - noise / (its sum of squares)``, as by James and Stein.
    """
    shrunk = np.zeros(estimates.shape[1:])
    for component in _components(estimates):
        first_half, second_half, whole = component.matrices
        df = n_free_matrices * component.dimension

        # The halves' difference has four times the variance of the estimate from all the rows.
        difference = first_half - second_half
        observed_noise = (difference**2).sum() / 4
        # A correlation's variance is taken to be at least one over the number of its pairs.
        min_noise = df * len(whole) / n_pairs
        sum_of_squares = (whole**2).sum() + TINY
        if df == 1:
            observed_noise = min(observed_noise, _MOST_INFLATION * min_noise)
        noise = max(observed_noise, min_noise)
        noise_share = noise / sum_of_squares

        # Without a signal, 1 / noise_share is about a chi-squared variable over its df.
        normal_limit = 1 + threshold * (2 / df) ** 0.5
        tail_probability = ndtr(-min(threshold, _STRICTEST))
        chi_squared_limit = chdtri(df, tail_probability) / df
        critical_value = max(normal_limit, chi_squared_limit)
        if noise_share < 1 / critical_value:
            shrunk += (1 - noise_share) * whole
    return shrunk


def _rows_by_group(codes: Array, n_groups: int) -> list[Array]:
    """Return the rows that have each code from 0 to ``n_groups - 1``."""
    sizes = np.bincount(codes, minlength=n_groups)
    ends = sizes.cumsum()
    order = np.argsort(codes.astype(np.int16), kind="stable")  # which sorts by radix
    return np.split(order, ends[:-1])


def _second_moments(pairs: Pairs, weights: Array) -> _Moments:
    """Return the pairs' weighted second moments. A season's are shrunk towards the pooled ones."""
    n_seasons = pairs.n_seasons
    pair_size = pairs.errors.shape[1]
    sums = np.zeros((3, n_seasons, pair_size, pair_size))
    counts = np.zeros((3, n_seasons, 1, 1))
    cell_of_pair = pairs.halves * n_seasons + pairs.seasons
    cells = _rows_by_group(cell_of_pair, 2 * n_seasons)
    for cell, rows in enumerate(cells):
        half, season = divmod(cell, n_seasons)
        errors = pairs.errors.take(rows, axis=0)
        sums[half, season] = errors.T * weights[rows] @ errors
        counts[half, season] = len(rows)
    sums[2] = sums[0] + sums[1]
    counts[2] = counts[0] + counts[1]

    pooled_sums = sums.sum(axis=1, keepdims=True)
    pooled_counts = counts.sum(axis=1, keepdims=True)
    pooled = pooled_sums / np.maximum(pooled_counts, 1)

    shares_of_rows = np.array([0.5, 0.5, 1])
    n_borrowed = _BORROWED_ROWS * pair_size / 2
    borrowed = n_borrowed * shares_of_rows[:, None, None, None]
    by_season = (sums + borrowed * pooled) / (counts + borrowed)
    return _Moments(pooled, by_season, season_counts=counts[2])


def _robust_weights(pairs: Pairs) -> Array:
    """Return each pair's weight under a multivariate t, ``(df + 2d) / (df + distance)``.

    The distance is the squared Mahalanobis distance. In a season where it is usually large, it is
    judged by that season's standard, so that a daily break is not discounted. The weights are
    scaled to keep the total sum of squares.
    """
    errors = pairs.errors
    n_pairs, pair_size = errors.shape
    rows_by_season = _rows_by_group(pairs.seasons, pairs.n_seasons)
    large_seasons = [rows for rows in rows_by_season if len(rows) >= MIN_PAIRS]

    moments = errors.T @ errors / n_pairs
    whitened = errors @ symmetric_power(moments, -0.5)
    distances = np.einsum("nk,nk->n", whitened, whitened)
    overall_median = np.median(distances) + TINY
    for rows in large_seasons:
        ratio = np.median(distances[rows]) / overall_median
        if ratio > _BREAK_RATIO:
            distances[rows] /= ratio
    weights = (_ROBUST_DF + pair_size) / (_ROBUST_DF + distances)

    squares = np.einsum("nk,nk->n", errors, errors)
    total = squares.sum() + TINY
    weighted_total = weights @ squares + TINY
    return weights * total / weighted_total


def common_correlation(pairs: Pairs) -> float:
    """Return the correlation that all responses and seasons have on average, however small."""
    forward, backward = np.hsplit(pairs.errors, 2)
    products = np.vdot(forward, backward)
    squares = np.vdot(pairs.errors, pairs.errors)
    return 2 * products / (squares + TINY)


def correlation_of_sum(pairs: Pairs) -> float:
    """Return the `common_correlation` of the responses' sum."""
    n_pairs = len(pairs.errors)
    sums = pairs.errors.reshape(n_pairs, 2, -1).sum(axis=-1)
    return common_correlation(pairs._replace(errors=sums))


def estimate_lag(pairs: Pairs, threshold: float) -> Array:
    """Return each season's partial correlation on Fisher's scale, of shape ``(seasons, d, d)``.

    It is a pooled estimate plus the season's deviation, each shrunk by its own noise. A component
    is kept only if its sum of squares is ``threshold`` standard errors above that noise.
    """
    n_seasons = pairs.n_seasons
    n_pairs, pair_size = pairs.errors.shape
    weights = _robust_weights(pairs)
    moments = _second_moments(pairs, weights)

    pooled = _partial_correlation(moments.pooled)
    pooled = _shrink(pooled, n_free_matrices=1, n_pairs=n_pairs, threshold=threshold)
    fisher = np.tile(pooled, (n_seasons, 1, 1))

    counts = moments.season_counts
    min_count = pair_size / 2 + _SPARE_ROWS
    typical_count = np.median(counts[counts > 0])
    if n_seasons > 1 and typical_count >= min_count:
        seasonal = _partial_correlation(moments.by_season)
        weighted_sum = (seasonal * counts).sum(axis=1, keepdims=True)
        deviations = seasonal - weighted_sum / counts.sum()
        fisher += _shrink(deviations, n_seasons - 1, n_pairs, threshold)
    return fisher
