"""The joint fit of means and covariance, started from the two-stage one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from joblib import effective_n_jobs

from skmvgam._model.core.fits import Fit, Key, place_terms
from skmvgam._model.core.problem import Control, PenalisedProblem
from skmvgam._model.core.pseudo_observations import PseudoObservations
from skmvgam._model.core.residuals import Residuals
from skmvgam._model.covariance.equations import equation_errors, equation_pseudo_observations
from skmvgam._solver.degrees_of_freedom import Distances
from skmvgam._solver.joint_likelihood import JointLikelihood
from skmvgam._solver.newton import COSTLY_HESSIAN
from skmvgam._solver.solver import Start
from skmvgam._terms.formula.design import design_of
from skmvgam._utils.arrays import TINY, Array
from skmvgam._utils.parallel import blas_threads

# The tolerance is a total over all coefficients, and each further pass costs their square, so it
# grows with that square beyond this many.
_FINELY_FITTED = 25


class JointProblem:
    """All coefficients together. Each `solve` goes on from the last.

    ``y`` is ``(d, n)``. ``two_stage`` has the means and then the equations, in Cholesky order.
    """

    def __init__(
        self,
        y: Array,
        residuals: Residuals,
        two_stage: Sequence[Fit],
        control: Control,
        previous: Sequence[Fit],
    ) -> None:
        self._residuals, self._two_stage, self._previous = residuals, two_stage, previous
        components = [component for fit in two_stage for component in fit.components]
        columns = {name for component in components for name in component.predictor.columns()}
        observed = np.logical_and.accumulate(np.isfinite(y), axis=0)
        rows = observed[0] & (residuals.table.weights > 0) & residuals.table.complete(columns)
        table, self._observed = residuals.table.take(rows), observed[:, rows]
        self._problem = PenalisedProblem(
            components, table, [note for fit in two_stage for note in fit.notes]
        )
        self._objective = JointLikelihood(
            np.nan_to_num(y[:, rows]),
            self._observed,
            [design_of(predictor, table) for predictor in self._problem.predictors],
            [predictor.offset(table) for predictor in self._problem.predictors],
            table.weights,
            residuals.floors,
        )
        self.control = replace(
            control, tol=control.tol * max(self._problem.size / _FINELY_FITTED, 1) ** 2
        )
        self._start: Start | None = None
        self._values, self._equations = (
            np.nan_to_num(residuals.values[:, rows]),
            two_stage[len(y) :],
        )

    def _pseudo_observations(self, df: float | None) -> dict[Key, PseudoObservations]:
        """Each equation's own. Rows that it does not use stand in with errors of the usual size."""
        pseudo_observations: dict[Key, PseudoObservations] = {}
        table, t = self._problem.table, (df, len(self._equations)) if df else None
        for j, fit in enumerate(self._equations):
            values, floor, seen = (
                self._values[: j + 1],
                self._residuals.floors[j],
                self._observed[j],
            )
            errors, log_variance = equation_errors(fit, table, values)
            errors = np.where(seen, errors, np.exp(log_variance / 2))
            pseudo_observations |= equation_pseudo_observations(
                fit.components, table, values, errors, floor, t
            )
        return pseudo_observations

    def _first_start(self) -> Start:
        problem, residuals = self._problem, self._residuals
        start = problem.resume(np.zeros(problem.size), self._two_stage)
        assert start.log_smoothing is not None
        # A least-squares smoothing parameter is relative to the residual variance.
        means = problem.components[: len(residuals.values)]
        log_variances = np.log(np.nanmean(residuals.values**2, axis=1) + residuals.floors)
        for placed in place_terms(means):
            start.log_smoothing[placed.penalties] -= log_variances[means.index(placed.component)]
        warm = problem.start(self._objective, start.coef, self._previous)
        return start if warm.log_smoothing is None else warm

    def solve(self, df: float | None = None) -> Fit:
        """Fit a Gaussian, or a t with these degrees of freedom."""
        self._objective.df = df
        costly = self._problem.size > COSTLY_HESSIAN
        with blas_threads(effective_n_jobs(self.control.n_jobs) if costly else 1):
            fit = self._problem.solve(
                self._objective,
                self._start or self._first_start(),
                self.control,
                self._pseudo_observations(df),
            )
        self._start = Start(fit.solution.coef, fit.solution.log_smoothing)
        # Each response brings its own observations, and spends its share of the coefficients.
        spent = float(fit.solution.edf.sum()) / len(self._observed)
        residual_df = max(self._objective.n_rows - spent, TINY)
        return replace(fit, solution=replace(fit.solution, residual_df=residual_df))

    def distances(self, fit: Fit) -> Distances:
        distance = self._objective.squares(fit.solution.coef).sum(axis=0)
        return Distances(distance, self._observed.sum(axis=0), self._problem.table.weights)
