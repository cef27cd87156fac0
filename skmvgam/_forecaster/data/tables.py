"""Read a forecaster's ``X`` and ``y``, wide or long, as tables with a row for each time."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np
import pandas as pd

from skmvgam._forecaster.data.timetable import Timetable
from skmvgam._input.frames import (
    as_frame,
    check_unique_names,
    column_names,
    has_names,
    index_of,
    other_spelling,
)
from skmvgam._input.names import listing, suggestion
from skmvgam._input.pairing import check_same_rows
from skmvgam._input.responses import numeric_matrix
from skmvgam._input.time.finding import (
    WithTimes,
    check_no_other_times,
    column_or_level,
    has_time_index,
    read_times,
    time_column,
    time_columns,
)
from skmvgam._input.time.long import LongTable
from skmvgam._input.time.stamps import (
    as_times,
    check_same_season,
    has_fixed_offset,
    repeat_advice,
    zone_name,
)
from skmvgam._input.time.steps import Step
from skmvgam._input.time.unread import check_no_unread_times
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import stored


class Rows(NamedTuple):
    """One of the user's tables, with its keys set apart from its values."""

    values: pd.DataFrame
    times: pd.DatetimeIndex | None
    #: Each row's series, in a long table.
    series: pd.Series | pd.Index | None
    labels: pd.Index | None
    is_named: bool
    issues: pd.DatetimeIndex | None = None
    members: pd.Index | None = None

    def as_long(self, column: Any, what: str) -> LongTable:
        if self.times is None:
            raise ValueError(f"{what} is a long table, and so needs times. Name them with time=.")
        assert self.series is not None
        keyed = self.values.set_axis(self.times).assign(**{str(column): self.series.array})
        long = LongTable.read(keyed, str(column), None, what)
        versions = [each for each in (self.issues, self.members) if each is not None]
        if not versions:
            return long
        # Each issue and each member of a time is a row of its own.
        rows, distinct = pd.MultiIndex.from_arrays([self.times, *versions]).factorize(sort=True)
        return replace(long, rows=rows, times=distinct.get_level_values(0).rename(self.times.name))


class Wide(NamedTuple):
    """A table with a column for each series or covariate. Its times may repeat, in any order."""

    values: pd.DataFrame
    times: pd.DatetimeIndex | None
    #: The table as it was given, if that was long.
    long: LongTable | None = None
    labels: pd.Index | None = None
    #: When each row was issued.
    issues: pd.DatetimeIndex | None = None
    #: The member of an ensemble that each row belongs to.
    members: pd.Index | None = None

    def take(self, rows: Array) -> "Wide":
        keys = (self.times, self.labels, self.issues, self.members)
        times, *others = (None if each is None else each[rows] for each in keys)
        return Wide(self.values.iloc[rows], times, None, *others)


_Outcomes = TypeVar("_Outcomes", bound=Wide | None)


def _has_key(frame: pd.DataFrame, name: Any) -> bool:
    return name is not None and (str(name) in column_names(frame) or name in frame.index.names)


def _as_table(data: Any, what: str) -> pd.DataFrame:
    """A list of times, such as ``future()``, is a table without columns."""
    if isinstance(data, pd.Index):
        return pd.DataFrame(index=data)
    return as_frame(data, "y" if isinstance(data, pd.Series) else what)


class Keys(NamedTuple):
    """The columns that the user has named, or None."""

    time: Any
    series: Any
    issued: Any


def _rows_of(data: Any, keys: Keys, what: str, most_offsets: float) -> Rows:
    time, series, issued = keys
    data, times = WithTimes.of(data)
    frame = _as_table(data, what)
    check_unique_names(column_names(frame), what)
    time = time if _has_key(frame, time) else None
    stamps = [] if has_time_index(frame) and what == "y" else time_columns(frame, issued)
    if time is not None or stamps or has_time_index(frame):
        times = read_times(frame, time, issued=issued, most_offsets=most_offsets, what=what)
        check_no_other_times(frame, time, issued)

    of_series = column_or_level(frame, series, "series", what) if _has_key(frame, series) else None
    own = (time_column(frame, time, issued), series, issued, *stamps)
    values = frame.set_axis(column_names(frame), axis=1)
    if keys_in_columns := [str(key) for key in own if key is not None]:
        values = values.drop(columns=keys_in_columns, errors="ignore")
    issues = None
    if issued is not None and what == "X" and values.size:
        issues = as_times(column_or_level(frame, issued, "issue time"), f"Column {issued!r}")
    return Rows(values, times, of_series, index_of(data), has_names(data), issues)


