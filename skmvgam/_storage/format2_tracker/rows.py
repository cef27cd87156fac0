"""The loop over blocks of rows."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from skmvgam._input.time.forecast_times import ForecastTimes
from skmvgam._storage.format2_tracker.trail import trimmed
from skmvgam._utils.arrays import Array, row_blocks
from skmvgam._utils.parallel import progress_bar, stop_if_cancelled

_State = TypeVar("_State")
_NUMBERS_PER_SERIES = 256  # in a tracker's work arrays, for one row


def run_in_blocks(
    step: Callable[[_State, slice], tuple[_State, tuple[Array, ...]]],
    state: _State,
    ticks: ForecastTimes,
    n_series: int,
    n_kept: int,
    progress: str | None = None,
) -> tuple[_State, list[Array]]:
    """Carry a state through the rows, and join what each block gives."""
    n, n_kept, results = len(ticks.time), max(n_kept, ticks.backlog()), []
    with progress_bar(n, progress) as advance:
        for rows in row_blocks(n, n_series * max(_NUMBERS_PER_SERIES, 8 * n_series)):
            stop_if_cancelled()
            state, result = step(state, rows)
            state = trimmed(state, n_kept)
            results.append(result)
            advance(rows.stop)
    return state, [np.concatenate(parts) for parts in zip(*results, strict=True)]
