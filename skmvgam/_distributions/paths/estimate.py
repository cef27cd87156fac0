"""Estimate partial correlations one lag at a time, keeping only the structure that recurs.

The notation is that of `lattice`. At lag ``l``, each row gives a *pair* of errors,
``(f_(l-1)(t), b_(l-1)(t-1))``, of ``2d`` numbers. Their correlation is estimated with robust
weights, and then shrunk by its noise. Undoing that stage gives the errors for the next lag.

The noise is measured by splitting the rows into two *halves*, made of alternate stretches of time.
An axis of length three holds the results for the first half, the second half, and all the rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from skmvgam._distributions.paths.lattice import MAX_CORRELATION, next_errors, rotations, transposed
from skmvgam._distributions.paths.process import Persistence
from skmvgam._distributions.paths.roughness import RowEffects, shift_matrices
from skmvgam._solver.linalg import symmetric_function, symmetric_power
from skmvgam._utils.arrays import TINY, Array, row_blocks
from skmvgam._utils.parallel import stop_if_cancelled

# The lags that are tried reach a little beyond one cycle, but to this many for a short cycle,
_MIN_LAGS = 8
# and to no more than this for a long one.
_MAX_LAGS = 50
# The state has lags times responses numbers, and the filter holds their covariance matrix.
_MAX_STATE_SIZE = 700
# A short history supports only one lag for this many rows.
_ROWS_PER_LAG = 10
# Fewer pairs of neighbouring rows than this, or than twice the responses, say too little.
_MIN_PAIRS = 30

# Pairs are weighted as under a t, since a few jumps would otherwise roughen every path.
_ROBUST_DF = 8.0
_N_REWEIGHTINGS = 3
# A season whose pairs are this many times as far out as usual has a break, not outliers.
_BREAK_RATIO = 2.5

# A season's moments borrow this many rows for each response from the pooled moments.
_BORROWED_ROWS = 0.3
# Seasons are estimated apart only if they have this many more rows than there are responses.
_SPARE_ROWS = 8

# Lags up to this one are near. Far lags cost more time, and so need more evidence.
_N_NEAR_LAGS = 3
# A component is kept if its sum of squares is this many standard errors above its noise.
_NEAR_THRESHOLD = 4.0
_FAR_THRESHOLD = 6.0
# Noise alone must also be this unlikely to give it, which binds for a small component.
_SIGNIFICANCE_LEVEL = 3e-5
# The least correlation that is kept at a far lag. It gains each response 0.001 nats.
_MIN_FAR_CORRELATION = 0.05

# The two halves take turns after this many cycles, which is a week if the cycle is a day,
_CYCLES_PER_STRETCH = 7
# or sooner, if there would be fewer stretches than this.
_MIN_STRETCHES = 8


class _Component(NamedTuple):
    """The projection of some matrices on a subspace, and the dimension of that subspace."""

    matrices: Array
    dimension: float


class _Moments(NamedTuple):
    """Second moments of the pairs, in each half and in all the rows."""

    pooled: Array  # (3, 1, 2d, 2d)
    by_season: Array  # (3, seasons, 2d, 2d)
    season_counts: Array  # (seasons, 1, 1), of all the rows


class _RowShifts(NamedTuple):
    """The arguments of `shift_matrices`, for every row."""

    shifts: Array  # (n, d + 1)
    direction: Array  # (d,)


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
    log_moments = transposed(left) @ symmetric_function(forward_moments, _floored_log) @ left
    exponents = r_squared[..., None] * r_squared[..., None, :]
    scale = symmetric_function(log_moments * exponents / 2, np.exp)
    unexplained = scale * (1 - r_squared)[..., None, :] @ scale
    return left @ symmetric_function(unexplained, _fisher_from_unexplained) @ right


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

    yield _Component(matrices * identity - common, dimension=d - 1)
    off_diagonal = matrices * (1 - identity)
    n_above_diagonal = d * (d - 1) / 2
    yield _Component((off_diagonal + transposed(off_diagonal)) / 2, n_above_diagonal)
    yield _Component((off_diagonal - transposed(off_diagonal)) / 2, n_above_diagonal)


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
        observed_noise = ((first_half - second_half) ** 2).sum() / 4
        # A correlation's variance is taken to be at least one over the number of its pairs.
        min_noise = df * len(whole) / n_pairs
        sum_of_squares = (whole**2).sum() + TINY
        noise_share = max(observed_noise, min_noise) / sum_of_squares

        # Without a signal, 1 / noise_share is about a chi-squared variable over its df.
        normal_limit = 1 + threshold * (2 / df) ** 0.5
        chi_squared_limit = chdtri(df, _SIGNIFICANCE_LEVEL) / df
        if noise_share < 1 / max(normal_limit, chi_squared_limit):
            shrunk += (1 - noise_share) * whole
    return shrunk


def _rows_by_group(codes: Array, n_groups: int) -> list[Array]:
    """Return the rows that have each code from 0 to ``n_groups - 1``."""
    ends = np.bincount(codes, minlength=n_groups).cumsum()
    order = np.argsort(codes, kind="stable")
    return np.split(order, ends[:-1])


def _second_moments(
    pairs: Array, weights: Array, seasons: Array, halves: Array, n_seasons: int
) -> _Moments:
    """Return the pairs' weighted second moments. A season's are shrunk towards the pooled ones."""
    pair_size = pairs.shape[1]
    sums = np.zeros((3, n_seasons, pair_size, pair_size))
    counts = np.zeros((3, n_seasons, 1, 1))
    cells = _rows_by_group(halves * n_seasons + seasons, 2 * n_seasons)
    for cell, rows in enumerate(cells):
        half, season = divmod(cell, n_seasons)
        sums[half, season] = pairs[rows].T * weights[rows] @ pairs[rows]
        counts[half, season] = len(rows)
    sums[2] = sums[0] + sums[1]
    counts[2] = counts[0] + counts[1]

    pooled_counts = np.maximum(counts.sum(axis=1, keepdims=True), 1)
    pooled = sums.sum(axis=1, keepdims=True) / pooled_counts

    shares_of_rows = np.array([0.5, 0.5, 1])
    borrowed = _BORROWED_ROWS * pair_size / 2 * shares_of_rows[:, None, None, None]
    by_season = (sums + borrowed * pooled) / (counts + borrowed)
    return _Moments(pooled, by_season, season_counts=counts[2])


def _robust_weights(pairs: Array, rows_by_season: list[Array]) -> Array:
    """Return each pair's weight under a multivariate t, ``(df + 2d) / (df + distance)``.

    The distance is the squared Mahalanobis distance. In a season where it is usually large, it is
    judged by that season's standard, so that a daily break is not discounted. The weights are
    scaled to keep the total sum of squares.
    """
    n_pairs, pair_size = pairs.shape
    large_seasons = [rows for rows in rows_by_season if len(rows) >= _MIN_PAIRS]
    weights = np.ones(n_pairs)
    for _ in range(_N_REWEIGHTINGS):
        moments = pairs.T * weights @ pairs / n_pairs
        whitened = pairs @ symmetric_power(moments, -0.5)
        distances = (whitened**2).sum(axis=1)
        overall_median = np.median(distances) + TINY
        for rows in large_seasons:
            ratio = np.median(distances[rows]) / overall_median
            if ratio > _BREAK_RATIO:
                distances[rows] /= ratio
        weights = (_ROBUST_DF + pair_size) / (_ROBUST_DF + distances)

    squares = (pairs**2).sum(axis=1)
    total = squares.sum() + TINY
    weighted_total = weights @ squares + TINY
    return weights * total / weighted_total


def _estimate_lag(
    pairs: Array, seasons: Array, halves: Array, n_seasons: int, threshold: float
) -> Array:
    """Return each season's partial correlation on Fisher's scale, of shape ``(seasons, d, d)``.

    It is a pooled estimate plus the season's deviation, each shrunk by its own noise.
    """
    n_pairs, pair_size = pairs.shape
    weights = _robust_weights(pairs, _rows_by_group(seasons, n_seasons))
    moments = _second_moments(pairs, weights, seasons, halves, n_seasons)

    pooled = _partial_correlation(moments.pooled)
    pooled = _shrink(pooled, n_free_matrices=1, n_pairs=n_pairs, threshold=threshold)
    fisher = np.tile(pooled, (n_seasons, 1, 1))

    counts = moments.season_counts
    min_count = pair_size / 2 + _SPARE_ROWS
    if n_seasons > 1 and np.median(counts[counts > 0]) >= min_count:
        seasonal = _partial_correlation(moments.by_season)
        deviations = seasonal - seasonal.mean(axis=1, keepdims=True)
        fisher += _shrink(deviations, n_seasons - 1, n_pairs, threshold)
    return fisher


def _min_pairs(d: int) -> int:
    """Return the number of pairs that a lag needs, for ``d`` responses."""
    return max(_MIN_PAIRS, 2 * d + 2)


class _LatticeFit:
    """Estimates one lag after another, from the errors that the earlier lags leave."""

    def __init__(self, normals: Array, seasons: Array, follows: Array, n_seasons: int) -> None:
        """Start at lag zero, where the forward and the backward errors are the normals."""
        self._seasons = seasons
        self._follows = follows
        self._n_seasons = n_seasons

        n_rows = len(seasons)
        stretch = min(_CYCLES_PER_STRETCH * n_seasons, n_rows // _MIN_STRETCHES)
        self._halves = np.arange(n_rows) // max(stretch, 1) % 2

        #: The errors ``(n, d)`` at the last lag so far, with NaN in the rows that have none.
        self.forward = normals
        self._backward = normals
        #: For each lag so far, the partial correlations ``(seasons, d, d)`` on Fisher's scale.
        self.fisher: list[Array] = []

    def add_lag(self, row_shifts: _RowShifts | None = None) -> int:
        """Estimate the next lag, and return its number of pairs. If too few, no lag is added."""
        stop_if_cancelled()
        d = self.forward.shape[1]
        earlier_backward = np.roll(self._backward, 1, axis=0)
        earlier_backward = np.where(self._follows[:, None], earlier_backward, np.nan)
        pairs = np.hstack([self.forward, earlier_backward])
        rows = np.flatnonzero(~np.isnan(pairs).any(axis=1))
        n_pairs = len(rows)
        if n_pairs < _min_pairs(d):
            return n_pairs

        is_far = len(self.fisher) >= _N_NEAR_LAGS
        threshold = _FAR_THRESHOLD if is_far else _NEAR_THRESHOLD
        seasons = self._seasons[rows]
        halves = self._halves[rows]
        fisher = _estimate_lag(pairs[rows], seasons, halves, self._n_seasons, threshold)
        min_sum_of_squares = _MIN_FAR_CORRELATION**2 * self._n_seasons * d
        if is_far and (fisher**2).sum() < min_sum_of_squares:
            fisher[:] = 0

        if row_shifts is None:
            errors = self._errors_by_season(pairs, rows, fisher)
        else:
            errors = self._errors_by_row(pairs, rows, fisher, row_shifts)
        self.forward, self._backward = errors
        self.fisher.append(fisher)
        return n_pairs

    def _errors_by_season(self, pairs: Array, rows: Array, fisher: Array) -> Array:
        """Return the next forward and backward errors ``(2, n, d)``, with one rotation a season.

        They are NaN outside ``rows``.
        """
        errors = np.full((2, *self.forward.shape), np.nan)
        for season, rotation in enumerate(rotations(fisher)):
            in_season = rows[self._seasons[rows] == season]
            forward, backward = np.split(pairs[in_season].T, 2)
            forward, backward = next_errors(rotation, forward, backward)
            errors[0, in_season] = forward.T
            errors[1, in_season] = backward.T
        return errors

    def _errors_by_row(
        self, pairs: Array, rows: Array, fisher: Array, row_shifts: _RowShifts
    ) -> Array:
        """As `_errors_by_season`, where each row's shifts give it a rotation of its own."""
        n, d = self.forward.shape
        errors = np.full((2, n, d), np.nan)
        for block in row_blocks(len(rows), 8 * d * d):
            in_block = rows[block]
            shifted = shift_matrices(row_shifts.shifts[in_block], row_shifts.direction)
            shifted += fisher[self._seasons[in_block]]
            forward, backward = np.split(pairs[in_block, :, None], 2, axis=1)
            forward, backward = next_errors(rotations(shifted), forward, backward)
            errors[0, in_block] = forward[..., 0]
            errors[1, in_block] = backward[..., 0]
        return errors


