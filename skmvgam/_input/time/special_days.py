"""Covariates for the days around holidays, on which fewer people work than the weekday says."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._input.names import listing, position_of
from skmvgam._input.time.holidays import working_week
from skmvgam._input.time.stamps import DAY
from skmvgam._input.time.steps import CLOCK, ELAPSED, Step
from skmvgam._utils.arrays import TINY, Array

SUNDAY = 6
#: The type of day that follows the weekdays.
HOLIDAY = 7
_ONE_DAY = pd.Timedelta(days=1)
# A day of the weekend that is worked counts as the one that is this many after the weekend.
_MIDWEEK = 3


class Days:
    """Some rows' dates, and which days around them are worked.

    ``week`` is the argument ``holidays`` if the weekend is to be its country's, and else None.
    """

    def __init__(self, dates: pd.DatetimeIndex, holidays: pd.DatetimeIndex, week: Any) -> None:
        self.dates = dates
        # Whole weeks from a Monday, with one to spare on each side.
        earliest = dates.min()
        first = earliest - (earliest.day_of_week + 7) * _ONE_DAY
        self._places = np.asarray((dates - first).days)
        n_weeks = self._places.max() // 7 + 2
        span = pd.date_range(first, periods=7 * n_weeks)

        self._is_holiday = np.asarray(span.isin(holidays))
        self._is_weekend, self._is_worked = working_week(week, span)

    def is_holiday(self, days_later: int = 0) -> Array:
        return self._is_holiday[self._places + days_later]

    def is_weekend(self, days_later: int = 0) -> Array:
        """Flag the days of the weekend that are not worked."""
        is_off = self._is_weekend & ~self._is_worked
        return is_off[self._places + days_later]

    def is_working(self, days_later: int = 0) -> Array:
        return ~self.is_weekend(days_later) & ~self.is_holiday(days_later)

    def weekend_ends(self) -> Array:
        """The last weekday of the weekend, in each date's week. Some countries have moved it."""
        is_weekend = self._is_weekend.reshape(-1, 7)
        by_week = (is_weekend * np.arange(7)).max(axis=1)
        return by_week[self._places // 7]

    def weekdays(self, weekend_end: int = SUNDAY) -> Array:
        """The weekday that each date acts as, in a week whose weekend ends on this one."""
        since_weekend = np.asarray(self.dates.day_of_week) - self.weekend_ends()
        is_worked = self._is_worked[self._places]
        since_weekend[is_worked] = _MIDWEEK
        return (weekend_end + since_weekend) % 7


def _bridge(days: Days) -> Array:
    """A single working day between days off. Two weekends are never that close."""
    follows_day_off = ~days.is_working(-1)
    precedes_day_off = ~days.is_working(1)
    return days.is_working() & follows_day_off & precedes_day_off


def _before_holiday(days: Days) -> Array:
    return days.is_working() & days.is_holiday(1)


def _after_holiday(days: Days) -> Array:
    return days.is_working() & days.is_holiday(-1)


def _christmas(days: Days) -> Array:
    """The working days from 24 December to 2 January."""
    dates = days.dates
    ends_year = (dates.month == 12) & (dates.day >= 24)
    starts_year = (dates.month == 1) & (dates.day <= 2)
    return days.is_working() & (ends_year | starts_year)


FLAGS: dict[str, Callable[[Days], Array]] = {
    "bridge": _bridge,
    "before_holiday": _before_holiday,
    "after_holiday": _after_holiday,
    "christmas": _christmas,
}
COUNT = "n_holidays"
EXTRAS = [*FLAGS, COUNT]


def read_extras(extra: Any) -> list[str]:
    """The names of the extra columns, in the order given."""
    if isinstance(extra, str):
        extra = EXTRAS if extra == "all" else [extra]
    if not isinstance(extra, Sequence):
        raise ValueError(f"extra must be 'all', or a list of {listing(EXTRAS)}; got {extra!r}.")

    names = []
    for name in extra:
        position = position_of(name, EXTRAS, "calendar column")
        names.append(EXTRAS[position])
    return list(dict.fromkeys(names))


def dates_covered(
    dates: pd.DatetimeIndex, step: Step, ends: bool
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The first date in each row, and the first after it. With ``ends``, a row ends on its date."""
    if step.size <= DAY:
        return dates, dates + _ONE_DAY

    unit = CLOCK if step.unit == ELAPSED else step.unit
    naive_step = Step(unit, step.size)
    if ends:
        previous_ends = naive_step.shift(dates, -1)
        return previous_ends + _ONE_DAY, dates + _ONE_DAY
    return dates, naive_step.shift(dates, 1)


def count_between(
    first: pd.DatetimeIndex, beyond: pd.DatetimeIndex, holidays: pd.DatetimeIndex
) -> Array:
    """How many holidays there are from each first date until, but not on, the one beyond."""
    listed = np.unique(holidays.to_numpy("datetime64[us]"))
    n_before = np.searchsorted(listed, first.to_numpy("datetime64[us]"))
    n_until = np.searchsorted(listed, beyond.to_numpy("datetime64[us]"))
    return n_until - n_before


def evidence_of_effect(counts: Array, outcomes: Array) -> float:
    """How well the changes in some counts ``(n,)`` explain those in outcomes ``(n, d)``.

    It is the squared correlation, summed over the series. Changes leave out trends and seasons.
    """
    steps = np.diff(counts)
    changes = np.nan_to_num(np.diff(outcomes, axis=0))
    products = steps @ changes
    step_squares = steps @ steps
    change_squares = (changes**2).sum(axis=0)
    squared_correlations = products**2 / (step_squares * change_squares + TINY)
    return float(squared_correlations.sum())
