"""A shortcut for many equations that have one variance formula and a constant T.

Their regressors are then the first few of the same residuals, and their weights are nearly
combinations of the same few functions. So they can share the products in their Hessians.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from skmvgam._model.core.fits import Fit, Formulas
from skmvgam._model.core.residuals import Residuals
from skmvgam._model.covariance.starting_values import ColdStart
from skmvgam._solver.likelihood import CACHE_ELEMENTS
from skmvgam._solver.linalg import scale_and_factorise
from skmvgam._solver.wide import WIDE, SharedProducts
from skmvgam._terms.formula.design import design_of, evaluate
from skmvgam._terms.formula.syntax import Formula
from skmvgam._utils.arrays import Array

# Residuals are too collinear to share if the earlier ones leave less than this of one's norm.
_MIN_PIVOT = 1e-5
# On average, a shared product costs this many times as much as one equation's own.
_SHARED_PRODUCT_COST = 3


def can_share_design(equations: Sequence[Formulas], residuals: Residuals) -> bool:
    """Return whether there are many equations, with one variance formula and a constant T.

    It is false too if a row is unusable for some equation, since all must have the same rows.
    """
    last = equations[-1]
    if len(equations) <= WIDE:
        return False
    if not residuals.usable(last).all():
        return False

    *_, last_variance = last.values()
    intercept_only = Formula()
    for formulas in equations:
        *elements, variance = formulas.values()
        has_constant_t = elements.count(intercept_only) == len(elements)
        if variance != last_variance or not has_constant_t:
            return False
    return True


@dataclass(frozen=True)
class SharedDesign:
    """What the last equation's fit gives the earlier ones: their products, and starting values."""

    products: SharedProducts
    #: The coefficients of the last equation's log variance, with the intercept first.
    variance_coef: Array
    #: The inverse variances that those give, ``(n,)``.
    precisions: Array
    #: The earlier equations' T, ``(d - 1, d - 1)``, by least squares with those precisions.
    t: Array
    #: What that T leaves of their residuals, ``(d - 1, n)``.
    errors: Array

    @classmethod
    def of(cls, last: Fit, residuals: Residuals) -> Self | None:
        """Return the shared design, or None if it does not pay or the residuals are collinear."""
        table = residuals.table
        predecessors = residuals.values[:-1]
        n_equations = len(predecessors)
        component, at = list(last.slices())[-1]
        variance = component.predictor

        # There is one shared product for each basis function of the log variance.
        is_cheaper = _SHARED_PRODUCT_COST * variance.size < n_equations
        largest_array = variance.size * max(len(table), n_equations**2)
        fits_in_memory = largest_array <= CACHE_ELEMENTS
        if not (is_cheaper and fits_in_memory and variance.has_intercept):
            return None

        variance_coef = last.solution.coef[at]
        precisions = np.exp(-evaluate(variance, variance_coef, table))
        weights = table.weights * precisions
        all_rows = slice(0, len(table))
        basis = design_of(variance, table).block(all_rows)
        products = SharedProducts(predecessors, weights, basis)

        gram = products.at(weights, n_equations)
        if gram is None:
            return None
        t = _least_squares_t(gram)
        if t is None:
            return None
        return cls(products, variance_coef, precisions, t, errors=t @ predecessors)

    def start(self, j: int, weights: Array, floor: float) -> ColdStart:
        """Return equation ``j``'s start, with the last one's log variance moved to its level."""
        errors = self.errors[j]
        squares = (errors**2 + floor) * self.precisions
        variance_ratio = np.average(squares, weights=weights)

        # The log variance's intercept comes right after the j elements of T.
        elements = self.t[j, :j]
        coef = np.concatenate([elements, self.variance_coef])
        coef[j] += np.log(variance_ratio)
        return ColdStart(coef, errors)


def _least_squares_t(gram: Array) -> Array | None:
    """Regress each residual on the earlier ones, given their cross-products, and return T.

    T is the inverse of their Cholesky factor, with each line scaled to a unit diagonal. The result
    is None if the residuals are nearly collinear.
    """
    norms, _, factor = scale_and_factorise(gram, min_pivot=_MIN_PIVOT)
    if factor is None:
        return None
    identity = np.eye(len(gram))
    inverse = solve_triangular(factor, identity, lower=True) / norms
    return inverse / inverse.diagonal()[:, None]
