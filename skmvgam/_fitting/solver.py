"""Penalised Newton iterations, alternated with smoothing parameter updates."""

from dataclasses import dataclass

import numpy as np

from skmvgam._arrays import Array
from skmvgam._fitting import linalg
from skmvgam._fitting.objective import Expansion, Objective
from skmvgam._fitting.smoothing import (
    MarginalLikelihood,
    balanced_log_smoothing,
    clip_log_smoothing,
    update_smoothing,
)
from skmvgam._parallel import stop_if_cancelled

#: The solver holds about six square matrices, which is 5 GB at this size.
MAX_COEFFICIENTS = 10_000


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

    def expand(self, coef: Array, expected: bool) -> Expansion:
        return self._restrict(self._objective.expand(self.pad(coef), expected))


def _halve_step(problem: _Identified, here: Expansion, step: Array, penalty: Array) -> Array | None:
    """The first of ``step``, ``step / 2``, ... that does not lower the penalised likelihood."""
    baseline = here.value - penalty @ here.coef**2 / 2 - 1e-12 * abs(here.value) - 1e-7
    for _ in range(40):
        trial = here.coef + step
        with np.errstate(all="ignore"):
            if problem.value(trial) - penalty @ trial**2 / 2 >= baseline:
                return trial
        step = step / 2
    return None


def _newton_direction(here: Expansion, penalty: Array) -> tuple[Array, float] | None:
    """The step and the gain it promises, or None if the penalised Hessian is not definite."""
    factor = linalg.cholesky(here.hessian, penalty + 1e-13 * here.hessian.diagonal())
    if factor is None:
        return None
    slope = here.gradient - penalty * here.coef
    step = linalg.solve(factor, slope)
    return step, float(slope @ step / 2)


def _newton(
    problem: _Identified, here: Expansion, penalty: Array, enough: float, budget: int
) -> tuple[Expansion, float, int]:
    """Take Newton steps at fixed penalties until a step promises less than ``enough``.

    Returns the last expansion, what one more step promises, and the number of steps taken.
    """
    steps = 0
    while True:
        stop_if_cancelled()
        direction = _newton_direction(here, penalty)
        if direction is None:
            here = problem.expand(here.coef, expected=True)
            direction = _newton_direction(here, penalty + 1e-8 * here.hessian.diagonal() + 1e-300)
        if direction is None:
            return here, np.inf, steps
        step, promise = direction
        coef = None
        if promise > enough and steps < budget:
            coef = _halve_step(problem, here, step, penalty)
        if coef is None:
            return here, promise, steps
        here, steps = problem.expand(coef, expected=False), steps + 1


def fit_penalised(
    objective: Objective, penalties: Array, start: Start, *, max_iter: int, tol: float = 1e-6
) -> Solution:
    """Maximise the penalised likelihood, and the marginal likelihood of the smoothing parameters.

    ``penalties`` holds one diagonal in each row. ``tol`` is the gain in log (marginal) likelihood
    below which the fit has converged, and ``max_iter`` limits the Newton steps.
    """
    problem = _Identified(objective, penalties, start.coef)
    here, penalties = problem.first, problem.penalties
    balanced = balanced_log_smoothing(here.hessian, penalties)
    log_smoothing = balanced
    if start.log_smoothing is not None:
        given = np.where(np.isnan(start.log_smoothing), balanced, start.log_smoothing)
        log_smoothing = clip_log_smoothing(given, balanced)
    quadratic = objective.n_profiled is not None
    n_iter, converged, indefinite, point = 0, False, 0, None
    gain, reach, last_move = 1.0 if len(penalties) else 0.0, np.inf, np.zeros(len(penalties))
    for _ in range(max_iter):
        promise = 0.0
        if not quadratic:
            # Coefficients need only be as settled as the smoothing parameters are.
            enough = max(min(gain / 100, 0.5), tol)
            penalty = np.exp(log_smoothing) @ penalties
            here, promise, steps = _newton(problem, here, penalty, enough, max_iter - n_iter)
            n_iter += steps
            # The criterion needs a curvature that stays definite whatever the penalty.
            # Having switched twice, stay with the expected one: to alternate could cycle.
            if len(penalties) and (indefinite > 1 or not linalg.is_semidefinite(here.hessian)):
                here, indefinite = problem.expand(here.coef, expected=True), indefinite + 1
        criterion = MarginalLikelihood(here, penalties, objective.n_profiled)
        before = criterion.at(log_smoothing)
        if before is None:
            break
        point = before
        if len(penalties):
            point = update_smoothing(criterion, before, balanced, reach, min(tol / 10, 0.01))
        gain, move = point.criterion - before.criterion, point.log_smoothing - log_smoothing
        log_smoothing = point.log_smoothing
        converged = quadratic or (gain < tol and promise <= tol)
        if converged or n_iter >= max_iter:
            break
        if move @ last_move < -0.5 * (last_move @ last_move):
            reach = min(reach, np.abs(move).max()) / 2  # damp an oscillation
        last_move = move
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
