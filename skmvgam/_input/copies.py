"""Find the covariates that give the outcome away, because they are made of it."""

from collections.abc import Container, Mapping

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from skmvgam._input.names import listing
from skmvgam._utils.arrays import Array

# Rows that are spread over the table, and no more than this many, show a copy as well as all would.
_SAMPLE = 500
# A column is linear in the outcomes if they leave less than this share of its variance.
_EXACT = 1e-12
# Few rows are linear in anything, so that is judged on more than this many for each outcome.
_ROWS_PER_WEIGHT = 2
# Only a pair that is this much in step is examined.
_IN_STEP = 0.75
# One of the two may have been rounded, or cleaned in a few rows. That is judged on at least this
# many different pairs of values, of which this share must agree.
_FEWEST_PAIRS = 20
_MOST_PAIRS = 0.9
# Units that differ by more than a power of ten are found in this many rounds of trimming. That is
# not tried for a column of few levels, such as the half-hour, whose effect may dwarf the noise.
_N_TRIMS = 3
_MOST_LEVELS = 48
_DECIMALS = np.arange(7)
# Single precision changes a number by less than this share.
_SINGLE = 1e-6


def _are_linear(columns: Array, outcomes: Array) -> Array:
    """Flag the columns ``(n, p)`` that are exactly linear in the outcomes ``(n, k)``."""
    is_complete = np.isfinite(outcomes).all(axis=1)
    columns, outcomes = columns[is_complete], outcomes[is_complete]
    if len(outcomes) <= _ROWS_PER_WEIGHT * outcomes.shape[1]:
        return np.zeros(columns.shape[1], dtype=bool)
    varies = np.ptp(columns, axis=0) > 0
    columns = np.where(varies, columns - columns.mean(axis=0), 0)
    basis, _ = np.linalg.qr(outcomes - outcomes.mean(axis=0))
    residuals = columns - basis @ (basis.T @ columns)
    return (residuals**2).sum(axis=0) < _EXACT * (columns**2).sum(axis=0)


def _likeness(columns: Array, outcomes: Array) -> Array:
    """Return ``(p, k)``: from 0 for a pair that rises and falls independently, to 1 if in step."""
    of_columns, of_outcomes = (
        np.nan_to_num(np.sign(np.diff(each, axis=0))) for each in (columns, outcomes)
    )
    return np.abs(of_columns.T @ of_outcomes) / (np.abs(of_columns).T @ np.abs(of_outcomes) + 1)


def _rounding(values: Array) -> float:
    """Return the most that rounding to their last decimal can have moved the values."""
    for decimals in _DECIMALS:
        if (values.round(decimals) == values).mean() >= _MOST_PAIRS:
            return 10.0**-decimals / 2
    return 0.0


def _line_through_most(x: Array, y: Array) -> tuple[float, float]:
    """Return the slope and the intercept of least squares, without the worst residuals."""
    is_kept = np.ones(len(x), dtype=bool)
    for _ in range(_N_TRIMS):
        centred = x[is_kept] - x[is_kept].mean()
        slope = centred @ y[is_kept] / (centred @ centred)
        intercept = y[is_kept].mean() - slope * x[is_kept].mean()
        misses = np.abs(slope * x + intercept - y)
        is_kept = misses <= np.quantile(misses, _MOST_PAIRS)
    return slope, intercept


def _mostly_agrees(column: Array, outcome: Array) -> bool:
    """Tell whether the two are equal in most rows, but for rounding and their units."""
    pairs = pd.unique(column + 1j * outcome)
    x, y = pairs.real, pairs.imag
    sizes = np.median(np.abs([x, y]), axis=1)
    # A count of the steps agrees with any series that rises steadily.
    if len(pairs) < _FEWEST_PAIRS or (np.diff(x) >= 0).all() or not sizes.all():
        return False
    lines = [(10.0 ** np.rint(np.log10(sizes[1] / sizes[0])), 0.0)]
    if len(np.unique(x)) > _MOST_LEVELS:
        lines.append(_line_through_most(x, y))

    for slope, intercept in lines:
        tolerance = abs(slope) * _rounding(x) + _rounding(y)
        # Rounding that is as coarse as the variation would let any column agree.
        is_fine = _FEWEST_PAIRS * tolerance < np.ptp(y)
        agrees = np.abs(slope * x + intercept - y) <= tolerance + _SINGLE * np.abs(y)
        if is_fine and agrees.mean() >= _MOST_PAIRS:
            return True
    return False


