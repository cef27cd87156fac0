"""Where a spread would rest on few rows, add imaginary ones that say it is as usual there.

Where every row has enough support, nothing is added, and the fit is the plain penalised one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skmvgam._input.table import Table
from skmvgam._model.core.fits import Component, Key
from skmvgam._model.core.support import MOST_ROWS, Support
from skmvgam._model.parameters import Role
from skmvgam._solver.objective import Objective
from skmvgam._solver.prior import Prior, WithPrior
from skmvgam._utils.arrays import TINY, Array, consecutive_slices

# A variance from this many normal rows is good to a third. Heavy tails multiply the number by
# their dispersion, and a shape takes ten times as many.
_ENOUGH_ROWS, _SHAPE_DISPERSION = 20.0, 10.0
# The share of the shortfall that is made up.
_STRENGTH = 0.2
# The ends of an ordinary covariate are always a few rows short. This many in all are let go.
_HARMLESS = 15.0
# The pilot's repeated passes make it, and the errors around it, up to this much noisier.
_PILOT_NOISE = 1.5
# The pilot's variation is real where it exceeds this many of its own standard errors.
_CLEAR = 2.5
# An error that is nearly zero says no more than one whose log square is this far below the rest.
_DEEPEST_LOG = 5.0
_PILOT_PASSES = 3
_LOG_SQUARE_VARIANCE = np.pi**2 / 2  # of a normal error
_ZERO = 1e-20  # of the largest squared error: stands in for an exact zero under the logarithm


@dataclass(frozen=True, eq=False)
class PilotVariance:
    """A linear fit to the logs of squared errors. It can neither collapse nor follow an outlier."""

    support: Support
    errors: Array
    offset: Array | float  # of the log variance
    power: float = 2.0  # the predictor is this many times the log scale

    @cached_property
    def _fit(self) -> tuple[Array, Array]:
        """The fitted log variances, and the log squares' differences from them."""
        weights, squares = self.support.weights, self.errors**2
        logs = np.log(np.maximum(squares, _ZERO * squares.max() + TINY)) - self.offset
        fitted = np.full(len(logs), np.average(logs, weights=weights))
        smooth = self.support.smoother()
        for _ in range(_PILOT_PASSES):  # later passes also undo the smoother's bias
            fitted = fitted + smooth(np.maximum(logs - fitted, -_DEEPEST_LOG))
        return fitted, np.maximum(logs - fitted, -_DEEPEST_LOG)

    def dispersion(self) -> float:
        """How many of these errors tell as much of their variance as one normal error does."""
        if not len(self.support.thin):
            return 1.0
        squares, weights = np.exp(self._fit[1]), self.support.weights
        squares /= np.average(squares, weights=weights)
        return max(np.average((squares - 1) ** 2, weights=weights) / 2 / _PILOT_NOISE, 1.0)

    def clear_variation(self) -> Array:
        """On the thin rows, how far the predictor is from its mean beyond any doubt."""
        (fitted, left), weights = self._fit, self.support.weights
        deviation = fitted[self.support.thin] - np.average(fitted, weights=weights)
        noise = _PILOT_NOISE * max(np.average(left**2, weights=weights), _LOG_SQUARE_VARIANCE)
        doubt = _CLEAR * np.sqrt(noise * self.support.leverage)
        return self.power / 2 * np.sign(deviation) * np.maximum(np.abs(deviation) - doubt, 0)


class PseudoObservations(NamedTuple):
    """What the imaginary rows of one predictor are like."""

    information: float  # in an average real row
    dispersion: float = 1.0
    pilot: PilotVariance | None = None  # for a spread, whose real variation they then agree with
    n_free: int = 0  # for a spread, the unpenalised coefficients of the location fitted with it

    def _enough_rows(self, is_shape: bool, n_rows: float) -> float:
        """A location can pass through ``n_free`` rows, whose spread could then shrink to zero.

        The less of the data it leaves, the more it can favour some rows at the others' cost.
        """
        usual = _ENOUGH_ROWS * (_SHAPE_DISPERSION if is_shape else self.dispersion)
        left = max(n_rows - self.n_free, 1) / n_rows
        return min(max(usual, self.n_free / left**2), MOST_ROWS)

    def prior(self, component: Component, table: Table) -> tuple[Array, Array] | None:
        """What they amount to: a precision, and its product with the prior mean."""
        is_shape = component.key.parameter.role is Role.SHAPE  # whose usual value is zero
        if not (support := Support.of(component.predictor, table, even_constant=is_shape)):
            return None
        enough = self._enough_rows(is_shape, float(support.weights.sum()))
        shortfall = support.weights[support.thin] * np.maximum(enough * support.leverage - 1, 0)
        if shortfall.sum() <= _HARMLESS:
            return None
        added = _STRENGTH * (1 - _HARMLESS / shortfall.sum()) * shortfall
        usual = np.zeros(len(added)) if self.pilot is None else self.pilot.clear_variation()
        return support.products(self.information * added, usual, about_zero=is_shape)


def with_pseudo_observations(
    objective: Objective,
    components: Sequence[Component],
    table: Table,
    pseudo_observations: Mapping[Key, PseudoObservations],
) -> Objective:
    slices = consecutive_slices([component.predictor.size for component in components])
    priors = [
        Prior(at, *prior)
        for at, component in zip(slices, components, strict=True)
        if component.key in pseudo_observations
        and (prior := pseudo_observations[component.key].prior(component, table))
    ]
    return WithPrior(objective, priors) if priors else objective
