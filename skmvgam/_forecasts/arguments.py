"""Read the arguments of a forecast's methods."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._arrays import Array
from skmvgam._input.columns import as_numbers, convert_column, find_missing
from skmvgam._input.frames import check_same_rows, check_unique_names, index_of
from skmvgam._input.names import position_of


def read_names(chosen: Any, names: Sequence[str]) -> list[int]:
    """The positions of one response or of several."""
    chosen = [chosen] if np.isscalar(chosen) else list(chosen)
    if not chosen:
        raise ValueError("No response is named.")
    check_unique_names([str(name) for name in chosen], "The list of responses")
    return [position_of(name, names) for name in chosen]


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
            if isinstance(members, Mapping | pd.Series):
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
        if np.shape(given) not in ((), (n_rows,)):
            raise ValueError(f"{name!r} needs one value or {n_rows}; got shape {np.shape(given)}.")
        check_same_rows(index, index_of(given), ("the forecast", f"observed[{name!r}]"))
        column = given if isinstance(given, pd.Series) else pd.Series(np.atleast_1d(given))
        values[:, j] = as_numbers(convert_column(column, str(name)), str(name))
        find_missing(values[:, j], f"Response {name!r}", allow=False)
    return positions, values


def read_probabilities(q: Any, name: str = "q") -> Array:
    levels = np.asarray(q, dtype=float)
    if levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"{name} must be one probability, or a list, inside (0, 1); got {q!r}.")
    return levels
