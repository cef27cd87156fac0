"""Lagged and smoothed values that would have been known."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from skmvgam._input.extremes import without_codes
from skmvgam._input.frames import as_frame, check_unique_names, index_of
from skmvgam._input.names import listing
from skmvgam._input.pairing import check_same_rows
from skmvgam._input.responses import numeric_matrix
from skmvgam._input.time.cutoffs import (
    check_issues,
    cutoffs_of,
    earlier_by,
    read_delay,
    read_look_back,
)
from skmvgam._input.time.durations import Duration, as_duration, read_duration
from skmvgam._input.time.finding import check_no_other_times, read_times, time_column
from skmvgam._input.time.long import read_series, series_candidates
from skmvgam._input.time.stamps import (
    HOUR,
    as_times,
    check_increasing,
    check_same_kind,
    microseconds,
    repeat_advice,
)
from skmvgam._input.time.steps import Step
from skmvgam._utils.arrays import Array, any_observed

_ELAPSED_UNITS = {"h": HOUR, "min": HOUR / 60, "s": HOUR / 3600, "us": 1.0}


def _label(value: Any, duration: Duration) -> str:
    """How a column's name shows a duration: as it was written, if a formula can spell that."""
    if isinstance(value, str) and value.isalnum():
        return value

    is_relative = type(value).__name__ in ("DateOffset", "relativedelta")
    if duration.months or duration.business_days or is_relative:
        counts = {"MS": duration.months, "B": duration.business_days, "D": duration.days}
        label = "".join(f"{count}{unit}" for unit, count in counts.items() if count)
        length = duration.microseconds
    else:
        label = ""
        length = duration.nominal

    for unit, size in _ELAPSED_UNITS.items():
        if length and not length % size:
            return f"{label}{length / size:.0f}{unit}"
    return label


def _listed(given: Any) -> list[Any]:
    return list(given) if is_list_like(given) else [given]


def _is_table(value: Any) -> bool:
    return hasattr(value, "columns")


class _History(NamedTuple):
    """One series' values ``(m, k)``, in order of time."""

    times: pd.DatetimeIndex
    values: Array

    def at(self, wanted: Array) -> Array:
        """The values at exactly these times."""
        known = microseconds(self.times)
        latest = np.searchsorted(known, wanted, side="right") - 1
        found = known[latest] == wanted
        return np.where(found[:, None], self.values[latest], np.nan)

    def latest(self, cutoffs: Array) -> Array:
        """The last values up to these times."""
        known = microseconds(self.times)
        latest = np.searchsorted(known, cutoffs, side="right") - 1
        found = latest >= 0
        return np.where(found[:, None], self.values[latest], np.nan)

    def smoothed(self, halflife: Duration) -> "_History":
        """A missing value is left out, and the weights of the others depend on their age alone."""
        length = pd.Timedelta(round(halflife.nominal), "us")
        smooth = np.full(self.values.shape, np.nan)
        for j, column in enumerate(self.values.T):
            seen = ~np.isnan(column)
            if seen.any():
                times = self.times[seen].as_unit("ns")
                known = pd.Series(column[seen])
                window = known.ewm(halflife=length, times=times)
                smooth[seen, j] = window.mean()
        filled = pd.DataFrame(smooth).ffill().to_numpy()
        return _History(self.times, filled)


