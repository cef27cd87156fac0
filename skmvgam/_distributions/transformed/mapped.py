"""A latent Gaussian or t, each of whose variables goes through an increasing map."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from skmvgam._distributions.core.base import Correlated, Law
from skmvgam._distributions.core.elliptical import Elliptical
from skmvgam._distributions.core.gaussian import GaussianLaw
from skmvgam._distributions.core.maps import Affine, Composed, IncreasingMap, Mirrored, stack_maps
from skmvgam._distributions.core.quadrature import HERMITE_TERMS, HUGE, Quadrature
from skmvgam._distributions.core.student import StudentLaw
from skmvgam._distributions.sums.sampled import SampledLaw
from skmvgam._distributions.sums.source import QuickColour, Source
from skmvgam._distributions.sums.tabulated import SCORES, TabulatedCopula
from skmvgam._utils.arrays import TINY, Array, join_columns

_WORK_PER_ROW = 4096  # numbers in all the work arrays of one response's quadrature
_LEAST_WIDTH = 1e-100
# Matched at their 90% intervals, a t with this many has about the scale of any usual margin.
_MIDDLING_DF = 8.0
# Between these many scales out, a map shows the power with which it grows.
_PROBES = np.array([1e6, 1e7])
# Without a mean the CRPS is infinite too, so it stops at the levels 0.0001 and 0.9999.
_LAST_SCORE = 3.719


@dataclass(frozen=True, eq=False)
class MappedLaw(Source, Correlated):
    """Response ``j`` is ``maps[j]`` of latent variable ``j``. Moments come from quadrature."""

    latent: Elliptical
    maps: tuple[IncreasingMap, ...]
    standard: bool  # whether each latent variable is standard normal, as in a copula

    @property
    def shape(self) -> tuple[int, int]:
        return self.latent.shape

    def take(self, rows: slice | Array) -> Self:
        maps = tuple(each.take(rows) for each in self.maps)
        return type(self)(self.latent.take(rows), maps, self.standard)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        lengths, by_response = list(map(len, parts)), zip(*(p.maps for p in parts), strict=True)
        latents = [part.latent for part in parts]
        if not all(isinstance(latent, GaussianLaw) for latent in latents):
            latents = [StudentLaw.adopt(latent) for latent in latents]
        return cls(
            latents[0].concatenate(latents),
            tuple(stack_maps(maps, lengths) for maps in by_response),
            all(part.standard for part in parts),
        )

    @classmethod
    def adopt(cls, other: Law) -> Law:
        if not isinstance(other, Elliptical):
            return other
        mean, std = other.location, other.std()
        maps = tuple(Affine(mean[:, [j]], std[:, [j]]) for j in range(other.shape[1]))
        latent = other.affine(-mean / std, 1 / std)
        return cls(replace(latent, location=0 * std), maps, isinstance(other, GaussianLaw))

    def then(self, maps: Sequence[IncreasingMap]) -> Self:
        return replace(self, maps=tuple(map(Composed, self.maps, maps)))

    @property
    def latent_df(self) -> float:
        return self.latent.latent_df

    @property
    def tail_df(self) -> float:
        return _MIDDLING_DF

    def standardised(self, y: Array) -> Array:
        return self.normal_scores(y)

    def at_scores(self, scores: Array) -> Array:
        return self._from_latent(self.latent.at_scores(scores)[:, :, None])[:, :, 0]

    def correlation_root(self) -> Array:
        return self.latent.correlation_root()

    def with_correlation(self, lower: Array) -> Self:
        return replace(self, latent=self.latent.with_correlation(lower))

    def _quadrature(self, j: int, order: int, *kinks: Array) -> Quadrature:
        """Of one response, with NaN where its moment of this order does not exist."""
        map_ = self.maps[j]
        if self.standard:
            found = Quadrature.of(map_, [*kinks, *map_.kinks()], map_.has_heavy_tails)
        else:
            own = self.latent.margin(j)
            found = Quadrature.of(
                lambda scores: map_(own.of_normals(scores[:, None])[:, 0]),
                [*kinks, *(own.normal_scores(np.clip(k, -HUGE, HUGE)) for k in map_.kinks())],
                map_.has_heavy_tails and isinstance(own, GaussianLaw),
            )
            if order and isinstance(own, StudentLaw):
                finite = order * _growth(map_, own) < own.row_df
                values = np.where(finite, np.clip(found.values, -HUGE, HUGE), np.nan)
                return found._replace(values=values)
        return found.up_to_moment(order) if order and map_.may_explode else found

    def _by_response(self, compute: Callable[[Self, slice, int], Array]) -> Array:
        out = np.empty(self.shape)
        for rows, block in self.blocks(_WORK_PER_ROW):
            for j in range(self.shape[1]):
                out[rows, j] = compute(block, rows, j)
        return out

    def mean(self) -> Array:
        def of_response(block: Self, rows: slice, j: int) -> Array:
            quadrature = block._quadrature(j, 1)
            return quadrature.average(quadrature.values)

        return self._by_response(of_response)

    def std(self) -> Array:
        def of_response(block: Self, rows: slice, j: int) -> Array:
            quadrature = block._quadrature(j, 2)
            return np.sqrt(quadrature.average(quadrature.deviations() ** 2))

        return self._by_response(of_response)

    def cov(self) -> Array:
        n, d = self.shape
        if not isinstance(self.latent, GaussianLaw):
            std = self.std()
            return self.sampled_correlation() * std[:, :, None] * std[:, None]
        # Mehler's formula: with each response expanded in Hermite polynomials of its latent
        # variable, the covariance is a power series in the latent correlation.
        cov = np.zeros((n, d, d))
        for rows, block in self.blocks(max(_WORK_PER_ROW, 4 * d * d)):
            terms, variances = np.empty((HERMITE_TERMS, len(block), d)), np.empty(block.shape)
            for j in range(d):
                quadrature = block._quadrature(j, 2)
                terms[:, :, j] = quadrature.hermite_coefficients().T
                variances[:, j] = quadrature.average(quadrature.deviations() ** 2)
            correlation = block.latent.corr()
            for term in terms[::-1]:
                cov[rows] = (cov[rows] + term[:, :, None] * term[:, None, :]) * correlation
            np.einsum("njj->nj", cov[rows])[...] = variances
        return cov

    def crps(self, y: Array) -> Array:
        scores = self.normal_scores(y)

        def of_response(block: Self, rows: slice, j: int) -> Array:
            kinks, reach = [scores[rows, j, None]], np.full((1, 1), np.inf)
            if block.maps[j].may_explode or not isinstance(block.latent, GaussianLaw):
                has_mean = ~np.isnan(block._quadrature(j, 1).values[:, :1])
                reach = np.where(has_mean, reach, _LAST_SCORE)
                kinks += [] if has_mean.all() else [-reach, reach]
            quadrature = block._quadrature(j, 0, *kinks)
            counted = (np.abs(quadrature.nodes) < reach) & (np.abs(quadrature.values) < HUGE)
            error = np.where(counted, quadrature.values - y[rows, j, None], 0)
            weight = np.where(error > 0, ndtr(-quadrature.nodes), -ndtr(quadrature.nodes))
            return 2 * quadrature.average(error * weight)

        return self._by_response(of_response)

    def to_latent(self, y: Array, responses: Sequence[int] | None = None) -> tuple[Array, Array]:
        """The latent values, and the log of their derivative. ``y`` has the given responses."""
        z, log_slope = np.empty(y.shape), np.empty(y.shape)
        for i, j in enumerate(responses or range(y.shape[1])):
            z[:, i, None], log_slope[:, i, None] = self.maps[j].inverse(y[:, i, None])
        return z, log_slope

    def _from_latent(self, z: Array) -> Array:
        y = np.empty((*self.shape, z.shape[2]))
        for j, map_ in enumerate(self.maps):
            y[:, j] = map_(z[:, j])
        return y

    def logpdf(self, y: Array) -> Array:
        z, log_slope = self.to_latent(y)
        return self.latent.logpdf(z) + log_slope.sum(axis=1)

    def marginal_logpdf(self, y: Array) -> Array:
        z, log_slope = self.to_latent(y)
        return self.latent.marginal_logpdf(z) + log_slope

    def normal_scores(self, y: Array) -> Array:
        z = self.to_latent(y)[0]
        return z if self.standard else self.latent.normal_scores(z)

    def marginal_cdf(self, y: Array) -> Array:
        return ndtr(self.normal_scores(y))

    def quantile(self, levels: Array) -> Array:
        z = ndtri(levels)[:, None, None] if self.standard else self.latent.quantile(levels)
        z = np.broadcast_to(z, (len(levels), z.shape[1], self.shape[1])).transpose(1, 2, 0)
        return self._from_latent(z).transpose(2, 0, 1).copy()

    def colour(self, normals: Array) -> Array:
        return self._from_latent(self.latent.of_normals(normals))

    def directions(self) -> Array:
        return self.latent.correlation_root()

    def quick_colour(self) -> QuickColour:
        """Each margin is tabulated, so a point costs the same whatever its map is."""
        if not isinstance(self.latent, GaussianLaw):
            return super().quick_colour()
        latent = np.broadcast_to(SCORES, (1, self.shape[1], len(SCORES)))
        if not self.standard:
            latent = self.latent.location[..., None] + self.latent.std()[..., None] * latent
        return TabulatedCopula(self._from_latent(latent), self.directions())

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self._from_latent(self.latent.draw(size, rng))

    def normal_root(self) -> Array:
        low, high = self.quantile(ndtr(np.array([-1.0, 1.0])))
        widths = np.maximum((high - low) / 2, _LEAST_WIDTH) / self.latent.std()
        return widths[:, :, None] * self.latent.normal_root()

    def to_normals(self, y: Array) -> Array:
        return self.latent.to_normals(self.to_latent(y)[0])

    def from_normals(self, normals: Array) -> Array:
        return self._from_latent(self.latent.from_normals(normals))

    def affine(self, shift: Array, factors: Array) -> Self:
        if not shift.any() and (factors == 1).all():
            return self
        return self.then([Affine(shift[:, [j]], factors[:, [j]]) for j in range(self.shape[1])])

    def linear(self, matrix: Array, shift: Array) -> Law:
        rows, columns = np.nonzero(matrix)
        if len(rows) > len(matrix) or len(set(columns)) < len(columns):
            return SampledLaw(self, matrix[None], shift[None])
        factors = matrix[rows, columns]
        pairs = zip(columns, factors, strict=True)
        maps = tuple(self.maps[j] if factor > 0 else Mirrored(self.maps[j]) for j, factor in pairs)
        chosen = replace(self, latent=self.latent.linear(np.sign(matrix), 0 * shift), maps=maps)
        return chosen.affine(shift[None], np.abs(factors)[None])

    def condition(self, given: list[int], values: Array, rest: list[int]) -> Self:
        latent = self.latent.condition(given, self.to_latent(values, given)[0], rest)
        assert isinstance(latent, Elliptical)
        return type(self)(latent, tuple(self.maps[j] for j in rest), standard=False)


def _growth(map_: IncreasingMap, latent: Elliptical) -> Array:
    """The power of a latent variable with which a map grows, on its steeper side: ``(n, 1)``."""
    far = latent.location + latent.std() * np.append(-_PROBES, _PROBES)
    sizes = np.minimum(np.abs(map_(far) - map_(latent.location)), HUGE) + TINY
    powers = np.log(sizes[:, 1::2] / sizes[:, ::2]) / np.log(_PROBES[1] / _PROBES[0])
    return np.where(sizes[:, 1::2] < HUGE, powers, np.inf).max(axis=1, keepdims=True)


def through_maps(latent: Law, maps: Sequence[IncreasingMap]) -> Law:
    """The law of the mapped variables. Affine maps keep any law in its family.

    For other maps, ``latent`` is Gaussian and each of its variables is standard normal.
    """
    affine = [each for each in maps if isinstance(each, Affine)]
    if len(affine) == len(maps):
        shifts, factors = [each.shift for each in affine], [each.factor for each in affine]
        return latent.affine(join_columns(shifts), join_columns(factors))
    assert isinstance(latent, GaussianLaw)
    return MappedLaw(latent, tuple(maps), standard=True)
