"""The calendar's columns at a forecaster's positions, and the cycles that its rows go through."""

from collections.abc import Container
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from skmvgam._forecaster.timetable import Timetable
from skmvgam._input.columns import Factor, convert_column
from skmvgam._input.time.stamps import DAY, SATURDAY, local_clock, microseconds
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import stored
from skmvgam.preprocessing import CalendarFeatures

#: Named columns, converted.
Named = dict[str, Array | Factor]

SPECIAL_DAYS = ("bridge", "before_holiday", "after_holiday", "christmas")
_DAY_KINDS = ("Mon", "Midweek", "Fri", "Sat", "Sun", "Holiday")
# The kind of each weekday, and last that of a holiday.
_KIND_OF_DAY = np.array([0, 1, 1, 1, 2, 3, 4, 5])
_SUNDAY = 6
_HOLIDAY = 7
_ROUNDING = 1e-6  # of a step
# The calendar keeps this many days on each side of the rows that were asked for, within this many
# rows.
_KEPT_DAYS = 35
_MOST_KEPT = 4000
_YEAR = 365.2425 * DAY
# The names that the forecaster gives to columns of its own, unless X has them.
_OWN_NAMES = ("tod", "doy", "dow", "trend", "daytype", "daykind", "dayoff", "n_holidays", "lead")


class Dates(NamedTuple):
    """The calendar of ``n`` rows."""

    columns: Named
    #: As in `KnownAhead`.
    seasons: Array
    days: Array

    def take(self, rows: Array) -> "Dates":
        columns = {name: column[rows] for name, column in self.columns.items()}
        return Dates(columns, self.seasons[rows], self.days[rows])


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
        cls, timetable: Timetable, known: Array, holidays: Any, tz: Any, taken: Container[str]
    ) -> Self:
        """``known`` has the positions of the outcomes, and ``taken`` the columns of ``X``."""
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
        times = pd.DataFrame(index=timetable.labels(known))
        features = CalendarFeatures(tz=tz, holidays=holidays, extra=extra)
        days = features.fit_transform(times)
        on_weekday = (days["daytype"] == "Holiday") & (days["dow"].cat.codes < SATURDAY)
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
        return (_HOLIDAY + 1,) if self.is_daily else (self.cycle,)

    @cached_property
    def _latest(self) -> dict[int, Dates]:
        """The last stretch of rows that was worked out, by its first position."""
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

        margin = min(round(_KEPT_DAYS / self.step_in_days), _MOST_KEPT)
        first = low - margin
        dates = self._worked_out(np.arange(first, high + margin))
        self._latest.clear()
        self._latest[first] = dates
        return dates.take(positions - first)

    def _worked_out(self, positions: Array) -> Dates:
        if self.features is None:
            columns: Named = {self.names["trend"]: positions.astype(float)}
            return Dates(columns, np.zeros((len(positions), 1), dtype=int), positions)

        times = self.timetable.labels(positions)
        frame = self.features.transform(pd.DataFrame(index=times))
        columns = {str(name): convert_column(values, str(name)) for name, values in frame.items()}
        weekdays = frame["dow"].cat.codes.to_numpy(dtype=int)
        day_types = frame["daytype"].cat.codes.to_numpy(dtype=int)
        if not self.knows_holidays:
            day_types = np.where(day_types == _HOLIDAY, _SUNDAY, day_types)
        is_off = day_types >= SATURDAY

        daytype = columns["daytype"]
        assert isinstance(daytype, Factor)
        columns["daytype"] = replace(daytype, codes=day_types)
        kinds = _KIND_OF_DAY[np.where(weekdays >= SATURDAY, weekdays, day_types)]
        columns["daykind"] = Factor(kinds, _DAY_KINDS, declared=True)
        columns["dayoff"] = is_off.astype(float)

        cycle = self.cycle
        days = positions
        if self.is_within_days:
            of_day = (frame["tod"].to_numpy() / 24 * cycle + _ROUNDING).astype(int) % cycle
            seasons = [of_day, of_day + cycle * is_off, of_day + cycle * weekdays]
            days = (microseconds(local_clock(times, self.features.tz_)) // DAY).astype(int)
        elif self.is_daily:
            seasons = [day_types]
        else:
            seasons = [positions % cycle]
        named = {self.names[name]: values for name, values in columns.items()}
        return Dates(named, np.column_stack(seasons), days)


def frame_of(columns: Named, rows: slice | Array = slice(None)) -> pd.DataFrame:
    """Return some rows of converted columns as a frame, which an estimator can be given."""
    converted = {}
    for name, column in columns.items():
        if isinstance(column, Factor):
            converted[name] = pd.Categorical.from_codes(column.codes[rows], column.levels)
        else:
            converted[name] = column[rows]
    return pd.DataFrame(converted)
