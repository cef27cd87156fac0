"""Read a ``cv`` argument, and cut tables by it."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from sklearn.model_selection import KFold

from skmvgam._input.parameters import check_integer, is_integer
from skmvgam._utils.arrays import Array

#: For each fold, the positions of its training rows and of its test rows.
Splits = Sequence[tuple[Array, Array]]


def read_splits(cv: Any, X: Any, y: Any, n_rows: int, name: str) -> list[tuple[Array, Array]]:
    """Row positions of each split, from a number of contiguous folds, a splitter or a list."""
    if is_integer(cv):
        check_integer(name, cv, 2)
        cv = KFold(cv)
    if hasattr(cv, "split") and not isinstance(cv, str):
        cv = cv.split(X, y)
    if isinstance(cv, str) or not isinstance(cv, Iterable):
        raise ValueError(f"{name} must be an int, a splitter or a list of splits; got {cv!r}.")

    positions = np.arange(n_rows)
    splits = []
    for number, pair in enumerate(cv):
        train, test = map(np.asarray, pair)
        for part, rows in (("training", train), ("test", test)):
            n_chosen = rows.sum() if rows.dtype == bool else rows.size
            if not n_chosen:
                raise ValueError(f"Fold {number} of {name} is empty: it has no {part} rows.")
        splits.append((positions[train], positions[test]))
    if not splits:
        raise ValueError(f"{name} gives no splits.")
    return splits


def fold_masks(splits: Splits, n_rows: int) -> list[tuple[Array, Array]]:
    """For each split, masks of the rows left out of training and of the rows tested."""
    folds = []
    for train, test in splits:
        left_out = np.ones(n_rows, dtype=bool)
        left_out[train] = False
        tested = np.zeros(n_rows, dtype=bool)
        tested[test] = True
        folds.append((left_out, tested))
    return folds


def average_over_folds(predictions: Sequence[Array], tested: Sequence[Array]) -> Array:
    """Combine each fold's predictions for its test rows, given as masks."""
    total = np.zeros((len(tested[0]), *predictions[0].shape[1:]))
    for values, rows in zip(predictions, tested, strict=True):
        total[rows] += values
    counts = np.sum(tested, axis=0)
    return (total.T / np.where(counts > 0, counts, np.nan)).T
