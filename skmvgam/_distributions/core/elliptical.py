"""What the Gaussian and the Student-t share: a location, a scale matrix, and closure under maps."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from skmvgam._distributions.core.base import Correlated
from skmvgam._distributions.core.scales import Scale, TriangularScale, dependent_responses
from skmvgam._utils.arrays import Array

# A total given all its parts has no spread. This stands in for it, and has a finite inverse square.
_LEAST_SPREAD = 1e-150
# The variance of a difference is kept above this share of the sum, to divide by.
_LEAST_DIFFERENCE = 1e-30
# A correlation matrix with a smaller eigenvalue is singular to within rounding.
_LEAST_EIGENVALUE = 1e-14


@dataclass(frozen=True, eq=False)
class Elliptical(Correlated):
    """A spherical standard law, moved to ``location`` and stretched by a root of ``scale``."""

    location: Array  # (n, d)
    scale: Scale

    def _with(self, location: Array, scale: Scale) -> Self:
        return replace(self, location=location, scale=scale)

    @property
    def shape(self) -> tuple[int, int]:
        return self.location.shape[0], self.location.shape[1]

    @property
    @abstractmethod
    def row_df(self) -> Array:
        """The degrees of freedom to compute with, as a column."""

    @cached_property
    def _spread(self) -> Array:
        return np.broadcast_to(np.sqrt(self.scale.diagonal()), self.shape)

    def _standardise(self, y: Array) -> tuple[Array, Array]:
        spread = self._spread
        spread = np.maximum(spread, _LEAST_SPREAD)
        return (y - self.location) / spread, spread

    def mean(self) -> Array:
        return self.location.copy()

    def std(self) -> Array:
        return self._spread * np.sqrt(self._standard_variance())

    def cov(self) -> Array:
        matrices = self.scale.matrices(len(self))
        matrices *= self._standard_variance()[:, :, None]
        return matrices

    def take(self, rows: slice | Array) -> Self:
        return self._with(self.location[rows], self.scale.take(rows))

    @staticmethod
    def _stacked(parts: Sequence["Elliptical"]) -> tuple[Array, Scale]:
        scale = TriangularScale.stack([part.scale for part in parts], [len(p) for p in parts])
        return np.concatenate([part.location for part in parts]), scale

    def logpdf(self, y: Array) -> Array:
        distance, half_log_det = self.scale.whiten(y - self.location)
        return self._log_generator(distance[:, None], y.shape[1])[:, 0] - half_log_det

    def marginal_logpdf(self, y: Array) -> Array:
        z, spread = self._standardise(y)
        return self._log_generator(z**2, 1) - np.log(spread)

    def quantile(self, levels: Array) -> Array:
        return self.location + self._spread * self._standard_quantile(levels[:, None, None])

    def colour(self, standard: Array) -> Array:
        """Map draws of the standard distribution, ``(n, d, size)``, to this one."""
        return self.location[:, :, None] + self.scale.root() @ standard

    def of_normals(self, normals: Array) -> Array:
        """As `from_normals`, but faster, and in a way that depends on the responses' order."""
        return self.colour(self._standard_from_normals(normals))

    def margin(self, j: int) -> Self:
        return self._with(self.location[:, [j]], TriangularScale(self._spread[:, j, None, None]))

    def at_scores(self, scores: Array) -> Array:
        margins = enumerate(scores.T[:, :, None, None])
        return np.hstack([self.margin(j).of_normals(own)[:, 0] for j, own in margins])

    def mixing(self) -> Array:
        return self.take(slice(0, 1)).cov()[0]

    def standardised(self, y: Array) -> Array:
        return self._standardise(y)[0]

    def _unit_root(self) -> Array:
        root = self.scale.root()
        return root / np.maximum(np.linalg.norm(root, axis=2, keepdims=True), _LEAST_SPREAD)

    def correlation_root(self) -> Array:
        return np.broadcast_to(self._unit_root(), (*self.shape, self.shape[1]))

    def with_correlation(self, lower: Array) -> Self:
        return self._with(self.location, TriangularScale(self._spread[:, :, None] * lower))

    def _correlation_power(self, power: float) -> Array:
        """The symmetric power of the scale's correlation matrix, which favours no response."""
        root = self._unit_root()
        values, vectors = np.linalg.eigh(root @ root.transpose(0, 2, 1))
        if power < 0 and (values < _LEAST_EIGENVALUE).any():
            raise dependent_responses()
        return vectors * np.maximum(values, 0)[:, None] ** power @ vectors.transpose(0, 2, 1)

    def normal_root(self) -> Array:
        return self._spread[:, :, None] * self._correlation_power(0.5)

    def to_normals(self, y: Array) -> Array:
        normals = np.empty(self.shape)
        for rows, block in self.blocks(4 * self.shape[1] ** 2):
            spherical = block._correlation_power(-0.5) @ block._standardise(y[rows])[0][:, :, None]
            normals[rows] = block._standard_to_normals(spherical)[:, :, 0]
        return normals

    def from_normals(self, normals: Array) -> Array:
        correlated = self._correlation_power(0.5) @ self._standard_from_normals(normals)
        return self.location[:, :, None] + self._spread[:, :, None] * correlated

    def affine(self, shift: Array, factors: Array) -> Self:
        return self._with(shift + factors * self.location, self.scale.times(factors))

    def linear(self, matrix: Array, shift: Array) -> Self:
        return self._with(self.location @ matrix.T + shift, self.scale.linear(matrix))

    def _regress(self, given: list[int], values: Array, rest: list[int]) -> tuple[Self, Array]:
        """The Gaussian conditioning formulas, and the squared distance of the values given."""
        m = len(given)
        lower = self.scale.linear(np.eye(self.shape[1])[given + rest]).lower
        white = TriangularScale(lower[:, :m, :m]).solve(values - self.location[:, given])
        location = self.location[:, rest] + (lower[:, m:, :m] @ white[:, :, None])[:, :, 0]
        return self._with(location, TriangularScale(lower[:, m:, m:])), (white**2).sum(axis=1)

    def difference_moments(self, p: float) -> Array:
        j, k = np.triu_indices(self.shape[1], 1)
        matrices = self.scale.matrices(len(self))
        total = matrices[:, j, j] + matrices[:, k, k]
        variance = np.maximum(total - 2 * matrices[:, j, k], _LEAST_DIFFERENCE * total)
        shift = (self.location[:, j] - self.location[:, k]) ** 2 / variance
        return variance ** (p / 2) * self._standard_absolute_moment(shift, p)

    # The standard law. The first two methods map points, and the rest are for one variable.
    # Their arguments and results broadcast against (n, d).

    @abstractmethod
    def _standard_to_normals(self, points: Array) -> Array: ...

    @abstractmethod
    def _standard_from_normals(self, normals: Array) -> Array: ...

    @abstractmethod
    def _standard_variance(self) -> Array: ...

    @abstractmethod
    def _standard_quantile(self, levels: Array) -> Array: ...

    @abstractmethod
    def _standard_absolute_moment(self, squared_shift: Array, p: float) -> Array: ...

    @abstractmethod
    def _log_generator(self, distance: Array, dimension: int) -> Array: ...
