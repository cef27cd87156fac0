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
    listed = at if pd.api.types.is_list_like(at) else [at] * (at is not None)
    times = pd.to_datetime(
        [f"2000-01-01 {each}" for each in listed], format="mixed", errors="coerce"
    )
    if times.hasnans or times.tz or not all(":" in str(each) for each in listed):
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
        origins, firsts, lasts, times = (None if part is None else part[rows] for part in self)
        assert origins is not None and firsts is not None
        return Issued(origins, firsts, lasts, times)

    def pairs(self, positions: Array, reached: Array) -> tuple[Array, Array]:
        """Return each forecast row's origin, and its place among the sorted ``positions``."""
        lasts = reached if self.lasts is None else self.lasts
        windows = np.unique(np.column_stack([self.origins, self.firsts, lasts + 1]), axis=0)
        firsts, ends = np.searchsorted(positions, windows[:, 1:].T)
        places = [np.zeros(0, dtype=int), *map(np.arange, firsts, ends)]
        return np.repeat(windows[:, 0], np.maximum(ends - firsts, 0)), np.concatenate(places)


def _shifted(
    times: pd.DatetimeIndex, length: int | Duration, timetable: Timetable, count: int = 1
) -> pd.DatetimeIndex:
    if isinstance(length, Duration):
        return length.shift(times, count)
    assert timetable.step is not None
    return timetable.step.shift(times, count * length) if length else times


def _on_clock(schedule: Schedule, start: pd.Timestamp, end: pd.Timestamp) -> pd.DatetimeIndex:
    """Return the issue times from the day of ``start`` to that of ``end``, in their zone."""
    first, last = local_clock(pd.DatetimeIndex([start, end])).normalize()
    every = read_frequency("every", schedule.every, anchored=True)
    if isinstance(every, Duration):
        numbers = period_numbers(pd.DatetimeIndex([first - _DAY, last + _DAY]), every, first)
        starts = period_starts(np.arange(numbers[0], numbers[1] + 1), every, first)
    else:
        starts = pd.date_range(first - _DAY, last + _DAY, freq=every)
    clock = pd.DatetimeIndex(np.concatenate([starts + each for each in _times_of_day(schedule.at)]))
    return in_zone(clock, start.tz).unique().sort_values()


def _scheduled(
    schedule: Schedule,
    timetable: Timetable,
    zone: str | None,
    first: int,
    end: int,
    start: int | None,
) -> Issued:
    if timetable.step is None:
        raise ValueError("A Schedule needs times, but the rows have none. Let origins count rows.")

    def local(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
        return times.tz_convert(zone) if times.tz and zone else times

    lag = read_length("lag", schedule.lag, 0)
    if schedule.at is None:
        origins = timetable.origins(schedule.every, first, end)
        times = _shifted(local(timetable.labels(origins)), lag, timetable)
    else:
        span = local(timetable.labels(np.array([first + 1 if start is None else start, end])))
        times = _on_clock(schedule, span[0], _shifted(span, lag, timetable)[1])
        origins = timetable.latest_positions(_shifted(times, lag, timetable, -1), "The schedule")

    if schedule.targets is None:
        return Issued(origins, origins + 1, None, times)
    edges = [_shifted(times, length, timetable) for length in _window(schedule.targets)]
    edges = edges or [in_zone(local_clock(times).normalize() + k * _DAY, times.tz) for k in (1, 2)]
    if (edges[1] <= edges[0]).any():
        raise ValueError(f"targets must end after they start; got {schedule.targets!r}.")
    firsts, ends = (timetable.first_positions(each, "The schedule") for each in edges)
    return Issued(origins, np.maximum(firsts, origins + 1), ends - 1, times)


def read_origins(given: Any, timetable: Timetable, zone: str | None, last: int, end: int) -> Issued:
    """Read the argument ``origins``, for rows from after the position ``last`` to ``end``."""
    fold = given if isinstance(given, InFold) else None
    start = None
    if fold is not None:
        given = fold.given
        start, end = timetable.latest_positions(pd.DatetimeIndex([fold.start, fold.end]), "cv")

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
    return issued.take((last <= issued.origins) & (issued.origins < end))


def check_reached(issued: Issued, reached: Array, timetable: Timetable) -> None:
    """Refuse a schedule whose targets lie beyond the positions that the horizon reaches."""
    if issued.lasts is None or not (issued.lasts > reached).any():
        return
    leads = issued.lasts - issued.origins
    worst = leads.argmax()
    hours = timetable.lengths(leads)[worst] / pd.Timedelta(hours=1)
    raise ValueError(
        f"The horizon does not reach the schedule's targets. From the origin "
        f"{timetable.label(issued.origins[worst])} they run to "
        f"{timetable.label(issued.lasts[worst])}, which is {hours:g} hours ahead. Fit with a "
        f"horizon of at least {leads[worst]} steps."
    )
