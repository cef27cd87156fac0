"""Shrink the constant part of the dependence, toward structures that held-out rows choose.

The residuals' covariance is estimated as a mixture of `structures`. Its Cholesky decomposition then
fixes the intercept of each element of T, and the equations fit all else.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from skmvgam._distributions.core.truncated import gibbs_impute, own_generator
from skmvgam._model.core.residuals import Residuals, Shrunk
from skmvgam._model.covariance.structures import structures
from skmvgam._solver.degrees_of_freedom import fit_degrees_of_freedom
from skmvgam._utils.arrays import TINY, Array
from skmvgam._utils.parallel import stop_if_cancelled

# The rows are cut into this many stretches, or the second number if there are so many responses.
_N_FOLDS = (10, 5)
_MANY_RESPONSES = 100
# Shrinkage is used only if it gains this many nats in a held-out row.
_LEAST_GAIN = 0.02
# The mixture is built in this many rounds, each of which may give each structure one of these
# shares.
_N_ROUNDS = 2
_SHARES = (0.03, 0.1, 0.25, 0.5)
# Missing residuals are drawn, and the rows' weights found, in this many rounds.
_N_PRELIMINARY = 4
# Those rounds shrink the correlations as by this many rows for each response.
_PRELIMINARY_ROWS = 0.1


def _covariance(values: Array, weights: Array) -> Array:
    return (values.T * weights) @ values / weights.sum()


def _whitening(covariance: Array) -> Array:
    return solve_triangular(np.linalg.cholesky(covariance), np.eye(len(covariance)), lower=True)


def _completed_and_evened(values: Array, weights: Array) -> Array:
    """Return rows ``(n, d)`` of about unit variance, with draws for NaN, and of a normal's radii.

    A row is scaled by its weight under a t. That serves heavy tails and a varying spread alike.
    """
    n, d = values.shape
    is_missing = np.isnan(values)
    limits = np.where(is_missing, -np.inf, values), np.where(is_missing, np.inf, values)
    rng = own_generator()
    filled, factors = np.nan_to_num(values), np.ones(n)
    share = _PRELIMINARY_ROWS * d / (weights.sum() + _PRELIMINARY_ROWS * d)
    for _ in range(_N_PRELIMINARY):
        covariance = _covariance(filled, weights * factors)
        whitening = _whitening(covariance + share * np.diag(covariance.diagonal() + TINY))
        if is_missing.any():
            filled = gibbs_impute(*limits, whitening[None], rng, n_sweeps=2, start=filled)
        # A row's distance is taken as it would be had the row been left out.
        distances = ((filled @ whitening.T) ** 2).sum(axis=1)
        leverage = factors * distances / (weights * factors).sum()
        distances /= np.maximum(1 - leverage, share)
        df, scale = fit_degrees_of_freedom(distances, np.full(n, d), weights)
        factors = (df + d) / (df + distances / scale)
    return filled * np.sqrt(factors)[:, None]


def _candidates(values: Array, weights: Array, n_rows: float) -> Array:
    """Return each structure's covariance matrix, ``(structures, d, d)``."""
    stop_if_cancelled()
    covariance = _covariance(values, weights)
    sizes = np.sqrt(covariance.diagonal())
    sizes = np.where(sizes > 0, sizes, 1)
    correlation = covariance / np.outer(sizes, sizes)
    np.fill_diagonal(correlation, 1)
    return np.array(list(structures(correlation, n_rows))) * np.outer(sizes, sizes)


