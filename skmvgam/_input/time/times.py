"""Read timestamps."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from skmvgam._input.columns import is_date_text
from skmvgam._input.frames import Columns, as_column, as_frame, index_of
from skmvgam._input.names import suggestion
from skmvgam._input.parameters import check_integer, is_integer
from skmvgam._input.time_text import as_iso
from skmvgam._utils.arrays import Array

_ISO = re.compile(r"\d{4}-\d\d(-\d\d([ T]\d\d.*)?)?|\d{4}|\d{8}(T\d\d.*)?")
_USUAL = re.compile(r"\d{4}-\d\d-\d\d([ T]([01]\d|2[0-3]):[\d:.]+(Z|[-+][\d:]+)?)?")
_ZONED = re.compile(r".*[ T].*\d\s*(Z|[-+]\d\d(:?\d\d)?)")
_DURATIONS = (datetime.timedelta, np.timedelta64)
#: In microseconds.
DAY = 86_400_000_000.0
_SAMPLE = 200
_UTC = ("Z", "+00", "+0000", "+00:00")


def zone_name(zone: Any) -> str | None:
    """A name from which pandas can make this time zone again."""
    if zone is not None and (offset := zone.utcoffset(None)) is not None and str(zone) != "UTC":
        return str(datetime.timezone(offset))
    file = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", str(zone))  # dateutil's have no name
    return f"dateutil/{file[1]}" if file else zone and str(zone)


def holds_times(values: pd.Series | pd.Index) -> bool:
    """The one test for timestamps, in any of their forms. Text counts if it starts with a date."""
    if values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype):
        return True
    if isinstance(values.dtype, pd.CategoricalDtype):
        return holds_times(values.dtype.categories)
    if values.dtype.kind not in "OU" or not len(some := pd.Series(values.array[:_SAMPLE]).dropna()):
        return False
    if all(isinstance(value, str) for value in some):
        return all(is_date_text(value) for value in some)
    return all(isinstance(value, datetime.date | pd.Period | np.datetime64) for value in some)


def _parse_text(text: list[str], what: str, need_zone: bool = False) -> pd.DatetimeIndex:
    given, text, days = text, [value.strip() for value in text], np.zeros(len(text), dtype=int)
    for i, value in enumerate(text):
        if _USUAL.fullmatch(value):
            continue
        if read := as_iso(value):
            text[i], days[i] = read
        elif not _ISO.fullmatch(value):
            raise ValueError(
                f"{what} has the text {value!r}, which is ambiguous or not a time. Text is read if "
                "it starts with the year or names the month, as in '2019-04-03 13:00' or "
                "'3 Apr 2019'. Convert any other with pandas.to_datetime(..., format=...)."
            )
    matches = [_ZONED.fullmatch(value) for value in text]
    zoned, offsets = [bool(match) for match in matches], {match[1] for match in matches if match}
    if need_zone and not offsets <= set(_UTC):
        raise ValueError(f"{what} has UTC offsets, which do not say when clocks change. Set tz.")
    if any(zoned) and not all(zoned):
        raise ValueError(
            f"{what} mixes times with a zone, such as {text[zoned.index(True)]!r}, and times "
            f"without, such as {text[zoned.index(False)]!r}."
        )
    parsed = pd.to_datetime(text, format="ISO8601", utc=len(offsets) > 1, errors="coerce")
    if parsed.hasnans:
        raise ValueError(f"{what} has the text {given[parsed.isna().argmax()]!r}: no such time.")
    return parsed + pd.to_timedelta(days, "D") if days.any() else parsed


def read_timestamp(value: Any, what: str) -> pd.Timestamp:
    if isinstance(value, str):
        return _parse_text([value], what)[0]
    if pd.isna(value) is True or not holds_times(pd.Series([value])):
        raise ValueError(f"{what} must be a time; got {value!r}.")
    return value.start_time if isinstance(value, pd.Period) else pd.Timestamp(value)


def _as_times(values: pd.Series, what: str, need_zone: bool) -> pd.DatetimeIndex:
    if missing := int(values.isna().sum()):
        raise ValueError(f"{what} has {missing} missing (NaT) value(s).")
    if isinstance(values.dtype, pd.PeriodDtype):
        return pd.DatetimeIndex(values.dt.to_timestamp())
    if isinstance(values.dtype, pd.CategoricalDtype | pd.ArrowDtype):
        values = values.astype(object)
    kind = types.infer_dtype(values)
    if kind == "period":
        return pd.DatetimeIndex([period.start_time for period in values])
    if kind == "string":
        return _parse_text(values.tolist(), what, need_zone)
    if kind not in ("datetime64", "datetime", "date", "empty"):
        raise ValueError(f"{what} must hold timestamps, but has values such as {values.iloc[0]!r}.")
    if values.dtype == object:
        zones = {str(getattr(value, "tzinfo", None)) for value in values}
        if len(zones) > 1 and need_zone:
            raise ValueError(f"{what} has times in several zones. Set tz.")
        if len(zones) > 1 and "None" in zones:
            raise ValueError(f"{what} mixes times with and without a zone.")
        return pd.DatetimeIndex(pd.to_datetime(values.tolist(), utc=len(zones) > 1))
    return pd.DatetimeIndex(values)


def as_times(values: Any, what: str) -> pd.DatetimeIndex:
    """One time, or any list of them."""
    listed = values if types.is_list_like(values) else [values]
    column = listed.to_series() if isinstance(listed, pd.Index) else as_column(listed)
    return _as_times(column, what, need_zone=False).rename(getattr(values, "name", None))


def is_time_index(index: pd.Index | None) -> bool:
    return index is not None and index.nlevels == 1 and holds_times(index)


def has_time_index(X: Any) -> bool:
    return is_time_index(index_of(X))


def sole_time_column(X: Any) -> Any:
    """The only column or level of timestamps, where the index itself cannot hold the times."""
    index = index_of(X)
    if is_time_index(index):
        return None
    return found[0] if len(found := _time_columns(X)) == 1 else None


def read_times(X: Any, column: Any, need_zone: bool = False) -> pd.DatetimeIndex:
    """The timestamps of ``X``: the named column or index level, or else the index.

    Text with several UTC offsets is read as UTC. With ``need_zone``, offsets are refused.
    """
    index = index_of(X)
    if column is None:
        if index is None or types.is_numeric_dtype(index) or index.nlevels > 1:
            raise ValueError("X has no DatetimeIndex. Name its timestamp column with time=.")
        return _as_times(index.to_series(), "The index of X", need_zone)
    columns = Columns(as_frame(X))
    if str(column) in columns:
        return _as_times(columns[str(column)], f"Column {column!r}", need_zone)
    if index is not None and column in index.names:
        return _as_times(index.get_level_values(column).to_series(), f"Index {column!r}", need_zone)
    raise ValueError(f"X has no time column {column!r}. {suggestion(column, columns.names)}")


def _time_columns(X: Any) -> list[Any]:
    """The index levels and columns that hold timestamps. Text counts only if nothing else does."""
    frame, index = as_frame(X), index_of(X)
    levels = zip(index.names, index.levels, strict=True) if isinstance(index, pd.MultiIndex) else []
    others = frame.iloc[:, [dtype.kind not in "biuf" for dtype in frame.dtypes]]
    found = {n: v for n, v in [*levels, *others.items()] if n is not None and holds_times(v)}
    typed = [
        n for n, v in found.items() if v.dtype.kind == "M" or isinstance(v.dtype, pd.PeriodDtype)
    ]
    return typed or list(found)


def find_times(X: Any) -> Array | None:
    """The rows' times as integers, if the index or the first time column has them all."""
    candidates = [None] if has_time_index(X) else _time_columns(X)
    try:
        return np.asarray(read_times(X, candidates[0]).asi8) if candidates else None
    except ValueError:  # times are only a guide here, so missing ones are no error
        return None


