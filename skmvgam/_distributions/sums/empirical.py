"""A law that is a finite sample, such as a user's own scenarios."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from skmvgam._distributions.core.base import NoDensityError, UnresolvedLevelError
from skmvgam._distributions.sums.points import PointLaw, between_points
from skmvgam._utils.arrays import Array, row_blocks

_FEWEST_BEYOND = 0.4999  # scenarios that are expected beyond a quantile


@dataclass(frozen=True, eq=False)
class EmpiricalLaw(PointLaw):
    """Each scenario is equally likely, and runs through all the rows."""

    samples: Array  # (n, d, m)

    @property
    def shape(self) -> tuple[int, int]:
        return self.samples.shape[0], self.samples.shape[1]

    @property
    def size(self) -> int:
        return self.samples.shape[2]

    def take(self, rows: slice | Array) -> Self:
        return type(self)(self.samples[rows])

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        if len({part.size for part in parts}) > 1:
            raise ValueError("Only samples of one size can be concatenated. Set n_samples.")
        return cls(np.concatenate([part.samples for part in parts]))

    def _points(self) -> Iterator[tuple[slice, Array]]:
        return ((rows, self.samples[rows]) for rows in row_blocks(len(self), self.samples[:1].size))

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
        cov = np.empty((*self.shape, self.shape[1]))
        for rows, points in self._points():
            centred = points - points.mean(axis=2, keepdims=True)
            cov[rows] = centred @ centred.swapaxes(1, 2) / self.size
        return cov

    def marginal_cdf(self, y: Array) -> Array:
        return (self.samples <= y[:, :, None]).mean(axis=2)

    @property
    def has_point_masses(self) -> bool:
        return True

    def score_range(self, y: Array) -> tuple[Array, Array]:
        """An outcome that ties with several scenarios has any of their ranks."""
        counts = np.array([f(self.samples, y[..., None]).sum(2) for f in (np.less, np.less_equal)])
        ranks = np.where(counts[1] > counts[0] + 1, counts, counts.mean(axis=0))
        low, high = ndtri((ranks + 0.5) / (self.size + 1))
        return low, high

    def quantile(self, levels: Array) -> Array:
        if (far := np.minimum(levels, 1 - levels) * self.size < _FEWEST_BEYOND).any():
            raise UnresolvedLevelError(
                f"The level {levels[far][0]:g} cannot be resolved by {self.size} samples. Use more."
            )
        quantiles, place = np.empty((*self.shape, len(levels))), levels * (self.size - 1)
        for rows, points in self._points():
            quantiles[rows] = between_points(np.sort(points, axis=2), place[None, None])
        return quantiles.transpose(2, 0, 1)

    def _at_levels(self, ordered: Array, levels: Array) -> Array:
        return between_points(ordered, np.floor(levels * self.size))

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return np.take_along_axis(
            self.samples, rng.integers(self.size, size=(len(self), 1, size)), 2
        )

    def scenarios(self, size: int, rng: np.random.Generator) -> Array:
        """Shuffled, in one way for all rows, since estimates take neighbours as independent."""
        return self.samples[:, :, np.random.default_rng(0).permutation(self.size)]

    def affine(self, shift: Array, factors: Array) -> Self:
        return type(self)(shift[:, :, None] + factors[:, :, None] * self.samples)

    def linear(self, matrix: Array, shift: Array) -> Self:
        return type(self)(matrix @ self.samples + shift[:, None])
