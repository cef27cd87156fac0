"""Match the bounds that a user gives with the rows and series of a table of quantiles."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._distributions.public.quantile_tables import QuantileFrame, QuantileTable, as_floats
from skmvgam._input.columns import label_of
from skmvgam._input.frames import as_frame, column_names
from skmvgam._input.names import position_of
from skmvgam._input.pairing import comparable, is_default_index
from skmvgam._input.responses import numeric_matrix
from skmvgam._utils.arrays import Array

_FORMS = (
    "bounds must be (lower, upper), or a dict of those by name. Each is a number, None, an array, "
    "a labelled Series, or the name of a column of the quantiles' frame"
)
_REMEDY = (
    "Name a column of the quantiles' frame, as in bounds=(0, 'cap'), or give each series its own, "
    "as in bounds={name: (lower, upper)}."
)


def _numbers(bound: pd.Series) -> Array:
    column = numeric_matrix(bound.to_frame(), "The bound {!r}", allow_missing=True)
    return column[:, 0]


def _positions(labels: pd.Index, wanted: pd.Index) -> Array:
    """Return where each wanted label stands, or -1 if it is absent or unclear."""
    if labels.equals(wanted):
        return np.arange(len(labels))
    if not labels.is_unique or labels.nlevels != wanted.nlevels:
        return np.full(len(wanted), -1)
    return comparable(labels).get_indexer(comparable(wanted))


def _in_order(values: Array, source: QuantileFrame, table: QuantileTable, j: int) -> Array:
    """Return a value for each forecast, from one for each of the frame's rows of series ``j``."""
    rows = source.rows[source.of_series[j]]
    is_given = ~np.isnan(values)
    ordered = np.full(len(table.index), np.nan)
    ordered[rows[is_given]] = values[is_given]
    differs = is_given & (ordered[rows] != values)
    if differs.any():
        row = rows[differs.argmax()]
        time = table.index[row]
        raise ValueError(f"A bound of {table.names[j]!r} at {time} differs between the levels.")
    return ordered


def _from_column(name: str, table: QuantileTable, j: int) -> Array:
    """Return the bound ``(n,)`` of series ``j``, from a column of the quantiles' frame."""
    source = table.source
    if source is None:
        raise ValueError(f"bounds names the column {name!r}, but the quantiles are not a frame.")
    name = name.replace("{y}", table.names[j])
    column = position_of(name, list(source.frame.columns), "column of bounds")
    own_rows = source.of_series[j]
    values = _numbers(source.frame.iloc[own_rows, column])
    return _in_order(values, source, table, j)


def _readings(bound: pd.Series, table: QuantileTable, j: int) -> Iterator[Array]:
    """Yield the bound of series ``j`` for each thing that the labels could name."""
    values = _numbers(bound)
    labels = bound.index
    source = table.source
    name = table.names[j]

    # The labels as series. A frame's row numbers may include the numbers of its series, by chance.
    is_column = source is not None and labels.equals(source.frame.index)
    is_long_column = is_column and len(bound) > len(table.names)
    are_times = labels.dtype.kind == "M"
    if labels.is_unique and not is_long_column and not are_times:
        names = [label_of(label) for label in labels]
        if name in names:
            value = values[names.index(name)]
            yield np.full(len(table.index), value)

    # The labels as the forecast's rows.
    positions = _positions(labels, table.index)
    if (positions >= 0).all():
        yield values[positions]

    # The labels as the frame's rows.
    if source is not None:
        own_rows = source.of_series[j]
        positions = _positions(labels, source.frame.index)[own_rows]
        if (positions >= 0).all():
            yield _in_order(values[positions], source, table, j)


def _from_labels(bound: pd.Series, table: QuantileTable, j: int) -> Array:
    """Return the bound ``(n,)`` of series ``j``, if all the readings of the labels agree."""
    readings = list(_readings(bound, table, j))
    if not readings:
        raise ValueError(
            f"The labels of a bound have neither the series {table.names[j]!r} nor each of its "
            f"rows once. {_REMEDY}"
        )
    first, *others = readings
    all_agree = all(np.array_equal(first, other, equal_nan=True) for other in others)
    if not all_agree:
        raise ValueError(f"The labels of a bound could be those of series or of rows. {_REMEDY}")
    return first