def microseconds(times: pd.DatetimeIndex) -> Array:
    """Since 1970, as floats, which hold them exactly for over two centuries."""
    return np.asarray(times.as_unit("us").asi8, dtype=float)


def usual_step(times: Array) -> float:
    """The median time between rows; the shorter one, if there are two."""
    steps = np.diff(times)
    return float(np.quantile(steps[steps > 0], 0.5, method="lower")) if (steps > 0).any() else 1.0


def check_increasing(times: pd.DatetimeIndex, what: str = "The rows") -> None:
    if (wrong := np.flatnonzero(np.diff(microseconds(times)) <= 0)).size:
        first, second = times[wrong[0]], times[wrong[0] + 1]
        if first == second:
            raise ValueError(f"{what} must not repeat a time, but {first} is repeated.")
        raise ValueError(f"{what} must be sorted by time, but {second} comes after {first}.")


def check_same_kind(zone: Any, other: Any, what: str, other_what: str) -> None:
    """Refuse to compare times that have a zone with times that have none."""
    if (zone is None) != (other is None):
        has, lacks = ("have no", "do") if zone is None else ("have a", "do not")
        raise ValueError(f"{what} {has} time zone, but {other_what} {lacks}. Use tz_localize.")


def read_duration(name: str, value: Any, may_be_zero: bool = False) -> pd.Timedelta:
    """Elapsed time: a day is always 24 hours."""
    text = value.freqstr if isinstance(value, pd.offsets.Day | pd.offsets.Tick) else value
    text = f"1{text}" if isinstance(text, str) and text.isalpha() else text
    has_unit = isinstance(text, str) and not re.fullmatch(r"[-+\d.\s]*", text)
    try:
        duration = pd.Timedelta(text) if has_unit or isinstance(text, _DURATIONS) else pd.NaT
    except ValueError:
        duration = pd.NaT
    if not (duration > pd.Timedelta(0) or (may_be_zero and duration == pd.Timedelta(0))):
        raise ValueError(f"{name} must be a positive duration, such as '24h'; got {value!r}.")
    return duration


def read_length(name: str, value: Any, least_rows: int) -> tuple[int, float]:
    """A number of rows, or else a duration in microseconds."""
    if is_integer(value):
        check_integer(name, value, least_rows)
        return int(value), 0.0
    return 0, read_duration(name, value, may_be_zero=not least_rows) / pd.Timedelta("1us")


def on_local_clock(times: pd.DatetimeIndex, zone: str | None) -> Array:
    return microseconds(times.tz_convert(zone).tz_localize(None) if zone else times)


def slots_of(local: Array, period: float, n_slots: int) -> Array:
    """Positions in a cycle. A time that is a little early stays in its slot."""
    width = period / n_slots
    return ((local + width / 4) // width % n_slots).astype(int)
