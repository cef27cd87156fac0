"""The one rule for what a forecast may know: outcomes up to its issue time, less a delay."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd

from skmvgam._input.frames import as_frame
from skmvgam._input.parameters import is_integer
from skmvgam._input.time.ticks import NEVER, Pace, Ticks
from skmvgam._input.time.times import (
    DAY,
    check_increasing,
    check_same_kind,
    has_time_index,
    microseconds,
    on_local_clock,
    read_length,
    read_times,
    slots_of,
    usual_step,
    zone_name,
)
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import floats, require, stored

_MOST_ROWS_IN_A_DAY = 288.0  # faster rows are tracked on shorter time scales
_MOST_SLOTS, _SHARED_SLOTS = 168, 144
_SPARE_STATES = 8


def check_issues(issues: pd.DatetimeIndex, times: pd.DatetimeIndex) -> None:
    check_same_kind(issues.tz, times.tz, "The issue times", "the rows' times")
    if (late := issues > times).any():
        raise ValueError(
            f"{late.sum()} row(s) have an issue time after their own time, such as the row at "
            f"{times[late][0]}, which is issued at {issues[late][0]}."
        )


@stored("Clock")
@dataclass(frozen=True, eq=False)
class Clock:
    """Times are microseconds. For rows that have none, they count the rows seen."""

    time: str | None  # the column, as is the next
    issued: str | None
    is_timed: bool
    zone: str | None
    delay_rows: int
    delay: float
    step: float
    period: float
    n_slots: int
    recent: Annotated[Array, floats("rows")]  # the times of the latest rows, observed or not
    last: float  # the time of the last outcome

    def _check_stored(self) -> None:
        require(min(self.delay_rows, self.delay) >= 0 and len(self.recent), "the delay is negative")
        require(min(self.step, self.period, self.n_slots) > 0, "a size is not positive")
        pd.Timestamp(0, tz=self.zone)

    @classmethod
    def of(cls, X: Any, delay: Any, issued: Any, time: Any, period: Any) -> tuple[Self, Pace]:
        """A clock that has seen no row, for training rows ``X``."""
        delay_rows, delay_time = read_length("delay", delay, 0)
        period_rows, period_time = (1, 0.0) if period is None else read_length("period", period, 1)
        is_timed = has_time_index(X) or not is_integer(delay) or (time, issued) != (None, None)
        zone, step = None, 1.0
        if is_timed:
            times = read_times(X, time)
            zone, step = zone_name(times.tz), usual_step(microseconds(times))
        cycle = max(period_time * is_timed or period_rows * step, step)
        n_slots = slots if (slots := round(cycle / step)) <= _MOST_SLOTS else _SHARED_SLOTS
        time, issued = (name if name is None else str(name) for name in (time, issued))
        rule = is_timed, zone, delay_rows, delay_time
        clock = cls(time, issued, *rule, step, cycle, n_slots, np.full(1, NEVER), NEVER)
        ticks = clock.read(X)
        leads, n_kept = ticks.time - ticks.due, 2 * ticks.backlog() + _SPARE_STATES
        day = min(DAY / step if is_timed else n_slots, _MOST_ROWS_IN_A_DAY)
        day = max(day, float(np.median(leads)) / step, 1.0)
        pace = Pace(step, day, n_slots, cycle, float(leads.max()), n_kept + int(day), is_timed)
        return replace(clock, recent=np.full(pace.n_kept + delay_rows, NEVER)), pace

    def _times(self, X: Any) -> tuple[Array, Array, Array]:
        """The rows' times, their issue times, and their times on the local clock."""
        if not self.is_timed:
            counts = max(self.recent[-1], -1) + 1 + np.arange(len(as_frame(X)), dtype=float)
            return counts, counts, counts
        times = read_times(X, self.time)
        check_same_kind(times.tz, self.zone, "These times", "the training times")
        check_increasing(times)
        issues = times if self.issued is None else read_times(X, self.issued)
        check_issues(issues, times)
        return microseconds(times), microseconds(issues), on_local_clock(times, self.zone)

    def _counted_back(self, times: Array, issues: Array, skips: bool) -> Array:
        earlier = self.recent[self.recent < times[0]]
        if skips and len(earlier):
            unseen = earlier[-1] + self.step * (1 + np.arange(self.delay_rows))
            earlier = np.append(earlier, unseen[unseen < times[0]])
        rows = np.concatenate([[NEVER], earlier, times])
        return rows[
            np.maximum(np.searchsorted(rows, issues, side="right") - 1 - self.delay_rows, 0)
        ]

    def read(self, X: Any, skips: bool = False) -> Ticks:
        """With ``skips``, a gap before the first row holds rows that have not been given yet."""
        times, issues, local = self._times(X)
        if not len(times):
            raise ValueError("X has no rows (0 samples).")
        due = issues - self.delay - self.delay_rows * self.step
        cutoff = self._counted_back(times, issues, skips) if self.delay_rows else due
        if (own := cutoff >= times).any():
            raise ValueError(
                f"With no delay, {own.sum()} row(s) would see their own outcome. Give a delay of "
                "at least one row, or issue times that are earlier than their rows."
            )
        return Ticks(times, cutoff, due, slots_of(local, self.period, self.n_slots))

    def after(self, ticks: Ticks, observed: Array) -> Self:
        """Once these rows are absorbed. ``observed`` flags those that have any outcome."""
        recent = np.append(self.recent[self.recent < ticks.time[0]], ticks.time)
        recent = np.append(np.full(len(self.recent), NEVER), recent)[-len(self.recent) :]
        return replace(self, recent=recent, last=float(ticks.time[observed].max(initial=self.last)))

    def label(self, time: float) -> pd.Timestamp | int:
        """A time as users know it."""
        return pd.Timestamp(int(time), unit="us", tz=self.zone) if self.is_timed else int(time)
