"""Newton's method for the coefficients, at fixed smoothing parameters."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize

from skmvgam._solver import linalg
from skmvgam._solver.objective import Expansion, Objective
from skmvgam._utils.arrays import TINY, Array
from skmvgam._utils.parallel import stop_if_cancelled

#: Above this many coefficients, a Hessian costs as much as dozens of gradients.
COSTLY_HESSIAN = 1500
_GRADIENTS_PER_HESSIAN = 40
# A fall this small, as a share of the log-likelihood or outright, is rounding error.
_RELATIVE_NOISE, _ABSOLUTE_NOISE = 1e-12, 1e-7
# The observed curvature is soon given up. The expected one always points uphill, so it is not.
_HALVINGS, _FALLBACK_HALVINGS = 8, 40
# An estimate from products of scores can be singular, so the fallback gets a stronger ridge.
_FALLBACK_RIDGE = 1e-8
# A step that needs this many halvings raises the damping, a share of the Hessian's diagonal.
_TOO_LONG, _LEAST_DAMPING, _DAMPING_RATE = 3, 1e-6, 10.0


def _halve_step(
    objective: Objective, here: Expansion, step: Array, penalty: Array, halvings: int
) -> tuple[Array | None, int]:
    """The first of ``step``, ``step / 2``, ... that does not lower the penalised likelihood."""
    baseline = here.value - penalty @ here.coef**2 / 2
    baseline -= _RELATIVE_NOISE * abs(here.value) + _ABSOLUTE_NOISE
    for count in range(halvings):
        trial = here.coef + step
        with np.errstate(all="ignore"):
            if objective.value(trial) - penalty @ trial**2 / 2 >= baseline:
                return trial, count
        step = step / 2
    return None, halvings


def _descend_with_factor(
    objective: Objective, coef: Array, factor: Array, penalty: Array, enough: float
) -> Array:
    """Go on with gradients alone, in coordinates where the last Hessian is the identity."""

    def at(position: Array) -> Array:
        return coef + solve_triangular(factor, position, lower=True, trans="T", check_finite=False)

    def loss(position: Array) -> tuple[float, Array]:
        stop_if_cancelled()
        trial = at(position)
        value, gradient = objective.slope(trial)
        slope = solve_triangular(factor, penalty * trial - gradient, lower=True, check_finite=False)
        return penalty @ trial**2 / 2 - value, slope

    options = {"maxfun": _GRADIENTS_PER_HESSIAN, "ftol": 0, "gtol": np.sqrt(enough / len(coef))}
    with np.errstate(all="ignore"):
        result = minimize(loss, np.zeros(len(coef)), jac=True, method="L-BFGS-B", options=options)
    return at(result.x) if np.isfinite(result.fun) else coef


def _factorise(here: Expansion, penalty: Array, fallback: bool, damping: float) -> Array | None:
    ridge = (_FALLBACK_RIDGE * fallback + damping) * np.abs(
        here.hessian.diagonal()
    ) + TINY * fallback
    return linalg.penalised_cholesky(here.hessian, penalty + ridge)


def _next_damping(damping: float, halvings: int) -> float:
    """In a narrow curved valley, Newton's direction is mostly along its flattest part, and only a
    sliver of the step can be taken. Damping, as Levenberg's, turns it toward the gradient.
    """
    if halvings >= _TOO_LONG:
        return min(max(_DAMPING_RATE * damping, _LEAST_DAMPING), 1.0)
    lower = damping if halvings else damping / _DAMPING_RATE
    return lower if lower >= _LEAST_DAMPING else 0.0


def newton(
    objective: Objective, here: Expansion, penalty: Array, enough: float, budget: int
) -> tuple[Expansion, float, int]:
    """Take Newton steps until one promises a gain below ``enough``, or ``budget`` are taken.

    Returns the last expansion, what one more step promises, and the number of steps taken.
    """
    steps, fallback, damping = 0, False, 0.0
    while True:
        stop_if_cancelled()
        factor, coef, promise = _factorise(here, penalty, fallback, damping), None, np.inf
        if factor is not None:
            slope = here.gradient - penalty * here.coef
            step = linalg.solve(factor, slope)
            promise = float(slope @ step / 2)
            if promise <= enough and damping:
                damping = 0.0
                continue
            if promise <= enough or steps >= budget:
                return here, promise, steps
            halvings = _FALLBACK_HALVINGS if fallback else _HALVINGS
            coef, count = _halve_step(objective, here, step, penalty, halvings)
            damping = _next_damping(damping, count)
            if coef is not None and len(coef) > COSTLY_HESSIAN:
                coef = _descend_with_factor(objective, coef, factor, penalty, enough)
            del factor
        if coef is not None:
            here, steps, fallback = objective.expand(coef, expected=False), steps + 1, False
        elif fallback:
            return here, promise, steps
        else:  # the observed curvature is indefinite, or misleading
            here, fallback = objective.expand(here.coef, expected=True), True
