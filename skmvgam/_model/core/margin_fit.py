"""Let each margin fit itself, and collect the normal scores that the copula is fitted to."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from skmvgam._input.table import Table
from skmvgam._model.core.basis_check import with_basis_checks
from skmvgam._model.core.fits import Fit, Formulas, Key, with_notes
from skmvgam._model.core.observations import Observations
from skmvgam._model.core.problem import Control, PenalisedProblem, require_rows, usable_rows
from skmvgam._model.core.pseudo_observations import PilotVariance, PseudoObservations
from skmvgam._model.core.residuals import FLOOR, Residuals, floors_of
from skmvgam._model.core.support import Support
from skmvgam._model.margins.base import Margin, Starts, Values
from skmvgam._model.parameters import Parameter, Role
from skmvgam._solver.families.base import Family
from skmvgam._solver.families.censored import Censored
from skmvgam._solver.likelihood import Fence, Likelihood
from skmvgam._terms.formula.design import design_of
from skmvgam._terms.formula.syntax import Formula
from skmvgam._utils.arrays import Array, scatter
from skmvgam._utils.parallel import run_tasks

_ROUGH_TOLERANCE = 1.0  # nats: enough for a fit that only gives starting values
# Rows that are certain to be on a bound would drift for many more steps, to no purpose.
_CENSORED_TOLERANCE = 0.1
# In one normal row, about its log scale. Shapes are on scales where it is much the same.
_INFORMATION = 2.0
# Outside its usual range, a shape is pulled back five times as hard as a row can pull it out.
_FENCE_PRECISION = 5 * _INFORMATION


def margin_values(eta: Mapping[Key, Array], keys: Iterable[Key]) -> Values:
    """Take one response's predictors through their links."""
    return {key.parameter: key.parameter.inverse_link(eta[key])[:, None] for key in keys}


def _pseudo_observations(
    problem: PenalisedProblem, y: Array, offsets: Array, censored: bool
) -> dict[Key, PseudoObservations]:
    """The pilot of a scale sees the first column of ``y``, less a pilot of the location.

    A bound hides the sizes of errors, so a censored fit has no pilot.
    """
    if censored:
        keys = [c.key for c in problem.components if not c.key.parameter.role.is_level]
        return dict.fromkeys(keys, PseudoObservations(_INFORMATION))
    table, errors, pseudo_observations = problem.table, y[0], {}
    for component, offset in zip(problem.components, offsets, strict=True):
        role, support = component.key.parameter.role, Support.of(component.predictor, table)
        if role.is_level:
            errors = errors - offset
            errors = errors - (
                support.smoother()(errors) if support else np.average(errors, weights=table.weights)
            )
        elif role is Role.SPREAD and support:
            pilot = PilotVariance(support, errors, 2 * offset, power=1)
            pseudo_observations[component.key] = PseudoObservations(
                _INFORMATION, pilot.dispersion(), pilot
            )
        else:
            pseudo_observations[component.key] = PseudoObservations(_INFORMATION)
    return pseudo_observations


