"""What a `TemporalCopula` reads from a forecast's labels: its issues, leads and covariates."""

from typing import Any

import numpy as np
import pandas as pd

from skmvgam._distributions.public.base import JointDistribution
from skmvgam._distributions.public.labels import is_forecasters, tracked_leads_of
from skmvgam._estimators.joining import IssueRows
from skmvgam._input.frames import as_frame, column_names, index_of
from skmvgam._input.time.grid import TimeGrid
from skmvgam._input.time.stamps import as_times, is_time_index, local_clock
from skmvgam._input.time.steps import SLACK
from skmvgam._utils.arrays import Array


def has_issues(dist: JointDistribution) -> bool:
    """Tell whether the origins are those of issues, each of several rows.

    Those of a plain backtest only say when its model was fitted.
    """
    if dist.origin is None or not is_time_index(dist.origin):
        return False
    if dist.index.has_duplicates:
        return True
    return is_forecasters(dist) and 2 * dist.origin.nunique() <= len(dist)


def order_of_issues(dist: JointDistribution) -> Array:
    """Return the rows in the order in which each issue's stand together, by time."""
    if not has_issues(dist):
        return np.arange(len(dist))
    keys = pd.MultiIndex.from_arrays([dist.origin, as_times(dist.index, "The forecast's index")])
    if keys.has_duplicates:
        origin, time = keys[keys.duplicated()][0]
        raise ValueError(f"The forecast from {origin} has the row {time} more than once.")
    return np.asarray(keys.argsort())


def known_leads(dist: JointDistribution, grid: TimeGrid) -> Array | None:
    """Return the steps from each row's last known outcome to the row, if the forecast says."""
    if not (is_forecasters(dist) or has_issues(dist)) or not is_time_index(dist.origin):
        return tracked_leads_of(dist)
    times, origins = (as_times(each, "The forecast's times") for each in (dist.index, dist.origin))
    ahead = (grid.step.axis(times) - grid.step.axis(origins)) / grid.step.size
    return np.ceil(ahead - SLACK).astype(int)


def issue_rows(dist: JointDistribution, grid: TimeGrid, is_issued: bool) -> IssueRows:
    """Return each row's lead and season. Rows that are not in issues are one run, from lead one."""
    is_first = np.arange(len(dist)) == 0
    has_origins = is_forecasters(dist) or has_issues(dist)
    if not (is_issued and has_origins and is_time_index(dist.origin)):
        steps, seasons = grid.read(dist.index)
        return IssueRows(np.cumsum(np.append(1, steps)), seasons, is_first)

    distinct = dist.index.unique().sort_values()
    _, seasons = grid.read(distinct)
    origins, leads = dist.origin, known_leads(dist, grid)
    assert origins is not None and leads is not None
    is_first[1:] = origins[1:] != origins[:-1]
    return IssueRows(leads, seasons[distinct.get_indexer(dist.index)], is_first)


def covariates_of(
    dist: JointDistribution, X: Any, order: Array, leads: Array | None, zone: str | None
) -> pd.DataFrame:
    """Return the columns that a formula may use: the calendar, the lead, and those of ``X``.

    They are for the forecast's rows in this ``order``, as ``leads`` already are.
    """
    clock = local_clock(as_times(dist.index[order], "The forecast's index"), zone)
    own = {
        "tod": (clock - clock.normalize()) / pd.Timedelta("1h"),
        "doy": clock.day_of_year,
        "dow": pd.Categorical(clock.strftime("%a")),
    }
    if leads is not None:
        own["lead"] = np.maximum(leads, 1)
    columns = pd.DataFrame({name: pd.Series(values) for name, values in own.items()})
    if X is None:
        return columns

    frame, labels = as_frame(X), index_of(X)
    if (
        labels is not None
        and is_time_index(labels)
        and not labels.equals(dist.index)
        and labels.is_unique
    ):
        rows = labels.get_indexer(dist.index)
        if (rows < 0).any():
            raise ValueError(f"X lacks the forecast's row {dist.index[rows.argmin()]}.")
        frame = frame.iloc[rows]
    elif len(frame) != len(dist):
        raise ValueError(f"X has {len(frame)} rows, and the forecast has {len(dist)}.")
    frame = frame.iloc[order].set_axis(column_names(frame), axis=1).reset_index(drop=True)
    return frame.join(columns.drop(columns=frame.columns, errors="ignore"))
