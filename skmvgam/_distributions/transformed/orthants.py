"""An elliptical law of which some variables are known exactly, and others only by a range.

Throughout, ``low`` and ``high`` are ``(n, given)``, and describe the first variables of the law.
A variable is known exactly where they are equal. The remaining variables are called the rest.

The ranges' probability is the seeded estimate of Geweke, Hajivassiliou and Keane (GHK): each
variable is drawn within its range, given those before. With one range and a Gaussian, it is exact.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, log_ndtr, logsumexp, ndtri_exp, softmax
from scipy.stats import qmc

from skmvgam._distributions.core.elliptical import Elliptical
from skmvgam._distributions.core.gaussian import GAUSSIAN_DF, GaussianLaw
from skmvgam._distributions.core.maps import Tabulated
from skmvgam._distributions.core.matrices import diagonals, transposed, triangular_root
from skmvgam._distributions.core.scales import TriangularScale
from skmvgam._distributions.core.truncated import draw_between
from skmvgam._solver.families.student import log_generator
from skmvgam._utils.arrays import Array, row_blocks

# The number of Sobol points in the GHK estimate of each row.
_N_POINTS = 256
# A conditional margin is tabulated at these many standard deviations from its mean.
_KNOTS = np.linspace(-6, 6, 37)


@lru_cache(maxsize=16)
def _uniform_points(dimension: int) -> Array:
    """Return seeded Sobol points, ``(dimension, _N_POINTS)``. All rows use the same ones."""
    sobol = qmc.Sobol(dimension, seed=0)
    return sobol.random(_N_POINTS).T


class _Reordered(NamedTuple):
    """A law and what is known of it, with each row's variables in the order of drawing."""

    location: Array  # (n, d)
    cholesky: Array  # (n, d, d), the lower triangular root of the scale, with a positive diagonal
    low: Array  # (n, given)
    high: Array  # (n, given)


class _GivenExact(NamedTuple):
    """What follows from the variables that are known exactly."""

    log_density: Array  # (n, 1), of their values
    distance: Array  # (n, 1), their squared Mahalanobis distance
    location: Array  # (n, d, 1), of all the variables, given them


class _Mixture(NamedTuple):
    """The law of the rest given the first variables, as a mixture of Gaussians in each row.

    Each GHK point gives a component, whose covariance is ``stretch ** 2 * root @ root.T``.
    """

    log_weights: Array  # (n, points); the mean of their exponentials is the likelihood
    centres: Array  # (n, rest, points)
    stretch: Array  # (n, points), the random scale of a t; one for a Gaussian
    root: Array  # (n, rest, rest)


def _drawing_order(law: Elliptical, low: Array, high: Array) -> Array:
    """Return each row's order of the given variables, ``(n, given)``.

    The exact ones come first. The ranges follow from the least likely up, which lowers the
    variance of the estimate.
    """
    n_given = low.shape[1]
    mean = law.location[:, :n_given]
    std = law.std()[:, :n_given]
    standard_low = (low - mean) / std
    standard_high = (high - mean) / std

    # A range that is open at one end has about the probability Phi(score).
    scores = np.minimum(standard_high, -standard_low)
    is_exact = low == high
    scores = np.where(is_exact, -np.inf, scores)
    return np.argsort(scores, axis=1, kind="stable")


def _reorder(law: Elliptical, low: Array, high: Array) -> _Reordered:
    """Put each row's given variables in the order of drawing, and factorise its scale so."""
    n, n_given = low.shape
    d = law.n_responses
    given_order = _drawing_order(law, low, high)
    rest = np.arange(n_given, d)
    rest_order = np.tile(rest, (n, 1))
    order = np.hstack([given_order, rest_order])

    root = law.scale.root()
    root = np.broadcast_to(root, (n, d, d))
    root = np.take_along_axis(root, order[..., None], axis=1)
    cholesky = triangular_root(root)
    pivots = diagonals(cholesky)
    column_signs = np.where(pivots < 0, -1, 1)
    cholesky *= column_signs[:, None]

    location = np.take_along_axis(law.location, order, axis=1)
    low = np.take_along_axis(low, given_order, axis=1)
    high = np.take_along_axis(high, given_order, axis=1)
    return _Reordered(location, cholesky, low, high)


