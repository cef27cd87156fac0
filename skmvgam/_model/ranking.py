"""Rank candidate effects by boosting, with the Cholesky rows running ahead in parallel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from skmvgam._arrays import Array, consecutive_slices
from skmvgam._families.base import LOG_2PI
from skmvgam._fitting.boosting import RowBooster, RowState, Step, equal_edf_smoother, merge_paths
from skmvgam._fitting.linalg import weighted_product
from skmvgam._formula.binding import Setting, bind_term
from skmvgam._formula.design import TermsDesign
from skmvgam._formula.syntax import Formula, Term
from skmvgam._formula.terms import BoundTerm
from skmvgam._input.table import Table
from skmvgam._model.blocks import Block, Control, Formulas, Key
from skmvgam._model.rows import Residuals, fit_row, row_errors
from skmvgam._parallel import progress_bar, run_tasks

#: A worker holds one row's base learners for all observations: 2 GB at this size.
MAX_BASIS_ELEMENTS = 2**28

Candidates = Mapping[Key, Sequence[Term]]


@dataclass(frozen=True)
class Boosting:
    n_steps: int
    learning_rate: float
    scaled: bool
    edf: float


class Pick(NamedTuple):
    key: Key
    term: Term
    gain: float
    validation_loss: float


@dataclass
class _Row:
    """One Cholesky row's candidates, and its path so far."""

    formulas: Formulas
    candidates: Candidates
    base: Block | None = None
    coef: Array | None = None
    learners: list[Term] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)
    initial_loss: float = 0.0
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Shared:
    train: Residuals
    validation: Residuals
    boosting: Boosting
    control: Control


def widened(formulas: Formulas, candidates: Candidates) -> dict[Key, Formula]:
    """The formulas with the candidates added."""
    return {key: formula.plus(*candidates.get(key, ())) for key, formula in formulas.items()}


def _base_learner(term: Term, table: Table) -> tuple[BoundTerm | None, list[str]]:
    bound, notes = bind_term(term, table, Setting(for_spread=True, after_constant=True))
    if bound and bound.skipped and not bound.is_smooth:  # a ridge must treat all levels alike
        return bind_term(term, table, Setting(for_spread=True, after_constant=False))
    return bound, notes


def _state(
    block: Block, terms: list[BoundTerm], table: Table, values: Array, units: Array
) -> RowState:
    """A row at the start of boosting, with residuals divided by ``units``."""
    design = TermsDesign(terms, table, hold_edges=True)
    if design.size * len(table) > MAX_BASIS_ELEMENTS:
        raise ValueError(
            f"The candidates are too large for memory: {design.size} columns times {len(table)} "
            f"rows, and the limit is {MAX_BASIS_ELEMENTS} in all. Select on fewer rows."
        )
    error, log_variance = row_errors(block, table, values)
    return RowState(
        design.block(slice(0, len(table))),
        values[:-1] / units[:-1, None],
        error / units[-1],
        log_variance - 2 * np.log(units[-1]),
        table.weights,
    )


