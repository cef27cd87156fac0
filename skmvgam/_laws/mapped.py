"""A latent Gaussian, each of whose variables goes through an increasing map."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from skmvgam._arrays import Array, join_columns
from skmvgam._families.base import LOG_2PI
from skmvgam._laws.base import Correlated, Law
from skmvgam._laws.gaussian import GaussianLaw
from skmvgam._laws.maps import Affine, Composed, IncreasingMap, Mirrored, stack_maps
from skmvgam._laws.sampled import SampledLaw, Source

# Gauss-Legendre panels over a standard normal variable. Heavy tails need the far ones.
_PANELS = np.array([1.3, 2.8, 4.5, 6.5, 9.0])
_FAR_PANELS = np.array([13.0, 20.0, 30.0])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_WORK_PER_ROW = 4096  # numbers in all the work arrays of one response's quadrature
_HERMITE_TERMS = 40
_LEAST_WIDTH = 1e-100
# Matched at their 90% intervals, a t with this many has about the scale of any usual margin.
_MIDDLING_DF = 8.0


class _Quadrature(NamedTuple):
    """Standard normal nodes, their weights, and one response there. Each is ``(n, nodes)``."""

    nodes: Array
    weights: Array
    values: Array

    def average(self, values: Array) -> Array:
        return (self.weights * values).sum(axis=1)

    def deviations(self) -> Array:
        return self.values - self.average(self.values)[:, None]

    def hermite_coefficients(self) -> Array:
        """The response's expansion in orthonormal polynomials of degree 1 and up."""
        hermite = [np.ones(self.nodes.shape), self.nodes]
        for m in range(1, _HERMITE_TERMS):
            hermite.append((self.nodes * hermite[m] - m**0.5 * hermite[m - 1]) / (m + 1) ** 0.5)
        weighted = self.weights * self.deviations()
        return (np.stack(hermite[1:], axis=1) @ weighted[:, :, None])[:, :, 0]


