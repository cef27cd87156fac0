"""Read the arguments of a forecast's methods."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._input.columns import as_numbers, convert_column, find_missing
from skmvgam._input.frames import as_column, check_unique_names
from skmvgam._input.names import position_of
from skmvgam._input.pairing import matched_rows
from skmvgam._input.time.frequencies import is_frequency, period_labels, read_frequency
from skmvgam._input.time.stamps import as_times, is_time_index
from skmvgam._utils.arrays import Array


def _as_strings(labels: Any) -> list[str]:
    return [str(label) for label in labels]


def read_names(chosen: Any, names: Sequence[str]) -> list[int]:
    """Return the positions among ``names`` of one response or of several."""
    if np.isscalar(chosen):
        chosen = [chosen]
    chosen = list(chosen)
    if not chosen:
        raise ValueError("No response is named.")
    check_unique_names(_as_strings(chosen), "The list of responses")
    return [position_of(name, names) for name in chosen]


def _read_series(series: pd.Series, names: Sequence[str]) -> dict[Any, Any] | list[Any]:
    """Return one aggregate as ``{response: weight}``, or as a list of its members.

    A Series of numbers holds weights, unless those numbers are the names of distinct responses.
    """
    is_numeric = series.dtype.kind in "biuf"
    if not is_numeric:
        return list(series)

    responses = set(names)
    labels = _as_strings(series.index)
    values = _as_strings(series)
    lists_members = series.is_unique and responses.issuperset(values)
    if not lists_members:
        check_unique_names(labels, "The weights")
        return series.to_dict()
    if responses.issuperset(labels):
        raise ValueError(
            "A Series whose labels and values are both names of responses could be weights or a "
            "list of members. Pass series.to_dict() or list(series)."
        )
    return list(series)


def _read_aggregate(members: Any, names: Sequence[str]) -> Array:
    """Return the weights ``(d,)`` of one aggregate, from its members or their weights by name."""
    if isinstance(members, pd.Series):
        members = _read_series(members, names)

    weights = np.zeros(len(names))
    if isinstance(members, Mapping):
        positions = read_names(members.keys(), names)
        weights[positions] = list(members.values())
    elif isinstance(members, Real) and str(members) not in names:
        raise ValueError("Name each aggregate: {name: {response: weight}}.")
    else:
        positions = read_names(members, names)
        weights[positions] = 1
    return weights


def read_aggregation(weights: Any, names: Sequence[str]) -> tuple[Array, list[str]]:
    """Return the ``(k, d)`` matrix of an aggregation, and the names of its rows."""
    d = len(names)
    if isinstance(weights, pd.Series):
        label = "a0" if weights.name is None else weights.name
        weights = {label: weights}
    if isinstance(weights, pd.DataFrame):
        check_unique_names(_as_strings(weights.index), "The aggregation")
        weights = dict(weights.iterrows())

    if isinstance(weights, Mapping):
        matrix = np.zeros((len(weights), d))
        for row, members in enumerate(weights.values()):
            matrix[row] = _read_aggregate(members, names)
        labels = _as_strings(weights)
    elif np.asarray(weights).dtype.kind in "US":
        raise ValueError("Name each aggregate: {name: [responses]}.")
    else:
        matrix = np.atleast_2d(np.array(weights, dtype=float))
        labels = [f"a{i}" for i in range(len(matrix))]

    has_d_columns = matrix.shape[1:] == (d,)
    if not has_d_columns or not len(matrix):
        raise ValueError(f"The weights must have shape (k, {d}); got {matrix.shape}.")
    find_missing(matrix.ravel(), "The aggregation", allow=False)
    has_weights = matrix.any(axis=1)
    if not has_weights.all():
        label = labels[has_weights.argmin()]
        raise ValueError(f"Aggregate {label!r} has only zero weights.")
    return matrix, labels


def read_observed(
    observed: Any, names: Sequence[str], n_rows: int, index: pd.Index | None
) -> tuple[list[int], Array]:
    """Return the positions of the ``m`` responses to condition on, and their values ``(n, m)``."""
    if not isinstance(observed, Mapping | pd.DataFrame):
        raise TypeError("condition() takes {response: values}, or a frame.")
    positions = read_names(observed.keys(), names)
    if len(positions) == len(names):
        raise ValueError("Every response is given, so none is left to forecast.")

    values = np.empty((n_rows, len(positions)))
    for j, (name, given) in enumerate(observed.items()):
        if isinstance(given, pd.Series):
            given = matched_rows(given, index, n_rows, f"observed[{name!r}]")
        shape = np.shape(given)
        if shape not in ((), (n_rows,)):
            raise ValueError(f"{name!r} needs one value or {n_rows}; got shape {shape}.")
        if not isinstance(given, pd.Series):
            given = pd.Series(np.atleast_1d(given))
        column = convert_column(given, str(name))
        values[:, j] = as_numbers(column, str(name))
        find_missing(values[:, j], f"Response {name!r}", allow=False)
    return positions, values


def read_probabilities(q: Any, name: str = "q") -> Array:
    """Return one probability or a list of them as an array, of no dimension or of one."""
    levels = np.asarray(q, dtype=float)
    is_inside = (levels > 0) & (levels < 1)
    if levels.ndim > 1 or not is_inside.all():
        raise ValueError(f"{name} must be one probability, or a list, inside (0, 1); got {q!r}.")
    return levels


def read_thresholds(y: Any, names: Sequence[str], n_rows: int) -> Array | None:
    """Return thresholds ``(n_rows, d)``, if ``y`` is one value or one for each response.

    Returns None if ``y`` gives each row's values instead.
    """
    d = len(names)
    if isinstance(y, pd.Series):
        labels = set(_as_strings(y.index))
        has_responses = labels.issuperset(names)
        could_be_column = d <= 1 < len(y) == n_rows
        if could_be_column or not has_responses:
            return None
        y = y.to_dict()

    threshold_shapes = ((), (d,), (1, d))
    if isinstance(y, Mapping):
        by_name = {str(name): value for name, value in y.items()}
        given_names = list(by_name)
        given_values = list(by_name.values())
        positions = [position_of(name, given_names) for name in names]
        y = [given_values[position] for position in positions]
    elif hasattr(y, "columns") or np.shape(y) not in threshold_shapes:
        return None

    thresholds = np.asarray(y, dtype=float)
    thresholds = np.broadcast_to(thresholds, (n_rows, d))
    find_missing(thresholds[:1].ravel(), "y", allow=False)
    return thresholds


def _periods_of(index: pd.Index, by: Any) -> pd.DatetimeIndex:
    """Return the label of the period that each row's time falls in."""
    if not is_time_index(index):
        raise ValueError(f"by={by!r} is a frequency, but the forecast has no time index.")
    frequency = read_frequency("by", by, anchored=True)
    times = as_times(index, "The forecast's index")
    return period_labels(times, frequency).rename(index.name)


