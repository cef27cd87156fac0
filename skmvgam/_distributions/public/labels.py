"""The names and row labels that forecasts and paths share."""

from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from skmvgam._distributions.public.aggregation import Aggregation
from skmvgam._distributions.public.arguments import read_aggregation, read_groups, read_names
from skmvgam._input.frames import check_unique_names, has_names, index_of
from skmvgam._input.pairing import check_same_rows
from skmvgam._input.time.finding import times_if_clear
from skmvgam._input.time.long import on_time_index
from skmvgam._input.time.stamps import as_times, is_time_index
from skmvgam._utils.arrays import Array

# The values of ``by`` that name a part of each row's time.
_CALENDAR_GROUPS = ("hour", "weekday", "month")
# The values of ``by`` that need each row's origin.
_BACKTEST_GROUPS = ("origin", "lead")

_Forecast = TypeVar("_Forecast", bound="Labelled")


class _Aggregates(NamedTuple):
    """New responses that are weighted sums of a forecast's."""

    matrix: Array  # (k, d)
    names: list[str]
    aggregation: Aggregation


class _Selection(NamedTuple):
    """Some of a forecast's responses."""

    positions: list[int]
    names: list[str]
    aggregation: Aggregation


def _labels_at(labels: pd.Index | None, rows: slice | Array) -> pd.Index | None:
    return None if labels is None else labels[rows]


class Labelled:
    """``n`` rows of named responses."""

    names: list[str]
    # It is None for rows that have no labels to be checked against.
    _index: pd.Index | None
    origin: pd.Index | None = None
    # A forecaster's leads, in which all steps are equally long, as months and weekends are not.
    _whole_leads: pd.Index | None = None
    # A tracker's leads, in steps. Each of its rows has a cutoff of its own, and no origin.
    _tracked_leads: pd.Index | None = None
    # The rows' times, where those were a column, and so are not their labels.
    _times: pd.Index | None = None
    _aggregation = Aggregation()

    def __len__(self) -> int:
        raise NotImplementedError

    def _take(self, rows: slice | Array) -> Self:
        """Return a forecast of the rows at these positions."""
        raise NotImplementedError

    def _set_labels(self, shape: tuple[int, int], names: Sequence[Any] | None, index: Any) -> None:
        """Store the names and the row labels, and check them against the shape ``(n, d)``."""
        n, d = shape
        if names is None:
            names = [f"y{j}" for j in range(d)]
        self.names = [str(name) for name in names]
        if index is not None and not isinstance(index, pd.Index):
            index = pd.Index(index)
        self._index = index

        check_unique_names(self.names, "names")
        if len(self.names) != d or len(self.index) != n:
            raise ValueError(f"names and index must have lengths {d} and {n}.")

    @property
    def index(self) -> pd.Index:
        """The rows' labels."""
        if self._index is None:
            return pd.RangeIndex(len(self))
        return self._index

    @property
    def lead(self) -> pd.Index | None:
        """The time from each row's origin to the row, or None if the rows have no origin."""
        if self.origin is None:
            return None
        index = self.index
        if is_time_index(index):
            index = as_times(index, "The index")
        kind = index.dtype.kind
        is_subtractable = kind == self.origin.dtype.kind and kind != "O"
        if is_subtractable and (kind == "M" or self._whole_leads is None):
            return (index - self.origin).rename("lead")
        return self._whole_leads

    def _take_origins(self, source: "Labelled", rows: slice | Array = slice(None)) -> None:
        """Take on the origins, the leads and the times of some rows of another forecast."""
        self.origin = _labels_at(source.origin, rows)
        self._whole_leads = _labels_at(source._whole_leads, rows)
        self._tracked_leads = _labels_at(source._tracked_leads, rows)
        self._times = _labels_at(source._times, rows)

    @property
    def loc(self) -> "_ByLabel[Self]":
        """Takes rows by label, time slice or mask, as in pandas: ``dist.loc["2019-07"]``."""
        return _ByLabel(self)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self)} rows of {', '.join(self.names)}>"

    def __getitem__(self, rows: Any) -> Self:
        """Return a forecast of some rows, chosen by position, slice or mask."""
        rows = self._read_rows(rows)
        taken = self._take(rows)
        if self._aggregation.reduction:
            positions = np.arange(len(self))[rows]
            taken._aggregation = self._aggregation.take(positions)
        return taken

    def _read_rows(self, rows: Any) -> slice | Array:
        """Check the argument of ``dist[rows]``, and return it as a slice or as positions."""
        if isinstance(rows, slice):
            start = rows.start or 0
            stop = rows.stop or 0
            given: Array = np.asarray([start, stop])
        else:
            given = np.asarray(rows)
        has_labels = given.size > 0 and given.dtype.kind not in "biu"
        if isinstance(rows, tuple) or has_labels:
            raise TypeError(
                "dist[...] takes row positions or a mask. For labels use dist.loc[...], and for "
                "responses dist.select(names)."
            )
        if given.dtype == bool:
            check_same_rows(self._index, index_of(rows), ("the forecast", "mask"))

        if isinstance(rows, slice):
            return rows
        if not given.size:
            return np.zeros(0, dtype=int)
        positions = np.arange(len(self))
        return np.atleast_1d(positions[given])

    def _read_weights(self, weights: Any) -> _Aggregates:
        """Read the argument of ``aggregate``."""
        matrix, names = read_aggregation(weights, self.names)
        aggregation = self._aggregation.aggregated(self.names, matrix)
        return _Aggregates(matrix, names, aggregation)

    def _read_selection(self, names: Any) -> _Selection:
        """Read the argument of ``select``."""
        positions = read_names(names, self.names)
        chosen = [self.names[j] for j in positions]
        aggregation = self._aggregation
        if aggregation.parts or aggregation.reduction:
            identity = np.eye(len(self.names))
            matrix = identity[positions]
            aggregation = aggregation.aggregated(self.names, matrix)
        return _Selection(positions, chosen, aggregation)


