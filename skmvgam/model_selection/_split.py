"""Rolling-origin splits."""

from collections.abc import Iterator
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator

from skmvgam._input.frames import as_frame
from skmvgam._input.parameters import check_choice, check_integer, is_integer
from skmvgam._input.splits import Splits
from skmvgam._input.time.finding import check_no_other_times, find_times, read_times, time_columns
from skmvgam._input.time.frequencies import Frequency, read_frequency, shift
from skmvgam._input.time.stamps import (
    as_times,
    has_fixed_offset,
    in_zone,
    is_time_index,
    read_timestamp,
    zone_name,
)
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import stored


class _Bounds(NamedTuple):
    """One fold's periods, as times or as counts of rows. Neither period includes its end."""

    train_start: Any  # None for the start of the data
    train_end: Any
    origin: Any
    test_end: Any


class _Fold(NamedTuple):
    train: Array
    test: Array
    origin: Any


def _read_size(name: str, value: Any) -> Frequency | None:
    """Only the step has an anchor. The other sizes are lengths, which may be absent."""
    if name != "step" and value is None:
        return None
    if name == "gap" and is_integer(value) and not value:
        return None
    if is_integer(value):
        raise ValueError(
            f"start is a time, so {name} must be a calendar offset such as 'MS' or '7D', not "
            f"{value!r}. To count rows, give start and every size as ints."
        )
    return read_frequency(name, value, anchored=name == "step", may_be_zero=name == "gap")


def _moved(time: pd.Timestamp, size: Frequency | None, count: int) -> pd.Timestamp:
    return time if size is None else shift(pd.DatetimeIndex([time]), size, count)[0]