def _check_in_order(source: QuantileFrame, columns: list[int]) -> None:
    """Raise unless the frame has the rows of these series in the forecast's order."""
    for j in columns:
        rows = source.rows[source.of_series[j]]
        # Each level of a melted frame goes through the rows again.
        steps = np.diff(pd.unique(rows))
        if (steps < 0).any():
            raise ValueError(
                "The frame is not in order of origin and time, so it is unclear which rows an "
                "array of bounds is for. Sort it, or name a column of it, as in bounds=(0, 'cap')."
            )


def _from_array(bound: Any, table: QuantileTable, columns: list[int]) -> Array:
    """Return a bound without labels as ``(n, columns)``, if it can be read in only one way."""
    n = len(table.index)
    d = len(columns)
    try:
        values = as_floats(bound)
    except (TypeError, ValueError):
        raise ValueError(f"{_FORMS}; got {bound!r}.") from None
    if values.shape == (n,):
        if n == d and (values != values[0]).any():
            raise ValueError(
                f"A bound of length {n} could be for the rows or for the series. Give it the shape "
                f"({n}, 1) for rows, or (1, {d}) for series."
            )
        values = values[:, None]
    try:
        values = np.broadcast_to(values, (n, d))
    except ValueError:
        raise ValueError(
            f"A bound has shape {np.shape(bound)}, for {n} row(s) of {d} series. {_REMEDY}"
        ) from None

    if table.source is not None and not np.isnan(values).any():
        differs_by_row = (values != values[0]).any()
        if differs_by_row:
            _check_in_order(table.source, columns)
    return values


def _from_frame(frame: pd.DataFrame, table: QuantileTable, columns: list[int]) -> Array:
    """Return a bound ``(n, columns)``, from a frame that has a column for each series."""
    names = column_names(frame)
    places = [position_of(table.names[j], names, "column of bounds") for j in columns]
    by_series = []
    for place, j in zip(places, columns, strict=True):
        bound = frame.iloc[:, place]
        by_series.append(_read_bound(bound, table, [j]))
    return np.hstack(by_series)


def _read_bound(bound: Any, table: QuantileTable, columns: list[int]) -> Array:
    """Return one bound of the series at these positions, ``(n, columns)``."""
    if isinstance(bound, str):
        return np.column_stack([_from_column(bound, table, j) for j in columns])
    if hasattr(bound, "columns"):
        frame = as_frame(bound)
        if not is_default_index(frame.columns):
            return _from_frame(frame, table, columns)

    # An index that only counts the rows is a label just where the quantiles' frame may share it.
    is_frame = table.source is not None
    if isinstance(bound, pd.Series) and (is_frame or not is_default_index(bound.index)):
        return np.column_stack([_from_labels(bound, table, j) for j in columns])
    return _from_array(bound, table, columns)


def _is_pair(pair: Any, table: QuantileTable) -> bool:
    """Two values that are labelled by series are no lower and upper bound."""
    if isinstance(pair, pd.Series):
        labels = {label_of(label) for label in pair.index}
        if not labels.isdisjoint(table.names):
            return False
    is_sequence = isinstance(pair, tuple | list | np.ndarray | pd.Series)
    return is_sequence and len(pair) == 2


def read_bounds(bounds: Any, table: QuantileTable) -> tuple[Array, Array]:
    """Return the lower and the upper bounds, ``(n, d)``, with NaN for any that is missing."""
    n, d = table.values.shape[1:]
    lower = np.full((n, d), -np.inf)
    upper = np.full((n, d), np.inf)
    if bounds is None:
        return lower, upper

    by_columns = []
    if isinstance(bounds, Mapping):
        for name, pair in bounds.items():
            j = position_of(name, table.names)
            by_columns.append(([j], pair))
    else:
        all_columns = list(range(d))
        by_columns.append((all_columns, bounds))

    for columns, pair in by_columns:
        if not _is_pair(pair, table):
            raise ValueError(f"{_FORMS}; got {pair!r}.")
        for limit, bound in zip((lower, upper), pair, strict=True):
            if bound is not None:
                limit[:, columns] = _read_bound(bound, table, columns)
    return lower, upper
