"""Laws that are known by equally likely points."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata

from skmvgam._distributions.core.base import Law, NoDensityError
from skmvgam._distributions.core.matrices import diagonals, transposed
from skmvgam._distributions.core.truncated import filled
from skmvgam._solver.linalg import symmetric_power
from skmvgam._utils.arrays import TINY, Array

# This stands in for the spread of a constant response, and can be squared and inverted.
_LEAST_SPREAD = TINY**0.25


def between_points(ordered: Array, positions: Array) -> Array:
    """Interpolate sorted points ``(n, d, m)`` at fractional positions, and hold the ends.

    Position zero is the first point. ``positions`` broadcasts to the result, ``(n, d, k)``.
    """
    last = ordered.shape[2] - 1
    positions = np.clip(positions, 0, last)
    below = positions.astype(int)
    below = np.minimum(below, last - 1)
    low = np.take_along_axis(ordered, below, axis=2)
    high = np.take_along_axis(ordered, below + 1, axis=2)
    fractions = positions - below
    return low + fractions * (high - low)


def fewest_of_parts(n_moments: Array, matrix: Array) -> Array:
    """Return `Law.n_moments` for the sums ``matrix @ y``, from those of ``y``."""
    return np.where(matrix != 0, n_moments, 2).min(axis=1)


def _score_correlation(points: Array) -> Array:
    """Return the correlations, ``(n, d, d)``, of the normal scores of the points' ranks."""
    n, d, m = points.shape
    if d == 1:
        return np.ones((n, 1, 1))

    levels = rankdata(points, axis=2) / (m + 1)
    scores = ndtri(levels)
    scores -= scores.mean(axis=2, keepdims=True)
    lengths = np.linalg.norm(scores, axis=2, keepdims=True)
    scores /= lengths + TINY
    correlation = scores @ transposed(scores)
    diagonals(correlation)[...] = 1
    return correlation


class PointLaw(Law):
    """A law that is known by equally likely points, and so has no density.

    Its maps to and from normal variables keep its margins, and join them by a Gaussian copula.
    """

    @abstractmethod
    def _points(self) -> Iterator[tuple[slice, Array]]:
        """Yield each block of rows with its points, ``(rows, d, m)``."""

    @abstractmethod
    def _no_density(self) -> NoDensityError:
        """Return the error that tells the user what to use instead of a density."""

    @abstractmethod
    def score_range(self, y: Array) -> tuple[Array, Array]:
        """Return the least and greatest normal scores, from which `normal_scores` draws."""

    def normal_scores(self, y: Array) -> Array:
        low, high = self.score_range(y)
        return filled(low, high)

    def _correlation_power(self, power: float) -> Array:
        """Return a symmetric power of the copula's correlation matrices, ``(n, d, d)``."""
        n, d = self.shape
        if d == 1:
            return np.ones((n, 1, 1))
        blocks = []
        for _, points in self._points():
            correlation = _score_correlation(points)
            blocks.append(symmetric_power(correlation, power))
        return np.concatenate(blocks)

    def normal_root(self) -> Array:
        _, spread = self.centre_and_spread()
        spread = spread + _LEAST_SPREAD
        root = self._correlation_power(0.5)
        return spread[:, :, None] * root

    def to_normals(self, y: Array) -> Array:
        whitening = self._correlation_power(-0.5)
        scores = self.normal_scores(y)
        normals = whitening @ scores[:, :, None]
        return normals[:, :, 0]

    def from_normals(self, normals: Array) -> Array:
        """Correlate the normals as the copula does, and read each margin at their levels."""
        size = normals.shape[2]
        values = np.empty((*self.shape, size))
        for rows, points in self._points():
            correlation = _score_correlation(points)
            root = symmetric_power(correlation, 0.5)
            levels = ndtr(root @ normals[rows])
            values[rows] = self._at_levels(np.sort(points, axis=2), levels)
        return values

    def _at_levels(self, ordered: Array, levels: Array) -> Array:
        """Return quantiles of sorted points, of which number ``i`` has level ``(i + 0.5) / m``."""
        m = ordered.shape[2]
        positions = levels * m - 0.5
        return between_points(ordered, positions)

    def logpdf(self, y: Array) -> Array:
        raise self._no_density()

    def marginal_logpdf(self, y: Array) -> Array:
        raise self._no_density()

    def condition(self, given: list[int], values: Array, rest: list[int]) -> Self:
        raise NoDensityError(f"{self._no_density()} To condition, do so before aggregating.")
