"""Multivariate Gaussian forecasts."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy import special

from skmvgam._arrays import Array
from skmvgam._families.base import LOG_2PI
from skmvgam.distributions._elliptical import Elliptical, read_parameters


class GaussianDistribution(Elliptical):
    """``n`` multivariate Gaussian forecasts. The methods are those of `JointDistribution`.

    Parameters
    ----------
    mean : array-like of shape (n, d)
        The means.
    cov : array-like of shape (n, d, d) or (d, d)
        The covariance matrices.
    names : list of str, default=None
        The responses' names; by default ``y0, y1, ...``.
    index : array-like of shape (n,), default=None
        The rows' labels.

    Examples
    --------
    >>> from skmvgam.distributions import GaussianDistribution
    >>> GaussianDistribution([[0.0, 5.0]], [[1.0, 0.5], [0.5, 4.0]]).std()
    array([[1., 2.]])
    """

    def __init__(
        self, mean: Any, cov: Any, *, names: Sequence[Any] | None = None, index: Any = None
    ) -> None:
        self._location, self._scale = read_parameters(mean, cov, "cov")
        self._label(names, index)

    def _standard_variance(self) -> Array:
        return np.ones((1, 1))

    def _standard_quantile(self, levels: Array) -> Array:
        return special.ndtri(levels)

    def _standard_absolute_moment(self, squared_shift: Array, p: float) -> Array:
        central = 2 ** (p / 2) * special.gamma((p + 1) / 2) / np.sqrt(np.pi)
        # Far from zero the series is slow, and two terms of its expansion are exact to rounding.
        far = np.maximum(squared_shift, 1e6)
        near = special.hyp1f1(-p / 2, 0.5, -np.minimum(squared_shift, 1e6) / 2)
        distant = far ** (p / 2) * (1 + p * (p - 1) / (2 * far))
        return np.where(squared_shift < 1e6, central * near, distant)

    def _log_generator(self, distance: Array, dimension: int) -> Array:
        return -(dimension * LOG_2PI + distance) / 2

    def _marginal_cdf(self, y: Array) -> Array:
        return special.ndtr(self._normal_scores(y))

    def _normal_scores(self, y: Array) -> Array:
        return self._standardise(y)[0]

    def _draw(self, size: int, rng: np.random.Generator) -> Array:
        return self._colour(rng.standard_normal((*self._shape, size)))

    def _condition(self, given: list[int], values: Array, rest: list[int]) -> Self:
        return self._regress(given, values, rest)[0]

    def _crps(self, y: Array) -> Array:
        z, spread = self._standardise(y)
        density = np.exp(self._log_generator(z**2, 1))
        return spread * (z * (2 * special.ndtr(z) - 1) + 2 * density - np.pi**-0.5)
