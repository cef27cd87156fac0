"""List what a forecaster has set aside."""

from typing import Any

import numpy as np
import pandas as pd

from skmvgam._forecaster.composition import reach_forecaster
from skmvgam._forecaster.data.set_aside import ABSURD, CODE, DEAD, STUCK, SetAside, set_aside
from skmvgam._forecaster.live import LiveForecaster
from skmvgam._forecaster.model.run import ForecastRun
from skmvgam._utils.parallel import blas_threads


def _in_latest_rows(live: LiveForecaster) -> list[SetAside]:
    """Return the records of codes, stuck and dead meters, and absurd values in the state's rows."""
    rows = live.state.rows
    names = live.mean_model.names
    run = ForecastRun(live.model, live.state)
    positions = np.arange(rows.start, rows.last + 1)
    outcomes = rows.outcomes_at(positions)

    in_run = run.faults.is_in_stuck_run(positions, rows.last)
    is_stuck = run.faults.is_stuck(positions, rows.last)
    is_dead = is_stuck & ~in_run

    # Training judged its own rows with hindsight, and those that were closed cannot have changed.
    last_trained = live.model.centre.n_training_rows - 1
    first_open = last_trained - live.timetable.n_open
    was_open = positions >= first_open
    is_absurd = run.is_absurd & was_open[:, None]

    values = np.hstack([rows.outcomes, rows.covariates])
    is_missing = np.isnan(values)
    columns = (*names, *live.mean_model.covariates.names)
    records = set_aside(CODE, columns, rows.codes, is_missing, rows.start)
    records += set_aside(STUCK, names, outcomes, in_run, rows.start)
    records += set_aside(DEAD, names, outcomes, is_dead, rows.start)
    records += set_aside(ABSURD, names, outcomes, is_absurd, rows.start)
    return records


def _uncorrected(live: LiveForecaster, record: SetAside) -> SetAside:
    """Return a record of training without the values that have since been replaced."""
    rows = live.state.rows
    columns = (*live.mean_model.names, *live.mean_model.covariates.names)
    if record.column not in columns:
        return record

    j = columns.index(record.column)
    values = np.hstack([rows.outcomes, rows.covariates])
    positions = range(rows.start, rows.end)
    by_position = pd.Series(values[:, j], index=positions)
    now = by_position.reindex(record.positions).to_numpy()

    stands = np.isnan(now) | (now == record.values)
    return record._replace(positions=record.positions[stands], values=record.values[stands])


def screened(model: Any) -> pd.DataFrame:
    """List the outcomes and covariates that are set aside, in training and in the latest rows.

    Parameters
    ----------
    model : fitted Forecaster
        Alone, or inside pipelines and searches.

    Returns
    -------
    DataFrame of shape (n, 4)
        With the columns ``time``, ``column``, ``value`` and ``reason``, in order of time. A reason
        is ``"code"``, ``"absurd"``, ``"stuck"``, ``"near zero"`` or ``"before the start"``.

    Examples
    --------
    >>> import warnings
    >>> from skmvgam import Forecaster
    >>> from skmvgam.datasets import make_net_demand
    >>> from skmvgam.inspection import screened
    >>> y = make_net_demand(n_days=20, n_regions=1, random_state=0).y
    >>> y.iloc[100] = -99999
    >>> with warnings.catch_warnings(action="ignore"):
    ...     model = Forecaster("12h").fit(None, y)
    >>> screened(model)
                     time column    value reason
    0 2014-01-03 02:00:00    R01 -99999.0   code
    """
    live, _ = reach_forecaster(model, None, "screened")
    with blas_threads():
        records = [_uncorrected(live, each) for each in live.model.set_aside]
        records += _in_latest_rows(live)
    # An empty record gives the columns their types, if there is no other.
    empty = SetAside(
        column="",
        reason="",
        positions=np.zeros(0, dtype=int),
        values=np.zeros(0),
    )
    records.append(empty)

    frames = []
    for record in records:
        columns = {
            "time": record.positions,
            "column": record.column,
            "value": record.values,
            "reason": record.reason,
        }
        frames.append(pd.DataFrame(columns))

    table = pd.concat(frames)
    table = table.drop_duplicates(["time", "column"])
    table = table.sort_values("time", kind="stable")
    times = live.timetable.labels(table["time"].to_numpy())
    return table.assign(time=times).reset_index(drop=True)
