"""Covariates for the days around holidays, on which fewer people work than the weekday says."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._input.names import listing, position_of
from skmvgam._input.time.stamps import DAY, SATURDAY
from skmvgam._input.time.steps import CLOCK, ELAPSED, Step
from skmvgam._utils.arrays import Array

_ONE_DAY = pd.Timedelta(days=1)


class Days:
    """Some rows' dates, and the holidays around them."""

    def __init__(self, dates: pd.DatetimeIndex, holidays: pd.DatetimeIndex) -> None:
        self.dates = dates
        self._holidays = holidays

    def is_holiday(self, days_later: int = 0) -> Array:
        return np.asarray((self.dates + days_later * _ONE_DAY).isin(self._holidays))

    def is_working(self, days_later: int = 0) -> Array:
        is_weekday = (self.dates.day_of_week + days_later) % 7 < SATURDAY
        return np.asarray(is_weekday & ~self.is_holiday(days_later))


def _bridge(days: Days) -> Array:
    """A single working day between days off. Two weekends are never that close."""
    return days.is_working() & ~days.is_working(-1) & ~days.is_working(1)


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
    names = [EXTRAS[position_of(name, EXTRAS, "calendar column")] for name in extra]
    return list(dict.fromkeys(names))


def dates_covered(
    dates: pd.DatetimeIndex, step: Step, ends: bool
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The first date in each row, and the first after it. With ``ends``, a row ends on its date."""
    if step.size <= DAY:
        return dates, dates + _ONE_DAY
    naive_step = Step(CLOCK if step.unit == ELAPSED else step.unit, step.size)
    if ends:
        return naive_step.shift(dates, -1) + _ONE_DAY, dates + _ONE_DAY
    return dates, naive_step.shift(dates, 1)


def count_between(
    first: pd.DatetimeIndex, beyond: pd.DatetimeIndex, holidays: pd.DatetimeIndex
) -> Array:
    """How many holidays there are from each first date until, but not on, the one beyond."""
    listed = np.unique(holidays.to_numpy("datetime64[us]"))
    n_before, n_until = (
        np.searchsorted(listed, dates.to_numpy("datetime64[us]")) for dates in (first, beyond)
    )
    return n_until - n_before
