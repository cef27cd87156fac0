"""Leave out the coefficients that nothing determines."""

import numpy as np

from skmvgam._solver import linalg
from skmvgam._solver.objective import Expansion, Objective
from skmvgam._utils.arrays import Array


class Identified:
    """An objective, restricted to the coefficients that data or penalties determine.

    ``kept`` flags them, ``penalties`` are theirs, and ``first`` is the expansion at the start.
    That has the expected curvature, unless the start is near the optimum and loses nothing.
    """

    def __init__(self, objective: Objective, penalties: Array, coef: Array, is_near: bool) -> None:
        self._objective, self.n_profiled = objective, objective.n_profiled
        self.n_rows = objective.n_rows
        free, self.kept = ~penalties.any(axis=0), np.ones(len(coef), dtype=bool)
        for expected in (False, True) if is_near else (True,):
            first = objective.expand(coef, expected)
            self.kept[free] = linalg.independent_columns(first.hessian[free][:, free])
            if self.kept.all():
                break
        self.penalties = penalties[:, self.kept]
        if coef[~self.kept].any():
            self.first = self.expand(coef[self.kept], expected=True)
        else:
            self.first = self._restrict(first)

    def pad(self, values: Array) -> Array:
        """A vector or a matrix, with zeros for the coefficients that were left out."""
        if self.kept.all():
            return values
        padded = np.zeros((len(self.kept),) * values.ndim)
        padded[np.ix_(*[self.kept] * values.ndim)] = values
        return padded

    def _restrict(self, full: Expansion) -> Expansion:
        if self.kept.all():
            return full
        hessian = full.hessian[self.kept][:, self.kept]
        return Expansion(full.coef[self.kept], full.value, full.gradient[self.kept], hessian)

    def value(self, coef: Array) -> float:
        return self._objective.value(self.pad(coef))

    def slope(self, coef: Array) -> tuple[float, Array]:
        value, gradient = self._objective.slope(self.pad(coef))
        return value, gradient[self.kept]

    def expand(self, coef: Array, expected: bool) -> Expansion:
        return self._restrict(self._objective.expand(self.pad(coef), expected))
