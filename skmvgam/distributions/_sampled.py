"""Sums of non-Gaussian responses, which have no closed form."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Protocol, Self

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from skmvgam._arrays import Array, row_blocks
from skmvgam.distributions._base import JointDistribution, NoDensityError

N_POINTS = 2**13
_CACHE_ELEMENTS = 2**24


class _Source(Protocol):
    """A forecast that is a function of independent standard normal variables."""

    @property
    def _shape(self) -> tuple[int, int]: ...
    def _take(self, rows: slice | Array) -> Self: ...
    @classmethod
    def _concatenate(cls, parts: Sequence[Self]) -> Self: ...
    def _colour(self, standard: Array) -> Array: ...
    def mean(self) -> Array: ...
    def cov(self) -> Array: ...


@lru_cache(maxsize=4)
def _normal_points(dimension: int) -> Array:
    """Seeded Sobol points, ``(1, dimension, N_POINTS)``. All rows use the same ones."""
    uniform = qmc.Sobol(dimension, seed=0).random(N_POINTS)
    return np.ascontiguousarray(ndtri(np.clip(uniform, 1e-12, 1 - 1e-12)).T)[None]


class SampledDistribution(JointDistribution):
    """Aggregates of a `CopulaDistribution`. See `JointDistribution` for the methods.

    Means and covariances follow from the parent's. Quantiles and cdfs come from 8,192 seeded
    quasi-random points, so they are repeatable, and a row's result does not depend on the other
    rows. Densities and conditionals have no closed form, and raise `NoDensityError`.

    Examples
    --------
    >>> from skmvgam import GaussianCopulaMarginals
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=20, n_regions=2, random_state=0)
    >>> model = GaussianCopulaMarginals("s(tod)", scale="1").fit(data.X, data.y)
    >>> model.predict_dist(data.X[:3]).aggregate({"total": list(data.y)})
    <SampledDistribution: 3 rows of total>
    """

    _source: _Source
    _matrix: Array
    _shift: Array
    _kept: list[tuple[slice, Array]] | None

    @classmethod
    def _of(cls, source: _Source, matrix: Array, shift: Array) -> Self:
        self = cls.__new__(cls)
        self._source, self._matrix, self._shift, self._kept = source, matrix, shift, None
        return self

    @property
    def _shape(self) -> tuple[int, int]:
        return self._source._shape[0], len(self._matrix)

    def _take(self, rows: slice | Array) -> Self:
        return self._of(self._source._take(rows), self._matrix, self._shift)

    @classmethod
    def _concatenate(cls, parts: Sequence[Self]) -> Self:
        first = parts[0]
        for part in parts:
            if not np.array_equal(part._matrix, first._matrix) or any(part._shift != first._shift):
                raise ValueError("Only aggregates with the same weights can be concatenated.")
        source = first._source._concatenate([part._source for part in parts])
        return cls._of(source, first._matrix, first._shift)

    def mean(self) -> Array:
        """The means, of shape ``(n, d)``."""
        return self._source.mean() @ self._matrix.T + self._shift

    def cov(self) -> Array:
        """The covariance matrices, of shape ``(n, d, d)``."""
        cov = np.empty((len(self), len(self._matrix), len(self._matrix)))
        for rows in row_blocks(len(self), self._source._shape[1] ** 2):
            cov[rows] = self._matrix @ self._source._take(rows).cov() @ self._matrix.T
        return cov

    def std(self) -> Array:
        """The standard deviations, of shape ``(n, d)``."""
        return np.sqrt(np.einsum("njj->nj", self.cov()))

    def _colour(self, standard: Array) -> Array:
        return self._matrix @ self._source._colour(standard) + self._shift[:, None]

    def _draw(self, size: int, rng: np.random.Generator) -> Array:
        return self._colour(rng.standard_normal((*self._source._shape, size)))

    def _sorted_points(self) -> Iterator[tuple[slice, Array]]:
        """By block of rows, each aggregate's sorted sample. A small forecast keeps them."""
        d = self._source._shape[1]
        blocks = (
            (rows, np.sort(self._take(rows)._colour(_normal_points(d)), axis=2))
            for rows in row_blocks(len(self), 8 * d * N_POINTS)
        )
        if self._kept is None and len(self) * len(self._matrix) * N_POINTS <= _CACHE_ELEMENTS:
            self._kept = list(blocks)
        return blocks if self._kept is None else iter(self._kept)

    def _quantile(self, levels: Array) -> Array:
        place = np.clip(levels * N_POINTS - 0.5, 0, N_POINTS - 1 - 1e-9)
        below = place.astype(int)
        quantiles = np.empty((*self._shape, len(levels)))
        for rows, points in self._sorted_points():
            low, high = points[:, :, below], points[:, :, below + 1]
            quantiles[rows] = low + (place - below) * (high - low)
        return quantiles.transpose(2, 0, 1)

    def _marginal_cdf(self, y: Array) -> Array:
        cdf = np.empty(self._shape)
        for rows, points in self._sorted_points():
            value = y[rows, :, None]
            below = np.clip((points <= value).sum(axis=2, keepdims=True) - 1, 0, N_POINTS - 2)
            low, high = (np.take_along_axis(points, below + i, axis=2) for i in (0, 1))
            between = np.clip((value - low) / np.maximum(high - low, 1e-300), -0.5, 1.5)
            cdf[rows] = ((below + between + 0.5) / N_POINTS)[:, :, 0]
        return cdf

    def _normal_scores(self, y: Array) -> Array:
        return ndtri(np.clip(self._marginal_cdf(y), 0.25 / N_POINTS, 1 - 0.25 / N_POINTS))

    def _logpdf(self, y: Array) -> Array:
        raise NoDensityError(
            "A sum of non-Gaussian margins has no closed-form density. Score it with crps, "
            "pinball_loss, variogram_score or energy_score, which work from samples."
        )

    def _marginal_logpdf(self, y: Array) -> Array:
        return self._logpdf(y)

    def _linear(self, matrix: Array, shift: Array) -> Self:
        return self._of(self._source, matrix @ self._matrix, matrix @ self._shift + shift)

    def _condition(self, given: list[int], values: Array, rest: list[int]) -> Self:
        raise NoDensityError(
            "A sum of non-Gaussian margins has no closed-form density to condition on. "
            "Condition first, and aggregate afterwards."
        )
