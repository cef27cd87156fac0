"""Limit how far the smoothing parameters move between passes over the data."""

from dataclasses import dataclass

import numpy as np

from skmvgam._solver.objective import Expansion
from skmvgam._solver.smoothing import MarginalLikelihood, Point
from skmvgam._utils.arrays import Array

#: The updates' fixed point lies a little below the marginal likelihood's peak, so allow this fall.
SLACK = 1.0
#: After this many retreats the best fit so far is kept: the criterion is no guide beyond it.
MAX_RETREATS = 3
# After a retreat, the trust region is this share of the distance that proved too far.
_RETREAT_SHARE = 0.25
# A move that undoes this much of the last one is an oscillation.
_REVERSAL_SHARE = 0.5


@dataclass(frozen=True)
class Visit:
    """One iterate: coefficients fitted at some smoothing parameters, and the criterion there."""

    expansion: Expansion
    criterion: MarginalLikelihood
    point: Point

    @property
    def marginal_likelihood(self) -> float:
        return self.expansion.value + self.point.criterion


class StepControl:
    """A trust region for the log smoothing parameters. ``reach`` is its half-width.

    An update assumes that the curvature stays as it is. Where that fails, as when a variance
    starts to collapse onto one row, the marginal likelihood falls, and the step is taken back.
    """

    def __init__(self) -> None:
        self.reach = np.inf
        # Criteria from the expected and the observed Hessian are not comparable: each has a best.
        self._best: dict[bool, Visit] = {}
        self._last_move: Array | None = None
        self._n_retreats = 0

    def accept(self, visit: Visit, expected: bool) -> Visit:
        """Return the visit to go on from: this one or, if it is clearly worse, the best so far."""
        best = self._best.setdefault(expected, visit)
        if visit.marginal_likelihood >= best.marginal_likelihood:
            self._best[expected] = visit
        if visit.marginal_likelihood >= best.marginal_likelihood - SLACK:
            return visit

        self._n_retreats += 1
        self._last_move = None
        if self._n_retreats < MAX_RETREATS:
            failed_move = visit.point.log_smoothing - best.point.log_smoothing
            distance = np.abs(failed_move).max(initial=0)
            self.reach = _RETREAT_SHARE * min(self.reach, distance)
        else:
            self.reach = 0.0
        return best

    def record(self, move: Array) -> None:
        """Note an update, and shrink the trust region if it reverses the last one."""
        previous = self._last_move
        self._last_move = move
        if previous is None:
            return
        reverses = move @ previous < -_REVERSAL_SHARE * (previous @ previous)
        if reverses:
            distance = np.abs(move).max()
            self.reach = min(self.reach, distance) / 2
