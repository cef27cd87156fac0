"""The equations: location-scale regressions of each residual on its predecessors.

Equation ``j`` holds line ``j`` of the modified Cholesky decomposition: the elements ``T[j, k]`` for
``k < j``, and the log variance of the error ``r[j] + sum(T[j, k] * r[k])``. A "row" is always an
observation.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skmvgam._input.table import Table
from skmvgam._model.core.basis_check import with_basis_checks
from skmvgam._model.core.fits import Fit, Formulas, Key, fits_with, with_notes
from skmvgam._model.core.problem import Control, PenalisedProblem
from skmvgam._model.core.pseudo_observations import PseudoObservations
from skmvgam._model.core.residuals import Residuals
from skmvgam._model.covariance.equation_objective import (
    equation_objective,
    equation_pseudo_observations,
    free_elements,
    student_dispersion,
)
from skmvgam._model.covariance.fixed_intercepts import FixedIntercepts
from skmvgam._model.covariance.starting_values import ColdStart, constant_start
from skmvgam._model.parameters import DEPENDENCE, VARIANCE
from skmvgam._solver.absorb import absorbed
from skmvgam._solver.families.base import Family
from skmvgam._solver.families.gaussian import Gaussian
from skmvgam._solver.families.student import StudentEquation
from skmvgam._solver.linalg import cross_products
from skmvgam._solver.solver import Start
from skmvgam._terms.formula.syntax import Formula
from skmvgam._utils.arrays import Array, scatter
from skmvgam._utils.parallel import run_tasks

# An equation with this many rows starts from a fit to this share of them.
_MANY_ROWS = 200_000
_SAMPLED_SHARE = 1 / 16
# With this many elements of T for each row, new errors have over twice the fitted variance.
_OVERFIT_ELEMENTS_PER_ROW = 1 / 3
# An equation with fewer elements than this gives no warning of that.
_OVERFIT_MIN_ELEMENTS = 10
_OVERFIT_NOTE = (
    "There are under three rows for each predecessor of some responses, so the joint density and "
    "conditional forecasts will be overconfident. Use more rows or fewer responses, or leave "
    'shrinkage at "auto".'
)


def equation_keys(order: Sequence[str], j: int) -> list[Key]:
    """Return the keys of equation ``j``'s predictors: its elements of T, then its log variance."""
    response = order[j]
    elements = [Key(DEPENDENCE, response, predecessor) for predecessor in order[:j]]
    return [*elements, Key(VARIANCE, response)]


def by_equation(formulas: Formulas, order: Sequence[str]) -> list[dict[Key, Formula]]:
    """Return the formulas of each equation, in the order of `equation_keys`."""
    equations = []
    for j in range(len(order)):
        keys = equation_keys(order, j)
        equations.append({key: formulas[key] for key in keys})
    return equations


def equation_errors(fit: Fit, table: Table, residuals: Array) -> tuple[Array, Array]:
    """Return a fitted equation's errors and log variances, given its ``(j + 1, n)`` residuals."""
    *elements, log_variance = fit.predict(table).values()
    errors = residuals[-1].copy()
    predecessors = residuals[:-1]
    for element, predecessor in zip(elements, predecessors, strict=True):
        errors += element * predecessor
    # A constant log variance is a single number, which the zeros spread over the rows.
    return errors, log_variance + np.zeros(len(errors))


class FittedEquation(NamedTuple):
    """The result of fitting one equation."""

    fit: Fit
    #: The squared standardised errors, ``(n,)``. They are zero in the rows that it did not use.
    squares: Array


class FittedSweep(NamedTuple):
    """The result of fitting every equation once."""

    fits: list[Fit]
    #: The squared standardised errors, ``(d, n)``, as in `FittedEquation`.
    squares: Array


class _Task(NamedTuple):
    """One equation to fit, and the earlier fits that may give it a warm start."""

    formulas: Formulas
    previous: Sequence[Fit]