@dataclass(frozen=True)
class _Source:
    """The table that is lagged. A wide one has a single history, of all its columns."""

    table: pd.DataFrame
    time: Any
    series: Any
    times: pd.DatetimeIndex
    step: Step
    columns: list[Any]
    histories: dict[str | None, _History]

    @classmethod
    def read(cls, frame: Any, time: Any, series: Any, issued: Any, most_offsets: float) -> Self:
        """Find the times and the series, and convert the other columns to numbers."""
        table = as_frame(frame, "y")
        issued = issued if np.isscalar(issued) else None
        check_no_other_times(table, time, issued)
        time = time_column(table, time, issued)
        times = read_times(table, time, issued=issued, most_offsets=most_offsets, what="frame")
        if series is None and not times.is_unique:
            series = _series_column(table, times, time)

        data = table.drop(columns=[time, issued, series], errors="ignore")
        if data.empty:
            raise ValueError("frame has no values to lag.")
        values = numeric_matrix(data, "Column {!r}", allow_missing=True)
        for j, name in enumerate(data):
            what = f"Column {name!r}"
            values[:, j], notes = without_codes(values[:, j], what, table="frame", allow=True)
            for note in notes:
                warnings.warn(note, UserWarning, stacklevel=3)

        histories = {}
        groups = _rows_by_series(table, series, "frame", len(table))
        for name, rows in groups.items():
            order = np.argsort(microseconds(times[rows]), kind="stable")
            rows = rows[order]
            what = "frame" if name is None else f"The series {name!r}"
            check_increasing(times[rows], what)
            histories[name] = _History(times[rows], values[rows])

        return cls(
            table=table,
            time=time,
            series=series,
            times=times,
            step=Step.of_rows(times, any_observed(values)),
            columns=list(data),
            histories=histories,
        )


def _series_column(table: pd.DataFrame, times: pd.DatetimeIndex, time: Any) -> Any:
    """For a table whose times repeat, the column that names the series."""
    candidates = series_candidates(table, times, time)
    if len(candidates) != 1:
        raise ValueError(
            f"frame must not repeat a time, but {times[times.duplicated()][0]} is repeated. If it "
            f"is a long table, name the column of its series with series=.{repeat_advice(times)}"
        )
    return candidates[0]


def _rows_by_series(table: Any, series: Any, what: str, n_rows: int) -> dict[str | None, Array]:
    """The positions of each series' rows. Without a column of series, all belong to None."""
    if series is None:
        return {None: np.arange(n_rows)}
    if not _is_table(table):
        raise ValueError(f"frame is a long table, so at must be one too, with {series!r}.")
    codes, names = read_series(table, series, what)
    groups = pd.Series(codes).groupby(codes).indices
    return {name: groups[code] for code, name in enumerate(names)}


def _target_times(at: Any, source: _Source, issued: Any) -> pd.DatetimeIndex:
    """The times of the rows that are wanted."""
    if not _is_table(at):
        return as_times(at, "at")
    labels = [*at.columns, *at.index.names]
    has_same_column = source.time is not None and source.time in labels
    time = source.time if has_same_column else None
    issue_column = issued if np.isscalar(issued) else None
    return read_times(at, time, issued=issue_column, what="at")


def _issue_times(issued: Any, targets: pd.DatetimeIndex, table: Any) -> pd.DatetimeIndex:
    """When each wanted row is forecast. ``table`` has those rows, and may have the column."""
    if issued is None:
        return targets
    if is_list_like(issued):
        if isinstance(index_of(issued), pd.DatetimeIndex):
            check_same_rows(targets, issued.index, ("at", "issued"))
        issues = as_times(issued, "issued")
    elif _is_table(table) and issued in table.columns:
        issues = read_times(table, issued)
    else:
        issues = as_times([issued], "issued").repeat(len(targets))

    if len(issues) != len(targets):
        raise ValueError(f"issued has {len(issues)} times, but at has {len(targets)}.")
    check_issues(issues, targets)
    return issues


def _check_known(label: str, lagged: Array, cutoffs: Array, targets: pd.DatetimeIndex) -> None:
    """Refuse a lag that leads to a time after a row's cutoff."""
    too_recent = lagged > cutoffs
    if too_recent.any():
        shortest = (microseconds(targets) - cutoffs).max() / HOUR
        raise ValueError(
            f"The lag {label} would not have been known in {too_recent.sum()} row(s), such as "
            f"{targets[too_recent][0]}. The shortest that is always known is {shortest:g}h."
        )


