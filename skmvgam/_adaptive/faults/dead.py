"""Find the readings of a dead meter: those near zero, in a series that otherwise stays far from it.

Such a meter may read noise, and so never repeat itself. One reading is enough to tell.
"""

from typing import Annotated, NamedTuple, Self

import numpy as np
from scipy.ndimage import binary_dilation

from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import floats, stored

# As shares of a series' median: a reading under the first is near zero. One that is not, but is
# under the second, shows that the series passes by zero of its own accord.
_NEAR = 0.05
_PASSING = 0.2
# A series is far from zero if it has no more than this many spells near it, or as many as are
# natural, and if they hold no more than this share of its readings.
_FAULTS = 3
_FAULTY_SHARE = 0.25


def _typical(readings: Array, n_natural: float) -> float:
    """Return the median of a series that is far from zero, and otherwise NaN."""
    median = np.median(readings) if len(readings) else 0.0
    if not median:
        return np.nan
    is_near = np.abs(readings / median) < _NEAR
    n_spells = (np.diff(is_near, prepend=0) > 0).sum()
    # A spell may begin and end with a part of a reading.
    is_in_spell = binary_dilation(is_near)
    passes = (readings[~is_in_spell] / median < _PASSING).any()
    is_far = n_spells <= max(_FAULTS, n_natural) and not passes
    return float(median) if is_far and is_near.mean() <= _FAULTY_SHARE else np.nan


@stored("Floors")
class Floors(NamedTuple):
    """What counts as zero for each series."""

    #: Its median, or NaN if zero is in its nature.
    medians: Annotated[Array, floats("d", finite=False)]

    @classmethod
    def of(cls, series: list[Array], steps_per_spell: float) -> Self:
        """Learn from each series' readings. A spell in every ``steps_per_spell`` is natural."""
        return cls(np.array([_typical(own, len(own) / steps_per_spell) for own in series]))

    def are_near(self, readings: Array) -> Array:
        return np.abs(readings / self.medians) < _NEAR

    def last_passed(self, readings: Array, start: int, earlier: Array) -> Array:
        """Return when each series last passed zero, before and after each row, ``(1 + n, d)``."""
        is_passing = (readings / self.medians < _PASSING) & ~self.are_near(readings)
        positions = np.where(is_passing, start + np.arange(len(readings))[:, None], -np.inf)
        return np.maximum.accumulate(np.vstack([earlier, positions]), axis=0)


def have_stayed(is_dead: Array, is_known: Array, n_readings: float, n_rows: int) -> Array:
    """Flag the rows ``(n, d)`` by which so many readings running were dead, within ``n_rows``."""
    rows = np.arange(len(is_dead))[:, None]
    last_alive = np.maximum.accumulate(np.where(is_known & ~is_dead, rows, -1), axis=0)
    totals = np.vstack([np.zeros(is_dead.shape[1]), np.cumsum(is_dead, axis=0)])
    before = np.take_along_axis(totals, np.maximum(last_alive, rows - n_rows) + 1, axis=0)
    return totals[1:] - before >= n_readings
