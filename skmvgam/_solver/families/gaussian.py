"""The Gaussian location-scale family, for one equation or one margin."""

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
    """A normal density. Its predictors are the location and the spread, ``power * log(std)``.

    Parameters
    ----------
    floor : float, default=0.0
        It is added to every squared error. It bounds the likelihood where errors are exactly
        zero, and should be too small to matter elsewhere.
    power : float, default=2.0
        With 2 the spread is the log variance, and with 1 the log standard deviation.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvgam.extend import Gaussian
    >>> Gaussian().log_density(y=np.zeros((1, 1)), eta=np.zeros((2, 1))).round(3)
    array([-0.919])
    """

    floor: float = 0.0
    power: float = 2.0
    n_predictors = 2

    def simulate(self, eta: Array, rng: np.random.Generator) -> Array:
        location, spread = eta
        std = np.exp(spread / self.power)
        return rng.normal(location, std)[None]

    def log_density(self, y: Array, eta: Array) -> Array:
        location, spread = eta
        log_variance = 2 / self.power * spread
        squared_error = (y[0] - location) ** 2 + self.floor
        z_squared = squared_error * np.exp(-log_variance)
        return -0.5 * (LOG_2PI + log_variance + z_squared)

    def derivatives(self, y: Array, eta: Array, expected: bool) -> Derivatives:
        """Return the derivatives of each row's log density in the location and the spread."""
        location, spread = eta
        # This is the derivative of the log variance in the spread.
        rate = 2 / self.power
        log_variance = rate * spread
        precision = np.exp(-log_variance)
        error = y[0] - location

        location_score = precision * error
        z_squared = location_score * error + self.floor * precision
        spread_score = rate / 2 * (z_squared - 1)
        value = -0.5 * (LOG_2PI + log_variance + z_squared)

        curvature = {(0, 0): precision}
        if expected:
            curvature[1, 1] = np.full(len(error), rate**2 / 2)
        else:
            curvature[0, 1] = rate * location_score
            curvature[1, 1] = rate**2 / 2 * z_squared
        return Derivatives(value, [location_score, spread_score], curvature)

    def log_tail(self, y: Array, eta: Array, sides: Array) -> Array:
        location, spread = eta
        inverse_std = np.exp(-spread / self.power)
        depth = sides * (location - y[0]) * inverse_std
        return log_normal_tail(depth)

    def tail_derivatives(self, y: Array, eta: Array, sides: Array, expected: bool) -> Derivatives:
        """Differentiate `log_tail` through its argument, ``side * (location - y) / std``."""
        location, spread = eta
        side_over_std = sides * np.exp(-spread / self.power)
        depth = side_over_std * (location - y[0])
        gradient = [side_over_std, -depth / self.power]
        mixed_curvature = side_over_std / self.power
        spread_curvature = -depth / self.power**2
        curvature = {(0, 1): mixed_curvature, (1, 1): spread_curvature}
        return normal_tail_derivatives(Derivatives(depth, gradient, curvature), expected)
