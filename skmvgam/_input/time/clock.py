"""The times that an adaptive model has seen, and what each new row may know of them."""

import warnings
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from skmvgam._input.frames import as_frame
from skmvgam._input.names import listing
from skmvgam._input.parameters import is_integer
from skmvgam._input.time.cutoffs import (
    check_issues,
    cutoffs_by_rows,
    cutoffs_by_time,
    read_look_back,
)
from skmvgam._input.time.cycle import Seasons, read_period, steps_in
from skmvgam._input.time.durations import Duration, read_length
from skmvgam._input.time.finding import (
    WithTimes,
    find_times,
    has_time_index,
    read_times,
    time_columns,
    warn_of_other_times,
)
from skmvgam._input.time.stamps import (
    DAY,
    check_increasing,
    check_same_kind,
    from_microseconds,
    microseconds,
)
from skmvgam._input.time.steps import ELAPSED, Step
from skmvgam._input.time.ticks import NEVER, Cadence, Ticks
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import floats, require, stored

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


def _offered_times(X: WithTimes, y: Any, time: Any, issued: Any) -> pd.DatetimeIndex | None:
    """The table's own times; or else those that it had before a pipeline; or else those of y."""
    times = find_times(X.table, time, issued)
    if times is None:
        times = X.times
    if times is None and has_time_index(y):
        times = read_times(as_frame(y, "y"), what="y")
    if times is not None and len(times) != len(as_frame(X.table)):
        raise ValueError(
            f"X has {len(as_frame(X.table))} rows and y has {len(times)}: inconsistent numbers."
        )
    return times


def _warn_of_counting(reason: str) -> None:
    message = (
        f"{reason}, so the rows are taken to follow those that have been absorbed, and a row that "
        "is given twice counts twice. Give X a time index, or name its column with time=. After a "
        "transformer that returns arrays, use skmvgam.make_pipeline."
    )
    warnings.warn(message, UserWarning, stacklevel=5)


def _times_if_usable(X: WithTimes, y: Any) -> pd.DatetimeIndex | None:
    """For training rows that could also be counted. Times that go unused get a warning."""
    try:
        times = _offered_times(X, y, time=None, issued=None)
        if times is not None:
            check_increasing(times)
    except ValueError as error:
        _warn_of_counting(f"The times cannot be used ({error})")
        return None
    if times is None and (several := time_columns(X.table)):
        _warn_of_counting(f"X has several columns of times, {listing(several)}")
    return times


