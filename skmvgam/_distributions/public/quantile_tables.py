"""Read a table of quantiles, as forecasting libraries and ``to_frame`` write one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmvgam._distributions.public.quantile_columns import quantile_column
from skmvgam._input.frames import as_frame, column_names
from skmvgam._input.names import listing, position_of
from skmvgam._input.responses import numeric_matrix
from skmvgam._input.time.finding import column_or_level, read_times
from skmvgam._input.time.long import read_series
from skmvgam._input.time.stamps import as_times, holds_times
from skmvgam._utils.arrays import Array

# The names that libraries give to the columns of origins, times, levels and series.
_ORIGINS = ("origin", "cutoff")
_TIMES = ("time", "ds")
_LEVELS = ("level", "quantile")
_SERIES = ("series", "unique_id", "item_id")


class QuantileFrame(NamedTuple):
    """A long frame, and where each of its rows stands among the quantiles."""

    frame: pd.DataFrame
    rows: Array
    #: For each series, the positions of its rows in the frame.
    of_series: list[Array]


class QuantileTable(NamedTuple):
    """Quantiles ``(levels, n, d)``, with NaN for any that the table lacks, and their labels."""

    values: Array
    names: list[str]
    index: pd.Index
    origin: pd.Index | None
    source: QuantileFrame | None = None
    #: A frame's levels, which it may have given itself.
    levels: Array | None = None

    def select(self, columns: list[int]) -> "QuantileTable":
        """Return the table of the series at these positions."""
        source = self.source
        if source is not None:
            of_series = [source.of_series[j] for j in columns]
            source = source._replace(of_series=of_series)
        values = self.values[..., columns]
        names = [self.names[j] for j in columns]
        return self._replace(values=values, names=names, source=source)


def as_floats(values: Any) -> Array:
    """Return an array of floats, in which masked entries are NaN, even those inside lists."""
    is_sequence = isinstance(values, list | tuple)
    if is_sequence and values and pd.api.types.is_list_like(values[0]):
        return np.array([as_floats(part) for part in values])
    return np.ma.array(values, dtype=float).filled(np.nan)


def _level_in(label: str) -> float:
    return quantile_column(label).level


def _column_levels(frame: pd.DataFrame) -> Array:
    """Return the level in each column's name, or NaN."""
    return np.array([_level_in(label) for label in frame.columns])


def _is_inner(levels: Array) -> Array:
    """Flag the levels that are strictly between 0 and 1."""
    return (levels > 0) & (levels < 1)


def _keys(frame: pd.DataFrame) -> list[Any]:
    """Return the names of the columns and of the levels of the index."""
    return [*frame.columns, *frame.index.names]


def _first_key(frame: pd.DataFrame, names: Sequence[Any]) -> Any:
    """Return the first of these names that a column or a level of the index has, or None."""
    keys = _keys(frame)
    for name in names:
        if name in keys:
            return name
    return None


def _in_long_form(frame: pd.DataFrame, model: Any, levels: Array | None) -> pd.DataFrame:
    """Name each column of quantiles by its level alone, and stack those of several series."""
    columns = [quantile_column(label) for label in frame.columns]
    places = [j for j, column in enumerate(columns) if column.level > 0]
    owners = list(dict.fromkeys(columns[j].owner for j in places))
    if model is not None:
        chosen = position_of(model, owners, "model")
        owners = [owners[chosen]]
    elif "" in owners:
        owners = [""]

    other_places = [j for j in range(len(columns)) if j not in places]
    others = frame.iloc[:, other_places]
    if isinstance(frame.columns, pd.MultiIndex):
        others = others.iloc[:, :0]
    others = others.set_axis(column_names(others), axis=1)

    def quantiles_of(owner: str) -> pd.DataFrame:
        """Return the other columns, with the quantiles of one model or series."""
        own = {}
        for j in places:
            column = columns[j]
            if column.owner == owner:
                own[str(column.level)] = frame.iloc[:, j].array
        # Nixtla names a model's point forecast after it. It serves as the median only if asked.
        if owner in others and levels is not None and 0.5 in levels:
            own.setdefault("0.5", others[owner].array)
        return others.assign(**own)

    if owners in ([], [""]):
        return quantiles_of("")
    has_series = _series_column(others) is not None
    if has_series or any(columns[j].is_of_model for j in places):
        if len(owners) > 1:
            raise ValueError(f"The table has quantiles of {listing(owners)}. Choose with model=.")
        return quantiles_of(owners[0])
    by_series = [quantiles_of(owner).assign(series=owner) for owner in owners]
    return pd.concat(by_series)


