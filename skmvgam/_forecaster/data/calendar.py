"""The calendar's columns at a forecaster's positions, and the cycles that its rows go through."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from skmvgam._estimators.calendar_features import CalendarFeatures, calendar_at
from skmvgam._forecaster.data.recurring import recurring_column, recurring_dates
from skmvgam._forecaster.data.timetable import Timetable
from skmvgam._input.columns import Factor, convert_column
from skmvgam._input.names import position_of
from skmvgam._input.table import Table
from skmvgam._input.time.special_days import HOLIDAY, SUNDAY, Days
from skmvgam._input.time.stamps import DAY, holds_times, local_clock, microseconds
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
#: A calendar has this flag if its clock was changed in training.
SUMMER_TIME = "dst"
#: It has this factor if any date stood out in training, as in `recurring_dates`.
RECURRING = "recurring"
_BY_HOLIDAYS = ("daytype", "daykind", "dayoff", "n_holidays", *SPECIAL_DAYS)
# It joins a column's name to that of a series which has its own. No formula can spell it.
_OF_SERIES = "\x1f"


class Dates(NamedTuple):
    """The calendar of ``n`` rows."""

    columns: Named
    #: As in `KnownAhead`.
    seasons: Array
    days: Array
    #: ``(n, k)``: each row's place in the cycles by which a table may be closed, as in `Opening`.
    slots: Array

    def take(self, rows: Array) -> "Dates":
        return Dates(
            columns=rows_of(self.columns, rows),
            seasons=self.seasons[rows],
            days=self.days[rows],
            slots=self.slots[rows],
        )


@stored("OwnHolidays")
class OwnHolidays(NamedTuple):
    """The calendar of some series that have holidays of their own."""

    series: tuple[str, ...]
    features: CalendarFeatures
    knows_holidays: bool


def _by_series(holidays: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """Read ``holidays`` if it is ``{series: holidays}``. Any other mapping's keys are dates."""
    if not isinstance(holidays, Mapping) or not holidays:
        return {}
    keys = list(holidays)
    names_a_series = any(str(key) in names for key in keys)
    if not names_a_series and holds_times(pd.Series(keys)):
        return {}

    by_series = {}
    for key in keys:
        place = position_of(key, names, "series")
        by_series[names[place]] = holidays[key]
    return by_series


def _fitted(
    timetable: Timetable, outcomes: Array, holidays: Any, tz: Any
) -> tuple[CalendarFeatures, bool]:
    """Return the calendar of these outcomes, and whether they had a holiday on a working day."""
    assert timetable.step is not None
    extra = list(SPECIAL_DAYS) if timetable.step.size <= DAY else ["n_holidays"]
    known = np.flatnonzero(any_observed(outcomes))
    times = timetable.labels(known)
    features = CalendarFeatures(tz=tz, holidays=holidays, extra=extra)
    features.fit(pd.DataFrame(index=times), outcomes[known])

    clock = local_clock(times, features.tz_)
    _, days = calendar_at(features, clock)
    is_weekday_holiday = days.is_holiday() & ~days.is_weekend()
    return features, bool(is_weekday_holiday.any())


def _own_holidays(
    timetable: Timetable, outcomes: pd.DataFrame, by_series: dict[str, Any], tz: Any
) -> tuple[OwnHolidays, ...]:
    """Return one calendar for each group of series that were given the same holidays."""
    if not by_series:
        return ()
    groups: dict[object, list[str]] = {}
    for name in outcomes:
        holidays = by_series.get(name)
        key = holidays if isinstance(holidays, str) else id(holidays)
        groups.setdefault(key, []).append(name)

    calendars = []
    for series in groups.values():
        holidays = by_series.get(series[0])
        of_group = outcomes[series].to_numpy()
        features, knows_holidays = _fitted(timetable, of_group, holidays, tz)
        calendars.append(OwnHolidays(tuple(series), features, knows_holidays))
    return tuple(calendars)


def _free_names(taken: Container[str]) -> dict[str, str]:
    """Map each column's usual name to one that is not ``taken``, by adding underscores."""
    names = {}
    for usual in (*_OWN_NAMES, *SPECIAL_DAYS, SUMMER_TIME, RECURRING):
        name = usual
        while name in taken:
            name += "_"
        names[usual] = name
    return names


