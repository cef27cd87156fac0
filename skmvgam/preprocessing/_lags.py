"""Lagged and smoothed values that would have been known."""

from typing import Any

import numpy as np
import pandas as pd

from skmvgam._input.frames import as_frame, check_unique_names, index_of
from skmvgam._input.pairing import check_same_rows
from skmvgam._input.parameters import check_integer, is_integer
from skmvgam._input.responses import numeric_matrix
from skmvgam._input.time.clock import check_issues
from skmvgam._input.time.times import (
    as_times,
    check_increasing,
    check_same_kind,
    microseconds,
    read_duration,
    read_times,
    sole_time_column,
    usual_step,
)
from skmvgam._utils.arrays import Array

_MICROSECOND = pd.Timedelta("1us")


def _durations(name: str, given: Any) -> list[tuple[str, float]]:
    """Each one's label, and its length."""
    found = []
    for value in given if pd.api.types.is_list_like(given) else [given]:
        length = read_duration(name, value)
        unit = next((u for u in ("h", "min", "s") if not length % pd.Timedelta(1, u)), "us")
        is_plain = isinstance(value, str) and value.isalnum()
        label = value if is_plain else f"{length // pd.Timedelta(1, unit)}{unit}"
        found.append((label, length / _MICROSECOND))
    return found


def _issue_times(issued: Any, targets: pd.DatetimeIndex, tables: list[Any]) -> pd.DatetimeIndex:
    if issued is None:
        return targets
    if pd.api.types.is_list_like(issued):
        if isinstance(index_of(issued), pd.DatetimeIndex):
            check_same_rows(targets, issued.index, ("at", "issued"))
        issues = as_times(issued, "issued")
    elif table := [t for t in tables if isinstance(t, pd.DataFrame) and issued in t.columns]:
        issues = read_times(table[0], issued)
    else:
        issues = as_times([issued], "issued").repeat(len(targets))
    if len(issues) != len(targets):
        raise ValueError(f"issued has {len(issues)} times, but at has {len(targets)}.")
    check_issues(issues, targets)
    return issues


def _cutoffs(issues: Array, delay: Any, times: Array) -> Array:
    if is_integer(delay):
        check_integer("delay", delay, 0)
        return issues - delay * usual_step(times)
    return issues - read_duration("delay", delay, may_be_zero=True) / _MICROSECOND


def _last_values(values: Array, times: Array, wanted: Array, exactly: bool) -> Array:
    at = np.searchsorted(times, wanted, side="right") - 1
    found = (times[at] == wanted) if exactly else at >= 0
    return np.where(found[:, None], values[at], np.nan)


def _smoothed(values: Array, times: pd.DatetimeIndex, halflife: float) -> Array:
    """A missing value is left out, and the weights of the others depend on their age alone."""
    smooth = np.full(values.shape, np.nan)
    for j, seen in enumerate(~np.isnan(values.T)):
        if seen.any():
            window = pd.Series(values[seen, j]).ewm(
                halflife=halflife * _MICROSECOND, times=times[seen].as_unit("ns")
            )
            smooth[seen, j] = window.mean()
    return pd.DataFrame(smooth).ffill().to_numpy()


def make_lags(
    frame: Any,
    lags: Any = (),
    halflives: Any = (),
    at: Any = None,
    issued: Any = None,
    delay: Any = 0,
    *,
    time: Any = None,
) -> pd.DataFrame:
    """Lagged and exponentially smoothed columns, found by time and never by position.

    A row uses only the values whose time is at most its issue time minus ``delay``. With the
    defaults, a smoothed value includes the row's own, which suits a temperature. For a response,
    give the delay with which it is known.

    Parameters
    ----------
    frame : DataFrame or Series of shape (m, k)
        The series, with a ``DatetimeIndex`` or one column of times. Gaps are allowed.
    lags : list of str or Timedelta, default=()
        Elapsed times, such as ``"24h"``. One that would not have been known is an error.
    halflives : list of str or Timedelta, default=()
        For each, a weighted mean of the known values, whose weights halve in that time.
    at : array-like of shape (n,) or DataFrame, default=None
        The times wanted, which may lie in the future, or a frame that has them as its index. By
        default they are those of ``frame``.
    issued : array-like of shape (n,), time or str, default=None
        When each row is forecast; one time for all rows; or the name of such a column of ``at``, or
        else of ``frame``. By default it is each row's own time.
    delay : str, Timedelta or int, default=0
        How long a value takes to be known. An int counts the usual steps between rows.
    time : str, default=None
        The timestamp column of ``frame``, if it has several.

    Returns
    -------
    DataFrame of shape (n, k * (len(lags) + len(halflives)))
        The columns are named like ``lag24h_load`` and ``ewm7D_load``. A lag is NaN where ``frame``
        has no value at exactly that time.

    Examples
    --------
    >>> import pandas as pd
    >>> from skmvgam.preprocessing import make_lags
    >>> days = pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-04"])
    >>> load = pd.DataFrame({"load": [10.0, 40.0, 20.0]}, index=days)
    >>> make_lags(load, ["2D"], ["1D"], at=pd.date_range("2024-01-04", periods=2), delay="1D")
                lag2D_load  ewm1D_load
    2024-01-04        40.0   30.000000
    2024-01-05         NaN   22.727273
    """
    table = as_frame(frame, "y")
    time = sole_time_column(table) if time is None else time
    given, series = read_times(table, time), table.drop(columns=[time], errors="ignore")
    if np.isscalar(issued):
        series = series.drop(columns=[issued], errors="ignore")
    if series.empty:
        raise ValueError("frame has no values to lag.")
    order = np.argsort(microseconds(given), kind="stable")
    times, values = given[order], numeric_matrix(series, "Column {!r}", True)[order]
    check_increasing(times, "frame")
    targets = given
    if at is not None:
        is_table = isinstance(at, pd.DataFrame)
        targets = read_times(at, time if time in at else None) if is_table else as_times(at, "at")
    check_same_kind(targets.tz, times.tz, "The times in at", "those of frame")
    issues = _issue_times(issued, targets, [table if at is None else at])
    known, wanted = microseconds(times), microseconds(targets)
    cutoffs, parts, names = _cutoffs(microseconds(issues), delay, known), [], []
    for label, lag in _durations("Each lag", lags):
        if (early := wanted - lag > cutoffs).any():
            raise ValueError(
                f"The lag {label} would not have been known in {early.sum()} row(s), such as "
                f"{targets[early][0]}. The shortest that is always known is "
                f"{(wanted - cutoffs).max() * _MICROSECOND / pd.Timedelta('1h'):g}h."
            )
        parts.append(_last_values(values, known, wanted - lag, exactly=True))
        names += [f"lag{label}_{name}" for name in series]
    for label, halflife in _durations("Each halflife", halflives):
        parts.append(_last_values(_smoothed(values, times, halflife), known, cutoffs, False))
        names += [f"ewm{label}_{name}" for name in series]
    if not parts:
        raise ValueError("Give at least one of lags and halflives.")
    check_unique_names(names, "The result")
    index = table.index if at is None else at.index if isinstance(at, pd.DataFrame) else targets
    return pd.DataFrame(np.hstack(parts), index, names)
