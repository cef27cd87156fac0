"""Split a forecaster's forecast into its reasons."""

import warnings
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._distributions.core.maps import Affine, IncreasingMap
from skmvgam._forecaster.composition import reach_forecaster
from skmvgam._forecaster.data.calendar import own_tables
from skmvgam._forecaster.data.covariates import source_of
from skmvgam._forecaster.model.centre import PointForecast
from skmvgam._forecaster.model.means import MeanModel
from skmvgam._forecaster.model.model import ForecastModel
from skmvgam._input.table import Table
from skmvgam._utils.arrays import Array
from skmvgam._utils.parallel import blas_threads

_LEVEL = "level"
_CALENDAR = "calendar"
_REGRESSOR = "regressor"
_RECENT_ERRORS = "recent errors"
_OTHER_EXPERTS = "other experts"
_BOUNDS = "bounds"
_SHORT = 1e-5


def _label(covariate: str) -> str:
    """A covariate may have the name of one of the fixed parts."""
    is_taken = covariate in (_LEVEL, _CALENDAR, _RECENT_ERRORS, _OTHER_EXPERTS, _BOUNDS)
    return f"{covariate} (X)" if is_taken else covariate


def _observed_by(mean_model: MeanModel, j: int) -> list[str]:
    """Return the covariates of one series that are known only up to the origin."""
    nowcast = mean_model.nowcasts[j]
    if not nowcast:
        return []
    covariates = mean_model.covariates
    used = {source_of(column, covariates.names) for column in nowcast.columns}
    flagged = zip(covariates.names, covariates.is_observed, strict=True)
    return [name for name, is_observed in flagged if is_observed and name in used]


def _parts_of_mean(mean_model: MeanModel, j: int, table: Table) -> dict[str, Array]:
    """Return the level, the calendar and each covariate. A term of several is shared equally."""
    mean = mean_model.means[j]
    parts: dict[str, Array] = defaultdict(lambda: np.zeros(len(table)))
    parts[_LEVEL] += mean.level
    parts[_CALENDAR] += 0  # so that it comes second, even if no term adds to it

    covariates = mean_model.covariates.names
    for columns, values in mean.parts(table):
        sources = {source_of(column, covariates) for column in columns}
        names = sorted(name for name in sources if name is not None)
        if names:
            labels = [_label(name) for name in names]
        elif columns:
            labels = [_CALENDAR]
        else:
            labels = [_REGRESSOR]
        for label in labels:
            parts[label] += values / len(labels)
    return dict(parts)


def _medians(model: ForecastModel, point: PointForecast) -> Array:
    """Return the medians, ``(n, d)``."""
    law = model.law(point)
    (medians,) = law.quantile(np.array([0.5]))
    return medians


def _free_medians(model: ForecastModel, point: PointForecast) -> Array:
    """Return the medians ``(n, d)`` before any bounds."""
    unbounded = np.full((1, 1), np.inf)
    transform = replace(point.transform, lower=-unbounded, upper=unbounded)
    return _medians(model, point._replace(transform=transform))


def _in_own_units(parts: dict[str, Array], unwarp: IncreasingMap) -> dict[str, Array]:
    """Take parts that add up on the warped scale to ones that add up in the series' units.

    The level and the calendar make the usual value for that time. The other parts share the way
    from there to the median in proportion, so each is multiplied by the slope of that chord.
    """
    level = parts[_LEVEL]
    usual = level + parts[_CALENDAR]
    total = sum(parts.values(), start=0 * level)

    # A chord of no length has the slope of a very short one.
    short_step = _SHORT * (1 + np.abs(usual))
    step = np.where(total == usual, short_step, total - usual)
    points = np.column_stack([level, usual, usual + step])
    at_level, at_usual, at_end = unwarp(points).T
    slopes = (at_end - at_usual) / step

    scaled = {name: slopes * values for name, values in parts.items()}
    scaled[_LEVEL] = at_level
    scaled[_CALENDAR] = at_usual - at_level
    return scaled


def decompose(model: Any, X: Any = None, *, origin: Any = None) -> pd.DataFrame:
    """Split each series' forecast into its level, calendar, covariates and recent errors.

    The parts are in the series' own units, and add up to the forecast's median.

    Parameters
    ----------
    model : fitted Forecaster
        Alone, or inside pipelines and searches.
    X : DataFrame or array-like of shape (n, n_features), default=None
        The rows to forecast, as in `~skmvgam.Forecaster.predict_dist`.
    origin : time, default=None
        Explain the forecast that was made when this was ``last_time_``. It must be among the rows
        that `~skmvgam.Forecaster.update` can still correct. If measured covariates have since
        replaced those that were forecast, give the forecast ones as ``X``.

    Returns
    -------
    DataFrame of shape (n, n_parts)
        Columns are ``(series, part)``. The ``"level"`` is that at the end of training, and
        ``"recent errors"`` has all that the outcomes have since added to it. A covariate's part
        includes its running means, and its interactions with the calendar. One with another
        covariate is shared equally, and so is what the ``observed`` ones say. A user's own
        regressor is the single part ``"regressor"``. Those parts make up the additive expert's
        median, and ``"other experts"`` is how far a pool moves it. Where a bound holds the median,
        there is a last part, ``"bounds"``.

    Examples
    --------
    >>> from skmvgam import Forecaster
    >>> from skmvgam.datasets import make_net_demand
    >>> from skmvgam.inspection import decompose
    >>> data = make_net_demand(n_days=20, n_regions=1, random_state=0)
    >>> weather = data.X[["temp_R01"]]
    >>> model = Forecaster(12).fit(weather[:-12], data.y[:-12])
    >>> list(decompose(model, weather[-12:])["R01"])
    ['level', 'calendar', 'temp_R01', 'recent errors', 'other experts']
    """
    live, X = reach_forecaster(model, X, "decompose")
    if origin is not None:
        live = live.as_of(origin)
    mean_model = live.mean_model

    with blas_threads():
        rows = live.layout.read(X, None)[0]
        made = live.ahead(rows)
        point = made.point
        unpooled = point._replace(pooled=None)
        additive = _free_medians(live.model, unpooled)
        free = _free_medians(live.model, point)
        medians = _medians(live.model, point)
    for note in made.notes:
        warnings.warn(note, UserWarning, stacklevel=2)

    tables = own_tables(point.columns, mean_model.names, len(made.targets))
    warped = mean_model.warped(additive)
    columns: dict[tuple[str, str], Array] = {}
    for j, name in enumerate(mean_model.names):
        parts = _parts_of_mean(mean_model, j, tables[j])
        observed = _observed_by(mean_model, j)
        for column in observed:
            parts[_label(column)] = point.of_nowcasts[:, j] / len(observed)
        parts[_RECENT_ERRORS] = warped[:, j] - sum(parts.values())

        unwarp = mean_model.warps.maps[j]
        if not isinstance(unwarp, Affine):
            parts = _in_own_units(parts, unwarp)

        if point.pooled is not None:
            parts[_OTHER_EXPERTS] = free[:, j] - sum(parts.values())
        is_held = medians[:, j] != free[:, j]
        if is_held.any():
            parts[_BOUNDS] = medians[:, j] - sum(parts.values())

        for part, values in parts.items():
            columns[name, part] = values

    frame = pd.DataFrame(columns, index=made.index)
    return frame.rename_axis(columns=["series", "part"])
