"""Additive means: one penalised least-squares problem for each response."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skmvgam._arrays import Array, scatter
from skmvgam._fitting.least_squares import LeastSquares, refit_without
from skmvgam._formula.design import split_design
from skmvgam._input.table import Table
from skmvgam._model.basis_check import with_basis_checks
from skmvgam._model.blocks import Block, Control, Draft, Formulas, blocks_with, usable_rows
from skmvgam._parallel import run_tasks

Splits = Sequence[tuple[Array, Array]]


@dataclass(frozen=True)
class MeanFit:
    """Means are ``(n, d)``, with NaN in rows that were left out or that no fold tests."""

    blocks: list[Block]
    in_sample: Array
    out_of_fold: Array | None


@dataclass(frozen=True)
class _Shared:
    table: Table
    y: Array
    folds: list[tuple[Array, Array]]  # masks: rows left out of training, and rows tested
    control: Control


def average_over_folds(predictions: Sequence[Array], tested: Sequence[Array]) -> Array:
    """Combine each fold's predictions for its test rows, given as masks."""
    total = np.zeros((len(tested[0]), *predictions[0].shape[1:]))
    for values, rows in zip(predictions, tested, strict=True):
        total[rows] += values
    counts = np.sum(tested, axis=0)
    return (total.T / np.where(counts > 0, counts, np.nan)).T


def fold_masks(splits: Splits, n_rows: int) -> list[tuple[Array, Array]]:
    """For each split, masks of the rows left out of training and of the rows tested."""
    folds = [(np.ones(n_rows, dtype=bool), np.zeros(n_rows, dtype=bool)) for _ in splits]
    for (left_out, tested), (train, test) in zip(folds, splits, strict=True):
        left_out[train], tested[test] = False, True
    return folds


def _fit_one(shared: _Shared, task: tuple[int, Formulas, list[Block]]) -> tuple[Block, Array]:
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
    block = draft.solve(objective, start, shared.control)
    coefs = [refit_without(objective, part, draft.penalties, block.solution) for part in parts]
    fitted = design.dot(np.array([block.solution.coef, *coefs])) + offset
    if shared.control.check_bases:
        block = with_basis_checks(block, table, [y - fitted[0]])
    if folds:
        tested = [mask for _, mask in folds]
        held_out = [values[mask] for values, mask in zip(fitted[1:], tested, strict=True)]
        fitted = np.array([fitted[0], average_over_folds(held_out, tested)])
    return block, scatter(fitted, rows)


def fit_means(
    table: Table,
    y: Array,
    formulas: Formulas,
    splits: Splits,
    control: Control,
    previous: Sequence[Block] = (),
) -> MeanFit:
    """Fit the means. Out-of-fold means keep the knots and smoothing parameters of the whole fit."""
    shared = _Shared(table, y, fold_masks(splits, len(table)), control)
    tasks = [
        (j, {key: formula}, blocks_with(previous, key))
        for j, (key, formula) in enumerate(formulas.items())
    ]
    results = run_tasks(
        _fit_one, shared, tasks, n_jobs=control.n_jobs, progress=control.progress("Means")
    )
    fitted = np.array([values for _, values in results])
    return MeanFit(
        [block for block, _ in results], fitted[:, 0].T, fitted[:, 1].T if splits else None
    )
