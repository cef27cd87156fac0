"""Sums of non-Gaussian responses, which have no closed form."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from skmvgam._arrays import TINY, Array, row_blocks, stack_rows, take_rows
from skmvgam._fitting.linalg import polar_factor
from skmvgam._laws.base import Law, NoDensityError, UnresolvedLevelError
from skmvgam._laws.empirical import EmpiricalLaw
from skmvgam._laws.far_tails import N_TAIL_POINTS, TIERS, Tail, normal_points, proposal, upper_tail
from skmvgam._laws.points import PointLaw
from skmvgam._laws.quadrature import HUGE
from skmvgam._laws.truncated import filled
from skmvgam._parallel import in_place_of_blas

N_POINTS = 2**13
_CACHE_ELEMENTS = 2**24
_RAREST, _WITHIN_ROUNDING = 1e-12, 1 - 1e-6

#: From some rows and their normals to the three parts of ``value * unit + centre``.
QuickColour = Callable[[slice, Array], tuple[Array, Array, Array]]


class Source(Law):
    """A law that is a function of as many independent standard normal variables as responses."""

    @abstractmethod
    def colour(self, normals: Array) -> Array:
        """As `from_normals`, but faster, and in a way that may depend on the responses' order."""

    @abstractmethod
    def directions(self) -> Array:
        """For each response, the unit vector of `colour`'s normals that raises it."""

    def support(self) -> tuple[Array, Array]:
        """The least and greatest values, ``(n, d)``, which may be infinite."""
        return np.full((1, self.shape[1]), -np.inf), np.full((1, self.shape[1]), np.inf)

    def quick_colour(self) -> QuickColour:
        """`colour` for some of the rows, which may be a little rough if that is much faster."""
        one = np.ones((1, self.shape[1], 1))
        return lambda rows, normals: (self.take(rows).colour(normals.astype(float)), one, 0 * one)

    def sampled_correlation(self) -> Array:
        correlation = np.empty((*self.shape, self.shape[1]))
        for rows, block in self.blocks(4 * self.shape[1] * N_POINTS):
            points = block.colour(normal_points(self.shape[1], N_POINTS))
            correlation[rows] = EmpiricalLaw(np.clip(points, -HUGE, HUGE)).corr()
        return correlation


class _Summed(NamedTuple):
    """One weighted sum in some rows of a block, as a function of independent normals."""

    colour: QuickColour
    weights: Array
    shift: Array
    rows: slice

    def parts(self, normals: Array) -> Array:
        values, units, _ = self.colour(self.rows, normals)
        return self.weights[self.rows, :, None] * units * values

    def sums(self, normals: Array) -> Array:
        (values, units, centres), weights = self.colour(self.rows, normals), self.weights[self.rows]
        size = np.abs(factors := weights * units[..., 0]).max(axis=1, keepdims=True) + TINY
        sums = size * ((factors / size).astype(values.dtype)[:, None] @ values)[:, 0]
        return (
            sums
            + (weights * centres[..., 0]).sum(axis=1, keepdims=True)
            + take_rows(self.shift, self.rows)
        )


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

    def _read_tails(
        self, wanted: Sequence[tuple[int, int, int]], read: Callable[[slice, int, Tail], None]
    ) -> None:
        """Give ``read`` some rows' upper tail of side times sum, for each sum, side and tier."""
        d = self.source.shape[1]

        def of_block(rows: slice) -> None:
            block = self.take(rows)
            colour, own = block.source.quick_colour(), block.source.directions()
            for i, (k, side, tier) in enumerate(wanted):
                weights = side * np.broadcast_to(block.matrix[:, k], block.source.shape)
                summed = _Summed(colour, weights, side * block.shift[:, [k]], slice(None))
                shifts, counts = proposal(summed.parts, own, tier)
                for part in row_blocks(len(block), d * N_TAIL_POINTS):
                    tail = upper_tail(summed._replace(rows=part).sums, shifts[part], counts[part])
                    read(slice(rows.start + part.start, rows.start + part.stop), i, tail)

        in_place_of_blas(of_block, list(row_blocks(len(self), max(32 * d * d, N_TAIL_POINTS))))

    def _far_quantiles(self, levels: Array) -> Array:
        tails, sides = np.minimum(levels, 1 - levels), np.where(levels < 0.5, -1, 1)
        if (tails < TIERS[-1] * _WITHIN_ROUNDING).any():
            raise UnresolvedLevelError(
                f"The level {levels[tails.argmin()]:.12g} cannot be resolved for a sum of "
                f"non-Gaussian margins. Its tail probability must be at least {TIERS[-1]:g}."
            )
        tiers = (tails[:, None] < TIERS[1:-1]).sum(axis=1)
        kinds = sorted({*zip(sides.tolist(), tiers.tolist(), strict=True)})
        wanted = [(k, *kind) for k in range(self.shape[1]) for kind in kinds]
        quantiles = np.empty((len(levels), *self.shape))

        def read(rows: slice, i: int, tail: Tail) -> None:
            k, side, tier = wanted[i]
            for at in np.flatnonzero((sides == side) & (tiers == tier)):
                quantiles[at, rows, k] = side * tail.quantile(tails[at])

        self._read_tails(wanted, read)
        return np.clip(quantiles, *self._support())

    def _support(self) -> tuple[Array, Array]:
        ends = [
            self.matrix * np.where(self.matrix, end[:, None], 0) for end in self.source.support()
        ]
        return np.minimum(*ends).sum(axis=2) + self.shift, np.maximum(*ends).sum(
            axis=2
        ) + self.shift

    def quantile(self, levels: Array) -> Array:
        quantiles = np.empty((len(levels), *self.shape))
        if (far := np.minimum(levels, 1 - levels) < TIERS[0] * _WITHIN_ROUNDING).any():
            quantiles[far] = self._far_quantiles(levels[far])
        for rows, points in () if far.all() else self._sorted_points():
            quantiles[~far, rows] = self._at_levels(points, levels[None, None, ~far]).transpose(
                2, 0, 1
            )
        quantiles[np.argsort(levels)] = np.sort(quantiles, axis=0)  # where two tiers meet
        return quantiles

    def _beyond(self, values: Array, wanted: tuple[int, int, int]) -> Array:
        found = np.empty(len(values))

        def read(rows: slice, _: int, tail: Tail) -> None:
            found[rows] = tail.probability(values[rows])

        self._read_tails([wanted], read)
        return found

    def _far_cdf(self, cdf: Array, y: Array) -> None:
        """Correct, in place, the probabilities that the plain points put far out."""
        for k, side in product(range(self.shape[1]), (-1, 1)):
            own = cdf[:, k] if side < 0 else 1 - cdf[:, k]
            far = rows = np.flatnonzero(own < TIERS[0])
            for tier in range(len(TIERS) - 1):
                own[rows] = self.take(rows)._beyond(side * y[rows, k], (k, side, tier))
                rows = rows[own[rows] < TIERS[tier + 1]]
            cdf[far, k] = own[far] if side < 0 else 1 - own[far]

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
        self._far_cdf(smooth, y)
        smooth = np.where(y < lower, 0, np.where(y >= upper, 1, smooth))
        return np.where(is_mass, counts / N_POINTS, smooth)

    def marginal_cdf(self, y: Array) -> Array:
        return self._cdf_range(y)[1]

    def score_range(self, y: Array) -> tuple[Array, Array]:
        low, high = ndtri(np.clip(self._cdf_range(y), _RAREST, 1 - _RAREST))
        return low, high

    def normal_scores(self, y: Array) -> Array:
        return filled(*self.score_range(y))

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
