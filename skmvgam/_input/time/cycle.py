"""Where a row stands in a cycle, such as the hours of a day or the months of a year."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from skmvgam._input.time.durations import Duration, read_length
from skmvgam._input.time.steps import AXIS_MONTH, CLOCK, ELAPSED, MONTH, Step
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import require, stored


def read_period(period: Any) -> int | Duration:
    """A number of rows or a duration. None is a cycle of one row."""
    return 1 if period is None else read_length("period", period, 1)


def steps_in(period: int | Duration, step: Step) -> float:
    return step.count(period) if isinstance(period, Duration) else period


@stored("Seasons")
@dataclass(frozen=True)
class Seasons:
    """A cycle that is cut into ``count`` seasons, each ``width`` long on the local clock."""

    width: Step
    count: int

    def _check_stored(self) -> None:
        require(self.count > 0, "a size is not positive")

    @classmethod
    def of(cls, period: int | Duration, step: Step, count: int) -> Self:
        """Cut a period of rows that are ``step`` apart into ``count`` seasons."""
        unit = CLOCK if step.unit == ELAPSED else step.unit
        n_steps = max(steps_in(period, step), 1)
        if step.is_monthly:
            n_steps = round(n_steps)
        length = n_steps * step.size
        if isinstance(period, Duration) and period.months and not step.is_monthly:
            unit = MONTH
            length = period.months * AXIS_MONTH
        return cls(Step(unit, length / count, step.zone), count)

    @property
    def length(self) -> float:
        return self.width.size * self.count

    def _counted(self, axis: Array) -> Array:
        """Count the seasons up to each point. One that is a little early stays in its season."""
        width = self.width.size
        return ((axis + width / 4) // width).astype(int)

    def at_axis(self, axis: Array) -> Array:
        """The season of each point of the axis."""
        return self._counted(axis) % self.count

    def turns_at(self, times: pd.DatetimeIndex) -> tuple[Array, Array]:
        """The number of each time's cycle, and its season."""
        return np.divmod(self._counted(self.width.axis(times)), self.count)

    def at(self, times: pd.DatetimeIndex) -> Array:
        return self.at_axis(self.width.axis(times))
