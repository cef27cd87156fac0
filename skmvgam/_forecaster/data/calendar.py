"""The calendar's columns at a forecaster's positions, and the cycles that its rows go through."""

from collections.abc import Container
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from skmvgam._estimators.calendar_features import CalendarFeatures, calendar_at
from skmvgam._forecaster.data.timetable import Timetable
from skmvgam._input.columns import Factor, convert_column
from skmvgam._input.table import Table
from skmvgam._input.time.special_days import HOLIDAY, SUNDAY, Days
from skmvgam._input.time.stamps import DAY, local_clock, microseconds
from skmvgam._utils.arrays import Array, any_observed
from skmvgam._utils.ewma import SeasonIndex
from skmvgam._utils.schema import stored

#: Named columns, converted.
Named = dict[str, Array | Factor]

SPECIAL_DAYS = ("bridge", "before_holiday", "after_holiday", "christmas")
_DAY_KINDS = ("Mon", "Midweek", "Fri", "Sat", "Sun", "Holiday")
# The kind of each day of a week that starts after the weekend, and last that of a holiday.
_KIND_OF_DAY = np.array([0, 1, 1, 1, 2, 3, 4, 5])
_ROUNDING = 1e-6  # of a step
# The calendar keeps, in memory, up to this many rows that were asked for. It adds this many days on
# each side, within this many rows.
_MOST_KEPT = 20_000
_KEPT_DAYS = 35
_MOST_ADDED = 4000
_YEAR = 365.2425 * DAY
# The names that the forecaster gives to columns of its own, unless X has them.
_OWN_NAMES = ("tod", "doy", "dow", "trend", "daytype", "daykind", "dayoff", "n_holidays", "lead")


class Dates(NamedTuple):
    """The calendar of ``n`` rows."""

    columns: Named
    #: As in `KnownAhead`.
    seasons: Array
    days: Array
    #: ``(n, k)``: each row's place in the cycles by which a table may be closed, as in `Opening`.
    slots: Array

    def take(self, rows: Array) -> "Dates":
        columns = rows_of(self.columns, rows)
        return Dates(columns, self.seasons[rows], self.days[rows], self.slots[rows])


