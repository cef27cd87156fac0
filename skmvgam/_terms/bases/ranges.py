"""The range over which a variable's effect is estimated. Beyond it, a spread holds its edge."""

import numpy as np

from skmvgam._input.table import Table
from skmvgam._terms.bases.axes import Dropped, Interval
from skmvgam._terms.bases.variables import Variable, coded_values
from skmvgam._utils.arrays import Array

# The bulk of a variable ends at its most extreme value but so many, or but this share of the rows.
_EXTREME_ROWS, _EXTREME_SHARE = 10.0, 0.1
# A tail is long if it passes the bulk by the first share of the bulk's range, as that of a normal
# variable seldom does. It is then cut back to the second share.
_LONG_TAIL, _REACH = 0.55, 0.1
#: A level, or a departure from a variable's one usual value, needs this many rows for a spread.
MIN_ROWS = 5


def _bulk(values: Array, weights: Array, rows: float) -> tuple[float, float]:
    """The values that have the weight of this many rows at or beyond them, on each side."""

    def upper(values: Array) -> float:
        candidates = np.arange(len(values))
        if weights.min() >= 1 and len(values) > rows + 1:  # spare the full sort
            candidates = np.argpartition(values, -int(rows) - 1)[-int(rows) - 1 :]
        order = candidates[np.argsort(-values[candidates])]
        position = int(np.searchsorted(np.cumsum(weights[order]), rows))
        return float(values[order[min(position, len(order) - 1)]])

    return -upper(-values), upper(values)


def training_range(variable: Variable, table: Table, for_spread: bool) -> Interval:
    """All of the values for a mean. For a spread, all but those in a long tail.

    A function can give a far row a value of its own. One row cannot tell a variance, and every
    later row beyond the edge would inherit it.
    """
    coded = coded_values(variable, table)
    values, weights = coded.values, coded.totals(table.weights)
    whole = Interval.of(variable, values)
    if not for_spread or not whole.width:
        return whole
    rows = min(_EXTREME_ROWS, _EXTREME_SHARE * weights.sum())
    lower, upper = _bulk(values, weights, rows)
    if lower == upper:
        lower, upper = _bulk(values, weights, min(rows, MIN_ROWS))
    if lower == upper:
        raise Dropped(f"column {variable.column!r} is constant in all but a few rows")
    width = upper - lower
    lower = lower - _REACH * width if lower - whole.lower > _LONG_TAIL * width else whole.lower
    upper = upper + _REACH * width if whole.upper - upper > _LONG_TAIL * width else whole.upper
    return Interval.of(variable, values[(lower <= values) & (values <= upper)])
