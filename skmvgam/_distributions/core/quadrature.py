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
# The Gauss-Legendre rules for one panel, on the interval from -1 to 1.
_RULES = {n_nodes: np.polynomial.legendre.leggauss(n_nodes) for n_nodes in (4, 8)}
# This many kinks make the panels narrow enough for the rule with fewer nodes.
_MANY_KINKS = 16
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
        cls,
        function: Callable[[Array], Array],
        kinks: Sequence[Array],
        heavy_tails: bool,
        order: int,
    ) -> "Quadrature":
        """Evaluate a function on Gauss-Legendre panels, which end wherever it has a kink.

        ``order`` is that of the moment that is wanted. A second one needs the most nodes.
        """
        has_narrow_panels = len(kinks) > _MANY_KINKS
        few_suffice = has_narrow_panels and order < 2 and not heavy_tails
        n_nodes = 4 if few_suffice else 8
        unit_nodes, unit_weights = _RULES[n_nodes]

        edges = _panel_edges(kinks, heavy_tails)
        starts = edges[:, :-1, None]
        widths = np.diff(edges, axis=1)
        half_widths = widths[:, :, None] / 2
        nodes = starts + half_widths * (1 + unit_nodes)
        nodes = nodes.reshape(len(edges), -1)

        # The weights include the standard normal density.
        weights = (half_widths * unit_weights).reshape(nodes.shape)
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

    def _has_converged(self, order: int, is_used: Array) -> Array:
        """Tell whether the outermost of these nodes add nothing to a moment, ``(n, 1)``."""
        sizes = np.abs(np.where(is_used, self.values, 0))
        terms = self.weights * sizes**order
        outermost_part = np.zeros((len(terms), 1))
        # Each side has its own last node, since one may overflow long before the other.
        for outward in (self.nodes, -self.nodes):
            last = np.where(is_used, outward, 0).max(axis=1, keepdims=True)
            is_outermost = outward > last - 1
            outermost_part += (terms * is_outermost).sum(axis=1, keepdims=True)
        moment = terms.sum(axis=1, keepdims=True)
        return outermost_part <= _CONVERGED * moment

    def reach(self, order: int) -> Array:
        """Return how many standard deviations out a moment is summed, ``(n, 1)``.

        A moment that diverges only impossibly far out stops short of there. The reach is zero for
        one that is infinite: the function overflows sooner, or has not converged by then.
        """
        overflowed = np.abs(self.values) >= HUGE
        is_usable = ~overflowed & (self.weights > 0)
        is_possible = np.abs(self.nodes) < _IMPOSSIBLE
        is_infinite = (overflowed & is_possible).any(axis=1, keepdims=True)
        converges = self._has_converged(order, is_usable)
        converges_where_possible = self._has_converged(order, is_usable & is_possible)
        cases = [is_infinite, converges, converges_where_possible]
        return np.select(cases, [0, np.inf, _IMPOSSIBLE], default=0)

    def up_to_moment(self, order: int) -> "Quadrature":
        """Return a copy whose values are NaN in the rows where this moment is infinite.

        Elsewhere, values that have overflowed or are beyond its `reach` become zero.
        """
        reach = self.reach(order)
        overflowed = np.abs(self.values) >= HUGE
        is_beyond_reach = np.abs(self.nodes) >= reach
        values = np.where(overflowed | is_beyond_reach, 0, self.values)
        values = np.where(reach > 0, values, np.nan)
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
