"""Number a forecaster's times by their steps from the first. Such a number is a *position*."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from skmvgam._input.columns import is_date_text
from skmvgam._input.time.durations import Duration, read_length
from skmvgam._input.time.frequencies import is_frequency, read_frequency, shift
from skmvgam._input.time.stamps import (
    DAY,
    as_times,
    check_same_kind,
    check_zone,
    in_zone,
    local_clock,
    microseconds,
    zone_name,
)
from skmvgam._input.time.steps import SLACK, Step
from skmvgam._input.time.strays import OPEN_DAYS
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import require, stored

_ROUNDING = 1e-9  # of a step
_UNITS = ("s", "ms", "us", "ns")


@stored("Timetable")
@dataclass(frozen=True)
class Timetable:
    """The times of the positions. Without a step, rows have no times and are simply counted."""

    step: Step | None
    #: Where position zero lies on the step's axis.
    anchor: float = 0.0
    #: The name, the zone and the resolution of the user's times.
    name: str | None = None
    zone: str | None = None
    unit: str = "us"
    open_days: int = OPEN_DAYS

    def _check_stored(self) -> None:
        require(self.unit in _UNITS, "the unit is unknown")
        pd.Timestamp(0, tz=self.zone)

    @classmethod
    def of(cls, times: pd.DatetimeIndex, tz: str | None) -> Self:
        """Days and months are those of the clock in ``tz``, whatever zone the times are kept in."""
        check_zone(tz)
        step = Step.of(times if tz is None or times.tz is None else times.tz_convert(tz))
        axis = np.sort(step.axis(times))
        # The usual place within a step decides, since the first row may be a stray one.
        offsets = (axis - axis[0] + step.size / 2) % step.size - step.size / 2
        anchor = axis[0] + np.quantile(offsets, 0.5, method="lower")
        name = None if times.name is None else str(times.name)
        return cls(step, float(anchor), name, zone_name(times.tz), times.unit)

    def _steps_from_anchor(self, times: pd.DatetimeIndex, what: str) -> Array:
        if self.step is None:
            raise ValueError(f"{what} has times, but the model was fitted to rows that had none.")
        check_same_kind(times.tz, self.step.zone, f"The times of {what}", "the training times")
        return (self.step.axis(times) - self.anchor) / self.step.size

    def _slack(self) -> float:
        assert self.step is not None
        return self.step.slack

    def _nearest(self, times: pd.DatetimeIndex, what: str) -> tuple[Array, Array]:
        """Return the position nearest to each time, and the time's distance from it in steps."""
        positions = np.rint(self._steps_from_anchor(times, what)).astype(int)
        assert self.step is not None
        nearest = self.step.times(self._axis(positions))
        distances = np.abs(microseconds(times) - microseconds(nearest))
        return positions, distances / self.step.size

    def is_between_steps(self, times: pd.DatetimeIndex, what: str) -> Array:
        """Flag the times that are off the steps. Rows of a shorter step may not be a little off."""
        _, distances = self._nearest(times, what)
        assert self.step is not None
        slack = self._slack()
        if slack and distances.any() and times.nunique() > 1:
            slack = min(slack, Step.of(times).size / self.step.size / 2)
        return distances > slack

    def positions(self, times: pd.DatetimeIndex, what: str) -> Array:
        """Return the position of each time, and refuse one that lies between two steps."""
        positions, distances = self._nearest(times, what)
        is_off = distances > self._slack()
        if is_off.any():
            nearest = self.labels(positions[is_off][:1])[0]
            raise ValueError(
                f"{what} has the time {times[is_off][0]}, which is not on the steps of y. Those "
                f"are {self.step} apart, and the nearest is {nearest}. Resample or round the "
                "times, or to forecast, give X.reindex(model.future())."
            )
        return positions

    def latest_positions(self, times: pd.DatetimeIndex, what: str) -> Array:
        """Return the last position at or before each time."""
        steps = self._steps_from_anchor(times, what)
        positions = np.floor(steps + self._slack()).astype(int)
        assert self.step is not None
        # A weekend is the last moment of its Friday, and so within the slack of the Monday.
        ahead = microseconds(self.step.times(self._axis(positions))) - microseconds(times)
        return positions - (ahead > self._slack() * self.step.size)

    def first_positions(self, times: pd.DatetimeIndex, what: str) -> Array:
        """Return the first position at or after each time."""
        positions = self.latest_positions(times, what)
        return positions + (microseconds(self.labels(positions)) < microseconds(times))

    def _axis(self, positions: Array) -> Array:
        assert self.step is not None
        return self.anchor + positions * self.step.size

    def labels(self, positions: Array) -> pd.Index:
        """Return the times of the positions, or without times the positions themselves."""
        if self.step is None:
            return pd.Index(positions)
        times = self.step.times(self._axis(positions)).as_unit(self.unit).rename(self.name)
        return times if self.zone is None else times.tz_convert(self.zone)

    def label(self, position: int) -> Any:
        return self.labels(np.array([position]))[0]

    def lengths(self, n_steps: Array) -> pd.Index:
        """Return how long these numbers of steps are, with a month of average length."""
        if self.step is None:
            return pd.Index(n_steps, name="lead")
        return pd.TimedeltaIndex(n_steps * self.step.nominal.to_timedelta64(), name="lead")

    def count(self, horizon: Any) -> int:
        """Return the steps in the argument ``horizon``."""
        length = horizon if isinstance(horizon, Duration) else read_length("horizon", horizon, 1)
        if not isinstance(length, Duration):
            return length
        if self.step is None:
            raise ValueError(
                f"horizon={horizon!r} is a duration, but the rows have no times. Give y a time "
                "index, or give the horizon as a number of rows."
            )
        n_steps = self.step.count(length)
        if n_steps < 1 - SLACK:
            raise ValueError(f"horizon={horizon!r} is shorter than the step, {self.step}.")
        return int(np.ceil(n_steps - self._slack() - _ROUNDING))

    def _varies(self, length: Duration) -> bool:
        """Tell whether the number of steps in a duration depends on where it starts."""
        assert self.step is not None
        has_months = length.months > 0 and self.step.size == DAY
        return has_months or (length.follows_clock and self.step.size < DAY)

    def later(self, positions: Array, length: int | Duration, count: int = 1) -> Array:
        """Return the positions that are ``count`` of these lengths later."""
        if not isinstance(length, Duration) or not self._varies(length):
            return positions + count * self.count(length)
        assert self.step is not None
        # A month is counted from the next row, so that the end of February leads to that of March.
        ahead = int(length.months > 0)
        starts = self.step.times(self._axis(positions + ahead))
        ends = length.shift(starts, count)
        if not ahead:
            # A clock time that is repeated ends the day at its second occurrence.
            hour_later = ends + pd.Timedelta(hours=1)
            ends = ends.where(local_clock(hour_later) != local_clock(ends), hour_later)
        return self.first_positions(ends, "the horizon") - ahead

    def every(self, length: int | Duration, first: int, last: int) -> Array:
        """Return ``first``, and the positions before ``last`` that are whole lengths after it."""
        if not isinstance(length, Duration) or not self._varies(length):
            return np.arange(first, last, self.count(length))
        positions = [first]
        while positions[-1] < last:
            positions.append(int(self.later(np.array([first]), length, len(positions))[0]))
        return np.array(positions[:-1], dtype=int)

    @property
    def day(self) -> float:
        """The steps in a day, or one if they are longer."""
        return 1.0 if self.step is None else max(DAY / self.step.size, 1.0)

    @property
    def n_open(self) -> int:
        """How many steps before the latest outcome another can still be given."""
        if self.step is None:
            return self.open_days
        n_steps = self.step.count(Duration(days=self.open_days))
        return max(int(np.ceil(n_steps)), self.open_days)

    def origins(self, given: Any, first: int, last: int) -> Array:
        """Read the argument of ``replay``, for rows from after position ``first`` to ``last``."""
        if isinstance(given, int | np.integer) and not isinstance(given, bool | np.timedelta64):
            read_length("origins", given, 1)
            return np.arange(first, last, given)
        if self.step is None:
            if is_frequency(given):
                raise ValueError("The rows have no times, so origins must count rows.")
            return np.unique(np.asarray(given, dtype=int))
        if is_frequency(given) and not (isinstance(given, str) and is_date_text(given)):
            return self._by_frequency(given, first, last)
        return np.unique(self.latest_positions(self._as_times(given, "origins"), "origins"))

    def _as_times(self, given: Any, what: str) -> pd.DatetimeIndex:
        """Times that have no zone are on the clock of the training times."""
        assert self.step is not None
        times = as_times(given, what)
        return times if times.tz or self.step.zone is None else in_zone(times, self.zone)

    def positions_of(self, given: Any, what: str) -> Array:
        """Read an argument that is one time or several; or without times, rows' numbers."""
        listed = given if pd.api.types.is_list_like(given) else [given]
        if self.step is None or not len(listed):
            return np.asarray(listed, dtype=int)
        if isinstance(given, str) and self.step.size < DAY and ":" not in given:
            # As in pandas, a date stands for its whole day.
            dates = pd.Timestamp(given) + pd.to_timedelta([0, 1], "D")
            return np.arange(*self.first_positions(self._as_times(dates, what), what))
        return self.positions(self._as_times(listed, what), what)

    def _by_frequency(self, given: Any, first: int, last: int) -> Array:
        """Return ``first``, and the positions that are whole periods after it."""
        frequency = read_frequency("origins", given, anchored=False)
        assert self.step is not None
        start, end = self.step.times(self._axis(np.array([first, last])))
        if isinstance(frequency, Duration):
            if self._varies(frequency):
                return self.every(frequency, first, last)
            n_steps = self.step.count(frequency)
            if n_steps <= 1 or self.step.is_monthly or not (frequency.days or frequency.months):
                return np.unique(np.arange(first, last, max(n_steps, 1)).astype(int))
        times = [start]
        while times[-1] < end:
            times.append(shift(pd.DatetimeIndex([start]), frequency, len(times))[0])
        return np.unique(self.latest_positions(pd.DatetimeIndex(times[:-1]), "origins"))
