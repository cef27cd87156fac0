"""Long tables, which have a row for each series and time, and wide ones, with a column a series."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from skmvgam._input.columns import label_of
from skmvgam._input.frames import as_frame, column_names, has_names, index_of
from skmvgam._input.names import check_spelt_apart, listing
from skmvgam._input.time.finding import (
    column_or_level,
    has_time_index,
    read_times,
    time_column,
    time_columns,
)
from skmvgam._input.time.stamps import holds_times, repeat_advice
from skmvgam._input.time.unread import check_no_unread_times
from skmvgam._utils.arrays import Array


def series_candidates(table: Any, times: pd.DatetimeIndex, time: Any) -> list[Any]:
    """The columns of labels, and index levels, within whose values no time repeats."""
    frame = as_frame(table)
    index = index_of(table)
    levels = [] if index is None else [name for name in index.names if name is not None]
    labels = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biufmM"]
    candidates = [
        name
        for name in [*levels, *labels]
        if name != time and not holds_times(column_or_level(table, name, "series"))
    ]
    if len(candidates) < 2:
        return candidates
    return [
        name
        for name in candidates
        if pd.MultiIndex.from_arrays([column_or_level(table, name, "series"), times]).is_unique
    ]


def read_series(table: Any, series: Any, what: str) -> tuple[Array, list[str]]:
    """Each row's series as a number, and the series' names in order of their first rows."""
    values = column_or_level(table, series, "series", what)
    codes, distinct = pd.factorize(values)
    is_missing = codes < 0
    if is_missing.any():
        raise ValueError(
            f"Column {series!r} has {is_missing.sum()} missing series name(s). The first is in "
            f"row {is_missing.argmax()}, counting from 0."
        )
    # The numbers 1 and 1.0 name one series.
    merged, names = pd.factorize(pd.Index([label_of(value) for value in distinct], dtype=object))
    check_spelt_apart(names, series, "series")
    return merged[codes], names.tolist()


@dataclass(frozen=True, eq=False)
class LongTable:
    """Where each row of a long table stands in the wide one."""

    values: pd.DataFrame  # the columns that are neither the time nor the series
    series_column: Any
    names: list[str]
    series: Array  # each row's position in `names`
    times: pd.DatetimeIndex  # distinct and sorted
    rows: Array  # each row's position in `times`

    @classmethod
    def read(cls, table: Any, series: Any, time: Any, what: str = "table") -> Self:
        """Without ``series``, it is the only column of labels that tells the rows apart."""
        frame = as_frame(table, "y")
        time = time_column(frame, time)
        times = read_times(frame, time, what=what)
        if series is None:
            candidates = series_candidates(frame, times, time)
            if len(candidates) != 1:
                found = f" It could be {listing(candidates)}." if candidates else ""
                raise ValueError(f"Name the column of {what}'s series with series=.{found}")
            series = candidates[0]
        codes, names = read_series(frame, series, what)
        rows, distinct = times.factorize(sort=True)
        keys = [label for label in frame.columns if str(label) in (str(series), str(time))]
        return cls(
            frame.drop(columns=keys), series, names, codes, distinct.rename(times.name), rows
        )

    def _distinct(self, column: Any, by_series: bool) -> pd.DataFrame:
        """The column's values that are not missing, once for each place, which must agree."""
        keys = ["row", "series"] if by_series else ["row"]
        cells = {"row": self.rows, "series": self.series, "value": self.values[column].array}
        table = pd.DataFrame(cells).dropna(subset="value").drop_duplicates([*keys, "value"])
        clashes = table[table.duplicated(keys)]
        if clashes.empty:
            return table
        time = self.times[clashes["row"].iloc[0]]
        if not by_series:
            raise ValueError(f"Column {column!r} is not shared: the series differ in it at {time}.")
        advice = repeat_advice(self.times)
        raise ValueError(
            f"Series {self.names[clashes['series'].iloc[0]]!r} has several values of {column!r} at "
            f"{time}, so it is unclear which is meant.{advice}"
        )

    def _spread(self, cells: pd.DataFrame) -> pd.Series:
        """The values at every time, with NaN where there is none."""
        values = cells.set_index("row")["value"].reindex(range(len(self.times)))
        return values.set_axis(self.times)

    def by_series(self, column: Any) -> dict[str, pd.Series]:
        """One column's values for each series."""
        cells = self._distinct(column, by_series=True)
        groups = cells.groupby("series").indices
        return {
            name: self._spread(cells.iloc[groups.get(code, [])])
            for code, name in enumerate(self.names)
        }

    def shared(self, column: Any) -> pd.Series:
        """A column that is the same for all series."""
        return self._spread(self._distinct(column, by_series=False))


def owner_of(column: str, names: list[str]) -> str | None:
    """The series that a column ``<anything>_<series>`` belongs to; the longest name that fits."""
    fitting = [name for name in names if column.endswith(f"_{name}")]
    return max(fitting, key=len, default=None)


def series_key(frame: pd.DataFrame, names: Collection[str]) -> Any:
    """The column or level whose labels are among ``names``, unless the columns have those."""
    if not set(column_names(frame)).isdisjoint(names):
        return None
    for key in [*filter(None, frame.index.names), *frame.columns]:
        values = column_or_level(frame, key, "series")
        if values.dtype.kind not in "fmM" and any(label_of(v) in names for v in values.unique()):
            return key
    return None


def on_time_index(y: Any, names: Collection[str], time: Any = None) -> pd.DataFrame | None:
    """Outcomes with their times as the index, and a column for each series; None without times.

    ``names`` are the series that may be wanted, and ``time`` is the likeliest column of times.
    """
    if index_of(y) is None and not has_names(y):
        return None
    frame = as_frame(y, "y")
    candidates = [] if has_time_index(frame) else time_columns(frame)
    if not candidates and not has_time_index(frame):
        check_no_unread_times(
            frame.loc[:, [name not in names for name in column_names(frame)]], "y"
        )
        return None
    time = time if time in candidates else None

    series = series_key(frame, names) if frame.shape[1] + frame.index.nlevels > 2 else None
    if series is None:
        times = read_times(frame, time, what="y")
        return frame.drop(columns=candidates, errors="ignore").set_axis(times)
    long = LongTable.read(frame, series, time, "y")
    if long.values.shape[1] != 1:
        raise ValueError(
            "A long y needs one column of outcomes, beside its times and series, but has "
            f"{listing(long.values.columns) or 'none'}. Select them: y[[time, series, outcome]]."
        )
    return pd.DataFrame(long.by_series(long.values.columns[0]), long.times)
