"""Rolling-origin splits."""

import datetime
from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset
from sklearn.model_selection import BaseCrossValidator

from skmvgam._input.frames import as_frame
from skmvgam._input.parameters import check_choice, check_integer, is_integer
from skmvgam._input.splits import Splits
from skmvgam._input.time.times import (
    as_times,
    has_time_index,
    is_time_index,
    read_times,
    read_timestamp,
)
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import stored

# For each fold: the start of training, its end, the origin, and the end of testing.
_Bounds = Iterator[tuple[Any, Any, Any, Any]]
_MONTHS = [
    ((pd.offsets.MonthBegin, pd.offsets.MonthEnd), 1),
    ((pd.offsets.QuarterBegin, pd.offsets.QuarterEnd), 3),
    ((pd.offsets.YearBegin, pd.offsets.YearEnd), 12),
]


def _read_offset(name: str, value: Any) -> Any:
    if is_integer(value):
        raise ValueError(
            f"start is a time, so {name} must be a calendar offset such as 'MS' or '7D', not "
            f"{value!r}. To count rows, give start and every size as ints."
        )
    if isinstance(value, datetime.timedelta | np.timedelta64):  # only pandas 2 makes these days
        days, rest = divmod(value := pd.Timedelta(value), pd.Timedelta(days=1))
        value = value if rest else pd.offsets.Day(days)
    try:
        offset = to_offset(value)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name}={value!r} is not a pandas offset such as 'MS' or '7D': {error}"
        ) from None
    months = next((n for kinds, n in _MONTHS if isinstance(offset, kinds)), None)
    if name != "step" and months:  # a length, not the distance to the next anchor
        offset = pd.DateOffset(months=months * offset.n)
    elif name != "step" and isinstance(offset, pd.offsets.Week):
        offset = pd.DateOffset(weeks=offset.n)
    probe = pd.Timestamp("2001-01-01")
    if probe + offset < probe or (probe + offset == probe and name != "gap"):
        raise ValueError(f"{name} must be positive; got {value!r}.")
    return offset


def _in_zone(naive: pd.Timestamp, zone: Any) -> pd.Timestamp:
    """A repeated clock time means its first occurrence, and a skipped one the moment after."""
    return (
        naive
        if zone is None
        else naive.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    )


def _shift(time: pd.Timestamp, offset: Any, times: int) -> pd.Timestamp:
    """Days and longer follow the local clock. Hours and shorter are elapsed time."""
    if times == 0 or offset is None:
        return time
    if isinstance(offset, pd.offsets.Tick) and not isinstance(offset, pd.offsets.Day):
        return time + times * offset
    return _in_zone(time.tz_localize(None) + times * offset, time.tz)


