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
    calendar = holidays
    if isinstance(holidays, str):
        calendar = _country(holidays, years)
    return calendar if hasattr(calendar, "weekend_workdays") else None


@lru_cache(maxsize=1024)
def widely_kept(country: str, year: int) -> frozenset[Any]:
    """The days that a country's own list lacks, though most of its subdivisions keep them."""
    national = _country(country, [year])
    codes = [f"{country}-{part}" for part in national.subdivisions]
    counts: Counter[Any] = Counter()
    for code in codes:
        for day in _country(code, [year]):
            counts[day] += 1

    fewest = _MOST * len(codes)
    common = frozenset(day for day in counts if counts[day] >= fewest)
    return common - set(national)


def whole_country(holidays: Any) -> str | None:
    """The code of the country that the argument stands for, unless it names a subdivision."""
    calendar = _published(holidays, [])
    country = getattr(calendar, "country", None)
    return country if isinstance(country, str) and not calendar.subdiv else None


def working_week(holidays: Any, dates: pd.DatetimeIndex) -> tuple[Array, Array]:
    """Flag the dates that are in a weekend, and those of them that are worked all the same."""
    years = dates.year.unique().tolist()
    calendar = _published(holidays, years)
    if calendar is None:
        is_weekend = np.asarray(dates.day_of_week >= SATURDAY)
        return is_weekend, np.zeros(len(dates), dtype=bool)

    # A sum of calendars has no week of its own.
    calendar = getattr(calendar, "holidays", [calendar])[0]
    for year in years:
        calendar.get(f"{year}-01-01")  # which fills in that year's worked days
    flags = [calendar.is_weekend(day) for day in dates.date]
    is_weekend = np.array(flags, dtype=bool)
    worked = pd.DatetimeIndex(list(calendar.weekend_workdays))
    return is_weekend, is_weekend & dates.isin(worked)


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
        first = f"{min(years)}-01-01"
        last = f"{max(years)}-12-31"
        days = pd.date_range(first, last).date
        in_years = [day for day in days if day in dates]
        dates = [*in_years, *dates]
    elif hasattr(dates, "to_pylist"):
        dates = dates.to_pylist()

    if not isinstance(dates, Iterable):
        dates = [dates]
    return pd.DatetimeIndex([_local_date(value, zone) for value in dates])
