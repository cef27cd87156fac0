"""Read the arguments of a forecast's methods."""

import datetime
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._input.columns import as_numbers, convert_column, find_missing
from skmvgam._input.frames import as_column, check_unique_names
from skmvgam._input.names import position_of
from skmvgam._input.pairing import matched_rows
from skmvgam._input.time.times import as_times, is_time_index
from skmvgam._utils.arrays import Array


def read_names(chosen: Any, names: Sequence[str]) -> list[int]:
    """The positions of one response or of several."""
    chosen = [chosen] if np.isscalar(chosen) else list(chosen)
    if not chosen:
        raise ValueError("No response is named.")
    check_unique_names([str(name) for name in chosen], "The list of responses")
    return [position_of(name, names) for name in chosen]


def _read_series(series: pd.Series, names: Sequence[str]) -> dict[Any, Any] | list[Any]:
    """A Series holds weights under the responses' names, or else it lists the members."""
    is_numeric = series.dtype.kind in "biuf"
    lists_members = not is_numeric or (series.is_unique and {str(v) for v in series} <= set(names))
    if lists_members and is_numeric and {str(label) for label in series.index} <= set(names):
        raise ValueError(
            "A Series whose labels and values are both names of responses could be weights or a "
            "list of members. Pass series.to_dict() or list(series)."
        )
    check_unique_names([] if lists_members else [str(n) for n in series.index], "The weights")
    return list(series) if lists_members else series.to_dict()


def read_aggregation(weights: Any, names: Sequence[str]) -> tuple[Array, list[str]]:
    """The ``(k, d)`` matrix of an aggregation, and the names of its rows."""
    if isinstance(weights, pd.Series):
        weights = {"a0" if weights.name is None else weights.name: weights}
    if isinstance(weights, pd.DataFrame):
        check_unique_names([str(label) for label in weights.index], "The aggregation")
        weights = dict(weights.iterrows())
    if isinstance(weights, Mapping):
        matrix = np.zeros((len(weights), len(names)))
        for row, members in zip(matrix, weights.values(), strict=True):
            members = _read_series(members, names) if isinstance(members, pd.Series) else members
            if isinstance(members, Mapping):
                row[read_names(members.keys(), names)] = [value for _, value in members.items()]
            elif isinstance(members, Real) and str(members) not in names:
                raise ValueError("Name each aggregate: {name: {response: weight}}.")
            else:
                row[read_names(members, names)] = 1
        labels = [str(label) for label in weights]
    elif np.asarray(weights).dtype.kind in "US":
        raise ValueError("Name each aggregate: {name: [responses]}.")
    else:
        matrix = np.atleast_2d(np.array(weights, dtype=float))
        labels = [f"a{i}" for i in range(len(matrix))]
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or not len(matrix):
        raise ValueError(f"The weights must have shape (k, {len(names)}); got {matrix.shape}.")
    find_missing(matrix.ravel(), "The aggregation", allow=False)
    if not matrix.any(axis=1).all():
        raise ValueError(
            f"Aggregate {labels[matrix.any(axis=1).argmin()]!r} has only zero weights."
        )
    return matrix, labels


def read_observed(
    observed: Any, names: Sequence[str], n_rows: int, index: pd.Index | None
) -> tuple[list[int], Array]:
    """The positions of the responses to condition on, and their values ``(n, m)``."""
    if not isinstance(observed, Mapping | pd.DataFrame):
        raise TypeError("condition() takes {response: values}, or a frame.")
    positions = read_names(observed.keys(), names)
    if len(positions) == len(names):
        raise ValueError("Every response is given, so none is left to forecast.")
    values = np.empty((n_rows, len(positions)))
    for j, (name, given) in enumerate(observed.items()):
        if isinstance(given, pd.Series):
            given = matched_rows(given, index, n_rows, f"observed[{name!r}]")
        if np.shape(given) not in ((), (n_rows,)):
            raise ValueError(f"{name!r} needs one value or {n_rows}; got shape {np.shape(given)}.")
        column = given if isinstance(given, pd.Series) else pd.Series(np.atleast_1d(given))
        values[:, j] = as_numbers(convert_column(column, str(name)), str(name))
        find_missing(values[:, j], f"Response {name!r}", allow=False)
    return positions, values


def read_probabilities(q: Any, name: str = "q") -> Array:
    levels = np.asarray(q, dtype=float)
    if levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"{name} must be one probability, or a list, inside (0, 1); got {q!r}.")
    return levels


def read_thresholds(y: Any, names: Sequence[str], n_rows: int) -> Array | None:
    """One value for all the rows, or one for each response. None if ``y`` gives each row's."""
    d = len(names)
    if isinstance(y, pd.Series) and set(names) <= {str(label) for label in y.index}:
        y = y.to_dict() if d > 1 or len(y) != n_rows else y
    if isinstance(y, Mapping):
        given = {str(name): value for name, value in y.items()}
        y = [list(given.values())[position_of(name, list(given))] for name in names]
    elif isinstance(y, pd.Series) or hasattr(y, "columns") or np.shape(y) not in ((), (d,), (1, d)):
        return None
    values = np.broadcast_to(np.asarray(y, dtype=float), (n_rows, d))
    find_missing(values[:1].ravel(), "y", allow=False)
    return values


def read_groups(by: Any, index: pd.Index | None, n_rows: int) -> tuple[list[Array], pd.Index]:
    """The rows of each group, and the groups' labels, from a frequency or a label for each row."""
    labels = pd.RangeIndex(n_rows) if index is None else index
    positions = pd.Series(np.arange(n_rows))
    if by is None:
        return [positions.to_numpy()], labels[:1]
    if isinstance(by, str | pd.offsets.BaseOffset | datetime.timedelta):
        if not is_time_index(labels):
            raise ValueError(f"by={by!r} is a frequency, but the forecast has no time index.")
        positions.index = as_times(labels, "The forecast's index")
        try:
            grouped = positions.groupby(pd.Grouper(freq=by))
        except ValueError:
            raise ValueError(
                f"by={by!r} is not a frequency such as '1D', or a known name."
            ) from None
    else:
        by = matched_rows(by, index, n_rows, "by") if isinstance(by, pd.Series) else by
        if np.shape(by) != (n_rows,):
            raise ValueError(
                f"by must be a frequency such as '1D', or {n_rows} labels; got {by!r}."
            )
        if (keys := as_column(by).reset_index(drop=True)).isna().any():
            raise ValueError(f"by has {keys.isna().sum()} missing label(s).")
        grouped = positions.groupby(keys, observed=True)
    sizes = grouped.size()
    groups = [np.sort(rows.to_numpy()) for _, rows in grouped if len(rows)]
    return groups, sizes.index[sizes > 0]
