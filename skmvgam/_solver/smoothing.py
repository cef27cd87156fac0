"""The Laplace approximation to the marginal likelihood of the smoothing parameters.

It is computed from a second-order expansion of the log-likelihood, so its cost does not depend on
the number of rows. `smoothing_search` maximises it.

Below, ``S_i`` is penalty ``i`` times its smoothing parameter, and ``S`` is their sum. ``H`` is the
Hessian of minus the log-likelihood, ``V = inv(H + S)``, and ``b`` is the penalised optimum.
"""

from dataclasses import dataclass

import numpy as np

from skmvgam._solver import linalg
from skmvgam._solver.objective import Expansion
from skmvgam._utils.arrays import TINY, Array

# An entry below this share of a penalty's largest does not count toward its balanced value.
_NEGLIGIBLE_PENALTY = 1e-6
# The relative rounding error of a residual sum of squares.
_SQUARES_NOISE = 1e-14
# Wiggliness is kept above this, so that it has a logarithm.
_MIN_WIGGLINESS = 1e-12


def balanced_log_smoothing(hessian: Array, penalties: Array) -> Array:
    """Return, for each penalty, the log smoothing parameter at which it weighs as much as the data.

    That balanced value is the mean of ``log(H[j, j] / penalty[j])`` over the coefficients that it
    penalises and the data inform, or zero if there are none.
    """
    information = hessian.diagonal()
    has_information = information > 0
    largest = penalties.max(axis=1, initial=0)
    is_substantial = penalties > _NEGLIGIBLE_PENALTY * largest[:, None]
    counted = is_substantial & has_information

    # A coefficient that no penalty counts is counted by all that touch it, however slightly.
    uncounted = ~counted.any(axis=0)
    counted |= (penalties > 0) & has_information & uncounted

    balanced = np.zeros(len(penalties))
    for i, columns in enumerate(counted):
        if columns.any():
            ratios = information[columns] / penalties[i][columns]
            balanced[i] = np.log(ratios).mean()
    return balanced


@dataclass(frozen=True)
class Point:
    """The penalised optimum of an expansion at one choice of smoothing parameters."""

    log_smoothing: Array
    #: The log marginal likelihood, up to a constant. For a likelihood, the expansion's own value
    #: is left out.
    criterion: float
    coef: Array
    #: The lower Cholesky factor of the penalised Hessian.
    factor: Array
    #: For least squares the profiled variance, and otherwise one.
    scale: float


@dataclass(frozen=True)
class CriterionDerivatives:
    """The criterion's derivatives in the ``m`` log smoothing parameters.

    At the optimum, ``allowed`` and ``used``, both ``(m,)``, are equal.
    """

    #: The wiggliness that the prior expects beyond the posterior's: ``tr(pinv(S) S_i - V S_i)``.
    allowed: Array
    #: The wiggliness of the estimate: ``b' S_i b / scale``.
    used: Array
    #: The Hessian of minus the criterion, ``(m, m)``.
    hessian: Array

    @property
    def gradient(self) -> Array:
        return (self.allowed - self.used) / 2

    @property
    def fellner_schall(self) -> Array:
        """The update of Wood and Fasiolo (2017), on the log scale."""
        return np.log(self.allowed / self.used)


