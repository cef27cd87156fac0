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
        """Return it as a long table, in which ``column`` names the series."""
        if self.times is None:
            raise ValueError(f"{what} is a long table, and so needs times. Name them with time=.")
        assert self.series is not None
        name = str(column)
        keyed = self.values.set_axis(self.times)
        keyed = keyed.assign(**{name: self.series.array})
        long = LongTable.read(keyed, name, None, what)
        versions = [each for each in (self.issues, self.members) if each is not None]
        if not versions:
            return long

        # Each issue and each member of a time is a row of its own.
        keys = pd.MultiIndex.from_arrays([self.times, *versions])
        rows, distinct = keys.factorize(sort=True)
        times = distinct.get_level_values(0).rename(self.times.name)
        return replace(long, rows=rows, times=times)


def _keys_at(keys: pd.Index | None, rows: Array) -> pd.Index | None:
    return None if keys is None else keys[rows]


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
        return Wide(
            values=self.values.iloc[rows],
            times=_keys_at(self.times, rows),
            labels=_keys_at(self.labels, rows),
            issues=_keys_at(self.issues, rows),
            members=_keys_at(self.members, rows),
        )


_Outcomes = TypeVar("_Outcomes", bound=Wide | None)


def _has_key(frame: pd.DataFrame, name: Any) -> bool:
    if name is None:
        return False
    return str(name) in column_names(frame) or name in frame.index.names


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
    """Set the keys of a table apart from its values. ``what`` is ``"X"`` or ``"y"``."""
    time, series, issued = keys
    data, times = WithTimes.of(data)
    frame = _as_table(data, what)
    check_unique_names(column_names(frame), what)

    if not _has_key(frame, time):
        time = None
    is_indexed_y = has_time_index(frame) and what == "y"
    stamps = [] if is_indexed_y else time_columns(frame, issued)
    if time is not None or stamps or has_time_index(frame):
        times = read_times(frame, time, issued=issued, most_offsets=most_offsets, what=what)
        check_no_other_times(frame, time, issued)

    of_series = None
    if _has_key(frame, series):
        of_series = column_or_level(frame, series, "series", what)

    own_keys = (time_column(frame, time, issued), series, issued, *stamps)
    key_columns = [str(key) for key in own_keys if key is not None]
    values = frame.set_axis(column_names(frame), axis=1)
    if key_columns:
        values = values.drop(columns=key_columns, errors="ignore")

    issues = None
    if issued is not None and what == "X" and values.size:
        issue_column = column_or_level(frame, issued, "issue time")
        issues = as_times(issue_column, f"Column {issued!r}")
    return Rows(
        values=values,
        times=times,
        series=of_series,
        labels=index_of(data),
        is_named=has_names(data),
        issues=issues,
    )


def _with_keys_of(rows: Rows, other: Rows, names: tuple[str, str]) -> Rows:
    """Give a table that has no times those of another, with which its rows must then pair."""
    name, other_name = names
    if len(rows.values) != len(other.values):
        raise ValueError(
            f"X and y have inconsistent numbers of rows: {name} has {len(rows.values)}, and "
            f"{other_name} has {len(other.values)}. They can differ only if both have times."
        )
    check_same_rows(other.labels, rows.labels, (other_name, name))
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
    only_X_is_long = covariates.series is not None and outcomes.series is None
    is_beside = only_X_is_long and outcomes.values.shape == (len(covariates.values), 1)
    if outcomes.times is None or is_beside:
        outcomes = _with_keys_of(outcomes, covariates, ("y", "X"))
    elif covariates.times is None:
        covariates = _with_keys_of(covariates, outcomes, ("X", "y"))
    return covariates, outcomes


def _may_name_series(column: pd.Series, times: pd.DatetimeIndex) -> bool:
    """Tell whether a column of text looks like the names of a long table's series."""
    is_number = column.astype(str).str.match(r"\s*[-+.,]?\d|True|False")
    if not is_number.any():
        return True
    # Series may be numbered too. Then the times repeat, and there are fewer series than times.
    return times.has_duplicates and column.nunique() < times.nunique()


def _check_not_long(values: pd.DataFrame, times: pd.DatetimeIndex) -> None:
    """Refuse a column of names among the outcomes. Numbers as text get an error of their own."""
    for name, column in values.items():
        if column.dtype.kind in "biuf" or column.isna().all():
            continue
        if _may_name_series(column, times):
            example = column.dropna().iloc[0]
            raise ValueError(
                f"y has text in {name!r}, such as {example!r}. If it is a long "
                f"table, give series={name!r}. If that is a covariate, put it in X."
            )


def wide_outcomes(rows: Rows, series: Any) -> Wide:
    """Return ``y`` with a column of floats for each series."""
    long = None
    values = rows.values
    times = rows.times
    if rows.series is not None:
        if values.shape[1] != 1:
            raise ValueError(
                "A long y needs one column of outcomes, beside its times and series, but has "
                f"{listing(values.columns) or 'none'}. Put the covariates in X."
            )
        long = rows.as_long(series, "y")
        times = long.times
        by_series = long.by_series(values.columns[0])
        values = pd.DataFrame(by_series, times)
    elif times is not None and values.shape[1] > 1:
        _check_not_long(values, times)

    numbers = numeric_matrix(values, "Series {!r} in y", allow_missing=True)
    return Wide(
        values=pd.DataFrame(numbers, columns=values.columns),
        times=times,
        long=long,
        labels=None if long else rows.labels,
    )