def _estimate_row_effects(
    normals: Array, features: Array, seasons: Array, follows: Array, n_seasons: int
) -> RowEffects:
    """Return the features' effects, from the shocks of a preliminary fit of two lags."""
    d = normals.shape[1]
    preliminary = _LatticeFit(normals, seasons, follows, n_seasons)
    n_pairs = preliminary.add_lag()
    if n_pairs < _min_pairs(d):
        raise ValueError(
            f"There is too little history: {n_pairs} pair(s) of neighbouring rows have all their "
            f"outcomes, and {d} response(s) need at least {_min_pairs(d)}."
        )
    preliminary.add_lag()

    first_lag = preliminary.fisher[0].mean(axis=0)
    no_effects = RowEffects.none(n_seasons, d)
    return no_effects.fitted(features, seasons, shocks=preliminary.forward, fisher=first_lag)


def estimate_persistence(
    normals: Array, features: Array, seasons: Array, follows: Array, n_seasons: int
) -> Persistence:
    """Return the autoregression fitted to normals ``(n, d)``, with NaN in the rows that have none.

    ``features`` are those of `features_of`. ``follows`` flags the rows that are one step after the
    row before.
    """
    n, d = normals.shape
    effects = _estimate_row_effects(normals, features, seasons, follows, n_seasons)

    lattice = _LatticeFit(normals, seasons, follows, n_seasons)
    if effects.slopes.any():
        lattice.add_lag(_RowShifts(effects.shifts(features, seasons), effects.direction))
    else:
        lattice.add_lag()

    wanted_lags = max(n_seasons + 2, _MIN_LAGS)
    max_lags = min(wanted_lags, _MAX_LAGS, _MAX_STATE_SIZE // d, n // _ROWS_PER_LAG)
    while len(lattice.fisher) < max_lags:
        n_pairs = lattice.add_lag()
        if n_pairs < _min_pairs(d):
            break

    # The order is the last lag that has any correlation, or one if none has.
    fisher = lattice.fisher
    while len(fisher) > 1 and not fisher[-1].any():
        fisher.pop()
    return Persistence(np.array(fisher), effects)
