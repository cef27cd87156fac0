"""A fixed Gaussian prior on some coefficients, as part of an objective."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skmvgam._solver.objective import Expansion, Objective
from skmvgam._utils.arrays import Array


class Prior(NamedTuple):
    """A Gaussian prior on ``b = coef[at]``, with log density ``b @ (pull - precision @ b / 2)``."""

    at: slice
    precision: Array
    #: The precision matrix times the prior mean.
    pull: Array


class WithPrior:
    """An objective, plus the log densities of some priors."""

    def __init__(self, objective: Objective, priors: Sequence[Prior]) -> None:
        self._objective = objective
        self._priors = priors
        self.n_profiled = objective.n_profiled
        self.n_rows = objective.n_rows

    def _log_prior(self, coef: Array) -> tuple[float, Array]:
        """Return the priors' total log density, up to a constant, and its gradient ``(p,)``."""
        value = 0.0
        gradient = np.zeros(len(coef))
        for at, precision, pull in self._priors:
            b = coef[at]
            gradient[at] = pull - precision @ b
            value += float(b @ (pull + gradient[at])) / 2
        return value, gradient

    def value(self, coef: Array) -> float:
        prior_value, _ = self._log_prior(coef)
        return self._objective.value(coef) + prior_value

    def slope(self, coef: Array) -> tuple[float, Array]:
        value, gradient = self._objective.slope(coef)
        prior_value, prior_gradient = self._log_prior(coef)
        return value + prior_value, gradient + prior_gradient

    def expand(self, coef: Array, expected: bool) -> Expansion:
        """Return the objective's expansion, with the priors added to its Hessian in place."""
        likelihood = self._objective.expand(coef, expected)
        prior_value, prior_gradient = self._log_prior(coef)

        hessian = likelihood.hessian
        for prior in self._priors:
            hessian[prior.at, prior.at] += prior.precision
        value = likelihood.value + prior_value
        gradient = likelihood.gradient + prior_gradient
        return Expansion(coef, value, gradient, hessian)
