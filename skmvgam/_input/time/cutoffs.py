"""The one rule for what is known when.

A row's forecast may use the outcomes up to its *cutoff*, which is its issue time less a delay. A
whole number as the delay counts steps, whether or not they have rows.
"""

import re
from typing import Any

import pandas as pd

from skmvgam._input.parameters import is_integer
from skmvgam._input.time.durations import Duration, read_duration, read_length
from skmvgam._input.time.stamps import DAY, check_same_kind, microseconds
from skmvgam._input.time.steps import Step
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


def read_look_back(name: str, value: Any, step: Step, may_be_zero: bool = False) -> Duration:
    """Read a delay or a lag, for rows that are ``step`` apart."""
    duration = read_duration(name, value, may_be_zero)
    if isinstance(value, str) and _BARE_M.fullmatch(value) and step.size >= DAY:
        raise ValueError(
            f"{name} {value!r} would be minutes or milliseconds, but the rows are {step} apart. "
            "For months, write 'MS', and for minutes 'min'."
        )
    return duration


def read_delay(delay: Any, step: Step) -> int | Duration:
    """A number of steps, or a duration."""
    if is_integer(delay):
        return read_length("delay", delay, 0)
    return read_look_back("delay", delay, step, may_be_zero=True)


def earlier_by(times: pd.DatetimeIndex, length: Duration, step: Step) -> Array:
    """Each time less a duration, on the clock of the step's zone."""
    local = times if step.zone is None else times.tz_convert(step.zone)
    return microseconds(step.before(local, length))


def cutoffs_of(
    times: pd.DatetimeIndex, issues: pd.DatetimeIndex, delay: int | Duration, step: Step
) -> Array:
    """The cutoffs of the rows at ``times``, which are forecast at ``issues``."""
    if isinstance(delay, Duration):
        return earlier_by(issues, delay, step)
    if not delay:
        return microseconds(issues)
    # The row that many steps before another may be a little late, as a first business day is.
    slack = step.slack * (issues == times)
    return microseconds(step.shift(issues, slack - delay))
