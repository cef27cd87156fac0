"""The one solver: Newton steps for the coefficients, between smoothing parameter updates."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from skmvgam._solver import linalg
from skmvgam._solver.identified import Identified
from skmvgam._solver.newton import newton
from skmvgam._solver.objective import Objective
from skmvgam._solver.smoothing import MarginalLikelihood, Point, balanced_log_smoothing
from skmvgam._solver.smoothing_search import (
    climb_to_highest_peak,
    clip_log_smoothing,
    update_smoothing,
)
from skmvgam._solver.step_control import StepControl, Visit
from skmvgam._utils.arrays import TINY, Array
from skmvgam._utils.schema import AnyFloat, Shape, floats, require, stored

#: The solver holds about six square matrices, which is 5 GB at this size.
MAX_COEFFICIENTS = 10_000
# The most Newton steps between two updates of the smoothing parameters.
_STEPS_PER_UPDATE = 30
# A likelihood starts from stiff smooths, so that there is a safe fit to retreat to. Its log
# smoothing parameters start this far above their balanced values.
_STIFF_START = 4.0
# The coefficients need only be as settled as the smoothing parameters are. So their tolerance is
# this share of the last update's gain.
_NEWTON_TOLERANCE_SHARE = 0.01
# That tolerance is at most this many nats.
_MAX_NEWTON_TOLERANCE = 0.5
# The search on one expansion is cheap, so it runs to a tenth of the tolerance, or at worst to this.
_MAX_SEARCH_TOLERANCE = 0.01
# Having met this many indefinite Hessians, stay with the expected one: to alternate could cycle.
_MAX_SWITCHES = 2


@stored("Solution")
@dataclass(frozen=True, eq=False)
class Solution:
    """A fitted coefficient vector. Aliased coefficients are zero, with zero variance."""

    coef: Annotated[Array, floats("p")]
    #: The inverse of the penalised negative Hessian.
    covariance: Annotated[Array, floats("p", "p", finite=False)]
    #: The effective degrees of freedom of each coefficient.
    edf: Annotated[Array, floats("p", finite=False)]
    aliased: Annotated[Array, Shape("b", ("p",))]
    log_smoothing: Annotated[Array, floats("penalties")]
    #: The rows less the effective degrees of freedom, for t tests; infinite if that is not known.
    residual_df: AnyFloat
    converged: bool
    n_iter: int

    def prior_precision(self) -> Array:
        """Return each coefficient's total penalty, over the error variance if that is estimated."""
        # This inverts edf = 1 - variance * penalty.
        kept = ~self.aliased
        shrinkage = np.maximum(1 - self.edf, 0) * kept
        return shrinkage / np.maximum(self.covariance.diagonal(), TINY)

    def _check_stored(self) -> None:
        require(self.residual_df > 0, "the residual degrees of freedom are not positive")


@dataclass(frozen=True)
class Start:
    """Starting values for the solver. A NaN in ``log_smoothing`` asks for the default."""

    coef: Array
    log_smoothing: Array | None = None
    #: Whether the smoothing parameters stay as they start.
    holds_smoothing: bool = False


