"""Notice a mistyped year, month or day, before a model takes it for the present."""

import warnings

import numpy as np
import pandas as pd

from skmvgam._input.time.stamps import DAY
from skmvgam._input.time.steps import Step

#: An outcome can be given late, or corrected, for this many days or steps, whichever is longer.
OPEN_DAYS = 14
# A wrong year moves a stamp by over this.
_YEAR_AWAY = 300 * DAY
# A jump of fewer steps than this is an ordinary gap, however long the steps are.
_FEWEST_STEPS = 10


def check_no_stray(
    times: pd.DatetimeIndex,
    step: Step,
    last: pd.Timestamp | None = None,
    longest_gap: float = np.inf,
) -> None:
    """Refuse newest ``times`` that lie far after their neighbours. ``last`` is the one before them.

    Such a stamp would become the origin. A long outage also makes a jump, but is followed by rows
    that agree with one another, so that case gets a warning alone. ``longest_gap`` is that of the
    earlier rows, in steps. A jump must be twice as long, and a day at least.
    """
    n_new = len(times)
    if last is not None:
        times = times.insert(0, last.tz_convert(times.tz) if last.tz else last)
    gaps = np.diff(step.axis(times))
    unusual = np.clip(2 * longest_gap * step.size, DAY, OPEN_DAYS * DAY)
    jumps = np.flatnonzero(gaps > max(unusual, _FEWEST_STEPS * step.size))
    if not len(jumps):
        return

    jump = jumps[-1]
    n_after = len(gaps) - jump
    is_year_away = gaps[jump] > _YEAR_AWAY
    is_alone = n_after == 1
    # In training, a short last stretch after a long gap is no sign of a mistake.
    is_outvoted = last is not None and 2 * n_after < n_new
    is_stray = (is_alone or is_outvoted) if is_year_away else (is_alone and is_outvoted)
    description = (
        f"The row at {times[jump + 1]} lies far after the one before it, at {times[jump]}."
    )
    if is_stray:
        raise ValueError(
            f"{description} If its time is mistyped, correct or drop it, since it would be taken "
            "for the present. If it is right, give it with the rows that follow it, in "
            "an update of their own."
        )
    if is_year_away and last is not None:
        message = (
            f"{description} If its year is wrong, withdraw it, or go back to the earlier model."
        )
        warnings.warn(message, UserWarning, stacklevel=3)