@stored("RollingOriginSplit")
class RollingOriginSplit(BaseCrossValidator):
    """Train on the past and test on what follows, for each of a run of forecast origins.

    Either ``start`` is a time and the sizes are pandas offsets, or all are ints that count rows.
    As a ``horizon``, ``gap`` or ``window``, ``"W"``, ``"MS"`` and ``"YS"`` are a whole week, month
    and year. Rows need not be sorted: every training time precedes every test time.

    Parameters
    ----------
    start : str, Timestamp or int
        The first origin. A time without a zone is read in the zone of the data.
    step : offset or int, default="MS"
        The distance between origins; by default to the start of the next month.
    horizon : offset, int or None, default=None
        The length of each test period; by default until the next origin.
    gap : offset or int, default=0
        How much before each origin is left out of training.
    window : offset, int or None, default=None
        The length of a sliding training period. By default it grows.
    time : str, default=None
        The timestamp column; by default the ``DatetimeIndex``.
    on_empty : {"raise", "skip"}, default="raise"
        What to do with a fold that a gap in the data leaves without rows.

    Examples
    --------
    >>> import pandas as pd
    >>> from skmvgam.model_selection import RollingOriginSplit
    >>> X = pd.DataFrame({"x": 0.0}, index=pd.date_range("2024-01-01", "2024-04-30"))
    >>> [(len(train), len(test)) for train, test in RollingOriginSplit("2024-03-01").split(X)]
    [(60, 31), (91, 30)]
    """

    def __init__(
        self,
        start: Any,
        *,
        step: Any = "MS",
        horizon: Any = None,
        gap: Any = 0,
        window: Any = None,
        time: Any = None,
        on_empty: str = "raise",
    ) -> None:
        self.start = start
        self.step = step
        self.horizon = horizon
        self.gap = gap
        self.window = window
        self.time = time
        self.on_empty = on_empty

    def _row_bounds(self, n_rows: int) -> _Bounds:
        for name, least in (("step", 1), ("horizon", 1), ("gap", 0), ("window", 1)):
            if getattr(self, name) is not None or name in ("step", "gap"):
                check_integer(f"start counts rows, so {name}", getattr(self, name), least)
        if not 0 < self.start < n_rows:
            raise ValueError(f"start={self.start} is outside the data, which has {n_rows} rows.")
        for origin in range(self.start, n_rows, self.step):
            end = origin - self.gap
            begin = None if self.window is None else end - self.window
            yield begin, end, origin, origin + (self.horizon or self.step)

    def _time_bounds(self, times: pd.DatetimeIndex) -> _Bounds:
        start = read_timestamp(self.start, "start")
        if start.tz is not None and times.tz is None:
            raise ValueError("start has a time zone, but the times in X have none.")
        start = _in_zone(start, times.tz) if start.tz is None else start.tz_convert(times.tz)
        first, last = times.min(), times.max()
        if not first < start <= last:
            raise ValueError(
                f"start={start} is outside the data, which runs from {first} to {last}."
            )
        step = _read_offset("step", self.step)
        gap = (
            None
            if self.gap is None or (is_integer(self.gap) and not self.gap)
            else _read_offset("gap", self.gap)
        )
        horizon = None if self.horizon is None else _read_offset("horizon", self.horizon)
        window = None if self.window is None else _read_offset("window", self.window)
        for number in count():
            origin = _shift(start, step, number)
            if origin > last:
                return
            end = _shift(origin, gap, -1)
            stop = (
                _shift(start, step, number + 1) if horizon is None else _shift(origin, horizon, 1)
            )
            yield None if window is None else _shift(end, window, -1), end, origin, stop

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Array, Array]]:
        """Yield each fold's training and test rows.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The data, with its timestamps.
        y, groups : None
            Ignored.

        Yields
        ------
        train, test : ndarray of int
            Row positions, in order of time.
        """
        yield from ((train, test) for train, test, _ in self._folds(X))

    def _folds(self, X: Any) -> list[tuple[Array, Array, Any]]:
        """Each one's training rows, test rows and origin."""
        check_choice("on_empty", self.on_empty, ("raise", "skip"))
        if X is None:
            raise ValueError("RollingOriginSplit needs X to find its folds.")
        by_rows = is_integer(self.start)
        if by_rows and self.time is None and not has_time_index(X):
            order = clock = np.arange(len(X) if hasattr(X, "__len__") else len(as_frame(X)))
        else:
            times = read_times(X, self.time)
            order = np.argsort(times.asi8, kind="stable")
            # When rows are counted, those with one timestamp all count as the first of them.
            clock = times[order].searchsorted(times[order]) if by_rows else times[order]
        folds = []
        for begin, end, origin, stop in (
            self._row_bounds(len(order)) if by_rows else self._time_bounds(times)
        ):
            train = order[0 if begin is None else (clock < begin).sum() : (clock < end).sum()]
            test = order[(clock < origin).sum() : (clock < stop).sum()]
            if len(train) and len(test):
                folds.append((train, test, origin))
            elif self.on_empty == "raise":
                lacking = "test" if len(train) else "training"
                raise ValueError(
                    f"The fold at {origin} is empty: it has no {lacking} "
                    'rows. Change its sizes, or set on_empty="skip" to pass over gaps in the data.'
                )
        if not folds:
            raise ValueError("Every fold is empty.")
        return folds

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of folds, which depends on ``X``.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The data, with its timestamps.
        y, groups : None
            Ignored.

        Returns
        -------
        int
        """
        return sum(1 for _ in self.split(X))


def origins_of(cv: Any, X: Any, labels: pd.Index, splits: Splits) -> pd.Index:
    """For each test row of each split in turn, the splitter's origin or the first test row."""
    if isinstance(cv, RollingOriginSplit) and not is_integer(cv.start):
        origins = pd.DatetimeIndex([origin for *_, origin in cv._folds(X)])
    else:
        origins = labels[[test[0] for _, test in splits]]
        origins = as_times(origins, "The index") if is_time_index(origins) else origins
    return origins.repeat([len(test) for _, test in splits]).to_flat_index().rename("origin")