class MarginalLikelihood:
    """The criterion for one expansion, as a function of the log smoothing parameters.

    For least squares, which gives ``n_profiled``, the expansion is exact. The error variance is
    then profiled out, and the criterion is REML.
    """

    def __init__(self, expansion: Expansion, penalties: Array, n_profiled: float | None) -> None:
        """``penalties`` is ``(m, p)``, with the diagonal of one penalty in each row."""
        self._expansion = expansion
        self.penalties = penalties
        self._penalised = penalties.any(axis=0)
        self.is_exact = n_profiled is not None
        self._residual_df = None
        if n_profiled is not None:
            n_unpenalised = (~self._penalised).sum()
            self._residual_df = n_profiled - n_unpenalised

    def at(self, log_smoothing: Array) -> Point | None:
        """Evaluate the criterion, or return None where the penalised Hessian is singular."""
        start = self._expansion
        penalty = np.exp(log_smoothing) @ self.penalties
        factor = linalg.penalised_cholesky(start.hessian, penalty)
        if factor is None:
            return None

        # One Newton step reaches the optimum. `fit` is the penalised value there, less start.value.
        gradient = start.gradient - penalty * start.coef
        step = linalg.solve(factor, gradient)
        wiggliness = penalty @ start.coef**2
        fit = (gradient @ step - wiggliness) / 2
        scale = 1.0
        if self._residual_df is not None:
            # An exact fit has no residual, and rounding error then stands in for it.
            rounding_error = -_SQUARES_NOISE * start.value
            penalised_value = start.value + fit
            penalised_squares = max(-2 * penalised_value, rounding_error, TINY)
            fit = -self._residual_df / 2 * np.log(penalised_squares)
            scale = penalised_squares / self._residual_df

        # These are half the log determinants of S, on its range, and of H + S.
        from_prior = np.log(penalty[self._penalised]).sum() / 2
        from_posterior = np.log(factor.diagonal()).sum()
        criterion = fit + (from_prior - from_posterior)
        coef = start.coef + step
        return Point(log_smoothing, float(criterion), coef, factor, float(scale))

    def slopes(self, point: Point) -> CriterionDerivatives:
        """Return the criterion's first and second derivatives at a point, with ``H`` held fixed."""
        smoothing = np.exp(point.log_smoothing)
        penalties = smoothing[:, None] * self.penalties
        total_penalty = penalties.sum(axis=0)
        # Row i of `shares` is the diagonal of pinv(S) S_i, and of `penalised_coef` is S_i b.
        shares = penalties[:, self._penalised] / total_penalty[self._penalised]
        penalised_coef = penalties * point.coef
        covariance = linalg.inverse(point.factor)

        prior_traces = shares.sum(axis=1)
        posterior_traces = penalties @ covariance.diagonal()
        allowed = prior_traces - posterior_traces
        used = penalised_coef @ point.coef / point.scale

        # Off its diagonal, twice the Hessian is
        # tr(pinv(S) S_i pinv(S) S_j) - 2 b' S_i V S_j b / scale - tr(V S_i V S_j).
        hessian = np.diag(used - allowed) + shares @ shares.T
        hessian -= 2 * penalised_coef @ covariance @ penalised_coef.T / point.scale
        squared_covariance = np.square(covariance, out=covariance)
        hessian -= penalties @ squared_covariance @ penalties.T
        if self._residual_df is not None:
            # The profiled variance moves with the smoothing parameters too.
            hessian -= np.outer(used, used) / self._residual_df

        allowed = np.maximum(allowed, _MIN_WIGGLINESS)
        used = np.maximum(used, _MIN_WIGGLINESS)
        return CriterionDerivatives(allowed, used, hessian / 2)

    def gains_along(self, point: Point, covariance: Array, i: int, moves: Array) -> Array:
        """Return the criterion's change for each of ``moves`` in log smoothing parameter ``i``.

        ``covariance`` is ``V`` at the point. With the other parameters fixed, one
        eigendecomposition gives the whole profile.
        """
        smoothing = np.exp(point.log_smoothing)
        own_penalty = smoothing[i] * self.penalties[i]
        total_penalty = smoothing @ self.penalties
        at = np.flatnonzero(own_penalty)

        # These are the eigenvalues of sqrt(S_i) V sqrt(S_i), and sqrt(S_i) b in its eigenvectors.
        root = np.sqrt(own_penalty[at])
        scaled_covariance = covariance[np.ix_(at, at)] * root * root[:, None]
        values, vectors = np.linalg.eigh(scaled_covariance)
        projections = vectors.T @ (root * point.coef[at])

        # A move adds change * S_i to H + S, which multiplies its determinant by 1 + change * value
        # for each eigenvalue. That is computed in a form that stays positive.
        multiplier = np.exp(moves)[:, None]
        change = np.expm1(moves)[:, None]
        posterior_ratios = multiplier - change * np.maximum(1 - values, _MIN_WIGGLINESS)
        share = own_penalty[at] / total_penalty[at]
        prior_ratios = 1 - share + share * multiplier

        fit_gains = -(change / posterior_ratios) @ projections**2 / 2
        if self._residual_df is not None:
            penalised_squares = point.scale * self._residual_df
            squares_ratios = np.maximum(1 - 2 * fit_gains / penalised_squares, _SQUARES_NOISE)
            fit_gains = -self._residual_df / 2 * np.log(squares_ratios)
        determinant_gains = np.log(prior_ratios / posterior_ratios).sum(axis=1) / 2
        return fit_gains + determinant_gains
