"""The joint fit of means and covariance, started from the two-stage one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from joblib import effective_n_jobs

from skmvgam._arrays import TINY, Array
from skmvgam._fitting.degrees_of_freedom import Distances
from skmvgam._fitting.joint_likelihood import JointLikelihood
from skmvgam._fitting.newton import COSTLY_HESSIAN
from skmvgam._fitting.solver import Start
from skmvgam._formula.design import design_of
from skmvgam._model.draft import Control, Draft
from skmvgam._model.equations import equation_errors, equation_guards
from skmvgam._model.fits import Fit, Key, place_terms
from skmvgam._model.guard import Guard
from skmvgam._model.residuals import Residuals
from skmvgam._parallel import blas_threads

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
        self._draft = Draft(components, table, [note for fit in two_stage for note in fit.notes])
        self._objective = JointLikelihood(
            np.nan_to_num(y[:, rows]),
            self._observed,
            [design_of(predictor, table) for predictor in self._draft.predictors],
            [predictor.offset(table) for predictor in self._draft.predictors],
            table.weights,
            residuals.floors,
        )
        self.control = replace(
            control, tol=control.tol * max(self._draft.size / _FINELY_FITTED, 1) ** 2
        )
        self._start: Start | None = None
        self._values, self._equations = (
            np.nan_to_num(residuals.values[:, rows]),
            two_stage[len(y) :],
        )

    def _guards(self, df: float | None) -> dict[Key, Guard]:
        """Each equation's own. Rows that it does not use stand in with errors of the usual size."""
        guards: dict[Key, Guard] = {}
        table, t = self._draft.table, (df, len(self._equations)) if df else None
        for j, fit in enumerate(self._equations):
            values, floor, seen = (
                self._values[: j + 1],
                self._residuals.floors[j],
                self._observed[j],
            )
            errors, log_variance = equation_errors(fit, table, values)
            errors = np.where(seen, errors, np.exp(log_variance / 2))
            guards |= equation_guards(fit.components, table, values, errors, floor, t)
        return guards

    def _first_start(self) -> Start:
        draft, residuals = self._draft, self._residuals
        start = draft.resume(np.zeros(draft.size), self._two_stage)
        assert start.log_smoothing is not None
        # A least-squares smoothing parameter is relative to the residual variance.
        means = draft.components[: len(residuals.values)]
        log_variances = np.log(np.nanmean(residuals.values**2, axis=1) + residuals.floors)
        for placed in place_terms(means):
            start.log_smoothing[placed.penalties] -= log_variances[means.index(placed.component)]
        warm = draft.start(self._objective, start.coef, self._previous)
        return start if warm.log_smoothing is None else warm

    def solve(self, df: float | None = None) -> Fit:
        """Fit a Gaussian, or a t with these degrees of freedom."""
        self._objective.df = df
        costly = self._draft.size > COSTLY_HESSIAN
        with blas_threads(effective_n_jobs(self.control.n_jobs) if costly else 1):
            fit = self._draft.solve(
                self._objective,
                self._start or self._first_start(),
                self.control,
                self._guards(df),
            )
        self._start = Start(fit.solution.coef, fit.solution.log_smoothing)
        # Each response brings its own observations, and spends its share of the coefficients.
        spent = float(fit.solution.edf.sum()) / len(self._observed)
        residual_df = max(self._objective.n_rows - spent, TINY)
        return replace(fit, solution=replace(fit.solution, residual_df=residual_df))

    def distances(self, fit: Fit) -> Distances:
        distance = self._objective.squares(fit.solution.coef).sum(axis=0)
        return Distances(distance, self._observed.sum(axis=0), self._draft.table.weights)
