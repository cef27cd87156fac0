"""Multivariate Gaussian forecasts."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy import special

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
    """``scale`` is the covariance."""

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        return cls(*cls._stacked(parts))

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
        return special.ndtri(levels)

    def _standard_absolute_moment(self, squared_shift: Array, p: float) -> Array:
        central = 2 ** (p / 2) * special.gamma((p + 1) / 2) / np.sqrt(np.pi)
        far = np.maximum(squared_shift, _FAR)
        near = special.hyp1f1(-p / 2, 0.5, -np.minimum(squared_shift, _FAR) / 2)
        distant = far ** (p / 2) * (1 + p * (p - 1) / (2 * far))
        return np.where(squared_shift < _FAR, central * near, distant)

    def _log_generator(self, distance: Array, dimension: int) -> Array:
        return -(dimension * LOG_2PI + distance) / 2

    def marginal_cdf(self, y: Array) -> Array:
        return special.ndtr(self.normal_scores(y))

    def normal_scores(self, y: Array) -> Array:
        return self._standardise(y)[0]

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self.colour(rng.standard_normal((*self.shape, size)))

    def condition(self, given: list[int], values: Array, rest: list[int]) -> Self:
        return self._regress(given, values, rest)[0]

    def crps(self, y: Array) -> Array:
        z, spread = self._standardise(y)
        density = np.exp(self._log_generator(z**2, 1))
        return spread * (z * (2 * special.ndtr(z) - 1) + 2 * density - np.pi**-0.5)
