"""The equations: location-scale regressions of each residual on its predecessors.

Equation ``j`` holds line ``j`` of the Cholesky factor. A "row" is always an observation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from skmvgam._input.table import Table
from skmvgam._model.core.basis_check import with_basis_checks
from skmvgam._model.core.fits import Component, Fit, Formulas, Key, fits_with, with_notes
from skmvgam._model.core.problem import Control, PenalisedProblem
from skmvgam._model.core.pseudo_observations import PilotVariance, PseudoObservations
from skmvgam._model.core.residuals import Residuals
from skmvgam._model.core.support import Support
from skmvgam._model.covariance.shared_design import SharedDesign, can_share_design
from skmvgam._model.parameters import DEPENDENCE, VARIANCE
from skmvgam._solver.absorb import absorbed
from skmvgam._solver.families.base import Family
from skmvgam._solver.families.gaussian import Gaussian
from skmvgam._solver.families.student import StudentEquation
from skmvgam._solver.likelihood import Likelihood, Regressors
from skmvgam._solver.linalg import cholesky, solve
from skmvgam._solver.objective import Design
from skmvgam._solver.solver import Start
from skmvgam._solver.wide import WIDE, SharedProducts
from skmvgam._terms.formula.design import design_of
from skmvgam._terms.formula.syntax import Formula
from skmvgam._terms.formula.terms import Predictor
from skmvgam._utils.arrays import TINY, Array, scatter
from skmvgam._utils.parallel import run_tasks

# Predecessors whose correlation matrix has a smaller eigenvalue start as if it were singular.
_COLLINEAR = 1e-13
_WELL_APART = 1e-3  # of a predecessor's size, what the earlier ones leave of it
_ROUGH = 1.0  # nats
_LOG_VARIANCE_INFORMATION = 0.5  # in one normal row
# With this many elements of T for each row, new errors have over twice the fitted variance.
_CROWDED_SHARE, _CROWDED_ELEMENTS = 1 / 3, 10
_CROWDED = (
    "There are under three rows for each predecessor of some responses, so the joint density and "
    "conditional forecasts will be overconfident. Use more rows or fewer responses, or give "
    'dependence a dict that sets distant pairs to "0".'
)


def equation_keys(order: Sequence[str], j: int) -> list[Key]:
    """The predictors of equation ``j``: its elements of T, then its log variance."""
    return [
        *(Key(DEPENDENCE, order[j], before) for before in order[:j]),
        Key(VARIANCE, order[j]),
    ]


def by_equation(formulas: Formulas, order: Sequence[str]) -> list[dict[Key, Formula]]:
    return [{key: formulas[key] for key in equation_keys(order, j)} for j in range(len(order))]


def equation_errors(fit: Fit, table: Table, residuals: Array) -> tuple[Array, Array]:
    """A fitted equation's errors and log variances, given its ``j + 1`` residuals."""
    *t, log_variance = fit.predict(table).values()
    error = residuals[-1].copy()
    for element, predecessor in zip(t, residuals[:-1], strict=True):
        error += element * predecessor
    return error, log_variance + np.zeros(len(error))


@dataclass(frozen=True)
class Coupling:
    """What ties the equations of a Student-t together. It is held fixed during a sweep."""

    df: float
    squares: Array  # (d, n), every equation's squared standardised errors
    distance: Array  # (n,), their sum
    dimension: Array  # (n,), how many equations are observed

    def problem(self, j: int, residual: Array, rows: Array, floor: float) -> tuple[Family, Array]:
        """Equation ``j``'s family, and its ``y`` on these rows."""
        others = np.maximum(self.distance - self.squares[j], 0)[rows]
        return StudentEquation(self.df, floor), np.array([residual, others, self.dimension[rows]])


