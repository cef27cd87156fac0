"""Laws whose sums are sampled."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from skmvgam._distributions.core.base import Law
from skmvgam._distributions.core.quadrature import HUGE
from skmvgam._distributions.sums.empirical import EmpiricalLaw
from skmvgam._distributions.sums.far_tails import normal_points
from skmvgam._utils.arrays import Array

N_POINTS = 2**13

#: From some rows and their normals to the three parts of ``value * unit + centre``.
QuickColour = Callable[[slice, Array], tuple[Array, Array, Array]]


class Source(Law):
    """A law that is a function of as many independent standard normal variables as responses."""

    @abstractmethod
    def colour(self, normals: Array) -> Array:
        """As `from_normals`, but faster, and in a way that may depend on the responses' order."""

    @abstractmethod
    def directions(self) -> Array:
        """For each response, the unit vector of `colour`'s normals that raises it."""

    def support(self) -> tuple[Array, Array]:
        """The least and greatest values, ``(n, d)``, which may be infinite."""
        return np.full((1, self.shape[1]), -np.inf), np.full((1, self.shape[1]), np.inf)

    def quick_colour(self) -> QuickColour:
        """`colour` for some of the rows, which may be a little rough if that is much faster."""
        one = np.ones((1, self.shape[1], 1))
        return lambda rows, normals: (self.take(rows).colour(normals.astype(float)), one, 0 * one)

    def sampled_correlation(self) -> Array:
        correlation = np.empty((*self.shape, self.shape[1]))
        for rows, block in self.blocks(4 * self.shape[1] * N_POINTS):
            points = block.colour(normal_points(self.shape[1], N_POINTS))
            correlation[rows] = EmpiricalLaw(np.clip(points, -HUGE, HUGE)).corr()
        return correlation
