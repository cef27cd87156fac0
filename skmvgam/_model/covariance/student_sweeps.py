"""Fit a multivariate t, one equation at a time.

The equations are coupled only through each row's Mahalanobis distance. A sweep refits them all, in
parallel, against the others' last contributions to it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skmvgam._model.core.fits import Fit, Formulas, unconverged
from skmvgam._model.core.problem import Control
from skmvgam._model.core.residuals import Residuals
from skmvgam._model.covariance.equations import Coupling, Sweep
from skmvgam._solver.degrees_of_freedom import fit_degrees_of_freedom
from skmvgam._utils.arrays import Array

# Until the last sweep, equations are fitted to a share of the latest change, or to this at worst.
_CHANGE_SHARE, _ROUGHEST = 0.01, 0.1
# The change is a sum over all equations, so it may be this many times one fit's tolerance.
_TOLERANCES = 1000
# Anderson mixing looks at this many sweeps, and ignores directions in them below this size.
_MEMORY, _NEGLIGIBLE = 4, 1e-6
# Mixing moves no squared error by more than this factor from its latest value.
_MAX_EXTRAPOLATION = 2.0
# If so many sweeps in a row fail to halve the change, the smoothing parameters are held, and
# mixing starts afresh.
_PATIENCE = 2


class _Mixer:
    """Anderson acceleration of the map from one sweep's squared errors to the next one's."""

    def __init__(self) -> None:
        self._misses: list[Array] = []
        self._outputs: list[Array] = []

    def mix(self, miss: Array, output: Array) -> Array:
        """The combination of the recent outputs whose miss is expected to be least."""
        self._misses = [*self._misses, miss][-_MEMORY:]
        self._outputs = [*self._outputs, output][-_MEMORY:]
        steps = np.linalg.lstsq(np.diff(self._misses, axis=0).T, miss, rcond=_NEGLIGIBLE)[0]
        shares = np.diff(np.concatenate([[0], steps, [1]]))
        mixed = sum(share * each for share, each in zip(shares, self._outputs, strict=True))
        return np.clip(mixed, output / _MAX_EXTRAPOLATION, output * _MAX_EXTRAPOLATION)


class StudentSweeps:
    """The state of one fit. `solve` is the loop, and the other methods are its steps."""

    def __init__(
        self, residuals: Residuals, equations: Sequence[Formulas], control: Control
    ) -> None:
        self._residuals, self._equations, self._control = residuals, equations, control
        self._weights = residuals.table.weights
        self._dimension = np.sum([residuals.usable(each) for each in equations], axis=0)
        self._changes: list[float] = []
        self._mixer = _Mixer()
        self._rescale = all(list(each.values())[-1].intercept for each in equations)

    def solve(self, previous: Sequence[Fit]) -> tuple[list[Fit], float]:
        """The fits, and the degrees of freedom."""
        gaussian = Sweep(self._residuals, self._rough(np.inf))
        fits, squares = gaussian.run(self._equations, previous, "Covariance")
        coupling, change = self._couple(squares), np.inf
        for _ in range(self._control.max_iter):
            if change < _TOLERANCES * self._control.tol:
                return self._sweep(coupling, fits, self._control)[0], coupling.df
            fits, squares = self._sweep(coupling, fits, self._rough(change))
            miss = self._miss(coupling, squares)
            change = float((coupling.df + len(fits)) * (miss**2).sum())
            self._watch_progress(change)
            coupling = self._couple(self._mixer.mix(miss, squares))
        return [unconverged(fit) for fit in fits], coupling.df

    def _watch_progress(self, change: float) -> None:
        """A smoothing parameter can hop between two optima, and mixing can lock onto a bad mix."""
        self._changes.append(change)
        earlier, recent = self._changes[:-_PATIENCE], self._changes[-_PATIENCE:]
        if earlier and min(recent) > min(earlier) / 2:
            self._control = replace(self._control, holds_smoothing=True)
            self._mixer = _Mixer()

    def _rough(self, change: float) -> Control:
        return replace(self._control, check_bases=False, tol=min(_CHANGE_SHARE * change, _ROUGHEST))

    def _sweep(
        self, coupling: Coupling, fits: list[Fit], control: Control
    ) -> tuple[list[Fit], Array]:
        return Sweep(self._residuals, control, coupling).run(self._equations, fits)

    def _couple(self, squares: Array) -> Coupling:
        """Estimate the degrees of freedom, and with them a factor on the whole scale matrix."""
        distance = squares.sum(axis=0)
        df, scale = fit_degrees_of_freedom(distance, self._dimension, self._weights, self._rescale)
        return Coupling(df, squares / scale, distance / scale, self._dimension)

    def _miss(self, coupling: Coupling, squares: Array) -> Array:
        """How far a sweep has moved the log of each row's weight in the t likelihood."""
        before, after = coupling.df + coupling.distance, coupling.df + squares.sum(axis=0)
        return np.sqrt(self._weights) * (np.log(after) - np.log(before))
