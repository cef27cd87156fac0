"""Rows of the Cholesky factor: location-scale regressions of a residual on its predecessors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from skmvgam._arrays import Array, row_blocks, scatter
from skmvgam._families.base import Family
from skmvgam._families.gaussian import Gaussian
from skmvgam._families.student import StudentRow
from skmvgam._fitting.degrees_of_freedom import fit_degrees_of_freedom
from skmvgam._fitting.likelihood import Likelihood, Regressors
from skmvgam._formula.design import design_of
from skmvgam._formula.syntax import Formula
from skmvgam._input.table import Table
from skmvgam._model.basis_check import with_basis_checks
from skmvgam._model.blocks import Block, Control, Draft, Formulas, Key, blocks_with, usable_rows
from skmvgam._parallel import run_tasks


def row_keys(order: Sequence[str], j: int) -> list[Key]:
    """The predictors of Cholesky row ``j``: its elements of T, then its log variance."""
    return [
        *(Key("dependence", order[j], before) for before in order[:j]),
        Key("variance", order[j]),
    ]


def by_row(formulas: Formulas, order: Sequence[str]) -> list[dict[Key, Formula]]:
    return [{key: formulas[key] for key in row_keys(order, j)} for j in range(len(order))]


@dataclass(frozen=True)
class Residuals:
    """Residuals in Cholesky order, ``(d, n)``, with NaN where there are none."""

    table: Table
    values: Array
    floors: Array  # (d,), see `Gaussian`

    def usable(self, formulas: Formulas) -> Array:
        """A row needs its own residual and its predecessors', except where T is fixed at zero."""
        needed = [k for k, formula in enumerate(formulas.values()) if formula != _ZERO]
        observed = np.isfinite(self.values[[*needed, len(formulas) - 1]]).all(axis=0)
        return usable_rows(self.table, formulas, np.asarray(observed))

    def of_row(self, formulas: Formulas) -> tuple[Array, Table, Array]:
        """A Cholesky row's mask, its table, and its ``j + 1`` residuals there."""
        rows, values = self.usable(formulas), self.values[: len(formulas)]
        values = values if rows.all() else values.compress(rows, axis=1)
        return (
            rows,
            self.table.take(rows),
            values if np.isfinite(values).all() else np.nan_to_num(values),
        )


_ZERO = Formula(intercept=False)


def row_errors(block: Block, table: Table, residuals: Array) -> tuple[Array, Array]:
    """A fitted row's errors and log variances, given its ``j + 1`` residuals."""
    *t, log_variance = block.predict(table).values()
    error = residuals[-1].copy()
    for element, predecessor in zip(t, residuals[:-1], strict=True):
        error += element * predecessor
    return error, log_variance + np.zeros(len(error))


@dataclass(frozen=True)
class _Shared:
    residuals: Residuals
    control: Control
    df: float | None = None
    squares: Array | None = None  # (d, n), every row's squared standardised errors, for the t
    dimension: Array | None = None  # (n,), how many rows are observed


def _constant_start(draft: Draft, residuals: Array, floor: float) -> Array:
    """The constant covariance, by least squares."""
    weights = draft.table.weights
    free = [k for k, predictor in enumerate(draft.predictors[:-1]) if predictor.has_intercept]
    products, t = np.zeros((len(residuals),) * 2), np.zeros(len(residuals) - 1)
    for rows in row_blocks(len(weights), len(residuals)):
        products += np.dot(residuals[:, rows] * weights[rows], residuals[:, rows].T)
    gram = products[np.ix_(free, free)]
    norms = np.sqrt(gram.diagonal()) + 1e-300
    moment = products[free, -1] / norms
    t[free] = -np.linalg.lstsq(gram / norms / norms[:, None], moment, rcond=1e-13)[0] / norms
    error = residuals[-1] + t @ residuals[:-1]
    return draft.constants([*t, np.log(np.average(error**2, weights=weights) + floor)])