@dataclass(frozen=True)
class Sweep:
    """What the equations share while each is fitted once. Without coupling they are Gaussian."""

    residuals: Residuals
    control: Control
    coupling: Coupling | None = None
    alike: SharedDesign | None = None

    def run(
        self, equations: Sequence[Formulas], previous: Sequence[Fit], label: str | None = None
    ) -> tuple[list[Fit], Array]:
        """The fits, and their squared standardised errors ``(d, n)``, zero where unobserved."""
        # Long equations go first, so that the workers finish together.
        tasks = [(each, fits_with(previous, list(each)[-1])) for each in reversed(equations)]
        progress, n_jobs = label and self.control.progress(label), self.control.n_jobs
        sweep, results = self, []
        if self.coupling is None and can_share_design(equations, self.residuals):
            results += run_tasks(_fit_equation, self, [tasks.pop(0)], n_jobs=1)
            sweep = replace(self, alike=SharedDesign.of(results[0][0], self.residuals))
        results += run_tasks(_fit_equation, sweep, tasks, n_jobs=n_jobs, progress=progress)
        return [fit for fit, _ in results[::-1]], np.array([own for _, own in results[::-1]])


def _constant_fit(
    problem: PenalisedProblem, residuals: Array, products: Array, floor: float
) -> tuple[Array, Array]:
    """The constant covariance, by least squares, and its errors."""
    free = [k for k, predictor in enumerate(problem.predictors[:-1]) if predictor.has_intercept]
    gram, t = products[np.ix_(free, free)], np.zeros(len(residuals) - 1)
    norms = np.sqrt(gram.diagonal()) + TINY
    gram, moment = gram / norms / norms[:, None], products[free, -1] / norms
    factor = cholesky(gram, np.zeros(len(free)))
    if factor is not None and (factor.diagonal() > _WELL_APART).all():
        t[free] = -solve(factor, moment) / norms
    else:
        t[free] = -np.linalg.lstsq(gram, moment, rcond=_COLLINEAR)[0] / norms
    errors = residuals[-1] + t @ residuals[:-1]
    return np.append(
        t, np.log(np.average(errors**2, weights=problem.table.weights) + floor)
    ), errors


def _variance_alone(
    problem: PenalisedProblem, errors: Array, coef: Array, floor: float, control: Control
) -> Fit:
    """With T held, which is cheap. A long equation then starts at about the right weights."""
    own, rows = PenalisedProblem(problem.components[-1:], problem.table, []), errors[None]
    objective = _likelihood(own.predictors, problem.table, rows, Gaussian(floor), rows)[0]
    start = Start(coef[problem.size - own.size :])
    return own.solve(objective, start, replace(control, tol=max(control.tol, _ROUGH)))


def _n_free(elements: Sequence[Component]) -> int:
    return sum(element.predictor.has_intercept for element in elements)


def equation_pseudo_observations(
    components: Sequence[Component],
    table: Table,
    residuals: Array,
    errors: Array,
    floor: float,
    t: tuple[float, int] | None,
) -> dict[Key, PseudoObservations]:
    """``errors`` are what a fit of T leaves of the last residual.

    ``t`` has a t's degrees of freedom and number of responses. One of its rows tells
    ``1 + (d + 2) / df`` times less of the overall scale than a normal row does.
    """
    (*elements, variance), weights = components, table.weights / table.weights.sum()
    support = Support.of(variance.predictor, table)
    pilot = PilotVariance(support, errors, variance.predictor.offset(table)) if support else None
    dispersion = 1 + (t[1] + 2) / t[0] if t else pilot.dispersion() if pilot else 1.0
    pseudo_observations = {
        variance.key: PseudoObservations(
            _LOG_VARIANCE_INFORMATION, dispersion, pilot, _n_free(elements)
        )
    }
    error_variance = weights @ errors**2 + floor
    for element, values in zip(elements, residuals, strict=False):
        if not element.predictor.is_constant:
            pseudo_observations[element.key] = PseudoObservations(
                weights @ values**2 / error_variance, dispersion
            )
    return pseudo_observations