def _levels_in(frame: pd.DataFrame) -> Array:
    """Return the levels in the names of the columns, or else in a column of their own."""
    levels = _column_levels(frame)
    if np.isnan(levels).all():
        of_levels = frame.columns.intersection(_LEVELS)
        numbers = frame[of_levels].select_dtypes("number")
        levels = numbers.to_numpy(float)
    levels = np.unique(levels[_is_inner(levels)])
    if len(levels) < 2:
        raise ValueError(
            "The table needs quantiles at two levels or more, in columns named as 'q0.1' or "
            f"'model-lo-80'; it has {listing(frame.columns)}."
        )
    return levels


def _with_numeric_levels(frame: pd.DataFrame) -> pd.DataFrame:
    """Convert a column of levels that holds text, as ``melt`` makes of the columns' names."""
    for name in frame.columns.intersection(_LEVELS):
        column = frame[name]
        if column.dtype.kind in "biuf":
            continue
        codes, labels = pd.factorize(column, use_na_sentinel=False)
        levels = np.array([_level_in(str(label)) for label in labels])
        if _is_inner(levels).any():
            frame = frame.assign(**{name: levels[codes]})
    return frame


def _columns_of(frame: pd.DataFrame, levels: Array) -> Array:
    """Return each row's quantiles ``(rows, levels)``, from a column for each level or for all."""
    matches = np.isclose(levels[:, None], _column_levels(frame))
    has_column = matches.any(axis=1)
    if has_column.all():
        chosen = frame.iloc[:, matches.argmax(axis=1)]
        return numeric_matrix(chosen, "Column {!r}", allow_missing=True)

    numbers = frame.select_dtypes("number", exclude="timedelta")
    of_levels = numbers.columns.intersection(_LEVELS)
    of_values = ["value"] if "value" in numbers else numbers.columns.difference(of_levels)
    if len(of_levels) == len(of_values) == 1:
        row_levels = numbers[of_levels].to_numpy(dtype=float)
        row_values = numbers[of_values].to_numpy(dtype=float)
        is_level = np.isclose(row_levels, levels)
        return np.where(is_level, row_values, np.nan)

    absent = levels[~has_column][0]
    raise ValueError(
        f"The table has no column for the level {absent:g}. Name it '{absent:g}' or 'q{absent:g}', "
        "or give a column of numbers called 'value' beside one called 'level'."
    )


def _label_columns(frame: pd.DataFrame) -> list[Any]:
    """Return the columns and levels that could name the series, with the usual names first."""
    candidates = []
    for name, dtype in frame.dtypes.items():
        holds_labels = dtype.kind not in "biufmM"
        if holds_labels and np.isnan(_level_in(name)) and name != "lead":
            candidates.append(name)
    for name in frame.index.names:
        if name not in (None, *_TIMES):
            candidates.append(name)

    keys = _keys(frame)
    labels = [name for name in _SERIES if name in keys]
    for name in candidates:
        values = column_or_level(frame, name, "series")
        if not holds_times(values):
            labels.append(name)
    return list(dict.fromkeys(labels))


def _series_column(frame: pd.DataFrame) -> Any:
    """Return the only column or level of labels that varies, or else the first, or None."""
    labels = _label_columns(frame)
    varying = []
    for name in labels:
        values = column_or_level(frame, name, "series")
        if values.nunique() > 1:
            varying.append(name)
    if len(varying) > 1:
        raise ValueError(
            f"Name the column of the series with series=. It could be {listing(varying)}."
        )
    return next(iter(varying or labels), None)


