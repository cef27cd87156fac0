"""Additive means of responses that have outcomes on a bound.

Least squares would take those at face value. Under censoring, the location cannot be told apart
from the scale either, so the two are fitted together, as a censored normal.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skmvgam._input.splits import Splits, average_over_folds, fold_masks
from skmvgam._model.core.fits import Fit, Formulas, Key
from skmvgam._model.core.fitted_mean import FittedMean, Noise
from skmvgam._model.core.margin_fit import MarginFitter
from skmvgam._model.core.observations import Observations
from skmvgam._model.core.problem import Control, PenalisedProblem
from skmvgam._model.core.residuals import floors_of
from skmvgam._model.margins.normal import SCALE
from skmvgam._model.mean.additive import fit_means
from skmvgam._model.parameters import MEAN
from skmvgam._solver.families.gaussian import Gaussian
from skmvgam._solver.least_squares import LeastSquares, refit_without
from skmvgam._terms.formula.design import split_design
from skmvgam._terms.formula.syntax import Formula
from skmvgam._utils.arrays import TINY, Array, scatter
from skmvgam._utils.parallel import run_tasks


@dataclass(frozen=True)
class _Shared:
    observed: Observations  # whose mean__ columns are least squares'
    folds: list[tuple[Array, Array]]
    floors: Array
    control: Control


def _out_of_fold(fitter: MarginFitter, fit: Fit, folds: Sequence[tuple[Array, Array]]) -> Array:
    """Each fold's mean is one Newton step from the whole fit, with the scale held."""
    (component,), table, coef = fit.components, fitter.table, fit.solution.coef
    eta = np.array(np.broadcast_arrays(*fitter.eta.values(), fitter.y)[:2])
    family, y = fitter.censored(Gaussian(fitter.floor, power=1), fitter.y[None])
    _, (slope, _), curvature = family.derivatives(y, eta, expected=True)
    design, weights = split_design(component.predictor, table), table.weights * curvature[0, 0]
    target = slope / (curvature[0, 0] + TINY) + design.dot(coef[None])[0]
    whole = LeastSquares(*design.products(target, weights), 0.0, 0 * coef, len(table))
    penalties = PenalisedProblem(fit.components, table, []).penalties
    parts = (design.products(target, weights * left_out) for left_out, _ in folds)
    coefs = np.array([refit_without(whole, part, penalties, fit.solution) for part in parts])
    held_out = design.dot(coefs) + component.predictor.offset(table)
    tested = [rows for _, rows in folds]
    return average_over_folds([v[rows] for v, rows in zip(held_out, tested, strict=True)], tested)


def _fit_one(
    shared: _Shared, task: tuple[int, Formulas, Sequence[Fit], float]
) -> tuple[list[Fit], Array]:
    j, formulas, previous, variance = task
    observed, floor = shared.observed, float(shared.floors[j])
    zeros = np.zeros(len(observed.y))
    fitter, rows = MarginFitter.of(observed, j, zeros, floor, formulas, shared.control, previous)
    starts = {
        MEAN: np.average(fitter.y, weights=fitter.weights),
        SCALE: np.log(variance + floor) / 2,
    }
    means = [fitter.fit(Gaussian(floor, power=1), fitter.y[None], starts)[MEAN][:, 0] + zeros[rows]]
    fits = fitter.fits[0].apart()
    if shared.folds:
        means.append(_out_of_fold(fitter, fits[0], [(a[rows], b[rows]) for a, b in shared.folds]))
    return fits, scatter(np.array(means), rows)


def _as_likelihood(fit: Fit, noise: Noise) -> Fit:
    """Least squares measures its smoothing parameters in units of the error variance."""
    log_smoothing = fit.solution.log_smoothing - np.log(noise.scale + TINY)
    return replace(fit, solution=replace(fit.solution, log_smoothing=log_smoothing))


def fit_censored_means(
    observed: Observations, formulas: Formulas, scales: Formulas, splits: Splits, control: Control
) -> FittedMean:
    """A response that never meets its bounds keeps its least squares."""
    checks = control.check_bases and not all(
        observed.sides_of(j).any() for j in range(len(formulas))
    )
    plain = fit_means(
        observed.table, observed.y, formulas, splits, replace(control, check_bases=checks)
    )
    tasks = []
    for j, (key, fit, noise) in enumerate(zip(formulas, plain.fits, plain.noises, strict=True)):
        if observed.sides_of(j).any() and len(fit.solution.coef):
            scale = Key(SCALE, key.response)
            own = {key: formulas[key], scale: scales.get(scale, Formula())}
            tasks.append((j, own, [_as_likelihood(fit, noise)], noise.scale))
    folds, floors = fold_masks(splits, len(observed.y)), floors_of(observed, plain.in_sample)
    shared = _Shared(
        observed.with_means(plain.means),
        folds,
        floors,
        control,
    )
    progress = control.progress("Censored means")
    results = run_tasks(_fit_one, shared, tasks, n_jobs=control.n_jobs, progress=progress)
    noises, warm_starts = list(plain.noises), []
    for (j, *_), ((fit, scale_fit), means) in zip(tasks, results, strict=True):
        plain.fits[j], plain.in_sample[:, j], noises[j] = fit, means[0], Noise(0.0, None)
        if plain.out_of_fold is not None:
            plain.out_of_fold[:, j] = means[1]
        warm_starts.append(scale_fit)
    return replace(plain, noises=noises, warm_starts=warm_starts)
