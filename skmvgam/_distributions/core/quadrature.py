"""Expectations of an increasing function of one standard normal variable."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from skmvgam._solver.families.base import LOG_2PI
from skmvgam._utils.arrays import Array, join_columns

# Gauss-Legendre panels. Heavy tails need the far ones.
_PANELS = np.array([1.3, 2.8, 4.5, 6.5, 9.0])
_FAR_PANELS = np.array([13.0, 20.0, 30.0])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
HERMITE_TERMS = 40
#: A value this large has overflowed, or has met a pole of its map.
HUGE = 1e100
# A pole that is this many standard deviations out is taken to be impossible.
_IMPOSSIBLE = 7.0
# A moment has settled if the outermost nodes hold less than this share of it.
_SETTLED = 1e-4


class Quadrature(NamedTuple):
    """Standard normal nodes, their weights, and one response there. Each is ``(n, nodes)``."""

    nodes: Array
    weights: Array
    values: Array

    @classmethod
    def of(
        cls, function: Callable[[Array], Array], kinks: Sequence[Array], heavy_tails: bool
    ) -> "Quadrature":
        """Panels end wherever the integrand has a kink."""
        half = np.append(_PANELS, _FAR_PANELS) if heavy_tails else _PANELS
        edges = [np.concatenate([-half, [0], half])[None], *kinks]
        ends = np.sort(np.clip(join_columns(edges), -half[-1], half[-1]), axis=1)
        widths = np.diff(ends, axis=1)[:, :, None] / 2
        nodes = (ends[:, :-1, None] + widths * (1 + _NODES)).reshape(len(ends), -1)
        weights = (widths * _WEIGHTS).reshape(nodes.shape) * np.exp(-(LOG_2PI + nodes**2) / 2)
        weights /= weights.sum(axis=1, keepdims=True)
        return cls(nodes, weights, function(nodes))

    def average(self, values: Array) -> Array:
        return (self.weights * values).sum(axis=1)

    def deviations(self) -> Array:
        return self.values - self.average(self.values)[:, None]

    def up_to_moment(self, order: int) -> "Quadrature":
        """With NaN in the rows whose moment of this order is infinite."""
        lost = np.abs(self.values) >= HUGE
        values = np.where(lost, 0, self.values)
        parts = self.weights * np.abs(values) ** order
        far = np.abs(self.nodes) > _IMPOSSIBLE
        last = np.where(lost | (self.weights == 0), 0, np.abs(self.nodes))
        outermost = far & (last > last.max(axis=1, keepdims=True) - 1)
        unsettled = (parts * outermost).sum(axis=1) > _SETTLED * parts.sum(axis=1)
        infinite = unsettled | (lost & ~far).any(axis=1)
        return self._replace(values=np.where(infinite[:, None], np.nan, values))

    def hermite_coefficients(self) -> Array:
        """The response's expansion in orthonormal polynomials of degree 1 and up."""
        hermite = [np.ones(self.nodes.shape), self.nodes]
        for m in range(1, HERMITE_TERMS):
            hermite.append((self.nodes * hermite[m] - m**0.5 * hermite[m - 1]) / (m + 1) ** 0.5)
        weighted = self.weights * self.deviations()
        return (np.stack(hermite[1:], axis=1) @ weighted[:, :, None])[:, :, 0]
