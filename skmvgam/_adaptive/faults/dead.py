"""Find the readings of a dead meter: those near zero, in a series that otherwise stays far from it.

Such a meter may read noise, and so never repeat itself. One reading is enough to tell.
"""

from typing import Annotated, NamedTuple, Self

import numpy as np
from scipy.ndimage import binary_dilation

from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import floats, stored

# A series is far from zero if it has no more than this many spells near it, or as many as are
# natural, and if they hold no more than this share of its readings.
_FAULTS = 3
_FAULTY_SHARE = 0.25


@stored("FloorSettings")
class FloorSettings(NamedTuple):
    #: A reading under this share of its series' median is near zero.
    near: float = 0.05
    #: One that is not, but is under this share, shows that the series passes zero by nature.
    passing: float = 0.2
    #: A meter is forecast to stay dead after this many readings.
    n_dead_readings: int = 3


def _typical(readings: Array, n_natural: float, settings: FloorSettings) -> float:
    """Return the median of a series that is far from zero, and otherwise NaN."""
    median = np.median(readings) if len(readings) else 0.0
    if not median:
        return np.nan
    shares = readings / median
    is_near = np.abs(shares) < settings.near
    n_spells = (np.diff(is_near, prepend=0) > 0).sum()
    if n_spells > max(_FAULTS, n_natural) or is_near.mean() > _FAULTY_SHARE:
        return np.nan

    # A spell may begin and end with a part of a reading.
    is_in_spell = binary_dilation(is_near)
    passes = (shares[~is_in_spell] < settings.passing).any()
    return np.nan if passes else float(median)


@stored("Floors")
class Floors(NamedTuple):
    """What counts as zero for each series."""

    #: Its median, or NaN if zero is in its nature.
    medians: Annotated[Array, floats("d", finite=False)]
    settings: FloorSettings

    @classmethod
    def of(cls, series: list[Array], steps_per_spell: float) -> Self:
        """Learn from each series' readings. A spell in every ``steps_per_spell`` is natural."""
        settings = FloorSettings()
        medians = [_typical(own, len(own) / steps_per_spell, settings) for own in series]
        return cls(np.array(medians), settings)

    def are_near(self, readings: Array) -> Array:
        return np.abs(readings / self.medians) < self.settings.near

    def last_passed(self, readings: Array, start: int, earlier: Array) -> Array:
        """Return when each series last passed zero, before and after each row, ``(1 + n, d)``."""
        is_low = readings / self.medians < self.settings.passing
        is_passing = is_low & ~self.are_near(readings)
        positions = start + np.arange(len(readings))
        passed = np.where(is_passing, positions[:, None], -np.inf)
        return np.maximum.accumulate(np.vstack([earlier, passed]), axis=0)

    def have_stayed(self, is_dead: Array, is_known: Array, n_rows: int) -> Array:
        """Flag the rows ``(n, d)`` by which enough readings running are dead, within ``n_rows``."""
        rows = np.arange(len(is_dead))[:, None]
        alive = np.where(is_known & ~is_dead, rows, -1)
        last_alive = np.maximum.accumulate(alive, axis=0)
        first = np.maximum(last_alive, rows - n_rows) + 1

        n_dead = np.insert(np.cumsum(is_dead, axis=0), 0, 0, axis=0)
        n_before = np.take_along_axis(n_dead, first, axis=0)
        return n_dead[1:] - n_before >= self.settings.n_dead_readings
