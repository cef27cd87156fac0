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


def _is_date(given: Any) -> bool:
    return isinstance(given, str) and is_date_text(given)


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
        local = times
        if tz is not None and times.tz is not None:
            local = times.tz_convert(tz)
        step = Step.of(local)
        axis = np.sort(step.axis(times))

        # The usual place within a step decides, since the first row may be a stray one.
        half_step = step.size / 2
        offsets = (axis - axis[0] + half_step) % step.size - half_step
        usual_offset = np.quantile(offsets, 0.5, method="lower")
        return cls(
            step=step,
            anchor=float(axis[0] + usual_offset),
            name=None if times.name is None else str(times.name),
            zone=zone_name(times.tz),
            unit=times.unit,
        )

    def _steps_from_anchor(self, times: pd.DatetimeIndex, what: str) -> Array:
        if self.step is None:
            raise ValueError(f"{what} has times, but the model was fitted to rows that had none.")
        check_same_kind(times.tz, self.step.zone, f"The times of {what}", "the training times")
        from_anchor = self.step.axis(times) - self.anchor
        return from_anchor / self.step.size

    def _slack(self) -> float:
        assert self.step is not None
        return self.step.slack

    def _nearest(self, times: pd.DatetimeIndex, what: str) -> tuple[Array, Array]:
        """Return the position nearest to each time, and the time's distance from it in steps."""
        steps = self._steps_from_anchor(times, what)
        positions = np.rint(steps).astype(int)
        assert self.step is not None
        nearest = self._times(positions)
        distances = np.abs(microseconds(times) - microseconds(nearest))
        return positions, distances / self.step.size

    def is_between_steps(self, times: pd.DatetimeIndex, what: str) -> Array:
        """Flag the times that are off the steps. Rows of a shorter step may not be a little off."""
        _, distances = self._nearest(times, what)
        assert self.step is not None
        slack = self._slack()
        if slack and distances.any() and times.nunique() > 1:
            own_step = Step.of(times).size / self.step.size
            slack = min(slack, own_step / 2)
        return distances > slack

    def positions(self, times: pd.DatetimeIndex, what: str) -> Array:
        """Return the position of each time, and refuse one that lies between two steps."""
        positions, distances = self._nearest(times, what)
        is_off = distances > self._slack()
        if is_off.any():
            first_off = is_off.argmax()
            nearest = self.label(positions[first_off])
            raise ValueError(
                f"{what} has the time {times[first_off]}, which is not on the steps of y. Those "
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
        ahead = microseconds(self._times(positions)) - microseconds(times)
        is_ahead = ahead > self._slack() * self.step.size
        return positions - is_ahead

    def first_positions(self, times: pd.DatetimeIndex, what: str) -> Array:
        """Return the first position at or after each time."""
        positions = self.latest_positions(times, what)
        is_before = microseconds(self.labels(positions)) < microseconds(times)
        return positions + is_before

    def _times(self, positions: Array) -> pd.DatetimeIndex:
        """Return the times of the positions, in the step's zone. `labels` has the user's."""
        assert self.step is not None
        on_axis = self.anchor + positions * self.step.size
        return self.step.times(on_axis)

    def labels(self, positions: Array) -> pd.Index:
        """Return the times of the positions, or without times the positions themselves."""
        if self.step is None:
            return pd.Index(positions)
        times = self._times(positions)
        times = times.as_unit(self.unit).rename(self.name)
        if self.zone is None:
            return times
        return times.tz_convert(self.zone)

    def label(self, position: int) -> Any:
        return self.labels(np.array([position]))[0]

    def lengths(self, n_steps: Array) -> pd.Index:
        """Return how long these numbers of steps are, with a month of average length."""
        if self.step is None:
            return pd.Index(n_steps, name="lead")
        one_step = self.step.nominal.to_timedelta64()
        return pd.TimedeltaIndex(n_steps * one_step, name="lead")

    def count(self, horizon: Any) -> int:
        """Return the steps in the argument ``horizon``."""
        length = horizon
        if not isinstance(horizon, Duration):
            length = read_length("horizon", horizon, 1)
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
        varies_with_months = length.months > 0 and self.step.size == DAY
        varies_with_clock = length.follows_clock and self.step.size < DAY
        return varies_with_months or varies_with_clock

    def later(self, positions: Array, length: int | Duration, count: int = 1) -> Array:
        """Return the positions that are ``count`` of these lengths later."""
        if not isinstance(length, Duration) or not self._varies(length):
            return positions + count * self.count(length)

        # A month is counted from the next row, so that the end of February leads to that of March.
        ahead = int(length.months > 0)
        starts = self._times(positions + ahead)
        ends = length.shift(starts, count)
        if not ahead:
            # A clock time that is repeated ends the day at its second occurrence.
            hour_later = ends + pd.Timedelta(hours=1)
            is_repeated = local_clock(hour_later) == local_clock(ends)
            ends = ends.where(~is_repeated, hour_later)
        return self.first_positions(ends, "the horizon") - ahead

    def every(self, length: int | Duration, first: int, last: int) -> Array:
        """Return ``first``, and the positions before ``last`` that are whole lengths after it."""
        if not isinstance(length, Duration) or not self._varies(length):
            return np.arange(first, last, self.count(length))
        start = np.array([first])
        positions = [first]
        while positions[-1] < last:
            following = self.later(start, length, count=len(positions))
            positions.append(int(following[0]))
        return np.array(positions[:-1], dtype=int)

    @property
    def day(self) -> float:
        """The steps in a day, or one if they are longer."""
        if self.step is None:
            return 1.0
        return max(DAY / self.step.size, 1.0)

    @property
    def n_open(self) -> int:
        """How many steps before the latest outcome another can still be given."""
        if self.step is None:
            return self.open_days
        n_steps = self.step.count(Duration(days=self.open_days))
        return max(int(np.ceil(n_steps)), self.open_days)

    def origins(self, given: Any, first: int, last: int) -> Array:
        """Read the argument of ``replay``, for rows from after position ``first`` to ``last``."""
        # Python counts a bool as an integer, and NumPy a timedelta64.
        is_integer = isinstance(given, int | np.integer)
        if is_integer and not isinstance(given, bool | np.timedelta64):
            read_length("origins", given, 1)
            return np.arange(first, last, given)
        if self.step is None:
            if is_frequency(given):
                raise ValueError("The rows have no times, so origins must count rows.")
            return np.unique(np.asarray(given, dtype=int))
        if is_frequency(given) and not _is_date(given):
            return self._by_frequency(given, first, last)
        times = self._as_times(given, "origins")
        return np.unique(self.latest_positions(times, "origins"))

    def _as_times(self, given: Any, what: str) -> pd.DatetimeIndex:
        """Times that have no zone are on the clock of the training times."""
        assert self.step is not None
        times = as_times(given, what)
        if times.tz or self.step.zone is None:
            return times
        return in_zone(times, self.zone)

    def positions_of(self, given: Any, what: str) -> Array:
        """Read an argument that is one time or several; or without times, rows' numbers."""
        listed = given if pd.api.types.is_list_like(given) else [given]
        if self.step is None or not len(listed):
            return np.asarray(listed, dtype=int)
        is_bare_date = isinstance(given, str) and ":" not in given
        if is_bare_date and self.step.size < DAY:
            # As in pandas, a date stands for its whole day.
            day_and_next = pd.to_timedelta([0, 1], "D")
            dates = pd.Timestamp(given) + day_and_next
            midnights = self._as_times(dates, what)
            first, end = self.first_positions(midnights, what)
            return np.arange(first, end)
        times = self._as_times(listed, what)
        return self.positions(times, what)

    def _by_frequency(self, given: Any, first: int, last: int) -> Array:
        """Return ``first``, and the positions that are whole periods after it."""
        frequency = read_frequency("origins", given, anchored=False)
        assert self.step is not None
        start, end = self._times(np.array([first, last]))
        if isinstance(frequency, Duration):
            if self._varies(frequency):
                return self.every(frequency, first, last)
            n_steps = self.step.count(frequency)
            has_days_or_months = frequency.days or frequency.months
            if n_steps <= 1 or self.step.is_monthly or not has_days_or_months:
                positions = np.arange(first, last, max(n_steps, 1))
                return np.unique(positions.astype(int))

        times = [start]
        while times[-1] < end:
            following = shift(pd.DatetimeIndex([start]), frequency, len(times))
            times.append(following[0])
        before_end = pd.DatetimeIndex(times[:-1])
        return np.unique(self.latest_positions(before_end, "origins"))
