"""Name the rows in which a response is stuck at one value, and so has little spread."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from skmvgam._input.names import listing
from skmvgam._input.table import Table
from skmvgam._model.core.fits import Component, Fit
from skmvgam._model.core.observations import Observations
from skmvgam._model.core.residuals import has_many_zeros, point_mass
from skmvgam._model.model import Model
from skmvgam._model.parameters import Role
from skmvgam._terms.bases.axes import Levels
from skmvgam._terms.bases.ranges import MIN_ROWS
from skmvgam._terms.bases.variables import Variable, factor_of
from skmvgam._terms.formula.design import evaluate
from skmvgam._utils.arrays import Array

# A scale has shrunk onto a point mass if it is below this share of its root mean square.
_SHRUNK = 0.05
_ADVICE = "If it can move again, leave those rows out, or make the spread's formula simpler."


def _stuck_levels(variable: Variable, table: Table, y: Array) -> list[str]:
    factor = factor_of(variable, table)
    groups = pd.DataFrame({"y": y, "weight": table.weights}).groupby(factor.codes)
    stuck = (groups["y"].min() == groups["y"].max()) & (groups["weight"].sum() >= MIN_ROWS)
    return [factor.levels[code] for code in stuck.index[stuck]]


def _notes_for(fit: Fit, component: Component, at: slice, table: Table, y: Array) -> Iterator[str]:
    name, axes = component.key.response, [a for t in component.predictor.terms for a in t.axes()]
    factors = dict.fromkeys(axis.variable for axis in axes if isinstance(axis, Levels))
    stuck = {v.column: levels for v in factors if (levels := _stuck_levels(v, table, y))}
    for column, levels in stuck.items():
        yield (
            f"Response {name!r} is stuck at one value in the level(s) {listing(levels)} of column "
            f"{column!r}, so its forecast has little spread there. {_ADVICE}"
        )
    if not stuck and (value := point_mass(y, table.weights)) is not None and not has_many_zeros(y):
        eta = evaluate(component.predictor, fit.solution.coef[at], table)
        scale = component.key.parameter.inverse_link(eta)
        shrunk = scale < _SHRUNK * np.sqrt(np.mean(scale**2))
        if shrunk.any() and np.mean(y[shrunk] == value) > 0.5:
            yield (
                f"Response {name!r} is stuck at {value:g} in {np.sum(y == value)} rows, so its "
                f"forecast has little spread in rows like them. {_ADVICE}"
            )


def stuck_notes(model: Model, observed: Observations) -> list[str]:
    notes: list[str] = []
    described = set()
    for fit, component, at in model.components():
        name, predictor = component.key.response, component.predictor
        if component.key.parameter.role is not Role.SPREAD or name in described:
            continue
        described.add(name)  # a copula's own variances come later, and are not the response's
        if not predictor.is_constant:
            y, table = observed.y[:, observed.names.index(name)], observed.table
            rows = np.isfinite(y) & (table.weights > 0) & table.complete(predictor.columns())
            rows &= observed.sides_of(observed.names.index(name)) == 0
            notes += _notes_for(fit, component, at, table.take(rows), y[rows])
    return notes
