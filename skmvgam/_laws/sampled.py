"""Sums of non-Gaussian responses, which have no closed form."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Self

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from skmvgam._arrays import TINY, Array, stack_rows, take_rows
from skmvgam._fitting.linalg import polar_factor
from skmvgam._laws.base import Law, NoDensityError
from skmvgam._laws.points import PointLaw

N_POINTS = 2**13
_CACHE_ELEMENTS = 2**24
_EDGE = 1e-12  # keeps a uniform point from 0 and 1, where its normal score is infinite


class Source(Law):
    """A law that is a function of as many independent standard normal variables as responses."""

    @abstractmethod
    def colour(self, normals: Array) -> Array:
        """As `from_normals`, but faster, and in a way that may depend on the responses' order."""


@lru_cache(maxsize=4)
def _normal_points(dimension: int) -> Array:
    """Seeded Sobol points, ``(1, dimension, N_POINTS)``. All rows use the same ones."""
    uniform = qmc.Sobol(dimension, seed=0).random(N_POINTS)
    return np.ascontiguousarray(ndtri(np.clip(uniform, _EDGE, 1 - _EDGE)).T)[None]


@dataclass(eq=False)
class SampledLaw(PointLaw):
    """The law of ``matrix @ y + shift``, where ``y`` follows ``source``."""

    source: Source
    matrix: Array  # (n, k, d)
    shift: Array  # (n, k)
    _kept: list[tuple[slice, Array]] | None = field(default=None, init=False, repr=False)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.source), self.matrix.shape[1]

    def take(self, rows: slice | Array) -> Self:
        matrix, shift = take_rows(self.matrix, rows), take_rows(self.shift, rows)
        return type(self)(self.source.take(rows), matrix, shift)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        first, lengths = parts[0], list(map(len, parts))
        if not all(np.array_equal(part._weights(), first._weights()) for part in parts):
            raise ValueError("Only aggregates with the same weights can be concatenated.")
        return cls(
            first.source.concatenate([part.source for part in parts]),
            stack_rows([part.matrix for part in parts], lengths),
            stack_rows([part.shift for part in parts], lengths),
        )

    def _weights(self) -> Array:
        """Which parts each aggregate has, and with which signs."""
        return np.sign(self.matrix[:1])

    def _combine(self, points: Array) -> Array:
        return self.matrix @ points + self.shift[:, :, None]

    def mean(self) -> Array:
        return self._combine(self.source.mean()[:, :, None])[:, :, 0]

    def cov(self) -> Array:
        cov = np.empty((*self.shape, self.shape[1]))
        for rows, block in self.blocks(self.source.shape[1] ** 2):
            cov[rows] = block.matrix @ block.source.cov() @ block.matrix.transpose(0, 2, 1)
        return cov

    def std(self) -> Array:
        return np.sqrt(np.einsum("njj->nj", self.cov()))

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self._combine(self.source.draw(size, rng))

    def from_normals(self, normals: Array) -> Array:
        """Several sums do not determine their parts. What they leave open is drawn, once for all
        the rows, so each row's law is exact.
        """
        if self.shape[1] == 1:
            return super().from_normals(normals)
        steered = polar_factor(self.matrix @ self.source.normal_root())
        rng = np.random.default_rng(np.frombuffer(normals[0, 0, :2].tobytes(), np.uint32))
        free = rng.standard_normal((self.source.shape[1], normals.shape[2]))
        parts = free + steered.swapaxes(1, 2) @ (normals - steered @ free)
        return self._combine(self.source.from_normals(parts))

    def _points(self) -> Iterator[tuple[slice, Array]]:
        d = self.source.shape[1]
        for rows, block in self.blocks(4 * d * N_POINTS):
            yield rows, block._combine(block.source.colour(_normal_points(d)))

    def _sorted_points(self) -> Iterator[tuple[slice, Array]]:
        """By block of rows, each aggregate's sorted sample. A small forecast keeps them."""
        blocks = ((rows, np.sort(points, axis=2)) for rows, points in self._points())
        if self._kept is None and len(self) * self.shape[1] * N_POINTS <= _CACHE_ELEMENTS:
            self._kept = list(blocks)
        return blocks if self._kept is None else iter(self._kept)

    def quantile(self, levels: Array) -> Array:
        quantiles = np.empty((*self.shape, len(levels)))
        for rows, points in self._sorted_points():
            quantiles[rows] = self._at_levels(points, levels[None, None])
        return quantiles.transpose(2, 0, 1)

    def marginal_cdf(self, y: Array) -> Array:
        cdf = np.empty(self.shape)
        for rows, points in self._sorted_points():
            value = y[rows, :, None]
            below = np.clip((points <= value).sum(axis=2, keepdims=True) - 1, 0, N_POINTS - 2)
            low, high = (np.take_along_axis(points, below + i, axis=2) for i in (0, 1))
            between = np.clip((value - low) / np.maximum(high - low, TINY), -0.5, 1.5)
            cdf[rows] = ((below + between + 0.5) / N_POINTS)[:, :, 0]
        return cdf

    def normal_scores(self, y: Array) -> Array:
        return ndtri(np.clip(self.marginal_cdf(y), 0.25 / N_POINTS, 1 - 0.25 / N_POINTS))

    def _no_density(self) -> NoDensityError:
        return NoDensityError(
            "A sum of non-Gaussian margins has no closed-form density. Score it with crps, "
            "pinball_loss, variogram_score or energy_score, which work from samples."
        )

    def affine(self, shift: Array, factors: Array) -> Self:
        matrix = factors[:, :, None] * self.matrix
        return type(self)(self.source, matrix, shift + factors * self.shift)

    def linear(self, matrix: Array, shift: Array) -> Self:
        return type(self)(self.source, matrix @ self.matrix, self.shift @ matrix.T + shift)