class _Solver:
    """The state of one fit. `solve` is the loop, and the other methods are its steps."""

    def __init__(
        self, objective: Objective, penalties: Array, start: Start, max_iter: int, tol: float
    ) -> None:
        """Drop the aliased coefficients, and choose the first smoothing parameters."""
        self._objective = Identified(objective, penalties, start.coef)
        self._penalties = self._objective.penalties
        self._max_iter = max_iter
        self._tol = tol
        self._is_least_squares = objective.n_profiled is not None
        self._fits_smoothing = len(penalties) > 0 and not start.holds_smoothing

        self._expansion = self._objective.initial
        self._balanced = balanced_log_smoothing(self._expansion.hessian, self._penalties)
        self._log_smoothing = self._initial_log_smoothing(start.log_smoothing)
        self._step_control = StepControl()
        self._n_steps = 0
        self._n_switches = 0

        # The gain of the last smoothing parameter update sets the tolerance of the Newton steps.
        self._last_gain = 1.0 if self._fits_smoothing else 0.0

    def solve(self) -> Solution:
        """Alternate between coefficients and smoothing parameters, and return the solution."""
        point = None
        converged = False
        for _ in range(self._max_iter):
            promised_gain = self._fit_coefficients()
            is_expected = self._make_hessian_definite()
            visit = self._evaluate_criterion()
            if visit is None:
                break
            accepted = self._step_control.accept(visit, is_expected)
            point = self._update_smoothing(accepted)

            has_settled = self._last_gain < self._tol and promised_gain <= self._tol
            was_accepted = accepted is visit
            # The expansion of least squares is exact, so one round is enough.
            converged = self._is_least_squares or (has_settled and was_accepted)
            if converged or self._n_steps >= self._max_iter:
                break

        if point is None:
            raise FloatingPointError(
                "the likelihood has no usable curvature at the starting values"
            )
        return self._solution(point, bool(converged))

    def _initial_log_smoothing(self, given: Array | None) -> Array:
        """Return the given log smoothing parameters, within bounds, with defaults for any NaN."""
        default = self._balanced
        if not self._is_least_squares:
            default = default + _STIFF_START
        if given is None:
            return default
        completed = np.where(np.isnan(given), default, given)
        return clip_log_smoothing(completed, self._balanced)

    def _fit_coefficients(self) -> float:
        """Take any Newton steps that are needed, and return the gain that one more promises."""
        if self._is_least_squares:
            return 0.0

        enough = min(_NEWTON_TOLERANCE_SHARE * self._last_gain, _MAX_NEWTON_TOLERANCE)
        enough = max(enough, self._tol)
        budget = self._max_iter - self._n_steps
        if self._fits_smoothing:
            budget = min(budget, _STEPS_PER_UPDATE)

        penalty = np.exp(self._log_smoothing) @ self._penalties
        result = newton(self._objective, self._expansion, penalty, enough, budget)
        self._expansion = result.expansion
        self._n_steps += result.n_steps
        return result.promised_gain

    def _make_hessian_definite(self) -> bool:
        """Switch to the expected Hessian if need be, and return whether that was done.

        The search for smoothing parameters needs a Hessian that is definite whatever the penalty.
        """
        if self._is_least_squares or not self._fits_smoothing:
            return False
        may_use_observed = self._n_switches < _MAX_SWITCHES
        if may_use_observed and linalg.is_semidefinite(self._expansion.hessian):
            return False
        self._expansion = self._objective.expand(self._expansion.coef, expected=True)
        self._n_switches += 1
        return True

    def _evaluate_criterion(self) -> Visit | None:
        """Return the present fit with its criterion, or None if its Hessian is singular."""
        criterion = MarginalLikelihood(self._expansion, self._penalties, self._objective.n_profiled)
        point = criterion.at(self._log_smoothing)
        if point is None:
            return None
        return Visit(self._expansion, criterion, point)

    def _update_smoothing(self, visit: Visit) -> Point:
        """Go on from a visit with better smoothing parameters, and return their point."""
        before = visit.point
        after = self._search(visit) if self._fits_smoothing else before
        self._expansion = visit.expansion
        self._log_smoothing = after.log_smoothing
        self._last_gain = after.criterion - before.criterion
        self._step_control.record(after.log_smoothing - before.log_smoothing)
        return after

    def _search(self, visit: Visit) -> Point:
        """Return the best point of a visit's criterion within the trust region."""
        enough = min(self._tol / 10, _MAX_SEARCH_TOLERANCE)
        reach = self._step_control.reach
        point = update_smoothing(visit.criterion, visit.point, self._balanced, reach, enough)

        # Other peaks are sought only at convergence, and only if no move had to be restrained.
        gain = point.criterion - visit.point.criterion
        converged_freely = gain < self._tol and reach == np.inf
        if self._is_least_squares or converged_freely:
            point = climb_to_highest_peak(visit.criterion, point, self._balanced, enough)
        return point

    def _solution(self, point: Point, converged: bool) -> Solution:
        """Return the solution at the final point, with the aliased coefficients put back."""
        covariance = linalg.inverse(point.factor)
        penalty = np.exp(point.log_smoothing) @ self._penalties
        edf = 1 - covariance.diagonal() * penalty
        residual_df = self._objective.n_rows - float(edf.sum())
        # The point lies one untested Newton step further, which is safe only at convergence.
        coef = point.coef if converged else self._expansion.coef

        pad = self._objective.pad
        return Solution(
            coef=pad(coef),
            covariance=pad(covariance * point.scale),
            edf=pad(edf),
            aliased=~self._objective.kept,
            log_smoothing=point.log_smoothing,
            residual_df=max(residual_df, TINY),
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
