"""Read timestamps in any of their forms, and move between instants and the local clock."""

import datetime
import re
from math import inf
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from skmvgam._input.columns import is_date_text
from skmvgam._input.frames import as_column
from skmvgam._input.time_text import as_iso
from skmvgam._utils.arrays import Array

#: Times are floats of microseconds since 1970, which hold them exactly for over two centuries.
HOUR = 3_600_000_000.0
DAY = 24 * HOUR
#: Its number among the weekdays, which start from Monday's zero.
SATURDAY = 5

_ISO = re.compile(r"\d{4}-\d\d(-\d\d([ T]\d\d.*)?)?|\d{4}|\d{8}(T\d\d.*)?")
_USUAL = re.compile(r"\d{4}-\d\d-\d\d([ T]([01]\d|2[0-3]):[\d:.]+(Z|[-+][\d:]+)?)?")
_MONTH = re.compile(r"\s*\d{4}-(0[1-9]|1[0-2])\s*")
_ZONED = re.compile(r".*[ T].*\d\s*(Z|[-+]\d\d(:?\d\d)?)")
_UTC = {"Z", "+00", "+0000", "+00:00"}
_SAMPLE = 200  # values, from which a column is judged to hold times


def zone_name(zone: Any) -> str | None:
    """A name from which pandas can make this time zone again."""
    if zone is None:
        return None
    fixed_offset = zone.utcoffset(None)
    if fixed_offset is not None and str(zone) != "UTC":
        return str(datetime.timezone(fixed_offset))
    # dateutil's zones have no name, only the path of their file.
    file = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", str(zone))
    return f"dateutil/{file[1]}" if file else str(zone)


def check_zone(zone: Any) -> None:
    try:
        pd.Timestamp(0, tz=zone)
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"Unknown time zone: {error}. Use a name such as 'Europe/Paris'."
        ) from None


def is_time_dtype(dtype: Any) -> bool:
    return dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype)


def holds_times(values: pd.Series | pd.Index) -> bool:
    """The one test for timestamps, in any of their forms. Text counts if it starts with a date."""
    if is_time_dtype(values.dtype):
        return True
    if isinstance(values.dtype, pd.CategoricalDtype):
        return holds_times(values.dtype.categories)
    if values.dtype.kind not in "OU":
        return False
    sample = pd.Series(values.array[:_SAMPLE]).dropna()
    if sample.empty:
        return False
    if all(isinstance(value, str) for value in sample):
        return all(is_date_text(text) or _MONTH.fullmatch(text) for text in sample)
    return all(isinstance(value, datetime.date | pd.Period | np.datetime64) for value in sample)


def is_time_index(index: pd.Index | None) -> bool:
    return index is not None and index.nlevels == 1 and holds_times(index)


def _no_clock(what: str) -> ValueError:
    return ValueError(
        f"{what} has UTC offsets, which do not say when clocks change. Set tz, or give the "
        "times their zone: pandas.to_datetime(..., utc=True).tz_convert('Europe/Berlin')."
    )


def _as_iso_text(text: str, what: str) -> tuple[str, int]:
    """ISO 8601 text, and the days to add to it."""
    text = text.strip()
    if _USUAL.fullmatch(text):
        return text, 0
    rewritten = as_iso(text)
    if rewritten is not None:
        return rewritten
    if _ISO.fullmatch(text):
        return text, 0
    raise ValueError(
        f"{what} has the text {text!r}, which is ambiguous or not a time. Text is read if "
        "it starts with the year or names the month, as in '2019-04-03 13:00' or "
        "'3 Apr 2019'. Convert any other with pandas.to_datetime(..., format=...), and drop any "
        "row that has no time."
    )


def _parse_text(given: list[str], what: str, most_offsets: float = inf) -> pd.DatetimeIndex:
    """Text with several UTC offsets is read as UTC."""
    rewritten = [_as_iso_text(value, what) for value in given]
    text = [iso for iso, _ in rewritten]
    extra_days = np.array([days for _, days in rewritten])

    matches = [_ZONED.fullmatch(value) for value in text]
    zoned = [match is not None for match in matches]
    offsets = {match[1] for match in matches if match}
    if len(offsets) > most_offsets and not offsets <= _UTC:
        raise _no_clock(what)
    if any(zoned) and not all(zoned):
        raise ValueError(
            f"{what} mixes times with a zone, such as {text[zoned.index(True)]!r}, and times "
            f"without, such as {text[zoned.index(False)]!r}."
        )

    parsed = pd.to_datetime(text, format="ISO8601", utc=len(offsets) > 1, errors="coerce")
    if parsed.hasnans:
        raise ValueError(f"{what} has the text {given[parsed.isna().argmax()]!r}: no such time.")
    if extra_days.any():
        parsed += pd.to_timedelta(extra_days, "D")
    return parsed


def read_timestamp(value: Any, what: str) -> pd.Timestamp:
    if isinstance(value, str):
        return _parse_text([value], what)[0]
    if pd.isna(value) is True or not holds_times(pd.Series([value])):
        raise ValueError(f"{what} must be a time; got {value!r}.")
    return value.start_time if isinstance(value, pd.Period) else pd.Timestamp(value)


def _from_objects(values: pd.Series, what: str, most_offsets: float) -> pd.DatetimeIndex:
    """Python's dates and datetimes, each of which may have a zone of its own."""
    zones = {str(getattr(value, "tzinfo", None)) for value in values}
    is_mixed = len(zones) > 1
    if is_mixed and "None" in zones:
        raise ValueError(f"{what} mixes times with and without a zone.")
    if is_mixed and len(zones) > most_offsets:
        raise _no_clock(what)
    return pd.DatetimeIndex(pd.to_datetime(values.tolist(), utc=is_mixed))


