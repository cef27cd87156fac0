"""Piecewise polynomials: the one form in which every basis is stored and evaluated."""

from dataclasses import dataclass, replace
from math import perm
from typing import Annotated

import numpy as np
from scipy import sparse

from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import floats, require, stored

_FEW_POINTS = 128  # for which a sparse matrix takes longer to make than to use


@stored("Piecewise")
@dataclass(frozen=True, eq=False)
class Piecewise:
    """``p`` functions that are polynomials between shared breaks, and linear outside them.

    ``coefficients[i, m]`` multiplies ``(x - breaks[i]) ** m`` on interval ``i``.
    """

    breaks: Annotated[Array, floats("breaks")]
    coefficients: Annotated[Array, floats("intervals", "degree + 1", "p")]

    def _check_stored(self) -> None:
        require(len(self.breaks) - 1 == len(self.coefficients) > 0, "the breaks do not fit")
        require((np.diff(self.breaks) > 0).all(), "the breaks do not increase")

    @property
    def size(self) -> int:
        return self.coefficients.shape[2]

    def __call__(self, x: Array, derivative: int = 0) -> Array:
        """Evaluate every function: ``(len(x), p)``. Derivatives are for points inside."""
        if len(x) <= _FEW_POINTS:
            interval, powers = self._local_powers(x, derivative)
            return np.einsum("nm,nmp->np", powers, self.coefficients[interval])
        return self._local_basis(x, derivative) @ self.coefficients.reshape(-1, self.size)

    def average(self, x: Array, weights: Array) -> Array:
        """Each function's weighted mean over ``x``: ``(p,)``."""
        moments = self._local_basis(x, 0).T @ weights / weights.sum()
        return moments @ self.coefficients.reshape(-1, self.size)

    def _local_powers(self, x: Array, derivative: int) -> tuple[Array, Array]:
        order = self.coefficients.shape[1]
        inside = np.minimum(np.maximum(x, self.breaks[0]), self.breaks[-1])
        interval = np.searchsorted(self.breaks[1:-1], inside, side="right")
        local = inside - self.breaks[interval]
        powers = _powers(local, order, derivative)
        outside = np.flatnonzero(inside != x)
        if outside.size:
            beyond = (x[outside] - inside[outside])[:, None]
            powers[outside] += beyond * _powers(local[outside], order, derivative + 1)
        return interval, powers

    def _local_basis(self, x: Array, derivative: int) -> sparse.csr_array:
        intervals, order, _ = self.coefficients.shape
        interval, powers = self._local_powers(x, derivative)
        columns = np.empty((len(x), order), dtype=np.int32)
        for m in range(order):
            columns[:, m] = interval * order + m
        starts = np.arange(0, columns.size + 1, order, dtype=np.int32)
        shape = (len(x), intervals * order)
        return sparse.csr_array((powers.ravel(), columns.ravel(), starts), shape=shape)

    def combine(self, matrix: Array) -> "Piecewise":
        """The functions ``self(x) @ matrix``."""
        return replace(self, coefficients=self.coefficients @ matrix)


def _powers(local: Array, order: int, derivative: int) -> Array:
    """The given derivative of ``local ** m`` for ``m < order``: ``(len(local), order)``."""
    powers = np.zeros((len(local), order))
    power = np.ones(len(local))
    for m in range(derivative, order):
        powers[:, m] = power * perm(m, derivative)
        power = power * local
    return powers
