"""Update a solution with new rows, without going back to the earlier ones."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from skmvgam._solver import linalg
from skmvgam._solver.newton import newton
from skmvgam._solver.objective import Expansion, Objective
from skmvgam._solver.solver import Solution
from skmvgam._utils.arrays import Array

# Once a Newton step promises fewer nats than this, it is taken without another pass over the rows.
_LAST_STEP_GAIN = 2.0
# The earlier solution is a close start, so few Newton steps are needed.
_MAX_STEPS = 20


class _Whitened:
    """An objective in coordinates where the solution's posterior is standard normal.

    A position ``u`` stands for the coefficients ``solution.coef + root @ u``. It has one entry for
    each coefficient that is not aliased. As an `Objective`, this class takes positions as ``coef``.
    """

    def __init__(self, objective: Objective, solution: Solution) -> None:
        """Factorise the posterior covariance as ``root @ root.T``."""
        self._objective = objective
        self._centre = solution.coef
        self.n_rows = objective.n_rows
        self.n_profiled = None

        kept = ~solution.aliased
        self.size = int(kept.sum())
        self.root = np.zeros((len(kept), self.size))
        self.root[kept] = linalg.any_root(solution.covariance[kept][:, kept])

    def to_coef(self, position: Array) -> Array:
        return self._centre + self.root @ position

    def value(self, coef: Array) -> float:
        return self._objective.value(self.to_coef(coef))

    def slope(self, coef: Array) -> tuple[float, Array]:
        value, gradient = self._objective.slope(self.to_coef(coef))
        return value, gradient @ self.root

    def expand(self, coef: Array, expected: bool) -> Expansion:
        original = self._objective.expand(self.to_coef(coef), expected)
        gradient = original.gradient @ self.root
        hessian = self.root.T @ original.hessian @ self.root
        return Expansion(coef, original.value, gradient, hessian)


def absorbed(solution: Solution, objective: Objective) -> Solution:
    """Return the solution, updated with the new rows whose log-likelihood is ``objective``.

    The posterior so far serves as the prior, and the smoothing parameters stay as they are.
    """
    whitened = _Whitened(objective, solution)
    # In whitened coordinates the prior is a ridge penalty of one.
    penalty = np.ones(whitened.size)
    prior_mean = np.zeros(whitened.size)
    here = whitened.expand(prior_mean, expected=True)
    here = newton(whitened, here, penalty, enough=_LAST_STEP_GAIN, budget=_MAX_STEPS).expansion

    factor = linalg.cholesky(here.hessian, penalty)
    if factor is None or whitened.size == 0:
        return replace(solution, coef=whitened.to_coef(here.coef))

    posterior_gradient = here.gradient - here.coef
    last_step = linalg.solve(factor, posterior_gradient)
    coef = whitened.to_coef(here.coef + last_step)
    # The new covariance is root @ inv(hessian + I) @ root.T.
    new_root = solve_triangular(factor, whitened.root.T, lower=True, check_finite=False)
    covariance = new_root.T @ new_root
    return replace(solution, coef=coef, covariance=covariance)


def precision_of(solution: Solution) -> Array:
    """Return the inverse of the posterior covariance of the coefficients that are not aliased."""
    kept = ~solution.aliased
    covariance = solution.covariance[np.ix_(kept, kept)]
    factor = linalg.penalised_cholesky(covariance, np.zeros(len(covariance)))
    return np.linalg.pinv(covariance, hermitian=True) if factor is None else linalg.inverse(factor)


def absorbed_squares(
    solution: Solution, precision: Array, gram: Array, moment: Array
) -> tuple[Solution, Array]:
    """As `absorbed`, for least squares, where precisions add. The covariance is not updated.

    ``gram`` and ``moment`` are the new rows' ``X'WX`` and ``X'We``, for their errors ``e``.
    """
    kept = ~solution.aliased
    precision = precision + gram[np.ix_(kept, kept)]
    factor = linalg.penalised_cholesky(precision, np.zeros(len(precision)))
    coef = solution.coef.copy()
    if factor is not None:
        coef[kept] += linalg.solve(factor, moment[kept])
    return replace(solution, coef=coef), precision
