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
    rows = live.state.rows
    names = live.mean_model.names
    run = ForecastRun(live.model, live.state)
    positions = np.arange(rows.start, rows.last + 1)
    outcomes = rows.outcomes_at(positions)
    in_run = run.faults.is_in_stuck_run(positions, rows.last)
    is_dead = run.faults.is_stuck(positions, rows.last) & ~in_run
    # Training judged its own rows with hindsight, and those that were closed cannot have changed.
    first_open = live.model.centre.n_training_rows - 1 - live.timetable.n_open
    is_absurd = run.is_absurd & (positions >= first_open)[:, None]

    is_missing = np.isnan(np.hstack([rows.outcomes, rows.covariates]))
    columns = (*names, *live.mean_model.covariates.names)
    records = set_aside(CODE, columns, rows.codes, is_missing, rows.start)
    for reason, flags in {STUCK: in_run, DEAD: is_dead, ABSURD: is_absurd}.items():
        records += set_aside(reason, names, outcomes, flags, rows.start)
    return records


def _uncorrected(live: LiveForecaster, record: SetAside) -> SetAside:
    """Return a record of training without the values that have since been replaced."""
    rows = live.state.rows
    columns = (*live.mean_model.names, *live.mean_model.covariates.names)
    if record.column not in columns:
        return record
    kept = np.hstack([rows.outcomes, rows.covariates])[:, columns.index(record.column)]
    now = pd.Series(kept, range(rows.start, rows.end)).reindex(record.positions).to_numpy()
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
    records.append(SetAside("", "", np.zeros(0, dtype=int), np.zeros(0)))

    table = pd.concat(
        pd.DataFrame({"time": positions, "column": column, "value": values, "reason": reason})
        for column, reason, positions, values in records
    )
    table = table.drop_duplicates(["time", "column"]).sort_values("time", kind="stable")
    times = live.timetable.labels(table["time"].to_numpy())
    return table.assign(time=times).reset_index(drop=True)
