"""The one rule for what is known when.

A row's forecast may use the outcomes up to its *cutoff*, which is its issue time less a delay. A
whole number as the delay counts either steps of the calendar or rows of the table. The two agree
unless rows are absent, and then counting rows reaches further back.
"""

import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._input.time.durations import Duration, names_the_calendar, read_duration
from skmvgam._input.time.stamps import DAY, check_same_kind, microseconds
from skmvgam._input.time.steps import Step
from skmvgam._input.time.ticks import NEVER
from skmvgam._utils.arrays import Array

_BARE_M = re.compile(r"[\d.\s]*ms?")


def check_issues(issues: pd.DatetimeIndex, times: pd.DatetimeIndex) -> None:
    """Refuse a forecast that is issued after the time that it is for."""
    check_same_kind(issues.tz, times.tz, "The issue times", "the rows' times")
    late = issues > times
    if late.any():
        raise ValueError(
            f"{late.sum()} row(s) have an issue time after their own time, such as the row at "
            f"{times[late][0]}, which is issued at {issues[late][0]}."
        )


def read_look_back(
    name: str, value: Any, step: Step, times: pd.DatetimeIndex, may_be_zero: bool = False
) -> Duration:
    """Read a delay or a lag that will be taken from ``times``.

    Between rows that are under a day apart, ``"1D"`` is 24 elapsed hours, with a warning if a clock
    change makes that another hour of the day. A ``DateOffset`` always follows the local clock.
    """
    duration = read_duration(name, value, may_be_zero)
    if isinstance(value, str) and _BARE_M.fullmatch(value) and step.size >= DAY:
        message = (
            f"{name} {value!r} is read as minutes or milliseconds, and the rows are {step} apart. "
            "For months, write 'MS'."
        )
        warnings.warn(message, UserWarning, stacklevel=3)
    if not duration.days or step.size >= DAY or names_the_calendar(value):
        return duration

    elapsed = replace(duration, days=0, microseconds=duration.microseconds + duration.days * DAY)
    differs = duration.shift(times, -1) != elapsed.shift(times, -1)
    if differs.any():
        message = (
            f"{name} {value!r} is elapsed time, so after a clock change it leads to another hour "
            f"of the day, as at {times[differs][0]}. Write pandas.DateOffset(days={duration.days}) "
            f"to follow the local clock, or '{24 * duration.days}h' to keep elapsed time."
        )
        warnings.warn(message, UserWarning, stacklevel=3)
    return elapsed


def cutoffs_by_time(issues: pd.DatetimeIndex, delay: int | Duration, step: Step) -> Array:
    """Each issue time less a duration, or less a number of steps."""
    if isinstance(delay, Duration):
        local = issues if step.zone is None else issues.tz_convert(step.zone)
        return microseconds(step.before(local, delay))
    return microseconds(step.shift(issues, -delay) if delay else issues)


def cutoffs_by_rows(issues: Array, delay: int, rows: Array) -> Array:
    """The time of the row that is ``delay`` before the last one at each issue time, or `NEVER`."""
    position = np.searchsorted(rows, issues, side="right") - 1 - delay
    return np.append(rows, NEVER)[np.maximum(position, -1)]