def _with_keys_of(rows: Rows, other: Rows, names: tuple[str, str]) -> Rows:
    """Give a table that has no times those of another, with which its rows must then pair."""
    if len(rows.values) != len(other.values):
        raise ValueError(
            f"X and y have inconsistent numbers of rows: {names[0]} has {len(rows.values)}, and "
            f"{names[1]} has {len(other.values)}. They can differ only if both have times."
        )
    check_same_rows(other.labels, rows.labels, (names[1], names[0]))
    series = other.series if rows.series is None else rows.series
    return rows._replace(times=other.times, series=series)


def read_rows(
    X: Any, y: Any, keys: Keys, most_offsets: float = np.inf
) -> tuple[Rows | None, Rows | None]:
    """Return both tables, or None for either. One takes the keys that only the other has."""
    covariates = None if X is None else _rows_of(X, keys, "X", most_offsets)
    outcomes = None if y is None else _rows_of(y, keys, "y", most_offsets)
    if covariates is None or outcomes is None:
        return covariates, outcomes

    # A single column of outcomes stands beside a long X, whether or not it has the times too.
    is_beside = covariates.series is not None and outcomes.series is None
    is_beside = is_beside and outcomes.values.shape == (len(covariates.values), 1)
    if outcomes.times is None or is_beside:
        outcomes = _with_keys_of(outcomes, covariates, ("y", "X"))
    elif covariates.times is None:
        covariates = _with_keys_of(covariates, outcomes, ("X", "y"))
    return covariates, outcomes


def _check_not_long(values: pd.DataFrame, times: pd.DatetimeIndex) -> None:
    """Refuse a column of names among the outcomes. Numbers as text get an error of their own."""
    for name, column in values.items():
        if column.dtype.kind in "biuf" or column.isna().all():
            continue
        has_numbers = column.astype(str).str.match(r"\s*[-+.,]?\d|True|False").any()
        if not has_numbers or (times.has_duplicates and column.nunique() < times.nunique()):
            raise ValueError(
                f"y has text in {name!r}, such as {column.dropna().iloc[0]!r}. If it is a long "
                f"table, give series={name!r}. If that is a covariate, put it in X."
            )


def wide_outcomes(rows: Rows, series: Any) -> Wide:
    """Return ``y`` with a column of floats for each series."""
    long = None
    values, times = rows.values, rows.times
    if rows.series is not None:
        if values.shape[1] != 1:
            raise ValueError(
                "A long y needs one column of outcomes, beside its times and series, but has "
                f"{listing(values.columns) or 'none'}. Put the covariates in X."
            )
        long = rows.as_long(series, "y")
        times = long.times
        values = pd.DataFrame(long.by_series(values.columns[0]), times)
    elif times is not None and values.shape[1] > 1:
        _check_not_long(values, times)
    numbers = numeric_matrix(values, "Series {!r} in y", allow_missing=True)
    return Wide(
        pd.DataFrame(numbers, columns=values.columns), times, long, None if long else rows.labels
    )


def _is_shared(long: LongTable, column: str) -> bool:
    """Whether several series have the column, and agree in it at every time."""
    by_time = long.values[column].groupby(long.rows, observed=True)
    return bool((by_time.nunique() <= 1).all() and (by_time.count() > 1).any())


