"""Laws whose sums are sampled."""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skmvgam._distributions.core.base import Law
from skmvgam._distributions.core.quadrature import HUGE
from skmvgam._distributions.sums.empirical import EmpiricalLaw
from skmvgam._distributions.sums.far_tails import normal_points
from skmvgam._utils.arrays import TINY, Array

#: The number of Sobol points that represent the bulk of a law in each row.
N_POINTS = 2**13


class ScaledPoints(NamedTuple):
    """The points ``values * units + centres``, kept apart so that values can be single floats."""

    values: Array  # (n, d, m)
    units: Array  # (n, d, 1)
    centres: Array  # (n, d, 1)

    def sums(self, matrix: Array) -> Array:
        """Return ``matrix @ points``, ``(n, k, m)``."""
        # The factors are scaled to be at most one, so that single precision holds them.
        factors = matrix * self.units[:, None, :, 0]
        largest = np.abs(factors).max(axis=2, keepdims=True) + TINY
        sums = largest * ((factors / largest).astype(self.values.dtype) @ self.values)
        sums += matrix @ self.centres
        return sums


#: Takes a slice of rows, and independent normals ``(rows, d, m)``, to points of the responses.
QuickColour = Callable[[slice, Array], ScaledPoints]


class Source(Law):
    """A law that is a function of as many independent standard normal variables as responses.

    Applying that function is called colouring, as the inverse of whitening.
    """

    @abstractmethod
    def colour(self, normals: Array) -> Array:
        """Do as `from_normals`, but faster, in a way that may depend on the responses' order."""

    @abstractmethod
    def directions(self) -> Array:
        """Return ``(n, d, d)``. Line ``j`` is the unit vector of normals that raises response j."""

    def support(self) -> tuple[Array, Array]:
        """Return the least and greatest values, ``(n, d)``, which may be infinite."""
        infinite = np.full((1, self.n_responses), np.inf)
        return -infinite, infinite

    @property
    def is_of_tables(self) -> bool:
        """Whether its margins interpolate quantiles, and so are slow but for `quick_colour`."""
        return False

    def quick_colour(self) -> QuickColour:
        """Return `colour` for a slice of rows. It may be a little rough, if that is much faster."""
        units = np.ones((1, self.n_responses, 1))
        centres = np.zeros(units.shape)

        def colour_rows(rows: slice, normals: Array) -> ScaledPoints:
            law = self.take(rows)
            values = law.colour(normals.astype(float))
            return ScaledPoints(values, units, centres)

        return colour_rows

    def sampled_correlation(self) -> Array:
        """Return the correlation matrices, ``(n, d, d)``, estimated from Sobol points."""
        n, d = self.shape
        correlation = np.empty((n, d, d))
        width = 4 * d * N_POINTS
        for rows, block in self.blocks(width):
            points = block.colour(normal_points(d, N_POINTS))
            points = np.clip(points, -HUGE, HUGE)
            correlation[rows] = EmpiricalLaw(points).corr()
        return correlation
