"""Long tables, which have a row for each series and time, and wide ones, with a column a series."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from skmvgam._input.columns import label_of
from skmvgam._input.frames import as_frame, index_of
from skmvgam._input.names import confusable, listing
from skmvgam._input.time.finding import column_or_level, read_times, time_column
from skmvgam._input.time.stamps import holds_times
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
    if alike := confusable(names):
        message = (
            f"Column {series!r} has the series {listing(alike)}, which are spelt almost alike but "
            "are kept apart. If they are one series, give them one name."
        )
        warnings.warn(message, UserWarning, stacklevel=4)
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
        advice = " If clocks went back then, give the times a zone." if time.tz is None else ""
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