@stored("RowCalendar")
@dataclass(frozen=True)
class RowCalendar:
    """The main cycle is the day for rows shorter than one, the week for days, and else the year."""

    timetable: Timetable
    features: CalendarFeatures | None
    #: The name of each of its columns. It is the usual one, unless a column of ``X`` has that.
    names: dict[str, str]
    #: Whether a holiday fell on a working day in training. If none did, one counts as a Sunday.
    knows_holidays: bool

    @classmethod
    def fit(
        cls, timetable: Timetable, outcomes: Array, holidays: Any, tz: Any, taken: Container[str]
    ) -> Self:
        """``outcomes`` has a row for each position, and ``taken`` the columns of ``X``."""
        names = {}
        for usual in (*_OWN_NAMES, *SPECIAL_DAYS):
            names[usual] = usual
            while names[usual] in taken:
                names[usual] += "_"

        if timetable.step is None:
            if holidays is not None or tz is not None:
                raise ValueError("holidays and tz need times. Give y a time index, or set time=.")
            return cls(timetable, None, names, knows_holidays=False)
        extra = list(SPECIAL_DAYS) if timetable.step.size <= DAY else ["n_holidays"]
        known = np.flatnonzero(any_observed(outcomes))
        times = timetable.labels(known)
        features = CalendarFeatures(tz=tz, holidays=holidays, extra=extra)
        features.fit(pd.DataFrame(index=times), outcomes[known])
        _, days = calendar_at(features, local_clock(times, features.tz_))
        on_weekday = days.is_holiday() & ~days.is_weekend()
        return cls(timetable, features, names, knows_holidays=bool(on_weekday.any()))

    @property
    def step_in_days(self) -> float:
        """The usual length of a row, or NaN without times."""
        step = self.timetable.step
        return np.nan if step is None else step.nominal / pd.Timedelta(days=1)

    @property
    def is_within_days(self) -> bool:
        return self.step_in_days < 1

    @property
    def is_daily(self) -> bool:
        return self.step_in_days == 1

    @property
    def cycle(self) -> int:
        """The steps in the main cycle."""
        step = self.timetable.step
        if step is None:
            return 1
        if self.is_daily:
            return step.days_in_week
        length = DAY if self.is_within_days else _YEAR
        return max(round(length / DAY / self.step_in_days), 1)

    @property
    def year(self) -> float | None:
        """The steps in a year, unless the main cycle is the year already, or there are no times."""
        step = self.timetable.step
        if step is None or self.step_in_days > 1:
            return None
        return _YEAR / step.size * step.days_in_week / 7

    @property
    def n_seasons(self) -> tuple[int, ...]:
        """Rows within days also have a cycle for working days and days off, and one of a week."""
        if self.is_within_days:
            return self.cycle, 2 * self.cycle, 7 * self.cycle
        return (HOLIDAY + 1,) if self.is_daily else (self.cycle,)

    def layout(self, seasons: Array) -> SeasonIndex:
        """Lay out consecutive rows by the main cycle, given their `Dates.seasons`."""
        return SeasonIndex(seasons[:, 0], self.n_seasons[0])

    @cached_property
    def _latest(self) -> dict[int, Dates]:
        """The last rows that were worked out, by their first position."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def at(self, positions: Array) -> Dates:
        """Return the calendar of these rows. A month around them costs no more, and is kept."""
        if not len(positions) or not self.step_in_days <= 1:
            return self._worked_out(positions)
        low, high = int(positions.min()), int(positions.max())
        for first, dates in self._latest.copy().items():
            if first <= low and high < first + len(dates.days):
                return dates.take(positions - first)
        if high - low > _MOST_KEPT:
            return self._worked_out(positions)

        margin = min(round(_KEPT_DAYS / self.step_in_days), _MOST_ADDED)
        first = low - margin
        dates = self._worked_out(np.arange(first, high + margin))
        self._latest.clear()
        self._latest[first] = dates
        return dates.take(positions - first)

    def _worked_out(self, positions: Array) -> Dates:
        if self.features is None:
            columns: Named = {self.names["trend"]: positions.astype(float)}
            one_season = np.zeros((len(positions), 1), dtype=int)
            return Dates(columns, one_season, positions, one_season)

        clock = local_clock(self.timetable.labels(positions), self.features.tz_)
        made, days = calendar_at(self.features, clock)
        weekdays = days.weekdays()
        as_holiday = HOLIDAY if self.knows_holidays else SUNDAY
        day_types = np.where(days.is_holiday(), as_holiday, weekdays)
        columns = self._columns(made, days, day_types)

        cycle = self.cycle
        is_holiday = days.is_holiday() & ~days.is_weekend()
        if self.is_within_days:
            of_day = (made["tod"] / 24 * cycle + _ROUNDING).astype(int) % cycle
            of_week = of_day + cycle * weekdays
            by_working = of_day + cycle * ~days.is_working()
            return Dates(
                columns=columns,
                seasons=np.column_stack([of_day, by_working, of_week]),
                days=(microseconds(clock) // DAY).astype(int),
                slots=np.column_stack([of_day, of_week, of_day + cycle * is_holiday]),
            )
        if self.is_daily:
            slots = np.column_stack([weekdays, is_holiday])
            return Dates(columns, day_types[:, None], positions, slots)
        of_year = (positions % cycle)[:, None]
        return Dates(columns, of_year, positions, of_year)

    def _columns(self, made: dict[str, Any], days: Days, day_types: Array) -> Named:
        """Convert the columns of `CalendarFeatures`, and add the forecaster's own."""
        columns = {name: convert_column(pd.Series(own), name) for name, own in made.items()}
        if not self.knows_holidays:
            daytype = columns["daytype"]
            assert isinstance(daytype, Factor)
            codes = np.where(days.is_holiday(), days.weekend_ends(), daytype.codes)
            columns["daytype"] = replace(daytype, codes=codes)
        kinds = np.where(days.is_weekend(), days.weekdays(), day_types)
        columns["daykind"] = Factor(_KIND_OF_DAY[kinds], _DAY_KINDS, declared=True)
        columns["dayoff"] = (~days.is_working()).astype(float)
        return {self.names[name]: values for name, values in columns.items()}


def rows_of(columns: Named, rows: slice | Array) -> Named:
    return {name: column[rows] for name, column in columns.items()}


def table_of(columns: Named, n_rows: int) -> Table:
    return Table(columns, np.ones(n_rows), ignore_unknown=True)


def frame_of(columns: Named, rows: slice | Array = slice(None)) -> pd.DataFrame:
    """Return some rows of converted columns as a frame, which an estimator can be given."""
    converted = {}
    for name, column in columns.items():
        if isinstance(column, Factor):
            converted[name] = pd.Categorical.from_codes(column.codes[rows], column.levels)
        else:
            converted[name] = column[rows]
    return pd.DataFrame(converted)
