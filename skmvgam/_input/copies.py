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
    columns = columns[is_complete]
    outcomes = outcomes[is_complete]
    n_rows, n_outcomes = outcomes.shape
    if n_rows <= _ROWS_PER_WEIGHT * n_outcomes:
        return np.zeros(columns.shape[1], dtype=bool)

    varies = np.ptp(columns, axis=0) > 0
    centred = columns - columns.mean(axis=0)
    columns = np.where(varies, centred, 0)
    outcomes = outcomes - outcomes.mean(axis=0)
    basis, _ = np.linalg.qr(outcomes)
    residuals = columns - basis @ (basis.T @ columns)
    residual_squares = (residuals**2).sum(axis=0)
    total_squares = (columns**2).sum(axis=0)
    return residual_squares < _EXACT * total_squares


def _directions(values: Array) -> Array:
    """Return the sign of each change from one row to the next, or 0 where it is unknown."""
    changes = np.diff(values, axis=0)
    return np.nan_to_num(np.sign(changes))


def _likeness(columns: Array, outcomes: Array) -> Array:
    """Return ``(p, k)``: from 0 for a pair that rises and falls independently, to 1 if in step."""
    of_columns = _directions(columns)
    of_outcomes = _directions(outcomes)
    net_agreements = of_columns.T @ of_outcomes
    n_both_moved = np.abs(of_columns).T @ np.abs(of_outcomes)
    return np.abs(net_agreements) / (n_both_moved + 1)


def _rounding(values: Array) -> float:
    """Return the most that rounding to their last decimal can have moved the values."""
    for decimals in _DECIMALS:
        is_round = values.round(decimals) == values
        if is_round.mean() >= _MOST_PAIRS:
            return 10.0**-decimals / 2
    return 0.0


def _line_through_most(x: Array, y: Array) -> tuple[float, float]:
    """Return the slope and the intercept of least squares, without the worst residuals."""
    is_kept = np.ones(len(x), dtype=bool)
    for _ in range(_N_TRIMS):
        x_kept = x[is_kept]
        y_kept = y[is_kept]
        centred = x_kept - x_kept.mean()
        slope = centred @ y_kept / (centred @ centred)
        intercept = y_kept.mean() - slope * x_kept.mean()
        misses = np.abs(slope * x + intercept - y)
        is_kept = misses <= np.quantile(misses, _MOST_PAIRS)
    return slope, intercept


def _mostly_agrees(column: Array, outcome: Array) -> bool:
    """Tell whether the two are equal in most rows, but for rounding and their units."""
    # As complex numbers, the distinct pairs are found in their order of appearance.
    pairs = pd.unique(column + 1j * outcome)
    x, y = pairs.real, pairs.imag
    x_size = np.median(np.abs(x))
    y_size = np.median(np.abs(y))
    if len(pairs) < _FEWEST_PAIRS or x_size == 0 or y_size == 0:
        return False
    # A count of the steps agrees with any series that rises steadily.
    if (np.diff(x) >= 0).all():
        return False

    power_of_ten = np.rint(np.log10(y_size / x_size))
    lines = [(10.0**power_of_ten, 0.0)]
    if len(np.unique(x)) > _MOST_LEVELS:
        lines.append(_line_through_most(x, y))

    for slope, intercept in lines:
        tolerance = abs(slope) * _rounding(x) + _rounding(y)
        # Rounding that is as coarse as the variation would let any column agree.
        is_fine = _FEWEST_PAIRS * tolerance < np.ptp(y)
        misses = np.abs(slope * x + intercept - y)
        agrees = misses <= tolerance + _SINGLE * np.abs(y)
        if is_fine and agrees.mean() >= _MOST_PAIRS:
            return True
    return False


def _are_parts(columns: Array, outcomes: Array) -> Array:
    """Flag the columns ``(n, p)`` of which one of the outcomes ``(n, d)`` is a weighted sum."""
    n_rows, n_columns = columns.shape
    is_part = np.zeros(n_columns, dtype=bool)
    if n_rows <= _ROWS_PER_WEIGHT * n_columns:
        return is_part

    for outcome in outcomes.T:
        is_known = np.isfinite(outcome + columns.sum(axis=1))
        x = columns[is_known]
        y = outcome[is_known]
        if _are_linear(y[:, None], x).item():
            x_centred = x - x.mean(axis=0)
            y_centred = y - y.mean()
            weights, *_ = np.linalg.lstsq(x_centred, y_centred, rcond=None)
            contributions = np.abs(weights) * x.std(axis=0)
            is_part |= contributions > _SINGLE * y.std()
    return is_part


def _is_monotone(column: Array, outcome: Array) -> bool:
    """Tell whether the two rank their rows alike, or in reverse, and not merely as time does."""
    changes = np.diff(outcome)
    n_rises = (changes > 0).sum()
    n_falls = (changes < 0).sum()
    if min(n_rises, n_falls) < _FEWEST_PAIRS:
        return False

    column_ranks = rankdata(column, "dense")
    outcome_ranks = rankdata(outcome, "dense")
    is_alike = (column_ranks == outcome_ranks).all()
    is_reversed = np.ptp(column_ranks + outcome_ranks) == 0
    n_levels = column_ranks.max()
    return bool((is_alike or is_reversed) and n_levels > _FEWEST_PAIRS)


def copies_of(
    outcomes: Array, columns: Mapping[str, Array], are_measured: bool = False
) -> list[str]:
    """Return the columns that are one of the outcomes ``(n, d)`` in any units, or a sum of them.

    Outcomes that ``are_measured`` have noise, so any monotone function of one is a copy too, and so
    are the columns that add up to one.
    """
    has_outcome = np.isfinite(outcomes).any(axis=1)
    rows = np.flatnonzero(has_outcome)
    n_wanted = max(_SAMPLE, 2 * _ROWS_PER_WEIGHT * outcomes.shape[1])
    stride = max(len(rows) // n_wanted, 1)
    rows = rows[::stride]
    if not columns or not len(rows):
        return []

    y = outcomes[rows]
    X = np.column_stack([values[rows] for values in columns.values()])
    X = np.where(np.isfinite(X), X, np.nan)
    is_copy = _are_linear(X, y)
    if are_measured:
        is_copy |= _are_parts(X, y)

    # Each column is also set beside the series or the total that it most resembles, on their rows.
    total = y.sum(axis=1)
    candidates = np.column_stack([y, total])
    likeness = _likeness(X, candidates)
    is_in_step = likeness.max(axis=1) > _IN_STEP
    for i in np.flatnonzero(is_in_step):
        column = X[:, i]
        outcome = candidates[:, likeness[i].argmax()]
        is_known = np.isfinite(column + outcome)
        column = column[is_known]
        outcome = outcome[is_known]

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
