"""Sums of non-Gaussian responses, which have no closed form."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy.special import ndtri

from skmvgam._distributions.core.base import NoDensityError
from skmvgam._distributions.sums.far_tails import normal_points
from skmvgam._distributions.sums.points import PointLaw
from skmvgam._distributions.sums.source import N_POINTS, Source
from skmvgam._distributions.sums.sum_tails import SumTails, is_far
from skmvgam._solver.linalg import polar_factor
from skmvgam._utils.arrays import TINY, Array, stack_rows, take_rows

_CACHE_ELEMENTS = 2**24
_RAREST = 1e-12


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

    def mixing(self) -> Array:
        return self.matrix[0] @ self.matrix[0].T

    def _lacks(self, moments: Array) -> Array:
        """Flag the sums that have a part whose moment does not exist."""
        return np.asarray(((self.matrix != 0) & np.isnan(moments)[:, None]).any(axis=2))

    def mean(self) -> Array:
        parts = self.source.mean()
        sums = self._combine(np.nan_to_num(parts)[:, :, None])[:, :, 0]
        return np.where(self._lacks(parts), np.nan, sums)

    def cov(self) -> Array:
        cov = np.empty((*self.shape, self.shape[1]))
        for rows, block in self.blocks(self.source.shape[1] ** 2):
            parts = block.source.cov()
            lacks = block._lacks(np.einsum("njj->nj", parts))
            sums = block.matrix @ np.nan_to_num(parts) @ block.matrix.transpose(0, 2, 1)
            cov[rows] = np.where(lacks[:, :, None] | lacks[:, None], np.nan, sums)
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
            yield rows, block._combine(block.source.colour(normal_points(d, N_POINTS)))

    def _sorted_points(self) -> Iterator[tuple[slice, Array]]:
        """By block of rows, each aggregate's sorted sample. A small forecast keeps them."""
        blocks = ((rows, np.sort(points, axis=2)) for rows, points in self._points())
        if self._kept is None and len(self) * self.shape[1] * N_POINTS <= _CACHE_ELEMENTS:
            self._kept = list(blocks)
        return blocks if self._kept is None else iter(self._kept)

    def _tails(self) -> Iterator[SumTails]:
        for k in range(self.shape[1]):
            yield SumTails(self.source, self.matrix[:, k], self.shift[:, [k]])

    def _support(self) -> tuple[Array, Array]:
        ends = [
            self.matrix * np.where(self.matrix, end[:, None], 0) for end in self.source.support()
        ]
        lower, upper = np.minimum(*ends).sum(axis=2), np.maximum(*ends).sum(axis=2)
        return lower + self.shift, upper + self.shift

    def quantile(self, levels: Array) -> Array:
        quantiles = np.empty((len(levels), *self.shape))
        if (far := is_far(levels)).any():
            found = np.stack([tails.quantile(levels[far]) for tails in self._tails()], axis=2)
            quantiles[far] = np.clip(found, *self._support())
        for rows, points in () if far.all() else self._sorted_points():
            quantiles[~far, rows] = self._at_levels(points, levels[None, None, ~far]).transpose(
                2, 0, 1
            )
        quantiles[np.argsort(levels)] = np.sort(quantiles, axis=0)  # where two tiers meet
        return quantiles

    @property
    def has_point_masses(self) -> bool:
        return self.source.has_point_masses

    def _cdf_range(self, y: Array) -> Array:
        """Just below ``y`` and at it, ``(2, n, d)``. They differ on a point mass."""
        smooth, counts = np.empty(self.shape), np.empty((2, *self.shape))
        for rows, points in self._sorted_points():
            value = y[rows, :, None]
            counts[:, rows] = [f(points, value).sum(axis=2) for f in (np.less, np.less_equal)]
            below = np.clip(counts[1, rows] - 1, 0, N_POINTS - 2).astype(int)[..., None]
            low, high = (np.take_along_axis(points, below + i, axis=2) for i in (0, 1))
            between = np.clip(value - low, 0, high - low) / (high - low + TINY)
            smooth[rows] = (below + between + 0.5)[:, :, 0] / N_POINTS
        (lower, upper), is_mass = self._support(), counts[1] > counts[0] + 1
        smooth[is_mass] = 0.5
        for k, tails in enumerate(self._tails()):
            smooth[:, k] = tails.corrected(smooth[:, k], y[:, k])
        smooth = np.where(y < lower, 0, np.where(y >= upper, 1, smooth))
        return np.where(is_mass, counts / N_POINTS, smooth)

    def marginal_cdf(self, y: Array) -> Array:
        return self._cdf_range(y)[1]

    def score_range(self, y: Array) -> tuple[Array, Array]:
        low, high = ndtri(np.clip(self._cdf_range(y), _RAREST, 1 - _RAREST))
        return low, high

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
