"""Additive means of responses that have outcomes on a bound.

Least squares would take those at face value. Under censoring, the location cannot be told apart
from the scale either, so the two are fitted together, as a censored normal.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skmvgam._input.splits import Splits, fold_masks
from skmvgam._model.core.fits import Fit, Formulas, Key
from skmvgam._model.core.fitted_mean import FittedMean, Noise
from skmvgam._model.core.margin_fit import MarginFitter
from skmvgam._model.core.observations import Observations
from skmvgam._model.core.problem import Control, PenalisedProblem
from skmvgam._model.core.residuals import floors_of
from skmvgam._model.margins.normal import SCALE
from skmvgam._model.mean.additive import fit_means, out_of_fold_means
from skmvgam._model.parameters import MEAN
from skmvgam._solver.families.gaussian import Gaussian
from skmvgam._solver.least_squares import LeastSquares, refit_without
from skmvgam._terms.formula.design import split_design
from skmvgam._terms.formula.syntax import Formula
from skmvgam._utils.arrays import TINY, Array, scatter
from skmvgam._utils.parallel import run_tasks


@dataclass(frozen=True)
class _Shared:
    """What the tasks of all responses have in common."""

    #: Its ``mean__`` columns hold the least-squares means.
    observed: Observations
    #: For each fold, a mask of the rows left out of training, and one of the rows tested.
    folds: list[tuple[Array, Array]]
    #: ``(d,)``: the variance floor of each response, as `Gaussian` takes it.
    floors: Array
    control: Control


class _Task(NamedTuple):
    """One censored response, with the least-squares results that its fit starts from."""

    column: int
    #: Those of its mean and of its scale.
    formulas: Formulas
    warm_start: Fit
    error_variance: float


class _CensoredMean(NamedTuple):
    """The joint fit of one response's mean and scale, taken apart."""

    mean_fit: Fit
    scale_fit: Fit
    #: ``(1, n)`` or ``(2, n)``: the in-sample means, and the out-of-fold ones if there are folds.
    means: Array


def _out_of_fold(
    fitter: MarginFitter, fit: Fit, left_out: Sequence[Array], tested: Sequence[Array]
) -> Array:
    """Return the out-of-fold means, ``(n,)``, given each fold's masks of the fitter's rows.

    Each fold's mean is one Newton step from ``fit``, the fit to all rows, with the scale held.
    """
    (component,) = fit.components
    predictor = component.predictor
    table = fitter.table
    coef = fit.solution.coef

    # The mean and the log scale, (2, n). Broadcasting against y repeats a constant in every row.
    *predictors, _ = np.broadcast_arrays(*fitter.eta.values(), fitter.y)
    eta = np.array(predictors)
    normal = Gaussian(fitter.floor, power=1)
    family, y = fitter.censored(normal, fitter.y[None])
    _, (mean_gradient, _), curvature = family.derivatives(y, eta, expected=True)
    mean_curvature = curvature[0, 0]

    # A Newton step is weighted least squares on the working response, X b + gradient / curvature.
    design = split_design(predictor, table)
    weights = table.weights * mean_curvature
    working_response = mean_gradient / (mean_curvature + TINY) + design.dot(coef[None])[0]
    gram, moment = design.products(working_response, weights)
    objective = LeastSquares(gram, moment, squares=0.0, origin=0 * coef, n_rows=len(table))
    penalties = PenalisedProblem(fit.components, table, []).penalties

    fold_coefs = []
    for rows in left_out:
        products = design.products(working_response, weights * rows)
        fold_coef = refit_without(objective, products, penalties, fit.solution)
        fold_coefs.append(fold_coef)
    fold_means = design.dot(np.array(fold_coefs)) + predictor.offset(table)
    return out_of_fold_means(fold_means, tested)


