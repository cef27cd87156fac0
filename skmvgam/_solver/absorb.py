"""Let a solution take in more rows, without going back to the earlier ones."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from skmvgam._solver import linalg
from skmvgam._solver.newton import newton
from skmvgam._solver.objective import Expansion, Objective
from skmvgam._solver.solver import Solution
from skmvgam._utils.arrays import Array

_ENOUGH, _MOST_STEPS = 2.0, 20  # nats that a last step may promise, which is then taken unseen


class _Whitened:
    """An objective in coordinates where the solution's posterior is standard normal."""

    def __init__(self, objective: Objective, solution: Solution) -> None:
        self._objective, self._centre, kept = objective, solution.coef, ~solution.aliased
        self.n_rows, self.n_profiled = objective.n_rows, None
        self.root = np.zeros((len(kept), int(kept.sum())))
        self.root[kept] = linalg.any_root(solution.covariance[kept][:, kept])

    def coef(self, position: Array) -> Array:
        return self._centre + self.root @ position

    def value(self, coef: Array) -> float:
        return self._objective.value(self.coef(coef))

    def slope(self, coef: Array) -> tuple[float, Array]:
        value, gradient = self._objective.slope(self.coef(coef))
        return value, gradient @ self.root

    def expand(self, coef: Array, expected: bool) -> Expansion:
        own = self._objective.expand(self.coef(coef), expected)
        return Expansion(
            coef, own.value, own.gradient @ self.root, self.root.T @ own.hessian @ self.root
        )


def absorbed(solution: Solution, objective: Objective, is_quadratic: bool = False) -> Solution:
    """The posterior so far is the prior of the new rows' ``objective``. Smoothness is held."""
    whitened = _Whitened(objective, solution)
    ones = np.ones(whitened.root.shape[1])
    here = whitened.expand(0 * ones, expected=True)
    if not is_quadratic:
        here = newton(whitened, here, ones, _ENOUGH, _MOST_STEPS)[0]
    if (factor := linalg.cholesky(here.hessian, ones)) is None or not len(ones):
        return replace(solution, coef=whitened.coef(here.coef))
    coef = whitened.coef(here.coef + linalg.solve(factor, here.gradient - here.coef))
    root = solve_triangular(factor, whitened.root.T, lower=True, check_finite=False)
    return replace(solution, coef=coef, covariance=root.T @ root)
