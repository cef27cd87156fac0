"""The margins of a copula model: a body for each response, and optionally two Pareto tails."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from skmvgam._arrays import Array, scatter
from skmvgam._families.base import Family
from skmvgam._families.gaussian import Gaussian
from skmvgam._fitting.likelihood import Likelihood
from skmvgam._formula.design import design_of
from skmvgam._formula.syntax import Formula
from skmvgam._laws.maps import Affine, Composed, IncreasingMap
from skmvgam._margins.pareto_tails import GeneralisedPareto, ParetoTailsMap, pareto_shape
from skmvgam._margins.shash import SinhArcsinh, SinhArcsinhMap
from skmvgam._model.basis_check import with_basis_checks
from skmvgam._model.draft import Control, Draft, usable_rows
from skmvgam._model.fits import Fit, Formulas, Key, with_notes
from skmvgam._model.residuals import FLOOR, Residuals
from skmvgam._parallel import run_tasks

BODY = ("location", "scale", "skew", "kurtosis")
SIDES = {"lower": -1, "upper": 1}
MIN_TAIL_POINTS = 20
_POINTS_PER_COEFFICIENT = 5


def map_of(eta: Mapping[Key, Array], name: str, mean: Any, probability: float) -> IncreasingMap:
    """The map that these predictors' values stand for."""
    own = {key.parameter: values[:, None] for key, values in eta.items() if key.response == name}

    def positive(parameter: str) -> Array:
        return np.exp(np.clip(own[parameter], -300, 300))

    body: IncreasingMap = Affine(own["location"] + mean, positive("scale"))
    if "skew" in own:
        skew, delta = np.clip(own["skew"], -10, 10), np.clip(positive("kurtosis"), 0.05, 1e3)
        body = Composed(SinhArcsinhMap(skew, delta), body)
    if "upper_tail_scale" not in own:
        return body
    lower, upper = (
        (positive(f"{s}_tail_scale"), pareto_shape(own[f"{s}_tail_shape"])) for s in SIDES
    )
    return ParetoTailsMap(body, -ndtri(np.full((1, 1), probability)), *lower, *upper)


@dataclass(frozen=True)
class _Shared:
    residuals: Residuals
    tail_probability: float
    control: Control


def _fit_family(
    family: Family,
    draft: Draft,
    y: Array,
    constants: Sequence[float],
    control: Control,
    previous: Sequence[Fit],
) -> Fit:
    table = draft.table
    designs = [design_of(predictor, table) for predictor in draft.predictors]
    offsets = np.array([p.offset(table) + np.zeros(len(table)) for p in draft.predictors])
    objective = Likelihood(family, y[None], designs, offsets, table.weights)
    fit = draft.solve(
        objective, draft.start(objective, draft.constants(constants), previous), control
    )
    if control.check_bases and len(draft.penalties):
        fit = with_basis_checks(fit, table, objective.scores(fit.solution.coef))
    return fit


def _fit_tail(
    side: str, name: str, draft: Draft, excess: Array, control: Control, previous: Sequence[Fit]
) -> Fit:
    """``draft`` is bound to all rows, so that the tail knows every level and the whole range."""
    table, notes = draft.table.take(excess > 0), []
    free = int((~draft.penalties.any(axis=0)).sum())
    if table.weights.sum() < _POINTS_PER_COEFFICIENT * free:
        draft = Draft.bind({component.key: Formula() for component in draft.components}, table)
        notes.append(
            f"Response {name!r} has too few {side} tail points ({len(table)}) for tail_scale, "
            "so that tail's scale is constant."
        )
    excess = excess[excess > 0]
    constants = [np.log(0.9 * np.average(excess, weights=table.weights)), -1.5]
    draft = Draft(draft.components, table, notes)
    return _fit_family(GeneralisedPareto(), draft, excess, constants, control, previous)


def _fit_margin(
    shared: _Shared, task: tuple[int, Formulas, Sequence[Fit]]
) -> tuple[list[Fit], Array]:
    j, formulas, previous = task
    name, control = next(iter(formulas)).response, shared.control
    rows = usable_rows(shared.residuals.table, formulas, np.isfinite(shared.residuals.values[j]))
    table, y = shared.residuals.table.take(rows), shared.residuals.values[j, rows]
    floor = float(shared.residuals.floors[j])
    body = {key: formula for key, formula in formulas.items() if key.parameter in BODY}
    draft = Draft.bind(body, table)
    centre = np.average(y, weights=table.weights)
    constants = [
        centre,
        np.log(np.average((y - centre) ** 2, weights=table.weights) + floor) / 2,
        0,
        0,
    ]
    family: Family = Gaussian(floor, power=1)
    if Key("skew", name) in body:
        if not previous:  # the Gaussian fit is a safe place to start from
            rough = replace(control, tol=1.0, check_bases=False)
            gaussian = Draft(draft.components[:2], table, [])
            previous = [_fit_family(family, gaussian, y, constants[:2], rough, ())]
        family = SinhArcsinh(floor)
    fits = [_fit_family(family, draft, y, constants[: len(body)], control, previous)]
    eta = fits[0].predict(table)
    if Key("upper_tail_scale", name) in formulas:
        body_map, splice = map_of(eta, name, 0, 0), -ndtri(np.full((1, 1), shared.tail_probability))
        excesses = {
            side: sign * (y - body_map(sign * splice)[:, 0]) for side, sign in SIDES.items()
        }
        fewest = min(table.weights[excess > 0].sum() for excess in excesses.values())
        if fewest < MIN_TAIL_POINTS:
            note = (
                f"Response {name!r} has too few tail points ({fewest:g} of the {MIN_TAIL_POINTS} "
                "needed on each side), so it keeps its sinh-arcsinh tails."
            )
            fits, excesses = [with_notes(fits[0], note)], {}
        for side, excess in excesses.items():
            tail = {key: f for key, f in formulas.items() if key.parameter.startswith(side)}
            fits.append(_fit_tail(side, name, Draft.bind(tail, table), excess, control, previous))
            eta |= fits[-1].predict(table)
    scores = map_of(eta, name, 0, shared.tail_probability).inverse(y[:, None])[0]
    return fits, scatter(scores[:, 0] - np.average(scores[:, 0], weights=table.weights), rows)


def fit_margins(
    residuals: Residuals,
    formulas: Sequence[Formulas],
    tail_probability: float,
    control: Control,
    previous: Sequence[Fit],
) -> tuple[list[Fit], Residuals]:
    """Fit each response's margin. Also returns the centred normal scores, for the copula."""
    tasks = [
        (j, margin, [fit for fit in previous if fit.components[0].key in margin])
        for j, margin in enumerate(formulas)
    ]
    shared, progress = _Shared(residuals, tail_probability, control), control.progress("Margins")
    results = run_tasks(_fit_margin, shared, tasks, n_jobs=control.n_jobs, progress=progress)
    scores = np.array([values for _, values in results])
    fits = [fit for fitted, _ in results for fit in fitted]
    return fits, Residuals(residuals.table, scores, np.full(len(scores), FLOOR))
