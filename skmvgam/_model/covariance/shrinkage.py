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
    products = (filled.T * weights) @ filled
    norms = np.sqrt(squares * squares.T) + TINY
    eigenvalues, eigenvectors = np.linalg.eigh(products / norms)
    eigenvalues = np.maximum(eigenvalues, 0)
    return (eigenvectors * eigenvalues) @ eigenvectors.T


def _whitening(covariance: Array) -> Array:
    """Return the inverse of the lower Cholesky factor."""
    root = np.linalg.cholesky(covariance)
    identity = np.eye(len(covariance))
    return solve_triangular(root, identity, lower=True)


def _completed_and_evened(values: Array, weights: Array) -> Array:
    """Return rows ``(n, d)`` of about unit variance, with draws for NaN, and of a normal's radii.

    A row is scaled by its weight under a t. That serves heavy tails and a varying spread alike.
    """
    n, d = values.shape
    is_missing = np.isnan(values)
    has_missing = is_missing.any()
    low = np.where(is_missing, -np.inf, values)
    high = np.where(is_missing, np.inf, values)
    n_prior_rows = _PRELIMINARY_ROWS * d
    share = n_prior_rows / (weights.sum() + n_prior_rows)

    rng = own_generator()
    filled = np.nan_to_num(values)
    factors = np.ones(n)
    for round_number in range(_N_PRELIMINARY):
        if has_missing and round_number == 0:
            covariance = _pairwise_covariance(filled, ~is_missing, weights)
        else:
            covariance = _covariance(filled, weights * factors)
        variances = covariance.diagonal() + TINY
        whitening = _whitening(covariance + share * np.diag(variances))
        if has_missing:
            filled = gibbs_impute(low, high, whitening[None], rng, n_sweeps=_N_SWEEPS, start=filled)

        # A row's distance is taken as it would be had the row been left out.
        whitened = filled @ whitening.T
        distances = (whitened**2).sum(axis=1)
        total_weight = (weights * factors).sum()
        leverage = factors * distances / total_weight
        distances /= np.maximum(1 - leverage, share)

        dimensions = np.full(n, d)
        df, scale = fit_degrees_of_freedom(distances, dimensions, weights)
        factors = (df + d) / (df + distances / scale)
    return filled * np.sqrt(factors)[:, None]


def _structures_of(covariances: Array, n_rows: float) -> Array:
    """Return each structure's estimate, ``(m, s, d, d)``, from sample covariances ``(m, d, d)``."""
    variances = np.diagonal(covariances, axis1=1, axis2=2)
    sds = np.sqrt(variances)
    sds = np.where(sds > 0, sds, 1)
    units = sds[:, :, None] * sds[:, None]
    is_diagonal = np.eye(units.shape[1], dtype=bool)
    correlations = np.where(is_diagonal, 1, covariances / units)
    return structures(correlations, n_rows) * units[:, None]


