"""Read a table of quantiles, as forecasting libraries and ``to_frame`` write one."""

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
            source = source._replace(of_series=[source.of_series[j] for j in columns])
        names = [self.names[j] for j in columns]
        return self._replace(values=self.values[..., columns], names=names, source=source)


def as_floats(values: Any) -> Array:
    """Return an array of floats, in which masked entries are NaN, even those inside lists."""
    if isinstance(values, list | tuple) and values and pd.api.types.is_list_like(values[0]):
        return np.array([as_floats(part) for part in values])
    return np.ma.array(values, dtype=float).filled(np.nan)


def _level_in(label: str) -> float:
    return quantile_column(label).level


def _in_long_form(frame: pd.DataFrame, model: Any, levels: Array | None) -> pd.DataFrame:
    """Name each column of quantiles by its level alone, and stack those of several series."""
    columns = [quantile_column(label) for label in frame.columns]
    places = [j for j, column in enumerate(columns) if column.level > 0]
    owners = list(dict.fromkeys(columns[j].owner for j in places))
    if model is not None:
        owners = [owners[position_of(model, owners, "model")]]
    elif "" in owners:
        owners = [""]
    others = frame.iloc[:, [j for j in range(len(columns)) if j not in places]]
    if isinstance(frame.columns, pd.MultiIndex):
        others = others.iloc[:, :0]
    others = others.set_axis(column_names(others), axis=1)

    def quantiles_of(owner: str) -> pd.DataFrame:
        own = {
            str(columns[j].level): frame.iloc[:, j].array
            for j in places
            if columns[j].owner == owner
        }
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
    return pd.concat([quantiles_of(owner).assign(series=owner) for owner in owners])


def _levels_in(frame: pd.DataFrame) -> Array:
    """Return the levels in the names of the columns, or else in a column of their own."""
    levels = np.array([_level_in(label) for label in frame.columns])
    if np.isnan(levels).all():
        levels = frame[frame.columns.intersection(_LEVELS)].select_dtypes("number").to_numpy(float)
    levels = np.unique(levels[(levels > 0) & (levels < 1)])
    if len(levels) < 2:
        raise ValueError(
            "The table needs quantiles at two levels or more, in columns named as 'q0.1' or "
            f"'model-lo-80'; it has {listing(frame.columns)}."
        )
    return levels


def _with_numeric_levels(frame: pd.DataFrame) -> pd.DataFrame:
    """Convert a column of levels that holds text, as ``melt`` makes of the columns' names."""
    for name in frame.columns.intersection(_LEVELS):
        if frame[name].dtype.kind not in "biuf":
            codes, labels = pd.factorize(frame[name], use_na_sentinel=False)
            levels = np.array([_level_in(str(label)) for label in labels])
            if ((levels > 0) & (levels < 1)).any():
                frame = frame.assign(**{name: levels[codes]})
    return frame


def _columns_of(frame: pd.DataFrame, levels: Array) -> Array:
    """Return each row's quantiles ``(rows, levels)``, from a column for each level or for all."""
    named = np.array([_level_in(label) for label in frame.columns])
    matches = np.isclose(levels[:, None], named)
    if matches.any(axis=1).all():
        chosen = frame.iloc[:, matches.argmax(axis=1)]
        return numeric_matrix(chosen, "Column {!r}", allow_missing=True)

    numbers = frame.select_dtypes("number", exclude="timedelta")
    of_levels = numbers.columns.intersection(_LEVELS)
    of_values = ["value"] if "value" in numbers else numbers.columns.difference(of_levels)
    if len(of_levels) == len(of_values) == 1:
        is_level = np.isclose(numbers[of_levels].to_numpy(dtype=float), levels)
        return np.where(is_level, numbers[of_values].to_numpy(dtype=float), np.nan)
    absent = levels[~matches.any(axis=1)][0]
    raise ValueError(
        f"The table has no column for the level {absent:g}. Name it '{absent:g}' or 'q{absent:g}', "
        "or give a column of numbers called 'value' beside one called 'level'."
    )


