"""The names and row labels that forecasts and paths share."""

from collections.abc import Sequence
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from skmvgam._distributions.public.aggregation import Aggregation
from skmvgam._distributions.public.arguments import read_aggregation, read_groups, read_names
from skmvgam._input.frames import check_unique_names, index_of
from skmvgam._input.pairing import check_same_rows
from skmvgam._input.time.times import as_times, is_time_index
from skmvgam._utils.arrays import Array

_CALENDAR = ("hour", "weekday", "month")
_Forecast = TypeVar("_Forecast", bound="Labelled")


class Labelled:
    """``n`` rows of named responses."""

    names: list[str]
    _index: pd.Index | None  # None for rows that have no labels to be checked against
    origin: pd.Index | None = None
    _aggregation = Aggregation()

    def __len__(self) -> int:
        raise NotImplementedError

    def _take(self, rows: slice | Array) -> Self:
        raise NotImplementedError

    def _label(self, shape: tuple[int, int], names: Sequence[Any] | None, index: Any) -> None:
        n, d = shape
        self.names = [f"y{j}" for j in range(d)] if names is None else [str(n) for n in names]
        self._index = index if index is None or isinstance(index, pd.Index) else pd.Index(index)
        check_unique_names(self.names, "names")
        if len(self.names) != d or len(self.index) != n:
            raise ValueError(f"names and index must have lengths {d} and {n}.")

    @property
    def index(self) -> pd.Index:
        """The rows' labels."""
        return pd.RangeIndex(len(self)) if self._index is None else self._index

    @property
    def loc(self) -> "_ByLabel[Self]":
        """Takes rows by label, time slice or mask, as in pandas: ``dist.loc["2019-07"]``."""
        return _ByLabel(self)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self)} rows of {', '.join(self.names)}>"

    def __getitem__(self, rows: Any) -> Self:
        given = np.asarray([rows.start or 0, rows.stop or 0] if isinstance(rows, slice) else rows)
        if isinstance(rows, tuple) or (given.size and given.dtype.kind not in "biu"):
            raise TypeError(
                "dist[...] takes row positions or a mask. For labels use dist.loc[...], and for "
                "responses dist.select(names)."
            )
        if given.dtype == bool:
            check_same_rows(self._index, index_of(rows), ("the forecast", "mask"))
        if not isinstance(rows, slice):
            rows = np.atleast_1d(np.arange(len(self))[given if given.size else []])
        taken = self._take(rows)
        if self._aggregation.reduction:
            taken._aggregation = self._aggregation.take(np.arange(len(self))[rows])
        return taken

    def _read_weights(self, weights: Any) -> tuple[Array, list[str], Aggregation]:
        matrix, names = read_aggregation(weights, self.names)
        return matrix, names, self._aggregation.aggregated(self.names, matrix)

    def _selection(self, names: Any) -> tuple[list[int], list[str], Aggregation]:
        positions, aggregation = read_names(names, self.names), self._aggregation
        if aggregation.parts or aggregation.reduction:
            aggregation = aggregation.aggregated(self.names, np.eye(len(self.names))[positions])
        return positions, [self.names[j] for j in positions], aggregation


class _ByLabel(Generic[_Forecast]):
    def __init__(self, forecast: _Forecast) -> None:
        self._forecast = forecast

    def __getitem__(self, labels: Any) -> _Forecast:
        index = self._forecast.index
        positions = pd.Series(np.arange(len(index)), index)
        if isinstance(labels, tuple) and index.nlevels == 1:
            raise TypeError("dist.loc[...] takes rows alone. Choose responses with select(names).")
        if isinstance(labels, slice) and not (index.is_unique or index.is_monotonic_increasing):
            return self._forecast[np.sort(positions.sort_index().loc[labels].to_numpy())]
        return self._forecast[np.atleast_1d(positions.loc[labels])]


def row_labels_of(dist: Labelled) -> pd.Index | None:
    """A forecast's index, or None if it only counts rows that came without labels."""
    return dist._index


def outcomes_for(dist: Labelled, y: Any, allow_missing: bool = False) -> Array:
    """What a user gave as ``y``, matched with a forecast by its labels: ``(n, d)``."""
    return dist._aggregation.outcomes(y, dist.names, dist._index, len(dist), allow_missing)


def groups_of(dist: Labelled, by: Any) -> tuple[list[Array], pd.Index]:
    """As `read_groups`, where ``by`` may also name a part of the time, "origin" or "lead"."""
    if isinstance(by, str) and by in (*_CALENDAR, "origin", "lead"):
        rows, origin = dist.index, dist.origin
        rows = as_times(rows, "The index") if is_time_index(rows) else rows
        if by in _CALENDAR and not is_time_index(rows):
            raise ValueError(f"by={by!r} needs a forecast with a time index.")
        if by not in _CALENDAR and origin is None:
            raise ValueError(f"by={by!r} needs a backtest, whose rows have an origin.")
        if by == "lead" and (origin is None or not rows.dtype.kind == origin.dtype.kind != "O"):
            raise ValueError("by='lead' needs the rows' times as their index. Use X.set_index.")
        labels = (
            getattr(rows, by) if by in _CALENDAR else origin if by == "origin" else rows - origin
        )
        by = pd.Index(labels, name=by)
    return read_groups(by, dist._index, len(dist))
