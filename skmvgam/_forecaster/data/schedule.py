"""When forecasts are issued, what each then knows, and which rows it is for."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmvgam._forecaster.data.timetable import Timetable
from skmvgam._input.time.durations import Duration, read_length
from skmvgam._input.time.frequencies import period_numbers, period_starts, read_frequency
from skmvgam._input.time.stamps import in_zone, local_clock
from skmvgam._utils.arrays import Array

_NEXT_DAY = "next day"
_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True, init=False)
class Schedule:
    """When forecasts are issued. Give it as ``origins`` to ``replay``, `backtest` or `compare`.

    Parameters
    ----------
    every : str, Timedelta, offset or int, default="1D"
        How often a forecast is issued, such as ``"6h"``, ``"B"`` or ``"W-MON"``.
    at : str, time or list of them, default=None
        The *issue time* on the local clock, such as ``"10:00"``. Covariates that have ``issued``
        are known up to it. By default the first forecast is made from ``last_time_``.
    lag : str, Timedelta or int, default=0
        How late the outcomes are. A forecast knows the rows whose times are at or before the issue
        time less this, and the last of those is its ``origin``.
    targets : "next day", (start, end) or None, default=None
        The rows to keep: those of the local day after the issue's; or those from one duration after
        the issue time to just before another. By default they are the whole horizon.

    Examples
    --------
    >>> from skmvgam import Forecaster
    >>> from skmvgam.datasets import make_net_demand
    >>> from skmvgam.model_selection import Schedule
    >>> y = make_net_demand(n_days=24, n_regions=1, random_state=0).y  # simulated half-hours
    >>> gate = Schedule(at="10:00", lag="4h30min", targets="next day")
    >>> replay = Forecaster("42h").fit(None, y[:-144]).replay(None, y[-144:], origins=gate)
    >>> len(replay), str(replay.origin[0]), str(replay.index[0])
    (96, '2014-01-22 05:30:00', '2014-01-23 00:00:00')
    """

    every: Any
    at: Any
    lag: Any
    targets: Any

    def __init__(
        self, every: Any = "1D", *, at: Any = None, lag: Any = 0, targets: Any = None
    ) -> None:
        vars(self).update(every=every, at=at, lag=lag, targets=targets)
        read_length("lag", lag, 0)
        _times_of_day(at)
        _window(targets)
        if at is not None or not isinstance(every, int):
            read_frequency("every", every, anchored=True)


def _times_of_day(at: Any) -> list[pd.Timedelta]:
    """Return the times since midnight that ``at`` names."""
    if at is None:
        listed = []
    elif pd.api.types.is_list_like(at):
        listed = at
    else:
        listed = [at]
    on_one_day = [f"2000-01-01 {each}" for each in listed]
    times = pd.to_datetime(on_one_day, format="mixed", errors="coerce")
    all_have_colons = all(":" in str(each) for each in listed)
    if times.hasnans or times.tz or not all_have_colons:
        raise ValueError(f"at must be a time on the local clock, such as '10:00'; got {at!r}.")
    return list(times - times.normalize())


def _window(targets: Any) -> list[int | Duration]:
    """Return the two lengths after the issue time, if ``targets`` is such a pair."""
    if targets is None or (isinstance(targets, str) and targets == _NEXT_DAY):
        return []
    if not isinstance(targets, tuple | list) or len(targets) != 2:
        raise ValueError(
            f"targets must be {_NEXT_DAY!r}, or a pair such as ('14h', '38h'); got {targets!r}."
        )
    return [read_length("targets", each, 0) for each in targets]


class NoTargetsError(ValueError):
    def __init__(
        self, message: str = "No row of y lies within a horizon after any of the origins."
    ) -> None:
        super().__init__(message)


class InFold(NamedTuple):
    """The origins of one fold of a backtest: those of ``given`` before the time ``end``."""

    given: Any
    #: The first test time of any fold, from which a schedule is counted.
    start: pd.Timestamp
    end: pd.Timestamp


class Issued(NamedTuple):
    """Some forecasts, in order of time. Each is for the positions from its first to its last."""

    origins: Array
    firsts: Array
    #: None stands for the whole horizon.
    lasts: Array | None = None
    times: pd.DatetimeIndex | None = None

    def take(self, rows: Array) -> "Issued":
        return Issued(
            origins=self.origins[rows],
            firsts=self.firsts[rows],
            lasts=None if self.lasts is None else self.lasts[rows],
            times=None if self.times is None else self.times[rows],
        )

    def pairs(self, positions: Array, reached: Array) -> tuple[Array, Array]:
        """Return each forecast row's origin, and its place among the sorted ``positions``."""
        lasts = reached if self.lasts is None else self.lasts
        windows = np.column_stack([self.origins, self.firsts, lasts + 1])
        windows = np.unique(windows, axis=0)
        firsts, ends = np.searchsorted(positions, windows[:, 1:].T)
        n_targets = np.maximum(ends - firsts, 0)
        origins = np.repeat(windows[:, 0], n_targets)

        # The empty array gives `concatenate` something to join when there is no window.
        places = [np.zeros(0, dtype=int)]
        for first, end in zip(firsts, ends, strict=True):
            places.append(np.arange(first, end))
        return origins, np.concatenate(places)


