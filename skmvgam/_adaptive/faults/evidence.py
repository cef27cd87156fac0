"""When an odd reading is believed: if the mean expected it, or if its like recurs or lasts."""

from typing import NamedTuple

import numpy as np

from skmvgam._utils.arrays import Array

#: What comes back within this many time units recurs.
RECURRENCE = 28.0
# It takes at least this many spells to show that, or spells that hold this share of the history.
_FEWEST_SPELLS = 4
_LASTING = 0.5


def are_expected(values: Array, means: Array, usual_means: Array | float) -> Array:
    """Flag the values ``(n, d)`` that their means go over half of the way to, from the usual."""
    return np.abs(values - means) < np.abs(values - usual_means) / 2


class Recurrence(NamedTuple):
    """Tells the faults of a history from its nature, since faults are few and brief."""

    n_rows: int
    time_unit: float

    def is_natural(self, n_spells: Array | int, n_rows_in_spells: Array | int) -> Array:
        """Spells that do not recur enough, nor last enough, may still do both in part."""
        n_needed = max(_FEWEST_SPELLS, self.n_rows / (RECURRENCE * self.time_unit))
        recurring = n_spells / n_needed
        lasting = n_rows_in_spells / (_LASTING * self.n_rows)
        return np.asarray(recurring + lasting >= 1)
