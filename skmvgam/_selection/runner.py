"""One equation's boosting path, as a task that a worker can take up again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from skmvgam._input.table import Table
from skmvgam._model.core.fits import Fit, Formulas, Key
from skmvgam._model.core.problem import Control, check_size
from skmvgam._model.core.residuals import Residuals
from skmvgam._model.covariance.equations import equation_errors, fit_equation
from skmvgam._selection.booster import Booster, EquationState, Step, equal_edf_smoother
from skmvgam._solver.families.base import LOG_2PI
from skmvgam._solver.linalg import weighted_product
from skmvgam._terms.formula.binding import Setting, bind_term
from skmvgam._terms.formula.design import TermsDesign
from skmvgam._terms.formula.syntax import Term
from skmvgam._terms.formula.terms import BoundTerm
from skmvgam._utils.arrays import Array, consecutive_slices

#: A worker holds one equation's base learners for all rows: 2 GB at this size.
MAX_BASIS_ELEMENTS = 2**28

Candidates = Mapping[Key, Sequence[Term]]


@dataclass(frozen=True)
class Boosting:
    """The selector's arguments that shape a path."""

    n_steps: int
    learning_rate: float
    scaled: bool
    edf: float


@dataclass
class Runner:
    """One equation's candidates, and its path so far."""

    formulas: Formulas
    candidates: Candidates
    base: Fit | None = None
    coef: Array | None = None
    learners: list[Term] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)
    initial_loss: float = 0.0
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Course:
    """What the paths of all equations share."""

    train: Residuals
    validation: Residuals
    boosting: Boosting
    control: Control


def _base_learner(term: Term, table: Table) -> tuple[BoundTerm | None, list[str]]:
    bound, notes = bind_term(term, table, Setting(for_spread=True, after_constant=True))
    if bound and bound.skipped and not bound.is_smooth:  # a ridge must treat all levels alike
        return bind_term(term, table, Setting(for_spread=True, after_constant=False))
    return bound, notes


def _state(
    fit: Fit, terms: list[BoundTerm], table: Table, values: Array, units: Array
) -> EquationState:
    """An equation at the start of boosting, with residuals divided by ``units``."""
    design = TermsDesign(terms, table, hold_edges=True)
    if design.size * len(table) > MAX_BASIS_ELEMENTS:
        raise ValueError(
            f"The candidates are too large for memory: {design.size} columns times {len(table)} "
            f"rows, and the limit is {MAX_BASIS_ELEMENTS} in all. Select on fewer rows."
        )
    error, log_variance = equation_errors(fit, table, values)
    return EquationState(
        design.block(slice(0, len(table))),
        values[:-1] / units[:-1, None],
        error / units[-1],
        log_variance - 2 * np.log(units[-1]),
        table.weights,
    )


def _fit_base(course: Course, runner: Runner, held_out: Table, values: Array) -> Fit:
    """Fit the model that boosting starts from, and record its validation loss."""
    runner.base = fit_equation(course.train, runner.formulas, course.control, ())[0]
    error, log_variance = equation_errors(runner.base, held_out, values)
    losses = LOG_2PI + log_variance + error**2 * np.exp(-log_variance)
    runner.initial_loss = float(held_out.weights @ losses / 2)
    return runner.base


def _bind_learners(runner: Runner, table: Table) -> list[BoundTerm]:
    terms = dict.fromkeys(t for key in runner.formulas for t in runner.candidates.get(key, ()))
    bound = {term: _base_learner(term, table) for term in terms}
    runner.notes = [note for _, notes in bound.values() for note in notes]
    runner.learners = [term for term, (learner, _) in bound.items() if learner]
    learners = [learner for learner, _ in bound.values() if learner]
    check_size([(learner.label, learner.size) for learner in learners], runner.formulas)
    return learners


def _smoothers(learners: list[BoundTerm], train: EquationState, edf: float) -> list[Array]:
    bases = (train.basis[at] for at in consecutive_slices([term.size for term in learners]))
    grams = (weighted_product(basis, train.weights, basis) for basis in bases)
    return [equal_edf_smoother(g, t.penalties(), edf) for g, t in zip(grams, learners, strict=True)]


def run_on(course: Course, task: tuple[Runner, int, float]) -> Runner:
    """Take up to ``n_steps`` more steps, stopping after a gain below ``threshold``."""
    runner, n_steps, threshold = task
    widest = {key: f.plus(*runner.candidates.get(key, ())) for key, f in runner.formulas.items()}
    _, table, values = course.train.of_equation(widest)
    _, held_out, held_out_values = course.validation.of_equation(widest)
    base = runner.base or _fit_base(course, runner, held_out, held_out_values)
    if not (learners := _bind_learners(runner, table)):
        return runner
    mean_squares = values**2 @ table.weights / table.weights.sum()
    units = np.sqrt(mean_squares + course.train.floors[: len(values)])
    train = _state(base, learners, table, values, units)
    allowed = [[t in runner.candidates.get(key, ()) for t in runner.learners] for key in widest]
    booster = Booster(
        train,
        _state(base, learners, held_out, held_out_values, units),
        _smoothers(learners, train, course.boosting.edf),
        np.array(allowed),
        course.boosting.learning_rate,
        course.boosting.scaled,
        runner.coef,
    )
    for _ in range(n_steps):
        runner.steps.append(booster.step())
        if runner.steps[-1].gain < threshold:
            break
    runner.coef = booster.coef
    return runner
