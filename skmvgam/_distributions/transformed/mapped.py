"""A latent Gaussian or t, each of whose variables goes through an increasing map."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from skmvgam._distributions.core.base import Correlated, Law
from skmvgam._distributions.core.elliptical import Elliptical
from skmvgam._distributions.core.gaussian import GaussianLaw
from skmvgam._distributions.core.maps import Affine, Composed, IncreasingMap, Mirrored, stack_maps
from skmvgam._distributions.core.matrices import diagonals
from skmvgam._distributions.core.quadrature import HERMITE_TERMS
from skmvgam._distributions.core.student import StudentLaw
from skmvgam._distributions.sums.sampled import SampledLaw
from skmvgam._distributions.sums.source import QuickColour, Source
from skmvgam._distributions.sums.tabulated import SCORES, TabulatedCopula
from skmvgam._distributions.transformed.mapped_response import MappedResponse
from skmvgam._utils.arrays import Array, join_columns

# The work arrays of one response's quadrature hold about this many numbers a row in all.
_WORK_PER_ROW = 4096
# This stands in for the spread of a constant response, so that a root can be inverted.
_LEAST_SPREAD = 1e-100
# Matched at their 90% intervals, a t with this many has about the scale of any usual margin.
_TYPICAL_DF = 8.0


@dataclass(frozen=True, eq=False)
class MappedLaw(Source, Correlated):
    """The law in which response ``j`` is ``maps[j]`` of latent variable ``j``.

    Its moments come from quadrature.
    """

    latent: Elliptical
    maps: tuple[IncreasingMap, ...]
    standard: bool  # whether each latent variable is standard normal, as in a copula

    @property
    def shape(self) -> tuple[int, int]:
        return self.latent.shape

    def take(self, rows: slice | Array) -> Self:
        latent = self.latent.take(rows)
        maps = tuple(each.take(rows) for each in self.maps)
        return type(self)(latent, maps, self.standard)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join the parts' rows. If any latent law is a t, all are converted to that class."""
        latents = [part.latent for part in parts]
        all_gaussian = all(isinstance(each, GaussianLaw) for each in latents)
        if not all_gaussian:
            latents = [StudentLaw.adopt(each) for each in latents]
        latent = latents[0].concatenate(latents)

        lengths = [len(part) for part in parts]
        maps_by_part = [part.maps for part in parts]
        maps = []
        for response_maps in zip(*maps_by_part, strict=True):
            maps.append(stack_maps(response_maps, lengths))

        standard = all(part.standard for part in parts)
        return cls(latent, tuple(maps), standard)

    @classmethod
    def adopt(cls, other: Law) -> Law:
        """Write a Gaussian or t as affine maps of latent variables of mean 0 and variance 1."""
        if not isinstance(other, Elliptical):
            return other
        mean = other.location
        std = other.std()
        latent = other.affine(-mean / std, 1 / std)
        latent = replace(latent, location=0 * std)
        maps = _affine_maps(mean, std, other.n_responses)
        is_gaussian = isinstance(other, GaussianLaw)
        return cls(latent, maps, standard=is_gaussian)

    def then(self, maps: Sequence[IncreasingMap]) -> Self:
        """Return the law of the responses after each has gone through one further map."""
        composed = tuple(map(Composed, self.maps, maps))
        return replace(self, maps=composed)

    @property
    def latent_df(self) -> float:
        return self.latent.latent_df

    @property
    def tail_df(self) -> float:
        return _TYPICAL_DF

    def standardised(self, y: Array) -> Array:
        return self.normal_scores(y)

    def at_scores(self, scores: Array) -> Array:
        z = self.latent.at_scores(scores)
        points = self._from_latent(z[:, :, None])
        return points[:, :, 0]

    def correlation_root(self) -> Array:
        return self.latent.correlation_root()

    def with_correlation(self, lower: Array) -> Self:
        latent = self.latent.with_correlation(lower)
        return replace(self, latent=latent)

    def _responses(self) -> Iterator[MappedResponse]:
        for j, map_ in enumerate(self.maps):
            yield MappedResponse(self.latent, j, map_, self.standard)

    def _responses_by_block(self) -> Iterator[tuple[slice, MappedResponse]]:
        """Yield each response of each block of rows that is small enough for quadrature."""
        for rows, block in self.blocks(_WORK_PER_ROW):
            for response in block._responses():
                yield rows, response

    def mean(self) -> Array:
        mean = np.empty(self.shape)
        for rows, response in self._responses_by_block():
            mean[rows, response.j] = response.mean()
        return mean

    def std(self) -> Array:
        std = np.empty(self.shape)
        for rows, response in self._responses_by_block():
            std[rows, response.j] = response.std()
        return std

    def crps(self, y: Array) -> Array:
        """Return the marginal CRPS, ``(n, d)``, by quadrature."""
        scores = self.normal_scores(y)
        crps = np.empty(self.shape)
        for rows, response in self._responses_by_block():
            j = response.j
            outcomes = y[rows, j, None]
            outcome_scores = scores[rows, j, None]
            crps[rows, j] = response.crps(outcomes, outcome_scores)
        return crps

    def cov(self) -> Array:
        """Return the covariances, ``(n, d, d)``. Under a latent t, correlations are sampled."""
        if not isinstance(self.latent, GaussianLaw):
            std = self.std()
            cov = self.sampled_correlation()
            cov *= std[:, :, None]
            cov *= std[:, None]
            return cov

        n, d = self.shape
        cov = np.empty((n, d, d))
        width = max(_WORK_PER_ROW, 4 * d * d)
        for rows, block in self.blocks(width):
            cov[rows] = block._mehler_covariance()
        return cov

    def _mehler_covariance(self) -> Array:
        """Return the covariances under a latent Gaussian, ``(n, d, d)``, by Mehler's formula.

        Each response is expanded in Hermite polynomials of its latent variable. The covariance of
        two is then the sum over the degrees ``m`` of ``a[m] * b[m] * correlation ** m``.
        """
        n, d = self.shape
        coefficients = np.empty((HERMITE_TERMS, n, d))
        variances = np.empty((n, d))
        for j, response in enumerate(self._responses()):
            quadrature = response.quadrature(order=2)
            coefficients[:, :, j] = quadrature.hermite_coefficients().T
            variances[:, j] = quadrature.variance()

        # Horner's rule, from the highest degree down.
        correlation = self.latent.corr()
        cov = np.zeros((n, d, d))
        for of_degree in coefficients[::-1]:
            cov += of_degree[:, :, None] * of_degree[:, None, :]
            cov *= correlation
        diagonals(cov)[...] = variances
        return cov

    def to_latent(self, y: Array, responses: Sequence[int] | None = None) -> tuple[Array, Array]:
        """Return the latent values ``z`` and ``log(dz / dy)``, both with the shape of ``y``.

        ``responses`` lists the responses that the columns of ``y`` hold, by default all.
        """
        if not responses:
            responses = range(y.shape[1])
        z = np.empty(y.shape)
        log_slope = np.empty(y.shape)
        for i, j in enumerate(responses):
            column = y[:, i, None]
            latent, column_log_slope = self.maps[j].inverse(column)
            z[:, i, None] = latent
            log_slope[:, i, None] = column_log_slope
        return z, log_slope

    def latent_ranges(
        self, y: Array, responses: Sequence[int] | None = None
    ) -> tuple[Array, Array]:
        """As `to_latent`, but return the least and the greatest latent values that give ``y``."""
        if not responses:
            responses = range(y.shape[1])
        low = np.empty(y.shape)
        high = np.empty(y.shape)
        for i, j in enumerate(responses):
            column = y[:, i, None]
            least, greatest = self.maps[j].preimage(column)
            low[:, i, None] = least
            high[:, i, None] = greatest
        return low, high

    def n_moments(self) -> Array:
        has_light_tails = not any(each.may_explode for each in self.maps)
        if has_light_tails and isinstance(self.latent, GaussianLaw):
            return super().n_moments()
        moments = np.stack([self.mean(), self.std()])
        exists_in_all_rows = np.isfinite(moments).all(axis=1)
        return exists_in_all_rows.sum(axis=0)

    def _from_latent(self, z: Array) -> Array:
        """Take latent points to points of the responses, ``(n, d, size)``."""
        size = z.shape[2]
        y = np.empty((*self.shape, size))
        for j, map_ in enumerate(self.maps):
            y[:, j] = map_(z[:, j])
        return y

    def logpdf(self, y: Array) -> Array:
        z, log_slope = self.to_latent(y)
        log_jacobian = log_slope.sum(axis=1)
        return self.latent.logpdf(z) + log_jacobian

    def marginal_logpdf(self, y: Array) -> Array:
        z, log_slope = self.to_latent(y)
        return self.latent.marginal_logpdf(z) + log_slope

    def normal_scores(self, y: Array) -> Array:
        z, _ = self.to_latent(y)
        if self.standard:
            return z
        return self.latent.normal_scores(z)

    def marginal_cdf(self, y: Array) -> Array:
        return ndtr(self.normal_scores(y))

    def quantile(self, levels: Array) -> Array:
        """Return the maps of the latent quantiles, ``(len(levels), n, d)``."""
        if self.standard:
            scores = ndtri(levels)
            z = scores[:, None, None]
        else:
            z = self.latent.quantile(levels)
        n_levels, n_rows, _ = z.shape
        z = np.broadcast_to(z, (n_levels, n_rows, self.n_responses))

        # The maps take the levels along the last axis.
        z = z.transpose(1, 2, 0)
        points = self._from_latent(z)
        return points.transpose(2, 0, 1).copy()

    def colour(self, normals: Array) -> Array:
        z = self.latent.of_normals(normals)
        return self._from_latent(z)

    def directions(self) -> Array:
        return self.latent.correlation_root()

    @property
    def is_of_tables(self) -> bool:
        is_gaussian = isinstance(self.latent, GaussianLaw)
        return is_gaussian and all(each.is_table for each in self.maps)

    def quick_colour(self) -> QuickColour:
        """Tabulate each margin, so that a point costs the same whatever its map is."""
        if not isinstance(self.latent, GaussianLaw):
            return super().quick_colour()

        table_shape = (1, self.n_responses, len(SCORES))
        z = np.broadcast_to(SCORES, table_shape)
        if not self.standard:
            mean = self.latent.location[..., None]
            std = self.latent.std()[..., None]
            z = mean + std * z
        table = self._from_latent(z)
        return TabulatedCopula(table, self.directions())

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        z = self.latent.draw(size, rng)
        return self._from_latent(z)

    def normal_root(self) -> Array:
        # Each map's slope is measured between the normal scores -1 and 1.
        levels = ndtr(np.array([-1.0, 1.0]))
        low, high = self.quantile(levels)
        half_width = (high - low) / 2
        spread = np.maximum(half_width, _LEAST_SPREAD)
        slopes = spread / self.latent.std()
        return slopes[:, :, None] * self.latent.normal_root()

    def to_normals(self, y: Array) -> Array:
        z, _ = self.to_latent(y)
        return self.latent.to_normals(z)

    def from_normals(self, normals: Array) -> Array:
        z = self.latent.from_normals(normals)
        return self._from_latent(z)

    def affine(self, shift: Array, factors: Array) -> Self:
        has_shift = shift.any()
        has_unit_factors = (factors == 1).all()
        if has_unit_factors and not has_shift:
            return self
        maps = _affine_maps(shift, factors, self.n_responses)
        return self.then(maps)

    def linear(self, matrix: Array, shift: Array) -> Law:
        """Return a mapped law if the matrix only picks and scales responses, or else sums."""
        lines, responses = np.nonzero(matrix)
        has_sums = len(lines) > len(matrix)
        has_repeats = len(set(responses)) < len(responses)
        if has_sums or has_repeats:
            return SampledLaw(self, matrix[None], shift[None])

        # Maps must increase, so a negative factor changes the sign of the latent variable too.
        factors = matrix[lines, responses]
        maps = []
        for j, factor in zip(responses, factors, strict=True):
            map_ = self.maps[j]
            maps.append(map_ if factor > 0 else Mirrored(map_))
        signs = np.sign(matrix)
        no_shift = 0 * shift
        latent = self.latent.linear(signs, no_shift)
        chosen = replace(self, latent=latent, maps=tuple(maps))
        sizes = np.abs(factors)
        return chosen.affine(shift[None], sizes[None])

    def condition(self, given: list[int], values: Array, rest: list[int]) -> Self:
        z, _ = self.to_latent(values, given)
        latent = self.latent.condition(given, z, rest)
        assert isinstance(latent, Elliptical)
        maps = tuple(self.maps[j] for j in rest)
        return type(self)(latent, maps, standard=False)


def _affine_maps(shifts: Array, factors: Array, n_responses: int) -> tuple[Affine, ...]:
    """Return one map for each response, from its columns of ``shifts`` and ``factors``."""
    maps = []
    for j in range(n_responses):
        shift = shifts[:, [j]]
        factor = factors[:, [j]]
        maps.append(Affine(shift, factor))
    return tuple(maps)


def through_maps(latent: Law, maps: Sequence[IncreasingMap]) -> Law:
    """Return the law of the mapped variables. Affine maps keep any law in its family.

    For other maps, ``latent`` must be Gaussian, and each of its variables standard normal.
    """
    affine = [each for each in maps if isinstance(each, Affine)]
    if len(affine) == len(maps):
        shifts = join_columns([each.shift for each in affine])
        factors = join_columns([each.factor for each in affine])
        return latent.affine(shifts, factors)
    assert isinstance(latent, GaussianLaw)
    return MappedLaw(latent, tuple(maps), standard=True)