def _shifted(
    times: pd.DatetimeIndex, length: int | Duration, timetable: Timetable, count: int = 1
) -> pd.DatetimeIndex:
    if isinstance(length, Duration):
        return length.shift(times, count)
    assert timetable.step is not None
    if not length:
        return times
    return timetable.step.shift(times, count * length)


def _on_clock(schedule: Schedule, start: pd.Timestamp, end: pd.Timestamp) -> pd.DatetimeIndex:
    """Return the issue times from the day of ``start`` to that of ``end``, in their zone."""
    on_clock = local_clock(pd.DatetimeIndex([start, end]))
    first, last = on_clock.normalize()
    every = read_frequency("every", schedule.every, anchored=True)
    day_before = first - _DAY
    day_after = last + _DAY
    if isinstance(every, Duration):
        span = pd.DatetimeIndex([day_before, day_after])
        first_period, last_period = period_numbers(span, every, first)
        periods = np.arange(first_period, last_period + 1)
        starts = period_starts(periods, every, first)
    else:
        starts = pd.date_range(day_before, day_after, freq=every)

    by_time_of_day = [starts + each for each in _times_of_day(schedule.at)]
    clock = pd.DatetimeIndex(np.concatenate(by_time_of_day))
    return in_zone(clock, start.tz).unique().sort_values()


def _target_span(
    targets: Any, times: pd.DatetimeIndex, timetable: Timetable
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Return when the targets of each issue time start, and the time just before which they end."""
    if window := _window(targets):
        to_start, to_end = window
        starts = _shifted(times, to_start, timetable)
        ends = _shifted(times, to_end, timetable)
    else:  # the next day
        midnights = local_clock(times).normalize()
        starts = in_zone(midnights + _DAY, times.tz)
        ends = in_zone(midnights + 2 * _DAY, times.tz)
    if (ends <= starts).any():
        raise ValueError(f"targets must end after they start; got {targets!r}.")
    return starts, ends


def _scheduled(
    schedule: Schedule,
    timetable: Timetable,
    zone: str | None,
    first: int,
    end: int,
    start: int | None,
) -> Issued:
    """Return a schedule's forecasts from about the position ``first`` to ``end``.

    In a backtest, its times on the clock are counted from the position ``start``.
    """
    if timetable.step is None:
        raise ValueError("A Schedule needs times, but the rows have none. Let origins count rows.")

    def local_times(positions: Array) -> pd.DatetimeIndex:
        times = timetable.labels(positions)
        return times.tz_convert(zone) if times.tz and zone else times

    lag = read_length("lag", schedule.lag, 0)
    if schedule.at is None:
        origins = timetable.origins(schedule.every, first, end)
        times = _shifted(local_times(origins), lag, timetable)
    else:
        if start is None:
            start = first + 1
        span = local_times(np.array([start, end]))
        last_issue_time = _shifted(span, lag, timetable)[1]
        times = _on_clock(schedule, span[0], last_issue_time)
        known_up_to = _shifted(times, lag, timetable, count=-1)
        origins = timetable.latest_positions(known_up_to, "The schedule")

    if schedule.targets is None:
        return Issued(origins, firsts=origins + 1, times=times)

    start_times, end_times = _target_span(schedule.targets, times, timetable)
    firsts = timetable.first_positions(start_times, "The schedule")
    ends = timetable.first_positions(end_times, "The schedule")
    return Issued(
        origins=origins,
        firsts=np.maximum(firsts, origins + 1),
        lasts=ends - 1,
        times=times,
    )


def read_origins(given: Any, timetable: Timetable, zone: str | None, last: int, end: int) -> Issued:
    """Read the argument ``origins``, for rows from after the position ``last`` to ``end``."""
    fold = given if isinstance(given, InFold) else None
    start = None
    if fold is not None:
        given = fold.given
        span = pd.DatetimeIndex([fold.start, fold.end])
        start, end = timetable.latest_positions(span, "cv")

    if isinstance(given, Schedule):
        issued = _scheduled(given, timetable, zone, last, end, start)
    else:
        origins = timetable.origins(given, last, end)
        issued = Issued(origins, origins + 1)
        if fold is None and (origins < last).any():
            raise ValueError(
                f"The origin {timetable.label(origins[0])} is before last_time_="
                f"{timetable.label(last)}, whose outcomes the model has already seen."
            )
    is_inside = (last <= issued.origins) & (issued.origins < end)
    return issued.take(is_inside)


def check_reached(issued: Issued, reached: Array, timetable: Timetable) -> None:
    """Refuse a schedule whose targets lie beyond the positions that the horizon reaches."""
    if issued.lasts is None or not (issued.lasts > reached).any():
        return
    leads = issued.lasts - issued.origins
    worst = leads.argmax()
    longest = timetable.lengths(leads)[worst]
    hours = longest / pd.Timedelta(hours=1)
    origin = timetable.label(issued.origins[worst])
    last_target = timetable.label(issued.lasts[worst])
    raise ValueError(
        f"The horizon does not reach the schedule's targets. From the origin {origin} they run to "
        f"{last_target}, which is {hours:g} hours ahead. Fit with a horizon of at least "
        f"{leads[worst]} steps."
    )
