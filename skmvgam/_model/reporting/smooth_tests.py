"""Test whether a smooth is zero, by the two tests of Wood (2013, Biometrika 100, parts 1 and 4)."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, xlog1py

from skmvgam._model.core.fits import Fit, place_terms
from skmvgam._solver.linalg import cholesky, inverse
from skmvgam._utils.arrays import TINY, Array

# An eigenvalue below this share of the largest is rounding error.
_NEGLIGIBLE = 1e-13
# The saddlepoint formula is 0 / 0 at the mean, so it is evaluated this far away from there.
_NEAR_MEAN = 1e-3


def _saddlepoint_tail(x: float, weights: Array, df: float) -> float:
    """Return the approximate chance that ``sum(weights * z**2) - x * chi2(df) / df`` is positive.

    The ``z`` are independent standard normals, and the largest weight is one. That difference
    has the cumulant generating function::

        K(t) = -sum(log(1 - 2 * weights * t)) / 2 - log(1 + rate * t * x) / rate

    where ``rate = 2 / df``. For an infinite ``df``, the last term is ``t * x``.
    """
    rate = 2 / df
    n_weights = len(weights)

    def slope(t: float) -> float:
        tilted_weights = weights / (1 - 2 * weights * t)
        tilted_x = x / (1 + rate * t * x)
        return float(tilted_weights.sum() - tilted_x)

    # The saddlepoint solves K'(t) = 0. The bracket lies within the domain of K, which ends at 1/2.
    low = -n_weights / (1 + n_weights / df) / (2 * x)
    margin = min(0.5, 1 / x) / 2
    high = (1 - margin) / 2
    is_bracketed = slope(high) > 0
    t = brentq(slope, low, high) if is_bracketed else high

    # K(t) and K''(t) at the saddlepoint.
    sum_cumulant = -np.log1p(-2 * weights * t).sum() / 2
    scale_cumulant = t * x
    if rate:
        scale_cumulant = np.log1p(rate * t * x) / rate
    cumulant = sum_cumulant - scale_cumulant

    tilted_weights = weights / (1 - 2 * weights * t)
    tilted_x = x / (1 + rate * t * x)
    sum_curvature = 2 * (tilted_weights**2).sum()
    scale_curvature = rate * tilted_x**2
    curvature = sum_curvature + scale_curvature

    # The tail is 1 - Phi(w + log(u / w) / w).
    w = np.sign(t) * np.sqrt(-2 * cumulant)
    u = t * np.sqrt(curvature)
    correction = np.log(u / w) / w
    return float(ndtr(-w - correction))


def weighted_chi2_tail(statistic: float, weights: Array, df: float) -> float:
    """Return the chance that a weighted sum of squared normals exceeds the statistic.

    With a finite ``df`` the sum is first divided by an independent estimate of its scale. This is
    Lugannani and Rice's saddlepoint approximation, in Barndorff-Nielsen's form, which is good to
    a few percent in any tail.
    """
    largest = weights.max()
    x = statistic / largest
    weights = weights / largest
    if not x > _NEGLIGIBLE:
        return 1.0

    mean = weights.sum()
    is_near_mean = abs(x / mean - 1) < _NEAR_MEAN
    if is_near_mean:
        return _saddlepoint_tail(mean * (1 + _NEAR_MEAN), weights, df)
    return _saddlepoint_tail(min(x, 1 / _NEGLIGIBLE), weights, df)


def _square_root(matrix: Array) -> Array:
    """Return a square ``R`` such that ``R.T @ R`` is the matrix, which may be singular."""
    # Scaling to a unit diagonal keeps the result accurate whatever the coefficients' units.
    diagonal = np.maximum(matrix.diagonal(), TINY)
    units = np.sqrt(diagonal)
    scaled = matrix / units / units[:, None]
    eigenvalues, eigenvectors = np.linalg.eigh(scaled)
    roots = np.sqrt(np.maximum(eigenvalues, 0))
    return roots[:, None] * eigenvectors.T * units


def _wald_test(coef: Array, covariance: Array, information: Array, rank: float, df: float) -> float:
    """Return the p-value of a Wald test that a smooth's values at the data are zero.

    It uses the ``rank`` leading eigenvectors of the covariance of those values, which are the
    directions that the penalty shrinks least. The rank may be fractional.
    """
    root = _square_root(information)
    covariance_of_values = root @ covariance @ root.T
    variances, directions = np.linalg.eigh(covariance_of_values)
    is_usable = variances > _NEGLIGIBLE * variances[-1]
    largest_first = np.flatnonzero(is_usable)[::-1]
    if not len(largest_first):
        return np.nan
    projections = (root @ coef) @ directions[:, largest_first]
    z = projections / np.sqrt(variances[largest_first])

    rank = np.clip(rank, 1, len(z))
    whole_rank, fraction = divmod(rank, 1)
    k = int(whole_rank)
    statistic = z[:k] @ z[:k]
    if not fraction:
        return weighted_chi2_tail(statistic, np.ones(k), df)

    # A fractional rank blends in one more direction: z[k - 1] and z[k] enter the statistic
    # through the quadratic form of this matrix.
    off_diagonal = np.sqrt(fraction * (1 - fraction) / 2)
    blend = [[1, off_diagonal], [off_diagonal, fraction]]
    blended_weights = np.linalg.eigvalsh(blend)
    weights = np.append(np.ones(k - 1), blended_weights)
    squares = statistic + fraction * z[k] ** 2
    cross_term = 2 * off_diagonal * z[k - 1] * z[k]

    # The sign of that direction is arbitrary, so the p-value is the average over both.
    p_minus = weighted_chi2_tail(squares - cross_term, weights, df)
    p_plus = weighted_chi2_tail(squares + cross_term, weights, df)
    return (p_minus + p_plus) / 2


def _score_test(score: Array, variance: Array, metric: Array, df: float) -> float:
    """Return the p-value of ``score @ metric @ score``, for a term that is penalised throughout.

    ``variance`` is the covariance matrix that the score has if the term is zero.
    """
    root = _square_root(metric)
    weights = np.linalg.eigvalsh(root @ variance @ root.T)
    if weights[-1] <= 0:
        return np.nan
    statistic = float(score @ metric @ score)
    return weighted_chi2_tail(statistic, np.maximum(weights, TINY), df)


class _Posterior:
    """The posterior of those of a fit's coefficients that are not aliased."""

    def __init__(self, fit: Fit) -> None:
        """Derive all else that the tests need from the coefficients and their covariance."""
        solution = fit.solution
        kept = np.flatnonzero(~solution.aliased)
        kept_block = np.ix_(kept, kept)
        self._kept = kept
        self._df = solution.residual_df
        self._coef = solution.coef[kept]
        self._covariance = solution.covariance[kept_block]
        self._adjusted_covariance = fit.covariance[kept_block]

        factor = cholesky(self._covariance, np.zeros(len(kept)))
        self._is_singular = factor is None
        precision = np.nan if factor is None else inverse(factor)

        # The penalties and the data's information, both over the error variance.
        self._penalty = solution.prior_precision()[kept]
        self._information = precision - np.diag(self._penalty)

        # The diagonal of 2 F - F @ F, where F = covariance @ information. Unlike the effective
        # degrees of freedom, which are the diagonal of F, these allow for smoothing bias.
        self._ranks = 1 - self._penalty * (self._covariance**2 @ self._penalty)

    def p_value(self, start: int, penalties: Array) -> float:
        """Return the p-value of one smooth, or NaN if it cannot be tested.

        Its coefficients begin at position ``start`` of the fit. ``penalties`` holds the diagonal
        of each of its penalties, ``(n_penalties, n_coefficients)``.
        """
        stop = start + penalties.shape[1]
        first, last = np.searchsorted(self._kept, [start, stop])
        if self._is_singular or first == last:
            return np.nan
        own = slice(first, last)
        coef = self._coef[own]
        covariance = self._covariance[own, own]
        adjusted_covariance = self._adjusted_covariance[own, own]

        is_penalised = penalties.any(axis=0)
        if not is_penalised.all():
            rank = self._ranks[own].sum()
            information = self._information[own, own]
            return _wald_test(coef, adjusted_covariance, information, rank, self._df)

        # With one variance component this is a likelihood ratio test. With several, the estimated
        # mix would favour whichever of them chance has made large, so a fixed mix is used.
        if len(penalties) == 1:
            metric = covariance
        else:
            normalised = penalties / penalties.max(axis=1, keepdims=True)
            fixed_mix = normalised.sum(axis=0)
            metric = np.diag(1 / fixed_mix)

        precision = np.linalg.inv(covariance)
        score = precision @ coef
        penalty = np.diag(self._penalty[own])
        score_variance = precision @ adjusted_covariance @ precision - penalty
        return _score_test(score, score_variance, metric, self._df)


def _corrected_minimum(p_values: list[float]) -> float:
    """Return the least p-value, corrected for their number. NaNs are not counted."""
    tested = [p for p in p_values if not np.isnan(p)]
    if not tested:
        return np.nan

    # Sidak's correction for m tests is 1 - (1 - p)**m.
    log_complement = xlog1py(len(tested), -min(tested))
    return float(-np.expm1(log_complement))


def smooth_p_values(fit: Fit) -> list[float]:
    """Return a p-value for each term of a fit, in order, with NaN for one that is not a smooth.

    A term with a smooth for each level of a factor gets their least p-value, corrected for their
    number.
    """
    placed_terms = list(place_terms(fit.components))
    p_values = [np.nan] * len(placed_terms)
    if not any(placed.term.is_smooth for placed in placed_terms):
        return p_values

    posterior = _Posterior(fit)
    for i, placed in enumerate(placed_terms):
        penalties = placed.term.core_penalties
        if penalties is None:
            continue
        coefs = placed.coefs
        starts = range(coefs.start, coefs.stop, placed.term.core_size)
        level_p_values = [posterior.p_value(start, penalties) for start in starts]
        p_values[i] = _corrected_minimum(level_p_values)
    return p_values