def _fit_row(shared: _Shared, task: tuple[Formulas, Sequence[Block]]) -> tuple[Block, Array]:
    formulas, previous = task
    j = len(formulas) - 1
    rows, table, residuals = shared.residuals.of_row(formulas)
    floor = float(shared.residuals.floors[j])
    draft = Draft.bind(formulas, table)
    *elements, variance = draft.predictors
    offsets = np.zeros((2, len(table)))
    offsets[1] = variance.offset(table)
    for element, predecessor in zip(elements, residuals[:j], strict=True):
        if element.offsets:
            offsets[0] -= element.offset(table) * predecessor
    family: Family = Gaussian(floor)
    y = residuals[j:]
    if shared.df is not None and shared.squares is not None and shared.dimension is not None:
        others = np.maximum(shared.squares.sum(axis=0) - shared.squares[j], 0)
        family, y = (
            StudentRow(shared.df, floor),
            np.array([y[0], others[rows], shared.dimension[rows]]),
        )
    location = Regressors([design_of(element, table) for element in elements], residuals[:j])
    objective = Likelihood(
        family, y, [location, design_of(variance, table)], offsets, table.weights
    )
    start = draft.start(objective, _constant_start(draft, residuals, floor), previous)
    block = draft.solve(objective, start, shared.control)
    eta = objective.predictors(block.solution.coef)
    if shared.control.check_bases and len(draft.penalties):
        to_location, to_variance = family.derivatives(y, eta, expected=True).gradient
        to_elements = (-to_location * predecessor for predecessor in residuals[:j])
        block = with_basis_checks(block, table, chain(to_elements, [to_variance]))
    return block, scatter(((y[0] - eta[0]) ** 2 + floor) * np.exp(-eta[1]), rows, fill=0)


def fit_row(
    residuals: Residuals, formulas: Formulas, control: Control, previous: Sequence[Block]
) -> tuple[Block, Array]:
    """Fit one Gaussian row. Also returns its squared standardised errors, zero where unobserved."""
    return _fit_row(_Shared(residuals, control), (formulas, previous))


def _sweep(
    shared: _Shared, rows: Sequence[Formulas], previous: Sequence[Block], label: str
) -> tuple[list[Block], Array]:
    # Long rows go first, so that the workers finish together.
    tasks = [(row, blocks_with(previous, list(row)[-1])) for row in reversed(rows)]
    progress = shared.control.progress(label) if label else None
    results = run_tasks(_fit_row, shared, tasks, n_jobs=shared.control.n_jobs, progress=progress)
    return [block for block, _ in results[::-1]], np.array([s for _, s in results[::-1]])


def fit_gaussian_rows(
    residuals: Residuals, rows: Sequence[Formulas], control: Control, previous: Sequence[Block] = ()
) -> list[Block]:
    return _sweep(_Shared(residuals, control), rows, previous, "Covariance")[0]


def _extrapolate(history: list[tuple[Array, Array]]) -> Array:
    """Anderson's mixing weights for the latest pairs of inputs and outputs of a fixed-point map."""
    misses = np.array([after - before for before, after in history])
    steps = np.linalg.lstsq(np.diff(misses, axis=0).T, misses[-1], rcond=1e-6)[0]
    return np.diff(np.concatenate([[0], steps, [1]]))


def fit_student_rows(
    residuals: Residuals, rows: Sequence[Formulas], control: Control, previous: Sequence[Block] = ()
) -> tuple[list[Block], float]:
    """Fit a multivariate t, and return its degrees of freedom too.

    The rows are coupled only through each observation's Mahalanobis distance. A sweep refits
    every row, in parallel, against the others' last contributions to it.
    """
    weights = residuals.table.weights
    dimension = np.sum([residuals.usable(row) for row in rows], axis=0)
    rescale = all(list(row.values())[-1].intercept for row in rows)
    rough = replace(control, check_bases=False, tol=0.1)
    blocks, squares = _sweep(_Shared(residuals, rough), rows, previous, "Covariance")
    change, converged = np.inf, False
    history: list[tuple[Array, Array]] = []
    outputs: list[Array] = []
    df, scale = fit_degrees_of_freedom(squares.sum(axis=0), dimension, weights, rescale)
    squares /= scale
    for _ in range(control.max_iter):
        converged = change < 1000 * control.tol
        settings = control if converged else replace(rough, tol=min(change / 100, 0.1))
        shared = _Shared(residuals, settings, df, squares, dimension)
        blocks, fresh = _sweep(shared, rows, blocks, "")
        if converged:
            break
        before, after = (np.sqrt(weights) * np.log(df + s.sum(axis=0)) for s in (squares, fresh))
        change = float((df + len(rows)) * ((after - before) ** 2).sum())
        history, outputs = [*history[-3:], (before, after)], [*outputs[-3:], fresh]
        mixed = sum(w * out for w, out in zip(_extrapolate(history), outputs, strict=True))
        squares = np.clip(mixed, fresh / 2, fresh * 2)
        df, scale = fit_degrees_of_freedom(squares.sum(axis=0), dimension, weights, rescale)
        squares /= scale
    if not converged:
        blocks = [replace(b, solution=replace(b.solution, converged=False)) for b in blocks]
    return blocks, df
