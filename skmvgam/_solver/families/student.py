"""One equation of a multivariate Student-t, with the others held fixed."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaln, gammaln

from skmvgam._solver.families.base import Derivatives, Family
from skmvgam._utils.arrays import TINY, Array


def log_rising(start: Array | float, count: Array | float) -> Array:
    """``log(gamma(start + count) / gamma(start))``, without the cancellation at a large start."""
    some = np.maximum(count, TINY)
    return np.where(count, gammaln(some) - betaln(start, some), 0.0)


def log_generator(distance: Array, dimension: Array | int, df: Array | float) -> Array:
    """Log density of a standard t at a squared Mahalanobis distance."""
    constant = log_rising(df / 2, dimension / 2) - dimension / 2 * np.log(df * np.pi)
    return constant - (df + dimension) / 2 * np.log1p(distance / df)


@dataclass(frozen=True)
class StudentEquation(Family):
    """Predictors: the equation's location and its log squared scale.

    ``y`` has three columns: the residual, the other equations' part of the squared Mahalanobis
    distance, and the number of responses. Terms that do not involve this equation are left out.
    """

    df: float = 6.0
    floor: float = 0.0
    n_predictors = 2

    def simulate(self, eta: Array, rng: np.random.Generator) -> Array:
        """As one of three responses."""
        n = eta.shape[1]
        own, *others = rng.standard_normal((3, n)) * np.sqrt(self.df / rng.chisquare(self.df, n))
        return np.array(
            [eta[0] + np.exp(eta[1] / 2) * own, np.square(others).sum(0), np.full(n, 3)]
        )

    def log_density(self, y: Array, eta: Array) -> Array:
        square = ((y[0] - eta[0]) ** 2 + self.floor) * np.exp(-eta[1])
        return self._value(y, eta, square)

    def _value(self, y: Array, eta: Array, square: Array) -> Array:
        return -0.5 * (eta[1] + (self.df + y[2]) * np.log1p(square / (self.df + y[1])))

    def derivatives(self, y: Array, eta: Array, expected: bool) -> Derivatives:
        precision = np.exp(-eta[1])
        error = y[0] - eta[0]
        pull = precision * error
        square = pull * error + self.floor * precision
        total = self.df + y[1] + square
        weight = (self.df + y[2]) / total  # the latent precision's posterior mean, as in EM
        if expected:
            kept = (self.df + y[2]) / (self.df + y[2] + 2)
            curvature = {(0, 0): kept * precision, (1, 1): (3 * kept - 1) / 4}
        else:
            kept = weight * (1 - square / total)
            curvature = {
                (0, 0): weight * (precision - 2 * pull**2 / total),
                (0, 1): kept * pull,
                (1, 1): kept * square / 2,
            }
        gradient = [weight * pull, (weight * square - 1) / 2]
        return Derivatives(self._value(y, eta, square), gradient, curvature)
