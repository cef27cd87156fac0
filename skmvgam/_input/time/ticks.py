"""When rows happen and what each may know, as plain numbers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import require, stored

#: Before any time. A row with this cutoff knows no outcome.
NEVER = -1e18


class Ticks(NamedTuple):
    """Rows in order of time. Each array is ``(n,)``, and times are whole numbers."""

    time: Array
    cutoff: Array  # a row's forecast may use the outcomes up to this time
    due: Array  # and would have the one at this time, had there been no gap
    slot: Array  # its position in the cycle

    def take(self, rows: slice | Array) -> "Ticks":
        return Ticks(*(part[rows] for part in self))

    def backlog(self) -> int:
        """The most rows that have happened but are not known, for any one of them."""
        known = np.searchsorted(self.time, self.cutoff, side="right")
        return int((np.arange(len(self.time)) - known).max(initial=0)) + 1


@stored("Pace")
@dataclass(frozen=True)
class Pace:
    """The rhythm of the training rows, which sets the time scale of every tracker."""

    step: float  # the usual time between rows
    day: float  # the rows in a day; or in the usual lead, if that is longer
    n_slots: int
    visit: float  # the usual time between the rows of one slot
    lead: float  # the longest time from a cutoff to its row
    n_kept: int  # how many of the latest states are kept
    #: Otherwise a row's time is only its position, on which its mean must not depend.
    is_timed: bool

    def _check_stored(self) -> None:
        sizes = self.step, self.day, self.n_slots, self.visit, self.lead, self.n_kept
        require(min(sizes) > 0, "a size is not positive")
