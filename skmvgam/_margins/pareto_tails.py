"""The generalised Pareto family, for exceedances of a threshold."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_ndtr, ndtri_exp

from skmvgam._arrays import MAX_EXPONENT, Array
from skmvgam._families.base import LOG_2PI, Derivatives, Family
from skmvgam._laws.maps import IncreasingMap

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


@dataclass(frozen=True, eq=False)
class ParetoTailsMap(IncreasingMap):
    """``body``, until ``splice`` standard deviations out. Each tail keeps its probability."""

    body: IncreasingMap
    splice: Array
    lower_scale: Array
    lower_shape: Array
    upper_scale: Array
    upper_shape: Array

    @property
    def has_heavy_tails(self) -> bool:
        return True

    def kinks(self) -> list[Array]:
        return [-self.splice, self.splice]

    def _tails(self) -> list[tuple[int, Array, Array]]:
        return [(-1, self.lower_scale, self.lower_shape), (1, self.upper_scale, self.upper_shape)]

    def __call__(self, z: Array) -> Array:
        y = self.body(np.clip(z, -self.splice, self.splice))
        for side, scale, shape in self._tails():
            beyond = side * z > self.splice
            depth = np.zeros(beyond.shape)
            depth[beyond] = -log_ndtr(-side * np.broadcast_to(z, beyond.shape)[beyond])
            depth = np.maximum(depth + log_ndtr(-self.splice), 0)
            y = y + side * scale * (np.expm1(np.minimum(shape * depth, MAX_EXPONENT)) / shape)
        return y

    def inverse(self, y: Array) -> tuple[Array, Array]:
        z, log_slope = self.body.inverse(y)
        for side, scale, shape in self._tails():
            excess = side * (y - self.body(side * self.splice))
            growth = np.log1p(shape * np.maximum(excess, 0) / scale)
            log_tail = log_ndtr(-self.splice) - growth / shape
            score = -side * ndtri_exp(log_tail)
            log_density = log_tail - growth - np.log(scale)
            z = np.where(excess > 0, score, z)
            log_slope = np.where(excess > 0, log_density + (LOG_2PI + score**2) / 2, log_slope)
        return z, log_slope
