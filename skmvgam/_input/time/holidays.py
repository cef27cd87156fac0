"""Read the argument ``holidays``."""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._input.parameters import import_extra
from skmvgam._input.time.stamps import SATURDAY, read_timestamp
from skmvgam._utils.arrays import Array

# A day is a country's holiday if this share of its subdivisions keep it.
_MOST = 0.75


def _country(code: str, years: list[int]) -> Any:
    country, _, subdivision = code.partition("-")
    try:
        calendars = import_extra("holidays", "holidays")
        return calendars.country_holidays(country, subdiv=subdivision or None, years=years)
    except NotImplementedError as error:
        raise ValueError(f"No holidays are known for {code!r}: {error}.") from None


def _published(holidays: Any, years: list[int]) -> Any:
    """The calendar of the holidays package that the argument stands for, or None."""
    calendar = _country(holidays, years) if isinstance(holidays, str) else holidays
    return calendar if hasattr(calendar, "weekend_workdays") else None


@lru_cache(maxsize=1024)
def widely_kept(country: str, year: int) -> frozenset[Any]:
    """The days that a country's own list lacks, though most of its subdivisions keep them."""
    national = _country(country, [year])
    codes = [f"{country}-{part}" for part in national.subdivisions]
    counts = Counter(day for code in codes for day in _country(code, [year]))
    return frozenset(day for day in counts if counts[day] >= _MOST * len(codes)) - set(national)


def whole_country(holidays: Any) -> str | None:
    """The code of the country that the argument stands for, unless it names a subdivision."""
    calendar = _published(holidays, [])
    country = getattr(calendar, "country", None)
    return country if isinstance(country, str) and not calendar.subdiv else None


def working_week(holidays: Any, dates: pd.DatetimeIndex) -> tuple[Array, Array]:
    """Flag the dates that are in a weekend, and those of them that are worked all the same."""
    calendar = _published(holidays, dates.year.unique().tolist())
    if calendar is None:
        return np.asarray(dates.day_of_week >= SATURDAY), np.zeros(len(dates), dtype=bool)
    # A sum of calendars has no week of its own.
    calendar = getattr(calendar, "holidays", [calendar])[0]
    for year in dates.year.unique():
        calendar.get(f"{year}-01-01")  # which fills in that year's worked days
    is_weekend = np.array([calendar.is_weekend(day) for day in dates.date], dtype=bool)
    return is_weekend, is_weekend & dates.isin(pd.DatetimeIndex(list(calendar.weekend_workdays)))


def _local_date(value: Any, zone: str | None) -> Any:
    """Midnight in its own zone is that date. Any other instant is read on the local clock."""
    time = read_timestamp(value, "holidays")
    if zone and time.tz and time != time.normalize():
        time = time.tz_convert(zone)
    return time.date()


def holiday_dates(holidays: Any, years: list[int], zone: str | None) -> pd.DatetimeIndex:
    """The dates that the argument stands for, in these years at least."""
    dates = [] if holidays is None else holidays
    if isinstance(dates, str):
        dates = _country(dates, years)
    elif hasattr(dates, "columns"):
        raise ValueError("holidays is a table. Pass its column of dates, as in table['date'].")
    elif isinstance(dates, Mapping):  # a calendar of the holidays package fills as it is asked
        days = pd.date_range(f"{min(years)}-01-01", f"{max(years)}-12-31").date
        dates = [*(day for day in days if day in dates), *dates]
    elif hasattr(dates, "to_pylist"):
        dates = dates.to_pylist()
    dates = dates if isinstance(dates, Iterable) else [dates]
    return pd.DatetimeIndex([_local_date(value, zone) for value in dates])
