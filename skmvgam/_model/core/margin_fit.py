"""Let each margin fit itself, and collect the normal scores that the copula is fitted to."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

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

# In nats. It is enough for a fit that only gives starting values.
_ROUGH_TOLERANCE = 1.0
# Rows that are certain to be on a bound would drift for many more steps, to no purpose.
_CENSORED_TOLERANCE = 0.1
# The Fisher information of one normal row about its log scale. Shapes are on scales where theirs
# is much the same.
_INFORMATION = 2.0
# Outside its usual range, a shape is pulled back five times as hard as a row can pull it out.
_FENCE_PRECISION = 5 * _INFORMATION
# The range is made this many times as wide, if the log likelihood rises this steeply beyond it.
_WIDENING = 3.0
_CLEAR_PRESSURE = 50.0


def margin_values(eta: Mapping[Key, Array], keys: Iterable[Key]) -> Values:
    """Take one response's predictors through their inverse links, and make each a column."""
    values = {}
    for key in keys:
        parameter = key.parameter
        values[parameter] = parameter.inverse_link(eta[key])[:, None]
    return values


def _censored_pseudo_observations(problem: PenalisedProblem) -> dict[Key, PseudoObservations]:
    """Censoring conceals the sizes of errors, so no predictor has a pilot variance."""
    keys = [component.key for component in problem.components]
    keys = [key for key in keys if not key.parameter.role.is_level]
    return dict.fromkeys(keys, PseudoObservations(_INFORMATION))


def _pseudo_observations(
    problem: PenalisedProblem, y: Array, offsets: Array, is_censored: bool
) -> dict[Key, PseudoObservations]:
    """Return the pseudo-observations of every predictor but the location.

    A scale that varies gets a pilot variance. Its errors are ``y[0]`` less a preliminary fit of
    the location, which comes before the scale among the predictors.
    """
    if is_censored:
        return _censored_pseudo_observations(problem)

    table = problem.table
    errors = y[0]
    by_key = {}
    for component, offset in zip(problem.components, offsets, strict=True):
        key = component.key
        role = key.parameter.role
        support = Support.of(component.predictor, table)
        if role.is_level:
            errors = errors - offset
            if support is None:
                errors = errors - np.average(errors, weights=table.weights)
            else:
                errors = errors - support.smoother()(errors)
        elif role is Role.SPREAD and support is not None:
            # The predictor is a log scale, so the offset of the log variance is twice its own.
            pilot = PilotVariance(support, errors, offset=2 * offset, power=1)
            by_key[key] = PseudoObservations(_INFORMATION, pilot.dispersion(), pilot)
        else:
            by_key[key] = PseudoObservations(_INFORMATION)
    return by_key


def _offsets(problem: PenalisedProblem) -> Array:
    """Return each predictor's offset in every row, ``(n_predictors, n)``."""
    table = problem.table
    zeros = np.zeros(len(table))
    offsets = [predictor.offset(table) + zeros for predictor in problem.predictors]
    return np.array(offsets)


def _range_priors(problem: PenalisedProblem, family: Family, widening: float) -> list[Fence]:
    """Return the priors that keep each varying predictor near the family's usual range for it."""
    fences = []
    for position, (low, high) in family.usual_ranges.items():
        if not problem.predictors[position].is_constant:
            fences.append(Fence(position, _FENCE_PRECISION, widening * low, widening * high))
    return fences


def _holding_back(
    objective: Likelihood, fences: list[Fence], fit: Fit, weights: Array
) -> list[str]:
    """Name the parameters that many rows press against their fences."""
    eta = objective.predictors(fit.solution.coef)
    return [
        fit.components[fence.predictor].key.parameter.name
        for fence in fences
        if weights @ np.abs(fence.excess(eta)) * fence.precision > _CLEAR_PRESSURE
    ]


