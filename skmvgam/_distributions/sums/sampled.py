"""Sums of non-Gaussian responses, which have no closed form."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from skmvgam._distributions.core.base import NoDensityError
from skmvgam._distributions.core.matrices import diagonals, transposed
from skmvgam._distributions.sums.far_tails import normal_points
from skmvgam._distributions.sums.points import PointLaw, fewest_of_parts
from skmvgam._distributions.sums.source import N_POINTS, Source
from skmvgam._distributions.sums.sum_tails import SumTails, is_far
from skmvgam._solver.linalg import polar_factor
from skmvgam._utils.arrays import TINY, Array, row_blocks, stack_rows, take_rows

# A forecast keeps its sorted points if they are no more than this many numbers, which is 128 MB.
_CACHE_ELEMENTS = 2**24
# Probabilities stay this far from 0 and 1, so that their normal scores are finite.
_RAREST = 1e-12
# A margin has a point mass if its quantiles at two of these levels are equal.
_LEVELS = ndtr(np.linspace(-3.5, 3.5, 29))
# A part's slope in its normal score is measured between these levels.
_SPREAD_LEVELS = np.array([0.05, 0.95])
# The work arrays that tabulate one margin hold about this many numbers.
_TABLE_WIDTH = 1000


def _interpolated_cdf(points: Array, y: Array, n_at_most: Array) -> Array:
    """Return the cdf at ``y``, ``(n, k)``, by straight lines between sorted points.

    ``n_at_most`` counts the points that do not exceed ``y``. Point ``i`` has the level
    ``(i + 0.5) / m``.
    """
    m = points.shape[2]
    last_gap = m - 2
    below = np.clip(n_at_most - 1, 0, last_gap)
    below = below.astype(int)[..., None]
    low = np.take_along_axis(points, below, axis=2)
    high = np.take_along_axis(points, below + 1, axis=2)

    gap = high - low
    excess = y[:, :, None] - low
    excess = np.clip(excess, 0, gap)
    fraction = excess / (gap + TINY)
    ranks = below + fraction + 0.5
    return ranks[:, :, 0] / m


@dataclass(eq=False)
class SampledLaw(PointLaw):
    """The law of the ``k`` sums ``matrix @ y + shift``, whose parts ``y`` follow ``source``.

    Moments follow from those of the parts. Quantiles and probabilities come from Sobol points, or
    in the far tails from importance sampling.
    """

    source: Source
    matrix: Array  # (n, k, d)
    shift: Array  # (n, k)
    _cached_points: list[tuple[slice, Array]] | None = field(default=None, init=False, repr=False)

    @property
    def shape(self) -> tuple[int, int]:
        n_sums = self.matrix.shape[1]
        return len(self.source), n_sums

    def take(self, rows: slice | Array) -> Self:
        source = self.source.take(rows)
        matrix = take_rows(self.matrix, rows)
        shift = take_rows(self.shift, rows)
        return type(self)(source, matrix, shift)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join laws of sums that have the same parts, with the same signs."""
        first = parts[0]
        signs = first._signs()
        for part in parts:
            if not np.array_equal(part._signs(), signs):
                raise ValueError("Only aggregates with the same weights can be concatenated.")

        lengths = [len(part) for part in parts]
        sources = [part.source for part in parts]
        matrices = [part.matrix for part in parts]
        shifts = [part.shift for part in parts]

        source = first.source.concatenate(sources)
        matrix = stack_rows(matrices, lengths)
        shift = stack_rows(shifts, lengths)
        return cls(source, matrix, shift)

    def _signs(self) -> Array:
        """Return which parts each sum has, and with which signs, ``(1, k, d)``."""
        return np.sign(self.matrix[:1])

    def _combine(self, points: Array) -> Array:
        """Take points of the parts, ``(n, d, m)``, to points of the sums, ``(n, k, m)``."""
        shift = self.shift[:, :, None]
        return self.matrix @ points + shift

    def dependence_pattern(self) -> Array:
        matrix = self.matrix[0]
        return matrix @ matrix.T

    def _lacks_moment(self, part_moments: Array) -> Array:
        """Flag the sums, ``(n, k)``, that have a part whose moment does not exist."""
        has_part = self.matrix != 0
        part_lacks = np.isnan(part_moments)[:, None]
        has_lacking_part = has_part & part_lacks
        return np.asarray(has_lacking_part.any(axis=2))

    def n_moments(self) -> Array:
        return fewest_of_parts(self.source.n_moments(), self.matrix[0])

    def mean(self) -> Array:
        part_means = self.source.mean()
        no_mean = self._lacks_moment(part_means)
        part_means = np.nan_to_num(part_means)
        means = self._combine(part_means[:, :, None])
        return np.where(no_mean, np.nan, means[:, :, 0])

    def cov(self) -> Array:
        """Return ``matrix @ cov(y) @ matrix.T``, with NaN for a sum that has no variance."""
        n, k = self.shape
        d = self.source.n_responses
        cov = np.empty((n, k, k))
        for rows, block in self.blocks(width=d**2):
            matrix = block.matrix
            part_cov = block.source.cov()
            sum_cov = matrix @ np.nan_to_num(part_cov) @ transposed(matrix)

            no_variance = block._lacks_moment(diagonals(part_cov))
            undefined = no_variance[:, :, None] | no_variance[:, None]
            cov[rows] = np.where(undefined, np.nan, sum_cov)
        return cov

    def std(self) -> Array:
        variances = diagonals(self.cov())
        return np.sqrt(variances)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        parts = self.source.draw(size, rng)
        return self._combine(parts)

    def from_normals(self, normals: Array) -> Array:
        """Map one normal variable for each sum, ``(n, k, size)``, to values of the sums.

        Several sums do not determine their parts. So ``normals`` set the parts' normal variables
        in the ``k`` directions that move the sums most nearly as ``normals`` do. The other
        directions are drawn, once for all the rows, and each row's law is exact.
        """
        if self.n_responses == 1:
            return super().from_normals(normals)
        loadings = self.matrix @ self.source.normal_root()
        directions = polar_factor(loadings)

        # The seed comes from the input, so that the same normals give the same result.
        seed_bytes = normals[0, 0, :2].tobytes()
        seed = np.frombuffer(seed_bytes, np.uint32)
        rng = np.random.default_rng(seed)
        d = self.source.n_responses
        size = normals.shape[2]
        noise = rng.standard_normal((d, size))

        # Along those directions, the noise is replaced by the given normals.
        part_normals = noise + transposed(directions) @ (normals - directions @ noise)
        parts = self.source.from_normals(part_normals)
        return self._combine(parts)

    @property
    def _is_rotated(self) -> bool:
        """Rotating one sum's points makes half as many as accurate.

        Margins that are formulas keep the plain points, on which their stored forecasts depend.
        """
        return self.n_responses == 1 and self.source.is_of_tables

    @property
    def _n_points(self) -> int:
        if self._is_rotated:
            return N_POINTS // 2
        return N_POINTS

    def _rotations(self) -> Array:
        """Return rotations ``(n, d, d)`` that take the first axis to where the sum rises fastest.

        Sobol points are spread most evenly along that axis.
        """
        if not self._is_rotated:
            identity = np.eye(self.source.n_responses)
            return identity[None]
        low, high = self.source.quantile(_SPREAD_LEVELS)
        spreads = high - low
        slopes = self.matrix * spreads[:, None]
        gradients = slopes @ self.source.directions()
        rotations, _ = np.linalg.qr(transposed(gradients), mode="complete")
        return rotations

    def _exact_points(self) -> Array:
        """Return the sums' Sobol points ``(n, k, m)``, from the margins themselves."""
        d = self.source.n_responses
        normals = normal_points(d, self._n_points)
        parts = self.source.colour(self._rotations() @ normals)
        return self._combine(parts)

    def _tabulated_points(self) -> Iterator[tuple[slice, Array]]:
        """Quicker tables of the margins serve, but for rows with a point mass, which they blur."""
        source = self.source
        d = source.n_responses
        colour = source.quick_colour()
        normals = normal_points(d, self._n_points, np.float32)
        rotations = self._rotations().astype(np.float32)
        rises = np.diff(source.quantile(_LEVELS), axis=0)
        has_mass = (rises == 0).any(axis=(0, 2))

        for rows in row_blocks(len(self), 4 * d * N_POINTS):
            n_rows = rows.stop - rows.start
            exact = np.flatnonzero(has_mass[rows])
            points = np.empty((n_rows, self.n_responses, self._n_points))
            if len(exact) < n_rows:
                block_rotations = take_rows(rotations, rows)
                matrix = take_rows(self.matrix, rows)
                shift = take_rows(self.shift, rows)
                parts = colour(rows, block_rotations @ normals)
                points = parts.sums(matrix)
                points += shift[..., None]
            if len(exact):
                with_mass = self.take(rows.start + exact)
                points[exact] = with_mass._exact_points()
            yield rows, points

    def _points(self) -> Iterator[tuple[slice, Array]]:
        """Yield each block of rows, with the Sobol points of its sums, ``(rows, k, m)``."""
        d = self.source.n_responses
        if not self.source.is_of_tables:
            for rows, block in self.blocks(width=4 * d * N_POINTS):
                yield rows, block._exact_points()
            return
        for outer, block in self.blocks(width=d * (d + _TABLE_WIDTH)):
            for rows, points in block._tabulated_points():
                start = outer.start + rows.start
                stop = outer.start + rows.stop
                yield slice(start, stop), points

    def _sorted_points(self) -> Iterator[tuple[slice, Array]]:
        """Yield each block of rows with its sums' sorted points. A small forecast keeps them."""
        if self._cached_points is None:
            blocks = ((rows, np.sort(points, axis=2)) for rows, points in self._points())
            n, k = self.shape
            n_elements = n * k * self._n_points
            if n_elements > _CACHE_ELEMENTS:
                return blocks
            self._cached_points = list(blocks)
        return iter(self._cached_points)

    def _tails(self) -> Iterator[SumTails]:
        """Yield the importance sampler of each sum."""
        for j in range(self.n_responses):
            weights = self.matrix[:, j]
            shift = self.shift[:, [j]]
            yield SumTails(self.source, weights, shift)

    def _support(self) -> tuple[Array, Array]:
        """Return the least and greatest values of the sums, ``(n, k)``, which may be infinite."""

        def weighted(bound: Array) -> Array:
            # A weight of zero must not meet an infinite bound.
            used = np.where(self.matrix, bound[:, None], 0)
            return self.matrix * used

        part_lower, part_upper = self.source.support()
        at_lower = weighted(part_lower)
        at_upper = weighted(part_upper)
        lower = np.minimum(at_lower, at_upper).sum(axis=2)
        upper = np.maximum(at_lower, at_upper).sum(axis=2)
        return lower + self.shift, upper + self.shift

    def quantile(self, levels: Array) -> Array:
        """Return ``(len(levels), n, k)``, by importance sampling for the far levels."""
        n, k = self.shape
        quantiles = np.empty((len(levels), n, k))
        far = is_far(levels)
        if far.any():
            far_levels = levels[far]
            by_sum = [tails.quantile(far_levels) for tails in self._tails()]
            lower, upper = self._support()
            found = np.stack(by_sum, axis=2)
            quantiles[far] = np.clip(found, lower, upper)

        central = ~far
        if central.any():
            central_levels = levels[None, None, central]
            for rows, points in self._sorted_points():
                found = self._at_levels(points, central_levels)
                quantiles[central, rows] = found.transpose(2, 0, 1)

        # Estimates from different samples could cross where two tiers meet.
        rising = np.argsort(levels)
        quantiles[rising] = np.sort(quantiles, axis=0)
        return quantiles

    @property
    def has_point_masses(self) -> bool:
        return self.source.has_point_masses

    def _cdf_range(self, y: Array) -> Array:
        """Return the cdf just below ``y`` and at it, ``(2, n, k)``. They differ on a point mass."""
        cdf = np.empty(self.shape)
        n_below = np.empty(self.shape)
        n_at_most = np.empty(self.shape)
        for rows, points in self._sorted_points():
            outcomes = y[rows, :, None]
            n_below[rows] = (points < outcomes).sum(axis=2)
            n_at_most[rows] = (points <= outcomes).sum(axis=2)
            cdf[rows] = _interpolated_cdf(points, y[rows], n_at_most[rows])

        # On a point mass the counts are used. A central value spares it the importance sampling.
        on_mass = n_at_most > n_below + 1
        cdf[on_mass] = 0.5
        for j, tails in enumerate(self._tails()):
            rough = cdf[:, j]
            cdf[:, j] = tails.refined_cdf(rough, y[:, j])

        lower, upper = self._support()
        cdf = np.where(y >= upper, 1, cdf)
        cdf = np.where(y < lower, 0, cdf)
        counts = np.stack([n_below, n_at_most])
        shares = counts / self._n_points
        return np.where(on_mass, shares, cdf)

    def marginal_cdf(self, y: Array) -> Array:
        _, cdf = self._cdf_range(y)
        return cdf

    def score_range(self, y: Array) -> tuple[Array, Array]:
        levels = self._cdf_range(y)
        levels = np.clip(levels, _RAREST, 1 - _RAREST)
        low, high = ndtri(levels)
        return low, high

    def _no_density(self) -> NoDensityError:
        return NoDensityError(
            "A sum of non-Gaussian margins has no closed-form density. Score it with crps, "
            "pinball_loss, variogram_score or energy_score, which work from samples."
        )

    def affine(self, shift: Array, factors: Array) -> Self:
        new_matrix = factors[:, :, None] * self.matrix
        new_shift = shift + factors * self.shift
        return type(self)(self.source, new_matrix, new_shift)

    def linear(self, matrix: Array, shift: Array) -> Self:
        new_matrix = matrix @ self.matrix
        new_shift = self.shift @ matrix.T + shift
        return type(self)(self.source, new_matrix, new_shift)
