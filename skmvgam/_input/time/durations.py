"""The one reader of a length of time: a delay, lag, half-life, period, block or horizon."""

import datetime
import re
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._input.parameters import check_integer, is_integer
from skmvgam._input.time.stamps import DAY, HOUR, in_zone, local_clock
from skmvgam._utils.schema import require, stored

#: The average month of the Gregorian calendar, in microseconds.
MEAN_MONTH = 365.2425 * DAY / 12
_SECOND = HOUR / 3600


@stored("Duration")
@dataclass(frozen=True)
class Duration:
    """Months, days and business days follow the local clock. Microseconds are elapsed time."""

    months: int = 0
    days: int = 0
    business_days: int = 0
    microseconds: float = 0.0

    def _check_stored(self) -> None:
        require(min(astuple(self)) >= 0, "a length is negative")

    def __add__(self, other: "Duration") -> "Duration":
        return Duration(
            months=self.months + other.months,
            days=self.days + other.days,
            business_days=self.business_days + other.business_days,
            microseconds=self.microseconds + other.microseconds,
        )

    @property
    def nominal(self) -> float:
        """The average length, in microseconds."""
        days = self.days + self.business_days * 7 / 5
        return self.months * MEAN_MONTH + days * DAY + self.microseconds

    @property
    def follows_clock(self) -> bool:
        """Whether its length in elapsed time depends on where it starts."""
        return bool(self.months or self.days or self.business_days)

    def shift(self, times: pd.DatetimeIndex, count: int = 1) -> pd.DatetimeIndex:
        """The times that are ``count`` of these later."""
        if count and self.follows_clock:
            clock = local_clock(times)
            if self.months:
                clock += pd.DateOffset(months=count * self.months)
            if self.business_days:
                clock += pd.offsets.BusinessDay(count * self.business_days)
            clock += pd.Timedelta(days=count * self.days)
            times = in_zone(clock, times.tz)
        elapsed = pd.Timedelta(round(count * self.microseconds), "us")
        return times + elapsed


# pandas' codes for frequencies, in which case matters: "MS" is a month, and "ms" a millisecond.
_CODES = {
    "M MS ME": Duration(months=1),
    "Q QS QE": Duration(months=3),
    "Y YS YE A AS": Duration(months=12),
    "ms L": Duration(microseconds=_SECOND / 1000),
    "m T": Duration(microseconds=60 * _SECOND),
}
# Words and other abbreviations, in any case.
_WORDS = {
    "y yr yrs year years": Duration(months=12),
    "q quarter quarters": Duration(months=3),
    "mo mon mth month months": Duration(months=1),
    "w wk wks week weeks": Duration(days=7),
    "d day days": Duration(days=1),
    "b bd bday bdays businessday businessdays weekday weekdays": Duration(business_days=1),
    "h hr hrs hour hours": Duration(microseconds=HOUR),
    "min mins minute minutes": Duration(microseconds=60 * _SECOND),
    "s sec secs second seconds": Duration(microseconds=_SECOND),
}
_BY_CODE = {name: unit for names, unit in _CODES.items() for name in names.split()}
_BY_WORD = {name: unit for names, unit in _WORDS.items() for name in names.split()}
_PART = re.compile(r"(\d+\.?\d*|\.\d+)?([A-Za-z]+)")
_ISO_DATE = re.compile(r"P((?:\d+[YMWD])*)(?:T(.+))?")
_ANCHOR = re.compile(r"-[A-Za-z]{3}$")  # as in "W-MON" and "QS-JAN"
_OFFSETS = [
    ((pd.offsets.MonthBegin, pd.offsets.MonthEnd), Duration(months=1)),
    ((pd.offsets.QuarterBegin, pd.offsets.QuarterEnd), Duration(months=3)),
    ((pd.offsets.YearBegin, pd.offsets.YearEnd), Duration(months=12)),
    ((pd.offsets.Week,), Duration(days=7)),
    ((pd.offsets.Day,), Duration(days=1)),
]
_RELATIVE_UNITS = ("years", "months", "weeks", "days", "hours", "minutes", "seconds")


def _multiple(unit: Duration, count: float) -> Duration:
    """A fraction of days is elapsed time. A fraction of months or business days means nothing."""
    if count == int(count):
        parts = [int(count) * part for part in astuple(unit)]
        return Duration(*parts)

    months = count * unit.months
    if unit.business_days or months != int(months):
        raise ValueError
    if months:
        return Duration(months=int(months))
    return Duration(microseconds=float(round(count * unit.nominal)))


