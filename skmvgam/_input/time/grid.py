"""Put the rows of a forecast on a regular grid of times."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from skmvgam._input.time.cycle import Seasons, read_period, steps_in
from skmvgam._input.time.stamps import as_times, check_increasing, check_same_kind, is_time_index
from skmvgam._input.time.steps import Step
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import stored

MOST_SEASONS = 336  # a week of half-hours
_FEWEST_STEPS = 3  # that show rows to be on a longer step, rather than merely to have gaps


def _times(index: pd.Index) -> pd.DatetimeIndex:
    """The times of a forecast's rows, which must be in order."""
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
    """The step between rows, and the seasons of their cycle."""

    step: Step
    seasons: Seasons

    @classmethod
    def of(cls, index: pd.Index, period: Any) -> Self:
        """A period that is not a whole number of steps, or has too many, is one season."""
        length = read_period(period)
        times = _times(index)
        if len(times) < 2:
            raise ValueError("There is too little history: the forecast has one row.")
        step = Step.of(times)
        n_steps = round(steps_in(length, step), 6)
        is_cycle = n_steps == int(n_steps) and 1 < n_steps <= MOST_SEASONS
        if not is_cycle and n_steps > 1 and period != "1D":
            message = (
                f"period={period!r} is {n_steps:g} steps of {step}, and is not used: a cycle needs "
                f"a whole number of steps, up to {MOST_SEASONS}."
            )
            warnings.warn(message, UserWarning, stacklevel=3)
        return cls(step, Seasons.of(length, step, int(n_steps) if is_cycle else 1))

    def read(self, index: pd.Index) -> tuple[Array, Array]:
        """The number of steps from each row to the next, and each row's season."""
        times = _times(index)
        check_same_kind(times.tz, self.step.zone, "These times", "the fitted times")
        steps, wrong = self.step.between(times)
        if len(steps) >= _FEWEST_STEPS and np.gcd.reduce(steps) > 1:
            wrong = steps == steps.min()
        if wrong.any():
            first = wrong.argmax()
            raise ValueError(
                f"The time step is {self.step}, but the rows at {times[first]} "
                f"and {times[first + 1]} are on another. Rows must be whole steps apart, and a "
                "forecast with another step needs a copula of its own."
            )
        return steps, self.seasons.at(times)
