"""When rows happen and what each may know, as plain numbers."""

from typing import Annotated, NamedTuple

import numpy as np

from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import Shape, floats, stored

#: Before any time. A row with this cutoff knows no outcome.
NEVER = -1e18


@stored("ForecastTimes")
class ForecastTimes(NamedTuple):
    """Rows in order of time. Times are whole numbers."""

    time: Annotated[Array, floats("n")]
    #: A row's forecast may use the outcomes up to this time.
    cutoff: Annotated[Array, floats("n")]
    season: Annotated[Array, Shape("i", ("n",))]
    #: The number of its cycle.
    turn: Annotated[Array, Shape("i", ("n",))]
    #: Its time in steps, which need not be whole.
    steps: Annotated[Array, floats("n")]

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