class _ByLabel(Generic[_Forecast]):
    """What ``dist.loc`` returns."""

    def __init__(self, forecast: _Forecast) -> None:
        self._forecast = forecast

    def __getitem__(self, labels: Any) -> _Forecast:
        """Return a forecast of the rows that pandas finds under these labels."""
        index = self._forecast.index
        positions = pd.Series(np.arange(len(index)), index)
        if isinstance(labels, tuple) and index.nlevels == 1:
            raise TypeError("dist.loc[...] takes rows alone. Choose responses with select(names).")

        # pandas cannot slice labels that repeat out of order, as those of overlapping folds do.
        if isinstance(labels, slice) and not (index.is_unique or index.is_monotonic_increasing):
            in_slice = positions.sort_index().loc[labels]
            rows = np.sort(in_slice.to_numpy())
        else:
            rows = np.atleast_1d(positions.loc[labels])
        return self._forecast[rows]


def row_labels_of(dist: Labelled) -> pd.Index | None:
    """Return a forecast's index, or None if it only counts rows that came without labels."""
    return dist._index


def with_times_of(dist: _Forecast, X: Any) -> _Forecast:
    """Give a new forecast the times of the table that it is for, unless they are its labels."""
    if hasattr(X, "columns") and not is_time_index(dist._index):
        times = times_if_clear(X)
        has_time_for_each_row = times is not None and len(times) == len(dist)
        dist._times = times if has_time_for_each_row else None
    return dist


def paired_by_time(dist: Labelled, y: Any) -> tuple[Any, pd.Index | None]:
    """Return ``y``, and the labels that find the forecast's rows in it: times, if both have any."""
    times = dist._index if is_time_index(dist._index) else dist._times
    if times is None:
        return y, dist._index

    names = {*dist.names, *dist._aggregation.original_names()}
    by_time = on_time_index(y, names, times.name)
    were_a_column = times is dist._times
    if by_time is None or (were_a_column and not by_time.index.is_unique):
        return y, dist._index

    # One unnamed column of outcomes stays unnamed.
    if not has_names(y):
        by_time = by_time.iloc[:, 0].rename(None)
    return by_time, as_times(times, "The index")


def outcomes_for(dist: Labelled, y: Any, allow_missing: bool = False) -> Array:
    """Return what a user gave as ``y``, matched with a forecast by its labels: ``(n, d)``."""
    y, labels = paired_by_time(dist, y)
    return dist._aggregation.outcomes(y, dist.names, labels, len(dist), allow_missing)


def _named_group_labels(dist: Labelled, by: str) -> Any:
    """Return each row's hour, weekday, month, origin or lead, whichever ``by`` names."""
    index = dist.index
    if is_time_index(index):
        index = as_times(index, "The index")
    if by in _CALENDAR_GROUPS:
        if not is_time_index(index):
            raise ValueError(f"by={by!r} needs a forecast with a time index.")
        return getattr(index, by)

    origin = dist.origin
    if origin is None:
        raise ValueError(f"by={by!r} needs a backtest, whose rows have an origin.")
    if by == "origin":
        return origin

    leads = dist.lead if dist._whole_leads is None else dist._whole_leads
    if leads is None:
        raise ValueError("by='lead' needs the rows' times as their index. Use X.set_index.")
    return leads


def groups_of(dist: Labelled, by: Any) -> tuple[list[Array], pd.Index]:
    """As `read_groups`, where ``by`` may also name a part of the time, "origin" or "lead"."""
    if isinstance(by, str) and by in _CALENDAR_GROUPS + _BACKTEST_GROUPS:
        labels = _named_group_labels(dist, by)
        by = pd.Index(labels, name=by)
    return read_groups(by, dist._index, len(dist))


def is_forecasters(dist: Labelled) -> bool:
    """Tell whether a forecaster made it, so that its rows are times with origins of their own."""
    return dist._whole_leads is not None


def tracked_leads_of(dist: Labelled) -> Array | None:
    """Return the steps from each row's last known outcome to the row, if a tracker made it."""
    if dist._tracked_leads is None:
        return None
    return dist._tracked_leads.to_numpy()


def with_tracked_leads(dist: _Forecast, leads: Array) -> _Forecast:
    """Give a tracker's new forecast its leads."""
    dist._tracked_leads = pd.Index(leads)
    return dist


def first_reduced_rows(dist: Labelled, y: Any) -> pd.Index | None:
    """Return the label of each group's first row, if the forecast reduces the rows of ``y``."""
    reduction = dist._aggregation.reduction
    if reduction is None:
        return None
    outcomes, _ = paired_by_time(dist, y)
    if not reduction.applies_to(outcomes, len(dist)):
        return None
    first_rows = [rows[0] for rows in reduction.groups]
    return reduction.index[first_rows]
