"""Penalised Newton iterations, alternated with smoothing parameter updates."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize

from skmvgam._arrays import Array
from skmvgam._fitting import linalg
from skmvgam._fitting.objective import Expansion, Objective
from skmvgam._fitting.smoothing import (
    MarginalLikelihood,
    Point,
    balanced_log_smoothing,
    clip_log_smoothing,
    update_smoothing,
)
from skmvgam._parallel import stop_if_cancelled

#: The solver holds about six square matrices, which is 5 GB at this size.
MAX_COEFFICIENTS = 10_000
#: Above this many coefficients, a Hessian costs as much as dozens of gradients.
COSTLY_HESSIAN = 1500
# The updates' fixed point lies a little below the marginal likelihood's peak, so allow this fall.
_SLACK = 1.0
_STEPS_PER_UPDATE = 30
# A likelihood starts from stiff smooths, so that there is a safe fit to retreat to.
_STIFF_START = 4.0


@dataclass(frozen=True, eq=False)
class Solution:
    """A fitted coefficient vector. Aliased coefficients are zero, with zero variance."""

    coef: Array  # (p,)
    covariance: Array  # (p, p), the inverse of the penalised negative Hessian
    edf: Array  # (p,), effective degrees of freedom
    aliased: Array  # (p,), bool
    log_smoothing: Array  # (penalties,)
    converged: bool
    n_iter: int


@dataclass(frozen=True)
class Start:
    """Where to begin. A NaN in ``log_smoothing`` asks for the default."""

    coef: Array
    log_smoothing: Array | None = None


class _Identified:
    """An objective, restricted to the coefficients that data or penalties determine."""

    def __init__(self, objective: Objective, penalties: Array, coef: Array) -> None:
        self._objective = objective
        first = objective.expand(coef, expected=True)
        free = np.flatnonzero(~penalties.any(axis=0))
        self.kept = np.ones(len(coef), dtype=bool)
        self.kept[free] = linalg.independent_columns(first.hessian[np.ix_(free, free)])
        self.penalties = penalties[:, self.kept]
        if coef[~self.kept].any():
            self.first = self.expand(coef[self.kept], expected=True)
        else:
            self.first = self._restrict(first)

    def pad(self, values: Array) -> Array:
        padded = np.zeros((len(self.kept),) * values.ndim)
        padded[np.ix_(*[self.kept] * values.ndim)] = values
        return padded

    def _restrict(self, full: Expansion) -> Expansion:
        if self.kept.all():
            return full
        hessian = full.hessian[self.kept][:, self.kept]
        return Expansion(full.coef[self.kept], full.value, full.gradient[self.kept], hessian)

    def value(self, coef: Array) -> float:
        return self._objective.value(self.pad(coef))

    def slope(self, coef: Array) -> tuple[float, Array]:
        value, gradient = self._objective.slope(self.pad(coef))
        return value, gradient[self.kept]

    def expand(self, coef: Array, expected: bool) -> Expansion:
        return self._restrict(self._objective.expand(self.pad(coef), expected))


def _halve_step(
    problem: _Identified, here: Expansion, step: Array, penalty: Array, halvings: int
) -> Array | None:
    """The first of ``step``, ``step / 2``, ... that does not lower the penalised likelihood."""
    baseline = here.value - penalty @ here.coef**2 / 2 - 1e-12 * abs(here.value) - 1e-7
    for _ in range(halvings):
        trial = here.coef + step
        with np.errstate(all="ignore"):
            if problem.value(trial) - penalty @ trial**2 / 2 >= baseline:
                return trial
        step = step / 2
    return None


def _descend_with_factor(
    problem: _Identified, coef: Array, factor: Array, penalty: Array, enough: float
) -> Array:
    """Go on with gradients alone, in coordinates where the last Hessian is the identity."""

    def at(position: Array) -> Array:
        return coef + solve_triangular(factor, position, lower=True, trans="T", check_finite=False)

    def loss(position: Array) -> tuple[float, Array]:
        stop_if_cancelled()
        trial = at(position)
        value, gradient = problem.slope(trial)
        slope = solve_triangular(factor, penalty * trial - gradient, lower=True, check_finite=False)
        return penalty @ trial**2 / 2 - value, slope

    options = {"maxfun": 40, "ftol": 0, "gtol": np.sqrt(enough / len(coef))}
    with np.errstate(all="ignore"):
        result = minimize(loss, np.zeros(len(coef)), jac=True, method="L-BFGS-B", options=options)
    return at(result.x) if np.isfinite(result.fun) else coef


def _newton(
    problem: _Identified, here: Expansion, penalty: Array, enough: float, budget: int
) -> tuple[Expansion, float, int]:
    """Take Newton steps at fixed penalties until a step promises less than ``enough``.

    Returns the last expansion, what one more step promises, and the number of steps taken.
    """
    steps, fallback = 0, False
    while True:
        stop_if_cancelled()
        ridge = (1e-8 if fallback else 1e-13) * here.hessian.diagonal() + fallback * 1e-300
        factor, coef, promise = linalg.cholesky(here.hessian, penalty + ridge), None, np.inf
        if factor is not None:
            slope = here.gradient - penalty * here.coef
            step = linalg.solve(factor, slope)
            promise = float(slope @ step / 2)
            if promise <= enough or steps >= budget:
                return here, promise, steps
            coef = _halve_step(problem, here, step, penalty, 40 if fallback else 8)
            if coef is not None and len(coef) > COSTLY_HESSIAN:
                coef = _descend_with_factor(problem, coef, factor, penalty, enough)
            del factor
        if coef is not None:
            here, steps, fallback = problem.expand(coef, expected=False), steps + 1, False
        elif fallback:
            return here, promise, steps
        else:  # the observed curvature is indefinite, or misleading
            here, fallback = problem.expand(here.coef, expected=True), True


@dataclass(frozen=True)
class _Visit:
    """Coefficients that are settled for some smoothing parameters, and the criterion there."""

    here: Expansion
    criterion: MarginalLikelihood
    point: Point

    @property
    def marginal_likelihood(self) -> float:
        return self.here.value + self.point.criterion


class _StepControl:
    """Limits how far the log smoothing parameters move between passes over the data.

    An update assumes that the curvature stays as it is. Where that fails, as when a variance
    starts to collapse onto one row, the marginal likelihood falls, and the step is taken back.
    """

    def __init__(self) -> None:
        self.reach = np.inf
        self._best: dict[bool, _Visit] = {}  # the two kinds of curvature are not comparable
        self._last_move: Array | None = None
        self._retreats = 0

    def accept(self, visit: _Visit, expected: bool) -> _Visit:
        """The visit to go on from: this one, or the best if this one is clearly worse."""
        best = self._best.setdefault(expected, visit)
        if visit.marginal_likelihood >= best.marginal_likelihood:
            self._best[expected] = visit
        if visit.marginal_likelihood >= best.marginal_likelihood - _SLACK:
            return visit
        self._retreats += 1
        distance = np.abs(visit.point.log_smoothing - best.point.log_smoothing).max(initial=0)
        self.reach = min(self.reach, distance) / 4 if self._retreats < 3 else 0.0
        self._last_move = None
        return best

    def record(self, move: Array) -> None:
        last, self._last_move = self._last_move, move
        if last is not None and move @ last < -0.5 * (last @ last):
            self.reach = min(self.reach, np.abs(move).max()) / 2  # damp an oscillation


def fit_penalised(
    objective: Objective, penalties: Array, start: Start, *, max_iter: int, tol: float = 1e-6
) -> Solution:
    """Maximise the penalised likelihood, and the marginal likelihood of the smoothing parameters.

    ``penalties`` holds one diagonal in each row. ``tol`` is the gain in log (marginal) likelihood
    below which the fit has converged, and ``max_iter`` limits the Newton steps.
    """
    problem = _Identified(objective, penalties, start.coef)
    here, penalties = problem.first, problem.penalties
    quadratic, smooth = objective.n_profiled is not None, len(penalties) > 0
    balanced = balanced_log_smoothing(here.hessian, penalties)
    log_smoothing = balanced if quadratic else balanced + _STIFF_START
    if start.log_smoothing is not None:
        given = np.where(np.isnan(start.log_smoothing), log_smoothing, start.log_smoothing)
        log_smoothing = clip_log_smoothing(given, balanced)
    control, point = _StepControl(), None
    n_iter, n_indefinite, gain, converged = 0, 0, float(smooth), False
    for _ in range(max_iter):
        promise, expected = 0.0, False
        if not quadratic:
            # Coefficients need only be as settled as the smoothing parameters are.
            enough = max(min(gain / 100, 0.5), tol)
            penalty = np.exp(log_smoothing) @ penalties
            budget = min(max_iter - n_iter, _STEPS_PER_UPDATE if smooth else max_iter)
            here, promise, steps = _newton(problem, here, penalty, enough, budget)
            n_iter += steps
            # The criterion needs a curvature that stays definite whatever the penalty.
            # Having switched twice, stay with the expected one: to alternate could cycle.
            expected = smooth and (n_indefinite > 1 or not linalg.is_semidefinite(here.hessian))
            if expected:
                here, n_indefinite = problem.expand(here.coef, expected=True), n_indefinite + 1
        criterion = MarginalLikelihood(here, penalties, objective.n_profiled)
        settled = criterion.at(log_smoothing)
        if settled is None:
            break
        visit = control.accept(_Visit(here, criterion, settled), expected)
        here, point = visit.here, visit.point
        if smooth:
            enough = min(tol / 10, 0.01)
            point = update_smoothing(visit.criterion, point, balanced, control.reach, enough)
        gain, log_smoothing = point.criterion - visit.point.criterion, point.log_smoothing
        converged = quadratic or (gain < tol and promise <= tol and visit.point is settled)
        if converged or n_iter >= max_iter:
            break
        control.record(log_smoothing - visit.point.log_smoothing)
    if point is None:
        raise FloatingPointError("the likelihood has no usable curvature at the starting values")
    covariance = linalg.inverse(point.factor)
    edf = 1 - covariance.diagonal() * (np.exp(point.log_smoothing) @ penalties)
    return Solution(
        coef=problem.pad(point.coef if converged else here.coef),
        covariance=problem.pad(covariance * point.scale),
        edf=problem.pad(edf),
        aliased=~problem.kept,
        log_smoothing=point.log_smoothing,
        converged=bool(converged),
        n_iter=max(n_iter, 1),
    )