@stored("TableLayout")
@dataclass(frozen=True)
class TableLayout:
    """What the training tables looked like, by which later ones are read."""

    time: str | None
    series: str | None
    issued: str | None
    names: tuple[str, ...]
    #: Whether ``y`` had one dimension, and whether it was long.
    is_flat: bool
    is_long: bool
    #: The columns of ``X``, without its keys, and whether they came with names.
    columns: tuple[str, ...]
    is_named: bool
    #: Those of a long ``X`` that are the same for all series.
    shared: tuple[str, ...]
    #: The UTC offset of the training times, if the calendar has no better zone than that.
    offset: str | None

    @classmethod
    def of(cls, X: Any, y: Any, keys: Keys, has_tz: bool) -> tuple[Self, Wide | None, Wide]:
        """Return the layout of the training tables, and the tables."""
        time, series, issued = (None if key is None else str(key) for key in keys)
        covariates, outcomes = read_rows(X, y, Keys(time, series, issued), np.inf if has_tz else 1)
        assert outcomes is not None
        searched = X if has_names(WithTimes.of(X).table) else y
        if time is not None and outcomes.times is None:
            read_times(WithTimes.of(searched).table, time)
        if outcomes.times is None:
            check_no_unread_times(y, "y")
            if covariates is not None:
                check_no_unread_times(WithTimes.of(X).table, "X")
        is_long = any(
            rows is not None and rows.series is not None for rows in (covariates, outcomes)
        )
        if series is not None and not is_long:
            column_or_level(WithTimes.of(searched).table, series, "series")

        if issued is not None and (covariates is None or covariates.times is None):
            raise ValueError("issued needs covariates that have times, beside their issue times.")

        wide_y = wide_outcomes(outcomes, series)
        is_flat = np.ndim(y if hasattr(y, "shape") else np.asarray(y)) == 1
        names = tuple(wide_y.values.columns)
        zone = None if has_tz or wide_y.times is None else zone_name(wide_y.times.tz)
        layout = cls(
            time=time,
            series=series,
            issued=issued,
            names=names,
            is_flat=is_flat,
            is_long=wide_y.long is not None,
            columns=(),
            is_named=True,
            shared=(),
            offset=zone if has_fixed_offset(zone) else None,
        )
        if covariates is None:
            return layout, None, wide_y

        columns = tuple(covariates.values.columns)
        shared: tuple[str, ...] = ()
        if covariates.series is not None:
            long = covariates.as_long(series, "X")
            shared = tuple(column for column in columns if _is_shared(long, column))
        layout = replace(layout, columns=columns, is_named=covariates.is_named, shared=shared)
        return layout, layout._covariates(covariates), wide_y

    def read(
        self, X: Any, y: Any, members: pd.Index | None = None
    ) -> tuple[Wide | None, Wide | None]:
        """Return later tables, with the training names. ``y`` has a column for every series."""
        keys = Keys(self.time, self.series, self.issued)
        covariates, outcomes = read_rows(X, y, keys, 1 if self.offset else np.inf)
        for what, rows in (("X", covariates), ("y", outcomes)):
            if rows is not None and rows.times is not None:
                check_same_season(rows.times, self.offset, what)
        wide_X = covariates and self._covariates(covariates._replace(members=members))
        return wide_X, None if outcomes is None else self._outcomes(outcomes)

    def _covariates(self, rows: Rows) -> Wide:
        values = rows.values
        is_by_position = not rows.is_named or not (self.is_named or set(values) & set(self.columns))
        if is_by_position and values.shape[1]:
            if values.shape[1] != len(self.columns):
                raise ValueError(
                    f"X has {values.shape[1]} features, but Forecaster is expecting "
                    f"{len(self.columns)} features as input."
                )
            if self.is_named != rows.is_named:
                message = (
                    "Only one of X and the data that Forecaster was fitted on has feature names, "
                    "so columns are matched by position."
                )
                warnings.warn(message, UserWarning, stacklevel=5)
            values = values.set_axis(list(self.columns), axis=1)
        if rows.series is None:
            return Wide(values, rows.times, None, rows.labels, rows.issues, rows.members)

        long = rows._replace(values=values).as_long(self.series, "X")
        self._check_known(long.names, "X")
        spread = {}
        for column in values.columns.intersection(self.columns):
            if column in self.shared:
                spread[column] = long.shared(column)
            else:
                spread |= {
                    f"{column}_{name}": each for name, each in long.by_series(column).items()
                }
        _, firsts = np.unique(long.rows, return_index=True)
        versions = (None if each is None else each[firsts] for each in (rows.issues, rows.members))
        frame = pd.DataFrame({name: each.array for name, each in spread.items()}, long.times)
        return Wide(frame, long.times, long, None, *versions)

    def observed_among(self, given: Any, covariates: list[str]) -> list[str]:
        """Read the argument ``observed``. A long table's column stands for that of each series."""
        wanted = [given] if isinstance(given, str) else given
        if not isinstance(wanted, Collection):
            raise ValueError(f"observed must list some columns of X; got {given!r}.")
        found: list[str] = []
        for name in map(str, wanted):
            is_of_long = name in self.columns and name not in covariates
            pattern = name + "_{y}" if is_of_long else name
            filled = {pattern.replace("{y}", series) for series in self.names}
            own = [each for each in covariates if filled & {each, other_spelling(each)}]
            if not own:
                advice = suggestion(name, self.columns)
                raise ValueError(f"observed names {name!r}, which is no covariate of X. {advice}")
            found += own
        return found

    def _check_known(self, names: list[str], what: str) -> None:
        unknown = [name for name in names if name not in self.names]
        if unknown:
            raise ValueError(
                f"{what} has the series {listing(unknown)}, which the model was not fitted to. "
                f"{suggestion(unknown[0], self.names)} To forecast a new series, fit again with "
                "its history in y; until then, leave it out."
            )

    def _outcomes(self, rows: Rows) -> Wide:
        wide = wide_outcomes(rows, self.series)
        values = wide.values
        unnamed = [f"y{j}" for j in range(len(self.names))]
        has_no_names = not rows.is_named or list(self.names) == unnamed
        if wide.long is None and has_no_names and not set(values) & set(self.names) - set(unnamed):
            if values.shape[1] != len(self.names):
                raise ValueError(
                    f"y has {values.shape[1]} column(s), for {len(self.names)} series."
                )
            values = values.set_axis(list(self.names), axis=1)
        self._check_known(list(values.columns), "y")
        return wide._replace(values=values.reindex(columns=list(self.names)))