def _likelihood(
    predictors: Sequence[Predictor],
    table: Table,
    residuals: Array,
    family: Family,
    y: Array,
    shared: SharedProducts | None = None,
) -> tuple[Likelihood, Array]:
    """An equation's objective, and the offset of its location. ``y`` has minus the residual."""
    (*elements, variance), offsets = predictors, np.zeros((2, len(table)))
    offsets[1] = variance.offset(table)
    for element, predecessor in zip(elements, residuals, strict=False):
        if element.offsets:
            offsets[0] += element.offset(table) * predecessor
    bases = [None if p.is_constant and p.size else design_of(p, table) for p in elements]
    designs: list[Design] = [Regressors(bases, residuals[: len(bases)]), design_of(variance, table)]
    return Likelihood(family, y, designs, offsets, table.weights, shared=shared), offsets[0]


def _cold_start(
    shared: Sweep, problem: PenalisedProblem, rows: Array, residuals: Array
) -> tuple[Array, Array]:
    """Coefficients with a constant T, and the errors that it leaves."""
    j = len(residuals) - 1
    floor = float(shared.residuals.floors[j])
    if shared.alike:
        return shared.alike.start(j, problem.table.weights, floor), shared.alike.errors[j]
    products = shared.residuals.products(rows, residuals)
    constants, errors = _constant_fit(problem, residuals, products, floor)
    return problem.constants(constants.tolist()), errors


def _fit_equation(shared: Sweep, task: tuple[Formulas, Sequence[Fit]]) -> tuple[Fit, Array]:
    formulas, previous = task
    j = len(formulas) - 1
    rows, table, residuals = shared.residuals.of_equation(formulas)
    floor = float(shared.residuals.floors[j])
    problem = PenalisedProblem.bind(formulas, table)
    family: Family = Gaussian(floor)
    y, variance = -residuals[j:], problem.predictors[-1]
    if shared.coupling is not None:
        family, y = shared.coupling.problem(j, y[0], rows, floor)
    products = shared.alike.products if shared.alike else None
    objective, offset = _likelihood(problem.predictors, table, residuals, family, y, products)
    cold, errors = _cold_start(shared, problem, rows, residuals)
    errors = errors + offset
    if (j >= WIDE or shared.alike) and not previous and not variance.is_constant:
        alone = _variance_alone(problem, errors, cold, floor, shared.control)
        start = replace(problem.start(objective, cold, [alone]), is_near=shared.alike is not None)
    else:
        start = problem.start(objective, cold, previous)
    t = (shared.coupling.df, len(shared.coupling.squares)) if shared.coupling else None
    pseudo_observations = equation_pseudo_observations(
        problem.components, table, residuals, errors, floor, t
    )
    fit = problem.solve(objective, start, shared.control, pseudo_observations)
    if _n_free(problem.components[:-1]) >= max(
        _CROWDED_SHARE * objective.n_rows, _CROWDED_ELEMENTS
    ):
        fit = with_notes(fit, _CROWDED)
    eta = objective.predictors(fit.solution.coef)
    if shared.control.check_bases and len(problem.penalties):
        to_location, to_variance = family.derivatives(y, eta, expected=True).gradient
        pairs = zip(problem.predictors[:-1], residuals, strict=False)
        to_elements = (values if p.is_constant else to_location * values for p, values in pairs)
        fit = with_basis_checks(fit, table, chain(to_elements, [to_variance]))
    return fit, scatter(((y[0] - eta[0]) ** 2 + floor) * np.exp(-eta[1]), rows, fill=0)


def fit_equation(
    residuals: Residuals, formulas: Formulas, control: Control, previous: Sequence[Fit]
) -> tuple[Fit, Array]:
    """Fit one Gaussian equation. Also returns its squared standardised errors."""
    return _fit_equation(Sweep(residuals, control), (formulas, previous))


def equation_with_more(fit: Fit, table: Table, residuals: Array, floor: float) -> Fit:
    """A Gaussian equation, once it has taken in these rows too."""
    if not len(table):
        return fit
    predictors = [component.predictor for component in fit.components]
    objective = _likelihood(predictors, table, residuals, Gaussian(floor), -residuals[-1:])[0]
    return replace(fit, solution=absorbed(fit.solution, objective))
