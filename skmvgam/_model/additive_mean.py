"""Additive means: one penalised least-squares problem for each response."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skmvgam._arrays import Array, scatter
from skmvgam._fitting.least_squares import LeastSquares, refit_without
from skmvgam._formula.design import split_design
from skmvgam._input.splits import Splits, average_over_folds, fold_masks
from skmvgam._input.table import Table
from skmvgam._model.basis_check import with_basis_checks
from skmvgam._model.draft import Control, Draft, usable_rows
from skmvgam._model.fits import Fit, Formulas, fits_with
from skmvgam._model.fitted_mean import FittedMean
from skmvgam._parallel import run_tasks


@dataclass(frozen=True)
class _Shared:
    table: Table
    y: Array
    folds: list[tuple[Array, Array]]  # masks: rows left out of training, and rows tested
    control: Control


def _fit_one(shared: _Shared, task: tuple[int, Formulas, list[Fit]]) -> tuple[Fit, Array]:
    j, formulas, previous = task
    rows = usable_rows(shared.table, formulas, np.isfinite(shared.y[:, j]))
    table, y = shared.table.take(rows), shared.y[rows, j]
    draft = Draft.bind(formulas, table)
    (predictor,), weights = draft.predictors, table.weights
    design, offset = split_design(predictor, table), predictor.offset(table)
    origin = draft.constants([np.average(y, weights=weights)])
    target = y - offset - origin.sum()
    folds = [(left_out[rows], tested[rows]) for left_out, tested in shared.folds]
    parts = [design.products(target, weights * left_out) for left_out, _ in folds]
    if folds and (np.sum([left_out for left_out, _ in folds], axis=0) == 1).all():
        gram, moment = (np.sum(products, axis=0) for products in zip(*parts, strict=True))
    else:
        gram, moment = design.products(target, weights)
    objective = LeastSquares(gram, moment, weights @ target**2, origin, weights.sum())
    start = draft.resume(origin, previous)
    start.coef[:] = origin  # least squares needs no starting coefficients
    fit = draft.solve(objective, start, shared.control)
    coefs = [refit_without(objective, part, draft.penalties, fit.solution) for part in parts]
    fitted = design.dot(np.array([fit.solution.coef, *coefs])) + offset
    if shared.control.check_bases:
        fit = with_basis_checks(fit, table, [y - fitted[0]])
    if folds:
        tested = [mask for _, mask in folds]
        held_out = [values[mask] for values, mask in zip(fitted[1:], tested, strict=True)]
        fitted = np.array([fitted[0], average_over_folds(held_out, tested)])
    return fit, scatter(fitted, rows)


def fit_means(
    table: Table,
    y: Array,
    formulas: Formulas,
    splits: Splits,
    control: Control,
    previous: Sequence[Fit] = (),
) -> FittedMean:
    """Fit the means. Out-of-fold means keep the knots and smoothing parameters of the whole fit."""
    shared = _Shared(table, y, fold_masks(splits, len(table)), control)
    tasks = [
        (j, {key: formula}, fits_with(previous, key))
        for j, (key, formula) in enumerate(formulas.items())
    ]
    results = run_tasks(
        _fit_one, shared, tasks, n_jobs=control.n_jobs, progress=control.progress("Means")
    )
    fitted = np.array([values for _, values in results])
    return FittedMean(
        [fit for fit, _ in results], [], fitted[:, 0].T, fitted[:, 1].T if splits else None
    )