def _is_shared(long: LongTable, column: str) -> bool:
    """Whether several series have the column, and agree in it at every time."""
    by_time = long.values[column].groupby(long.rows, observed=True)
    always_agree = (by_time.nunique() <= 1).all()
    return bool(always_agree and (by_time.count() > 1).any())


def _check_keys_found(X: Any, y: Any, keys: Keys, covariates: Rows | None, outcomes: Rows) -> None:
    """Refuse training tables that lack a key that was named, or whose times were not read."""
    X_table = WithTimes.of(X).table
    # Asking this table for a key that was not found raises the error that explains it.
    searched = X_table if has_names(X_table) else WithTimes.of(y).table
    if outcomes.times is None:
        if keys.time is not None:
            read_times(searched, keys.time)
        check_no_unread_times(y, "y")
        if covariates is not None:
            check_no_unread_times(X_table, "X")

    X_is_long = covariates is not None and covariates.series is not None
    is_long = X_is_long or outcomes.series is not None
    if keys.series is not None and not is_long:
        column_or_level(searched, keys.series, "series")

    X_has_times = covariates is not None and covariates.times is not None
    if keys.issued is not None and not X_has_times:
        raise ValueError("issued needs covariates that have times, beside their issue times.")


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
        keys = Keys(time, series, issued)
        most_offsets = np.inf if has_tz else 1
        covariates, outcomes = read_rows(X, y, keys, most_offsets)
        assert outcomes is not None
        _check_keys_found(X, y, keys, covariates, outcomes)

        wide_y = wide_outcomes(outcomes, series)
        shaped_y = y if hasattr(y, "shape") else np.asarray(y)
        zone = None
        if not has_tz and wide_y.times is not None:
            zone = zone_name(wide_y.times.tz)
        layout = cls(
            time=time,
            series=series,
            issued=issued,
            names=tuple(wide_y.values.columns),
            is_flat=np.ndim(shaped_y) == 1,
            is_long=wide_y.long is not None,
            columns=(),
            is_named=True,
            shared=(),
            offset=zone if has_fixed_offset(zone) else None,
        )
        if covariates is None:
            return layout, None, wide_y

        columns = tuple(covariates.values.columns)
        shared: list[str] = []
        if covariates.series is not None:
            long = covariates.as_long(series, "X")
            shared = [column for column in columns if _is_shared(long, column)]
        layout = replace(
            layout,
            columns=columns,
            is_named=covariates.is_named,
            shared=tuple(shared),
        )
        return layout, layout._covariates(covariates), wide_y

    def read(
        self, X: Any, y: Any, members: pd.Index | None = None
    ) -> tuple[Wide | None, Wide | None]:
        """Return later tables, with the training names. ``y`` has a column for every series."""
        keys = Keys(self.time, self.series, self.issued)
        most_offsets = 1 if self.offset else np.inf
        covariates, outcomes = read_rows(X, y, keys, most_offsets)
        for what, rows in (("X", covariates), ("y", outcomes)):
            if rows is not None and rows.times is not None:
                check_same_season(rows.times, self.offset, what)

        wide_X = None
        if covariates is not None:
            wide_X = self._covariates(covariates._replace(members=members))
        wide_y = None if outcomes is None else self._outcomes(outcomes)
        return wide_X, wide_y

    def _covariates(self, rows: Rows) -> Wide:
        """Return ``X`` as a wide table. Columns without names take those of training, in order."""
        values = rows.values
        known_columns = set(values) & set(self.columns)
        is_by_name = rows.is_named and (self.is_named or bool(known_columns))
        if not is_by_name and values.shape[1]:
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

        if rows.series is not None:
            return self._widened(rows._replace(values=values))
        return Wide(
            values=values,
            times=rows.times,
            labels=rows.labels,
            issues=rows.issues,
            members=rows.members,
        )

    def _widened(self, rows: Rows) -> Wide:
        """Spread a long ``X``: a column that is not shared becomes one for each series."""
        long = rows.as_long(self.series, "X")
        self._check_known(long.names, "X")
        spread = {}
        for column in rows.values.columns.intersection(self.columns):
            if column in self.shared:
                spread[column] = long.shared(column).array
            else:
                for name, of_series in long.by_series(column).items():
                    spread[f"{column}_{name}"] = of_series.array

        _, firsts = np.unique(long.rows, return_index=True)
        return Wide(
            values=pd.DataFrame(spread, long.times),
            times=long.times,
            long=long,
            issues=_keys_at(rows.issues, firsts),
            members=_keys_at(rows.members, firsts),
        )

    def observed_among(self, given: Any, covariates: list[str]) -> list[str]:
        """Read the argument ``observed``. A long table's column stands for that of each series."""
        wanted = [given] if isinstance(given, str) else given
        if not isinstance(wanted, Collection):
            raise ValueError(f"observed must list some columns of X; got {given!r}.")
        found: list[str] = []
        for name in map(str, wanted):
            is_of_long = name in self.columns and name not in covariates
            pattern = name + "_{y}" if is_of_long else name
            own = self._matching(pattern, covariates)
            if not own:
                advice = suggestion(name, self.columns)
                raise ValueError(f"observed names {name!r}, which is no covariate of X. {advice}")
            found += own
        return found

    def _matching(self, pattern: str, covariates: list[str]) -> list[str]:
        """Return the covariates that ``pattern`` spells, with any series in place of ``{y}``."""
        wanted = {pattern.replace("{y}", series) for series in self.names}
        matches = []
        for name in covariates:
            spellings = {name, other_spelling(name)}
            if wanted & spellings:
                matches.append(name)
        return matches

    def _check_known(self, names: list[str], what: str) -> None:
        """Refuse any series that the model was not fitted to."""
        unknown = [name for name in names if name not in self.names]
        if unknown:
            raise ValueError(
                f"{what} has the series {listing(unknown)}, which the model was not fitted to. "
                f"{suggestion(unknown[0], self.names)} To forecast a new series, fit again with "
                "its history in y; until then, leave it out."
            )

    def _outcomes(self, rows: Rows) -> Wide:
        """Return ``y`` with a column for every training series, in their order."""
        wide = wide_outcomes(rows, self.series)
        values = wide.values
        unnamed = [f"y{j}" for j in range(len(self.names))]
        has_no_names = not rows.is_named or list(self.names) == unnamed
        real_names = set(self.names) - set(unnamed)
        is_by_position = wide.long is None and has_no_names and real_names.isdisjoint(values)
        if is_by_position:
            if values.shape[1] != len(self.names):
                raise ValueError(
                    f"y has {values.shape[1]} column(s), for {len(self.names)} series."
                )
            values = values.set_axis(list(self.names), axis=1)
        self._check_known(list(values.columns), "y")
        values = values.reindex(columns=list(self.names))
        return wide._replace(values=values)


