"""The times that an adaptive model has seen, and what each new row may know of them."""

from dataclasses import dataclass, replace
from math import inf
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from skmvgam._input.frames import as_frame
from skmvgam._input.parameters import is_integer
from skmvgam._input.time.cutoffs import check_issues, cutoffs_of, read_delay
from skmvgam._input.time.cycle import Seasons, read_period, steps_in
from skmvgam._input.time.durations import Duration
from skmvgam._input.time.finding import (
    WithTimes,
    check_no_other_times,
    has_time_index,
    lost_times,
    read_times,
    time_columns,
)
from skmvgam._input.time.forecast_times import NEVER, Cadence, ForecastTimes
from skmvgam._input.time.stamps import (
    DAY,
    check_increasing,
    check_same_kind,
    from_microseconds,
    microseconds,
)
from skmvgam._input.time.steps import ELAPSED, Step
from skmvgam._input.time.strays import OPEN_DAYS
from skmvgam._input.time.unread import check_no_unread_times
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import require, stored

_MOST_ROWS_IN_A_DAY = 288.0  # faster rows are tracked on shorter time scales
# A cycle of more rows than a week has hours is cut into fewer seasons, which rows then share.
_MOST_SEASONS = 168
_SHARED_SEASONS = 144
_SPARE_ROWS = 8


class RowTimes(NamedTuple):
    """When some rows happen, and when they are forecast. Counted rows are microseconds apart."""

    times: pd.DatetimeIndex
    issues: pd.DatetimeIndex

    def take(self, rows: Array) -> "RowTimes":
        return RowTimes(self.times[rows], self.issues[rows])


def _offered_times(
    X: WithTimes, y: Any, time: Any, issued: Any, most_offsets: float = inf
) -> pd.DatetimeIndex | None:
    """The table's own times; or else those that it had before a pipeline; or else those of y."""
    times = X.times
    if time is not None or has_time_index(X.table) or time_columns(X.table, issued):
        times = read_times(X.table, time, issued=issued, most_offsets=most_offsets)
    elif times is None and has_time_index(y):
        times = read_times(as_frame(y, "y"), most_offsets=most_offsets, what="y")
    if times is not None and len(times) != len(as_frame(X.table)):
        raise ValueError(
            f"X has {len(as_frame(X.table))} rows and y has {len(times)}: inconsistent numbers."
        )
    return times


@stored("Clock")
@dataclass(frozen=True, eq=False)
class Clock:
    """Times are microseconds. For rows that have none, they count the rows seen."""

    time: str | None  # the column, as is the next
    issued: str | None
    is_timed: bool
    step: Step
    delay: int | Duration  # an int counts steps
    seasons: Seasons
    latest: float  # the time of the latest row, observed or not
    last: float  # the time of the last outcome

    def _check_stored(self) -> None:
        is_negative = isinstance(self.delay, int) and self.delay < 0
        require(not is_negative, "the delay is negative")

    @classmethod
    def of(cls, X: WithTimes, y: Any, delay: Any, issued: Any, time: Any, period: Any) -> Self:
        """A clock for these training rows, which has not yet seen them."""
        cycle = read_period(period)
        times = _offered_times(X, y, time, issued, most_offsets=1)
        if times is None and (issued is not None or not is_integer(delay)):
            times = read_times(X.table, issued=issued)

        if times is None:
            check_no_unread_times(X.table, "X")
            check_no_unread_times(y, "y")
            step = Step(ELAPSED, 1.0)
            cycle = cycle if isinstance(cycle, int) else 1
        else:
            check_no_other_times(X.table, time, issued)
            step = Step.of_rows(times, as_frame(y, "y").notna().to_numpy().any(axis=1))

        n_seasons = max(round(steps_in(cycle, step)), 1)
        if n_seasons > _MOST_SEASONS:
            n_seasons = _SHARED_SEASONS
        return cls(
            time=None if time is None else str(time),
            issued=None if issued is None else str(issued),
            is_timed=times is not None,
            step=step,
            delay=read_delay(delay, step),
            seasons=Seasons.of(cycle, step, n_seasons),
            latest=NEVER,
            last=NEVER,
        )

    @property
    def _rows_in_day(self) -> float:
        n_rows = DAY / self.step.size if self.is_timed else self.seasons.count
        return max(min(n_rows, _MOST_ROWS_IN_A_DAY), 1.0)

    @property
    def n_correctable(self) -> int:
        """How many of the latest rows can be given again. Counted rows cannot."""
        return 1 + round(OPEN_DAYS * self._rows_in_day) if self.is_timed else 0

    def cadence(self, timing: ForecastTimes) -> Cadence:
        """Describe how the training rows recur."""
        n_open = 2 * timing.backlog() + _SPARE_ROWS + int(self._rows_in_day)
        has_week = self.is_timed and self.seasons.count > 1 and self.seasons.length == DAY
        return Cadence(self._rows_in_day, self.seasons.count, has_week, n_open)

    def read(self, X: WithTimes, y: Any = None) -> RowTimes:
        """Find the rows' times. Counted rows follow the latest one."""
        n_rows = len(as_frame(X.table))
        if not n_rows:
            raise ValueError("X has no rows (0 samples).")

        times = _offered_times(X, y, self.time, self.issued)
        if not self.is_timed:
            if times is not None:
                raise ValueError(
                    "These rows have times, but the model was fitted to rows that had none. Fit it "
                    "with them, or leave them out: X.reset_index(drop=True)."
                )
            counted = from_microseconds(max(self.latest, -1) + 1 + np.arange(n_rows))
            return RowTimes(counted, counted)
        if times is None:
            raise lost_times(X.table, "X")

        check_same_kind(times.tz, self.step.zone, "These times", "the training times")
        check_increasing(times)
        issues = times if self.issued is None else read_times(X.table, self.issued)
        check_issues(issues, times)
        return RowTimes(times, issues)

    def timing(self, rows: RowTimes) -> ForecastTimes:
        times = microseconds(rows.times)
        cutoffs = cutoffs_of(rows.times, rows.issues, self.delay, self.step)
        sees_itself = cutoffs >= times
        if sees_itself.any():
            raise ValueError(
                f"With no delay, {sees_itself.sum()} row(s) would see their own outcome. Give a "
                "delay of at least one step, or issue times that are earlier than their rows."
            )
        turns, seasons = self.seasons.turns_at(rows.times)
        steps = self.step.axis(rows.times) / self.step.size
        return ForecastTimes(times, cutoffs, seasons, turns, steps)

    def after(self, timing: ForecastTimes, observed: Array) -> Self:
        """Once these rows are absorbed. ``observed`` flags those that have any outcome."""
        last = float(timing.time[observed].max(initial=self.last))
        return replace(self, latest=max(float(timing.time[-1]), self.latest), last=last)

    def label(self, time: float) -> pd.Timestamp | int:
        """A time as users know it."""
        if not self.is_timed:
            return int(time)
        return pd.Timestamp(int(time), unit="us", tz=self.step.zone)
