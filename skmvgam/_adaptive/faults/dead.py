"""Find the readings of a dead meter: those near zero, in a series that otherwise stays far from it.

Such a meter may read noise, and so never repeat itself. One reading is enough to tell.
"""

from typing import Annotated, NamedTuple, Self

import numpy as np
from scipy.ndimage import binary_dilation

from skmvgam._adaptive.faults.evidence import Recurrence
from skmvgam._utils.arrays import Array, next_flagged
from skmvgam._utils.ewma import forward_filled
from skmvgam._utils.schema import floats, stored

# A counter falls less than this share as often as it rises.
_MOST_FALLS = 0.05


@stored("FloorSettings")
class FloorSettings(NamedTuple):
    #: A reading under this share of its series' median is near zero.
    near: float = 0.05
    #: One that is not, but is under this share, shows that the series passes zero by nature.
    passing: float = 0.2
    #: A small count is often zero, so the error must also be this many times the usual one.
    least_error: float = 5.0


def is_counter(readings: Array) -> bool:
    """Tell whether it is a running total, which starts from zero when it is reset or replaced."""
    changes = np.diff(readings)
    return bool((changes < 0).sum() < _MOST_FALLS * (changes > 0).sum())


def _typical(
    readings: Array, is_expected: Array, time_unit: float, settings: FloorSettings
) -> float:
    """Return the median of a series that is far from zero, and otherwise NaN."""
    median = np.median(readings) if len(readings) else 0.0
    if not median:
        return np.nan

    shares = readings / median
    is_near = np.abs(shares) < settings.near
    is_odd = is_near & ~is_expected
    begins_spell = np.diff(is_odd, prepend=0) > 0
    recurrence = Recurrence(len(readings), time_unit)
    if recurrence.is_natural(begins_spell.sum(), is_odd.sum()):
        return np.nan

    if is_counter(readings[~is_near]):
        return np.nan

    # A spell may begin and end with a part of a reading.
    is_in_spell = binary_dilation(is_near)
    is_passing = shares[~is_in_spell] < settings.passing
    if is_passing.any():
        return np.nan
    return float(median)


@stored("Floors")
class Floors(NamedTuple):
    """What counts as zero for each series."""

    #: Its median, or NaN if zero is in its nature.
    medians: Annotated[Array, floats("d", finite=False)]
    settings: FloorSettings

    @classmethod
    def of(cls, readings: Array, is_expected: Array, time_unit: float) -> Self:
        """Learn from the readings ``(n, d)``, and flags for those that the means expected."""
        settings = FloorSettings()
        medians = []
        for own, flags in zip(readings.T, is_expected.T, strict=True):
            is_known = ~np.isnan(own)
            median = _typical(own[is_known], flags[is_known], time_unit, settings)
            medians.append(median)
        return cls(np.array(medians), settings)

    def are_near(self, readings: Array) -> Array:
        return np.abs(readings / self.medians) < self.settings.near

    def believed_between(self, readings: Array) -> tuple[Array, Array]:
        """Return the rows ``(n, d)`` from which, and until which, a reading near zero is believed.

        A dead meter comes back at once, or after one part of a reading. A series that creeps up
        from zero had truly sunk there.
        """
        shares = readings / self.medians
        is_alive = np.abs(shares) >= self.settings.near
        is_passing = is_alive & (shares < self.settings.passing)

        # It is believed from the next live reading, if that one is low,
        next_alive = next_flagged(is_alive)
        creeps_up = next_flagged(is_passing) == next_alive
        believed_from = np.where(creeps_up, next_alive, np.inf)

        # and until the live one after that, if that is already over half of the median.
        was_passing = forward_filled(np.where(is_alive, is_passing, np.nan)) == 1
        follows_passing = np.insert(was_passing[:-1], 0, False, axis=0)
        is_second = is_alive & follows_passing
        is_recovered = is_second & (shares > 0.5)
        next_second = next_flagged(is_second)
        jumps_back = next_flagged(is_recovered) == next_second
        believed_until = np.where(jumps_back, next_second, np.inf)
        return believed_from, believed_until

    def since_passing(self, readings: Array, earlier: Array) -> Array:
        """Count the rows since each series passed by zero, before and after each, ``(1 + n, d)``.

        Rows near zero are not counted, so that a series that has sunk there is never dead.
        """
        is_near = self.are_near(readings)
        is_low = readings / self.medians < self.settings.passing
        is_passing = is_low & ~is_near

        n_counted = np.cumsum(~is_near, axis=0)
        clock = np.insert(n_counted, 0, 0, axis=0)
        passed_at = np.where(is_passing, n_counted, -np.inf)
        passed_at = np.vstack([-earlier, passed_at])
        last_passed = np.maximum.accumulate(passed_at, axis=0)
        return clock - last_passed


def count_running(is_dead: Array, is_known: Array, n_rows: int) -> Array:
    """Count the dead readings running up to each row ``(n, d)``, within ``n_rows``."""
    rows = np.arange(len(is_dead))[:, None]
    is_alive = is_known & ~is_dead
    alive = np.where(is_alive, rows, -1)
    last_alive = np.maximum.accumulate(alive, axis=0)
    first = np.maximum(last_alive, rows - n_rows) + 1

    n_dead = np.cumsum(is_dead, axis=0)
    n_dead_before = np.insert(n_dead, 0, 0, axis=0)
    return n_dead - np.take_along_axis(n_dead_before, first, axis=0)
