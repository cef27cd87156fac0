"""Shrink the constant part of the dependence, toward structures that held-out rows choose.

The residuals' covariance is estimated as a mixture of `structures`. Its Cholesky decomposition then
fixes the intercept of each element of T, and the equations fit all else.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from skmvgam._distributions.core.matrices import transposed
from skmvgam._distributions.core.truncated import gibbs_impute, own_generator
from skmvgam._model.core.residuals import Residuals, Shrunk
from skmvgam._model.covariance.structures import structures
from skmvgam._solver.degrees_of_freedom import fit_degrees_of_freedom
from skmvgam._utils.arrays import TINY, Array
from skmvgam._utils.parallel import stop_if_cancelled

# The rows are cut into this many stretches.
_N_FOLDS = 5
# Shrinkage is used only if it gains this many nats in a held-out row.
_LEAST_GAIN = 0.02
# The mixture takes at most this many steps, and stops once one gains under this many nats in a row.
_MAX_STEPS = 10
_TOLERANCE = 0.005
# A step keeps this part of the old shares, so that the mixture stays positive definite.
_DAMPING = 0.1
# Structures may coincide, so this share is added to the diagonal of their information.
_RIDGE = 1e-8
# Missing residuals are drawn, and the rows' weights found, in this many rounds.
_N_PRELIMINARY = 2
_N_SWEEPS = 5
# Those rounds shrink the correlations as by this many rows for each response.
_PRELIMINARY_ROWS = 0.1


def _covariance(values: Array, weights: Array) -> Array:
    return (values.T * weights) @ values / weights.sum()


def _pairwise_covariance(filled: Array, is_known: Array, weights: Array) -> Array:
    """Return each pair's correlation on its own rows, made positive semidefinite."""
    squares = ((filled**2).T * weights) @ is_known
    pairwise = (filled.T * weights) @ filled / (np.sqrt(squares * squares.T) + TINY)
    values, vectors = np.linalg.eigh(pairwise)
    return (vectors * np.maximum(values, 0)) @ vectors.T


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
    for round_number in range(_N_PRELIMINARY):
        if is_missing.any() and not round_number:
            covariance = _pairwise_covariance(filled, ~is_missing, weights)
        else:
            covariance = _covariance(filled, weights * factors)
        whitening = _whitening(covariance + share * np.diag(covariance.diagonal() + TINY))
        if is_missing.any():
            filled = gibbs_impute(*limits, whitening[None], rng, n_sweeps=_N_SWEEPS, start=filled)
        # A row's distance is taken as it would be had the row been left out.
        distances = ((filled @ whitening.T) ** 2).sum(axis=1)
        leverage = factors * distances / (weights * factors).sum()
        distances /= np.maximum(1 - leverage, share)
        df, scale = fit_degrees_of_freedom(distances, np.full(n, d), weights)
        factors = (df + d) / (df + distances / scale)
    return filled * np.sqrt(factors)[:, None]


def _structures_of(covariances: Array, n_rows: float) -> Array:
    """Return each structure's estimate, ``(m, s, d, d)``, from sample covariances ``(m, d, d)``."""
    sizes = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    sizes = np.where(sizes > 0, sizes, 1)
    units = sizes[:, :, None] * sizes[:, None]
    correlations = np.where(np.eye(units.shape[1], dtype=bool), 1, covariances / units)
    return structures(correlations, n_rows) * units[:, None]


class _Folds:
    """Judges mixtures of the structures by the rows that each fold leaves out."""

    def __init__(self, values: Array, weights: Array) -> None:
        n_folds = min(_N_FOLDS, len(values))
        parts = zip(np.array_split(values, n_folds), np.array_split(weights, n_folds), strict=True)
        products, sizes = map(
            np.array, zip(*(((v.T * w) @ v, w.sum()) for v, w in parts), strict=True)
        )
        #: The covariance of all the rows, ``(d, d)``.
        self.sample = products.sum(axis=0) / sizes.sum()
        of_training = (products.sum(axis=0) - products) / (sizes.sum() - sizes)[:, None, None]
        estimates = _structures_of(np.array([self.sample, *of_training]), sizes.sum())
        #: Its structures, ``(s, d, d)``.
        self.structures = estimates[0]
        self._of_training = estimates[1:]
        self._held_out = products * n_folds / sizes.sum()

    def _judged(self, shares: Array) -> tuple[float, float, Array]:
        """Return a row's loss under the best factor on a mixture, that factor, and the inverses."""
        mixtures = np.tensordot(self._of_training, shares, axes=(1, 0))
        signs, log_determinants = np.linalg.slogdet(mixtures)
        if (signs <= 0).any():
            return np.inf, 1.0, mixtures
        inverses = np.linalg.inv(mixtures)
        d = mixtures.shape[1]
        factor = max((inverses * self._held_out).sum() / len(mixtures) / d, TINY)
        return (log_determinants.mean() + d * np.log(factor)) / 2, factor, inverses / factor

    def unshrunk_loss(self) -> float:
        return self._judged(np.eye(len(self.structures))[0])[0]

    def _scoring_step(self, inverses: Array) -> Array:
        """Return the shares that Fisher scoring proposes, of which none is negative.

        They regress the held-out covariance H on the structures S, in the metric of the present
        inverse P: the information is ``tr(P S_k P S_l)``, and the moments are ``tr(P S_k P H)``.
        """
        n_structures = len(self.structures)
        information = np.zeros((n_structures, n_structures))
        moments = np.zeros(n_structures)
        for inverse, own, held_out in zip(inverses, self._of_training, self._held_out, strict=True):
            relative = own @ inverse
            flipped = transposed(relative).reshape(n_structures, -1)
            information += relative.reshape(n_structures, -1) @ flipped.T
            moments += flipped @ (held_out @ inverse).ravel()
        root = np.linalg.cholesky(information + _RIDGE * np.diag(information.diagonal()))
        return nnls(root.T, np.linalg.solve(root, moments))[0]

    def best_mixture(self) -> tuple[Array, float]:
        """Return the shares, which add up to the best factor, and their loss."""
        shares = np.ones(len(self.structures))
        least, factor, inverses = self._judged(shares)
        shares *= factor
        for _ in range(_MAX_STEPS):
            stop_if_cancelled()
            tried = _DAMPING * shares + (1 - _DAMPING) * self._scoring_step(inverses)
            loss, factor, inverses = self._judged(tried)
            gain = least - loss
            if gain > 0:
                shares, least = factor * tried, loss
            if gain < _TOLERANCE:
                break
        return shares, least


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
    shares, loss = folds.best_mixture()
    if len(values) > 3 * values.shape[1] and folds.unshrunk_loss() - loss < _LEAST_GAIN:
        return residuals
    in_units = np.outer(units, units)
    mixture = np.tensordot(shares, folds.structures, axes=1)
    shrunk = Shrunk(mixture * in_units, folds.sample * in_units, _whitening(mixture) / units)
    return replace(residuals, shrunk=shrunk)
