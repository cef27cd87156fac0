"""Leave out the aliased coefficients, which neither the data nor a penalty determines."""

import numpy as np

from skmvgam._solver import linalg
from skmvgam._solver.objective import Expansion, Objective
from skmvgam._utils.arrays import Array


class Identified:
    """An objective, restricted to the coefficients that data or penalties determine.

    ``kept`` flags those coefficients, ``penalties`` are theirs, and ``initial`` is the expansion
    at the start, with the expected Hessian.
    """

    def __init__(self, objective: Objective, penalties: Array, coef: Array) -> None:
        """Find the aliased coefficients from the Hessian at the starting values ``coef``."""
        self._objective = objective
        self.n_profiled = objective.n_profiled
        self.n_rows = objective.n_rows

        # A penalty determines its coefficients, so only the others can be aliased.
        unpenalised = ~penalties.any(axis=0)
        self.kept = np.ones(len(coef), dtype=bool)
        full = objective.expand(coef, expected=True)
        self.kept[unpenalised] = linalg.independent_columns(
            full.hessian[unpenalised][:, unpenalised]
        )
        self.penalties = penalties[:, self.kept]

        # Aliased coefficients are set to zero. If that moves the start, it is expanded again.
        aliased = ~self.kept
        if coef[aliased].any():
            self.initial = self.expand(coef[self.kept], expected=True)
        else:
            self.initial = self._restrict(full)

    def pad(self, values: Array) -> Array:
        """Return a vector or a square matrix, with zeros for the coefficients that are left out."""
        if self.kept.all():
            return values
        shape = (len(self.kept),) * values.ndim
        kept_on_each_axis = [self.kept] * values.ndim
        padded = np.zeros(shape)
        padded[np.ix_(*kept_on_each_axis)] = values
        return padded

    def _restrict(self, full: Expansion) -> Expansion:
        """Return an expansion in the kept coefficients, given one in all of them."""
        kept = self.kept
        if kept.all():
            return full
        hessian = full.hessian[kept][:, kept]
        coef = full.coef[kept]
        gradient = full.gradient[kept]
        return Expansion(coef, full.value, gradient, hessian)

    def value(self, coef: Array) -> float:
        return self._objective.value(self.pad(coef))

    def slope(self, coef: Array) -> tuple[float, Array]:
        value, gradient = self._objective.slope(self.pad(coef))
        return value, gradient[self.kept]

    def expand(self, coef: Array, expected: bool) -> Expansion:
        full = self._objective.expand(self.pad(coef), expected)
        return self._restrict(full)