def _from_elapsed(length: pd.Timedelta) -> Duration:
    """A ``Timedelta`` cannot tell a day from 24 hours, and whole days are the likelier meaning."""
    if length is pd.NaT:
        raise ValueError
    days, rest = divmod(length, pd.Timedelta(days=1))
    if rest:
        return Duration(microseconds=length / pd.Timedelta(1, "us"))
    return Duration(days=int(days))


def _unit_named(name: str) -> Duration | None:
    """Return the unit that a code or else a word stands for, or None."""
    return _BY_CODE.get(name) or _BY_WORD.get(name.lower())


def _from_text(text: str) -> Duration:
    """Read ``"36h"``, ``"2 weeks"``, ``"1h30min"``, ``"MS"``, ``"P1M"`` or ``"01:30:00"``."""
    compact = "".join(text.split())
    compact = _ANCHOR.sub("", compact).removeprefix("+")
    iso = _ISO_DATE.fullmatch(compact)
    if iso:
        # After the "T" of ISO 8601, an "M" is a minute.
        date_part, time_part = iso.groups(default="")
        compact = date_part + time_part.replace("M", "min")

    parts = _PART.findall(compact)
    units = [_unit_named(name) for _, name in parts]
    matched = "".join(count + name for count, name in parts)
    if parts and None not in units and matched == compact:
        total = Duration()
        for (count, _), unit in zip(parts, units, strict=True):
            assert unit is not None
            total += _multiple(unit, float(count or 1))
        # Days with hours, as in "1D12h", are elapsed time throughout.
        has_days_and_hours = total.days and total.microseconds
        has_other_units = total.months or total.business_days
        if has_days_and_hours and not has_other_units:
            return Duration(microseconds=total.nominal)
        return total

    # pandas would take a bare number for nanoseconds, and "Ms" for milliseconds.
    has_unit = re.search("[A-Za-z:]", text)
    is_ambiguous = re.search(r"(?<![A-Za-z])(MS|Ms|mS)\b", text)
    if not has_unit or is_ambiguous:
        raise ValueError
    if text.isalpha():
        text = f"1{text}"
    return _from_elapsed(pd.Timedelta(text))


def _from_relative(parts: dict[str, Any], count: int = 1) -> Duration:
    """Read the arguments of a ``DateOffset``, or the attributes of a ``relativedelta``."""
    if not set(parts) <= set(_RELATIVE_UNITS):
        raise ValueError
    total = Duration()
    for unit, size in parts.items():
        total += _multiple(_BY_WORD[unit], count * size)
    return total


def _from_offset(offset: pd.offsets.BaseOffset) -> Duration:
    """The length of an offset, without its anchor: a month, not the way to the next month."""
    for kinds, unit in _OFFSETS:
        if isinstance(offset, kinds):
            return _multiple(unit, offset.n)
    if type(offset) is pd.offsets.BusinessDay:
        return Duration(business_days=offset.n)
    if isinstance(offset, pd.offsets.Tick):
        return Duration(microseconds=offset.nanos / 1000)
    if type(offset) is pd.DateOffset:
        return _from_relative(offset.kwds or {"days": 1}, offset.n)
    raise ValueError


def _from_any(value: Any) -> Duration:
    """Read a length of any known type, or raise a bare ``ValueError``."""
    if isinstance(value, str):
        return _from_text(value)
    if isinstance(value, pd.offsets.BaseOffset):
        return _from_offset(value)
    if isinstance(value, np.timedelta64):
        unit, _ = np.datetime_data(value.dtype)
        if unit in "MY":
            months = value.astype("timedelta64[M]").astype(int)
            return Duration(months=int(months))
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return _from_elapsed(pd.Timedelta(value))
    if type(value).__name__ == "relativedelta":
        parts = {}
        for name, part in vars(value).items():
            if part and not name.startswith("_"):
                parts[name] = part
        return _from_relative(parts)
    raise ValueError


def as_duration(value: Any) -> Duration | None:
    """The length that a value stands for, or None if it is no length or is negative."""
    try:
        duration = _from_any(value)
    except (ValueError, OverflowError):
        return None
    return duration if min(astuple(duration)) >= 0 else None


def read_duration(name: str, value: Any, may_be_zero: bool = False) -> Duration:
    """Read text, a ``Timedelta`` or an offset. ``name`` is the argument's, for the error."""
    duration = as_duration(value)
    if duration is None or not (duration.nominal or may_be_zero):
        raise ValueError(
            f"{name} must be a positive duration, such as '24h', '7D', '2B' (business days) or "
            f"'1MS' (months); got {value!r}."
        )
    return duration


def read_length(name: str, value: Any, least: int) -> int | Duration:
    """A count of at least ``least``, or else a duration."""
    if is_integer(value):
        check_integer(name, value, least)
        return int(value)
    return read_duration(name, value, may_be_zero=not least)