def _series_column(frame: pd.DataFrame) -> Any:
    """Return the only column or level of labels that varies, or else the first, or None."""
    keys = [*frame.columns, *frame.index.names]
    usual = [name for name in _SERIES if name in keys]
    labels = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biufmM"]
    labels = [name for name in labels if np.isnan(_level_in(name)) and name != "lead"]
    labels += [name for name in frame.index.names if name not in (None, *_TIMES)]
    values = {name: column_or_level(frame, name, "series") for name in labels}
    labels = [name for name in labels if not holds_times(values[name])]
    labels = list(dict.fromkeys(usual + labels))
    varying = [name for name in labels if column_or_level(frame, name, "series").nunique() > 1]
    if len(varying) > 1:
        raise ValueError(
            f"Name the column of the series with series=. It could be {listing(varying)}."
        )
    return next(iter(varying or labels), None)


def _row_numbers(frame: pd.DataFrame, time: Any) -> pd.Index | None:
    """Return the whole numbers that stand for the times of a forecast that has none."""
    keys = [*frame.columns, *frame.index.names]
    name = next((key for key in (_TIMES if time is None else [time]) if key in keys), None)
    if name is None:
        return None
    values = column_or_level(frame, name, "time")
    return pd.Index(values) if values.dtype.kind in "iu" else None


def read_quantile_table(
    table: Any, levels: Array | None, origin: Any, time: Any, series: Any, model: Any
) -> QuantileTable:
    """``origin`` is the name of a column, one time, or a time for each of the table's rows."""
    frame = as_frame(table, "quantiles")
    if frame.index.nlevels > 1:
        # sktime may leave the levels of a panel unnamed. Its times come last.
        usual = ["series"] * (frame.index.nlevels - 1) + ["time"]
        frame = frame.rename_axis(
            [name or other for name, other in zip(frame.index.names, usual, strict=True)]
        )
    elif isinstance(frame.columns, pd.MultiIndex):
        frame = frame.rename_axis(frame.index.name or "time")
    frame = _with_numeric_levels(_in_long_form(frame, model, levels))
    levels = _levels_in(frame) if levels is None else levels
    keys = [*frame.columns, *frame.index.names]
    if origin is None:
        origin = next((name for name in _ORIGINS if name in keys), None)
    named = origin if isinstance(origin, str) and origin in keys else None
    numbers = _row_numbers(frame, time)
    is_counted = numbers is not None
    times = read_times(frame, time, issued=named, what="The table") if numbers is None else numbers
    row_keys = [times]
    if origin is not None:
        given = column_or_level(frame, named, "origin") if named else origin
        origins = pd.Index(np.ravel(given)) if is_counted else as_times(given, "origin")
        row_keys.insert(0, origins.repeat(len(frame)) if len(origins) == 1 else origins)
        if len(row_keys[0]) != len(frame):
            raise ValueError(f"origin has {len(origins)} times, for a table of {len(frame)} rows.")
    rows, distinct = pd.MultiIndex.from_arrays(row_keys).factorize(sort=True)

    series = _series_column(frame) if series is None else series
    codes, names = (0 * rows, ["y0"]) if series is None else read_series(frame, series, "The table")
    columns = _columns_of(frame.drop(columns=str(series), errors="ignore"), levels)
    places, of_levels = np.nonzero(~np.isnan(columns))
    cells = (of_levels, rows[places], codes[places])
    is_repeated = pd.MultiIndex.from_arrays(cells).duplicated()
    if is_repeated.any():
        row = places[is_repeated][0]
        raise ValueError(
            f"The table has {names[codes[row]]!r} at {times[row]} more than once. If it holds "
            "several forecasts or series, name their columns with origin= and series=."
        )
    values = np.full((len(levels), len(distinct), len(names)), np.nan)
    values[cells] = columns[places, of_levels]
    index = distinct.get_level_values(-1).rename(times.name)
    issues = None if origin is None else distinct.get_level_values(0)
    of_series = [np.flatnonzero(codes == j) for j in range(len(names))]
    return QuantileTable(
        values, names, index, issues, QuantileFrame(frame, rows, of_series), levels
    )
