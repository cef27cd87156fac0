"""The range over which a variable's effect is estimated.

Beyond it, a spread (any predictor but a mean or a location) keeps its value at the edge.
"""

import numpy as np

from skmvgam._input.table import Table
from skmvgam._terms.bases.axes import Dropped, Interval
from skmvgam._terms.bases.variables import Variable, coded_values
from skmvgam._utils.arrays import Array

# The bulk of a variable ends, on each side, where this many rows are at or beyond it.
_EXTREME_ROWS = 10.0
# On small data it ends where this share of the rows is, if that is fewer.
_EXTREME_SHARE = 0.1
# A tail is long if it passes the bulk by this share of the bulk's width, as that of a normal
# variable seldom does.
_LONG_TAIL = 0.55
# A long tail is cut back to this share of the bulk's width.
_KEPT_TAIL = 0.1
#: A level, or a departure from a variable's one usual value, needs this many rows for a spread.
MIN_ROWS = 5


def _upper_end(values: Array, weights: Array, n_rows: float) -> float:
    """Return the greatest value that has the weight of ``n_rows`` rows at or above it."""
    if weights.min() >= 1 and len(values) > n_rows + 1:
        # The few greatest values then hold enough weight, which spares a full sort.
        n_greatest = int(n_rows) + 1
        candidates = np.argpartition(values, -n_greatest)[-n_greatest:]
    else:
        candidates = np.arange(len(values))

    descending = candidates[np.argsort(-values[candidates])]
    weight_above = np.cumsum(weights[descending])
    position = int(np.searchsorted(weight_above, n_rows))
    position = min(position, len(descending) - 1)
    return float(values[descending[position]])


def _bulk(variable: Variable, values: Array, weights: Array) -> Interval:
    """Return the range of a variable without its few most extreme rows, or raise `Dropped`."""
    n_extreme = min(_EXTREME_ROWS, _EXTREME_SHARE * weights.sum())
    # If the variable is constant within that bulk, fewer rows are counted as extreme.
    for n_rows in (n_extreme, min(n_extreme, MIN_ROWS)):
        lower = -_upper_end(-values, weights, n_rows)
        upper = _upper_end(values, weights, n_rows)
        if lower != upper:
            return Interval(variable, lower, upper)
    raise Dropped(f"column {variable.column!r} is constant in all but a few rows")


def training_range(variable: Variable, table: Table, for_spread: bool) -> Interval:
    """Return the range of all the values for a mean, and of all but a long tail for a spread.

    A function can give a far row a value of its own. One row cannot tell a variance, and every
    later row beyond the edge would inherit it.
    """
    coded = coded_values(variable, table)
    values = coded.values
    weights = coded.totals(table.weights)
    whole = Interval.of(variable, values)
    if not for_spread or not whole.width:
        return whole

    bulk = _bulk(variable, values, weights)
    long_tail = _LONG_TAIL * bulk.width
    kept_tail = _KEPT_TAIL * bulk.width
    lower = whole.lower
    upper = whole.upper
    if bulk.lower - whole.lower > long_tail:
        lower = bulk.lower - kept_tail
    if whole.upper - bulk.upper > long_tail:
        upper = bulk.upper + kept_tail

    is_kept = (lower <= values) & (values <= upper)
    return Interval.of(variable, values[is_kept])