@dataclass(frozen=True)
class Coupling:
    """What ties the equations of a Student-t together. It is held fixed during a sweep."""

    df: float
    #: Every equation's squared standardised errors, ``(d, n)``.
    squares: Array
    #: Their sum, which is the squared Mahalanobis distance, ``(n,)``.
    distance: Array
    #: How many equations are observed in each row, ``(n,)``.
    dimension: Array

    def family_y(self, j: int, response: Array, rows: Array) -> Array:
        """Return the three columns of ``y`` that `StudentEquation` needs, on the flagged rows."""
        own_squares = self.squares[j]
        other_distance = np.maximum(self.distance - own_squares, 0)
        return np.array([response, other_distance[rows], self.dimension[rows]])


@dataclass(frozen=True)
class Sweep:
    """What the equations share while each is fitted once. Without a coupling they are Gaussian."""

    residuals: Residuals
    control: Control
    coupling: Coupling | None = None

    def run(
        self, equations: Sequence[Formulas], previous: Sequence[Fit], label: str | None = None
    ) -> FittedSweep:
        """Fit all equations in parallel, from any ``previous`` fits. ``label`` is for progress."""
        # Long equations go first, so that the workers finish together.
        tasks = []
        for formulas in reversed(equations):
            variance_key = list(formulas)[-1]
            earlier_fits = fits_with(previous, variance_key)
            tasks.append(_Task(formulas, earlier_fits))

        progress = self.control.progress(label) if label else None
        n_jobs = self.control.n_jobs
        results = run_tasks(_fit_equation, self, tasks, n_jobs=n_jobs, progress=progress)
        results.reverse()
        fits = [result.fit for result in results]
        squares = np.array([result.squares for result in results])
        return FittedSweep(fits, squares)


