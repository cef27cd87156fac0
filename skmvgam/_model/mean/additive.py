"""Additive means: one penalised least-squares problem for each response."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skmvgam._input.splits import Splits, average_over_folds, fold_masks
from skmvgam._input.table import Table
from skmvgam._model.core.basis_check import with_basis_checks
from skmvgam._model.core.fits import Fit, Formulas, fits_with
from skmvgam._model.core.fitted_mean import FittedMean, Noise
from skmvgam._model.core.problem import Control, PenalisedProblem, usable_rows
from skmvgam._solver.absorb import absorbed_squares
from skmvgam._solver.least_squares import LeastSquares, refit_without
from skmvgam._terms.formula.design import split_design
from skmvgam._utils.arrays import TINY, Array, scatter
from skmvgam._utils.parallel import run_tasks

# A row is a gross outlier if its squared error is this many times the typical one.
_GROSS_SQUARES = 100.0
# The typical squared error is estimated from this share of the rows, those with the smallest.
_BULK_SHARE = 0.95
# For normal errors, the mean of those smallest squares is this share of the variance.
_BULK_MEAN = 0.759
# Each reweighting costs a whole fit, so there are at most this many.
_MAX_REWEIGHTINGS = 8
# Reweighting stops once the relative change in every weight is below this.
_WEIGHT_TOLERANCE = 0.1


@dataclass(frozen=True)
class _Shared:
    """What the tasks of all responses have in common."""

    table: Table
    y: Array
    #: For each fold, a mask of the rows left out of training, and one of the rows tested.
    folds: list[tuple[Array, Array]]
    resists_outliers: bool
    control: Control


class _Task(NamedTuple):
    """One response: its column in ``y``, its formula, and earlier fits to start from."""

    column: int
    formulas: Formulas
    previous: list[Fit]


class _WeightedFit(NamedTuple):
    """The least-squares fit of one response under one set of weights."""

    fit: Fit
    #: ``(1 + n_folds, n)``: the means of the whole fit, and then those of each fold's fit.
    means: Array
    error_variance: float

    @property
    def in_sample(self) -> Array:
        return self.means[0]


class _ResponseMean(NamedTuple):
    """The finished mean of one response."""

    fit: Fit
    #: ``(1, n)`` or ``(2, n)``: the in-sample means, and the out-of-fold ones if there are folds.
    means: Array
    noise: Noise


def _outlier_weights(errors: Array, weights: Array) -> Array:
    """Return a weight for each row, ``(n,)``, which is one unless the row is a gross outlier.

    A gross outlier is weighted as under a Student t, by the inverse of its squared error.
    """
    squares = errors**2
    order = np.argsort(squares)
    in_bulk = np.cumsum(weights[order]) <= _BULK_SHARE * weights.sum()
    bulk = order[in_bulk]

    typical_square = 0.0
    if len(bulk):
        bulk_mean = np.average(squares[bulk], weights=weights[bulk])
        typical_square = bulk_mean / _BULK_MEAN
    if not typical_square:
        return np.ones(len(errors))

    limit = typical_square * _GROSS_SQUARES
    return np.minimum(limit / np.maximum(squares, TINY), 1)


class _MeanProblem:
    """One response's least squares, which may be solved again with other weights.

    ``left_out`` has a mask for each fold, of the rows that it leaves out of training.
    """

    def __init__(
        self, problem: PenalisedProblem, y: Array, left_out: list[Array], control: Control
    ) -> None:
        """Build the model matrix and the offset, which every solution shares."""
        self._problem = problem
        self._y = y
        self._left_out = left_out
        self._control = control

        (predictor,) = problem.predictors
        self._design = split_design(predictor, problem.table)
        self._offset = predictor.offset(problem.table)

    def _leaves_out_each_row_once(self) -> bool:
        if not self._left_out:
            return False
        times_left_out = np.sum(self._left_out, axis=0)
        return bool((times_left_out == 1).all())

    def solve(self, weights: Array, previous: Sequence[Fit]) -> _WeightedFit:
        """Return the fit under these weights, with its means and those of each fold.

        The search for the smoothing parameters starts from the ``previous`` fits.
        """
        problem = self._problem
        design = self._design

        # The response is measured from its mean, which keeps the sums of squares accurate.
        average = np.average(self._y, weights=weights)
        origin = problem.constants([average])
        target = self._y - self._offset - origin.sum()

        # If the folds partition the rows, their X'WX and X'Wy add up to those of all rows.
        fold_products = [design.products(target, weights * rows) for rows in self._left_out]
        if self._leaves_out_each_row_once():
            fold_grams, fold_moments = zip(*fold_products, strict=True)
            gram = np.sum(fold_grams, axis=0)
            moment = np.sum(fold_moments, axis=0)
        else:
            gram, moment = design.products(target, weights)
        sum_of_squares = weights @ target**2
        objective = LeastSquares(gram, moment, sum_of_squares, origin, weights.sum())

        # Least squares needs no starting coefficients.
        start = problem.resume(origin, previous)
        start.coef[:] = origin
        fit = problem.solve(objective, start, self._control)

        solution = fit.solution
        coefs = [solution.coef]
        for products in fold_products:
            fold_coef = refit_without(objective, products, problem.penalties, solution)
            coefs.append(fold_coef)
        means = design.dot(np.array(coefs)) + self._offset

        residual_squares = weights @ (self._y - means[0]) ** 2
        error_variance = residual_squares / solution.residual_df
        return _WeightedFit(fit, means, error_variance)


def _fit_response(shared: _Shared, task: _Task) -> _ResponseMean:
    """Fit the mean of one response. Its means are NaN in the rows that it cannot use."""
    is_observed = np.isfinite(shared.y[:, task.column])
    rows = usable_rows(shared.table, task.formulas, is_observed)
    table = shared.table.take(rows)
    y = shared.y[rows, task.column]
    left_out = [mask[rows] for mask, _ in shared.folds]

    penalised = PenalisedProblem.bind(task.formulas, table)
    problem = _MeanProblem(penalised, y, left_out, shared.control)
    solved = problem.solve(table.weights, task.previous)

    # Iteratively reweighted least squares takes away the pull of gross outliers.
    outlier_weights = np.ones(len(y))
    has_coefficients = len(solved.fit.solution.coef) > 0
    if shared.resists_outliers and has_coefficients:
        for _ in range(_MAX_REWEIGHTINGS):
            proposed = _outlier_weights(y - solved.in_sample, table.weights)
            largest_change = np.abs(np.log(proposed / outlier_weights)).max()
            if largest_change < _WEIGHT_TOLERANCE:
                break
            outlier_weights = proposed
            solved = problem.solve(table.weights * outlier_weights, task.previous)

    fit = solved.fit
    if shared.control.check_bases:
        scores = outlier_weights * (y - solved.in_sample)
        fit = with_basis_checks(fit, table, [scores])

    if shared.folds:
        tested = [mask[rows] for _, mask in shared.folds]
        out_of_fold = out_of_fold_means(solved.means[1:], tested)
        solved = solved._replace(means=np.array([solved.in_sample, out_of_fold]))

    row_weights = None
    if (outlier_weights < 1).any():
        row_weights = scatter(outlier_weights, rows)
    noise = Noise(solved.error_variance, row_weights)
    return _ResponseMean(fit, scatter(solved.means, rows), noise)


def out_of_fold_means(fold_means: Array, tested: Sequence[Array]) -> Array:
    """Return each row's mean, ``(n,)``, averaged over the folds that test the row.

    ``fold_means`` is ``(n_folds, n)``, and ``tested`` has a mask of the rows for each fold.
    """
    held_out = [means[mask] for means, mask in zip(fold_means, tested, strict=True)]
    return average_over_folds(held_out, tested)


def mean_with_more(
    fit: Fit, precision: Array, noise: Noise, table: Table, y: Array, resists_outliers: bool
) -> tuple[Fit, Array]:
    """Return an additive mean and its `precision_of`, updated with further rows.

    The smoothing parameters and the error variance stay as they are.
    """
    (component,) = fit.components
    predictor = component.predictor
    coef = fit.solution.coef

    has_outcome = np.isfinite(y) & (table.weights > 0)
    rows = has_outcome & table.complete(predictor.columns())
    can_update = rows.any() and len(coef) and noise.scale > 0
    if not can_update:
        return fit, precision

    table = table.take(rows)
    design = split_design(predictor, table)
    errors = y[rows] - design.dot(coef[None])[0] - predictor.offset(table)
    weights = table.weights
    if resists_outliers:
        weights = weights * _outlier_weights(errors, weights)

    gram, moment = design.products(errors, weights / noise.scale)
    solution, precision = absorbed_squares(fit.solution, precision, gram, moment)
    return replace(fit, solution=solution), precision


def fit_means(
    table: Table,
    y: Array,
    formulas: Formulas,
    splits: Splits,
    control: Control,
    previous: Sequence[Fit] = (),
    resists_outliers: bool = False,
) -> FittedMean:
    """Fit the mean of each column of ``y``, ``(n, d)``, and return the fits and their means.

    Out-of-fold means keep the knots and the smoothing parameters of the fit to all rows.
    """
    folds = fold_masks(splits, len(table))
    shared = _Shared(table, y, folds, resists_outliers, control)
    tasks = []
    for column, (key, formula) in enumerate(formulas.items()):
        warm_starts = fits_with(previous, key)
        tasks.append(_Task(column, {key: formula}, warm_starts))

    progress = control.progress("Means")
    results = run_tasks(_fit_response, shared, tasks, n_jobs=control.n_jobs, progress=progress)

    fits, response_means, noises = zip(*results, strict=True)
    means = np.array(response_means)
    in_sample = means[:, 0].T
    out_of_fold = means[:, 1].T if splits else None
    return FittedMean(list(fits), [], in_sample, out_of_fold, noises)
