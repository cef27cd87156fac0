"""The one solver: Newton steps for the coefficients, between smoothing parameter updates."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from skmvgam._solver import linalg
from skmvgam._solver.identified import Identified
from skmvgam._solver.newton import newton
from skmvgam._solver.objective import Objective
from skmvgam._solver.reduced import criterion_of
from skmvgam._solver.smoothing import (
    MarginalLikelihood,
    Point,
    balanced_log_smoothing,
    clip_log_smoothing,
    update_smoothing,
)
from skmvgam._solver.step_control import StepControl, Visit
from skmvgam._utils.arrays import TINY, Array
from skmvgam._utils.schema import AnyFloat, Shape, floats, require, stored

#: The solver holds about six square matrices, which is 5 GB at this size.
MAX_COEFFICIENTS = 10_000
_STEPS_PER_UPDATE = 30
# A likelihood starts from stiff smooths, so that there is a safe fit to retreat to.
_STIFF_START = 4.0
# Coefficients need only be as settled as the smoothing parameters are: to this share of the last
# update's gain, and to half a nat at worst.
_SETTLED_SHARE, _ROUGHEST = 0.01, 0.5
# The search on one expansion is cheap, so it runs to a tenth of the tolerance, or to this.
_ROUGHEST_SEARCH = 0.01
# Having met this many indefinite Hessians, stay with the expected one: to alternate could cycle.
_MAX_SWITCHES = 2


@stored("Solution")
@dataclass(frozen=True, eq=False)
class Solution:
    """A fitted coefficient vector. Aliased coefficients are zero, with zero variance."""

    coef: Annotated[Array, floats("p")]
    #: The inverse of the penalised negative Hessian.
    covariance: Annotated[Array, floats("p", "p", finite=False)]
    edf: Annotated[Array, floats("p", finite=False)]  # effective degrees of freedom
    aliased: Annotated[Array, Shape("b", ("p",))]
    log_smoothing: Annotated[Array, floats("penalties")]
    #: The rows less the effective degrees of freedom, for t tests; infinite if that is not known.
    residual_df: AnyFloat
    converged: bool
    n_iter: int

    def prior_precision(self) -> Array:
        """The total penalty on each coefficient, over the error variance if that is estimated."""
        shrinkage = np.maximum(1 - self.edf, 0) * ~self.aliased
        return shrinkage / np.maximum(self.covariance.diagonal(), TINY)

    def _check_stored(self) -> None:
        require(self.residual_df > 0, "the residual degrees of freedom are not positive")


@dataclass(frozen=True)
class Start:
    """Where to begin. A NaN in ``log_smoothing`` asks for the default."""

    coef: Array
    log_smoothing: Array | None = None
    holds_smoothing: bool = False  # whether the smoothing parameters stay as they start
    is_near: bool = False  # whether it is likely to be within a nat or so of the optimum


class _Solver:
    """The state of one fit. `solve` is the loop, and the other methods are its steps."""

    def __init__(
        self, objective: Objective, penalties: Array, start: Start, max_iter: int, tol: float
    ) -> None:
        self._problem = Identified(objective, penalties, start.coef, start.is_near)
        self._here, self._penalties = self._problem.first, self._problem.penalties
        self._max_iter, self._tol = max_iter, tol
        self._quadratic = objective.n_profiled is not None
        self._smooth = len(penalties) > 0 and not start.holds_smoothing
        self._balanced = balanced_log_smoothing(self._here.hessian, self._penalties)
        self._log_smoothing = self._first_log_smoothing(start.log_smoothing)
        self._control = StepControl()
        # Of the last smoothing parameter update. From near by, the first update need not wait.
        self._gain = np.inf if start.is_near and self._smooth else float(self._smooth)
        self._n_steps = self._n_switches = 0

    def solve(self) -> Solution:
        point, converged = None, False
        for _ in range(self._max_iter):
            promise = self._settle_coefficients()
            expected = self._make_curvature_definite()
            if (visit := self._evaluate_criterion()) is None:
                break
            accepted = self._control.accept(visit, expected)
            point = self._update_smoothing(accepted)
            settled = self._gain < self._tol and promise <= self._tol and accepted is visit
            converged = self._quadratic or settled
            if converged or self._n_steps >= self._max_iter:
                break
        if point is None or (point := accepted.criterion.whole(point)) is None:
            raise FloatingPointError(
                "the likelihood has no usable curvature at the starting values"
            )
        return self._solution(point, bool(converged))

    def _first_log_smoothing(self, given: Array | None) -> Array:
        default = self._balanced if self._quadratic else self._balanced + _STIFF_START
        if given is None:
            return default
        return clip_log_smoothing(np.where(np.isnan(given), default, given), self._balanced)

    def _settle_coefficients(self) -> float:
        """Returns the gain that one more Newton step promises. Least squares needs no steps."""
        if self._quadratic:
            return 0.0
        enough = max(min(_SETTLED_SHARE * self._gain, _ROUGHEST), self._tol)
        budget = self._max_iter - self._n_steps
        budget = min(budget, _STEPS_PER_UPDATE) if self._smooth else budget
        penalty = np.exp(self._log_smoothing) @ self._penalties
        self._here, promise, steps = newton(self._problem, self._here, penalty, enough, budget)
        self._n_steps += steps
        return promise

    def _make_curvature_definite(self) -> bool:
        """The criterion needs that whatever the penalty. Returns whether it is the expected one."""
        if self._quadratic or not self._smooth:
            return False
        if self._n_switches < _MAX_SWITCHES and linalg.is_semidefinite(self._here.hessian):
            return False
        self._here = self._problem.expand(self._here.coef, expected=True)
        self._n_switches += 1
        return True

    def _evaluate_criterion(self) -> Visit | None:
        criterion = criterion_of(self._here, self._penalties, self._problem.n_profiled)
        point = criterion.at(self._log_smoothing)
        return None if point is None else Visit(self._here, criterion, point)

    def _update_smoothing(self, visit: Visit) -> Point:
        point = visit.point
        if self._smooth:
            enough, reach = min(self._tol / 10, _ROUGHEST_SEARCH), self._control.reach
            point = update_smoothing(visit.criterion, point, self._balanced, reach, enough)
            if self._quadratic or (
                point.criterion - visit.point.criterion < self._tol and reach == np.inf
            ):
                point = self._highest_peak(visit.criterion, point, enough)
        self._here, self._log_smoothing = visit.here, point.log_smoothing
        self._gain = point.criterion - visit.point.criterion
        self._control.record(point.log_smoothing - visit.point.log_smoothing)
        return point

    def _highest_peak(self, criterion: MarginalLikelihood, point: Point, enough: float) -> Point:
        """At a peak of the criterion, go on to any that is clearly higher."""
        for _ in self._penalties:
            if (far := criterion.far_peak(point, self._balanced)) is None:
                break
            point = update_smoothing(criterion, far, self._balanced, np.inf, enough)
        return point

    def _solution(self, point: Point, converged: bool) -> Solution:
        covariance, pad = linalg.inverse(point.factor), self._problem.pad
        edf = 1 - covariance.diagonal() * (np.exp(point.log_smoothing) @ self._penalties)
        return Solution(
            coef=pad(point.coef if converged else self._here.coef),
            covariance=pad(covariance * point.scale),
            edf=pad(edf),
            aliased=~self._problem.kept,
            log_smoothing=point.log_smoothing,
            residual_df=max(self._problem.n_rows - float(edf.sum()), TINY),
            converged=converged,
            n_iter=max(self._n_steps, 1),
        )


def fit_penalised(
    objective: Objective, penalties: Array, start: Start, *, max_iter: int, tol: float
) -> Solution:
    """Maximise the penalised likelihood, and the marginal likelihood of the smoothing parameters.

    ``penalties`` holds one diagonal in each row. ``tol`` is the gain in log (marginal) likelihood
    below which the fit has converged, and ``max_iter`` limits the Newton steps.
    """
    return _Solver(objective, penalties, start, max_iter, tol).solve()
