"""Which rows a forecast from an origin covers."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skmvgam._forecaster.data.calendar import RowCalendar
from skmvgam._forecaster.data.opening import Opening
from skmvgam._input.time.durations import Duration, read_length
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import require, stored

# Open rows are sought among this many times as many steps, in turn.
_SEARCH_FACTORS = 4 ** np.arange(1, 10)


@stored("Horizon")
@dataclass(frozen=True, eq=False)
class Horizon:
    """A number of open rows, or a duration. A day is one on the local clock, of 23 to 25 hours."""

    length: int | Duration
    opening: Opening
    calendar: RowCalendar

    def _check_stored(self) -> None:
        length = self.length
        size = length.nominal if isinstance(length, Duration) else length
        require(size > 0, "a size is not positive")

    @classmethod
    def of(cls, given: Any, calendar: RowCalendar) -> Self:
        length = read_length("horizon", given, 1)
        return cls(length, Opening.always(), calendar)

    def given(self, slots: Array, has_outcome: Array) -> Self:
        """Return it with the opening hours that the latest consecutive rows show."""
        if self.opening.is_always and has_outcome.all():
            return self
        n_recent = self.calendar.timetable.n_open
        opening = self.opening.after(slots, has_outcome, n_recent)
        return replace(self, opening=opening)

    @property
    def n_steps(self) -> int:
        return self.calendar.timetable.count(self.length)

    def longest_lead(self, origins: Array) -> int:
        """Return the steps that it reaches from these origins, over any closed rows."""
        if self.opening.is_always:
            return self.n_steps
        leads = self.ends(origins) - origins
        return int(leads.max())

    def _open_among(self, positions: Array) -> Array:
        slots = self.calendar.at(positions).slots
        return positions[self.opening.is_open(slots)]

    def _open_after(self, first: int, last: int, n_beyond: int) -> Array:
        """Return the open positions after ``first``, with at least ``n_beyond`` after ``last``."""
        for reach in n_beyond * _SEARCH_FACTORS:
            candidates = np.arange(first + 1, last + reach + 1)
            positions = self._open_among(candidates)
            if (positions > last).sum() >= n_beyond:
                return positions
        raise ValueError("The outcomes are too sparse for their step. Resample to a longer one.")

    def ends(self, origins: Array) -> Array:
        """Return the last position that a forecast from each origin covers."""
        timetable = self.calendar.timetable
        length = self.length
        if self.opening.is_always:
            return timetable.later(origins, length)

        n_rows = 1 if isinstance(length, Duration) else length
        first = int(origins.min())
        last = int(origins.max())
        open_positions = self._open_after(first, last, n_rows)
        next_places = np.searchsorted(open_positions, origins, side="right")
        reached = open_positions[next_places + n_rows - 1]
        if not isinstance(length, Duration):
            return reached

        # A duration that would hold only closed rows starts when they end.
        ends = timetable.later(origins, length)
        delayed_ends = timetable.later(reached - 1, length)
        return np.where(ends >= reached, ends, delayed_ends)

    def after(self, origin: int) -> Array:
        """Return the open positions that a forecast from the origin covers."""
        last = self.ends(np.array([origin]))[0]
        positions = np.arange(origin + 1, last + 1)
        if self.opening.is_always:
            return positions
        return self._open_among(positions)

    def end_to_end(self, first: int, last: int) -> Array:
        """Return ``first``, and the later origins that cover the rows up to ``last``."""
        if self.opening.is_always:
            return self.calendar.timetable.every(self.length, first, last)
        open_positions = self._open_after(first, last, 1)
        positions = np.append(first, open_positions)
        # The last open row that a forecast covers is the origin of the following one.
        ends = self.ends(positions)
        following = np.searchsorted(positions, ends, side="right") - 1

        places = [0]
        place = following[0]
        while positions[place] < last:
            places.append(place)
            place = following[place]
        return positions[places]