class _Folds:
    """Judges mixtures of the structures by the rows that each fold leaves out."""

    def __init__(self, values: Array, weights: Array) -> None:
        n, d = values.shape
        n_folds = min(_N_FOLDS[d >= _MANY_RESPONSES], n)
        folds = np.arange(n) * n_folds // n
        self._d = d
        self._candidates, self._held_out = [], []
        for fold in range(n_folds):
            is_out = folds == fold
            self._candidates.append(_candidates(values[~is_out], weights[~is_out], weights.sum()))
            # The held-out rows matter only through their products, so d rows stand for them.
            rows = values[is_out] * np.sqrt(weights[is_out] / weights.sum())[:, None]
            self._held_out.append(np.transpose(np.linalg.qr(rows, mode="r")))
        self.n_structures = len(self._candidates[0])

    def judged(self, shares: Array) -> tuple[float, float]:
        """Return a row's loss under the best factor on the covariance, and that factor."""
        distance = log_determinant = 0.0
        for candidates, rows in zip(self._candidates, self._held_out, strict=True):
            try:
                root = np.linalg.cholesky(np.tensordot(shares, candidates, axes=1))
            except np.linalg.LinAlgError:
                return np.inf, 1.0
            distance += (solve_triangular(root, rows, lower=True, check_finite=False) ** 2).sum()
            log_determinant += 2 * np.log(root.diagonal()).sum() / len(self._candidates)
        factor = distance / self._d
        return (log_determinant + self._d * np.log(factor)) / 2, factor

    def best_shares(self) -> Array:
        """Start from the best structure, and mix in any other that lowers the loss."""
        alone = np.eye(self.n_structures)
        losses = [self.judged(shares)[0] for shares in alone]
        best, least = alone[np.argmin(losses)], min(losses)
        for other in np.tile(alone[np.argsort(losses)], (_N_ROUNDS, 1)):
            stop_if_cancelled()
            start = best
            for share in _SHARES:
                tried = (1 - share) * start + share * other
                loss, _ = self.judged(tried)
                if loss >= least:
                    break
                best, least = tried, loss
        return best


def overfitting_loss(d: int, n_rows: float) -> float:
    """Return the nats that estimating all the correlations costs in a new row: 1 / 2n for each."""
    return d * (d - 1) / 2 / (2 * n_rows)


def _effective_rows(values: Array, weights: Array) -> float:
    """Return how many independent rows would estimate a correlation as well as these ``(n, d)``.

    By Bartlett's formula, autocorrelations of ``rho^lag`` multiply its variance by
    ``(1 + rho²) / (1 - rho²)``.
    """
    filled = np.nan_to_num(values)
    rho = (filled[1:] * filled[:-1]).sum(axis=0) / ((filled**2).sum(axis=0) + TINY)
    squared = np.mean(rho**2)
    fewest = (weights @ ~np.isnan(values)).min()
    return float(fewest * (1 - squared) / (1 + squared)) + TINY


def with_shrinkage(
    residuals: Residuals, times: Array | None, n_rows: int | None = None
) -> Residuals:
    """Return the residuals with their shrunk covariance, unless the rows are plentiful.

    It is estimated from the first ``n_rows``, or all. Without ``times``, their order stands in.
    """
    if len(residuals.values) < 2:
        return residuals
    rows = slice(n_rows) if times is None else np.argsort(times, kind="stable")
    values, weights = residuals.values.T[rows], residuals.table.weights[rows]
    is_used = (weights > 0) & ~np.isnan(values).all(axis=1)
    values, weights = values[is_used], weights[is_used]
    if overfitting_loss(values.shape[1], _effective_rows(values, weights)) < _LEAST_GAIN:
        return residuals
    units = np.sqrt(np.nanmean(values**2, axis=0)) + TINY
    values = _completed_and_evened(values / units, weights)

    folds = _Folds(values, weights)
    shares = folds.best_shares()
    loss, factor = folds.judged(shares)
    unshrunk, _ = folds.judged(np.eye(len(shares))[0])
    if unshrunk - loss < _LEAST_GAIN and len(values) > 3 * values.shape[1]:
        return residuals
    mixture = np.tensordot(shares, _candidates(values, weights, weights.sum()), axes=1)
    in_units = np.outer(units, units)
    shrunk = Shrunk(factor * mixture * in_units, _covariance(values, weights) * in_units)
    return replace(residuals, shrunk=shrunk)