def _condition_on_exact(ordered: _Reordered, n_exact: int, df: Array) -> _GivenExact:
    """Condition on the first ``n_exact`` variables, whose values are known."""
    exact = slice(n_exact)
    scale = TriangularScale(ordered.cholesky[:, exact, exact])
    values = ordered.low[:, exact]
    residuals = values - ordered.location[:, exact]
    white = scale.solve(residuals)
    distance = (white**2).sum(axis=1, keepdims=True)

    log_pivots = np.log(diagonals(scale.lower))
    half_log_det = log_pivots.sum(axis=1, keepdims=True)
    log_density = log_generator(distance, n_exact, df) - half_log_det

    loadings = ordered.cholesky[:, :, exact]
    move = loadings @ white[..., None]
    location = ordered.location[..., None] + move
    return _GivenExact(log_density, distance, location)


def _draw_stretch(df: Array, n_exact: int, distance: Array, uniform: Array) -> Array:
    """Draw the random scale, ``(n, points)``, given which a t is Gaussian.

    Given the exact values, it is ``sqrt((df + distance) / chi2)``, where ``chi2`` has
    ``df + n_exact`` degrees of freedom. If every row is Gaussian already, it is one.
    """
    has_student_rows = (df < GAUSSIAN_DF).any()
    if not has_student_rows:
        n = len(distance)
        n_points = len(uniform)
        return np.ones((n, n_points))
    half_chi2 = gammaincinv((df + n_exact) / 2, uniform)
    return np.sqrt((df + distance) / 2 / half_chi2)


def _ghk_mixture(law: Elliptical, low: Array, high: Array, n_points: int) -> _Mixture:
    """Draw weighted points within the ranges, and return the law of the rest given each point.

    Every row must have the same number of ranges.
    """
    n_given = low.shape[1]
    is_exact = low[0] == high[0]
    n_exact = int(is_exact.sum())
    n_ranges = n_given - n_exact
    df = law.row_df
    ordered = _reorder(law, low, high)
    exact = _condition_on_exact(ordered, n_exact, df)

    # Each range takes one coordinate of the points, and the scale of a t takes the last.
    uniform = _uniform_points(n_ranges + 1)[:, :n_points]
    stretch = _draw_stretch(df, n_exact, exact.distance, uniform[-1])
    for_each_point = np.zeros(n_points)
    log_weights = exact.log_density + for_each_point
    centres = exact.location + for_each_point

    # The GHK recursion. Each innovation is drawn so that its variable is in its range. The point's
    # weight takes on the probability of that, and the later variables' centres move.
    for j in range(n_exact, n_given):
        centre = centres[:, j]
        pivot = ordered.cholesky[:, j, j, None]
        std = pivot * stretch
        start = ordered.low[:, j, None]
        end = ordered.high[:, j, None]
        standard_low = (start - centre) / std
        standard_high = (end - centre) / std
        drawn = draw_between(standard_low, standard_high, uniform[j - n_exact])
        log_weights += drawn.log_mass

        later = slice(j + 1, None)
        innovation = drawn.values * stretch
        loadings = ordered.cholesky[:, later, j, None]
        centres[:, later] += loadings * innovation[:, None]

    rest = slice(n_given, None)
    rest_root = ordered.cholesky[:, rest, rest]
    rest_centres = centres[:, rest]
    return _Mixture(log_weights, rest_centres, stretch, rest_root)


def _mixtures(
    law: Elliptical, low: Array, high: Array, work_per_point: int
) -> Iterator[tuple[Array, _Mixture]]:
    """Yield the rows that have any range, in blocks with equally many, and each block's mixture.

    The blocks leave room for ``work_per_point`` numbers for each variable and point.
    """
    d = law.n_responses
    all_given = low.shape[1] == d
    is_gaussian = isinstance(law, GaussianLaw)
    counts = (low < high).sum(axis=1)

    for n_ranges in np.unique(counts[counts > 0]):
        # The weight of a single Gaussian range does not depend on the draw.
        one_point_is_exact = n_ranges == 1 and all_given and is_gaussian
        n_points = 1 if one_point_is_exact else _N_POINTS
        group = np.flatnonzero(counts == n_ranges)
        width = d * (work_per_point * n_points + d)
        for block in row_blocks(len(group), width):
            rows = group[block]
            block_law = law.take(rows)
            mixture = _ghk_mixture(block_law, low[rows], high[rows], n_points)
            yield rows, mixture


def log_likelihood(law: Elliptical, low: Array, high: Array) -> Array:
    """Return the exact values' log density, plus the ranges' log probability given them, ``(n,)``.

    Here ``low`` and ``high`` describe all the variables.
    """
    total = np.empty(len(law))
    is_exact = low == high
    exact_rows = np.flatnonzero(is_exact.all(axis=1))
    if len(exact_rows):
        values = low[exact_rows]
        exact_law = law.take(exact_rows)
        total[exact_rows] = exact_law.logpdf(values)

    for rows, mixture in _mixtures(law, low, high, work_per_point=4):
        log_weights = mixture.log_weights
        n_points = log_weights.shape[1]
        log_sum = logsumexp(log_weights, axis=1)
        total[rows] = log_sum - np.log(n_points)
    return total


