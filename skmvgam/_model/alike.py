"""Many equations with one variance formula and a constant T, which can share their products."""

from collections.abc import Sequence

import numpy as np

from skmvgam._fitting.likelihood import CACHE_ELEMENTS
from skmvgam._fitting.wide import WIDE, SharedProducts
from skmvgam._formula.design import design_of, evaluate
from skmvgam._formula.syntax import Formula
from skmvgam._model.fits import Fit, Formulas
from skmvgam._model.residuals import Residuals


def are_alike(equations: Sequence[Formulas], residuals: Residuals) -> bool:
    """They must also use every row."""
    if len(equations) <= WIDE or not residuals.usable(equations[-1]).all():
        return False
    *_, variance = equations[-1].values()
    constant = [Formula()]
    return all(list(each.values()) == constant * (len(each) - 1) + [variance] for each in equations)


def products_near(last: Fit, residuals: Residuals) -> SharedProducts | None:
    """For the equations before the last, whose log variances combine the same columns as its."""
    table, (variance, at) = residuals.table, list(last.slices())[-1]
    predictor, predecessors = variance.predictor, residuals.values[:-2]
    size, d = predictor.size, len(predecessors)
    # On average, an equation's own product costs a third of one that is shared.
    if not 0 < 3 * size < d or size * max(len(table), d**2) > CACHE_ELEMENTS:
        return None
    usual = table.weights * np.exp(-evaluate(predictor, last.solution.coef[at], table))
    functions = design_of(predictor, table).block(slice(0, len(table)))
    return SharedProducts(predecessors, usual, functions)
