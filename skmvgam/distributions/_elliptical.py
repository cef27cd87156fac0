"""What the Gaussian and the Student-t share: a location, a scale matrix, and closure under maps."""

from abc import abstractmethod
from collections.abc import Sequence
from copy import copy
from typing import Any, Self

import numpy as np

from skmvgam._arrays import Array
from skmvgam._input.columns import find_missing
from skmvgam.distributions._base import JointDistribution
from skmvgam.distributions._scales import Scale, TriangularScale


def read_parameters(mean: Any, matrix: Any, what: str) -> tuple[Array, Scale]:
    location, matrices = np.array(mean, dtype=float), np.asarray(matrix, dtype=float)
    if location.ndim != 2:
        raise ValueError(f"mean must have shape (n, d); got {location.shape}.")
    n, d = location.shape
    if matrices.shape not in ((d, d), (n, d, d)):
        raise ValueError(f"{what} must have shape {(d, d)} or {(n, d, d)}; got {matrices.shape}.")
    find_missing(location.ravel(), "mean", allow=False)
    find_missing(matrices.ravel(), what, allow=False)
    matrices = matrices.reshape(-1, d, d)
    try:
        scale = TriangularScale(np.linalg.cholesky(matrices))
    except np.linalg.LinAlgError:
        raise ValueError(f"{what} must be positive definite.") from None
    spread = np.sqrt(scale.diagonal())
    if (
        abs(matrices - matrices.transpose(0, 2, 1)) > 1e-6 * spread[:, None] * spread[..., None]
    ).any():
        raise ValueError(f"{what} must be symmetric.")
    return location, scale


class Elliptical(JointDistribution):
    _location: Array
    _scale: Scale

    @classmethod
    def _of(cls, location: Array, scale: Scale) -> Self:
        self = cls.__new__(cls)
        self._location, self._scale = location, scale
        return self

    def _with(self, location: Array, scale: Scale) -> Self:
        other = copy(self)
        other._location, other._scale = location, scale
        return other

    @property
    def _shape(self) -> tuple[int, int]:
        return self._location.shape[0], self._location.shape[1]

    def _spread(self) -> Array:
        return np.broadcast_to(np.sqrt(self._scale.diagonal()), self._shape)

    def _standardise(self, y: Array) -> tuple[Array, Array]:
        spread = self._spread()
        spread = np.maximum(spread, 1e-150)  # a total given all its parts has none
        return (y - self._location) / spread, spread

    def mean(self) -> Array:
        """The means, of shape ``(n, d)``."""
        return self._location.copy()

    def std(self) -> Array:
        """The standard deviations, of shape ``(n, d)``."""
        return self._spread() * np.sqrt(self._standard_variance())

    def cov(self) -> Array:
        """The covariance matrices, of shape ``(n, d, d)``."""
        matrices = self._scale.matrices(len(self))
        matrices *= self._standard_variance()[:, :, None]
        return matrices

    def _take(self, rows: slice | Array) -> Self:
        return self._with(self._location[rows], self._scale.take(rows))

    @classmethod
    def _concatenate(cls, parts: Sequence[Self]) -> Self:
        scale = TriangularScale.stack([part._scale for part in parts], [len(p) for p in parts])
        return cls._of(np.concatenate([part._location for part in parts]), scale)

    def _logpdf(self, y: Array) -> Array:
        distance, half_log_det = self._scale.whiten(y - self._location)
        return self._log_generator(distance[:, None], y.shape[1])[:, 0] - half_log_det

    def _marginal_logpdf(self, y: Array) -> Array:
        z, spread = self._standardise(y)
        return self._log_generator(z**2, 1) - np.log(spread)

    def _quantile(self, levels: Array) -> Array:
        return self._location + self._spread() * self._standard_quantile(levels[:, None, None])

    def _colour(self, standard: Array) -> Array:
        """Map draws of the standard distribution, ``(n, d, size)``, to this one."""
        return self._location[:, :, None] + self._scale.root() @ standard

    def _linear(self, matrix: Array, shift: Array) -> Self:
        return self._with(self._location @ matrix.T + shift, self._scale.linear(matrix))

    def _regress(self, given: list[int], values: Array, rest: list[int]) -> tuple[Self, Array]:
        """The Gaussian conditioning formulas, and the squared distance of the values given."""
        m = len(given)
        lower = self._scale.linear(np.eye(self._shape[1])[given + rest]).lower
        white = TriangularScale(lower[:, :m, :m]).solve(values - self._location[:, given])
        location = self._location[:, rest] + (lower[:, m:, :m] @ white[:, :, None])[:, :, 0]
        return self._with(location, TriangularScale(lower[:, m:, m:])), (white**2).sum(axis=1)

    def _difference_moments(self, p: float) -> Array:
        j, k = np.triu_indices(self._shape[1], 1)
        matrices = self._scale.matrices(len(self))
        total = matrices[:, j, j] + matrices[:, k, k]
        variance = np.maximum(total - 2 * matrices[:, j, k], 1e-30 * total)
        shift = (self._location[:, j] - self._location[:, k]) ** 2 / variance
        return variance ** (p / 2) * self._standard_absolute_moment(shift, p)

    # The standard univariate distribution. Arguments and results broadcast against (n, d).

    @abstractmethod
    def _standard_variance(self) -> Array: ...

    @abstractmethod
    def _standard_quantile(self, levels: Array) -> Array: ...

    @abstractmethod
    def _standard_absolute_moment(self, squared_shift: Array, p: float) -> Array: ...

    @abstractmethod
    def _log_generator(self, distance: Array, dimension: int) -> Array: ...
