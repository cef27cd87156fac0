"""The generalised Pareto family, for exceedances of a threshold."""

import numpy as np
from scipy.special import expit

from skmvgam._arrays import Array
from skmvgam._families.base import Derivatives, Family

# A positive shape leaves no value impossible. A shape under one half keeps the variance finite.
MIN_SHAPE, MAX_SHAPE = 0.001, 0.49


def pareto_shape(eta: Array) -> Array:
    """The shape parameter that a value of its predictor stands for."""
    return MIN_SHAPE + (MAX_SHAPE - MIN_SHAPE) * expit(eta)


class GeneralisedPareto(Family):
    """Predictors: the log scale, and the logit of the shape's place between its bounds."""

    prior_precision = (0.0, 0.003)

    def log_density(self, y: Array, eta: Array) -> Array:
        shape = pareto_shape(eta[1])
        return -eta[0] - (1 + 1 / shape) * np.log1p(shape * y[0] * np.exp(-eta[0]))

    def derivatives(self, y: Array, eta: Array, expected: bool) -> Derivatives:
        shape, share = pareto_shape(eta[1]), expit(eta[1])
        link = (MAX_SHAPE - MIN_SHAPE) * share * (1 - share)
        z = y[0] * np.exp(-eta[0])
        log = np.log1p(shape * z)
        ratio = z / (1 + shape * z)
        d_shape = log / shape**2 - (1 + 1 / shape) * ratio
        if expected:
            common = 1 / ((1 + shape) * (1 + 2 * shape))
            curvature = {
                (0, 0): (1 + shape) * common,
                (0, 1): link * common,
                (1, 1): 2 * link**2 * common,
            }
        else:
            d2_shape = 2 * (ratio - log / shape) / shape**2 + (1 + 1 / shape) * ratio**2
            curvature = {
                (0, 0): (1 + shape) * ratio / (1 + shape * z),
                (0, 1): link * ratio * ((1 + shape) * ratio - 1),
                (1, 1): -link * (link * d2_shape + (1 - 2 * share) * d_shape),
            }
        value = -eta[0] - (1 + 1 / shape) * log
        return Derivatives(value, [(1 + shape) * ratio - 1, link * d_shape], curvature)
