"""The totals of a forecaster's live trials, day by day, from which its scorecard is made."""

from typing import Annotated, NamedTuple

import numpy as np
from scipy.special import ndtri

from skmvgam._forecaster.data.calendar import RowCalendar
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import floats, stored

#: What is added up: the outcomes that are sound, and those set aside; the number within the 90%
#: interval; the median's errors and their sizes; and the sizes for a repeat of the last cycle.
RESULTS = ("n_sound", "n_aside", "n_covered", "errors", "misses", "naive_misses")
_EDGE = ndtri(0.95)
N_PERIODS = 12


def results_of(given: Array, outcomes: Array, medians: Array, naive: Array, scores: Array) -> Array:
    """Return the `RESULTS` ``(m, d, results)``. The ``outcomes`` are those that are sound."""
    is_sound = ~np.isnan(outcomes)
    errors = medians - outcomes
    is_aside = ~np.isnan(given) & ~is_sound
    columns = [is_sound, is_aside, np.abs(scores) <= _EDGE, errors, np.abs(errors)]
    return np.nan_to_num(np.dstack([*columns, np.abs(naive - outcomes)]))


def period_of(calendar: RowCalendar) -> int:
    """Return how many of the calendar's `Dates.days` make a week, or one for longer rows."""
    step = calendar.timetable.step
    if step is None:
        return 1
    return max(round(step.days_in_week / max(calendar.step_in_days, 1)), 1)


@stored("DailyTotals")
class DailyTotals(NamedTuple):
    """Totals for consecutive days, or for rows if those are longer."""

    #: The number of the last day.
    last: int
    results: Annotated[Array, floats("days", "d", "results")]
    n_outcomes: Annotated[Array, floats("days", "d")]
    #: The rows with outcomes in which a covariate was missing or out of its range, and the others.
    n_odd: Annotated[Array, floats("days", "c", "two")]

    @classmethod
    def none(cls, d: int, n_covariates: int) -> "DailyTotals":
        return cls(
            0, np.zeros((0, d, len(RESULTS))), np.zeros((0, d)), np.zeros((0, n_covariates, 2))
        )

    def added(
        self, calendar: RowCalendar, more: list[tuple[Array, Array]], end: int
    ) -> "DailyTotals":
        """Return those of the twelve periods before the position ``end``.

        ``more`` has, for each of the arrays, some positions and what to add at them.
        """
        last = int(calendar.at(np.array([end - 1])).days[0])
        n_days = N_PERIODS * period_of(calendar)
        earlier = self.last - np.arange(len(self.results))[::-1]
        totals = []
        for old, (positions, new) in zip(self[1:], more, strict=True):
            days = calendar.at(positions).days if len(positions) else positions
            rows = np.append(earlier, days) - (last + 1 - n_days)
            total = np.zeros((n_days, *old.shape[1:]))
            np.add.at(total, rows[rows >= 0], np.concatenate([old, new])[rows >= 0])
            totals.append(total)
        return DailyTotals(last, *totals)
