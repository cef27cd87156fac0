"""A law whose responses are held between bounds, so that it has point masses on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from skmvgam._distributions.core.base import Law
from skmvgam._distributions.core.maps import Clamped, Composed
from skmvgam._distributions.core.truncated import (
    filled,
    gibbs_impute,
    log_mass_between,
    own_generator,
)
from skmvgam._distributions.sums.sampled import SampledLaw
from skmvgam._distributions.sums.source import QuickColour, ScaledPoints, Source
from skmvgam._distributions.transformed.mapped import MappedLaw
from skmvgam._distributions.transformed.orthants import given_ranges, log_likelihood
from skmvgam._utils.arrays import Array, stack_rows, take_rows

# An outcome is on a bound if it differs by less than this share of it, as in single precision.
_ROUNDING = 1e-7
# The number of Gibbs sweeps that impute the censored scores of a row.
_SWEEPS = 10


class BoundFlags(NamedTuple):
    """Two masks of outcomes, one for each bound."""

    lower: Array
    upper: Array

    def either(self) -> Array:
        return self.lower | self.upper


def _tolerance(bound: Array) -> Array:
    finite = np.where(np.isfinite(bound), bound, 0)
    return _ROUNDING * np.abs(finite)


def on_bounds(y: Array, lower: Array, upper: Array) -> BoundFlags:
    """Flag the outcomes that are on or beyond each bound, to within rounding."""
    at_lower = y <= lower + _tolerance(lower)
    at_upper = y >= upper - _tolerance(upper)
    return BoundFlags(at_lower, at_upper)


def beyond_bounds(y: Array, lower: Array, upper: Array) -> BoundFlags:
    """Flag the outcomes that are beyond each bound by more than rounding."""
    below = y < lower - _tolerance(lower)
    above = y > upper + _tolerance(upper)
    return BoundFlags(below, above)


def _as_ranges(low: Array, high: Array, censored: BoundFlags) -> tuple[Array, Array]:
    """Return the ends ``low`` and ``high`` of latent values, which are open beyond a bound."""
    low = np.where(censored.lower, -np.inf, low)
    high = np.where(censored.upper, np.inf, high)
    return low, high


@dataclass(frozen=True, eq=False)
class CensoredLaw(Source):
    """The law of ``clip(y, lower, upper)``, where ``y`` follows the uncensored law ``free``.

    A flat piece of one of its maps is a point mass too.
    """

    free: MappedLaw
    lower: Array  # (n, d), and may be infinite
    upper: Array  # likewise

    @property
    def shape(self) -> tuple[int, int]:
        return self.free.shape

    @property
    def has_point_masses(self) -> bool:
        return True

    def take(self, rows: slice | Array) -> Self:
        free = self.free.take(rows)
        lower = take_rows(self.lower, rows)
        upper = take_rows(self.upper, rows)
        return type(self)(free, lower, upper)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join the parts' rows. A bound that is the same in all of them stays a single row."""
        lengths = [len(part) for part in parts]
        free_laws = [part.free for part in parts]
        lowers = [part.lower for part in parts]
        uppers = [part.upper for part in parts]

        free = MappedLaw.concatenate(free_laws)
        lower = stack_rows(lowers, lengths)
        upper = stack_rows(uppers, lengths)
        return cls(free, lower, upper)

    @classmethod
    def adopt(cls, other: Law) -> Law:
        free = MappedLaw.adopt(other)
        if not isinstance(free, MappedLaw):
            return other
        infinite = np.full((1, other.n_responses), np.inf)
        return cls(free, -infinite, infinite)

    def _clip(self, y: Array) -> Array:
        return np.clip(y, self.lower, self.upper)

    def _clip_points(self, points: Array) -> Array:
        """Clip points ``(n, d, size)`` in place, and return them."""
        lower = self.lower[..., None]
        upper = self.upper[..., None]
        return np.clip(points, lower, upper, out=points)

    def _on_bounds(self, y: Array) -> BoundFlags:
        return on_bounds(y, self.lower, self.upper)

    def _beyond_bounds(self, y: Array) -> BoundFlags:
        return beyond_bounds(y, self.lower, self.upper)

    @property
    def _clamped(self) -> MappedLaw:
        """This law with the bounds inside its maps. That serves quadrature, but has no density."""
        maps = []
        for j, original in enumerate(self.free.maps):
            lower = self.lower[:, [j]]
            upper = self.upper[:, [j]]
            maps.append(Clamped(original, lower, upper))
        return replace(self.free, maps=tuple(maps))

    def mean(self) -> Array:
        return self._clip(self._clamped.mean())

    def std(self) -> Array:
        return self._clamped.std()

    def cov(self) -> Array:
        return self._clamped.cov()

    def n_moments(self) -> Array:
        return self._clamped.n_moments()

    def centre_and_spread(self) -> tuple[Array, Array]:
        return self.free.centre_and_spread()

    def crps(self, y: Array) -> Array:
        return self._clamped.crps(y)

    def logpdf(self, y: Array) -> Array:
        """Return the log density of the outcomes inside the bounds, ``(n,)``.

        To this is added the log probability that the others are on their bounds, given those.
        """
        clipped = self._clip(y)
        _, log_slope = self.free.to_latent(clipped)
        low, high = self.free.latent_ranges(clipped)
        low, high = _as_ranges(low, high, self._on_bounds(y))
        is_censored = low < high
        log_slope = np.where(is_censored, 0, log_slope)
        log_jacobian = log_slope.sum(axis=1)
        latent_likelihood = log_likelihood(self.free.latent, low, high)
        total = latent_likelihood + log_jacobian

        is_outside = self._beyond_bounds(y).either()
        is_impossible = is_outside.any(axis=1)
        return np.where(is_impossible, -np.inf, total)

    def marginal_logpdf(self, y: Array) -> Array:
        """Return each response's log density, or on a bound its log probability, ``(n, d)``."""
        low, high = self.score_range(y)
        log_mass = log_mass_between(low, high)
        log_density = self.free.marginal_logpdf(self._clip(y))
        values = np.where(low < high, log_mass, log_density)

        is_impossible = self._beyond_bounds(y).either()
        return np.where(is_impossible, -np.inf, values)

    def marginal_cdf(self, y: Array) -> Array:
        _, high = self.score_range(y)
        is_below = self._beyond_bounds(y).lower
        return np.where(is_below, 0, ndtr(high))

    def score_range(self, y: Array) -> tuple[Array, Array]:
        free = self.free
        low, high = free.latent_ranges(self._clip(y))
        if not free.standard:
            low = free.latent.normal_scores(low)
            high = free.latent.normal_scores(high)
        return _as_ranges(low, high, self._on_bounds(y))

    def normal_scores(self, y: Array) -> Array:
        low, high = self.score_range(y)
        return filled(low, high)

    def quantile(self, levels: Array) -> Array:
        return self._clip(self.free.quantile(levels))

    def colour(self, normals: Array) -> Array:
        points = self.free.colour(normals)
        return self._clip_points(points)

    def directions(self) -> Array:
        return self.free.directions()

    def support(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    @property
    def is_of_tables(self) -> bool:
        return self.free.is_of_tables

    def quick_colour(self) -> QuickColour:
        """Clip the uncensored law's points, to bounds that are put in those points' units."""
        free_colour = self.free.quick_colour()

        def colour_rows(rows: slice, normals: Array) -> ScaledPoints:
            """Return the clipped points of these rows, with the same units and centres."""
            values, units, centres = free_colour(rows, normals)

            def in_units(bound: Array) -> Array:
                of_rows = take_rows(bound, rows)[..., None]
                with np.errstate(over="ignore"):
                    scaled = (of_rows - centres) / units
                    return scaled.astype(values.dtype)

            lower = in_units(self.lower)
            upper = in_units(self.upper)
            if np.isfinite(lower).any():
                least = values.min(axis=2, keepdims=True)
                if (least < lower).any():
                    np.maximum(values, lower, out=values)
            if np.isfinite(upper).any():
                np.minimum(values, upper, out=values)
            return ScaledPoints(values, units, centres)

        return colour_rows

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        points = self.free.draw(size, rng)
        return self._clip_points(points)

    def normal_root(self) -> Array:
        return self.free.normal_root()

    def to_normals(self, y: Array) -> Array:
        """Return independent normals, ``(n, d)``. A censored score is drawn, given its row."""
        low, high = self.score_range(y)
        normals = self.free.to_normals(self._clip(y))

        rng = own_generator()
        is_censored = low < high
        censored_rows = np.flatnonzero(is_censored.any(axis=1))
        censored = self.free.take(censored_rows)
        d = self.n_responses
        for block, law in censored.blocks(width=4 * d**2):
            rows = censored_rows[block]
            whitening = law.score_whitening()
            scores = gibbs_impute(low[rows], high[rows], whitening, rng, n_sweeps=_SWEEPS)
            white = whitening @ scores[..., None]
            normals[rows] = white[..., 0]
        return normals

    def from_normals(self, normals: Array) -> Array:
        points = self.free.from_normals(normals)
        return self._clip_points(points)

    def affine(self, shift: Array, factors: Array) -> Self:
        free = self.free.affine(shift, factors)
        lower = shift + factors * self.lower
        upper = shift + factors * self.upper
        return type(self)(free, lower, upper)

    def linear(self, matrix: Array, shift: Array) -> Law:
        """Return a censored law if the matrix only picks and scales responses, or else sums."""
        free = self.free.linear(matrix, shift)
        if not isinstance(free, MappedLaw):
            return SampledLaw(self, matrix[None], shift[None])

        lines, responses = np.nonzero(matrix)
        factors = matrix[lines, responses]
        from_lower = shift + factors * self.lower[:, responses]
        from_upper = shift + factors * self.upper[:, responses]

        # A negative factor swaps the bounds.
        lower = np.minimum(from_lower, from_upper)
        upper = np.maximum(from_lower, from_upper)
        return type(self)(free, lower, upper)

    def condition(self, given: list[int], values: Array, rest: list[int]) -> Self:
        """Return the law of ``rest``. A given value on a bound is only known to be beyond it."""
        lower = self.lower[:, given]
        upper = self.upper[:, given]
        outside = beyond_bounds(values, lower, upper).either()
        if outside.any():
            raise ValueError(f"{int(outside.sum())} of the given values are outside their bounds.")

        clipped = np.clip(values, lower, upper)
        censored = on_bounds(values, lower, upper)
        low, high = self.free.latent_ranges(clipped, given)
        low, high = _as_ranges(low, high, censored)
        if (low < high).any():
            free = self._free_given_ranges(given, low, high, rest)
        else:
            free = self.free.condition(given, values, rest)

        rest_lower = self.lower[:, rest]
        rest_upper = self.upper[:, rest]
        return type(self)(free, rest_lower, rest_upper)

    def _free_given_ranges(
        self, given: list[int], low: Array, high: Array, rest: list[int]
    ) -> MappedLaw:
        """Return the uncensored law of ``rest``, where the given latent values are in ranges."""
        permutation = np.eye(self.n_responses)[given + rest]
        no_shift = np.zeros(1)
        given_first = self.free.latent.linear(permutation, no_shift)
        copula, latent_maps = given_ranges(given_first, low, high)

        maps = []
        for latent_map, j in zip(latent_maps, rest, strict=True):
            margin_map = self.free.maps[j]
            maps.append(Composed(latent_map, margin_map))
        return MappedLaw(copula, tuple(maps), standard=True)
