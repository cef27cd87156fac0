"""What a tracker is given, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from skmvgam._distributions.core.base import Correlated
from skmvgam._input.time.forecast_times import ForecastTimes
from skmvgam._utils.arrays import TINY, Array

TRACKABLE = ("mean", "spread", "dependence")
_LEVELS = np.array([0.05, 0.5, 0.95])


class Untracked(NamedTuple):
    """A model's own forecasts of ``n`` rows, on the warped scale."""

    law: Correlated
    #: For each response, the parts of its mean: ``(its own number, n)``.
    terms: Sequence[Array]


class Outcomes(NamedTuple):
    """Both are ``(n, d)``, with NaN where there is none."""

    #: In the user's units.
    given: Array
    #: On the warped scale, with draws for the censored ones, and without those of no use.
    values: Array


class Outline(NamedTuple):
    """Each margin, as two halves of a t that share its median and its 90% interval."""

    mean: Array
    median: Array
    lower_scale: Array
    upper_scale: Array

    @classmethod
    def of(cls, law: Correlated) -> "Outline":
        low, median, high = law.quantile(_LEVELS)
        reach = stdtrit(law.tail_df, _LEVELS[-1])
        scales = (np.maximum(side / reach, TINY) for side in (median - low, high - median))
        return cls(law.mean(), median, *scales)

    @property
    def scale(self) -> Array:
        return (self.lower_scale + self.upper_scale) / 2

    def take(self, rows: Array) -> "Outline":
        return Outline(*(part[rows] for part in self))

    def standardise(self, y: Array) -> Array:
        return (y - self.median) / np.where(y < self.median, self.lower_scale, self.upper_scale)


class Tracked(NamedTuple):
    """A tracker that has absorbed some rows, and the forecast that each of them had."""

    tracker: "BaseTracker"
    law: Correlated
    #: ``(n, d)``: flags for the outcomes that came from a stuck meter.
    is_stuck: Array


class BaseTracker(ABC):
    """All that has been absorbed. No method changes it."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of responses and of seasons."""

    @abstractmethod
    def facts(self) -> list[str]:
        """Return what was learnt, for a summary."""

    @abstractmethod
    def forgotten(self, ticks: ForecastTimes) -> Array:
        """Flag the rows whose cutoff is earlier than all that is kept."""

    @abstractmethod
    def run(
        self, ticks: ForecastTimes, own: Untracked, outcomes: Outcomes, progress: str | None = None
    ) -> Tracked:
        """Forecast each row from the outcomes up to its cutoff, and absorb them all."""
