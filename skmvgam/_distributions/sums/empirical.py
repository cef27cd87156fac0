"""A law that is a finite sample, such as a user's own scenarios."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtri

from skmvgam._distributions.core.base import NoDensityError, UnresolvedLevelError
from skmvgam._distributions.core.matrices import transposed
from skmvgam._distributions.sums.points import PointLaw, between_points, fewest_of_parts
from skmvgam._utils.arrays import Array, row_blocks

# A quantile needs half a scenario to be expected beyond it. This allows for rounding.
_FEWEST_BEYOND = 0.4999


@dataclass(frozen=True, eq=False)
class EmpiricalLaw(PointLaw):
    """A sample of ``m`` equally likely scenarios, each of which runs through all the rows."""

    samples: Array  # (n, d, m)
    #: The `n_moments` of the law that they were drawn from, if that is known.
    true_moments: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        n, d, _ = self.samples.shape
        return n, d

    @property
    def size(self) -> int:
        """The number of scenarios, ``m``."""
        return self.samples.shape[2]

    def take(self, rows: slice | Array) -> Self:
        return replace(self, samples=self.samples[rows])

    def n_moments(self) -> Array:
        if self.true_moments is None:
            return super().n_moments()
        return self.true_moments

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        sizes = {part.size for part in parts}
        if len(sizes) > 1:
            raise ValueError("Only samples of one size can be concatenated. Set n_samples.")
        samples = [part.samples for part in parts]
        moments_by_part = [part.n_moments() for part in parts]
        true_moments = np.min(moments_by_part, axis=0)
        return cls(np.concatenate(samples), true_moments)

    def _points(self) -> Iterator[tuple[slice, Array]]:
        n, d = self.shape
        for rows in row_blocks(n, width=d * self.size):
            yield rows, self.samples[rows]

    def _no_density(self) -> NoDensityError:
        return NoDensityError(
            "A forecast made of samples has no density. Score it with crps, pinball_loss, "
            "variogram_score or energy_score."
        )

    def mean(self) -> Array:
        return self.samples.mean(axis=2)

    def std(self) -> Array:
        return self.samples.std(axis=2)

    def cov(self) -> Array:
        """Return the sample covariances, ``(n, d, d)``, with the divisor ``m``."""
        n, d = self.shape
        cov = np.empty((n, d, d))
        for rows, points in self._points():
            mean = points.mean(axis=2, keepdims=True)
            centred = points - mean
            cov[rows] = centred @ transposed(centred) / self.size
        return cov

    def marginal_cdf(self, y: Array) -> Array:
        at_most = self.samples <= y[:, :, None]
        return at_most.mean(axis=2)

    @property
    def has_point_masses(self) -> bool:
        return True

    def score_range(self, y: Array) -> tuple[Array, Array]:
        """Return the normal scores of the least and the greatest rank that ``y`` can have.

        An outcome that ties with several scenarios has any of their ranks. Any other outcome has
        a single rank, which is the mid-rank if it ties with just one.
        """
        outcomes = y[..., None]
        n_below = (self.samples < outcomes).sum(axis=2)
        n_at_most = (self.samples <= outcomes).sum(axis=2)
        counts = np.array([n_below, n_at_most])

        ties_with_several = n_at_most > n_below + 1
        mid_ranks = counts.mean(axis=0)
        ranks = np.where(ties_with_several, counts, mid_ranks)
        levels = (ranks + 0.5) / (self.size + 1)
        low, high = ndtri(levels)
        return low, high

    def quantile(self, levels: Array) -> Array:
        """Return the sample quantiles, ``(len(levels), n, d)``, by linear interpolation."""
        tail_probabilities = np.minimum(levels, 1 - levels)
        n_beyond = tail_probabilities * self.size
        too_far = n_beyond < _FEWEST_BEYOND
        if too_far.any():
            level = levels[too_far][0]
            raise UnresolvedLevelError(
                f"The level {level:g} cannot be resolved by {self.size} samples. Use more."
            )

        n, d = self.shape
        last = self.size - 1
        positions = levels[None, None] * last
        quantiles = np.empty((n, d, len(levels)))
        for rows, points in self._points():
            ordered = np.sort(points, axis=2)
            quantiles[rows] = between_points(ordered, positions)
        return quantiles.transpose(2, 0, 1)

    def _at_levels(self, ordered: Array, levels: Array) -> Array:
        # Whole positions give the scenarios' own values, and nothing between them.
        positions = np.floor(levels * self.size)
        return between_points(ordered, positions)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        n = len(self)
        chosen = rng.integers(self.size, size=(n, 1, size))
        return np.take_along_axis(self.samples, chosen, axis=2)

    def scenarios(self, size: int, rng: np.random.Generator) -> Array:
        """Return the whole sample, shuffled in the same way in all rows.

        It is shuffled because estimates of scores take neighbouring scenarios as independent.
        """
        fixed_rng = np.random.default_rng(0)
        order = fixed_rng.permutation(self.size)
        return self.samples[:, :, order]

    def affine(self, shift: Array, factors: Array) -> Self:
        shift = shift[:, :, None]
        factors = factors[:, :, None]
        samples = shift + factors * self.samples
        return replace(self, samples=samples)

    def linear(self, matrix: Array, shift: Array) -> Self:
        samples = matrix @ self.samples + shift[:, None]
        true_moments = fewest_of_parts(self.n_moments(), matrix)
        return type(self)(samples, true_moments)
