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
    return numeric_matrix(bound.to_frame(), "The bound {!r}", allow_missing=True)[:, 0]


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
        time = table.index[rows[differs.argmax()]]
        raise ValueError(f"A bound of {table.names[j]!r} at {time} differs between the levels.")
    return ordered


def _from_column(name: str, table: QuantileTable, j: int) -> Array:
    source = table.source
    if source is None:
        raise ValueError(f"bounds names the column {name!r}, but the quantiles are not a frame.")
    name = name.replace("{y}", table.names[j])
    column = position_of(name, list(source.frame.columns), "column of bounds")
    values = _numbers(source.frame.iloc[source.of_series[j], column])
    return _in_order(values, source, table, j)


def _readings(bound: pd.Series, table: QuantileTable, j: int) -> Iterator[Array]:
    """Yield the bound of series ``j`` for each thing that the labels could name."""
    values = _numbers(bound)
    source = table.source
    # A frame's row numbers may include the numbers of its series, by chance.
    is_column = source is not None and bound.index.equals(source.frame.index)
    could_name_series = bound.index.is_unique and not (is_column and len(bound) > len(table.names))
    if could_name_series and bound.index.dtype.kind != "M":
        names = [label_of(label) for label in bound.index]
        if table.names[j] in names:
            yield np.full(len(table.index), values[names.index(table.names[j])])

    positions = _positions(bound.index, table.index)
    if (positions >= 0).all():
        yield values[positions]

    if source is not None:
        positions = _positions(bound.index, source.frame.index)[source.of_series[j]]
        if (positions >= 0).all():
            yield _in_order(values[positions], source, table, j)


def _from_labels(bound: pd.Series, table: QuantileTable, j: int) -> Array:
    readings = list(_readings(bound, table, j))
    if not readings:
        raise ValueError(
            f"The labels of a bound have neither the series {table.names[j]!r} nor each of its "
            f"rows once. {_REMEDY}"
        )
    if not all(np.array_equal(readings[0], other, equal_nan=True) for other in readings[1:]):
        raise ValueError(f"The labels of a bound could be those of series or of rows. {_REMEDY}")
    return readings[0]


def _from_array(bound: Any, table: QuantileTable, columns: list[int]) -> Array:
    """Return a bound without labels as ``(n, columns)``, if it can be read in only one way."""
    n, d = len(table.index), len(columns)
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

    source = table.source
    if source is not None and not np.isnan(values).any() and (values != values[0]).any():
        # Each level of a melted frame goes through the rows again.
        orders = [pd.unique(source.rows[source.of_series[j]]) for j in columns]
        if any((np.diff(order) < 0).any() for order in orders):
            raise ValueError(
                "The frame is not in order of origin and time, so it is unclear which rows an "
                "array of bounds is for. Sort it, or name a column of it, as in bounds=(0, 'cap')."
            )
    return values


def _read_bound(bound: Any, table: QuantileTable, columns: list[int]) -> Array:
    """Return one bound of the series at these positions, ``(n, columns)``."""
    if isinstance(bound, str):
        return np.column_stack([_from_column(bound, table, j) for j in columns])
    if hasattr(bound, "columns") and not is_default_index(as_frame(bound).columns):
        frame = as_frame(bound)
        names = column_names(frame)
        own = [position_of(table.names[j], names, "column of bounds") for j in columns]
        pairs = zip(own, columns, strict=True)
        return np.hstack([_read_bound(frame.iloc[:, k], table, [j]) for k, j in pairs])
    # An index that only counts the rows is a label just where the quantiles' frame may share it.
    is_frame = table.source is not None
    if isinstance(bound, pd.Series) and (is_frame or not is_default_index(bound.index)):
        return np.column_stack([_from_labels(bound, table, j) for j in columns])
    return _from_array(bound, table, columns)


def _is_pair(pair: Any, table: QuantileTable) -> bool:
    """Two values that are labelled by series are no lower and upper bound."""
    if isinstance(pair, pd.Series) and not set(map(label_of, pair.index)).isdisjoint(table.names):
        return False
    is_sequence = isinstance(pair, tuple | list | np.ndarray | pd.Series)
    return is_sequence and len(pair) == 2


def read_bounds(bounds: Any, table: QuantileTable) -> tuple[Array, Array]:
    """Return the lower and the upper bounds, ``(n, d)``, with NaN for any that is missing."""
    n, d = table.values.shape[1:]
    limits = np.full((n, d), -np.inf), np.full((n, d), np.inf)
    by_columns = [] if bounds is None else [(list(range(d)), bounds)]
    if isinstance(bounds, Mapping):
        by_columns = [([position_of(name, table.names)], pair) for name, pair in bounds.items()]
    for columns, pair in by_columns:
        if not _is_pair(pair, table):
            raise ValueError(f"{_FORMS}; got {pair!r}.")
        for limit, bound in zip(limits, pair, strict=True):
            if bound is not None:
                limit[:, columns] = _read_bound(bound, table, columns)
    return limits
