"""When rows happen and what each may know, as plain numbers."""

from typing import NamedTuple

import numpy as np

from skmvgam._utils.arrays import Array

#: Before any time. A row with this cutoff knows no outcome.
NEVER = -1e18


class ForecastTimes(NamedTuple):
    """Rows in order of time. Each array is ``(n,)``, and times are whole numbers."""

    time: Array
    cutoff: Array  # a row's forecast may use the outcomes up to this time
    season: Array
    turn: Array  # the number of its cycle
    steps: Array  # its time in steps, which need not be whole

    def take(self, rows: slice | Array) -> "ForecastTimes":
        return ForecastTimes(*(part[rows] for part in self))

    def backlog(self) -> int:
        """The most rows that have happened but are not known, for any one of them."""
        known = np.searchsorted(self.time, self.cutoff, side="right")
        return int((np.arange(len(self.time)) - known).max(initial=0)) + 1


class Cadence(NamedTuple):
    """How the training rows recur, which sets a tracker's scales of time."""

    #: The rows in a day, or without times in a cycle.
    day: float
    n_seasons: int
    #: Whether the cycle is a day of several rows.
    has_week: bool
    #: How many of the latest rows a forecast may have to look back over.
    n_open: int
