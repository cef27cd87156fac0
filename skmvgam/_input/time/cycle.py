"""Put the rows of a forecast on a regular grid of times."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from skmvgam._input.time.times import (
    DAY,
    as_times,
    check_increasing,
    check_same_kind,
    is_time_index,
    microseconds,
    on_local_clock,
    read_length,
    slots_of,
    usual_step,
    zone_name,
)
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import require, stored

_MOST_SLOTS = 336
_CALENDAR_SLACK = 0.12  # of a step: days and months are not all equally long
_FEWEST_STEPS = 3  # that show rows to be on a longer step, rather than merely to have gaps


def _times(index: pd.Index) -> pd.DatetimeIndex:
    if not len(index) or not is_time_index(index):
        raise ValueError(
            "The forecast has no time index, or no rows. Forecast from an X that has a "
            "DatetimeIndex, as X.set_index(time_column, drop=False) does."
        )
    times = as_times(index, "The forecast's index")
    check_increasing(times, "The forecast's rows")
    return times


@stored("TimeGrid")
@dataclass(frozen=True)
class TimeGrid:
    """The step between rows, in microseconds, and how many of them make a cycle."""

    step: float
    n_slots: int
    zone: str | None

    def _check_stored(self) -> None:
        require(min(self.step, self.n_slots) > 0, "a size is not positive")
        pd.Timestamp(0, tz=self.zone)

    @classmethod
    def of(cls, index: pd.Index, period: Any) -> Self:
        rows, duration = (1, 0.0) if period is None else read_length("period", period, 1)
        times = _times(index)
        if len(times) < 2:
            raise ValueError("There is too little history: the forecast has one row.")
        step = usual_step(microseconds(times))
        slots = rows or duration / step
        is_cycle = slots == int(slots) and 1 < slots <= _MOST_SLOTS
        return cls(step, int(slots) if is_cycle else 1, zone_name(times.tz))

    def read(self, index: pd.Index) -> tuple[Array, Array]:
        """The number of steps from each row to the next, and each row's slot."""
        times = _times(index)
        check_same_kind(times.tz, self.zone, "These times", "the fitted times")
        gaps = np.diff(microseconds(times))
        steps = np.round(gaps / self.step).astype(int)
        slack = _CALENDAR_SLACK * np.sqrt(steps) * (self.step >= DAY)
        wrong = (steps < 1) | (np.abs(gaps / self.step - steps) > slack)
        if len(steps) >= _FEWEST_STEPS and np.gcd.reduce(steps) > 1:
            wrong = steps == steps.min()
        if wrong.any():
            first = wrong.argmax()
            raise ValueError(
                f"The time step is {pd.Timedelta(self.step, 'us')}, but the rows at {times[first]} "
                f"and {times[first + 1]} are on another. Rows must be whole steps apart, and a "
                "forecast with another step needs a copula of its own."
            )
        local = on_local_clock(times, self.zone)
        return steps, slots_of(local, self.step * self.n_slots, self.n_slots)
