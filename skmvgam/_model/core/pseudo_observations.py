"""Where a predictor would rest on few rows, add pseudo-observations that say it is usual there.

They amount to a normal prior on the coefficients of a spread, a shape or a dependence. Where every
row has enough support, nothing is added, and the fit is the plain penalised one.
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
# their dispersion.
_ENOUGH_ROWS = 20.0
# A shape takes this many times as many rows.
_SHAPE_DISPERSION = 10.0
# The share of the shortfall of rows that is made up.
_STRENGTH = 0.2
# The ends of an ordinary covariate are always a few rows short. This many in all are let go.
_HARMLESS_SHORTFALL = 15.0
# The pilot is smoothed this many times. Later passes also undo the smoother's bias.
_PILOT_PASSES = 3
# The repeated passes make the pilot, and the errors around it, up to this much noisier.
_PILOT_NOISE = 1.5
# The pilot's variation is real where it exceeds this many of its own standard errors.
_CRITICAL_Z = 2.5
# An error that is nearly zero says no more than one whose log square is this far below the rest.
_DEEPEST_LOG = 5.0
# The variance of the log square of a normal error.
_LOG_SQUARE_VARIANCE = np.pi**2 / 2
# Under the logarithm, this share of the largest squared error stands in for an exact zero.
_ZERO_SHARE = 1e-20


class _LogSquareFit(NamedTuple):
    """A fit to the logs of squared errors. Both arrays are ``(n,)``."""

    #: The log variances, up to a constant.
    fitted: Array
    #: The log squares' differences from them, but no lower than ``-_DEEPEST_LOG``.
    residuals: Array


@dataclass(frozen=True, eq=False)
class PilotVariance:
    """A linear fit to the logs of squared errors. It can neither collapse nor follow an outlier."""

    support: Support
    errors: Array
    #: The offset of the log variance.
    offset: Array | float
    #: The predictor is this many times the log scale.
    power: float = 2.0

    @cached_property
    def _fit(self) -> _LogSquareFit:
        """Start from the mean log square, and add the smoothed residuals in several passes."""
        squares = self.errors**2
        least_square = _ZERO_SHARE * squares.max() + TINY
        logs = np.log(np.maximum(squares, least_square)) - self.offset

        def residuals_from(fitted: Array) -> Array:
            return np.maximum(logs - fitted, -_DEEPEST_LOG)

        mean_log = np.average(logs, weights=self.support.weights)
        fitted = np.full(len(logs), mean_log)
        smooth = self.support.smoother()
        for _ in range(_PILOT_PASSES):
            fitted = fitted + smooth(residuals_from(fitted))
        return _LogSquareFit(fitted, residuals_from(fitted))

    def dispersion(self) -> float:
        """Return how many of these errors tell as much of their variance as one normal error."""
        if not len(self.support.thin):
            return 1.0

        weights = self.support.weights
        squares = np.exp(self._fit.residuals)
        squares /= np.average(squares, weights=weights)

        # The squares of standard normal errors have a variance of 2.
        variance = np.average((squares - 1) ** 2, weights=weights)
        dispersion = variance / 2 / _PILOT_NOISE
        return max(dispersion, 1.0)

    def clear_variation(self) -> Array:
        """Return how far the predictor is from its mean, beyond chance, in each thin row.

        This is the pilot's deviation from its mean, soft-thresholded at a few standard errors.
        """
        fitted, residuals = self._fit
        support = self.support
        mean_fitted = np.average(fitted, weights=support.weights)
        deviation = fitted[support.thin] - mean_fitted

        mean_square = np.average(residuals**2, weights=support.weights)
        variance = _PILOT_NOISE * max(mean_square, _LOG_SQUARE_VARIANCE)
        standard_error = np.sqrt(variance * support.leverage)
        excess = np.maximum(np.abs(deviation) - _CRITICAL_Z * standard_error, 0)

        per_log_variance = self.power / 2
        return per_log_variance * np.sign(deviation) * excess


class PseudoObservations(NamedTuple):
    """What the pseudo-observations of one predictor are like."""

    #: The Fisher information about the predictor in an average real row.
    information: float
    #: How many real rows tell as much as one normal row.
    dispersion: float = 1.0
    #: For a spread, a pilot estimate, whose real variation the pseudo-observations agree with.
    pilot: PilotVariance | None = None
    #: For a spread, the number of unpenalised coefficients of the location fitted with it.
    n_free: int = 0

    def _enough_rows(self, is_shape: bool, n_rows: float) -> float:
        """Return the number of rows that each fitted value should rest on.

        A location can pass through ``n_free`` rows, whose spread could then shrink to zero. The
        less of the data it leaves, the more it can favour some rows at the others' cost.
        """
        dispersion = _SHAPE_DISPERSION if is_shape else self.dispersion
        for_precision = _ENOUGH_ROWS * dispersion

        residual_share = max(n_rows - self.n_free, 1) / n_rows
        against_collapse = self.n_free / residual_share**2

        enough = max(for_precision, against_collapse)
        return min(enough, MOST_ROWS)

    def prior(self, component: Component, table: Table) -> tuple[Array, Array] | None:
        """Return the normal prior that the pseudo-observations amount to, or None if none is due.

        That is its precision, ``(p, p)``, and the precision times its mean, ``(p,)``.
        """
        # The usual value of a shape is zero. That of any other predictor is its own mean.
        is_shape = component.key.parameter.role is Role.SHAPE
        support = Support.of(component.predictor, table, even_constant=is_shape)
        if support is None:
            return None

        # A fitted value rests on 1 / leverage rows. To rest on enough, each of those would need
        # enough * leverage - 1 more beside it.
        n_rows = float(support.weights.sum())
        enough = self._enough_rows(is_shape, n_rows)
        lacking = np.maximum(enough * support.leverage - 1, 0)
        shortfall = support.weights[support.thin] * lacking
        total_shortfall = shortfall.sum()
        if total_shortfall <= _HARMLESS_SHORTFALL:
            return None

        share_made_up = _STRENGTH * (1 - _HARMLESS_SHORTFALL / total_shortfall)
        added_rows = share_made_up * shortfall
        precisions = self.information * added_rows
        values = np.zeros(len(added_rows)) if self.pilot is None else self.pilot.clear_variation()
        return support.products(precisions, values, about_zero=is_shape)


def with_pseudo_observations(
    objective: Objective,
    components: Sequence[Component],
    table: Table,
    pseudo_observations: Mapping[Key, PseudoObservations],
) -> Objective:
    """Return the objective plus the priors of the predictors that need pseudo-observations."""
    sizes = [component.predictor.size for component in components]
    slices = consecutive_slices(sizes)

    priors = []
    for at, component in zip(slices, components, strict=True):
        if component.key not in pseudo_observations:
            continue
        prior = pseudo_observations[component.key].prior(component, table)
        if prior is not None:
            priors.append(Prior(at, *prior))

    if not priors:
        return objective
    return WithPrior(objective, priors)
