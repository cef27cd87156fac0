"""Laws that are known by equally likely points."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata

from skmvgam._distributions.core.base import Law, NoDensityError
from skmvgam._distributions.core.truncated import filled
from skmvgam._solver.linalg import symmetric_power
from skmvgam._utils.arrays import TINY, Array


def between_points(ordered: Array, place: Array) -> Array:
    """Interpolate sorted points ``(n, d, m)``. Place zero is the first, and others broadcast."""
    place = np.clip(place, 0, ordered.shape[2] - 1)
    below = np.minimum(place.astype(int), ordered.shape[2] - 2)
    low, high = (np.take_along_axis(ordered, below + i, axis=2) for i in (0, 1))
    return low + (place - below) * (high - low)


def _score_correlation(points: Array) -> Array:
    if points.shape[1] == 1:
        return np.ones((len(points), 1, 1))
    scores = ndtri(rankdata(points, axis=2) / (points.shape[2] + 1))
    scores -= scores.mean(axis=2, keepdims=True)
    scores /= np.linalg.norm(scores, axis=2, keepdims=True) + TINY
    correlation = scores @ scores.swapaxes(1, 2)
    np.einsum("njj->nj", correlation)[...] = 1
    return correlation


class PointLaw(Law):
    """It has no density. Its map to normals keeps its margins, under a Gaussian copula."""

    @abstractmethod
    def _points(self) -> Iterator[tuple[slice, Array]]:
        """By block of rows, ``(rows, d, m)``."""

    @abstractmethod
    def _no_density(self) -> NoDensityError: ...

    @abstractmethod
    def score_range(self, y: Array) -> tuple[Array, Array]: ...

    def normal_scores(self, y: Array) -> Array:
        return filled(*self.score_range(y))

    def _score_power(self, power: float) -> Array:
        if self.shape[1] == 1:
            return np.ones((len(self), 1, 1))
        return np.concatenate(
            [symmetric_power(_score_correlation(p), power) for _, p in self._points()]
        )

    def normal_root(self) -> Array:
        return (self.outline()[1] + TINY**0.25)[:, :, None] * self._score_power(0.5)

    def to_normals(self, y: Array) -> Array:
        return (self._score_power(-0.5) @ self.normal_scores(y)[:, :, None])[:, :, 0]

    def from_normals(self, normals: Array) -> Array:
        values = np.empty((*self.shape, normals.shape[2]))
        for rows, points in self._points():
            levels = ndtr(symmetric_power(_score_correlation(points), 0.5) @ normals[rows])
            values[rows] = self._at_levels(np.sort(points, axis=2), levels)
        return values

    def _at_levels(self, ordered: Array, levels: Array) -> Array:
        return between_points(ordered, levels * ordered.shape[2] - 0.5)

    def logpdf(self, y: Array) -> Array:
        raise self._no_density()

    def marginal_logpdf(self, y: Array) -> Array:
        raise self._no_density()

    def condition(self, given: list[int], values: Array, rest: list[int]) -> Self:
        raise NoDensityError(f"{self._no_density()} To condition, do so before aggregating.")
