"""Runs of periods: the origins of a splitter, and the groups of a forecast's rows.

A frequency is a duration, or a pandas offset with an anchor, such as the start of each month.
"""

import datetime
import re
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from skmvgam._input.time.durations import Duration, as_duration
from skmvgam._input.time.stamps import from_microseconds, in_zone, local_clock, microseconds

Frequency: TypeAlias = Duration | pd.offsets.BaseOffset

_ANCHORED = re.compile(r"(\d*)(MS|ME|M|QS|QE|Q|YS|YE|Y|AS|A|W|w|B)(-[A-Za-z]{3})?")
# Older spellings, which some versions of pandas refuse.
_RENAMED = {"M": "ME", "Q": "QE", "Y": "YE", "A": "YE", "AS": "YS", "w": "W"}
_PROBE = pd.DatetimeIndex(["2001-01-01"])


def is_frequency(value: Any) -> bool:
    """Whether a value is of a type that can name one."""
    return isinstance(value, str | pd.offsets.BaseOffset | datetime.timedelta | np.timedelta64)


def shift(times: pd.DatetimeIndex, frequency: Frequency, count: int) -> pd.DatetimeIndex:
    """Move by ``count`` periods. Days and longer follow the local clock."""
    if isinstance(frequency, Duration):
        return frequency.shift(times, count)
    if not count:
        return times
    moved = [time + count * frequency for time in local_clock(times)]
    return in_zone(pd.DatetimeIndex(moved), times.tz)


def _as_frequency(value: Any, anchored: bool) -> Frequency | None:
    """With ``anchored``, ``"MS"`` leads to the next start of a month; otherwise it is a month."""
    if isinstance(value, str):
        if re.fullmatch(r"\d*m", value):  # a month to old versions of pandas, a minute to polars
            return None
        code = _ANCHORED.fullmatch(value.strip())
        if code and anchored:
            count, unit, anchor = code.groups(default="")
            value = count + _RENAMED.get(unit, unit) + anchor.upper()
        elif (duration := as_duration(value)) is not None:
            return duration
        try:
            value = to_offset(value)
        except ValueError:
            return None

    is_offset = isinstance(value, pd.offsets.BaseOffset)
    is_fixed = isinstance(value, pd.offsets.Tick | pd.offsets.Day)
    if is_offset and anchored and not is_fixed:
        return value
    # An offset that has no plain length, such as a business hour, is applied as pandas does.
    fallback = value if is_offset else None
    return as_duration(value) or fallback


def read_frequency(
    name: str, value: Any, *, anchored: bool, may_be_zero: bool = False
) -> Frequency:
    """Read a frequency that moves time forward."""
    frequency = _as_frequency(value, anchored)
    if frequency is None:
        raise ValueError(
            f"{name}={value!r} is not a frequency: give a pandas offset such as 'MS', '7D' or "
            "'15min'."
        )

    start = _PROBE[0]
    moved = shift(_PROBE, frequency, 1)[0]
    stays = moved == start
    if moved < start or (stays and not may_be_zero):
        raise ValueError(f"{name} must be positive; got {value!r}.")
    return frequency


def period_numbers(times: pd.DatetimeIndex, length: Duration, start: pd.Timestamp) -> np.ndarray:
    """For each time, how many whole periods have passed since ``start``."""
    origin = pd.DatetimeIndex([start])
    elapsed = microseconds(times) - microseconds(origin)
    numbers = np.floor(elapsed / length.nominal).astype(int)
    if length.nominal == length.microseconds:
        return numbers

    # Periods of the calendar vary in length, so the estimate may be a few out either way.
    estimates = np.unique(numbers)
    adjustments = np.arange(-3, 4)
    near = np.unique(estimates[:, None] + adjustments)
    starts = microseconds(period_starts(near, length, start))
    n_begun = np.searchsorted(starts, microseconds(times), side="right")
    return near[n_begun - 1]


def period_starts(numbers: np.ndarray, length: Duration, start: pd.Timestamp) -> pd.DatetimeIndex:
    """The times at which the periods with these numbers begin."""
    origin = pd.DatetimeIndex([start])
    if length.nominal == length.microseconds:
        instants = microseconds(origin) + numbers * length.nominal
        return from_microseconds(instants, start.tz)
    if length == Duration(days=length.days):
        clock = microseconds(local_clock(origin)) + numbers * length.nominal
        return in_zone(from_microseconds(clock), start.tz)

    starts = []
    for number in numbers:
        shifted = length.shift(origin, int(number))
        starts.append(shifted[0])
    return pd.DatetimeIndex(starts)


def period_labels(times: pd.DatetimeIndex, frequency: Frequency) -> pd.DatetimeIndex:
    """Label each time by its period, as ``resample`` does, at no cost for the empty periods."""
    if not len(times):
        return times
    if isinstance(frequency, Duration):
        first = local_clock(times).min().normalize()
        if frequency.months:
            first = first.replace(day=1)
        start = in_zone(pd.DatetimeIndex([first]), times.tz)[0]
        numbers = period_numbers(times, frequency, start)
        distinct, places = np.unique(numbers, return_inverse=True)
        starts = period_starts(distinct, frequency, start)
        return starts[places].as_unit(times.unit)

    # An anchored period is a day or longer, so pandas' own list of them is short.
    order = np.argsort(microseconds(times), kind="stable")
    in_order = pd.Series(0, index=times[order])
    periods = in_order.groupby(pd.Grouper(freq=frequency))
    sizes = periods.size()
    sorted_labels = sizes.index.repeat(sizes.to_numpy())
    return sorted_labels[np.argsort(order)]
