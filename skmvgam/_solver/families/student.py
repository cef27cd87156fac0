"""One equation of a multivariate Student-t, with the others held fixed."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaln, gammaln

from skmvgam._solver.families.base import Derivatives, Family
from skmvgam._utils.arrays import TINY, Array


def log_rising(start: Array | float, count: Array | float) -> Array:
    """Return ``log(gamma(start + count) / gamma(start))``, accurately even at a large start."""
    positive_count = np.maximum(count, TINY)
    log_ratio = gammaln(positive_count) - betaln(start, positive_count)
    return np.where(count, log_ratio, 0.0)


def log_generator(distance: Array, dimension: Array | int, df: Array | float) -> Array:
    """Return the log density of a standard t at a squared Mahalanobis distance."""
    log_gamma_ratio = log_rising(df / 2, dimension / 2)
    constant = log_gamma_ratio - dimension / 2 * np.log(df * np.pi)
    exponent = (df + dimension) / 2
    return constant - exponent * np.log1p(distance / df)


@dataclass(frozen=True)
class StudentEquation(Family):
    """One equation's part of a t density. Its predictors are the location and log squared scale.

    ``y`` has three columns: the residual, the other equations' part of the squared Mahalanobis
    distance, and the number of responses. Terms that do not involve this equation are left out.
    ``floor`` is added to every squared error, as in `Gaussian`.
    """

    df: float = 6.0
    floor: float = 0.0
    n_predictors = 2

    def simulate(self, eta: Array, rng: np.random.Generator) -> Array:
        """Draw a ``y``, ``(3, n)``, for an equation that is one of three."""
        location, log_variance = eta
        n_rows = len(location)
        dimension = 3
        normals = rng.standard_normal((dimension, n_rows))
        chi_squares = rng.chisquare(self.df, n_rows)
        latent_scale = np.sqrt(self.df / chi_squares)
        own, *others = normals * latent_scale

        scale = np.exp(log_variance / 2)
        residual = location + scale * own
        other_distance = np.square(others).sum(axis=0)
        return np.array([residual, other_distance, np.full(n_rows, dimension)])

    def log_density(self, y: Array, eta: Array) -> Array:
        location, log_variance = eta
        squared_error = (y[0] - location) ** 2 + self.floor
        z_squared = squared_error * np.exp(-log_variance)
        return self._log_kernel(y, log_variance, z_squared)

    def _log_kernel(self, y: Array, log_variance: Array, z_squared: Array) -> Array:
        """Return the log density, ``(n,)``, from the equation's squared standardised errors."""
        _, other_distance, dimension = y
        relative_square = z_squared / (self.df + other_distance)
        deviance = (self.df + dimension) * np.log1p(relative_square)
        return -0.5 * (log_variance + deviance)

    def derivatives(self, y: Array, eta: Array, expected: bool) -> Derivatives:
        """Return the derivatives of each row's log density in the two predictors."""
        residual, other_distance, dimension = y
        location, log_variance = eta
        precision = np.exp(-log_variance)
        error = residual - location
        gaussian_score = precision * error
        z_squared = gaussian_score * error + self.floor * precision

        # The weight is the posterior mean of the row's latent precision, as in EM.
        df_plus_distance = self.df + other_distance + z_squared
        df_plus_dimension = self.df + dimension
        weight = df_plus_dimension / df_plus_distance
        location_score = weight * gaussian_score
        variance_score = (weight * z_squared - 1) / 2

        curvature = {}
        if expected:
            # The share of a Gaussian's information on the location that the t has.
            efficiency = df_plus_dimension / (df_plus_dimension + 2)
            curvature[0, 0] = efficiency * precision
            curvature[1, 1] = (3 * efficiency - 1) / 4
        else:
            # The weight falls as the error grows, which lessens the curvature.
            net_weight = weight * (1 - z_squared / df_plus_distance)
            net_precision = precision - 2 * gaussian_score**2 / df_plus_distance
            curvature[0, 0] = weight * net_precision
            curvature[0, 1] = net_weight * gaussian_score
            curvature[1, 1] = net_weight * z_squared / 2

        value = self._log_kernel(y, log_variance, z_squared)
        return Derivatives(value, [location_score, variance_score], curvature)