def on_steps(X: Wide | None, y: _Outcomes, timetable: Timetable) -> tuple[Wide | None, _Outcomes]:
    """Return the tables without the rows between two steps that no outcome belongs to.

    Those are the blank rows of ``y``, the rows of ``X`` beside them, and those of an ``X`` that has
    a shorter step. Any other such row is a mistake, which is refused once its position is sought.
    """
    if timetable.step is None:
        return X, y
    blank_times: Any = []
    if y is not None and y.times is not None:
        is_empty = y.values.isna().to_numpy().all(axis=1)
        is_blank = timetable.is_between_steps(y.times, "y") & is_empty
        if is_blank.any():
            blank_times = y.times[is_blank]
            y = cast(_Outcomes, y.take(~is_blank))
    if X is None or X.times is None:
        return X, y

    is_between = timetable.is_between_steps(X.times, "X")
    if not is_between.any():
        return X, y
    own = Step.of(X.times)
    step = timetable.step
    is_shorter = own.size < step.size or own.days_in_week > step.days_in_week
    if is_shorter and not is_between.all():
        return X.take(~is_between), y
    is_beside_blank = is_between & X.times.isin(blank_times)
    return X.take(~is_beside_blank), y


def on_grid(values: Array, positions: Array, start: int, grid: Array) -> Array:
    """Return ``grid``, whose rows begin at ``start``, with the values that are not NaN written in.

    Where a position repeats, its last value counts.
    """
    if len(np.unique(positions)) < len(positions):
        latest = pd.DataFrame(values).groupby(positions).last()
        values = latest.to_numpy(dtype=float)
        positions = latest.index.to_numpy()
    grid = grid.copy()
    rows = positions - start
    old_values = grid[rows]
    grid[rows] = np.where(np.isnan(values), old_values, values)
    return grid


def check_no_clash(values: Array, table: Wide, what: str) -> None:
    """Refuse a time that has different ``values`` in one table, since none of them is the later."""
    if table.times is None or table.times.is_unique or not values.size:
        return
    possible_keys = (table.times, table.issues, table.members)
    keys = [key for key in possible_keys if key is not None]
    if pd.MultiIndex.from_arrays(keys).is_unique:
        return
    n_distinct = pd.DataFrame(values).groupby(keys).nunique()
    clashes = (n_distinct > 1).any(axis=1)
    if not clashes.any():
        return

    example = clashes.index.get_level_values(0)[clashes.argmax()]
    advice = repeat_advice(table.times)
    mostly_clash = clashes.mean() > 0.5
    if mostly_clash:
        advice += " If it is a long table, name its series' column with series=."
    if mostly_clash and what == "X":
        advice += (
            " If it has several issues or members, name their column with issued= or ensemble=."
        )
    raise ValueError(
        f"{what} has different values for {clashes.sum()} time(s), such as {example}.{advice} "
        f'If the last is right, give {what}[~{what}.index.duplicated(keep="last")].'
    )
