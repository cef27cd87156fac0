"""The joint fit of means and covariance, started from the two-stage one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from joblib import effective_n_jobs

from skmvgam._arrays import Array
from skmvgam._fitting.degrees_of_freedom import fit_degrees_of_freedom
from skmvgam._fitting.joint_likelihood import JointLikelihood
from skmvgam._fitting.newton import COSTLY_HESSIAN
from skmvgam._fitting.solver import Start
from skmvgam._formula.design import design_of
from skmvgam._model.draft import Control, Draft
from skmvgam._model.fits import Fit, place_terms, unconverged
from skmvgam._model.residuals import Residuals
from skmvgam._parallel import blas_threads

# The tolerance is a total over all coefficients, and each further pass costs their square, so it
# grows with that square beyond this many.
_FINELY_FITTED = 25
# A change in 1 / df, times the root of the number of rows: a small share of its standard error.
_DF_TOLERANCE = 0.01


def fit_jointly(
    y: Array,
    residuals: Residuals,
    two_stage: Sequence[Fit],
    df: float | None,
    control: Control,
    previous: Sequence[Fit],
) -> tuple[Fit, float | None]:
    """``y`` is ``(d, n)``. ``two_stage`` has the means, then the equations: in Cholesky order."""
    components = [component for fit in two_stage for component in fit.components]
    columns = {name for component in components for name in component.predictor.columns()}
    observed = np.logical_and.accumulate(np.isfinite(y), axis=0)
    rows = observed[0] & (residuals.table.weights > 0) & residuals.table.complete(columns)
    table, observed = residuals.table.take(rows), observed[:, rows]
    draft = Draft(components, table, [note for fit in two_stage for note in fit.notes])
    objective = JointLikelihood(
        np.nan_to_num(y[:, rows]),
        observed,
        [design_of(predictor, table) for predictor in draft.predictors],
        [predictor.offset(table) for predictor in draft.predictors],
        table.weights,
        residuals.floors,
    )
    objective.df = df
    start = draft.resume(np.zeros(draft.size), two_stage)
    assert start.log_smoothing is not None
    # A least-squares smoothing parameter is relative to the residual variance.
    for j, mean in enumerate(components[: len(y)]):
        variance = np.nanmean(residuals.values[j] ** 2) + residuals.floors[j]
        for placed in place_terms(components[: len(y)]):
            if placed.component is mean:
                start.log_smoothing[placed.penalties] -= np.log(variance)
    warm = draft.start(objective, start.coef, previous)
    start = start if warm.log_smoothing is None else warm
    threads = effective_n_jobs(control.n_jobs) if draft.size > COSTLY_HESSIAN else 1
    control = replace(control, tol=control.tol * max(draft.size / _FINELY_FITTED, 1) ** 2)
    with blas_threads(threads):
        for _ in range(control.max_iter):
            fit = draft.solve(objective, start, control)
            if df is None:
                break
            start = Start(fit.solution.coef, fit.solution.log_smoothing)
            distance = objective.squares(start.coef).sum(axis=0)
            better = fit_degrees_of_freedom(distance, observed.sum(axis=0), table.weights, False)[0]
            if abs(1 / better - 1 / df) * np.sqrt(table.weights.sum()) < _DF_TOLERANCE:
                break
            df = objective.df = better
        else:
            fit = unconverged(fit)
    return fit, df
