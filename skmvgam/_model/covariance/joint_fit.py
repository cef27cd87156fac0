"""The joint fit of means and covariance, started from the two-stage one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from joblib import effective_n_jobs

from skmvgam._model.core.fits import Component, Fit, Key, place_terms
from skmvgam._model.core.problem import Control, PenalisedProblem
from skmvgam._model.core.pseudo_observations import PseudoObservations
from skmvgam._model.core.residuals import Residuals
from skmvgam._model.covariance.equation_objective import (
    equation_pseudo_observations,
    free_elements,
    student_dispersion,
)
from skmvgam._model.covariance.equations import equation_errors
from skmvgam._solver.degrees_of_freedom import Distances
from skmvgam._solver.joint_likelihood import JointLikelihood
from skmvgam._solver.newton import COSTLY_HESSIAN
from skmvgam._solver.solver import Start
from skmvgam._terms.formula.design import design_of
from skmvgam._utils.arrays import TINY, Array
from skmvgam._utils.parallel import blas_threads

# The tolerance is a total over all coefficients, and each further pass costs their square, so it
# grows with that square beyond this many.
_FULL_PRECISION_SIZE = 25


class JointProblem:
    """The problem of fitting all coefficients together. Each `solve` goes on from the last.

    ``y`` is ``(d, n)``. ``two_stage`` has the fits of the means and then of the equations, in
    Cholesky order, and ``residuals`` are those of its means. ``previous`` may give a warm start.
    """

    def __init__(
        self,
        y: Array,
        residuals: Residuals,
        two_stage: Sequence[Fit],
        control: Control,
        previous: Sequence[Fit],
    ) -> None:
        """Select the usable rows, and set up the likelihood of all predictors on them."""
        self._residuals = residuals
        self._two_stage = two_stage
        self._equations = two_stage[len(y) :]
        self._previous = previous
        self._next_start: Start | None = None

        components: list[Component] = []
        notes: list[str] = []
        for fit in two_stage:
            components.extend(fit.components)
            notes.extend(fit.notes)
        predictors = [component.predictor for component in components]

        # An equation counts where its response and all earlier ones are observed. A row is used if
        # the first equation counts, and if it has weight and every covariate.
        observed = np.logical_and.accumulate(np.isfinite(y), axis=0)
        columns = {name for predictor in predictors for name in predictor.columns()}
        has_weight = residuals.table.weights > 0
        has_covariates = residuals.table.complete(columns)
        rows = observed[0] & has_weight & has_covariates
        table = residuals.table.take(rows)
        self._observed = observed[:, rows]

        self._problem = PenalisedProblem(components, table, notes)
        self._objective = JointLikelihood(
            y=np.nan_to_num(y[:, rows]),
            observed=self._observed,
            designs=[design_of(predictor, table) for predictor in predictors],
            offsets=[predictor.offset(table) for predictor in predictors],
            weights=table.weights,
            floors=residuals.floors,
        )
        self._used_residuals = np.nan_to_num(residuals.values[:, rows])

        relative_size = max(self._problem.size / _FULL_PRECISION_SIZE, 1)
        self.control = replace(control, tol=control.tol * relative_size**2)

    def solve(self, df: float | None = None) -> Fit:
        """Return the fit of a Gaussian, or of a t with these degrees of freedom."""
        self._objective.df = df
        n_threads = 1
        if self._problem.size > COSTLY_HESSIAN:
            n_threads = effective_n_jobs(self.control.n_jobs)
        with blas_threads(n_threads):
            start = self._next_start or self._first_start()
            pseudo_observations = self._pseudo_observations(df)
            fit = self._problem.solve(self._objective, start, self.control, pseudo_observations)
        solution = fit.solution
        self._next_start = Start(solution.coef, solution.log_smoothing)

        # Each response brings its own observations, and spends its share of the coefficients.
        n_responses = len(self._observed)
        edf_per_response = float(solution.edf.sum()) / n_responses
        residual_df = max(self._objective.n_rows - edf_per_response, TINY)
        return replace(fit, solution=replace(solution, residual_df=residual_df))

    def distances(self, fit: Fit) -> Distances:
        """Return the squared Mahalanobis distances of the used rows under a joint fit."""
        squares = self._objective.squares(fit.solution.coef)
        distance = squares.sum(axis=0)
        dimension = self._observed.sum(axis=0)
        return Distances(distance, dimension, self._problem.table.weights)

    def _first_start(self) -> Start:
        """Return the start at the ``previous`` fits or, if that is worse, at the two-stage fit."""
        problem = self._problem
        residuals = self._residuals
        two_stage = problem.resume(np.zeros(problem.size), self._two_stage)
        assert two_stage.log_smoothing is not None

        # A least-squares smoothing parameter is relative to the residual variance, so the means'
        # must be divided by that to suit a likelihood.
        n_responses = len(residuals.values)
        means = problem.components[:n_responses]
        mean_squares = np.nanmean(residuals.values**2, axis=1)
        log_variances = np.log(mean_squares + residuals.floors)
        for placed in place_terms(means):
            j = means.index(placed.component)
            two_stage.log_smoothing[placed.penalties] -= log_variances[j]

        # A start without smoothing parameters means that no earlier fit was taken up.
        warm = problem.start(self._objective, two_stage.coef, self._previous)
        return two_stage if warm.log_smoothing is None else warm

    def _pseudo_observations(self, df: float | None) -> dict[Key, PseudoObservations]:
        """Return the pseudo-observations of every equation, from its two-stage errors."""
        table = self._problem.table
        dispersion = None
        if df is not None:
            dispersion = student_dispersion(df, n_responses=len(self._equations))

        pseudo_observations: dict[Key, PseudoObservations] = {}
        for j, fit in enumerate(self._equations):
            residuals = self._used_residuals[: j + 1]
            errors, log_variance = equation_errors(fit, table, residuals)
            # Where the equation is not observed, an error of one standard deviation stands in.
            std = np.exp(log_variance / 2)
            errors = np.where(self._observed[j], errors, std)
            pseudo_observations |= equation_pseudo_observations(
                fit.components,
                table,
                residuals,
                errors,
                floor=self._residuals.floors[j],
                n_free=len(free_elements(fit.components)),
                dispersion=dispersion,
            )
        return pseudo_observations
