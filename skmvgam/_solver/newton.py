"""Newton's method for the coefficients, at fixed smoothing parameters.

Steps use the observed Hessian. Where that is indefinite or gives no step uphill, the next attempt
falls back on the expected Hessian. ``penalty`` is always the diagonal of the total penalty matrix,
so the penalised log-likelihood is ``value - penalty @ coef**2 / 2``.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize

from skmvgam._solver import linalg
from skmvgam._solver.objective import Expansion, Objective
from skmvgam._utils.arrays import TINY, Array
from skmvgam._utils.parallel import stop_if_cancelled

#: Above this many coefficients, a Hessian costs as much as dozens of gradients.
COSTLY_HESSIAN = 1500
# Such a Hessian is therefore followed by up to this many evaluations of the gradient alone.
_GRADIENTS_PER_HESSIAN = 40
# A fall of this share of the log-likelihood is rounding error.
_RELATIVE_NOISE = 1e-12
# So is a fall of this many nats.
_ABSOLUTE_NOISE = 1e-7
# A step from the observed Hessian is given up after this many halvings.
_HALVINGS = 8
# A step from the expected Hessian always points uphill, so it is halved for much longer.
_FALLBACK_HALVINGS = 40
# An estimate from products of scores can be singular, so the fallback gets a stronger ridge.
_FALLBACK_RIDGE = 1e-8
# A step that needs this many halvings raises the damping, a share of the Hessian's diagonal.
_HALVINGS_BEFORE_DAMPING = 3
# Damping starts at this share, and is switched off below it.
_MIN_DAMPING = 1e-6
# Damping rises and falls by this factor.
_DAMPING_RATE = 10.0


class NewtonResult(NamedTuple):
    """Where Newton's method stopped."""

    expansion: Expansion
    #: The gain that one more step promises. It is infinite if no Hessian could be factorised.
    promised_gain: float
    n_steps: int


class _LineSearch(NamedTuple):
    #: The accepted coefficients, or None if every trial was worse than the start.
    coef: Array | None
    n_halvings: int


def _halve_step(
    objective: Objective, here: Expansion, step: Array, penalty: Array, max_halvings: int
) -> _LineSearch:
    """Take the first of ``step``, ``step / 2``, ... that does not lower the penalised value."""
    current_penalty = penalty @ here.coef**2 / 2
    current = here.value - current_penalty
    noise = _RELATIVE_NOISE * abs(here.value) + _ABSOLUTE_NOISE
    for n_halvings in range(max_halvings):
        trial = here.coef + step
        with np.errstate(all="ignore"):
            trial_penalty = penalty @ trial**2 / 2
            reached = objective.value(trial) - trial_penalty
            if reached >= current - noise:
                return _LineSearch(trial, n_halvings)
        step = step / 2
    return _LineSearch(None, max_halvings)


def _continue_by_lbfgs(
    objective: Objective, coef: Array, factor: Array, penalty: Array, enough: float
) -> Array:
    """Return better coefficients, ``(p,)``, found from gradients alone.

    L-BFGS runs in coordinates where the last penalised Hessian, ``factor @ factor.T``, is the
    identity.
    """

    def to_coef(position: Array) -> Array:
        shift = solve_triangular(factor, position, lower=True, trans="T", check_finite=False)
        return coef + shift

    def loss_and_gradient(position: Array) -> tuple[float, Array]:
        """Return minus the penalised log-likelihood, and its gradient in the position."""
        stop_if_cancelled()
        trial = to_coef(position)
        value, gradient = objective.slope(trial)
        loss = penalty @ trial**2 / 2 - value
        in_coef = penalty * trial - gradient
        in_position = solve_triangular(factor, in_coef, lower=True, check_finite=False)
        return loss, in_position

    # Here a gradient g promises a gain of g @ g / 2, which this tolerance keeps below `enough`.
    gradient_tolerance = np.sqrt(enough / len(coef))
    options = {"maxfun": _GRADIENTS_PER_HESSIAN, "ftol": 0, "gtol": gradient_tolerance}
    origin = np.zeros(len(coef))
    with np.errstate(all="ignore"):
        result = minimize(loss_and_gradient, origin, jac=True, method="L-BFGS-B", options=options)
    if not np.isfinite(result.fun):
        return coef
    return to_coef(result.x)


def _factorise(hessian: Array, penalty: Array, is_fallback: bool, damping: float) -> Array | None:
    """Return the Cholesky factor of the penalised and damped Hessian, or None if it has none."""
    diagonal = np.abs(hessian.diagonal())
    if is_fallback:
        ridge = (_FALLBACK_RIDGE + damping) * diagonal + TINY
        return linalg.penalised_cholesky(hessian, penalty + ridge)
    return linalg.penalised_cholesky(hessian, penalty + damping * diagonal)


def _next_damping(damping: float, n_halvings: int) -> float:
    """Return the damping for the next step, given how often the last one had to be halved.

    In a narrow curved valley, Newton's direction is mostly along its flattest part, and only a
    sliver of the step can be taken. Damping, as Levenberg's, turns it toward the gradient.
    """
    if n_halvings >= _HALVINGS_BEFORE_DAMPING:
        raised = max(_DAMPING_RATE * damping, _MIN_DAMPING)
        return min(raised, 1.0)
    if n_halvings == 0:
        damping /= _DAMPING_RATE
    return damping if damping >= _MIN_DAMPING else 0.0


def newton(
    objective: Objective, here: Expansion, penalty: Array, enough: float, budget: int
) -> NewtonResult:
    """Take Newton steps until one promises a gain below ``enough``, or ``budget`` are taken.

    It also stops where even the expected Hessian gives no step uphill.
    """
    n_steps = 0
    is_fallback = False
    damping = 0.0
    while True:
        stop_if_cancelled()
        new_coef = None
        promised_gain = np.inf
        factor = _factorise(here.hessian, penalty, is_fallback, damping)
        if factor is not None:
            gradient = here.gradient - penalty * here.coef
            step = linalg.solve(factor, gradient)
            promised_gain = float(gradient @ step / 2)
            if promised_gain <= enough and damping > 0:
                # A damped step understates the gain, so convergence is judged without damping.
                damping = 0.0
                continue
            if promised_gain <= enough or n_steps >= budget:
                return NewtonResult(here, promised_gain, n_steps)

            max_halvings = _FALLBACK_HALVINGS if is_fallback else _HALVINGS
            new_coef, n_halvings = _halve_step(objective, here, step, penalty, max_halvings)
            damping = _next_damping(damping, n_halvings)
            if new_coef is not None and len(new_coef) > COSTLY_HESSIAN:
                new_coef = _continue_by_lbfgs(objective, new_coef, factor, penalty, enough)
            # Its memory is needed for the next Hessian.
            del factor

        if new_coef is not None:
            here = objective.expand(new_coef, expected=False)
            n_steps += 1
            is_fallback = False
        elif is_fallback:
            return NewtonResult(here, promised_gain, n_steps)
        else:
            # The observed Hessian is indefinite, or misleading.
            here = objective.expand(here.coef, expected=True)
            is_fallback = True
