"""Folds for cross-fitting a mean, whose errors must look like those of a forecast."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from skmvgam._input.columns import Factor
from skmvgam._input.names import listing
from skmvgam._input.splits import Splits
from skmvgam._model.core.fitted_mean import FittedMean
from skmvgam._model.core.observations import Guide, Observations
from skmvgam._utils.arrays import Array

# The folds may hold out this share of the rows with no training row like them.
_TOLERATED_SHARE = 0.04
# Of a smooth's variable, they may hold out no more than this share of the rows between two knots.
_KNOT_SHARE = 0.5
# Neighbouring values share a rank where they have more than this many, which is finer than any gap
# that matters.
_MOST_RANKS = 1000
# The blocks of time are halved until each fold has this many, at most.
_MAX_BLOCKS_PER_FOLD = 256
# A run of values in one fold counts only if chance would give it less than once in so many fits.
_FITS_PER_FALSE_ALARM = 1000
# Out-of-fold errors are suspect if their mean square is this many times that of in-sample ones.
_SUSPECT_RATIO = 9.0
# A mean squared error below this share of the response's variance is rounding.
_ROUNDING = 1e-12


class _RankedColumn(NamedTuple):
    """A `Guide`, as the rank of each row's value."""

    ranks: Array
    weights: Array
    is_factor: bool
    tolerated_share: float

    @classmethod
    def of(cls, guide: Guide, weights: Array) -> "_RankedColumn":
        if isinstance(guide.values, Factor):
            # The code of a missing value is -1, and ranks start at zero.
            return cls(guide.values.codes + 1, weights, True, _TOLERATED_SHARE)
        distinct, ranks = np.unique(guide.values, return_inverse=True)
        ranks = ranks * min(len(distinct), _MOST_RANKS) // len(distinct)
        return cls(ranks, weights, False, min(_TOLERATED_SHARE, _KNOT_SHARE / guide.k))

    def _counts(self, folds: Array, n_folds: int) -> Array:
        """Return the weight of the rows with each value in each fold, ``(n_values, n_folds)``."""
        n_values = self.ranks.max() + 1
        cells = self.ranks * n_folds + folds
        return np.bincount(cells, self.weights, n_values * n_folds).reshape(-1, n_folds)

    def is_confined(self, folds: Array, n_folds: int) -> Array:
        """Flag the rows, ``(n,)``, whose value lies in a single fold."""
        counts = self._counts(folds, n_folds)
        return (counts.max(axis=1) == counts.sum(axis=1))[self.ranks]

    def excess(self, folds: Array, n_folds: int) -> float:
        """Return the share of the rows with no training row like them, over the tolerated one.

        ``folds`` is the fold of each row, ``(n,)``. For a factor, the rows that count are those
        of the levels that lie in a single fold. For a number, they are those of the largest run
        of consecutive values that one fold has to itself.
        """
        counts = self._counts(folds, n_folds)
        counts = counts[counts.any(axis=1)]
        totals = counts.sum(axis=1)
        in_one_fold = counts.max(axis=1) == totals

        if self.is_factor:
            sizes = totals[in_one_fold]
        else:
            # A run ends where the fold changes. A value that is in several folds is marked -1.
            only_fold = np.where(in_one_fold, counts.argmax(axis=1), -1)
            starts_run = np.diff(only_fold, prepend=-1) != 0
            runs = np.cumsum(starts_run)
            run_sizes = np.bincount(runs[in_one_fold], totals[in_one_fold], minlength=1)
            sizes = run_sizes.max(keepdims=True)

        # Random folds would give about n / n_folds**size groups of a given size.
        n_rows = self.weights.sum()
        largest_by_chance = np.log(_FITS_PER_FALSE_ALARM * n_rows) / np.log(n_folds)
        n_extrapolated = sizes[sizes > largest_by_chance].sum()
        return float(n_extrapolated / n_rows / self.tolerated_share)


def _time_positions(times: Array | None, weights: Array, n_folds: int) -> Array:
    """Return the weight of the rows that are earlier than each row, ``(n,)``.

    The order of the rows stands in for the times if there are none, or too few distinct ones.
    """
    if times is None or len(pd.unique(times)) < 2 * n_folds:
        return np.cumsum(weights) - weights
    order = np.argsort(times, kind="stable")
    earlier = np.append(0, np.cumsum(weights[order]))
    return earlier[times[order].searchsorted(times)]


