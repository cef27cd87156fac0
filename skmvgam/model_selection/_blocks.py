"""The blocks of test rows that a comparison resamples."""

from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._input.parameters import check_integer, is_integer
from skmvgam._input.time.durations import Duration, as_duration
from skmvgam._input.time.frequencies import period_numbers
from skmvgam._input.time.stamps import HOUR
from skmvgam._utils.arrays import Array

#: With fewer blocks, an interval holds its level only if the blocks' scores are nearly normal.
ENOUGH_BLOCKS = 8
_WEEK = Duration(days=7)
_SECOND = HOUR / 3600
# Blocks of L autoregressive scores understate a mean's variance by about 2r / (1 - r^2) / L of it.
# The first share is aimed for. The second is put up with, to keep enough blocks.
_SMALL_BIAS = 0.1
_TOLERABLE_BIAS = 0.3
# An autocorrelation counts if it is this many standard errors above zero: a one-sided 5% test.
_SIGNIFICANT = 1.645
# It must be this many to leave fewer blocks than are enough, so that chance gives no warning.
_BEYOND_DOUBT = 2.8
_MOST_PERSISTENT = 0.99


def block_numbers(times: pd.DatetimeIndex | None, tested: Array, block: Any) -> Array:
    """Number each test row by its block. By default that is a week, or else the root of n rows."""
    if is_integer(block) or times is None:
        size = max(round(len(tested) ** 0.5), 1) if block is None else block
        check_integer("block", size, 1)
        ranks = np.argsort(np.argsort(tested, kind="stable"))
        return ranks // size
    length = _WEEK if block is None else as_duration(block)
    if length is None or length.nominal < _SECOND:
        raise ValueError(f"block must be an int, or a duration such as '7D'; got {block!r}.")
    times = times[tested]
    return period_numbers(times, length, times.min())


def _autocorrelation(values: Array, threshold: float) -> float:
    """At lag one, without its small-sample bias; or zero within ``threshold`` standard errors."""
    values = values[np.isfinite(values)]
    n = len(values)
    if n < ENOUGH_BLOCKS or not np.ptp(values):
        return 0.0
    centred = values - values.mean()
    centred /= np.abs(centred).max()
    estimate = float(centred[1:] @ centred[:-1] / (centred @ centred))
    if estimate < threshold / np.sqrt(n):
        return 0.0
    # The estimate is too low by about (1 + 4r) / n (Marriott and Pope, 1954).
    return min(estimate + (1 + 4 * estimate) / n, _MOST_PERSISTENT)


def _memory(series: Array, threshold: float) -> float:
    """``2r / (1 - r^2)``, for the most persistent column."""
    r = max(_autocorrelation(column, threshold) for column in series.T)
    return 2 * r / (1 - r**2)


def blocks_to_join(losses: pd.DataFrame, blocks: Array) -> int:
    """How many consecutive blocks make one that outlasts the autocorrelation of one score.

    ``losses`` has a column for each model. Their differences from the first are what is compared.
    """
    means = losses.groupby(blocks).mean().to_numpy()
    with np.errstate(invalid="ignore"):
        compared = means[:, 1:] - means[:, :1] if means.shape[1] > 1 else means
    wanted = ceil(_memory(compared, _SIGNIFICANT) / _SMALL_BIAS)
    needed = ceil(_memory(compared, _BEYOND_DOUBT) / _TOLERABLE_BIAS)
    affordable = len(means) // ENOUGH_BLOCKS
    length = max(min(wanted, affordable), needed)
    # Two blocks are the fewest that give an interval at all.
    return max(min(length, len(means) // 2), 1)


def joined(blocks: Array, length: int) -> Array:
    """Number each row by its run of about ``length`` blocks. The runs are equally long."""
    distinct, ranks = np.unique(blocks, return_inverse=True)
    n_runs = max(len(distinct) // length, 1)
    return ranks * n_runs // max(len(distinct), 1)
