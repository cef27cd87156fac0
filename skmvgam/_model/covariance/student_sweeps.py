"""Fit a multivariate t, one equation at a time.

The equations are coupled only through each row's Mahalanobis distance. A sweep refits them all, in
parallel, against the others' last contributions to it. The sweeps are a fixed-point iteration. Its
"change" is a weighted sum of squares of how far one sweep moves the log of each row's EM weight.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skmvgam._model.core.fits import Fit, Formulas, unconverged, with_notes
from skmvgam._model.core.problem import Control
from skmvgam._model.core.residuals import Residuals
from skmvgam._model.covariance.equations import Coupling, FittedSweep, Sweep
from skmvgam._solver.degrees_of_freedom import (
    MIN_DF,
    Distances,
    fit_degrees_of_freedom,
    is_held_by_floor,
)
from skmvgam._utils.arrays import Array

# Until the last sweep, the equations' tolerance is this share of the latest change.
_TOLERANCE_SHARE = 0.01
# That tolerance is at most this many nats.
_MAX_TOLERANCE = 0.1
# The change is a sum over all equations, so it may be this many times one fit's tolerance.
_CHANGE_TOLERANCE_FACTOR = 1000
# Anderson mixing looks at this many sweeps.
_MEMORY = 4
# It ignores directions in them below this share of the largest.
_RANK_TOLERANCE = 1e-6
# Mixing moves no squared error by more than this factor from its latest value.
_MAX_EXTRAPOLATION = 2.0
# If so many sweeps in a row fail to halve the change, the smoothing parameters are held, and
# mixing starts afresh.
_PATIENCE = 2

_FLOOR_NOTE = (
    f"The t's degrees of freedom are on their floor of {MIN_DF}, and the data want fewer, so far "
    "tails are understated. Check the largest errors for faulty values, or transform the response."
)


class _AndersonMixer:
    """Anderson acceleration of the map from one sweep's squared errors to the next one's."""

    def __init__(self) -> None:
        self._moves: list[Array] = []
        self._outputs: list[Array] = []

    def mix(self, move: Array, output: Array) -> Array:
        """Return the combination of the recent outputs, ``(d, n)``, that should move least.

        ``output`` is the latest sweep's result. ``move``, ``(n,)``, is how far that is from the
        sweep's input, and is zero at the fixed point.
        """
        self._moves = [*self._moves, move][-_MEMORY:]
        self._outputs = [*self._outputs, output][-_MEMORY:]

        # A regression on successive differences finds the best shares that add up to one.
        differences = np.diff(self._moves, axis=0)
        partial_sums = np.linalg.lstsq(differences.T, move, rcond=_RANK_TOLERANCE)[0]
        shares = np.diff(np.concatenate([[0], partial_sums, [1]]))

        mixed = sum(share * each for share, each in zip(shares, self._outputs, strict=True))
        lower = output / _MAX_EXTRAPOLATION
        upper = output * _MAX_EXTRAPOLATION
        return np.clip(mixed, lower, upper)


class StudentSweeps:
    """The state of one fit. `solve` is the loop, and the other methods are its steps."""

    def __init__(
        self, residuals: Residuals, equations: Sequence[Formulas], control: Control
    ) -> None:
        """Keep the problem, and count the equations that are observed in each row."""
        self._residuals = residuals
        self._equations = equations
        self._control = control
        self._weights = residuals.table.weights
        usable = [residuals.usable(formulas) for formulas in equations]
        self._dimension = np.sum(usable, axis=0)
        self._changes: list[float] = []
        self._mixer = _AndersonMixer()

        # The model can take up a factor on the scale matrix only through the variances' intercepts.
        variances = [list(formulas.values())[-1] for formulas in equations]
        self._can_rescale = all(variance.intercept for variance in variances)

    def solve(self, previous: Sequence[Fit]) -> tuple[list[Fit], float]:
        """Return the equations' fits and the degrees of freedom, starting from a Gaussian fit."""
        change = np.inf
        gaussian = Sweep(self._residuals, self._rough_control(change))
        fits, squares = gaussian.run(self._equations, previous, label="Covariance")
        coupling = self._estimate_coupling(squares)

        for _ in range(self._control.max_iter):
            if change < _CHANGE_TOLERANCE_FACTOR * self._control.tol:
                final = self._sweep(coupling, fits, self._control)
                return self._noted(final.fits, coupling), coupling.df

            rough = self._rough_control(change)
            fits, squares = self._sweep(coupling, fits, rough)
            move = self._log_weight_move(coupling, squares)
            df_plus_dimension = coupling.df + len(fits)
            change = float(df_plus_dimension * (move**2).sum())
            self._restart_if_stalled(change)
            coupling = self._estimate_coupling(self._mixer.mix(move, squares))
        fits = [unconverged(fit) for fit in fits]
        return self._noted(fits, coupling), coupling.df

    def _noted(self, fits: list[Fit], coupling: Coupling) -> list[Fit]:
        """Return the fits, with a note if the errors' tails are heavier than the t can be."""
        rows = Distances(coupling.distance, self._dimension, self._weights)
        if not is_held_by_floor(rows, coupling.df):
            return fits
        return [with_notes(fits[0], _FLOOR_NOTE), *fits[1:]]

    def _restart_if_stalled(self, change: float) -> None:
        """Record a change. If those have stalled, hold the smoothing and start mixing afresh.

        A smoothing parameter can hop between two optima, and mixing can lock onto a bad mix.
        """
        self._changes.append(change)
        earlier = self._changes[:-_PATIENCE]
        recent = self._changes[-_PATIENCE:]
        if earlier and min(recent) > min(earlier) / 2:
            self._control = replace(self._control, holds_smoothing=True)
            self._mixer = _AndersonMixer()

    def _rough_control(self, change: float) -> Control:
        """Return the settings of a sweep that is not the last."""
        tol = min(_TOLERANCE_SHARE * change, _MAX_TOLERANCE)
        return replace(self._control, check_bases=False, tol=tol)

    def _sweep(self, coupling: Coupling, fits: list[Fit], control: Control) -> FittedSweep:
        sweep = Sweep(self._residuals, control, coupling)
        return sweep.run(self._equations, fits)

    def _estimate_coupling(self, squares: Array) -> Coupling:
        """Estimate the degrees of freedom, and with them a factor on the whole scale matrix."""
        distance = squares.sum(axis=0)
        df, scale = fit_degrees_of_freedom(
            distance, self._dimension, self._weights, rescale=self._can_rescale
        )
        return Coupling(df, squares / scale, distance / scale, self._dimension)

    def _log_weight_move(self, coupling: Coupling, squares: Array) -> Array:
        """Return how far a sweep has lowered the log of each row's EM weight, ``(n,)``.

        That weight is ``(df + dimension) / (df + distance)``. The result is multiplied by the root
        of the row's sample weight, so that its sum of squares is a weighted one.
        """
        before = coupling.df + coupling.distance
        after = coupling.df + squares.sum(axis=0)
        log_ratio = np.log(after) - np.log(before)
        return np.sqrt(self._weights) * log_ratio
