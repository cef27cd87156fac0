"""Multivariate Gaussian forecasts."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy.special import gamma, hyp1f1, ndtr, ndtri

from skmvgam._distributions.core.elliptical import Elliptical
from skmvgam._solver.families.base import LOG_2PI
from skmvgam._utils.arrays import Array

#: With this many degrees of freedom a t is the normal to eight digits, and beyond it SciPy's
#: functions lose more than that. A Gaussian that joins t forecasts gets it too.
GAUSSIAN_DF = 1e9
# Beyond this squared shift the series for an absolute moment is slow, and two terms of its
# expansion are exact to rounding.
_FAR = 1e6


class GaussianLaw(Elliptical):
    """Multivariate normal distributions, with the mean ``location`` and covariance ``scale``."""

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        location, scale = cls._stacked(parts)
        return cls(location, scale)

    @property
    def latent_df(self) -> float:
        return GAUSSIAN_DF

    @property
    def row_df(self) -> Array:
        return np.full((1, 1), GAUSSIAN_DF)

    def _standard_to_normals(self, points: Array) -> Array:
        return points

    def _standard_from_normals(self, normals: Array) -> Array:
        return normals

    def _standard_variance(self) -> Array:
        return np.ones((1, 1))

    def _standard_quantile(self, levels: Array) -> Array:
        return ndtri(levels)

    def _standard_absolute_moment(self, squared_shift: Array, p: float) -> Array:
        """Return ``E|m + Z| ** p``, which is ``E|Z| ** p * 1F1(-p / 2; 1 / 2; -m ** 2 / 2)``."""
        half_p = p / 2
        numerator = 2**half_p * gamma((p + 1) / 2)
        central = numerator / np.sqrt(np.pi)
        near = np.minimum(squared_shift, _FAR)
        series = hyp1f1(-half_p, 0.5, -near / 2)

        # For a large shift it is |m|^p (1 + p (p - 1) / (2 m^2) + ...).
        far = np.maximum(squared_shift, _FAR)
        correction = p * (p - 1) / (2 * far)
        expansion = far**half_p * (1 + correction)
        return np.where(squared_shift < _FAR, central * series, expansion)

    def _log_generator(self, distance: Array, dimension: int) -> Array:
        return -(dimension * LOG_2PI + distance) / 2

    def marginal_cdf(self, y: Array) -> Array:
        return ndtr(self.normal_scores(y))

    def normal_scores(self, y: Array) -> Array:
        return self.standardised(y)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        normals = rng.standard_normal((*self.shape, size))
        return self.colour(normals)

    def condition(self, given: list[int], values: Array, rest: list[int]) -> Self:
        regressed, _ = self._regress(given, values, rest)
        return regressed

    def crps(self, y: Array) -> Array:
        """Return the marginal CRPS, ``(n, d)``, in closed form."""
        z = self.standardised(y)
        log_density = self._log_generator(z**2, dimension=1)
        density = np.exp(log_density)

        # The CRPS is E|Z - z| - E|Z - Z'| / 2, and the second term is 1 / sqrt(pi).
        cdf = ndtr(z)
        mean_error = z * (2 * cdf - 1) + 2 * density
        standard_crps = mean_error - np.pi**-0.5
        return self._positive_spread() * standard_crps