def _from_column(values: pd.Series, what: str, most_offsets: float) -> pd.DatetimeIndex:
    """The timestamps of a column of any type."""
    n_missing = int(values.isna().sum())
    if n_missing:
        first = values.isna().argmax()
        raise ValueError(
            f"{what} has {n_missing} missing (NaT) value(s). The first is in row {first}, "
            "counting from 0. Drop the rows without a time: table.dropna(subset=column)."
        )
    if isinstance(values.dtype, pd.PeriodDtype):
        return pd.DatetimeIndex(values.dt.to_timestamp())
    if isinstance(values.dtype, pd.CategoricalDtype | pd.ArrowDtype):
        values = values.astype(object)

    kind = types.infer_dtype(values)
    if values.empty and values.dtype.kind != "M":
        return pd.DatetimeIndex([])
    if kind == "period":
        return pd.DatetimeIndex([period.start_time for period in values])
    if kind == "string":
        # A long table repeats each time, so each is parsed once.
        codes, distinct = pd.factorize(values)
        return _parse_text(distinct.tolist(), what, most_offsets)[codes]
    if kind not in ("datetime64", "datetime", "date"):
        raise ValueError(f"{what} must hold timestamps, but has values such as {values.iloc[0]!r}.")
    if values.dtype == object:
        return _from_objects(values, what, most_offsets)
    return pd.DatetimeIndex(values)


def as_times(values: Any, what: str, most_offsets: float = inf) -> pd.DatetimeIndex:
    """One time, or any list of them.

    A caller that needs the local clock, and has no zone for it, limits the bare UTC offsets.
    """
    if isinstance(values, pd.DatetimeIndex) and not values.hasnans:
        return values
    listed = values if types.is_list_like(values) else [values]
    column = listed.to_series() if isinstance(listed, pd.Index) else as_column(listed)
    return _from_column(column, what, most_offsets).rename(getattr(values, "name", None))


def microseconds(times: pd.DatetimeIndex) -> Array:
    """The instants, as numbers."""
    return np.asarray(times.as_unit("us").asi8, dtype=float)


def from_microseconds(values: Array, zone: Any = None) -> pd.DatetimeIndex:
    """The inverse of `microseconds`."""
    times = pd.DatetimeIndex(np.rint(values).astype("int64").view("datetime64[us]"))
    return times if zone is None else times.tz_localize("UTC").tz_convert(zone)


def local_clock(times: pd.DatetimeIndex, zone: Any = None) -> pd.DatetimeIndex:
    """What the clock shows in ``zone``, which by default is the times' own."""
    if times.tz is None:
        return times
    return times.tz_convert(zone or times.tz).tz_localize(None)


def in_zone(clock: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """A repeated clock time means its first occurrence, and a skipped one the moment after."""
    if zone is None:
        return clock
    first = np.ones(len(clock), dtype=bool)
    return clock.tz_localize(zone, ambiguous=first, nonexistent="shift_forward")


def repeat_advice(times: pd.DatetimeIndex) -> str:
    """A sentence on why rows that are not of different series might share their times."""
    if local_clock(times).is_normalized:
        return (
            " These are only dates. If another column has the hour or the period, add it, as in "
            "pandas.to_datetime(date) + (period - 1) * pandas.Timedelta('30min')."
        )
    if times.tz is None:
        return " If clocks went back then, give the times a zone, with tz_localize."
    return ""


def check_increasing(times: pd.DatetimeIndex, what: str = "The rows") -> None:
    """Refuse times that repeat, or that are out of order."""
    wrong = np.flatnonzero(np.diff(microseconds(times)) <= 0)
    if not wrong.size:
        return
    first, second = times[wrong[0] : wrong[0] + 2]
    if first == second:
        advice = repeat_advice(times)
        raise ValueError(f"{what} must not repeat a time, but {first} is repeated.{advice}")
    raise ValueError(
        f"{what} must be sorted by time, but {second} comes after {first}. Use sort_index, or "
        "sort_values."
    )


def check_same_kind(zone: Any, other: Any, what: str, other_what: str) -> None:
    """Refuse to compare times that have a zone with times that have none."""
    if zone is None and other is not None:
        raise ValueError(f"{what} have no time zone, but {other_what} do. Use tz_localize.")
    if zone is not None and other is None:
        raise ValueError(f"{what} have a time zone, but {other_what} do not. Use tz_localize.")


def has_fixed_offset(zone: str | None) -> bool:
    """Whether a zone's name is only a UTC offset, which may be that of one season."""
    return zone is not None and zone.startswith("UTC")


def check_same_season(times: pd.DatetimeIndex, zone: str | None, what: str) -> None:
    """Refuse later times which show that the training times' fixed offset was one season's."""
    own = zone_name(times.tz)
    if own is None or not has_fixed_offset(zone) or (zone == "UTC" and not has_fixed_offset(own)):
        return
    has_changed = abs(local_clock(times) - local_clock(times, zone)) == pd.Timedelta(hours=1)
    if has_changed.any():
        raise ValueError(
            f"{what} has the time {times[has_changed][0]}, but the training times were in {zone}. "
            f"If the clocks have changed, set tz and fit again. If not, use tz_convert({zone!r})."
        )
