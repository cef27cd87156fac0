"""Name the rows in which a response is stuck at one value, and so has little spread."""

import numpy as np
import pandas as pd

from skmvgam._input.names import listing
from skmvgam._input.table import Table
from skmvgam._model.core.fits import Component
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
    """Return the levels of a factor in which ``y`` has one value, in enough rows to tell."""
    factor = factor_of(variable, table)
    frame = pd.DataFrame({"y": y, "weight": table.weights})
    by_level = frame.groupby(factor.codes)
    is_constant = by_level["y"].min() == by_level["y"].max()
    has_enough_rows = by_level["weight"].sum() >= MIN_ROWS
    is_stuck = is_constant & has_enough_rows
    return [factor.levels[code] for code in is_stuck.index[is_stuck]]


def _level_notes(component: Component, table: Table, y: Array) -> list[str]:
    """Return a note for each factor of a spread's predictor that has levels with a stuck ``y``."""
    factors = []
    for term in component.predictor.terms:
        for axis in term.axes():
            if isinstance(axis, Levels):
                factors.append(axis.variable)

    stuck = {}
    for variable in dict.fromkeys(factors):
        levels = _stuck_levels(variable, table, y)
        if levels:
            stuck[variable.column] = levels

    name = component.key.response
    return [
        f"Response {name!r} is stuck at one value in the level(s) {listing(levels)} of column "
        f"{column!r}, so its forecast has little spread there. {_ADVICE}"
        for column, levels in stuck.items()
    ]


def _point_mass_notes(component: Component, coef: Array, table: Table, y: Array) -> list[str]:
    """Return a note if a spread has shrunk in rows where ``y`` mostly has one common value."""
    value = point_mass(y, table.weights)
    if value is None or has_many_zeros(y):
        return []

    eta = evaluate(component.predictor, coef, table)
    scale = component.key.parameter.inverse_link(eta)
    root_mean_square = np.sqrt(np.mean(scale**2))
    has_shrunk = scale < _SHRUNK * root_mean_square
    if not has_shrunk.any():
        return []
    share_at_value = np.mean(y[has_shrunk] == value)
    if share_at_value <= 0.5:
        return []

    name = component.key.response
    n_stuck = np.sum(y == value)
    return [
        f"Response {name!r} is stuck at {value:g} in {n_stuck} rows, so its "
        f"forecast has little spread in rows like them. {_ADVICE}"
    ]


def _response_notes(component: Component, coef: Array, observed: Observations) -> list[str]:
    """Return the notes for one response, given its spread's predictor and coefficients."""
    j = observed.names.index(component.key.response)
    y = observed.y[:, j]
    table = observed.table

    has_outcome = np.isfinite(y) & (table.weights > 0)
    has_covariates = table.complete(component.predictor.columns())
    is_uncensored = observed.sides_of(j) == 0
    rows = has_outcome & has_covariates & is_uncensored
    table = table.take(rows)
    y = y[rows]

    # Levels say more exactly where the response is stuck, so they are tried first.
    return _level_notes(component, table, y) or _point_mass_notes(component, coef, table, y)


def stuck_notes(model: Model, observed: Observations) -> list[str]:
    """Return warnings for the responses whose spread varies, and vanishes where they are stuck."""
    notes = []
    checked = set()
    for fit, component, coefs in model.components():
        key = component.key
        if key.parameter.role is not Role.SPREAD:
            continue

        # Only the first spread is the response's. A copula's own variances come later.
        if key.response in checked:
            continue
        checked.add(key.response)

        if not component.predictor.is_constant:
            coef = fit.solution.coef[coefs]
            notes += _response_notes(component, coef, observed)
    return notes