def _are_parts(columns: Array, outcomes: Array) -> Array:
    """Flag the columns ``(n, p)`` of which one of the outcomes ``(n, d)`` is a weighted sum."""
    is_part = np.zeros(columns.shape[1], dtype=bool)
    for outcome in outcomes.T if _ROWS_PER_WEIGHT * columns.shape[1] < len(columns) else ():
        is_known = np.isfinite(outcome + columns.sum(axis=1))
        x, y = columns[is_known], outcome[is_known]
        if _are_linear(y[:, None], x).item():
            weights, *_ = np.linalg.lstsq(x - x.mean(axis=0), y - y.mean(), rcond=None)
            is_part |= np.abs(weights) * x.std(axis=0) > _SINGLE * y.std()
    return is_part


def _is_monotone(column: Array, outcome: Array) -> bool:
    """Tell whether the two rank their rows alike, or in reverse, and not merely as time does."""
    changes = np.diff(outcome)
    if min((changes > 0).sum(), (changes < 0).sum()) < _FEWEST_PAIRS:
        return False
    ranks, of_outcome = (rankdata(each, "dense") for each in (column, outcome))
    is_same = (ranks == of_outcome).all() or not np.ptp(ranks + of_outcome)
    return bool(is_same and ranks.max() > _FEWEST_PAIRS)


def copies_of(
    outcomes: Array, columns: Mapping[str, Array], are_measured: bool = False
) -> list[str]:
    """Return the columns that are one of the outcomes ``(n, d)`` in any units, or a sum of them.

    Outcomes that ``are_measured`` have noise, so any monotone function of one is a copy too, and so
    are the columns that add up to one.
    """
    rows = np.flatnonzero(np.isfinite(outcomes).any(axis=1))
    n_wanted = max(_SAMPLE, 2 * _ROWS_PER_WEIGHT * outcomes.shape[1])
    rows = rows[:: max(len(rows) // n_wanted, 1)]
    if not columns or not len(rows):
        return []
    y = outcomes[rows]
    X = np.column_stack([values[rows] for values in columns.values()])
    X = np.where(np.isfinite(X), X, np.nan)
    is_copy = _are_linear(X, y)
    if are_measured:
        is_copy |= _are_parts(X, y)

    # Each column is also set beside the series or the total that it most resembles, on their rows.
    candidates = np.column_stack([y, y.sum(axis=1)])
    likeness = _likeness(X, candidates)
    for i in np.flatnonzero(likeness.max(axis=1) > _IN_STEP):
        j = likeness[i].argmax()
        is_known = np.isfinite(X[:, i] + candidates[:, j])
        column, outcome = X[is_known, i], candidates[is_known, j]
        is_linear = _are_linear(column[:, None], outcome[:, None]).item()
        is_monotone = are_measured and _is_monotone(column, outcome)
        is_copy[i] |= is_linear or is_monotone or _mostly_agrees(column, outcome)
    return [name for name, flag in zip(columns, is_copy, strict=True) if flag]


def copy_notes(copies: list[str], responses: Container[str]) -> list[str]:
    """Say what is left out. A column that has a response's own name needs no word."""
    renamed = [name for name in copies if name not in responses]
    note = (
        f'"auto" leaves out {listing(renamed)}: it is a copy of a response, which will not be '
        "known when forecasting. To use it anyway, write a formula."
    )
    return [note] if renamed else []
