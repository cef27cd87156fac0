"""The spacing of rows: minutes to months, and business days.

Days and months are not all equally long, and business days skip weekends. So each unit has an
*axis*, a scale of time on which its steps are equal. Counting and shifting are arithmetic there.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from skmvgam._input.time.durations import MEAN_MONTH, Duration
from skmvgam._input.time.stamps import (
    DAY,
    HOUR,
    from_microseconds,
    in_zone,
    local_clock,
    microseconds,
    zone_name,
)
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import require, stored

ELAPSED = "elapsed"
CLOCK = "clock"
BUSINESS = "business"
#: Rows keep their distance from the start of the month, or from its end.
MONTH = "month"
MONTH_END = "month end"
#: On the axis of months, each has room for the longest.
AXIS_MONTH = 31 * DAY

# A step must divide this share of the gaps between rows. The rest may be stray stamps.
_MOST_GAPS = 0.9
_CANDIDATES = 10  # the commonest gaps, which are tried as the step
# If none does, the usual gap may be up to this many steps.
_MOST_STEPS_IN_GAP = 7
# The first or last business day of a month lies this far from the usual day at most.
_MONTH_JITTER = 3 * DAY
_SHORTEST_MONTH = 25 * DAY  # between two such days
# One weekend without rows may be an outage.
_FEWEST_WEEKENDS = 2
# Daily or coarser rows may be off by this share of a step, as local midnights are in UTC.
SLACK = 0.12
_THURSDAY = np.datetime64("1970-01-01")


def _month_starts(months: Array) -> Array:
    """Return the clock time at which each month begins. Months are counted from January 1970."""
    dates = months.astype("int64").astype("datetime64[M]")
    return dates.astype("datetime64[us]").astype(float)


def _month_numbers(clock: Array) -> Array:
    """Return the month that each clock time is in, counted from January 1970."""
    times = clock.astype("int64").astype("datetime64[us]")
    return times.astype("datetime64[M]").astype(float)


def _to_axis(clock: Array, unit: str) -> Array:
    """Map local clock times to a unit's axis. A weekend is the last moment of its Friday."""
    if unit == BUSINESS:
        days, time_of_day = np.divmod(clock, DAY)
        dates = days.astype("int64").astype("datetime64[D]")
        weekdays = np.busday_offset(dates, 0, roll="backward")
        time_of_day = np.where(dates == weekdays, time_of_day, DAY - 1)
        return np.busday_count(_THURSDAY, weekdays) * DAY + time_of_day
    if unit in (MONTH, MONTH_END):
        anchors = _month_numbers(clock) + (unit == MONTH_END)
        from_anchor = clock - _month_starts(anchors)
        return anchors * AXIS_MONTH + from_anchor
    return clock


def _from_axis(axis: Array, unit: str) -> Array:
    """The inverse of `_to_axis`. A day that a short month lacks is the nearest one that it has."""
    if unit == BUSINESS:
        days, time_of_day = np.divmod(axis, DAY)
        dates = np.busday_offset(_THURSDAY, days.astype(int))
        return (dates - _THURSDAY).astype(float) * DAY + time_of_day
    if unit in (MONTH, MONTH_END):
        months, within = np.divmod(axis, AXIS_MONTH)
        days, time_of_day = np.divmod(within, DAY)
        start = _month_starts(months)
        n_days = (_month_starts(months + 1) - start) / DAY
        if unit == MONTH_END:
            days -= AXIS_MONTH / DAY - n_days
        days = np.clip(days, 0, n_days - 1)
        return start + days * DAY + time_of_day
    return axis


class _Spacing(NamedTuple):
    size: float
    share: float  # of the gaps, that are whole multiples of it


def _spacing(axis: Array) -> _Spacing:
    """The longest gap that divides most of the others; or if none does, the median gap."""
    gaps = np.diff(axis)
    gaps = gaps[gaps > 0]
    if not len(gaps):
        return _Spacing(1.0, 0.0)

    median = float(np.quantile(gaps, 0.5, method="lower"))
    values, counts = np.unique(gaps[gaps <= median], return_counts=True)
    by_count = np.argsort(-counts, kind="stable")
    commonest = values[by_count[:_CANDIDATES]]
    for size in np.sort(commonest)[::-1]:
        share = np.mean(gaps % size == 0)
        if share >= _MOST_GAPS:
            return _Spacing(float(size), float(share))

    share = np.mean(gaps % median == 0)
    return _Spacing(median, float(share))


def _common_divisor(clock: Array, spacing: _Spacing) -> float | None:
    """The step of a timetable such as Monday, Wednesday and Friday, which no gap is as short as."""
    gaps = np.diff(clock).astype("int64")
    divisor = float(np.gcd.reduce(gaps))
    return divisor if divisor * _MOST_STEPS_IN_GAP >= spacing.size else None


def usual_gap(values: Array) -> float:
    """The step between sorted numbers, of which some may be absent."""
    return _spacing(values).size


def _monthly(clock: Array, spacing: _Spacing) -> tuple[str, float] | None:
    """The unit and size of the step, if the rows keep their place in the month."""
    if spacing.size < _SHORTEST_MONTH:
        return None
    months = _month_numbers(clock)
    jitters = {}
    for unit in (MONTH, MONTH_END):
        within = _to_axis(clock, unit) - months * AXIS_MONTH
        deviations = np.abs(within - np.median(within))
        jitters[unit] = np.quantile(deviations, _MOST_GAPS)
    unit = min(jitters, key=jitters.__getitem__)

    # A few rows that are exactly 28 or 30 days apart also stay near one day of the month.
    allowed = 0 if spacing.share == 1 else _MONTH_JITTER
    if jitters[unit] > allowed:
        return None
    return unit, usual_gap(months) * AXIS_MONTH


