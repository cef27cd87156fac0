"""A law whose responses are held between bounds, so that it has point masses on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import log_ndtr

from skmvgam._distributions.core.base import Law
from skmvgam._distributions.core.maps import Clamped, Composed
from skmvgam._distributions.core.truncated import filled, own_generator, redraw
from skmvgam._distributions.sums.sampled import SampledLaw
from skmvgam._distributions.sums.source import QuickColour, Source
from skmvgam._distributions.transformed.mapped import MappedLaw
from skmvgam._distributions.transformed.orthants import given_ranges, log_likelihood
from skmvgam._utils.arrays import Array, stack_rows, take_rows

# An outcome is on a bound if it differs by less than this share of it, as in single precision.
_ROUNDING = 1e-7
_SWEEPS = 10


def _slack(bound: Array) -> Array:
    return _ROUNDING * np.abs(np.where(np.isfinite(bound), bound, 0))


def on_bounds(y: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Flag the outcomes that are on or beyond each bound."""
    return y <= lower + _slack(lower), y >= upper - _slack(upper)


def beyond_bounds(y: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    return y < lower - _slack(lower), y > upper + _slack(upper)


@dataclass(frozen=True, eq=False)
class CensoredLaw(Source):
    """``clip(y, lower, upper)``, where ``y`` follows ``free``. Bounds may be infinite."""

    free: MappedLaw
    lower: Array  # (n, d), as is the next
    upper: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.free.shape

    @property
    def has_point_masses(self) -> bool:
        return True

    def take(self, rows: slice | Array) -> Self:
        bounds = take_rows(self.lower, rows), take_rows(self.upper, rows)
        return type(self)(self.free.take(rows), *bounds)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        lengths, ends = list(map(len, parts)), ([p.lower for p in parts], [p.upper for p in parts])
        free = MappedLaw.concatenate([part.free for part in parts])
        return cls(free, *(stack_rows(end, lengths) for end in ends))

    @classmethod
    def adopt(cls, other: Law) -> Law:
        free, far = MappedLaw.adopt(other), np.full((1, other.shape[1]), np.inf)
        return cls(free, -far, far) if isinstance(free, MappedLaw) else other

    def _clip(self, y: Array) -> Array:
        return np.clip(y, self.lower, self.upper)

    def _clip_points(self, points: Array) -> Array:
        return np.clip(points, self.lower[..., None], self.upper[..., None], out=points)

    @property
    def _clamped(self) -> MappedLaw:
        maps = enumerate(self.free.maps)
        held = (Clamped(each, self.lower[:, [j]], self.upper[:, [j]]) for j, each in maps)
        return replace(self.free, maps=tuple(held))

    def mean(self) -> Array:
        return self._clip(self._clamped.mean())

    def std(self) -> Array:
        return self._clamped.std()

    def cov(self) -> Array:
        return self._clamped.cov()

    def outline(self) -> tuple[Array, Array]:
        return self.free.outline()

    def crps(self, y: Array) -> Array:
        return self._clamped.crps(y)

    def _widened(self, values: Array, y: Array) -> tuple[Array, Array]:
        """Latent values or scores as ranges, which are open beyond an outcome on a bound."""
        at_lower, at_upper = on_bounds(y, self.lower, self.upper)
        return np.where(at_lower, -np.inf, values), np.where(at_upper, np.inf, values)

    def _is_outside(self, y: Array) -> Array:
        return np.logical_or(*beyond_bounds(y, self.lower, self.upper))

    def logpdf(self, y: Array) -> Array:
        z, log_slope = self.free.to_latent(self._clip(y))
        low, high = self._widened(z, y)
        inside = np.where(low < high, 0, log_slope).sum(axis=1)
        total = log_likelihood(self.free.latent, low, high) + inside
        return np.where(self._is_outside(y).any(axis=1), -np.inf, total)

    def marginal_logpdf(self, y: Array) -> Array:
        low, high = self.score_range(y)
        masses = log_ndtr(np.minimum(high, -low))
        values = np.where(low < high, masses, self.free.marginal_logpdf(self._clip(y)))
        return np.where(self._is_outside(y), -np.inf, values)

    def marginal_cdf(self, y: Array) -> Array:
        cdf = np.where(
            on_bounds(y, self.lower, self.upper)[1], 1, self.free.marginal_cdf(self._clip(y))
        )
        return np.where(beyond_bounds(y, self.lower, self.upper)[0], 0, cdf)

    def score_range(self, y: Array) -> tuple[Array, Array]:
        return self._widened(self.free.normal_scores(self._clip(y)), y)

    def normal_scores(self, y: Array) -> Array:
        return filled(*self.score_range(y))

    def quantile(self, levels: Array) -> Array:
        return self._clip(self.free.quantile(levels))

    def colour(self, normals: Array) -> Array:
        return self._clip_points(self.free.colour(normals))

    def directions(self) -> Array:
        return self.free.directions()

    def support(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    def quick_colour(self) -> QuickColour:
        colour = self.free.quick_colour()

        def held(rows: slice, normals: Array) -> tuple[Array, Array, Array]:
            values, units, middle = colour(rows, normals)
            ends = (take_rows(end, rows)[..., None] for end in self.support())
            lower, upper = ((end - middle) / units for end in ends)
            return np.clip(values, lower, upper), units, middle

        return held

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self._clip_points(self.free.draw(size, rng))

    def normal_root(self) -> Array:
        return self.free.normal_root()

    def to_normals(self, y: Array) -> Array:
        """What a bound hides is drawn, given the rest of its row."""
        (low, high), normals = self.score_range(y), self.free.to_normals(self._clip(y))
        rng, hidden = own_generator(), np.flatnonzero((low < high).any(axis=1))
        for block, part in self.free.take(hidden).blocks(4 * self.shape[1] ** 2):
            limits, whitening = (low[hidden[block]], high[hidden[block]]), part.score_whitening()
            scores = filled(*limits, rng.random(part.shape))
            for _ in range(_SWEEPS):
                redraw(scores, whitening, limits, rng)
            normals[hidden[block]] = (whitening @ scores[..., None])[..., 0]
        return normals

    def from_normals(self, normals: Array) -> Array:
        return self._clip_points(self.free.from_normals(normals))

    def affine(self, shift: Array, factors: Array) -> Self:
        bounds = (shift + factors * end for end in (self.lower, self.upper))
        return type(self)(self.free.affine(shift, factors), *bounds)

    def linear(self, matrix: Array, shift: Array) -> Law:
        if not isinstance(free := self.free.linear(matrix, shift), MappedLaw):
            return SampledLaw(self, matrix[None], shift[None])
        rows, columns = np.nonzero(matrix)
        ends = [shift + matrix[rows, columns] * end[:, columns] for end in (self.lower, self.upper)]
        return type(self)(free, np.minimum(*ends), np.maximum(*ends))

    def condition(self, given: list[int], values: Array, rest: list[int]) -> Self:
        lower, upper = self.lower[:, given], self.upper[:, given]
        if count := int(np.logical_or(*beyond_bounds(values, lower, upper)).sum()):
            raise ValueError(f"{count} of the given values are outside their bounds.")
        at_lower, at_upper = on_bounds(values, lower, upper)
        if (at_lower | at_upper).any():
            z = self.free.to_latent(np.clip(values, lower, upper), given)[0]
            ordered = self.free.latent.linear(np.eye(self.shape[1])[given + rest], np.zeros(1))
            ends = np.where(at_lower, -np.inf, z), np.where(at_upper, np.inf, z)
            latent, firsts = given_ranges(ordered, *ends)
            maps = map(Composed, firsts, (self.free.maps[j] for j in rest))
            free = MappedLaw(latent, tuple(maps), standard=True)
        else:
            free = self.free.condition(given, values, rest)
        return type(self)(free, self.lower[:, rest], self.upper[:, rest])
