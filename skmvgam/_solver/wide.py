"""Approximations to the Hessian of a design with many columns. Values and gradients stay exact."""

from typing import NamedTuple

import numpy as np

from skmvgam._utils.arrays import Array

#: From this many columns, a design's products are most of a pass over the rows.
WIDE = 100
# Weights stand in for others if their ratios span less than this share of their mean.
_MAX_RATIO_SPAN = 0.1
# Between two designs the weights have either sign. They may change by this share of their norm.
_MAX_RELATIVE_CHANGE = 0.05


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
