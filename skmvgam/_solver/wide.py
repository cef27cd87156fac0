"""Shortcuts to the Hessian of a design with many columns. Values and gradients take none."""

from functools import partial
from typing import NamedTuple

import numpy as np

from skmvgam._solver.linalg import cross_products
from skmvgam._utils.arrays import Array
from skmvgam._utils.parallel import in_place_of_blas

#: From this many columns, a design's products are most of a pass over the rows.
WIDE = 100
# Weights stand in for others if their ratios span less than this share of their mean.
_NEARLY = 0.1
# Between two designs the weights have either sign. They may change by this share of their norm.
_SLIGHTLY = 0.05
_DEPENDENT = 1e-10  # of the largest eigenvalue, among functions that are scaled alike


def _usual_ratio(weights: Array, stand_ins: Array) -> float | None:
    """None unless the two are nearly in proportion."""
    if not (stand_ins > 0).all():
        return None
    ratios = weights / stand_ins
    usual = float(ratios.mean())
    return usual if np.ptp(ratios) < _NEARLY * usual else None


class KeptProduct(NamedTuple):
    """``X'WZ`` on a block of rows, and its weights."""

    weights: Array
    product: Array
    is_square: bool  # whether X is Z

    def at(self, weights: Array) -> Array | None:
        """The product for other weights, if they are near enough."""
        if self.is_square:
            ratio = _usual_ratio(weights, self.weights)
            return None if ratio is None else ratio * self.product
        change = np.linalg.norm(weights - self.weights)
        return self.product if change < _SLIGHTLY * np.linalg.norm(weights) else None


class SharedProducts:
    """``X'WX`` for many fits, each of which uses the first few of the same columns.

    It serves any weights that are nearly ``usual`` times a combination of some functions of the
    rows, ``(k, n)``. So ``k`` products stand in for those of every fit.
    """

    def __init__(self, columns: Array, usual: Array, functions: Array) -> None:
        spans = np.ptp(functions, axis=1, keepdims=True)
        lowest = functions.min(axis=1, keepdims=True)
        # Between zero and one, since a product with weights of one sign takes half the time.
        self._functions = np.divide(
            functions - lowest, spans, out=np.ones(functions.shape), where=spans > 0
        )
        self._inverse = np.linalg.pinv(self._functions @ self._functions.T, _DEPENDENT, True)
        self._usual = usual
        weights = list(usual * self._functions)
        self._products = np.array(in_place_of_blas(partial(cross_products, columns), weights))

    def at(self, weights: Array, size: int) -> Array | None:
        """Of the first ``size`` columns, or None if these weights are not served."""
        ratios = weights / self._usual
        shares = self._inverse @ np.dot(self._functions, ratios)
        if _usual_ratio(ratios, np.dot(shares, self._functions)) is None:
            return None
        return shares @ self._products[:, :size, :size].swapaxes(0, 1)