def _quadrature(map_: IncreasingMap, centre: Array, spread: Array, *kinks: Array) -> _Quadrature:
    """Panels end wherever the integrand has a kink: at the map's own, and at those given."""
    half = np.append(_PANELS, _FAR_PANELS) if map_.has_heavy_tails else _PANELS
    edges = [np.concatenate([-half, [0], half])[None], *kinks]
    edges += [(kink - centre) / spread for kink in map_.kinks()]
    ends = np.sort(np.clip(join_columns(edges), -half[-1], half[-1]), axis=1)
    widths = np.diff(ends, axis=1)[:, :, None] / 2
    nodes = (ends[:, :-1, None] + widths * (1 + _NODES)).reshape(len(ends), -1)
    weights = (widths * _WEIGHTS).reshape(nodes.shape) * np.exp(-(LOG_2PI + nodes**2) / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    return _Quadrature(nodes, weights, map_(centre + spread * nodes))


@dataclass(frozen=True, eq=False)
class MappedLaw(Source, Correlated):
    """Response ``j`` is ``maps[j]`` of latent variable ``j``. Moments come from quadrature."""

    latent: GaussianLaw
    maps: tuple[IncreasingMap, ...]
    standard: bool  # whether each latent variable is standard normal, as before conditioning

    @property
    def shape(self) -> tuple[int, int]:
        return self.latent.shape

    def take(self, rows: slice | Array) -> Self:
        maps = tuple(each.take(rows) for each in self.maps)
        return type(self)(self.latent.take(rows), maps, self.standard)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        lengths, by_response = list(map(len, parts)), zip(*(p.maps for p in parts), strict=True)
        return cls(
            GaussianLaw.concatenate([part.latent for part in parts]),
            tuple(stack_maps(maps, lengths) for maps in by_response),
            all(part.standard for part in parts),
        )

    @classmethod
    def adopt(cls, other: Law) -> Law:
        if not isinstance(other, GaussianLaw):
            return other
        mean, std = other.location, other.std()
        maps = tuple(Affine(mean[:, [j]], std[:, [j]]) for j in range(other.shape[1]))
        return cls(GaussianLaw(0 * std, other.scale.times(1 / std)), maps, standard=True)

    @property
    def latent_df(self) -> float:
        return self.latent.latent_df

    @property
    def tail_df(self) -> float:
        return _MIDDLING_DF

    def standardised(self, y: Array) -> Array:
        return self.normal_scores(y)

    def correlation_root(self) -> Array:
        return self.latent.correlation_root()

    def with_correlation(self, lower: Array) -> Self:
        return replace(self, latent=self.latent.with_correlation(lower))

    def _latent_moments(self) -> tuple[Array, Array]:
        """The latent variables' means and standard deviations, ``(n, d)`` or ``(1, d)``."""
        if self.standard:
            return np.zeros((1, self.shape[1])), np.ones((1, self.shape[1]))
        return self.latent.location, self.latent.std()

    def _quadratures(self, *kinks: Array) -> Callable[[int], _Quadrature]:
        centre, spread = self._latent_moments()
        return lambda j: _quadrature(
            self.maps[j], centre[:, [j]], spread[:, [j]], *(kink[:, [j]] for kink in kinks)
        )

    def _integrate(
        self, integrand: Callable[[_Quadrature, slice, int], Array], *kinks: Array
    ) -> Array:
        """The expectation of ``integrand(quadrature, rows, j)`` for each row and response."""
        out = np.empty(self.shape)
        for rows, block in self.blocks(_WORK_PER_ROW):
            quadrature_of = block._quadratures(*(kink[rows] for kink in kinks))
            for j in range(self.shape[1]):
                quadrature = quadrature_of(j)
                out[rows, j] = quadrature.average(integrand(quadrature, rows, j))
        return out

    def mean(self) -> Array:
        return self._integrate(lambda quadrature, rows, j: quadrature.values)

    def std(self) -> Array:
        return np.sqrt(self._integrate(lambda quadrature, rows, j: quadrature.deviations() ** 2))

    def cov(self) -> Array:
        # Mehler's formula: with each response expanded in Hermite polynomials of its latent
        # variable, the covariance is a power series in the latent correlation.
        n, d = self.shape
        cov = np.zeros((n, d, d))
        for rows, block in self.blocks(max(_WORK_PER_ROW, 4 * d * d)):
            terms, variances = np.empty((_HERMITE_TERMS, len(block), d)), np.empty(block.shape)
            for j, quadrature in enumerate(map(block._quadratures(), range(d))):
                terms[:, :, j] = quadrature.hermite_coefficients().T
                variances[:, j] = quadrature.average(quadrature.deviations() ** 2)
            correlation = block.latent.corr()
            for term in terms[::-1]:
                cov[rows] = (cov[rows] + term[:, :, None] * term[:, None, :]) * correlation
            np.einsum("njj->nj", cov[rows])[...] = variances
        return cov

    def crps(self, y: Array) -> Array:
        def integrand(quadrature: _Quadrature, rows: slice, j: int) -> Array:
            error = quadrature.values - y[rows, j, None]
            return 2 * error * ((error > 0) - ndtr(quadrature.nodes))

        return self._integrate(integrand, self.normal_scores(y))

    def _to_latent(self, y: Array, responses: Sequence[int] | None = None) -> tuple[Array, Array]:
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
        z, log_slope = self._to_latent(y)
        return self.latent.logpdf(z) + log_slope.sum(axis=1)

    def marginal_logpdf(self, y: Array) -> Array:
        z, log_slope = self._to_latent(y)
        return self.latent.marginal_logpdf(z) + log_slope

    def normal_scores(self, y: Array) -> Array:
        centre, spread = self._latent_moments()
        return (self._to_latent(y)[0] - centre) / spread

    def marginal_cdf(self, y: Array) -> Array:
        return ndtr(self.normal_scores(y))

    def quantile(self, levels: Array) -> Array:
        centre, spread = self._latent_moments()
        z = centre[:, :, None] + spread[:, :, None] * ndtri(levels)
        return self._from_latent(z).transpose(2, 0, 1).copy()

    def colour(self, normals: Array) -> Array:
        return self._from_latent(self.latent.colour(normals))

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self._from_latent(self.latent.draw(size, rng))

    def normal_root(self) -> Array:
        low, high = self.quantile(ndtr(np.array([-1.0, 1.0])))
        widths = np.maximum((high - low) / 2, _LEAST_WIDTH) / self.latent.std()
        return widths[:, :, None] * self.latent.normal_root()

    def to_normals(self, y: Array) -> Array:
        return self.latent.to_normals(self._to_latent(y)[0])

    def from_normals(self, normals: Array) -> Array:
        return self._from_latent(self.latent.from_normals(normals))

    def affine(self, shift: Array, factors: Array) -> Self:
        if not shift.any() and (factors == 1).all():
            return self
        maps = (
            Composed(map_, Affine(shift[:, [j]], factors[:, [j]]))
            for j, map_ in enumerate(self.maps)
        )
        return replace(self, maps=tuple(maps))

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
        latent = self.latent.condition(given, self._to_latent(values, given)[0], rest)
        return type(self)(latent, tuple(self.maps[j] for j in rest), standard=False)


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