def _skips_weekends(clock: Array) -> bool:
    days = clock // DAY
    dates = days.astype("int64").astype("datetime64[D]")
    # Weeks are counted from a Monday, which is three days before the epoch.
    weeks = (days + 3) // 7
    n_weekends = len(np.unique(weeks)) - 1
    return bool(np.is_busday(dates).all()) and n_weekends >= _FEWEST_WEEKENDS


def _follows_clock(instants: Array, clock: Array) -> bool:
    """Whether rows keep their clock time through a clock change, as against their distance."""
    elapsed = _spacing(instants)
    local = _spacing(clock)
    if local.size <= HOUR:
        return False
    if local.share != elapsed.share:
        return local.share > elapsed.share
    # No clock change has shown which. Rows that are round in UTC are taken to be kept in it.
    is_round_in_utc = instants[0] % min(elapsed.size, DAY) == 0
    return not is_round_in_utc or instants[0] == clock[0]


@stored("Step")
@dataclass(frozen=True)
class Step:
    """The distance between rows: ``size`` microseconds on the axis of ``unit``."""

    unit: str
    size: float
    zone: str | None = None

    def _check_stored(self) -> None:
        require(self.unit in (ELAPSED, CLOCK, BUSINESS, MONTH, MONTH_END), "the unit is unknown")
        require(self.size > 0, "a size is not positive")
        pd.Timestamp(0, tz=self.zone)

    @classmethod
    def of(cls, times: pd.DatetimeIndex) -> Self:
        """Infer it from times in any order, with gaps and repeats."""
        zone = zone_name(times.tz)
        times = times.unique().sort_values()
        instants = microseconds(times)
        clock = microseconds(local_clock(times))
        spacing = _spacing(clock)

        monthly = _monthly(clock, spacing)
        if monthly is not None:
            return cls(*monthly, zone)
        if spacing.share < _MOST_GAPS and (divisor := _common_divisor(clock, spacing)):
            unit = CLOCK if divisor > HOUR else ELAPSED
            return cls(unit, divisor, zone)
        if spacing.size == DAY and _skips_weekends(clock):
            return cls(BUSINESS, DAY, zone)
        if _follows_clock(instants, clock):
            return cls(CLOCK, spacing.size, zone)
        return cls(ELAPSED, usual_gap(instants), zone)

    @classmethod
    def of_rows(cls, times: pd.DatetimeIndex, has_value: Array) -> Self:
        """Infer it from the flagged rows, since blank ones may stand between the readings."""
        if len(has_value) == len(times):
            flagged = times[has_value]
            if flagged.nunique() > 1:
                return cls.of(flagged)
        return cls.of(times)

    def __str__(self) -> str:
        if self.is_monthly:
            return f"{self.size / AXIS_MONTH:g} month(s)"
        if self.unit == BUSINESS:
            return "one business day"
        return str(pd.Timedelta(self.size, "us"))

    @property
    def is_monthly(self) -> bool:
        return self.unit in (MONTH, MONTH_END)

    @property
    def slack(self) -> float:
        """The share of a step by which a row may be off."""
        return SLACK if self.size >= DAY else 0.0

    @property
    def days_in_week(self) -> int:
        """How many days of a week have rows."""
        return 5 if self.unit == BUSINESS else 7

    @property
    def nominal(self) -> pd.Timedelta:
        """The usual length, in which a month has its average one."""
        stretch = MEAN_MONTH / AXIS_MONTH if self.is_monthly else 1
        return pd.Timedelta(round(self.size * stretch), "us")

    def axis(self, times: pd.DatetimeIndex) -> Array:
        """The times on the scale on which all steps are ``size`` long."""
        if self.unit == ELAPSED:
            return microseconds(times)
        clock = microseconds(local_clock(times, self.zone))
        return _to_axis(clock, self.unit)

    def times(self, axis: Array) -> pd.DatetimeIndex:
        """The inverse of `axis`."""
        if self.unit == ELAPSED:
            return from_microseconds(axis, self.zone)
        clock = _from_axis(axis, self.unit)
        return in_zone(from_microseconds(clock), self.zone)

    def shift(self, times: pd.DatetimeIndex, count: Array | float) -> pd.DatetimeIndex:
        """The times that are ``count`` steps later."""
        return self.times(self.axis(times) + count * self.size)

    def between(self, times: pd.DatetimeIndex) -> tuple[Array, Array]:
        """The whole steps from each sorted time to the next, and flags where they are not whole."""
        distances = np.diff(self.axis(times)) / self.size
        steps = np.round(distances).astype(int)
        slack = self.slack * np.sqrt(np.maximum(steps, 0))
        is_off_step = np.abs(distances - steps) > slack
        return steps, (steps < 1) | is_off_step

    def count(self, duration: Duration) -> float:
        """How many steps a duration holds, on average."""
        if self.is_monthly:
            months_in_step = self.size / AXIS_MONTH
            return duration.nominal / MEAN_MONTH / months_in_step
        if self.unit == BUSINESS:
            # A whole week has five, and a few days are taken to be business days.
            weeks, days = divmod(round(duration.nominal / DAY), 7)
            return duration.business_days or 5 * weeks + min(days, 5)
        return duration.nominal / self.size

    def before(self, times: pd.DatetimeIndex, duration: Duration) -> pd.DatetimeIndex:
        """The times a duration earlier. On rows at months' ends, a month leads to the last one."""
        if self.unit != MONTH_END or not duration.months:
            return duration.shift(times, -1)
        on_axis = self.axis(times) - duration.months * AXIS_MONTH
        earlier = self.times(on_axis)
        return replace(duration, months=0).shift(earlier, -1)
