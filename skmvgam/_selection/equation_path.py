"""One equation's boosting path, as a task that a worker can take up again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from skmvgam._input.table import Table
from skmvgam._model.core.fits import Fit, Formulas, Key
from skmvgam._model.core.problem import Control, check_size
from skmvgam._model.core.residuals import Residuals
from skmvgam._model.covariance.equations import equation_errors, fit_equation
from skmvgam._selection.booster import Booster, BoostingStep, EquationState, equal_edf_smoother
from skmvgam._solver.families.base import LOG_2PI
from skmvgam._solver.linalg import weighted_product
from skmvgam._terms.formula.binding import Setting, bind_term
from skmvgam._terms.formula.design import TermsDesign
from skmvgam._terms.formula.syntax import Term
from skmvgam._terms.formula.terms import BoundTerm
from skmvgam._utils.arrays import Array, consecutive_slices

#: A worker holds one equation's base learners for all rows: 2 GB at this size.
MAX_BASIS_ELEMENTS = 2**28

#: For each element of D or T, the terms that may be added to it.
Candidates = Mapping[Key, Sequence[Term]]


@dataclass(frozen=True)
class BoostingSettings:
    """The selector's arguments that shape a path."""

    n_steps: int
    learning_rate: float
    scaled: bool  # whether each gradient is divided by its mean expected curvature
    edf: float  # of each base learner


@dataclass(frozen=True)
class BoostingProblem:
    """What the paths of all equations share."""

    train: Residuals
    validation: Residuals
    settings: BoostingSettings
    control: Control


@dataclass
class EquationPath:
    """One equation's candidates, and its path so far."""

    formulas: Formulas
    candidates: Candidates
    initial_fit: Fit | None = None  # of `formulas`, which boosting starts from
    initial_loss: float = 0.0  # minus that fit's log-likelihood on the validation rows
    coef: Array | None = None  # see `Booster`
    learners: list[Term] = field(default_factory=list)  # the candidates that could be bound
    steps: list[BoostingStep] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def candidates_of(self, key: Key) -> Sequence[Term]:
        return self.candidates.get(key, ())


class PathTask(NamedTuple):
    """Asks for up to ``n_steps`` more steps, stopping after one that gains under ``threshold``."""

    path: EquationPath
    n_steps: int
    threshold: float


def _base_learner(term: Term, table: Table) -> tuple[BoundTerm | None, list[str]]:
    """Bind a candidate to the rows. Return it, or None if nothing is left of it, and warnings."""
    setting = Setting(for_spread=True, after_constant=True)
    learner, notes = bind_term(term, table, setting)

    # A ridge must treat all levels equally, so a factor keeps its first level.
    if learner and learner.skipped and not learner.is_smooth:
        setting = Setting(for_spread=True, after_constant=False)
        return bind_term(term, table, setting)
    return learner, notes


def _bind_learners(path: EquationPath, table: Table) -> list[BoundTerm]:
    """Return a base learner for each distinct candidate, and record their terms and warnings."""
    terms: list[Term] = []
    for key in path.formulas:
        terms += path.candidates_of(key)

    path.notes = []
    path.learners = []
    learners = []
    for term in dict.fromkeys(terms):
        learner, notes = _base_learner(term, table)
        path.notes += notes
        if learner:
            path.learners.append(term)
            learners.append(learner)

    sizes = [(learner.label, learner.size) for learner in learners]
    check_size(sizes, path.formulas)
    return learners


def _gaussian_loss(fit: Fit, table: Table, residuals: Array) -> float:
    """Return minus an equation's log-likelihood, given its residuals ``(j + 1, n)``."""
    error, log_variance = equation_errors(fit, table, residuals)
    deviances = LOG_2PI + log_variance + error**2 * np.exp(-log_variance)
    return float(table.weights @ deviances / 2)


def _initial_state(
    fit: Fit, learners: list[BoundTerm], table: Table, residuals: Array, scales: Array
) -> EquationState:
    """Return an equation before boosting, with its ``j + 1`` residuals divided by ``scales``."""
    n_rows = len(table)
    design = TermsDesign(learners, table, hold_edges=True)
    if design.size * n_rows > MAX_BASIS_ELEMENTS:
        raise ValueError(
            f"The candidates are too large for memory: {design.size} columns times {n_rows} "
            f"rows, and the limit is {MAX_BASIS_ELEMENTS} in all. Select on fewer rows."
        )

    error, log_variance = equation_errors(fit, table, residuals)
    own_scale = scales[-1]
    return EquationState(
        basis=design.block(slice(0, n_rows)),
        predecessors=residuals[:-1] / scales[:-1, None],
        error=error / own_scale,
        log_variance=log_variance - 2 * np.log(own_scale),
        weights=table.weights,
    )


def _smoothers(learners: list[BoundTerm], train: EquationState, edf: float) -> list[Array]:
    """Return for each base learner the square matrix that turns a gradient into an update."""
    slices = consecutive_slices([learner.size for learner in learners])
    smoothers = []
    for learner, columns in zip(learners, slices, strict=True):
        basis = train.basis[columns]
        gram = weighted_product(basis, train.weights, basis)
        smoothers.append(equal_edf_smoother(gram, learner.penalties(), edf))
    return smoothers


def _allowed_learners(path: EquationPath) -> Array:
    """Flag the base learners that are candidates for each element, ``(j + 1, learners)``."""
    allowed = []
    for key in path.formulas:
        candidates = path.candidates_of(key)
        allowed.append([term in candidates for term in path.learners])
    return np.array(allowed)


def _resume(problem: BoostingProblem, path: EquationPath) -> Booster | None:
    """Return a booster at the end of the path, or None if the equation has no base learner.

    The first call also fits the model that boosting starts from, and records it in the path.
    """
    # Boosting uses the rows that are complete for the model with every candidate.
    largest_model = {
        key: formula.plus(*path.candidates_of(key)) for key, formula in path.formulas.items()
    }
    _, table, residuals = problem.train.of_equation(largest_model)
    _, validation_table, validation_residuals = problem.validation.of_equation(largest_model)

    fit = path.initial_fit
    if fit is None:
        fit = fit_equation(problem.train, path.formulas, problem.control, ())[0]
        path.initial_fit = fit
        path.initial_loss = _gaussian_loss(fit, validation_table, validation_residuals)

    learners = _bind_learners(path, table)
    if not learners:
        return None

    # Residuals are standardised, so that the path does not depend on the responses' units.
    mean_squares = residuals**2 @ table.weights / table.weights.sum()
    floors = problem.train.floors[: len(residuals)]
    scales = np.sqrt(mean_squares + floors)
    train = _initial_state(fit, learners, table, residuals, scales)
    validation = _initial_state(fit, learners, validation_table, validation_residuals, scales)

    settings = problem.settings
    return Booster(
        train,
        validation,
        smoothers=_smoothers(learners, train, settings.edf),
        allowed=_allowed_learners(path),
        learning_rate=settings.learning_rate,
        scaled=settings.scaled,
        coef=path.coef,
    )


def extend_path(problem: BoostingProblem, task: PathTask) -> EquationPath:
    """Take the steps that the task asks for, and return its path, which is changed in place."""
    path = task.path
    booster = _resume(problem, path)
    if booster is None:
        return path

    for _ in range(task.n_steps):
        step = booster.step()
        path.steps.append(step)
        if step.gain < task.threshold:
            break
    path.coef = booster.coef
    return path
