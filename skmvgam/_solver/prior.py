"""A fixed Gaussian prior on some coefficients, as part of an objective."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skmvgam._solver.objective import Expansion, Objective
from skmvgam._utils.arrays import Array


class Prior(NamedTuple):
    """The log density of ``b = coef[at]`` is ``b @ (pull - precision @ b / 2)``."""

    at: slice
    precision: Array
    pull: Array


class WithPrior:
    """An objective, plus the log densities of some priors."""

    def __init__(self, objective: Objective, priors: Sequence[Prior]) -> None:
        self._objective, self._priors = objective, priors
        self.n_profiled, self.n_rows = objective.n_profiled, objective.n_rows

    def _own(self, coef: Array) -> tuple[float, Array]:
        value, gradient = 0.0, np.zeros(len(coef))
        for at, precision, pull in self._priors:
            gradient[at] = pull - precision @ coef[at]
            value += float(coef[at] @ (pull + gradient[at])) / 2
        return value, gradient

    def value(self, coef: Array) -> float:
        return self._objective.value(coef) + self._own(coef)[0]

    def slope(self, coef: Array) -> tuple[float, Array]:
        (value, gradient), (own, own_gradient) = self._objective.slope(coef), self._own(coef)
        return value + own, gradient + own_gradient

    def expand(self, coef: Array, expected: bool) -> Expansion:
        plain, (own, own_gradient) = self._objective.expand(coef, expected), self._own(coef)
        for at, precision, _ in self._priors:
            plain.hessian[at, at] += precision
        return Expansion(coef, plain.value + own, plain.gradient + own_gradient, plain.hessian)
