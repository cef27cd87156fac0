"""Piecewise polynomials: the one form in which every curve is stored and evaluated."""

from dataclasses import dataclass, replace
from math import perm
from typing import Annotated, NamedTuple

import numpy as np
from scipy import sparse

from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import floats, require, stored

# For up to this many values, a sparse matrix takes longer to make than to use.
_FEW_VALUES = 2500


class _LocalPowers(NamedTuple):
    """The interval of each point, and what multiplies that interval's coefficients there."""

    interval: Array  # (n,)
    powers: Array  # (n, degree + 1)


@stored("Piecewise")
@dataclass(frozen=True, eq=False)
class Piecewise:
    """``p`` functions that are polynomials between shared breaks, and linear outside them.

    Calling it evaluates them all. Beyond the first and the last break, each follows its tangent.

    Parameters
    ----------
    breaks : ndarray of shape (n_intervals + 1,)
        The ends of the intervals, strictly increasing.
    coefficients : ndarray of shape (n_intervals, degree + 1, p)
        On interval ``i``, function ``j`` is the sum over ``m`` of
        ``coefficients[i, m, j] * (x - breaks[i]) ** m``.

    Examples
    --------
    The functions ``1``, ``x`` and ``x ** 2`` on [0, 1], at a point inside and a point outside:

    >>> import numpy as np
    >>> from skmvgam.extend import Piecewise
    >>> powers = Piecewise(np.array([0.0, 1.0]), np.eye(3)[None])
    >>> powers(np.array([0.5, 2.0]))
    array([[1.  , 0.5 , 0.25],
           [1.  , 2.  , 3.  ]])
    """

    breaks: Annotated[Array, floats("breaks")]
    coefficients: Annotated[Array, floats("intervals", "degree + 1", "p")]

    def _check_stored(self) -> None:
        n_intervals = len(self.breaks) - 1
        widths = np.diff(self.breaks)
        require(n_intervals == len(self.coefficients) > 0, "the breaks do not fit")
        require((widths > 0).all(), "the breaks do not increase")

    @property
    def size(self) -> int:
        """The number of functions, ``p``."""
        return self.coefficients.shape[2]

    def __call__(self, x: Array, derivative: int = 0) -> Array:
        """Evaluate every function.

        Parameters
        ----------
        x : ndarray of shape (n,)
            The points.
        derivative : int, default=0
            The order of the derivative to take. Derivatives are right only between the first and
            the last break.

        Returns
        -------
        ndarray of shape (n, p)
            The value of each function at each point.
        """
        if len(x) * self.size <= _FEW_VALUES:
            interval, powers = self._local_powers(x, derivative)
            return (powers[:, None] @ self.coefficients.take(interval, axis=0))[:, 0]
        local_basis = self._local_basis(x, derivative)
        return local_basis @ self._stacked_coefficients()

    def average(self, x: Array, weights: Array) -> Array:
        """Return each function's weighted mean over the points ``x``, ``(p,)``."""
        local_basis = self._local_basis(x, derivative=0)
        moments = local_basis.T @ weights / weights.sum()
        return moments @ self._stacked_coefficients()

    def combine(self, matrix: Array) -> "Piecewise":
        """Return the ``q`` functions ``self(x) @ matrix``, for a matrix of shape ``(p, q)``."""
        return replace(self, coefficients=self.coefficients @ matrix)

    def _stacked_coefficients(self) -> Array:
        """Return the coefficients as a matrix, ``(n_intervals * (degree + 1), p)``."""
        return self.coefficients.reshape(-1, self.size)

    def _local_powers(self, x: Array, derivative: int) -> _LocalPowers:
        """Return each point's interval, and the powers of its distance from that one's start."""
        n_powers = self.coefficients.shape[1]
        breaks = self.breaks
        inside = np.minimum(np.maximum(x, breaks[0]), breaks[-1])
        interval = np.searchsorted(breaks[1:-1], inside, side="right")
        local = inside - breaks[interval]
        powers = _powers(local, n_powers, derivative)

        # Outside the breaks, f(x) = f(edge) + (x - edge) f'(edge).
        outside = np.flatnonzero(inside != x)
        if outside.size:
            beyond = x[outside] - inside[outside]
            slopes = _powers(local[outside], n_powers, derivative + 1)
            slopes *= beyond[:, None]
            powers[outside] += slopes
        return _LocalPowers(interval, powers)

    def _local_basis(self, x: Array, derivative: int) -> sparse.csr_array:
        """Return the sparse matrix that multiplies `_stacked_coefficients`.

        It is ``(n, n_intervals * (degree + 1))``. Each row holds one point's local powers, in the
        columns of its interval.
        """
        n_intervals, n_powers, _ = self.coefficients.shape
        interval, powers = self._local_powers(x, derivative)

        columns = np.empty(powers.shape, dtype=np.int32)
        for m in range(n_powers):
            columns[:, m] = interval * n_powers + m
        row_starts = np.arange(0, columns.size + 1, n_powers, dtype=np.int32)

        entries = (powers.ravel(), columns.ravel(), row_starts)
        shape = (len(x), n_intervals * n_powers)
        return sparse.csr_array(entries, shape=shape)


def _powers(local: Array, n_powers: int, derivative: int) -> Array:
    """Return the given derivative of ``local ** m`` for each ``m``, ``(n, n_powers)``."""
    powers = np.zeros((len(local), n_powers))
    if derivative < n_powers:
        powers[:, derivative] = perm(derivative)
    # The d-th derivative of x^m is x^(m - d) m! / (m - d)!, or zero if m < d.
    for m in range(derivative + 1, n_powers):
        factor = local * (m / (m - derivative)) if derivative else local
        np.multiply(powers[:, m - 1], factor, out=powers[:, m])
    return powers