def on_steps(X: Wide | None, y: _Outcomes, timetable: Timetable) -> tuple[Wide | None, _Outcomes]:
    """Return the tables without the rows between two steps that no outcome belongs to.

    Those are the blank rows of ``y``, the rows of ``X`` beside them, and those of an ``X`` that has
    a shorter step. Any other such row is a mistake, which is refused once its position is sought.
    """
    if timetable.step is None:
        return X, y
    blank_times: Any = []
    if y is not None and y.times is not None:
        is_blank = timetable.is_between_steps(y.times, "y") & y.values.isna().to_numpy().all(axis=1)
        if is_blank.any():
            blank_times = y.times[is_blank]
            y = cast(_Outcomes, y.take(~is_blank))
    if X is None or X.times is None:
        return X, y

    is_between = timetable.is_between_steps(X.times, "X")
    if not is_between.any():
        return X, y
    own, step = Step.of(X.times), timetable.step
    is_shorter = own.size < step.size or own.days_in_week > step.days_in_week
    if is_shorter and not is_between.all():
        return X.take(~is_between), y
    return X.take(~(is_between & X.times.isin(blank_times))), y


def on_grid(values: Array, positions: Array, start: int, grid: Array) -> Array:
    """Return ``grid``, whose rows begin at ``start``, with the values that are not NaN written in.

    Where a position repeats, its last value counts.
    """
    if len(np.unique(positions)) < len(positions):
        latest = pd.DataFrame(values).groupby(positions).last()
        values, positions = latest.to_numpy(dtype=float), latest.index.to_numpy()
    grid = grid.copy()
    rows = positions - start
    grid[rows] = np.where(np.isnan(values), grid[rows], values)
    return grid


def check_no_clash(values: Array, table: Wide, what: str) -> None:
    """Refuse a time that has different ``values`` in one table, since none of them is the later."""
    if table.times is None or table.times.is_unique or not values.size:
        return
    keys = [each for each in (table.times, table.issues, table.members) if each is not None]
    if pd.MultiIndex.from_arrays(keys).is_unique:
        return
    clashes = (pd.DataFrame(values).groupby(keys).nunique() > 1).any(axis=1)
    if not clashes.any():
        return
    example = clashes.index.get_level_values(0)[clashes.argmax()]
    advice = repeat_advice(table.times)
    if clashes.mean() > 0.5:
        advice += " If it is a long table, name its series' column with series=."
    if clashes.mean() > 0.5 and what == "X":
        advice += (
            " If it has several issues or members, name their column with issued= or ensemble=."
        )
    raise ValueError(
        f"{what} has different values for {clashes.sum()} time(s), such as {example}.{advice} "
        f'If the last is right, give {what}[~{what}.index.duplicated(keep="last")].'
    )
