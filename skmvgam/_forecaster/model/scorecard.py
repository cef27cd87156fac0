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
    is_aside = ~np.isnan(given) & ~is_sound
    is_covered = np.abs(scores) <= _EDGE
    errors = medians - outcomes
    misses = np.abs(errors)
    naive_misses = np.abs(naive - outcomes)
    columns = [is_sound, is_aside, is_covered, errors, misses, naive_misses]
    return np.nan_to_num(np.dstack(columns))


def period_of(calendar: RowCalendar) -> int:
    """Return how many of the calendar's `Dates.days` make a week, or one for longer rows."""
    step = calendar.timetable.step
    if step is None:
        return 1
    days_per_total = max(calendar.step_in_days, 1)
    return max(round(step.days_in_week / days_per_total), 1)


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
        """Return the totals of no days."""
        return cls(
            last=0,
            results=np.zeros((0, d, len(RESULTS))),
            n_outcomes=np.zeros((0, d)),
            n_odd=np.zeros((0, n_covariates, 2)),
        )

    def added(
        self, calendar: RowCalendar, more: list[tuple[Array, Array]], end: int
    ) -> "DailyTotals":
        """Return those of the twelve periods before the position ``end``.

        ``more`` has, for each of the arrays, some positions and what to add at them.
        """
        last_date = calendar.at(np.array([end - 1]))
        last = int(last_date.days[0])
        n_days = N_PERIODS * period_of(calendar)
        first = last + 1 - n_days
        ages = np.arange(len(self.results))[::-1]
        old_days = self.last - ages
        old_totals = (self.results, self.n_outcomes, self.n_odd)

        totals = []
        for old, (positions, new) in zip(old_totals, more, strict=True):
            new_days = calendar.at(positions).days if len(positions) else positions
            rows = np.append(old_days, new_days) - first
            is_kept = rows >= 0
            amounts = np.concatenate([old, new])[is_kept]
            total = np.zeros((n_days, *old.shape[1:]))
            np.add.at(total, rows[is_kept], amounts)
            totals.append(total)
        return DailyTotals(last, *totals)
