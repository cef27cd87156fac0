"""Point forecasts in a comparison: a vendor's table, or a regressor's predictions."""

from typing import Any

import numpy as np
import pandas as pd

from skmvgam._compose.base import require_distribution
from skmvgam._distributions.public.base import JointDistribution, labelled, with_law
from skmvgam._distributions.public.labels import Labelled, outcomes_for, paired_by_time
from skmvgam._distributions.sums.empirical import EmpiricalLaw
from skmvgam._input.frames import as_frame, column_names, has_names, index_of
from skmvgam._input.names import listing
from skmvgam._input.responses import numeric_matrix
from skmvgam._input.time.finding import column_or_level, has_time_index, read_times, time_columns
from skmvgam._input.time.long import series_key
from skmvgam._input.time.stamps import as_times, is_time_index
from skmvgam._utils.arrays import Array


def is_table(model: Any) -> bool:
    return hasattr(model, "shape") and not hasattr(model, "fit")


def is_regressor(model: Any) -> bool:
    """Tell whether it is an estimator that gives no distribution."""
    if isinstance(model, Labelled) or not hasattr(model, "predict"):
        return False
    try:
        require_distribution(model)
    except TypeError:
        return True
    return False


def _certain(values: Array) -> EmpiricalLaw:
    """Two equal scenarios have the absolute error as their CRPS."""
    scenarios = np.repeat(values[..., None], 2, axis=2)
    return EmpiricalLaw(scenarios)


def predict_points(regressor: Any, X: Any, y: Any) -> JointDistribution:
    """``y`` names the columns of its predictions."""
    values = np.asarray(regressor.predict(X), dtype=float)
    names = None
    if has_names(y):
        names = column_names(as_frame(y, "y"))
    values = values.reshape(len(values), -1)
    return labelled(_certain(values), names, index_of(X))


def of_all_rows(table: Any, y: Any) -> JointDistribution:
    """Return a table as a forecast of its own complete rows."""
    frame = as_frame(table, "y").dropna()
    values = numeric_matrix(frame, "The point forecast {!r}", allow_missing=False)
    if has_names(table) and frame.shape[1] > 1:
        names = column_names(frame)
    else:
        names = column_names(as_frame(y, "y"))
    labels = None if index_of(table) is None else frame.index
    return labelled(_certain(values), names, labels)


def _by_origin(table: Any, like: JointDistribution) -> Any:
    """Put a table that has several forecasts of a time in the order of the forecast's rows."""
    frame = as_frame(table, "y")
    if "origin" in frame.index.names:
        frame = frame.reset_index("origin")
    origins = frame.get("origin")
    frame = frame.drop(columns="origin", errors="ignore")

    if origins is None or like.origin is None:
        is_wide = series_key(frame, like.names) is None
        is_repeated = has_time_index(frame) and frame.index.has_duplicates
        if is_wide and is_repeated and not frame.index.equals(like.index):
            raise ValueError("Their times repeat, so they need a column called 'origin'.")
        return table if origins is None else frame

    origin_times = as_times(origins, "origin")
    times = read_times(frame, what="The table")
    keys = pd.MultiIndex.from_arrays([origin_times, times])
    values = frame.drop(columns=time_columns(frame), errors="ignore")
    values = values.set_axis(keys)

    series = series_key(frame, like.names)
    if series is not None:
        # A long table gets a column for each series.
        labels = column_or_level(frame, series, "series").to_numpy()
        values = values.drop(columns=series, errors="ignore")
        values = values.set_index(labels, append=True)
        values = values.squeeze(axis=1).unstack()

    has_one_origin_per_time = values.index.get_level_values(1).is_unique
    if has_one_origin_per_time:
        return values.droplevel(0)
    wanted = pd.MultiIndex.from_arrays([like.origin, like.index])
    return values.reindex(wanted).set_axis(like.index)


def values_in(table: Any, like: JointDistribution, name: str, missing: str) -> Array:
    """Return a table's values in the rows of a forecast. One column may have any name."""
    try:
        table = _by_origin(table, like)
        table, labels = paired_by_time(like, table)
        if index_of(table) is not None:
            table = as_frame(table, "y")
            if table.shape[1] == len(like.names) == 1:
                table = table.set_axis(like.names, axis=1)
            has_times = is_time_index(table.index) and table.index.is_unique
            if missing == "drop" and has_times and labels is not None:
                table = table.reindex(labels.unique())
        return outcomes_for(like, table, allow_missing=missing == "drop")
    except ValueError as error:
        raise ValueError(
            f"The point forecasts {name!r} need a value for each row and series, as y does; or "
            f'to score only the rows that they have, give missing="drop". They are read as y '
            f"would be, and so are called that here: {error}"
        ) from None


def with_tables_as_forecasts(
    models: dict[str, Any], like: JointDistribution, missing: str
) -> dict[str, Any]:
    """Read each table in the rows of ``like``. A row that one lacks is left out for every model."""
    values = {}
    forecasts = dict(models)
    for name, model in models.items():
        if is_table(model):
            values[name] = values_in(model, like, name, missing)
            forecasts[name] = with_law(like, _certain(values[name]))

    stacked = np.array(list(values.values()))  # (tables, rows, series)
    has_gap = np.isnan(stacked).any(axis=(0, 2))
    is_whole = ~has_gap
    if is_whole.all():
        return forecasts
    if not is_whole.any():
        raise ValueError(f"The point forecasts {listing(values)} have none of the others' rows.")

    for name, dist in forecasts.items():
        if len(dist) == len(like):
            forecasts[name] = dist[is_whole]
    return forecasts