@stored("Clock")
@dataclass(frozen=True, eq=False)
class Clock:
    """Times are microseconds. For rows that have none, they count the rows seen."""

    time: str | None  # the column, as is the next
    issued: str | None
    is_timed: bool
    needs_times: bool  # otherwise rows that come without are taken to follow the last
    step: Step
    delay: int | Duration  # an int counts rows
    seasons: Seasons
    recent: Annotated[Array, floats("rows")]  # the times of the latest rows, observed or not
    last: float  # the time of the last outcome

    def _check_stored(self) -> None:
        is_negative = isinstance(self.delay, int) and self.delay < 0
        require(not is_negative and len(self.recent), "the delay is negative")

    @classmethod
    def of(cls, X: WithTimes, y: Any, delay: Any, issued: Any, time: Any, period: Any) -> Self:
        """A clock for these training rows, which has not yet seen them."""
        length = read_length("delay", delay, 0)
        cycle = read_period(period)
        is_named = time is not None or issued is not None
        needs_times = is_named or has_time_index(X.table) or not is_integer(delay)
        if needs_times:
            times = _offered_times(X, y, time, issued)
            times = read_times(X.table, time, issued=issued) if times is None else times
        else:
            times = _times_if_usable(X, y)

        if times is None:
            step = Step(ELAPSED, 1.0)
            cycle = cycle if isinstance(cycle, int) else 1
        else:
            warn_of_other_times(X.table, time, "AdaptiveRegressor", issued)
            step = Step.of(times)
            if isinstance(length, Duration) and len(times):
                # The delay will also serve later rows, so the year ahead is searched for changes.
                ahead = times.max() + pd.to_timedelta(np.arange(366), "D")
                length = read_look_back("delay", delay, step, ahead, may_be_zero=True)

        n_seasons = max(round(steps_in(cycle, step)), 1)
        if n_seasons > _MOST_SEASONS:
            n_seasons = _SHARED_SEASONS
        return cls(
            time=None if time is None else str(time),
            issued=None if issued is None else str(issued),
            is_timed=times is not None,
            needs_times=needs_times,
            step=step,
            delay=length,
            seasons=Seasons.of(cycle, step, n_seasons),
            recent=np.full(1, NEVER),
            last=NEVER,
        )

    def paced(self, ticks: Ticks) -> tuple[Self, Cadence]:
        """The rhythm of the training rows, and a clock with room for as many as they need."""
        rows_in_day = DAY / self.step.size if self.is_timed else self.seasons.count
        rows_in_day = max(min(rows_in_day, _MOST_ROWS_IN_A_DAY), 1.0)
        n_open = 2 * ticks.backlog() + _SPARE_ROWS + int(rows_in_day)
        has_week = self.is_timed and self.seasons.count > 1 and self.seasons.length == DAY
        cadence = Cadence(rows_in_day, self.seasons.count, has_week, n_open)
        delay_rows = self.delay if isinstance(self.delay, int) else 0
        return replace(self, recent=np.full(n_open + delay_rows, NEVER)), cadence

    def _following(self, n_rows: int, first: int = 1) -> pd.DatetimeIndex:
        """The times of the rows that come next after the latest one."""
        latest = self.recent[-1:] if self.is_timed else np.maximum(self.recent[-1:], -1)
        start = from_microseconds(latest, self.step.zone)
        return self.step.shift(start, first + np.arange(n_rows))

    def read(self, X: WithTimes, y: Any = None, absorbs: bool = False) -> RowTimes:
        """Find the rows' times. With ``absorbs``, counting rows that have times gets a warning."""
        n_rows = len(as_frame(X.table))
        if not n_rows:
            raise ValueError("X has no rows (0 samples).")

        times = _offered_times(X, y, self.time, self.issued) if self.is_timed else None
        if times is None and self.needs_times:
            times = read_times(X.table, self.time, issued=self.issued)
        if times is None:
            if self.is_timed:
                _warn_of_counting("The model was fitted with times, but these rows have none")
            elif absorbs and (X.times is not None or any(map(has_time_index, (X.table, y)))):
                _warn_of_counting("These rows have times, but the model was fitted without")
            counted = self._following(n_rows)
            return RowTimes(counted, counted)

        check_same_kind(times.tz, self.step.zone, "These times", "the training times")
        check_increasing(times)
        issues = times if self.issued is None else read_times(X.table, self.issued)
        check_issues(issues, times)
        return RowTimes(times, issues)

    def _rows_before(self, first: float, n_unseen: int) -> Array:
        """The times of earlier rows. A gap before ``first`` holds up to ``n_unseen`` more."""
        earlier = self.recent[self.recent < first]
        if not n_unseen or not len(earlier) or earlier[-1] == NEVER:
            return earlier
        latest = from_microseconds(earlier[-1:], self.step.zone)
        unseen = microseconds(self.step.shift(latest, 1 + np.arange(n_unseen)))
        return np.append(earlier, unseen[unseen < first])

    def ticks(self, rows: RowTimes, skips: bool = False) -> Ticks:
        """With ``skips``, a gap before the first row holds rows that have not been given yet."""
        times = microseconds(rows.times)
        due = cutoffs_by_time(rows.issues, self.delay, self.step)
        cutoffs = due
        if isinstance(self.delay, int) and self.delay:
            earlier = self._rows_before(times[0], self.delay if skips else 0)
            every_row = np.append(earlier, times)
            cutoffs = cutoffs_by_rows(microseconds(rows.issues), self.delay, every_row)

        sees_itself = cutoffs >= times
        if sees_itself.any():
            raise ValueError(
                f"With no delay, {sees_itself.sum()} row(s) would see their own outcome. Give a "
                "delay of at least one row, or issue times that are earlier than their rows."
            )
        turns, seasons = self.seasons.turns_at(rows.times)
        steps = self.step.axis(rows.times) / self.step.size
        return Ticks(times, cutoffs, due, seasons, turns, steps)

    def after(self, ticks: Ticks, observed: Array) -> Self:
        """Once these rows are absorbed. ``observed`` flags those that have any outcome."""
        size = len(self.recent)
        earlier = self.recent[self.recent < ticks.time[0]]
        recent = np.concatenate([np.full(size, NEVER), earlier, ticks.time])[-size:]
        last = float(ticks.time[observed].max(initial=self.last))
        return replace(self, recent=recent, last=last)

    def label(self, time: float) -> pd.Timestamp | int:
        """A time as users know it."""
        if not self.is_timed:
            return int(time)
        return pd.Timestamp(int(time), unit="us", tz=self.step.zone)