def make_lags(
    frame: Any,
    lags: Any = (),
    halflives: Any = (),
    at: Any = None,
    issued: Any = None,
    delay: Any = None,
    *,
    time: Any = None,
    series: Any = None,
) -> pd.DataFrame:
    """Lagged and exponentially smoothed columns, found by time and never by position.

    A row uses only the values whose time is at most its issue time minus ``delay``. By default it
    never uses its own.

    Parameters
    ----------
    frame : DataFrame or Series of shape (m, k)
        The series, with a time index or one column of times. Gaps are allowed, and a code such as
        -999 is one. It may be a long table, each of whose series is lagged by itself.
    lags : list of durations, default=()
        Such as ``"24h"`` (elapsed time), ``"1D"`` (a day on the local clock), ``"2B"`` (business
        days) or ``"12MS"`` (months). A lag that would not have been known is an error.
    halflives : list of durations, default=()
        For each, a weighted mean of the known values, whose weights halve in that time.
    at : array-like of shape (n,) or DataFrame, default=None
        The times wanted, which may lie in the future, or a table that has them. By default they
        are those of ``frame``. For a long table, it is a long table too.
    issued : array-like of shape (n,), time or str, default=None
        When each row is forecast; one time for all rows; or the name of such a column of ``at``, or
        else of ``frame``. By default it is each row's own time.
    delay : duration or int, default=None
        How long a value takes to be known. An int counts the usual steps between rows, such as
        business days or months. By default a value is known just after its own time. With 0 a
        running mean includes the row's own value, which suits a temperature forecast.
    time : str, default=None
        The timestamp column of ``frame``, if it has several.
    series : str, default=None
        The column that names the series, in a long table. If times repeat, it is by default the
        only column of text or categories that tells their rows apart.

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
    most_offsets = np.inf
    for value in [*_listed(lags), delay]:
        length = as_duration(value)
        if length is not None and length.follows_clock:
            most_offsets = 1
            break
    source = _Source.read(frame, time, series, issued, most_offsets)

    if at is None:
        at = source.table
        targets = source.times
    else:
        at = as_frame(at) if _is_table(at) else at
        targets = _target_times(at, source, issued)
    check_same_kind(targets.tz, source.times.tz, "The times in at", "those of frame")

    issues = _issue_times(issued, targets, at)
    groups = _rows_by_series(at, source.series, "at", len(targets))
    unknown = groups.keys() - source.histories.keys()
    if unknown:
        unknown_names = sorted(map(str, unknown))
        raise ValueError(f"at has the series {listing(unknown_names)}, which frame does not.")

    step = source.step
    if delay is None:
        just_before = microseconds(targets) - 1
        cutoffs = np.minimum(microseconds(issues), just_before)
    else:
        cutoffs = cutoffs_of(targets, issues, read_delay(delay, step), step)

    names = []
    parts = []  # for each lag or half-life, a block of values for each series
    for value in _listed(lags):
        lag = read_look_back("Each lag", value, step)
        label = _label(value, lag)
        lagged = earlier_by(targets, lag, step)
        _check_known(label, lagged, cutoffs, targets)
        names += [f"lag{label}_{column}" for column in source.columns]
        blocks = []
        for name, rows in groups.items():
            history = source.histories[name]
            blocks.append(history.at(lagged[rows]))
        parts.append(blocks)

    for value in _listed(halflives):
        halflife = read_duration("Each halflife", value)
        label = _label(value, halflife)
        names += [f"ewm{label}_{column}" for column in source.columns]
        blocks = []
        for name, rows in groups.items():
            smoothed = source.histories[name].smoothed(halflife)
            blocks.append(smoothed.latest(cutoffs[rows]))
        parts.append(blocks)
    if not parts:
        raise ValueError("Give at least one of lags and halflives.")
    check_unique_names(names, "The result")

    values = np.empty((len(targets), len(names)))
    for j, rows in enumerate(groups.values()):
        blocks = [part[j] for part in parts]
        values[rows] = np.hstack(blocks)
    index = at.index if _is_table(at) else targets
    return pd.DataFrame(values, index=index, columns=names)