class _Folds:
    """Judges mixtures of the structures by the rows that each fold leaves out."""

    def __init__(self, values: Array, weights: Array) -> None:
        """Cut the rows ``(n, d)`` into folds, and estimate the structures without each fold."""
        n_folds = min(_N_FOLDS, len(values))
        fold_values = np.array_split(values, n_folds)
        fold_weights = np.array_split(weights, n_folds)
        fold_products = []
        for rows, row_weights in zip(fold_values, fold_weights, strict=True):
            fold_products.append((rows.T * row_weights) @ rows)
        products = np.array(fold_products)
        sizes = np.array([row_weights.sum() for row_weights in fold_weights])

        total_products = products.sum(axis=0)
        total_size = sizes.sum()
        #: The covariance of all the rows, ``(d, d)``.
        self.sample = total_products / total_size
        training_sizes = total_size - sizes
        of_training = (total_products - products) / training_sizes[:, None, None]

        covariances = np.array([self.sample, *of_training])
        estimates = _structures_of(covariances, total_size)
        #: The structures of the covariance of all the rows, ``(s, d, d)``.
        self.structures = estimates[0]
        self._of_training = estimates[1:]
        self._held_out = products * n_folds / total_size

    def _judged(self, shares: Array) -> tuple[float, float, Array]:
        """Return a row's loss under the best factor on a mixture, that factor, and the inverses."""
        mixtures = np.tensordot(self._of_training, shares, axes=(1, 0))
        signs, log_determinants = np.linalg.slogdet(mixtures)
        if (signs <= 0).any():
            return np.inf, 1.0, mixtures

        # The best factor is the mean of tr(M^-1 H) / d, for mixtures M and held-out covariances H.
        inverses = np.linalg.inv(mixtures)
        n_folds, d, _ = mixtures.shape
        mean_trace = (inverses * self._held_out).sum() / n_folds
        factor = max(mean_trace / d, TINY)
        log_determinant = log_determinants.mean() + d * np.log(factor)
        loss = log_determinant / 2
        return loss, factor, inverses / factor

    def unshrunk_loss(self) -> float:
        """Return the loss of the first structure alone, which is the sample covariance."""
        shares = np.zeros(len(self.structures))
        shares[0] = 1
        loss, _, _ = self._judged(shares)
        return loss

    def _scoring_step(self, inverses: Array) -> Array:
        """Return the shares that Fisher scoring proposes, of which none is negative.

        They regress the held-out covariance H on the structures S, in the metric of the present
        inverse P: the information is ``tr(P S_k P S_l)``, and the moments are ``tr(P S_k P H)``.
        """
        n_structures = len(self.structures)
        information = np.zeros((n_structures, n_structures))
        moments = np.zeros(n_structures)
        for fold, inverse in enumerate(inverses):
            held_out = self._held_out[fold]
            relative = self._of_training[fold] @ inverse
            flipped = transposed(relative).reshape(n_structures, -1)
            information += relative.reshape(n_structures, -1) @ flipped.T
            moments += flipped @ (held_out @ inverse).ravel()

        # With information = L L', this is least squares of L^-1 moments on L'.
        ridge = _RIDGE * np.diag(information.diagonal())
        root = np.linalg.cholesky(information + ridge)
        target = np.linalg.solve(root, moments)
        shares, _ = nnls(root.T, target)
        return shares

    def best_mixture(self) -> tuple[Array, float]:
        """Return the shares, which add up to the best factor, and their loss."""
        shares = np.ones(len(self.structures))
        least, factor, inverses = self._judged(shares)
        shares *= factor
        for _ in range(_MAX_STEPS):
            stop_if_cancelled()
            proposed = self._scoring_step(inverses)
            tried = _DAMPING * shares + (1 - _DAMPING) * proposed
            loss, factor, inverses = self._judged(tried)
            gain = least - loss
            if gain > 0:
                shares = factor * tried
                least = loss
            if gain < _TOLERANCE:
                break
        return shares, least


def overfitting_loss(d: int, n_rows: float) -> float:
    """Return the nats that estimating all the correlations costs in a new row: 1 / 2n for each."""
    n_correlations = d * (d - 1) / 2
    return n_correlations / (2 * n_rows)


def _effective_rows(values: Array, weights: Array) -> float:
    """Return how many independent rows would estimate a correlation as well as these ``(n, d)``.

    By Bartlett's formula, autocorrelations of ``rho^lag`` multiply its variance by
    ``(1 + rho²) / (1 - rho²)``.
    """
    filled = np.nan_to_num(values)
    lagged_products = (filled[1:] * filled[:-1]).sum(axis=0)
    squares = (filled**2).sum(axis=0)
    rho = lagged_products / (squares + TINY)
    rho_squared = np.mean(rho**2)

    n_known = weights @ ~np.isnan(values)
    n_effective = n_known.min() * (1 - rho_squared) / (1 + rho_squared)
    return float(n_effective) + TINY


def with_shrinkage(
    residuals: Residuals, times: Array | None, n_rows: int | None = None
) -> Residuals:
    """Return the residuals with their shrunk covariance, unless the rows are plentiful.

    It is estimated from the first ``n_rows``, or all. Without ``times``, their order stands in.
    """
    if len(residuals.values) < 2:
        return residuals

    rows: slice | Array = slice(n_rows)
    if times is not None:
        rows = np.argsort(times, kind="stable")
    values = residuals.values.T[rows]
    weights = residuals.table.weights[rows]
    is_blank = np.isnan(values).all(axis=1)
    is_used = (weights > 0) & ~is_blank
    values = values[is_used]
    weights = weights[is_used]

    n, d = values.shape
    n_effective = _effective_rows(values, weights)
    if overfitting_loss(d, n_effective) < _LEAST_GAIN:
        return residuals

    mean_squares = np.nanmean(values**2, axis=0)
    units = np.sqrt(mean_squares) + TINY
    values = _completed_and_evened(values / units, weights)
    folds = _Folds(values, weights)
    shares, loss = folds.best_mixture()
    may_go_unshrunk = n > 3 * d
    if may_go_unshrunk and folds.unshrunk_loss() - loss < _LEAST_GAIN:
        return residuals

    in_units = np.outer(units, units)
    mixture = np.tensordot(shares, folds.structures, axes=1)
    shrunk = Shrunk(
        covariance=mixture * in_units,
        sample=folds.sample * in_units,
        whitening=_whitening(mixture) / units,
    )
    return replace(residuals, shrunk=shrunk)
