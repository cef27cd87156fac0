"""Read responses and sample weights."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._input.columns import as_numbers, convert_column, find_missing
from skmvgam._input.frames import as_frame, check_unique_names, column_names, has_names, index_of
from skmvgam._input.names import listing, suggestion
from skmvgam._input.pairing import check_same_rows, matched_rows
from skmvgam._utils.arrays import Array

#: Line ``j`` of the Cholesky factor has ``j`` coefficients at least, so storage grows as d cubed.
MAX_RESPONSES = 500
_FEWEST_IF_SHRUNK = 5  # rows
# Responses are dependent if their correlation matrix has an eigenvalue below this.
_DEPENDENCE_TOLERANCE = 1e-10
# A response is involved if its projection on that null space is longer than this.
_INVOLVED = 1e-4


def numeric_matrix(frame: pd.DataFrame, what: str, allow_missing: bool) -> Array:
    """``what`` names a column in errors, once its name is filled in."""
    advice = 'Use missing="drop" to work with what is observed.'
    values = np.empty(frame.shape, order="F")
    for j, (label, column) in enumerate(frame.items()):
        name = str(label)
        values[:, j] = as_numbers(convert_column(column, name), name)
        find_missing(values[:, j], what.format(name), allow_missing, advice)
    return values


def _matrix(frame: pd.DataFrame, allow_missing: bool) -> Array:
    return numeric_matrix(frame, "Response {!r} in y", allow_missing)


def read_responses(y: Any, allow_missing: bool) -> tuple[Array, list[str]]:
    """The ``(n, d)`` matrix of responses, and their names."""
    frame = as_frame(y, "y")
    names = column_names(frame)
    check_unique_names(names, "y")
    if not 1 <= len(names) <= MAX_RESPONSES:
        raise ValueError(f"y has {len(names)} responses; the limit is 1 to {MAX_RESPONSES}.")
    return _matrix(frame, allow_missing), names


def _columns_named(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The columns of these responses, in their order."""
    given = column_names(frame)
    for name in names:
        if name not in given:
            raise ValueError(f"y has no column for response {name!r}. {suggestion(name, given)}")
    check_unique_names([name for name in given if name in names], "y")
    return frame.iloc[:, [given.index(name) for name in names]]


def read_outcomes(
    y: Any,
    names: Sequence[str],
    n_rows: int,
    index: pd.Index | None,
    allow_missing: bool = False,
    counts_rows: bool = False,
) -> Array:
    """Observations to set against a forecast, ``(n, d)``. Rows and columns are matched by label."""
    frame = as_frame(y, "y")
    if index_of(y) is not None or (counts_rows and len(frame) != n_rows):
        frame = matched_rows(frame, index, n_rows, "y", counts_rows)
    given = column_names(frame)
    default_names = [f"y{j}" for j in range(len(names))]
    unnamed = list(names) == default_names and not set(names) <= set(given)
    if has_names(y) and not unnamed:
        frame = _columns_named(frame, names)
    elif has_names(y) and len(names) > 1 and not all(name.isdigit() for name in given):
        message = "The forecast's responses have no names, so y's columns are matched by position."
        warnings.warn(message, UserWarning, stacklevel=4)
    if frame.shape != (n_rows, len(names)):
        raise ValueError(
            f"y has shape {frame.shape}, but the forecast has {n_rows} rows and "
            f"{len(names)} responses."
        )
    return _matrix(frame.set_axis(list(names), axis=1), allow_missing)


def read_weights(sample_weight: Any, n_rows: int, index: pd.Index | None) -> Array:
    """Frequency weights, ``(n,)``.

    Weights that average less than one are scaled up to average one. Weights normalised to sum
    to one would otherwise claim that there is a single observation.
    """
    if sample_weight is None:
        return np.ones(n_rows)
    if isinstance(sample_weight, pd.Series) and len(sample_weight) > n_rows:
        sample_weight = matched_rows(sample_weight, index, n_rows, "sample_weight")
    weights = np.array(sample_weight, dtype=np.float64)
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but there are {n_rows} rows.")
    check_same_rows(index, index_of(sample_weight), ("the data", "sample_weight"))
    find_missing(weights, "sample_weight", allow=False)
    if (weights < 0).any():
        raise ValueError(f"sample_weight has {(weights < 0).sum()} negative value(s).")
    if not weights.any():
        raise ValueError("Every sample_weight is zero: at least one weight must be non-zero.")
    return weights / min(weights[weights > 0].mean(), 1.0)


def _null_space(rows: Array) -> Array:
    """Orthonormal combinations ``(d, k)`` of the standardised columns that are constant."""
    centred = rows - rows.mean(axis=0)
    gram = centred.T @ centred
    norms = np.sqrt(gram.diagonal())
    if not norms.all():
        return np.zeros((len(gram), 0))
    values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    return vectors[:, values < _DEPENDENCE_TOLERANCE]


def _involved(null: Array) -> Array:
    return np.flatnonzero(np.linalg.norm(null, axis=1) > _INVOLVED)


def _redundant(null: Array) -> list[int]:
    """The last response of each linear dependence, by Gaussian elimination from the end."""
    redundant: list[int] = []
    while null.size:
        last = _involved(null)[-1]
        largest = np.abs(null[last]).argmax()
        pivot = null[:, [largest]]
        null = np.delete(null, largest, axis=1)
        null -= pivot * null[last] / pivot[last]
        redundant.insert(0, last)
    return redundant


def check_responses(
    y: Array, names: Sequence[str], what: str = "responses", shrinks: bool = False
) -> None:
    """Refuse responses that can have no joint density. Shrinkage gives one to few rows too."""
    labels = np.array(names)
    finite = np.isfinite(y)
    counts = finite.sum(axis=0)
    n_unshrunk = max(len(names) + 1, 3)
    needed = min(_FEWEST_IF_SHRUNK, n_unshrunk) if shrinks else n_unshrunk
    if (counts < needed).any():
        advice = ' With shrinkage="auto", an estimator needs fewer.' * (needed > _FEWEST_IF_SHRUNK)
        raise ValueError(
            f"Too few rows: with n_samples={counts.min()} for {listing(labels[counts < needed])}, "
            f"{len(names)} response(s) need at least {needed}.{advice}"
        )

    flat = np.nanmax(y, axis=0) == np.nanmin(y, axis=0)
    if flat.any():
        raise ValueError(
            f"The {what} {listing(labels[flat])} are constant, so they have no variance "
            "to model. Leave them out."
        )

    complete = finite.all(axis=1)
    # A mean takes up some of the rows, so under shrinkage a few more prove nothing.
    if complete.sum() < (2 * len(names) if shrinks and what != "responses" else n_unshrunk):
        return
    null = _null_space(y if complete.all() else y[complete])
    if null.size:
        involved = listing(labels[_involved(null)], most=50)
        redundant = listing(labels[_redundant(null)], most=MAX_RESPONSES)
        raise ValueError(
            f"The {what} {involved} are duplicated or linearly dependent, so "
            f"their covariance is singular. Leave out {redundant}; a "
            "total can be forecast from its parts with the forecast's aggregate()."
        )