def _fit_response(shared: _Shared, task: _Task) -> _CensoredMean:
    """Fit one response as a censored normal. Its means are NaN in the rows that it cannot use."""
    observed = shared.observed
    floor = float(shared.floors[task.column])

    # No mean comes from an earlier stage, since the mean is one of the parameters here.
    zeros = np.zeros(len(observed.y))
    fitter, rows = MarginFitter.of(
        observed, task.column, zeros, floor, task.formulas, shared.control, [task.warm_start]
    )
    starts = {
        MEAN: np.average(fitter.y, weights=fitter.weights),
        SCALE: np.log(task.error_variance + floor) / 2,
    }
    normal = Gaussian(floor, power=1)
    fitted_means = fitter.fit(normal, fitter.y[None], starts)[MEAN]
    mean_fit, scale_fit = fitter.fits[0].apart()

    # Adding the zeros gives a constant mean a value in every row.
    in_sample = fitted_means[:, 0] + zeros[rows]
    means = [in_sample]
    if shared.folds:
        left_out = [mask[rows] for mask, _ in shared.folds]
        tested = [mask[rows] for _, mask in shared.folds]
        out_of_fold = _out_of_fold(fitter, mean_fit, left_out, tested)
        means.append(out_of_fold)
    return _CensoredMean(mean_fit, scale_fit, scatter(np.array(means), rows))


def _as_likelihood_fit(fit: Fit, noise: Noise) -> Fit:
    """Return a least-squares fit with its smoothing parameters on the scale of a log likelihood.

    Least squares measures them in units of the error variance.
    """
    log_smoothing = fit.solution.log_smoothing - np.log(noise.scale + TINY)
    solution = replace(fit.solution, log_smoothing=log_smoothing)
    return replace(fit, solution=solution)


def _censored_tasks(
    formulas: Formulas, scales: Formulas, least_squares: FittedMean, is_censored: Sequence[bool]
) -> list[_Task]:
    """Return a task for each censored response whose mean has coefficients to estimate."""
    tasks = []
    for column, mean_key in enumerate(formulas):
        fit = least_squares.fits[column]
        noise = least_squares.noises[column]
        if not is_censored[column] or not len(fit.solution.coef):
            continue
        scale_key = Key(SCALE, mean_key.response)
        joint_formulas = {
            mean_key: formulas[mean_key],
            scale_key: scales.get(scale_key, Formula()),
        }
        warm_start = _as_likelihood_fit(fit, noise)
        tasks.append(_Task(column, joint_formulas, warm_start, noise.scale))
    return tasks


def fit_censored_means(
    observed: Observations, formulas: Formulas, scales: Formulas, splits: Splits, control: Control
) -> FittedMean:
    """Fit the means of responses that have bounds, and return the fits and their means.

    All are first fitted by least squares. A response that never meets its bounds keeps that fit.
    The others are fitted again, each together with its formula in ``scales``.
    """
    is_censored = [bool(observed.sides_of(j).any()) for j in range(len(formulas))]

    # Basis checks would be wasted if every least-squares fit is to be replaced.
    check_bases = control.check_bases and not all(is_censored)
    first_control = replace(control, check_bases=check_bases)
    mean = fit_means(observed.table, observed.y, formulas, splits, first_control)

    tasks = _censored_tasks(formulas, scales, mean, is_censored)
    folds = fold_masks(splits, len(observed.y))
    floors = floors_of(observed, mean.in_sample)
    shared = _Shared(observed.with_means(mean.means), folds, floors, control)
    progress = control.progress("Censored means")
    results = run_tasks(_fit_response, shared, tasks, n_jobs=control.n_jobs, progress=progress)

    # The censored fits overwrite the least-squares ones in place.
    noises = list(mean.noises)
    warm_starts = []
    for task, result in zip(tasks, results, strict=True):
        column = task.column
        mean.fits[column] = result.mean_fit
        mean.in_sample[:, column] = result.means[0]
        if mean.out_of_fold is not None:
            mean.out_of_fold[:, column] = result.means[1]
        noises[column] = Noise(0.0, None)
        warm_starts.append(result.scale_fit)
    return replace(mean, noises=noises, warm_starts=warm_starts)
