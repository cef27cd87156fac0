"""The Gaussian location-scale family: one equation, or one margin."""

from dataclasses import dataclass

import numpy as np

from skmvgam._solver.families.base import (
    LOG_2PI,
    Derivatives,
    Family,
    log_normal_tail,
    normal_tail_derivatives,
)
from skmvgam._utils.arrays import Array


@dataclass(frozen=True)
class Gaussian(Family):
    """Predictors: the location, and ``power`` times the log standard deviation.

    ``floor`` is added to every squared error. It bounds the likelihood where errors are exactly
    zero, and is too small to matter elsewhere.
    """

    floor: float = 0.0
    power: float = 2.0
    n_predictors = 2

    def simulate(self, eta: Array, rng: np.random.Generator) -> Array:
        return rng.normal(eta[0], np.exp(eta[1] / self.power))[None]

    def log_density(self, y: Array, eta: Array) -> Array:
        log_variance = 2 / self.power * eta[1]
        square = (y[0] - eta[0]) ** 2 + self.floor
        return -0.5 * (LOG_2PI + log_variance + square * np.exp(-log_variance))

    def derivatives(self, y: Array, eta: Array, expected: bool) -> Derivatives:
        rate = 2 / self.power
        log_variance = rate * eta[1]
        precision = np.exp(-log_variance)
        error = y[0] - eta[0]
        pull = precision * error
        square = pull * error + self.floor * precision
        value = -0.5 * (LOG_2PI + log_variance + square)
        if expected:
            curvature = {(0, 0): precision, (1, 1): np.full(len(error), rate**2 / 2)}
        else:
            curvature = {(0, 0): precision, (0, 1): rate * pull, (1, 1): rate**2 / 2 * square}
        return Derivatives(value, [pull, rate / 2 * (square - 1)], curvature)

    def log_tail(self, y: Array, eta: Array, sides: Array) -> Array:
        return log_normal_tail(sides * (eta[0] - y[0]) * np.exp(-eta[1] / self.power))

    def tail_derivatives(self, y: Array, eta: Array, sides: Array, expected: bool) -> Derivatives:
        rate = sides * np.exp(-eta[1] / self.power)
        depth = rate * (eta[0] - y[0])
        curvature = {(0, 1): rate / self.power, (1, 1): -depth / self.power**2}
        own = Derivatives(depth, [rate, -depth / self.power], curvature)
        return normal_tail_derivatives(own, expected)
