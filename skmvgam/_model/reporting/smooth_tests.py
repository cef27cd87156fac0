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


def weighted_chi2_tail(statistic: float, weights: Array, df: float) -> float:
    """The chance that a weighted sum of squared normals exceeds the statistic.

    With a finite ``df`` the sum is first divided by an independent estimate of its scale. This is
    Lugannani and Rice's saddlepoint approximation, which is good to a few percent in any tail.
    """
    x, weights, rate = statistic / weights.max(), weights / weights.max(), 2 / df
    if not x > _NEGLIGIBLE:
        return 1.0

    def tail(x: float) -> float:
        def slope(t: float) -> float:
            return float((weights / (1 - 2 * weights * t)).sum() - x / (1 + rate * t * x))

        low, high = -len(weights) / (1 + len(weights) / df) / (2 * x), (1 - min(0.5, 1 / x) / 2) / 2
        t = brentq(slope, low, high) if slope(high) > 0 else high
        scale_part = np.log1p(rate * t * x) / rate if rate else t * x
        cumulant = -np.log1p(-2 * weights * t).sum() / 2 - scale_part
        curvature = 2 * ((weights / (1 - 2 * weights * t)) ** 2).sum()
        curvature += rate * (x / (1 + rate * t * x)) ** 2
        w, u = np.sign(t) * np.sqrt(-2 * cumulant), t * np.sqrt(curvature)
        return float(ndtr(-w - np.log(u / w) / w))

    mean = weights.sum()
    return tail(
        mean * (1 + _NEAR_MEAN) if abs(x / mean - 1) < _NEAR_MEAN else min(x, 1 / _NEGLIGIBLE)
    )


def _root(matrix: Array) -> Array:
    """``R``, with ``R.T @ R`` the matrix, which may be singular."""
    units = np.sqrt(np.maximum(matrix.diagonal(), TINY))
    values, vectors = np.linalg.eigh(matrix / units / units[:, None])
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * units


def _test_values(
    coef: Array, covariance: Array, information: Array, rank: float, df: float
) -> float:
    """A Wald test of the values at the data, in their ``rank`` best determined directions."""
    root = _root(information)
    variances, directions = np.linalg.eigh(root @ covariance @ root.T)
    usable = np.flatnonzero(variances > _NEGLIGIBLE * variances[-1])[::-1]
    if not len(usable):
        return np.nan
    z = (root @ coef) @ directions[:, usable] / np.sqrt(variances[usable])
    whole, part = divmod(np.clip(rank, 1, len(z)), 1)
    k = int(whole)
    if not part:
        return weighted_chi2_tail(z[:k] @ z[:k], np.ones(k), df)
    # A fractional rank blends in one more direction, whose sign is arbitrary: average over both.
    cross = np.sqrt(part * (1 - part) / 2)
    weights = np.append(np.ones(k - 1), np.linalg.eigvalsh([[1, cross], [cross, part]]))
    centre, swing = z[:k] @ z[:k] + part * z[k] ** 2, 2 * cross * z[k - 1] * z[k]
    return float(np.mean([weighted_chi2_tail(centre + s * swing, weights, df) for s in (-1, 1)]))


def _test_scores(score: Array, variance: Array, metric: Array, df: float) -> float:
    """For a term that is penalised throughout: is its score, in this metric, larger than chance?"""
    root = _root(metric)
    weights = np.linalg.eigvalsh(root @ variance @ root.T)
    if weights[-1] <= 0:
        return np.nan
    return weighted_chi2_tail(float(score @ metric @ score), np.maximum(weights, TINY), df)


class _Posterior:
    """A fit's coefficients that are not aliased. All else that the tests need follows from them."""

    def __init__(self, fit: Fit) -> None:
        solution = fit.solution
        self._kept, self._df = np.flatnonzero(~solution.aliased), solution.residual_df
        self._coef = solution.coef[self._kept]
        self._covariance = solution.covariance[np.ix_(self._kept, self._kept)]
        self._adjusted = fit.covariance[np.ix_(self._kept, self._kept)]
        self._factor = cholesky(self._covariance, np.zeros(len(self._kept)))

        # The penalties and the data's information, both over the error variance.
        self._penalty = solution.prior_precision()[self._kept]
        precision = np.nan if self._factor is None else inverse(self._factor)
        self._information = precision - np.diag(self._penalty)
        # Unlike the effective degrees of freedom, these allow for smoothing bias.
        self._ranks = 1 - self._penalty * (self._covariance**2 @ self._penalty)

    def test(self, start: int, diagonals: Array) -> float:
        """The p-value of the smooth whose coefficients start here, and have these penalties."""
        own = slice(*np.searchsorted(self._kept, [start, start + diagonals.shape[1]]))
        if self._factor is None or own.start == own.stop:
            return np.nan
        coef, plain, adjusted = (
            self._coef[own],
            self._covariance[own, own],
            self._adjusted[own, own],
        )
        if not diagonals.any(axis=0).all():
            rank = self._ranks[own].sum()
            return _test_values(coef, adjusted, self._information[own, own], rank, self._df)
        # With one variance component this is a likelihood ratio test. With several, the estimated
        # mix would favour whichever of them chance has made large, so a fixed mix is used.
        fixed = (diagonals / diagonals.max(axis=1, keepdims=True)).sum(axis=0)
        metric, precision = (
            plain if len(diagonals) == 1 else np.diag(1 / fixed),
            np.linalg.inv(plain),
        )
        variance = precision @ adjusted @ precision - np.diag(self._penalty[own])
        return _test_scores(precision @ coef, variance, metric, self._df)


def smooth_p_values(fit: Fit) -> list[float]:
    """For each term of a fit, in order; NaN for one that is not a smooth.

    A smooth for each level of a factor gets their least p-value, corrected for their number.
    """
    placed = list(place_terms(fit.components))
    posterior = _Posterior(fit) if any(p.term.is_smooth for p in placed) else None
    p_values = np.full(len(placed), np.nan)
    for i, (_, term, coefs, _) in enumerate(placed):
        if posterior is not None and term.core_penalties is not None:
            starts = range(coefs.start, coefs.stop, term.core_size)
            each = [p for s in starts if not np.isnan(p := posterior.test(s, term.core_penalties))]
            p_values[i] = -np.expm1(xlog1py(len(each), -min(each))) if each else np.nan
    return p_values.tolist()