def _row_numbers(frame: pd.DataFrame, time: Any) -> pd.Index | None:
    """Return the whole numbers that stand for the times of a forecast that has none."""
    candidates = _TIMES if time is None else [time]
    name = _first_key(frame, candidates)
    if name is None:
        return None
    values = column_or_level(frame, name, "time")
    return pd.Index(values) if values.dtype.kind in "iu" else None


def _with_named_index(frame: pd.DataFrame) -> pd.DataFrame:
    """sktime may leave the levels of a panel unnamed. Its times come last."""
    index = frame.index
    if index.nlevels > 1:
        usual = ["series"] * (index.nlevels - 1) + ["time"]
        names = [name or other for name, other in zip(index.names, usual, strict=True)]
        return frame.rename_axis(names)
    if isinstance(frame.columns, pd.MultiIndex):
        return frame.rename_axis(index.name or "time")
    return frame


def _origins_and_times(
    frame: pd.DataFrame, origin: Any, time: Any
) -> tuple[pd.Index | None, pd.Index]:
    """Return the origin, if there is any, and the time of each of the frame's rows."""
    if origin is None:
        origin = _first_key(frame, _ORIGINS)
    is_key = isinstance(origin, str) and origin in _keys(frame)
    origin_key = origin if is_key else None

    numbers = _row_numbers(frame, time)
    if numbers is None:
        times = read_times(frame, time, issued=origin_key, what="The table")
    else:
        times = numbers
    if origin is None:
        return None, times

    if origin_key:
        origin = column_or_level(frame, origin_key, "origin")
    origins = as_times(origin, "origin") if numbers is None else pd.Index(np.ravel(origin))
    if len(origins) == 1:
        origins = origins.repeat(len(frame))
    if len(origins) != len(frame):
        raise ValueError(f"origin has {len(origins)} times, for a table of {len(frame)} rows.")
    return origins, times


def read_quantile_table(
    table: Any, levels: Array | None, origin: Any, time: Any, series: Any, model: Any
) -> QuantileTable:
    """``origin`` is the name of a column, one time, or a time for each of the table's rows."""
    frame = as_frame(table, "quantiles")
    frame = _with_named_index(frame)
    frame = _in_long_form(frame, model, levels)
    frame = _with_numeric_levels(frame)
    if levels is None:
        levels = _levels_in(frame)

    # The forecast has a row for each distinct origin and time.
    origins, times = _origins_and_times(frame, origin, time)
    row_keys = [times] if origins is None else [origins, times]
    rows, distinct = pd.MultiIndex.from_arrays(row_keys).factorize(sort=True)

    if series is None:
        series = _series_column(frame)
    if series is None:
        codes = np.zeros_like(rows)
        names = ["y0"]
    else:
        codes, names = read_series(frame, series, "The table")

    # Each quantile that is given has one cell, by its level, row and series.
    without_series = frame.drop(columns=str(series), errors="ignore")
    columns = _columns_of(without_series, levels)
    places, of_levels = np.nonzero(~np.isnan(columns))
    cells = (of_levels, rows[places], codes[places])
    is_repeated = pd.MultiIndex.from_arrays(cells).duplicated()
    if is_repeated.any():
        row = places[is_repeated][0]
        raise ValueError(
            f"The table has {names[codes[row]]!r} at {times[row]} more than once. If it holds "
            "several forecasts or series, name their columns with origin= and series=."
        )
    shape = (len(levels), len(distinct), len(names))
    values = np.full(shape, np.nan)
    values[cells] = columns[places, of_levels]

    of_series = [np.flatnonzero(codes == j) for j in range(len(names))]
    return QuantileTable(
        values=values,
        names=names,
        index=distinct.get_level_values(-1).rename(times.name),
        origin=None if origins is None else distinct.get_level_values(0),
        source=QuantileFrame(frame, rows, of_series),
        levels=levels,
    )
