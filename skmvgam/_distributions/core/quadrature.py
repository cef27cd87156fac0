"""Expectations of an increasing function of one standard normal variable."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from skmvgam._solver.families.base import LOG_2PI
from skmvgam._utils.arrays import Array, join_columns

# The edges of the panels on each side of zero, in standard deviations.
_EDGES = np.array([1.3, 2.8, 4.5, 6.5, 9.0])
# Heavy tails need these further panels.
_FAR_EDGES = np.array([13.0, 20.0, 30.0])
# The Gauss-Legendre rule for one panel, on the interval from -1 to 1.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
#: A response is expanded in Hermite polynomials up to this degree.
HERMITE_TERMS = 40
#: A value this large has overflowed, or has met a pole of its map.
HUGE = 1e100
# A pole that is this many standard deviations out is taken to be impossible.
_IMPOSSIBLE = 7.0
# A moment has converged if the outermost nodes hold less than this share of it.
_CONVERGED = 1e-4


def _panel_edges(kinks: Sequence[Array], heavy_tails: bool) -> Array:
    """Return the standard edges with each row's kinks among them, sorted, ``(n, edges)``."""
    positive = _EDGES
    if heavy_tails:
        positive = np.append(_EDGES, _FAR_EDGES)
    standard = np.concatenate([-positive, [0], positive])
    limit = positive[-1]

    edges = join_columns([standard[None], *kinks])
    edges = np.clip(edges, -limit, limit)
    return np.sort(edges, axis=1)


class Quadrature(NamedTuple):
    """Standard normal nodes, their weights, and one response there. Each is ``(n, nodes)``."""

    nodes: Array
    weights: Array
    values: Array

    @classmethod
    def of(
        cls, function: Callable[[Array], Array], kinks: Sequence[Array], heavy_tails: bool
    ) -> "Quadrature":
        """Evaluate a function on Gauss-Legendre panels, which end wherever it has a kink."""
        edges = _panel_edges(kinks, heavy_tails)
        starts = edges[:, :-1, None]
        widths = np.diff(edges, axis=1)
        half_widths = widths[:, :, None] / 2
        nodes = starts + half_widths * (1 + _NODES)
        nodes = nodes.reshape(len(edges), -1)

        # The weights include the standard normal density.
        weights = (half_widths * _WEIGHTS).reshape(nodes.shape)
        log_density = -(LOG_2PI + nodes**2) / 2
        weights = weights * np.exp(log_density)
        weights /= weights.sum(axis=1, keepdims=True)
        return cls(nodes, weights, function(nodes))

    def average(self, values: Array) -> Array:
        """Return the expectation, ``(n,)``, of a function that has these values at the nodes."""
        return (self.weights * values).sum(axis=1)

    def mean(self) -> Array:
        return self.average(self.values)

    def deviations(self) -> Array:
        return self.values - self.mean()[:, None]

    def variance(self) -> Array:
        return self.average(self.deviations() ** 2)

    def up_to_moment(self, order: int) -> "Quadrature":
        """Return a copy whose values are NaN in the rows where this moment is infinite.

        It is taken to be infinite if the function overflows at a node that is not impossibly far
        out, or if the outermost nodes still add to it. Other overflowed values become zero.
        """
        overflowed = np.abs(self.values) >= HUGE
        values = np.where(overflowed, 0, self.values)
        terms = self.weights * np.abs(values) ** order

        distance = np.abs(self.nodes)
        is_far = distance > _IMPOSSIBLE
        overflows_early = (overflowed & ~is_far).any(axis=1)

        # The outermost nodes are within one standard deviation of the last that can be used.
        is_unusable = overflowed | (self.weights == 0)
        distance = np.where(is_unusable, 0, distance)
        greatest = distance.max(axis=1, keepdims=True)
        is_outermost = is_far & (distance > greatest - 1)
        outermost_part = (terms * is_outermost).sum(axis=1)
        diverges = outermost_part > _CONVERGED * terms.sum(axis=1)

        is_infinite = diverges | overflows_early
        values = np.where(is_infinite[:, None], np.nan, values)
        return self._replace(values=values)

    def hermite_coefficients(self) -> Array:
        """Return the response's coefficients on the orthonormal Hermite polynomials.

        The result is ``(n, HERMITE_TERMS)``, for the degrees 1 and up.
        """
        # h[m + 1] = (z h[m] - sqrt(m) h[m - 1]) / sqrt(m + 1)
        z = self.nodes
        hermite = [np.ones(z.shape), z]
        for m in range(1, HERMITE_TERMS):
            previous, latest = hermite[-2:]
            unscaled = z * latest - m**0.5 * previous
            hermite.append(unscaled / (m + 1) ** 0.5)

        polynomials = np.stack(hermite[1:], axis=1)
        weighted = self.weights * self.deviations()
        coefficients = polynomials @ weighted[:, :, None]
        return coefficients[:, :, 0]
