"""Approximations to the Hessian of a design with many columns. Values and gradients stay exact."""

from functools import partial
from typing import NamedTuple

import numpy as np

from skmvgam._solver.linalg import cross_products
from skmvgam._utils.arrays import Array
from skmvgam._utils.parallel import in_place_of_blas

#: From this many columns, a design's products are most of a pass over the rows.
WIDE = 100
# Weights stand in for others if their ratios span less than this share of their mean.
_MAX_RATIO_SPAN = 0.1
# Between two designs the weights have either sign. They may change by this share of their norm.
_MAX_RELATIVE_CHANGE = 0.05
# Among functions on the same scale, an eigenvalue below this share of the largest counts as zero.
_RANK_TOLERANCE = 1e-10


def _common_ratio(weights: Array, reference: Array) -> float | None:
    """Return the mean of ``weights / reference``, or None unless that is nearly constant."""
    if not (reference > 0).all():
        return None
    ratios = weights / reference
    mean_ratio = float(ratios.mean())
    if np.ptp(ratios) < _MAX_RATIO_SPAN * mean_ratio:
        return mean_ratio
    return None


class CachedProduct(NamedTuple):
    """``X'WZ`` on a block of rows, and the weights that it was computed with."""

    weights: Array
    product: Array
    #: Whether ``X`` is ``Z``.
    is_symmetric: bool

    def at(self, weights: Array) -> Array | None:
        """Return an approximate product for other weights, or None if they differ too much."""
        if self.is_symmetric:
            ratio = _common_ratio(weights, self.weights)
            if ratio is None:
                return None
            return ratio * self.product

        change = np.linalg.norm(weights - self.weights)
        if change < _MAX_RELATIVE_CHANGE * np.linalg.norm(weights):
            return self.product
        return None


class SharedProducts:
    """``X'WX`` for many fits, each of which uses the first few of the same ``(p, n)`` columns.

    It serves any weights that are nearly ``base_weights``, ``(n,)``, times a linear combination of
    some ``functions`` of the rows, ``(k, n)``. The product is linear in the weights, so ``k``
    products stand in for those of every fit.
    """

    def __init__(self, columns: Array, base_weights: Array, functions: Array) -> None:
        """Compute the product for each function."""
        # The functions are scaled to lie between zero and one, since a product with weights of one
        # sign takes half the time. A constant function becomes one.
        spans = np.ptp(functions, axis=1, keepdims=True)
        lowest = functions.min(axis=1, keepdims=True)
        scaled = np.ones(functions.shape)
        np.divide(functions - lowest, spans, out=scaled, where=spans > 0)

        self._functions = scaled
        gram = scaled @ scaled.T
        self._inverse_gram = np.linalg.pinv(gram, _RANK_TOLERANCE, hermitian=True)
        self._base_weights = base_weights

        weights = list(base_weights * scaled)
        products = in_place_of_blas(partial(cross_products, columns), weights)
        self._products = np.array(products)

    def at(self, weights: Array, size: int) -> Array | None:
        """Return ``X'WX`` for the first ``size`` columns, or None if the weights are not served."""
        # The relative weights are regressed on the functions.
        relative = weights / self._base_weights
        coef = self._inverse_gram @ np.dot(self._functions, relative)
        fitted = np.dot(coef, self._functions)
        if _common_ratio(relative, fitted) is None:
            return None
        products = self._products[:, :size, :size]
        return coef @ products.swapaxes(0, 1)