class _Equation:
    """One equation, bound to its rows. `fit` is the outline, and the other methods its steps."""

    def __init__(self, sweep: Sweep, formulas: Formulas) -> None:
        """Select the usable rows, bind the formulas to them, and set up the likelihood."""
        self._sweep = sweep
        self._j = len(formulas) - 1
        self._rows, self._table, self._residuals = sweep.residuals.of_equation(formulas)
        self._floor = float(sweep.residuals.floors[self._j])
        self._problem = PenalisedProblem.bind(formulas, self._table)
        self._fixed = None
        if sweep.residuals.shrunk is not None:
            self._fixed = FixedIntercepts.of(self._problem, sweep.residuals.shrunk)
            self._problem = self._fixed.taken_out_of(self._problem)
            self._residuals = self._fixed.applied_to(self._residuals)
        self._free = free_elements(self._problem.components)

        # The regression is of minus the residual, so that its slopes are the elements of T.
        self._family: Family
        response = -self._residuals[-1]
        if sweep.coupling is None:
            self._family = Gaussian(self._floor)
            self._y = response[None]
        else:
            self._family = StudentEquation(sweep.coupling.df, self._floor)
            self._y = sweep.coupling.family_y(self._j, response, self._rows)

        predictors = self._problem.predictors
        self._likelihood, self._location_offset = equation_objective(
            predictors, self._table, self._residuals, self._family, self._y
        )

    def fit(self, previous: Sequence[Fit]) -> FittedEquation:
        """Find starting values, call the solver, and add the diagnostics."""
        control = self._sweep.control
        cold = self._cold_start()
        if not previous and len(self._table) >= _MANY_ROWS:
            previous = self._fits_to_sample(cold)
        start = self._problem.start(self._likelihood, cold.coef, previous)
        pseudo_observations = self._pseudo_observations(cold.errors)
        fit = self._problem.solve(self._likelihood, start, control, pseudo_observations)

        if self._has_too_few_rows():
            fit = with_notes(fit, _OVERFIT_NOTE)
        eta = self._likelihood.predictors(fit.solution.coef)
        has_smooths = len(self._problem.penalties) > 0
        if control.check_bases and has_smooths:
            fit = with_basis_checks(fit, self._table, self._scores(eta))
        if self._fixed is not None:
            fit = self._fixed.put_back(fit)
        return FittedEquation(fit, self._squares(eta))

    def _cold_start(self) -> ColdStart:
        """Return coefficients with a constant T, and the errors that they and the offsets leave."""
        if self._fixed is None:
            products = self._sweep.residuals.products(self._rows, self._residuals)
        else:
            products = cross_products(self._residuals, self._table.weights)
        cold = constant_start(self._problem, self._residuals, products, self._free, self._floor)
        errors = cold.errors + self._location_offset
        return ColdStart(cold.coef, errors)

    def _fits_to_sample(self, cold: ColdStart) -> list[Fit]:
        """Return the fit to a sample of the rows, or none if those cannot determine one."""
        rows = np.flatnonzero(np.random.default_rng(0).random(len(self._table)) < _SAMPLED_SHARE)
        table = self._table.take(rows)
        problem = PenalisedProblem(self._problem.components, table, notes=[])
        likelihood, _ = equation_objective(
            problem.predictors, table, self._residuals[:, rows], self._family, self._y[:, rows]
        )
        try:
            return [problem.solve(likelihood, Start(cold.coef), self._sweep.control)]
        except ValueError:
            return []

    def _pseudo_observations(self, errors: Array) -> dict[Key, PseudoObservations]:
        """Return each predictor's pseudo-observations, given the cold start's errors."""
        coupling = self._sweep.coupling
        dispersion = None
        if coupling is not None:
            dispersion = student_dispersion(coupling.df, n_responses=len(coupling.squares))
        return equation_pseudo_observations(
            self._problem.components,
            self._table,
            self._residuals,
            errors,
            floor=self._floor,
            n_free=len(self._free),
            dispersion=dispersion,
        )

    def _has_too_few_rows(self) -> bool:
        """Return whether T has so many elements that the fitted variance is much too small."""
        limit = _OVERFIT_ELEMENTS_PER_ROW * self._likelihood.n_rows
        n_free = len(self._free)
        return n_free >= max(limit, _OVERFIT_MIN_ELEMENTS)

    def _scores(self, eta: Array) -> Iterator[Array]:
        """Yield the log density's derivative, ``(n,)``, in each of the equation's predictors."""
        derivatives = self._family.derivatives(self._y, eta, expected=True)
        location_score, variance_score = derivatives.gradient
        del derivatives

        elements = self._problem.predictors[:-1]
        predecessors = self._residuals[:-1]
        for element, predecessor in zip(elements, predecessors, strict=True):
            if element.is_constant:
                # It has no basis to check, so any array will do, and the product is spared.
                yield predecessor
            else:
                yield location_score * predecessor
        yield variance_score

    def _squares(self, eta: Array) -> Array:
        """Return the squared standardised errors, ``(n,)``, with zeros in the unused rows."""
        location, log_variance = eta
        squares = (self._y[0] - location) ** 2 + self._floor
        squares *= np.exp(-log_variance)
        return scatter(squares, self._rows, fill=0)


def _fit_equation(sweep: Sweep, task: _Task) -> FittedEquation:
    """Fit one equation of a sweep. This is what a worker runs."""
    equation = _Equation(sweep, task.formulas)
    return equation.fit(task.previous)


def fit_equation(
    residuals: Residuals, formulas: Formulas, control: Control, previous: Sequence[Fit]
) -> FittedEquation:
    """Fit one Gaussian equation, and return the fit and its squared standardised errors."""
    sweep = Sweep(residuals, control)
    return _fit_equation(sweep, _Task(formulas, previous))


def equation_with_more(fit: Fit, table: Table, residuals: Array, floor: float) -> Fit:
    """Return a Gaussian equation's fit, updated with new rows and their ``j + 1`` residuals."""
    if not len(table):
        return fit
    predictors = [component.predictor for component in fit.components]
    y = -residuals[-1:]
    objective = equation_objective(predictors, table, residuals, Gaussian(floor), y)
    solution = absorbed(fit.solution, objective.likelihood)
    return replace(fit, solution=solution)
