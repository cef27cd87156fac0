"""Read the argument ``holidays``."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from skmvgam._input.names import listing
from skmvgam._input.parameters import import_extra
from skmvgam._input.time.stamps import read_timestamp

# A country's list is incomplete if it lacks a day that this share of its subdivisions keep.
_MOST = 0.75


def _country(code: str, years: list[int]) -> Any:
    country, _, subdivision = code.partition("-")
    try:
        calendars = import_extra("holidays", "holidays")
        return calendars.country_holidays(country, subdiv=subdivision or None, years=years)
    except NotImplementedError as error:
        raise ValueError(f"No holidays are known for {code!r}: {error}.") from None


def subdivision_note(holidays: Any, year: int) -> str | None:
    """Advice, if this is a country in which most people have holidays that its list lacks."""
    calendar = _country(holidays, [year]) if isinstance(holidays, str) else holidays
    country = getattr(calendar, "country", None)
    parts = getattr(calendar, "subdivisions", ())
    if not isinstance(country, str) or not parts or calendar.subdiv:
        return None

    codes = [f"{country}-{part}" for part in parts]
    counts = Counter(day for code in codes for day in _country(code, [year]))
    widely_kept = {day for day, count in counts.items() if count >= _MOST * len(parts)}
    lacking = sorted(widely_kept - set(_country(country, [year])))
    if not lacking:
        return None
    return (
        f"The holidays of {country!r} lack {listing(lacking, most=4)}, which most of it keeps. "
        f"Name a subdivision: {listing(codes)}."
    )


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
