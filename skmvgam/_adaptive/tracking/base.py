"""What a tracker is given."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from skmvgam._distributions.core.base import Correlated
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
        return cls(
            mean=law.mean(),
            median=median,
            lower_scale=np.maximum((median - low) / reach, TINY),
            upper_scale=np.maximum((high - median) / reach, TINY),
        )

    @property
    def scale(self) -> Array:
        return (self.lower_scale + self.upper_scale) / 2

    def scores(self, errors: Array) -> Array:
        """Standardise the outcomes that lie these errors from the mean."""
        deviations = self.mean + errors - self.median
        return deviations / np.where(deviations < 0, self.lower_scale, self.upper_scale)
