"""A model's forecasts as the trackers see them, and the one loop over blocks of them."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import stdtrit

from skmvgam._adaptive.tracking.trail import trimmed
from skmvgam._distributions.core.base import Correlated
from skmvgam._input.time.ticks import Ticks
from skmvgam._utils.arrays import TINY, Array, row_blocks
from skmvgam._utils.parallel import progress_bar, stop_if_cancelled

_State = TypeVar("_State")
_LEVELS = np.array([0.05, 0.5, 0.95])
_NUMBERS_PER_SERIES = 256  # in a tracker's work arrays, for one row


class Outline(NamedTuple):
    """Each margin, as two halves of a t that share its median and its 90% interval."""

    mean: Array
    median: Array
    lower_scale: Array
    upper_scale: Array

    @classmethod
    def of(cls, law: Correlated) -> "Outline":
        (low, median, high), reach = law.quantile(_LEVELS), stdtrit(law.tail_df, _LEVELS[-1])
        scales = (np.maximum(side / reach, TINY) for side in (median - low, high - median))
        return cls(law.mean(), median, *scales)

    @property
    def scale(self) -> Array:
        return (self.lower_scale + self.upper_scale) / 2

    def standardise(self, y: Array) -> Array:
        return (y - self.median) / np.where(y < self.median, self.lower_scale, self.upper_scale)


def run_in_blocks(
    step: Callable[[_State, slice], tuple[_State, tuple[Array, ...]]],
    state: _State,
    ticks: Ticks,
    n_series: int,
    n_kept: int,
    progress: str | None = None,
) -> tuple[_State, list[Array]]:
    """Carry a state through the rows, and join what each block gives. Memory stays flat."""
    n, n_kept, results = len(ticks.time), max(n_kept, ticks.backlog()), []
    with progress_bar(n, progress) as advance:
        for rows in row_blocks(n, n_series * max(_NUMBERS_PER_SERIES, 8 * n_series)):
            stop_if_cancelled()
            state, result = step(state, rows)
            state = trimmed(state, n_kept)
            results.append(result)
            advance(rows.stop)
    return state, [np.concatenate(parts) for parts in zip(*results, strict=True)]
