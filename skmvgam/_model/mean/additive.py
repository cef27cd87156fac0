"""Additive means: one penalised least-squares problem for each response."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skmvgam._input.splits import Splits, average_over_folds, fold_masks
from skmvgam._input.table import Table
from skmvgam._model.core.basis_check import with_basis_checks
from skmvgam._model.core.fits import Fit, Formulas, fits_with
from skmvgam._model.core.fitted_mean import FittedMean, Noise
from skmvgam._model.core.problem import Control, PenalisedProblem, usable_rows
from skmvgam._solver.absorb import absorbed
from skmvgam._solver.least_squares import LeastSquares, refit_without
from skmvgam._terms.formula.design import split_design
from skmvgam._utils.arrays import TINY, Array, scatter
from skmvgam._utils.parallel import run_tasks

# A row is a gross outlier if its squared error is this many times the typical one.
_GROSS_SQUARES = 100.0
# The typical one is the mean of the smallest 95%, over what that is for normal errors.
_BULK, _BULK_MEAN = 0.95, 0.759
_MAX_REWEIGHTINGS = 8
_SETTLED = 0.1  # the relative change in every weight


@dataclass(frozen=True)
class _Shared:
    table: Table
    y: Array
    folds: list[tuple[Array, Array]]  # masks: rows left out of training, and rows tested
    resists_outliers: bool
    control: Control


def _outlier_weights(errors: Array, weights: Array) -> Array:
    """One for all but gross outliers, which are weighted as under a t: by their inverse square."""
    squares = errors**2
    order = np.argsort(squares)
    kept = order[np.cumsum(weights[order]) <= _BULK * weights.sum()]
    typical = np.average(squares[kept], weights=weights[kept]) / _BULK_MEAN if len(kept) else 0.0
    limit = typical * _GROSS_SQUARES
    return np.minimum(limit / np.maximum(squares, TINY), 1) if typical else np.ones(len(errors))


class _MeanProblem:
    """One response's least squares, which may be solved again with other weights."""

    def __init__(
        self, problem: PenalisedProblem, y: Array, left_out: list[Array], control: Control
    ) -> None:
        self._problem, self._y, self._left_out, self._control = problem, y, left_out, control
        (predictor,) = problem.predictors
        self._design, self._offset = (
            split_design(predictor, problem.table),
            predictor.offset(problem.table),
        )

    def solve(self, weights: Array, previous: Sequence[Fit]) -> tuple[Fit, Array, float]:
        """The fit, its means and then each fold's ``(1 + folds, n)``, and the error variance."""
        problem, design = self._problem, self._design
        origin = problem.constants([np.average(self._y, weights=weights)])
        target = self._y - self._offset - origin.sum()
        parts = [design.products(target, weights * rows) for rows in self._left_out]
        if parts and (np.sum(self._left_out, axis=0) == 1).all():
            gram, moment = (np.sum(products, axis=0) for products in zip(*parts, strict=True))
        else:
            gram, moment = design.products(target, weights)
        objective = LeastSquares(gram, moment, weights @ target**2, origin, weights.sum())
        start = problem.resume(origin, previous)
        start.coef[:] = origin  # least squares needs no starting coefficients
        fit = problem.solve(objective, start, self._control)
        coefs = [refit_without(objective, part, problem.penalties, fit.solution) for part in parts]
        fitted = design.dot(np.array([fit.solution.coef, *coefs])) + self._offset
        return fit, fitted, weights @ (self._y - fitted[0]) ** 2 / fit.solution.residual_df


def _fit_one(shared: _Shared, task: tuple[int, Formulas, list[Fit]]) -> tuple[Fit, Array, Noise]:
    j, formulas, previous = task
    rows = usable_rows(shared.table, formulas, np.isfinite(shared.y[:, j]))
    table, y = shared.table.take(rows), shared.y[rows, j]
    left_out = [mask[rows] for mask, _ in shared.folds]
    problem, trust = (
        _MeanProblem(PenalisedProblem.bind(formulas, table), y, left_out, shared.control),
        np.ones(len(y)),
    )
    fit, fitted, scale = problem.solve(table.weights, previous)
    for _ in range(_MAX_REWEIGHTINGS * (shared.resists_outliers and len(fit.solution.coef) > 0)):
        wanted = _outlier_weights(y - fitted[0], table.weights)
        if np.abs(np.log(wanted / trust)).max() < _SETTLED:
            break
        trust = wanted
        fit, fitted, scale = problem.solve(table.weights * trust, previous)
    if shared.control.check_bases:
        fit = with_basis_checks(fit, table, [trust * (y - fitted[0])])
    if shared.folds:
        tested = [mask[rows] for _, mask in shared.folds]
        held_out = [values[mask] for values, mask in zip(fitted[1:], tested, strict=True)]
        fitted = np.array([fitted[0], average_over_folds(held_out, tested)])
    return (
        fit,
        scatter(fitted, rows),
        Noise(scale, scatter(trust, rows) if (trust < 1).any() else None),
    )


def mean_with_more(fit: Fit, noise: Noise, table: Table, y: Array, resists_outliers: bool) -> Fit:
    """An additive mean, once it has taken in these rows too."""
    (component,), coef = fit.components, fit.solution.coef
    rows = np.isfinite(y) & (table.weights > 0) & table.complete(component.predictor.columns())
    if not (rows.any() and len(coef) and noise.scale > 0):
        return fit
    table = table.take(rows)
    design = split_design(component.predictor, table)
    errors = y[rows] - design.dot(coef[None])[0] - component.predictor.offset(table)
    weights = table.weights * (_outlier_weights(errors, table.weights) if resists_outliers else 1)
    objective = LeastSquares(*design.products(errors, weights / noise.scale), 0.0, coef, len(table))
    return replace(fit, solution=absorbed(fit.solution, objective, is_quadratic=True))


def fit_means(
    table: Table,
    y: Array,
    formulas: Formulas,
    splits: Splits,
    control: Control,
    previous: Sequence[Fit] = (),
    resists_outliers: bool = False,
) -> FittedMean:
    """Fit the means. Out-of-fold means keep the knots and smoothing parameters of the whole fit."""
    shared = _Shared(table, y, fold_masks(splits, len(table)), resists_outliers, control)
    tasks = [
        (j, {key: formula}, fits_with(previous, key))
        for j, (key, formula) in enumerate(formulas.items())
    ]
    results = run_tasks(
        _fit_one, shared, tasks, n_jobs=control.n_jobs, progress=control.progress("Means")
    )
    fits, means, noises = zip(*results, strict=True)
    fitted = np.array(means)
    return FittedMean(list(fits), [], fitted[:, 0].T, fitted[:, 1].T if splits else None, noises)