def _advance(shared: _Shared, task: tuple[_Row, int, float]) -> _Row:
    """Take up to ``n_steps`` more steps in one row, stopping after a gain below ``threshold``."""
    row, n_steps, threshold = task
    widest = widened(row.formulas, row.candidates)
    _, table, values = shared.train.of_row(widest)
    _, held_out, held_out_values = shared.validation.of_row(widest)
    if row.base is None:
        row.base = fit_row(shared.train, row.formulas, shared.control, ())[0]
        error, log_variance = row_errors(row.base, held_out, held_out_values)
        losses = LOG_2PI + log_variance + error**2 * np.exp(-log_variance)
        row.initial_loss = float(held_out.weights @ losses / 2)
    terms = dict.fromkeys(term for key in row.formulas for term in row.candidates.get(key, ()))
    bound = {term: _base_learner(term, table) for term in terms}
    row.notes = [note for _, notes in bound.values() for note in notes]
    learners = {term: learner for term, (learner, _) in bound.items() if learner}
    row.learners = list(learners)
    if not learners:
        return row
    flat = list(learners.values())
    units = np.sqrt(
        values**2 @ table.weights / table.weights.sum() + shared.train.floors[: len(values)]
    )
    train = _state(row.base, flat, table, values, units)
    smoothers = []
    for learner, at in zip(flat, consecutive_slices([term.size for term in flat]), strict=True):
        basis = train.basis[at]
        gram = weighted_product(basis, table.weights, basis)
        smoothers.append(equal_edf_smoother(gram, learner.penalties(), shared.boosting.edf))
    booster = RowBooster(
        train,
        _state(row.base, flat, held_out, held_out_values, units),
        smoothers,
        np.array(
            [[term in row.candidates.get(key, ()) for term in learners] for key in row.formulas]
        ),
        shared.boosting.learning_rate,
        shared.boosting.scaled,
        row.coef,
    )
    for _ in range(n_steps):
        row.steps.append(booster.step())
        if row.steps[-1].gain < threshold:
            break
    row.coef = booster.coef
    return row


def boost(
    train: Residuals,
    validation: Residuals,
    formulas: Sequence[Formulas],
    candidates: Candidates,
    boosting: Boosting,
    control: Control,
) -> tuple[list[Pick], float, list[str]]:
    """Boost from the fit of ``formulas``. Returns the path, the loss before it, and notes."""
    shared, n_steps = _Shared(train, validation, boosting, control), boosting.n_steps
    rows = [_Row(row, {k: candidates[k] for k in row if k in candidates}) for row in formulas]
    total_weight = validation.table.weights.sum()
    share = -(-n_steps // len(rows))
    behind, threshold, stride = list(range(len(rows)))[::-1], -np.inf, share
    with progress_bar(n_steps, control.progress("Boosting")) as advance:
        while behind:
            tasks = [
                (rows[j], min(stride, n_steps - len(rows[j].steps)), threshold) for j in behind
            ]
            advanced = run_tasks(_advance, shared, tasks, n_jobs=control.n_jobs)
            for j, row in zip(behind, advanced, strict=True):
                rows[j] = row
            which, positions, least = (a[:n_steps] for a in merge_paths([r.steps for r in rows]))
            threshold = least[-1] if len(least) == n_steps else -np.inf
            # A row all of whose steps are on the path might have another that belongs there.
            on_path = np.bincount(which, minlength=len(rows))
            behind = [j for j, row in enumerate(rows) if 0 < len(row.steps) == on_path[j]][::-1]
            last = [np.flatnonzero(which == j)[-1] for j in behind]
            behind = [j for j, at in zip(behind, last, strict=True) if at < n_steps - 1]
            settled = int(min(last)) + 1 if behind else len(which)
            stride = max(share // 2, (n_steps - settled) // (4 * max(len(behind), 1)), 1)
            steps = [rows[j].steps[i] for j, i in zip(which, positions, strict=True)]
            initial = sum(row.initial_loss for row in rows) / total_weight
            losses = initial - np.cumsum([step.validation_gain for step in steps]) / total_weight
            if settled:
                advance(settled, validation_loss=f"{losses[settled - 1]:.4f}")
    keys = [list(row.formulas) for row in rows]
    path = [
        Pick(keys[j][step.element], rows[j].learners[step.learner], step.gain, float(loss))
        for j, step, loss in zip(which, steps, losses, strict=True)
    ]
    return path, float(initial), [note for row in rows for note in row.notes]


def rank(path: Sequence[Pick]) -> list[tuple[Key, Term, float]]:
    """Effects by cumulative gain, largest first."""
    totals: dict[tuple[Key, Term], float] = {}
    for pick in path:
        totals[pick.key, pick.term] = totals.get((pick.key, pick.term), 0.0) + pick.gain
    return sorted(((*effect, gain) for effect, gain in totals.items()), key=lambda item: -item[2])