def _group_by_labels(positions: Array, by: Any, index: pd.Index | None) -> Any:
    """Return a pandas grouping of the rows' positions, by a label for each row."""
    n_rows = len(positions)
    if isinstance(by, pd.Series):
        by = matched_rows(by, index, n_rows, "by")
    if np.shape(by) != (n_rows,):
        raise ValueError(f"by must be a frequency such as '1D', or {n_rows} labels; got {by!r}.")

    keys = as_column(by).reset_index(drop=True)
    n_missing = keys.isna().sum()
    if n_missing:
        raise ValueError(f"by has {n_missing} missing label(s).")
    return pd.Series(positions).groupby(keys, observed=True)


def read_groups(by: Any, index: pd.Index | None, n_rows: int) -> tuple[list[Array], pd.Index]:
    """Return the rows of each group that has any, and the labels of those groups.

    ``by`` is a frequency, a label for each row, or None for one group under its first row's label.
    """
    labels = pd.RangeIndex(n_rows) if index is None else index
    positions = np.arange(n_rows)
    if by is None:
        return [positions], labels[:1]

    if is_frequency(by):
        by = _periods_of(labels, by)
    grouped = _group_by_labels(positions, by, index)
    sizes = grouped.size()
    groups = []
    for _, rows in grouped:
        if len(rows):
            groups.append(np.sort(rows.to_numpy()))
    return groups, sizes.index[sizes > 0]
