"""Impute censored outcomes one at a time, each from its own marginal distribution."""

import numpy as np

from skmvgam._distributions.core.truncated import CERTAIN, filled, ranges
from skmvgam._utils.arrays import Array


def impute_scores(scores: Array, sides: Array, uniforms: Array) -> Array:
    """Return the normal scores, with each censored one drawn from the tail that lies beyond it.

    All four arrays have the same shape. A side of -1 means "at most this score", +1 means "at
    least", and 0 leaves the score as it is. ``uniforms`` decide the draws.
    """
    low, high = ranges(scores, sides)
    return filled(low, high, uniforms)


def is_surely_censored(lower: Array, upper: Array, scale: float = 1.0) -> Array:
    """Flag where a normal variable of mean zero is all but certain to be on one of its bounds.

    Such an outcome says nothing, and a draw in its place would only repeat the model. ``scale``
    is the variable's standard deviation.
    """
    distance_outside = np.maximum(lower, -upper)
    return distance_outside > CERTAIN * scale