class _Summary(NamedTuple):
    """The moments of the rest given the first variables, and a table of each one's margin."""

    cov: Array  # (n, rest, rest)
    values: Array  # (n, rest, knots)
    scores: Array  # (n, rest, knots), the normal scores of those values


def _summarise_elliptical(law: Elliptical) -> _Summary:
    """Return the covariances of a Gaussian or t, and tabulate its margins."""
    mean = law.mean()[..., None]
    std = law.std()[..., None]
    values = mean + std * _KNOTS
    scores = np.empty(values.shape)
    for i in range(len(_KNOTS)):
        at_knot = values[..., i]
        scores[..., i] = law.normal_scores(at_knot)
    return _Summary(law.cov(), values, scores)


def _mixture_moments(mixture: _Mixture) -> tuple[Array, Array]:
    """Return the means, ``(n, rest)``, and the covariances, ``(n, rest, rest)``."""
    log_weights, centres, stretch, root = mixture
    weights = softmax(log_weights, axis=1)[:, None]
    mean = (weights * centres).sum(axis=2)

    # The covariance of the components' centres, plus the mean of their own covariances.
    deviations = centres - mean[:, :, None]
    between = (weights * deviations) @ transposed(deviations)
    squared_stretch = stretch[:, None] ** 2
    mean_square = (weights * squared_stretch).sum(axis=2)
    within = (mean_square[..., None] * root) @ transposed(root)
    return mean, between + within


def _mixture_scores(mixture: _Mixture, values: Array) -> Array:
    """Return the normal scores of each margin at its tabulated values, ``(n, rest, knots)``."""
    log_weights, centres, stretch, root = mixture
    log_total = logsumexp(log_weights, axis=1, keepdims=True)
    log_shares = log_weights - log_total
    unstretched_std = np.linalg.norm(root, axis=2)
    std = unstretched_std[..., None] * stretch[:, None]

    # Each knot is measured from the nearer tail, whose probability does not round to one.
    # The axes of z are the row, the variable, the knot and the point.
    sides = np.where(_KNOTS > 0, -1.0, 1.0)
    z = values[..., None] - centres[:, :, None]
    z /= std[:, :, None]
    z *= sides[:, None]
    log_terms = log_ndtr(z)
    log_terms += log_shares[:, None, None]
    log_tails = logsumexp(log_terms, axis=3)
    return sides * ndtri_exp(log_tails)


def _summarise_mixture(mixture: _Mixture) -> _Summary:
    """Return the covariances of a mixture, and tabulate its margins."""
    mean, cov = _mixture_moments(mixture)
    std = diagonals(cov)[..., None] ** 0.5
    values = mean[..., None] + std * _KNOTS
    scores = _mixture_scores(mixture, values)
    return _Summary(cov, values, scores)


def given_ranges(law: Elliptical, low: Array, high: Array) -> tuple[GaussianLaw, list[Tabulated]]:
    """Return the law of the rest given the first variables, as a Gaussian copula and its maps.

    Each map takes a standard normal variable of the copula to one of the rest. In a row with a
    range, the true law is a mixture. The result keeps its margins, and has its correlation matrix
    as that of the copula.
    """
    n, n_given = low.shape
    given = list(range(n_given))
    rest = list(range(n_given, law.n_responses))

    # This is right for the rows without a range. In the others, the location stands in for each
    # range, and the results are then replaced.
    is_exact = low == high
    location = law.location[:, :n_given]
    known = np.where(is_exact, low, location)
    conditional = law.condition(given, known, rest)
    assert isinstance(conditional, Elliptical)
    cov, values, scores = _summarise_elliptical(conditional)

    work_per_point = 2 * len(_KNOTS)
    for rows, mixture in _mixtures(law, low, high, work_per_point):
        summary = _summarise_mixture(mixture)
        cov[rows] = summary.cov
        values[rows] = summary.values
        scores[rows] = summary.scores

    inverse_std = 1 / np.sqrt(diagonals(cov))
    correlation = TriangularScale.of_covariance(cov).times(inverse_std)
    n_rest = len(rest)
    zero_mean = np.zeros((n, n_rest))
    copula = GaussianLaw(zero_mean, correlation)
    maps = [Tabulated(scores[:, j], values[:, j]) for j in range(n_rest)]
    return copula, maps
