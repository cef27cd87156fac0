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
_RETREAT_SHARE = 0.25  # of the distance that proved too far
_REVERSAL_SHARE = 0.5  # a move that undoes this much of the last one is an oscillation


@dataclass(frozen=True)
class Visit:
    """Coefficients that are settled for some smoothing parameters, and the criterion there."""

    here: Expansion
    criterion: MarginalLikelihood
    point: Point

    @property
    def marginal_likelihood(self) -> float:
        return self.here.value + self.point.criterion


class StepControl:
    """A trust region for the log smoothing parameters. ``reach`` is its half-width.

    An update assumes that the curvature stays as it is. Where that fails, as when a variance
    starts to collapse onto one row, the marginal likelihood falls, and the step is taken back.
    """

    def __init__(self) -> None:
        self.reach = np.inf
        self._best: dict[bool, Visit] = {}  # the two kinds of curvature are not comparable
        self._last_move: Array | None = None
        self._retreats = 0

    def accept(self, visit: Visit, expected: bool) -> Visit:
        """The visit to go on from: this one, or the best if this one is clearly worse."""
        best = self._best.setdefault(expected, visit)
        if visit.marginal_likelihood >= best.marginal_likelihood:
            self._best[expected] = visit
        if visit.marginal_likelihood >= best.marginal_likelihood - SLACK:
            return visit
        self._retreats += 1
        distance = np.abs(visit.point.log_smoothing - best.point.log_smoothing).max(initial=0)
        reach = _RETREAT_SHARE * min(self.reach, distance)
        self.reach = reach if self._retreats < MAX_RETREATS else 0.0
        self._last_move = None
        return best

    def record(self, move: Array) -> None:
        """Note an update, and damp the next ones if it reverses the last."""
        last, self._last_move = self._last_move, move
        if last is not None and move @ last < -_REVERSAL_SHARE * (last @ last):
            self.reach = min(self.reach, np.abs(move).max()) / 2
