"""What the Gaussian and the Student-t share: a location, a scale matrix, and closure under maps."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from skmvgam._distributions.core.base import Correlated
from skmvgam._distributions.core.matrices import diagonals, distinct_matrices, transposed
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
    """The law of ``location + R @ s``, where ``R @ R.T`` is ``scale``.

    The vector ``s`` follows a spherical law, called the standard law, which a subclass defines.
    """

    location: Array  # (n, d)
    scale: Scale

    def _with(self, location: Array, scale: Scale) -> Self:
        return replace(self, location=location, scale=scale)

    @property
    def shape(self) -> tuple[int, int]:
        n, d = self.location.shape
        return n, d

    @property
    @abstractmethod
    def row_df(self) -> Array:
        """The degrees of freedom to compute with, ``(n, 1)`` or ``(1, 1)``."""

    @cached_property
    def _spread(self) -> Array:
        """The scale of each margin, ``(n, d)``. For a Gaussian it is the standard deviation."""
        spread = np.sqrt(self.scale.diagonal())
        return np.broadcast_to(spread, self.shape)

    def _positive_spread(self) -> Array:
        return np.maximum(self._spread, _LEAST_SPREAD)

    def standardised(self, y: Array) -> Array:
        return (y - self.location) / self._positive_spread()

    def mean(self) -> Array:
        return self.location.copy()

    def std(self) -> Array:
        standard_std = np.sqrt(self._standard_variance())
        return self._spread * standard_std

    def cov(self) -> Array:
        matrices = self.scale.matrices(len(self))
        matrices *= self._standard_variance()[:, :, None]
        return matrices

    def take(self, rows: slice | Array) -> Self:
        location = self.location[rows]
        scale = self.scale.take(rows)
        return self._with(location, scale)

    @staticmethod
    def _stacked(parts: Sequence["Elliptical"]) -> tuple[Array, Scale]:
        """Return the location and the scale of all the parts' rows, one after another."""
        scales = [part.scale for part in parts]
        lengths = [len(part) for part in parts]
        scale = TriangularScale.stack(scales, lengths)
        locations = [part.location for part in parts]
        location = np.concatenate(locations)
        return location, scale

    def logpdf(self, y: Array) -> Array:
        residuals = y - self.location
        distance, half_log_det = self.scale.whiten(residuals)
        dimension = y.shape[1]
        log_standard = self._log_generator(distance[:, None], dimension)
        return log_standard[:, 0] - half_log_det

    def marginal_logpdf(self, y: Array) -> Array:
        z = self.standardised(y)
        log_standard = self._log_generator(z**2, dimension=1)
        return log_standard - np.log(self._positive_spread())

    def quantile(self, levels: Array) -> Array:
        standard = self._standard_quantile(levels[:, None, None])
        return self.location + self._spread * standard

    def colour(self, standard: Array) -> Array:
        """Map points of the standard law, ``(n, d, size)``, to this one. It undoes whitening."""
        location = self.location[:, :, None]
        return location + self.scale.root() @ standard

    def of_normals(self, normals: Array) -> Array:
        """Do as `from_normals`, but faster, and in a way that depends on the responses' order."""
        standard = self._standard_from_normals(normals)
        return self.colour(standard)

    def margin(self, j: int) -> Self:
        """Return the law of response ``j`` alone."""
        location = self.location[:, [j]]
        root = self._spread[:, j, None, None]
        return self._with(location, TriangularScale(root))

    def at_scores(self, scores: Array) -> Array:
        columns = []
        for j, score in enumerate(scores.T):
            margin = self.margin(j)
            points = margin.of_normals(score[:, None, None])
            columns.append(points[:, 0])
        return np.hstack(columns)

    def dependence_pattern(self) -> Array:
        first_row = self.take(slice(0, 1))
        return first_row.cov()[0]

    def _unit_root(self) -> Array:
        """Return roots of the correlation matrices; just one, if the scale is constant."""
        root = self.scale.root()
        spread = np.linalg.norm(root, axis=2, keepdims=True)
        return root / np.maximum(spread, _LEAST_SPREAD)

    def correlation_root(self) -> Array:
        n, d = self.shape
        root = self._unit_root()
        return np.broadcast_to(root, (n, d, d))

    def with_correlation(self, lower: Array) -> Self:
        root = self._spread[:, :, None] * lower
        return self._with(self.location, TriangularScale(root))

    def _correlation_power(self, power: float) -> Array:
        """Return the symmetric power of the correlation matrices, which favours no response."""
        roots, places = distinct_matrices(self._unit_root())
        eigenvalues, vectors = np.linalg.eigh(roots @ transposed(roots))
        if power < 0 and (eigenvalues < _LEAST_EIGENVALUE).any():
            raise dependent_responses()
        eigenvalues = np.maximum(eigenvalues, 0)
        powers = eigenvalues[:, None] ** power
        matrices = (vectors * powers) @ transposed(vectors)
        return matrices[places]

    def normal_root(self) -> Array:
        spread = self._spread[:, :, None]
        return spread * self._correlation_power(0.5)

    def to_normals(self, y: Array) -> Array:
        """Standardise, undo the correlation symmetrically, and make the radius Gaussian."""
        normals = np.empty(self.shape)
        d = self.n_responses
        is_constant = self.scale.shape[0] == 1
        width = 4 * d if is_constant else 4 * d**2
        for rows, block in self.blocks(width):
            z = block.standardised(y[rows])
            whitening = block._correlation_power(-0.5)
            spherical = whitening @ z[:, :, None]
            points = block._standard_to_normals(spherical)
            normals[rows] = points[:, :, 0]
        return normals

    def from_normals(self, normals: Array) -> Array:
        correlated = self._correlation_power(0.5) @ self._standard_from_normals(normals)
        location = self.location[:, :, None]
        spread = self._spread[:, :, None]
        return location + spread * correlated

    def affine(self, shift: Array, factors: Array) -> Self:
        location = shift + factors * self.location
        scale = self.scale.times(factors)
        return self._with(location, scale)

    def linear(self, matrix: Array, shift: Array) -> Self:
        location = self.location @ matrix.T + shift
        scale = self.scale.linear(matrix)
        return self._with(location, scale)

    def _regress(self, given: list[int], values: Array, rest: list[int]) -> tuple[Self, Array]:
        """Apply the Gaussian conditioning formulas to the location and the scale.

        Return that law of the responses ``rest``, and the squared Mahalanobis distance of the
        given values, ``(n,)``.
        """
        # With the given responses first, the Cholesky factor is [[A, 0], [B, C]]. The others then
        # have the root C, and their location moves by B inv(A) (values - location).
        m = len(given)
        permutation = np.eye(self.n_responses)[given + rest]
        cholesky = self.scale.linear(permutation).lower
        given_scale = TriangularScale(cholesky[:, :m, :m])
        loadings = cholesky[:, m:, :m]
        rest_scale = TriangularScale(cholesky[:, m:, m:])

        residuals = values - self.location[:, given]
        white = given_scale.solve(residuals)
        move = loadings @ white[:, :, None]
        rest_location = self.location[:, rest]
        location = rest_location + move[:, :, 0]
        distance = (white**2).sum(axis=1)
        return self._with(location, rest_scale), distance

    def difference_moments(self, p: float) -> Array:
        """Use that each ``y_j - y_k`` is a shifted and scaled variable of the standard law."""
        j, k = np.triu_indices(self.n_responses, 1)
        matrices = self.scale.matrices(len(self))
        variances = diagonals(matrices)
        total = variances[:, j] + variances[:, k]
        variance = total - 2 * matrices[:, j, k]
        variance = np.maximum(variance, _LEAST_DIFFERENCE * total)

        location = self.location
        shift = location[:, j] - location[:, k]
        squared_shift = shift**2 / variance
        moment = self._standard_absolute_moment(squared_shift, p)
        return variance ** (p / 2) * moment

    # A subclass defines the standard law by the methods below. The first two map points
    # (n, d, size). The arguments and results of the others broadcast against (n, d).

    @abstractmethod
    def _standard_to_normals(self, points: Array) -> Array:
        """Map points of the standard law to independent standard normal ones."""

    @abstractmethod
    def _standard_from_normals(self, normals: Array) -> Array:
        """Map independent standard normal points to points of the standard law."""

    @abstractmethod
    def _standard_variance(self) -> Array:
        """Return the variance of one variable ``s``, as a column."""

    @abstractmethod
    def _standard_quantile(self, levels: Array) -> Array:
        """Return the quantiles of one variable ``s``, at levels of shape ``(levels, 1, 1)``."""

    @abstractmethod
    def _standard_absolute_moment(self, squared_shift: Array, p: float) -> Array:
        """Return ``E|m + s| ** p`` for one variable ``s``, given ``m ** 2``."""

    @abstractmethod
    def _log_generator(self, distance: Array, dimension: int) -> Array:
        """Return the log density of ``dimension`` variables, at this squared distance from zero."""