@stored("RollingOriginSplit")
class RollingOriginSplit(BaseCrossValidator):
    """Train on the past and test on what follows, for each of a run of forecast origins.

    Either ``start`` is a time and the sizes are pandas offsets, or all are ints that count rows.
    As a ``horizon``, ``gap`` or ``window``, ``"W"``, ``"MS"`` and ``"YS"`` are a whole week, month
    and year. Rows need not be sorted: every training time precedes every test time.

    Parameters
    ----------
    start : str, Timestamp or int
        The first origin. A time without a zone is read in the zone of the data. Days and months
        follow the clock of its zone.
    step : offset or int, default="MS"
        The distance between origins; by default to the start of the next month.
    horizon : offset, int or None, default=None
        The length of each test period; by default until the next origin.
    gap : offset or int, default=0
        How much before each origin is left out of training.
    window : offset, int or None, default=None
        The length of a sliding training period. By default it grows.
    time : str, default=None
        The timestamp column; by default the time index, or the only column of times.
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

    def _row_bounds(self, n_rows: int) -> Iterator[_Bounds]:
        """The folds' bounds, where ``start`` counts rows."""
        check_integer("start counts rows, so step", self.step, 1)
        check_integer("start counts rows, so gap", self.gap, 0)
        for name, size in (("horizon", self.horizon), ("window", self.window)):
            if size is not None:
                check_integer(f"start counts rows, so {name}", size, 1)
        if not 0 < self.start < n_rows:
            raise ValueError(f"start={self.start} is outside the data, which has {n_rows} rows.")

        for origin in range(self.start, n_rows, self.step):
            train_end = origin - self.gap
            train_start = None if self.window is None else train_end - self.window
            yield _Bounds(train_start, train_end, origin, origin + (self.horizon or self.step))

    def _first_origin(self, times: pd.DatetimeIndex) -> pd.Timestamp:
        """``start``, on the clock that the origins follow: its own, or else that of the data."""
        start = read_timestamp(self.start, "start")
        if start.tz is None:
            start = in_zone(pd.DatetimeIndex([start]), times.tz)[0]
        elif times.tz is None:
            raise ValueError("start has a time zone, but the times in X have none.")
        elif has_fixed_offset(zone_name(start.tz)):
            start = start.tz_convert(times.tz)
        first, last = times.min(), times.max()
        if not first < start <= last:
            raise ValueError(
                f"start={start} is outside the data, which runs from {first} to {last}."
            )
        return start

    def _time_bounds(self, times: pd.DatetimeIndex) -> Iterator[_Bounds]:
        """The folds' bounds, where ``start`` is a time."""
        start = self._first_origin(times)
        step = _read_size("step", self.step)
        gap = _read_size("gap", self.gap)
        horizon = _read_size("horizon", self.horizon)
        window = _read_size("window", self.window)
        last = times.max()

        for number in count():
            origin = _moved(start, step, number)
            if origin > last:
                return
            train_end = _moved(origin, gap, -1)
            train_start = None if window is None else _moved(train_end, window, -1)
            if horizon is None:
                test_end = _moved(start, step, number + 1)
            else:
                test_end = _moved(origin, horizon, 1)
            label = origin if times.tz is None else origin.tz_convert(times.tz)
            yield _Bounds(train_start, train_end, label, test_end)

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Array, Array]]:
        """Yield each fold's training and test rows.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The data, with its timestamps.
        y : DataFrame or Series, default=None
            Used for its times, if ``X`` is None.
        groups : None
            Ignored.

        Yields
        ------
        train, test : ndarray of int
            Row positions, in order of time.
        """
        for fold in self._folds(timed_table(X, y)):
            yield fold.train, fold.test

    def _in_order(self, X: Any) -> tuple[Array, pd.Index, Iterator[_Bounds]]:
        """The rows' positions in order of time, their times or counts, and the folds' bounds."""
        if not is_integer(self.start):
            times = read_times(X, self.time)
            order = np.argsort(times.asi8, kind="stable")
            return order, times[order], self._time_bounds(times)

        # Rows can be counted in anything that has a length, such as a list of texts.
        is_table = hasattr(X, "columns") or isinstance(X, pd.Series)
        found = find_times(X, self.time) if is_table or self.time is not None else None
        if found is None:
            n_rows = len(X) if hasattr(X, "__len__") else len(as_frame(X))
            return np.arange(n_rows), pd.RangeIndex(n_rows), self._row_bounds(n_rows)
        order = np.argsort(found.asi8, kind="stable")
        # Rows with one timestamp all count as the first of them.
        counts = found[order].searchsorted(found[order])
        return order, pd.Index(counts), self._row_bounds(len(order))

    def _folds(self, X: Any) -> list[_Fold]:
        """Each fold's training rows, test rows and origin."""
        check_choice("on_empty", self.on_empty, ("raise", "skip"))
        if X is None:
            raise ValueError("RollingOriginSplit needs X to find its folds.")
        order, clock, every_bounds = self._in_order(X)
        if hasattr(X, "columns"):
            check_no_other_times(X, self.time)

        def rows_between(start: Any, end: Any) -> Array:
            first = 0 if start is None else (clock < start).sum()
            return order[first : (clock < end).sum()]

        folds = []
        for bounds in every_bounds:
            train = rows_between(bounds.train_start, bounds.train_end)
            test = rows_between(bounds.origin, bounds.test_end)
            if len(train) and len(test):
                folds.append(_Fold(train, test, bounds.origin))
            elif self.on_empty == "raise":
                lacking = "test" if len(train) else "training"
                raise ValueError(
                    f"The fold at {bounds.origin} is empty: it has no {lacking} "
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
        y : DataFrame or Series, default=None
            Used for its times, if ``X`` is None.
        groups : None
            Ignored.

        Returns
        -------
        int
        """
        return sum(1 for _ in self.split(X, y))


def timed_table(X: Any, y: Any) -> Any:
    """Return ``X``. A forecaster needs none, and then the times of ``y`` stand in."""
    if X is not None or y is None:
        return X
    frame = as_frame(y, "y")
    return frame[time_columns(frame)]


def origins_of(cv: Any, X: Any, labels: pd.Index, splits: Splits) -> pd.Index:
    """For each test row of each split in turn, the splitter's origin or the first test row."""
    if isinstance(cv, RollingOriginSplit) and not is_integer(cv.start):
        origins = pd.DatetimeIndex([fold.origin for fold in cv._folds(X)])
    else:
        origins = labels[[test[0] for _, test in splits]]
        if is_time_index(origins):
            origins = as_times(origins, "The index")
    sizes = [len(test) for _, test in splits]
    return origins.repeat(sizes).to_flat_index().rename("origin")
