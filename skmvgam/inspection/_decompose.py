"""Split a forecaster's forecast into its reasons."""

import warnings
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._forecaster.centre import Centre, table_of
from skmvgam._forecaster.composition import reach_forecaster
from skmvgam._forecaster.covariates import source_of
from skmvgam._input.table import Table
from skmvgam._utils.arrays import Array
from skmvgam._utils.parallel import blas_threads

_LEVEL = "level"
_CALENDAR = "calendar"
_REGRESSOR = "regressor"
_RECENT_ERRORS = "recent errors"


def _parts_of_mean(centre: Centre, j: int, table: Table) -> dict[str, Array]:
    """Return the level, the calendar and each covariate. A term of several is shared equally."""
    mean = centre.means[j]
    parts: dict[str, Array] = defaultdict(lambda: np.zeros(len(table)))
    parts[_LEVEL] += mean.level
    parts[_CALENDAR] += 0
    for columns, values in mean.parts(table):
        sources = {source_of(column, centre.covariates.names) for column in columns}
        names = sorted(name for name in sources if name is not None)
        # A covariate may have the name of one of the fixed parts.
        labels = [
            f"{name} (X)" if name in (_LEVEL, _CALENDAR, _RECENT_ERRORS) else name for name in names
        ]
        labels = labels or [_CALENDAR if columns else _REGRESSOR]
        for label in labels:
            parts[label] += values / len(labels)
    return dict(parts)


def decompose(model: Any, X: Any = None) -> pd.DataFrame:
    """Split each series' forecast into its level, calendar, covariates and recent errors.

    The parts add up to the forecast's median, before any bounds, and on the warped scale if
    ``summary()`` names a warp for that series.

    Parameters
    ----------
    model : fitted Forecaster
        Alone, or inside pipelines and searches.
    X : DataFrame or array-like of shape (n, n_features), default=None
        The rows to forecast, as in `~skmvgam.Forecaster.predict_dist`.

    Returns
    -------
    DataFrame of shape (n, n_parts)
        Columns are ``(series, part)``. The ``"level"`` is that at the end of training, and
        ``"recent errors"`` has all that the outcomes have since added to it. A covariate's part
        includes its running means, and its interactions with the calendar. One with another
        covariate is shared equally. A user's own regressor is the single part ``"regressor"``.

    Examples
    --------
    >>> from skmvgam import Forecaster
    >>> from skmvgam.datasets import make_net_demand
    >>> from skmvgam.inspection import decompose
    >>> data = make_net_demand(n_days=20, n_regions=1, random_state=0)
    >>> weather = data.X[["temp_R01"]]
    >>> model = Forecaster(12).fit(weather[:-12], data.y[:-12])
    >>> list(decompose(model, weather[-12:])["R01"])
    ['level', 'calendar', 'temp_R01', 'recent errors']
    """
    operation, X = reach_forecaster(model, X, "decompose")
    centre = operation.model.centre
    with blas_threads():
        issue = operation.ahead(operation.layout.read(X, None)[0])
        maps = operation.model.spread.maps(issue.outlook)
    for note in issue.notes:
        warnings.warn(note, UserWarning, stacklevel=2)

    table = table_of(issue.outlook.columns, len(issue.targets))
    columns: dict[tuple[str, str], Array] = {}
    for j, name in enumerate(centre.names):
        parts = _parts_of_mean(centre, j, table)
        median = maps[j](np.zeros((1, 1)))[:, 0]
        parts[_RECENT_ERRORS] = median - sum(parts.values())
        columns |= {(name, part): values for part, values in parts.items()}
    return pd.DataFrame(columns, issue.index).rename_axis(columns=["series", "part"])
