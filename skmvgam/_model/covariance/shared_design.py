"""Many equations with one variance formula and a constant T, which can share their products."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from skmvgam._model.core.fits import Fit, Formulas
from skmvgam._model.core.residuals import Residuals
from skmvgam._solver.likelihood import CACHE_ELEMENTS
from skmvgam._solver.linalg import cholesky
from skmvgam._solver.wide import WIDE, SharedProducts
from skmvgam._terms.formula.design import design_of, evaluate
from skmvgam._terms.formula.syntax import Formula
from skmvgam._utils.arrays import TINY, Array

_APART = 1e-5  # of a residual's size, what the earlier ones leave of it


def can_share_design(equations: Sequence[Formulas], residuals: Residuals) -> bool:
    """They must also use every row."""
    if len(equations) <= WIDE or not residuals.usable(equations[-1]).all():
        return False
    *_, variance = equations[-1].values()
    constant = [Formula()]
    return all(list(each.values()) == constant * (len(each) - 1) + [variance] for each in equations)


@dataclass(frozen=True)
class SharedDesign:
    """What the last equation's fit gives the earlier ones: their products, and a start."""

    products: SharedProducts
    log_variance: Array  # its coefficients, the intercept first
    precisions: Array  # (n,), that they give
    t: Array  # (d - 1, d - 1), by least squares with those precisions
    errors: Array  # (d - 1, n), what that T leaves

    @classmethod
    def of(cls, last: Fit, residuals: Residuals) -> Self | None:
        """None unless sharing pays, and the residuals are far from collinear."""
        table, (variance, at) = residuals.table, list(last.slices())[-1]
        predictor, coef, columns = variance.predictor, last.solution.coef[at], residuals.values[:-1]
        size, d = predictor.size, len(columns)
        # On average, an equation's own product costs a third of one that is shared.
        pays = 3 * size < d and size * max(len(table), d**2) <= CACHE_ELEMENTS
        if not (pays and predictor.has_intercept):
            return None
        precisions = np.exp(-evaluate(predictor, coef, table))
        functions = design_of(predictor, table).block(slice(0, len(table)))
        products = SharedProducts(columns, table.weights * precisions, functions)
        gram = products.at(table.weights * precisions, d)
        if gram is None or (t := _regressions_in_turn(gram)) is None:
            return None
        return cls(products, coef, precisions, t, t @ columns)

    def start(self, j: int, weights: Array, floor: float) -> Array:
        """Equation ``j``'s coefficients, with the last one's log variance moved to its level."""
        level = np.average((self.errors[j] ** 2 + floor) * self.precisions, weights=weights)
        coef = np.concatenate([self.t[j, :j], self.log_variance])
        coef[j] += np.log(level)
        return coef


def _regressions_in_turn(gram: Array) -> Array | None:
    norms = np.sqrt(gram.diagonal()) + TINY
    factor = cholesky(gram / norms / norms[:, None], np.zeros(len(gram)))
    if factor is None or factor.diagonal().min() < _APART:
        return None
    inverse = solve_triangular(factor, np.eye(len(gram)), lower=True) / norms
    return inverse / inverse.diagonal()[:, None]