@dataclass
class MarginFitter:
    """The `Fitter` that a margin is given, where its public fields and methods are described."""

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
    #: Earlier fits to start from.
    previous: Sequence[Fit]
    #: The fits that the margin has made so far.
    fits: list[Fit] = field(default_factory=list)
    #: The values of their predictors in every row.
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
        """Return the fitter of response ``j``, and the mask ``(n,)`` of the rows that it uses."""
        has_residual = np.isfinite(observed.y[:, j] - mean)
        rows = usable_rows(observed.table, formulas, has_residual)
        table = observed.table.take(rows)
        lower, upper = observed.limits_of(j)
        require_rows(formulas, table)

        fitter = cls(
            response=observed.names[j],
            y=observed.y[rows, j],
            mean=mean[rows],
            weights=table.weights,
            floor=floor,
            limits=(lower[rows], upper[rows]),
            sides=observed.sides_of(j)[rows],
            table=table,
            formulas=formulas,
            control=control,
            previous=previous,
        )
        return fitter, rows

    def _problem(self, parameters: Iterable[Parameter], constant: bool = False) -> PenalisedProblem:
        """Bind these parameters' formulas to the rows; or with ``constant``, only intercepts."""
        formulas = {}
        for parameter in parameters:
            key = Key(parameter, self.response)
            formulas[key] = Formula() if constant else self.formulas[key]
        return PenalisedProblem.bind(formulas, self.table)

    def censored(self, family: Family, y: Array, sign: int = 1) -> tuple[Family, Array]:
        """Return the family and its ``y``, in their censored forms if any outcome is on a bound.

        The censored ``y`` ends with the sides, times ``sign``.
        """
        if not self.sides.any():
            return family, y
        sides = sign * self.sides
        return Censored(family), np.vstack([y, sides])

    def _solve(
        self, problem: PenalisedProblem, family: Family, y: Array, starts: Starts, control: Control
    ) -> Fit:
        """Return the fit that maximises the family's penalised likelihood of ``y``."""
        table = problem.table
        is_censored = bool(self.sides.any())
        is_penalised = len(problem.penalties) > 0
        if is_censored and is_penalised:
            tolerance = max(control.tol, _CENSORED_TOLERANCE)
            control = replace(control, tol=tolerance)

        designs = [design_of(predictor, table) for predictor in problem.predictors]
        offsets = _offsets(problem)
        pseudo_observations = _pseudo_observations(problem, y, offsets, is_censored)
        cold = problem.constants(list(starts.values()))
        previous = self.previous
        for widening in (1, _WIDENING):
            fences = _range_priors(problem, family, widening)
            objective = Likelihood(family, y, designs, offsets, table.weights, fences)
            start = problem.start(objective, cold, previous)
            fit = problem.solve(objective, start, control, pseudo_observations)
            held_back = _holding_back(objective, fences, fit, table.weights) if fences else []
            if not held_back:
                break
            previous = [fit]
        else:
            note = (
                f"The {' and '.join(held_back)} of {self.response!r} is held back at the end of "
                "its range in many rows. A warp, or another marginal, may suit it better."
            )
            fit = with_notes(fit, note)

        if control.check_bases and is_penalised:
            scores = objective.scores(fit.solution.coef)
            fit = with_basis_checks(fit, table, scores)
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
        """Fit a family, keep the fit, and return the values of all the parameters fitted so far."""
        problem = self._problem(starts, constant)
        family, y = self.censored(family, y, sign)
        if rows is not None:
            # The terms stay bound to all rows, so that they know every level and the whole range.
            table = self.table.take(rows)
            problem = PenalisedProblem(problem.components, table, notes=[])
            y = y[:, rows]

        fit = self._solve(problem, family, y, starts, self.control)
        self.fits.append(fit)
        self.eta |= fit.predict(self.table)
        return margin_values(self.eta, keys=self.eta)

    def start_from(self, family: Family, y: Array, starts: Starts) -> None:
        """Make a rough fit for later ones to start from, unless there are earlier fits."""
        if self.previous:
            return
        rough = replace(self.control, tol=_ROUGH_TOLERANCE, check_bases=False)
        problem = self._problem(starts)
        family, y = self.censored(family, y)
        self.previous = [self._solve(problem, family, y, starts, rough)]

    def n_unpenalised(self, parameters: Iterable[Parameter]) -> int:
        return self._problem(parameters).n_unpenalised

    def varies(self, parameters: Iterable[Parameter]) -> bool:
        keys = (Key(parameter, self.response) for parameter in parameters)
        return any(self.formulas[key].terms for key in keys)

    def note(self, text: str) -> None:
        self.fits[-1] = with_notes(self.fits[-1], text)


@dataclass(frozen=True)
class _Shared:
    """What the tasks of all responses have in common."""

    margin: Margin
    observed: Observations
    means: Array
    floors: Array
    control: Control


class _Task(NamedTuple):
    """One response, by position, with its own formulas and earlier fits."""

    position: int
    formulas: Formulas
    previous: Sequence[Fit]


class _FittedMargin(NamedTuple):
    margin: Margin
    fits: list[Fit]
    #: ``(n,)``, with NaN in the rows that were not used.
    normal_scores: Array


def _fit_margin(shared: _Shared, task: _Task) -> _FittedMargin:
    """Fit the margin of one response, and find the normal scores of its outcomes."""
    j = task.position
    mean = shared.means[:, j]
    floor = float(shared.floors[j])
    fitter, rows = MarginFitter.of(
        shared.observed, j, mean, floor, task.formulas, shared.control, task.previous
    )
    margin = shared.margin.fit(fitter)

    values = margin_values(fitter.eta, keys=fitter.eta)
    fitted_map = margin.map(values, fitter.mean[:, None])
    scores = fitted_map.inverse(fitter.y[:, None])[0]
    scores = scores[:, 0]

    is_censored = fitter.sides.any()
    centre = 0 if is_censored else np.average(scores, weights=fitter.weights)
    normal_scores = scatter(scores - centre, rows)
    return _FittedMargin(margin, fitter.fits, normal_scores)


def fit_margins(
    margin: Margin,
    observed: Observations,
    means: Array,
    formulas: Formulas,
    control: Control,
    previous: Sequence[Fit],
) -> tuple[tuple[Margin, ...], list[Fit], Residuals]:
    """Return each response's fitted margin, all their fits, and the normal scores ``(d, n)``.

    The scores of a response are centred, unless it is censored.
    """
    tasks = []
    for j, name in enumerate(observed.names):
        own_formulas = {key: formula for key, formula in formulas.items() if key.response == name}
        own_previous = [fit for fit in previous if fit.components[0].key in own_formulas]
        tasks.append(_Task(j, own_formulas, own_previous))

    floors = floors_of(observed, means)
    shared = _Shared(margin, observed, means, floors, control)
    progress = control.progress("Margins")
    results = run_tasks(_fit_margin, shared, tasks, n_jobs=control.n_jobs, progress=progress)

    margins = tuple(result.margin for result in results)
    fits = [fit for result in results for fit in result.fits]
    scores = np.array([result.normal_scores for result in results])
    score_floors = np.full(len(scores), FLOOR)
    return margins, fits, Residuals(observed.table, scores, score_floors)
