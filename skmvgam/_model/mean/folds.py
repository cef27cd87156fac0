"""Folds for cross-fitting a mean, whose errors must look like those of a forecast."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from skmvgam._input.columns import Factor
from skmvgam._input.names import listing
from skmvgam._input.splits import Splits
from skmvgam._model.core.fitted_mean import FittedMean
from skmvgam._model.core.observations import Observations
from skmvgam._utils.arrays import Array

# A fold may hold out this share of the rows with no training row like them.
_UNLIKE_SHARE = 0.04
_MAX_BLOCKS_PER_FOLD = 256
# A run of values in one fold counts only if chance would give it less than once in so many fits.
_ONE_IN = 1000
# Out-of-fold errors dwarf in-sample ones at this ratio of mean squares.
_DWARF = 9.0
_EXACT = 1e-12  # of the variance: errors below it are rounding


class Guide(NamedTuple):
    """A column that the mean cannot extrapolate in, as the rank of each row's value."""

    ranks: Array
    is_factor: bool

    @classmethod
    def of(cls, column: Array | Factor) -> "Guide":
        if isinstance(column, Factor):
            return cls(column.codes + 1, True)
        return cls(np.unique(column, return_inverse=True)[1], False)

    def unlike_share(self, folds: Array, n_folds: int) -> float:
        """The rows whose level, or in the longest run of values, that one fold has to itself."""
        table = np.bincount(
            self.ranks * n_folds + folds, minlength=(self.ranks.max() + 1) * n_folds
        )
        table = table.reshape(-1, n_folds)
        counts, owner = table.sum(axis=1), table.argmax(axis=1)
        owned = table.max(axis=1) == counts
        if self.is_factor:
            sizes = counts[owned]
        else:
            runs = np.cumsum(np.diff(np.where(owned, owner, -1), prepend=-1) != 0)
            sizes = np.bincount(runs[owned], counts[owned], minlength=1).max(keepdims=True)
        chance = np.log(_ONE_IN * len(folds)) / np.log(n_folds)
        return float(sizes[sizes > chance].sum() / len(folds))


def _dealt(position: Array, n_blocks: int, n_folds: int) -> Array:
    """Cut the rows into blocks of nearly equal size, and deal those to the folds in turn."""
    size, longer = divmod(len(position), n_blocks)
    ends = np.cumsum(size + (np.arange(n_blocks) < longer))
    return np.searchsorted(ends, position, side="right") % n_folds


def time_folds(n_folds: int, n_rows: int, times: Array | None, guides: Sequence[Guide]) -> Splits:
    """Stretches of time, as long as they can be without holding out a whole season or level.

    Long stretches keep related errors together, and show the drift that a forecast will meet.
    Rows with one time stay together. Without times, the rows' order stands in for them.
    """
    if n_rows < n_folds:
        raise ValueError(f"Too few rows: n_samples={n_rows} cannot be cut into {n_folds} folds.")
    by_time = times is not None and len(pd.unique(times)) >= 2 * n_folds
    position = (
        np.sort(times).searchsorted(times) if times is not None and by_time else np.arange(n_rows)
    )
    tried: list[tuple[float, Array]] = []
    for per_fold in (2**i for i in range(_MAX_BLOCKS_PER_FOLD.bit_length())):
        folds = _dealt(position, min(per_fold * n_folds, n_rows), n_folds)
        share = max((guide.unlike_share(folds, n_folds) for guide in guides), default=0.0)
        tried.append((max(share, _UNLIKE_SHARE), folds))
        if share <= _UNLIKE_SHARE:
            break
    folds = min(tried, key=lambda trial: trial[0])[1]
    return [(np.flatnonzero(folds != i), np.flatnonzero(folds == i)) for i in np.unique(folds)]


def _extrapolates(y: Array, inside: Array, outside: Array, is_external: bool) -> bool:
    if not np.mean(outside**2) > _DWARF * np.mean(inside**2) + _EXACT * np.var(y):
        return False
    # A regressor that memorises its rows has small errors inside anyway. One that extrapolates
    # also misses most of the variation, by errors that run on from row to row.
    lasting = outside[1:] @ outside[:-1] > outside @ outside / 2
    return not is_external or bool(lasting and np.mean(outside**2) > np.var(y) / 2)


def cross_fitting_notes(observed: Observations, mean: FittedMean) -> list[str]:
    if mean.out_of_fold is None:
        return []
    doubtful = []
    for name, y, inside, outside in zip(
        observed.names, observed.y.T, mean.in_sample.T, mean.out_of_fold.T, strict=True
    ):
        rows = np.isfinite(y - outside) & (observed.table.weights > 0)
        errors = (y - inside)[rows], (y - outside)[rows]
        doubtful += (
            [name] if rows.any() and _extrapolates(y[rows], *errors, bool(mean.regressors)) else []
        )
    note = (
        f"The out-of-fold errors of {listing(doubtful)} are over three times the in-sample ones, "
        "so the forecast may be far too wide. A fold probably holds out a whole season, level or "
        "range. Cross-fit with KFold(5, shuffle=True), or not at all."
    )
    return [note] if doubtful else []