def _interleaved_folds(positions: Array, n_rows: int, n_blocks: int, n_folds: int) -> Array:
    """Return the fold of each row, ``(n,)``.

    The rows are cut into blocks of nearly equal size, which go to the folds in turn.
    """
    block_size, n_longer = divmod(n_rows, n_blocks)
    sizes = np.full(n_blocks, block_size)
    sizes[:n_longer] += 1
    blocks = np.searchsorted(np.cumsum(sizes), positions, side="right")
    return np.minimum(blocks, n_blocks - 1) % n_folds


def time_folds(
    n_folds: int, weights: Array, times: Array | None, guides: Sequence[Guide], is_additive: bool
) -> Splits:
    """Return the training rows and the test rows of each fold, where folds are blocks of time.

    The blocks are as long as they can be without holding out a whole season or level of any of
    the ``guides``. Long blocks keep related errors together, and show the drift that a forecast
    will meet. Rows with one time stay together. Without times, the rows' order stands in for them.
    A row counts as often as its weight.
    """
    n_rows = round(weights.sum())
    if n_rows < n_folds:
        raise ValueError(f"Too few rows: n_samples={n_rows} cannot be cut into {n_folds} folds.")
    positions = _time_positions(times, weights, n_folds)
    columns = [_RankedColumn.of(guide, weights) for guide in guides]

    # If no length of block is good enough, the best is used, and the longest among equals.
    candidates = []
    excesses = []
    blocks_per_fold = 1
    while blocks_per_fold <= _MAX_BLOCKS_PER_FOLD:
        n_blocks = min(blocks_per_fold * n_folds, n_rows)
        folds = _interleaved_folds(positions, n_rows, n_blocks, n_folds)
        excess = max((column.excess(folds, n_folds) for column in columns), default=0.0)
        candidates.append(folds)
        excesses.append(excess)
        if excess <= 1:
            break
        blocks_per_fold *= 2
    folds = candidates[np.argmin(excesses)]

    # Without the only rows of a level, an additive mean would miss its whole effect, which no
    # forecast will. So they stay. An external regressor might memorise them.
    stays = np.zeros(len(weights), dtype=bool)
    for column in columns if is_additive else ():
        if column.is_factor:
            stays |= column.is_confined(folds, n_folds)

    splits = []
    for fold in np.flatnonzero(np.bincount(folds)):
        train = np.flatnonzero((folds != fold) | stays)
        test = np.flatnonzero(folds == fold)
        splits.append((train, test))
    return splits


def _extrapolates(y: Array, in_sample: Array, out_of_fold: Array, is_external: bool) -> bool:
    """Tell from one response's in-sample and out-of-fold errors whether its folds extrapolate."""
    variance = np.var(y)
    in_sample_mse = np.mean(in_sample**2)
    out_of_fold_mse = np.mean(out_of_fold**2)
    is_suspect = out_of_fold_mse > _SUSPECT_RATIO * in_sample_mse + _ROUNDING * variance
    if not is_suspect:
        return False
    if not is_external:
        return True

    # A regressor that memorises its rows has small in-sample errors anyway. One that extrapolates
    # also misses most of the variation, by errors whose autocorrelation is above one half.
    lagged_products = out_of_fold[1:] @ out_of_fold[:-1]
    is_autocorrelated = lagged_products > out_of_fold @ out_of_fold / 2
    misses_most = out_of_fold_mse > variance / 2
    return bool(is_autocorrelated and misses_most)


def cross_fitting_notes(observed: Observations, mean: FittedMean) -> list[str]:
    """Return a warning that names the responses whose folds seem to extrapolate, if any do."""
    if mean.out_of_fold is None:
        return []

    is_external = bool(mean.regressors)
    has_weight = observed.table.weights > 0
    suspects = []
    for j, name in enumerate(observed.names):
        y = observed.y[:, j]
        rows = np.isfinite(y - mean.out_of_fold[:, j]) & has_weight
        if not rows.any():
            continue
        y = y[rows]
        in_sample_errors = y - mean.in_sample[rows, j]
        out_of_fold_errors = y - mean.out_of_fold[rows, j]
        if _extrapolates(y, in_sample_errors, out_of_fold_errors, is_external):
            suspects.append(name)

    if not suspects:
        return []
    return [
        f"The out-of-fold errors of {listing(suspects)} are over three times the in-sample ones, "
        "so the forecast may be far too wide. A fold probably holds out a whole season, level or "
        "range. Cross-fit with KFold(5, shuffle=True), or with None not at all."
    ]
