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
from skmvgam._laws.base import Law, NoDensityError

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
class SampledLaw(Law):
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
        """``normals`` has one variable for each of the source's responses."""
        return self._combine(self.source.from_normals(normals))

    def to_normals(self, y: Array) -> Array:
        raise NoDensityError("A sum of non-Gaussian margins does not determine its parts.")

    def _sorted_points(self) -> Iterator[tuple[slice, Array]]:
        """By block of rows, each aggregate's sorted sample. A small forecast keeps them."""
        d = self.source.shape[1]
        blocks = (
            (rows, np.sort(block._combine(block.source.colour(_normal_points(d))), axis=2))
            for rows, block in self.blocks(4 * d * N_POINTS)
        )
        if self._kept is None and len(self) * self.shape[1] * N_POINTS <= _CACHE_ELEMENTS:
            self._kept = list(blocks)
        return blocks if self._kept is None else iter(self._kept)

    def quantile(self, levels: Array) -> Array:
        place = np.clip(levels * N_POINTS - 0.5, 0, N_POINTS - 1)
        below = np.minimum(place.astype(int), N_POINTS - 2)
        quantiles = np.empty((*self.shape, len(levels)))
        for rows, points in self._sorted_points():
            low, high = points[:, :, below], points[:, :, below + 1]
            quantiles[rows] = low + (place - below) * (high - low)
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

    def logpdf(self, y: Array) -> Array:
        raise NoDensityError(
            "A sum of non-Gaussian margins has no closed-form density. Score it with crps, "
            "pinball_loss, variogram_score or energy_score, which work from samples."
        )

    def marginal_logpdf(self, y: Array) -> Array:
        return self.logpdf(y)

    def affine(self, shift: Array, factors: Array) -> Self:
        matrix = factors[:, :, None] * self.matrix
        return type(self)(self.source, matrix, shift + factors * self.shift)

    def linear(self, matrix: Array, shift: Array) -> Self:
        return type(self)(self.source, matrix @ self.matrix, self.shift @ matrix.T + shift)

    def condition(self, given: list[int], values: Array, rest: list[int]) -> Self:
        raise NoDensityError(
            "A sum of non-Gaussian margins has no closed-form density to condition on. "
            "Condition first, and aggregate afterwards."
        )