def _in_summer_time(times: pd.DatetimeIndex, zone: str | None) -> Array:
    """Flag the times whose clock is moved. Each offset from UTC is looked up once."""
    if times.tz is None or zone is None:
        return np.zeros(len(times))
    clock = local_clock(times, zone)
    offsets = microseconds(clock) - microseconds(times)
    _, firsts, places = np.unique(offsets, return_index=True, return_inverse=True)
    examples = times[firsts].tz_convert(zone)
    is_moved = [bool(time.dst()) for time in examples]
    return np.array(is_moved, float)[places]


def _changes_clock(times: pd.DatetimeIndex, zone: str | None) -> bool:
    """Tell whether some of the times are in summer time, and some are not."""
    is_summer = _in_summer_time(times, zone)
    return bool(np.ptp(is_summer))


def _day_types(days: Days, knows_holidays: bool) -> Array:
    holiday_type = HOLIDAY if knows_holidays else SUNDAY
    return np.where(days.is_holiday(), holiday_type, days.weekdays())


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
    #: Their columns are among the others, and `own_columns` gives them their usual names.
    own: tuple[OwnHolidays, ...] = ()
    recurring: tuple[tuple[int, int], ...] = ()

    @classmethod
    def fit(
        cls,
        timetable: Timetable,
        outcomes: pd.DataFrame,
        holidays: Any,
        tz: Any,
        taken: Container[str],
    ) -> Self:
        """``outcomes`` has a row for each position, and ``taken`` the columns of ``X``."""
        names = _free_names(taken)
        if timetable.step is None:
            if holidays is not None or tz is not None:
                raise ValueError("holidays and tz need times. Give y a time index, or set time=.")
            return cls(timetable, None, names, knows_holidays=False)

        by_series = _by_series(holidays, tuple(outcomes))
        shared = None if by_series else holidays
        features, knows_holidays = _fitted(timetable, outcomes.to_numpy(), shared, tz)
        own = _own_holidays(timetable, outcomes, by_series, tz)

        times = timetable.labels(np.arange(len(outcomes)))
        if timetable.step.size >= DAY or not _changes_clock(times, features.tz_):
            del names[SUMMER_TIME]
        calendar = cls(timetable, features, names, knows_holidays, own)
        return replace(calendar, recurring=calendar._recurring_in(outcomes.to_numpy()))

    def _recurring_in(self, outcomes: Array) -> tuple[tuple[int, int], ...]:
        if self.step_in_days not in (1, 7):
            return ()
        kinds_of_day = self.at(np.arange(len(outcomes))).seasons[:, 0]
        return recurring_dates(self.timetable, outcomes, kinds_of_day, self.is_daily)

    @property
    def n_series(self) -> int:
        """The number of series that `own` has."""
        return sum(len(each.series) for each in self.own)

    @property
    def zone(self) -> str | None:
        """That of the local clock."""
        return self.features and self.features.tz_

    @property
    def step_in_days(self) -> float:
        """The usual length of a row, or NaN without times."""
        step = self.timetable.step
        if step is None:
            return np.nan
        return step.nominal / pd.Timedelta(days=1)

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
        n_steps = round(length / DAY / self.step_in_days)
        return max(n_steps, 1)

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
        if self.is_daily:
            return (HOLIDAY + 1,)
        return (self.cycle,)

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
        low = int(positions.min())
        high = int(positions.max())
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
        """Return the calendar of these rows, without reading or changing what is kept."""
        if self.features is None:
            trend = positions.astype(float)
            columns: Named = {self.names["trend"]: trend}
            one_season = np.zeros((len(positions), 1), dtype=int)
            return Dates(
                columns=columns,
                seasons=one_season,
                days=positions,
                slots=one_season,
            )

        times = self.timetable.labels(positions)
        clock = local_clock(times, self.zone)
        made, days = calendar_at(self.features, clock)
        columns = self._columns(made, days, self.knows_holidays)
        if SUMMER_TIME in self.names:
            columns[self.names[SUMMER_TIME]] = _in_summer_time(times, self.zone)
        if self.recurring:
            column = recurring_column(self.recurring, self.timetable, positions, self.is_daily)
            columns[self.names[RECURRING]] = column
        of_series, n_off = self._of_own_holidays(clock)
        columns |= of_series

        # The series share their seasons, in which a day is a holiday if it is one for most.
        is_named = days.is_holiday() | (n_off > self.n_series / 2)
        is_holiday = is_named & ~days.is_weekend()
        weekdays = days.weekdays()
        cycle = self.cycle
        if self.is_within_days:
            steps_into_day = made["tod"] / 24 * cycle
            of_day = (steps_into_day + _ROUNDING).astype(int) % cycle
            of_week = of_day + cycle * weekdays
            is_day_off = is_named | days.is_weekend()
            by_working = of_day + cycle * is_day_off
            by_holiday = of_day + cycle * is_holiday
            return Dates(
                columns=columns,
                seasons=np.column_stack([of_day, by_working, of_week]),
                days=(microseconds(clock) // DAY).astype(int),
                slots=np.column_stack([of_day, of_week, by_holiday]),
            )
        if self.is_daily:
            is_known = self.knows_holidays or any(each.knows_holidays for each in self.own)
            holiday_type = HOLIDAY if is_known else SUNDAY
            seasons = np.where(is_named, holiday_type, weekdays)
            return Dates(
                columns=columns,
                seasons=seasons[:, None],
                days=positions,
                slots=np.column_stack([weekdays, is_holiday]),
            )
        of_year = (positions % cycle)[:, None]
        return Dates(
            columns=columns,
            seasons=of_year,
            days=positions,
            slots=of_year,
        )

    def _of_own_holidays(self, clock: pd.DatetimeIndex) -> tuple[Named, Array]:
        """Return the columns of the series in `own`, and how many are on holiday, ``(n,)``."""
        columns: Named = {}
        n_off = np.zeros(len(clock))
        for series, features, knows_holidays in self.own:
            made, days = calendar_at(features, clock)
            n_off += len(series) * days.is_holiday()
            of_group = self._columns(made, days, knows_holidays)
            for usual in _BY_HOLIDAYS:
                name = self.names[usual]
                if name not in of_group:
                    continue
                for each in series:
                    columns[name + _OF_SERIES + each] = of_group[name]
        return columns, n_off

    def _columns(self, made: dict[str, Any], days: Days, knows_holidays: bool) -> Named:
        """Convert the columns of `CalendarFeatures`, and add the forecaster's own."""
        columns = {}
        for name, values in made.items():
            columns[name] = convert_column(pd.Series(values), name)

        if not knows_holidays:
            daytype = columns["daytype"]
            assert isinstance(daytype, Factor)
            codes = np.where(days.is_holiday(), days.weekend_ends(), daytype.codes)
            columns["daytype"] = replace(daytype, codes=codes)

        # A holiday on a weekend has the same kind as any other such day.
        day_types = _day_types(days, knows_holidays)
        kinds = np.where(days.is_weekend(), days.weekdays(), day_types)
        columns["daykind"] = Factor(_KIND_OF_DAY[kinds], _DAY_KINDS, declared=True)
        columns["dayoff"] = (~days.is_working()).astype(float)
        return {self.names[name]: values for name, values in columns.items()}


def rows_of(columns: Named, rows: slice | Array) -> Named:
    return {name: column[rows] for name, column in columns.items()}


def own_columns(columns: Named, names: Sequence[str]) -> list[Named]:
    """Return the columns of each of these series, under its own holidays if it has any."""
    shared: Named = {}
    own: dict[str, Named] = {}
    for key, column in columns.items():
        name, _, series = key.partition(_OF_SERIES)
        if series:
            own.setdefault(series, {})[name] = column
        else:
            shared[name] = column

    by_series = []
    for name in names:
        if name in own:
            by_series.append(shared | own[name])
        else:
            by_series.append(shared)
    return by_series


def own_tables(columns: Named, names: Sequence[str], n_rows: int) -> list[Table]:
    """As `own_columns`. Series that have the same columns share a table, and so its caches."""
    by_series = own_columns(columns, names)
    tables: dict[int, Table] = {}
    for own in by_series:
        if id(own) not in tables:
            tables[id(own)] = table_of(own, n_rows)
    return [tables[id(own)] for own in by_series]


def table_of(columns: Named, n_rows: int) -> Table:
    return Table(columns, np.ones(n_rows), ignore_unknown=True)


def frame_of(columns: Named, rows: slice | Array = slice(None)) -> pd.DataFrame:
    """Return some rows of converted columns as a frame, which an estimator can be given."""
    converted = {}
    for name, column in columns.items():
        if isinstance(column, Factor):
            codes = column.codes[rows]
            converted[name] = pd.Categorical.from_codes(codes, column.levels)
        else:
            converted[name] = column[rows]
    return pd.DataFrame(converted)