@dataclass
class MarginFitter:
    """The `Fitter` that a margin is given. It keeps the fits, and their predictors' values."""

    response: str
    y: Array
    mean: Array
    weights: Array
    floor: float
    limits: tuple[Array, Array]
    sides: Array
    table: Table
    formulas: Formulas
    control: Control
    previous: Sequence[Fit]
    fits: list[Fit] = field(default_factory=list)
    eta: dict[Key, Array] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        observed: Observations,
        j: int,
        mean: Array,
        floor: float,
        formulas: Formulas,
        control: Control,
        previous: Sequence[Fit],
    ) -> tuple[Self, Array]:
        """For response ``j``. Also flags the rows that it can use."""
        rows = usable_rows(observed.table, formulas, np.isfinite(observed.y[:, j] - mean))
        table, (lower, upper) = observed.table.take(rows), observed.limits_of(j)
        require_rows(formulas, table)
        outcomes = observed.names[j], observed.y[rows, j], mean[rows], table.weights, floor
        bounds = (lower[rows], upper[rows]), observed.sides_of(j)[rows]
        return cls(*outcomes, *bounds, table, formulas, control, previous), rows

    def _problem(self, parameters: Iterable[Parameter], constant: bool = False) -> PenalisedProblem:
        keys = [Key(parameter, self.response) for parameter in parameters]
        return PenalisedProblem.bind(
            {k: Formula() if constant else self.formulas[k] for k in keys}, self.table
        )

    def censored(self, family: Family, y: Array, sign: int = 1) -> tuple[Family, Array]:
        return (
            (Censored(family), np.vstack([y, sign * self.sides]))
            if self.sides.any()
            else (family, y)
        )

    def _solve(
        self, problem: PenalisedProblem, family: Family, y: Array, starts: Starts, control: Control
    ) -> Fit:
        table = problem.table
        if self.sides.any() and len(problem.penalties):
            control = replace(control, tol=max(control.tol, _CENSORED_TOLERANCE))
        designs = [design_of(predictor, table) for predictor in problem.predictors]
        offsets = np.array([p.offset(table) + np.zeros(len(table)) for p in problem.predictors])
        varying = {
            a: r for a, r in family.usual_ranges.items() if not problem.predictors[a].is_constant
        }
        fences = [Fence(a, _FENCE_PRECISION, *usual) for a, usual in varying.items()]
        objective = Likelihood(family, y, designs, offsets, table.weights, fences)
        start = problem.start(objective, problem.constants(list(starts.values())), self.previous)
        fit = problem.solve(
            objective,
            start,
            control,
            _pseudo_observations(problem, y, offsets, bool(self.sides.any())),
        )
        if control.check_bases and len(problem.penalties):
            fit = with_basis_checks(fit, table, objective.scores(fit.solution.coef))
        return fit

    def fit(
        self,
        family: Family,
        y: Array,
        starts: Starts,
        rows: Array | None = None,
        constant: bool = False,
        sign: int = 1,
    ) -> Values:
        problem, (family, y) = self._problem(starts, constant), self.censored(family, y, sign)
        if rows is not None:  # terms stay bound to all rows, to know every level and the range
            problem, y = PenalisedProblem(problem.components, self.table.take(rows), []), y[:, rows]
        self.fits.append(self._solve(problem, family, y, starts, self.control))
        self.eta |= self.fits[-1].predict(self.table)
        return margin_values(self.eta, self.eta)

    def start_from(self, family: Family, y: Array, starts: Starts) -> None:
        if not self.previous:
            rough = replace(self.control, tol=_ROUGH_TOLERANCE, check_bases=False)
            self.previous = [
                self._solve(self._problem(starts), *self.censored(family, y), starts, rough)
            ]

    def n_unpenalised(self, parameters: Iterable[Parameter]) -> int:
        return self._problem(parameters).n_unpenalised

    def varies(self, parameters: Iterable[Parameter]) -> bool:
        return any(self.formulas[Key(p, self.response)].terms for p in parameters)

    def note(self, text: str) -> None:
        self.fits[-1] = with_notes(self.fits[-1], text)


@dataclass(frozen=True)
class _Shared:
    margin: Margin
    observed: Observations
    means: Array
    floors: Array
    control: Control


def _fit_margin(
    shared: _Shared, task: tuple[int, Formulas, Sequence[Fit]]
) -> tuple[Margin, list[Fit], Array]:
    j, formulas, previous = task
    own = shared.means[:, j], float(shared.floors[j]), formulas, shared.control, previous
    fitter, rows = MarginFitter.of(shared.observed, j, *own)
    margin = shared.margin.fit(fitter)
    fitted = margin.map(margin_values(fitter.eta, fitter.eta), fitter.mean[:, None])
    scores = fitted.inverse(fitter.y[:, None])[0][:, 0]
    centre = 0 if fitter.sides.any() else np.average(scores, weights=fitter.weights)
    return margin, fitter.fits, scatter(scores - centre, rows)


def fit_margins(
    margin: Margin,
    observed: Observations,
    means: Array,
    formulas: Formulas,
    control: Control,
    previous: Sequence[Fit],
) -> tuple[tuple[Margin, ...], list[Fit], Residuals]:
    """Each response's fitted margin, all their fits, and the scores: centred, unless censored."""
    each = [{k: f for k, f in formulas.items() if k.response == name} for name in observed.names]
    tasks = [
        (j, own, [fit for fit in previous if fit.components[0].key in own])
        for j, own in enumerate(each)
    ]
    shared = _Shared(margin, observed, means, floors_of(observed, means), control)
    progress = control.progress("Margins")
    results = run_tasks(_fit_margin, shared, tasks, n_jobs=control.n_jobs, progress=progress)
    margins, fits, scores = zip(*results, strict=True)
    normal_scores = Residuals(observed.table, np.array(scores), np.full(len(scores), FLOOR))
    return margins, [fit for own in fits for fit in own], normal_scores
