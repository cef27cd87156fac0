"""The scales of time on which the filters work."""

from dataclasses import dataclass

from skmvgam._utils.schema import require, stored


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
