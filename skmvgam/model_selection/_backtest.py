"""Refit at every origin, and collect the forecasts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._compose.base import forecast, require_distribution
from skmvgam._distributions.public.base import as_backtest
from skmvgam._distributions.public.labels import is_forecasters
from skmvgam._forecaster.composition import by_time
from skmvgam._input.frames import as_frame, index_of, take_rows_of
from skmvgam._input.pairing import check_same_rows, is_default_index
from skmvgam._input.splits import read_splits
from skmvgam._input.time.finding import times_if_clear
from skmvgam._utils.arrays import Array
from skmvgam._utils.parallel import run_tasks
from skmvgam.distributions import JointDistribution, concatenate
from skmvgam.model_selection._scheduled import Folds, backtest_at, fit_on
from skmvgam.model_selection._split import origins_of, timed_table


def _forecast_fold(shared: tuple[Any, ...], split: tuple[Array, Array]) -> JointDistribution:
    """Fit a clone on one fold's training rows, and forecast its test rows."""
    estimator, X, y, params = shared
    train, test = split
    fitted = fit_on(estimator, X, y, params, train)
    return forecast(fitted, take_rows_of(X, test), take_rows_of(y, test))


def count_rows(X: Any, y: Any) -> int:
    """The number of rows, once ``X`` and ``y`` are known to pair up."""
    n_rows = len(as_frame(X))
    n_outcomes = len(as_frame(y, "y"))
    if n_rows != n_outcomes:
        raise ValueError(f"X and y have inconsistent numbers of rows: {n_rows} and {n_outcomes}.")
    check_same_rows(index_of(X), index_of(y), ("X", "y"))
    of_X, of_y = times_if_clear(X), times_if_clear(y)
    if of_X is not None and of_y is not None and (is_other := of_X != of_y).any():
        row = is_other.argmax()
        raise ValueError(
            f"The times of X and y differ: in row {row} they are {of_X[row]} and {of_y[row]}. "
            "Make them the index of both, and align them: X.reindex(y.index)."
        )
    return n_rows


def row_labels(X: Any, y: Any) -> pd.Index:
    labels = (index for index in (index_of(X), index_of(y)) if index is not None)
    return next(labels, pd.RangeIndex(len(as_frame(X))))


def run_backtest(
    estimator: Any,
    X: Any,
    y: Any,
    cv: Any,
    splits: Sequence[tuple[Array, Array]],
    params: dict[str, Any] | None,
    n_jobs: int | None,
    progress: str | None,
) -> JointDistribution:
    """As `backtest`, for splits that have been read already."""
    require_distribution(estimator)
    shared = (estimator, X, y, params or {})
    parts = run_tasks(_forecast_fold, shared, splits, n_jobs=n_jobs, progress=progress)
    tested = np.concatenate([test for _, test in splits])
    labels = row_labels(X, y)
    dist = concatenate(parts)
    if not is_forecasters(dist):
        origins = origins_of(cv, X, labels, splits)
    elif by_time(estimator, X, y).has_other_rows:
        return dist
    elif len(dist) == len(tested):
        origins = None
    else:
        raise ValueError(
            "A fold tests one time in several rows, but a Forecaster gives one for each."
        )
    return as_backtest(dist, labels[tested], origins, is_default_index(labels))


def backtest(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    cv: Any,
    origins: Any = None,
    params: dict[str, Any] | None = None,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> JointDistribution:
    """Fit a clone on each fold's training rows, and forecast its test rows.

    A `~skmvgam.Forecaster` or an adaptive model replays them.

    Parameters
    ----------
    estimator : estimator
        Anything that `~skmvgam.predict_dist` can reach.
    X : DataFrame or array-like of shape (n, n_features)
        The covariates. For a forecaster it may be None.
    y : DataFrame or array-like of shape (n,) or (n, d)
        The responses.
    cv : int, splitter or list of splits
        The folds; usually a `RollingOriginSplit`.
    origins : Schedule, str, Timedelta or list of times, default=None
        When forecasts are issued, as in `~skmvgam.Forecaster.replay`. Each is made by the
        latest fit that ends by its origin, also where its rows lie in the next.
    params : dict, default=None
        Arguments for ``fit``, such as ``sample_weight``. Those with ``n`` rows are split too.
    n_jobs : int, default=None
        The number of folds to fit at once. By default the estimator's own ``n_jobs`` applies.
    verbose : int, default=0
        Show a progress bar.

    Returns
    -------
    JointDistribution
        All test rows, fold after fold. Its ``index`` has their labels, or positions for arrays,
        and its ``origin`` says when each was forecast. Scores find its rows in ``y`` by themselves.
        A long table gives a row for each time. With ``origins``, it has the rows of each forecast.

    Examples
    --------
    >>> from skmvgam import MeanGAMRegressor
    >>> from skmvgam.datasets import make_net_demand
    >>> from skmvgam.metrics import crps
    >>> from skmvgam.model_selection import RollingOriginSplit, backtest
    >>> data = make_net_demand(n_days=28, n_regions=2, random_state=0)
    >>> cv = RollingOriginSplit("2014-01-15", step="7D")
    >>> dist = backtest(MeanGAMRegressor("s(tod)"), data.X, data.y, cv=cv)
    >>> len(dist), crps(data.y, dist) > 0
    (672, True)
    """
    X = timed_table(X, y)
    splits = read_splits(cv, X, y, count_rows(X, y), "cv")
    progress = "Backtest" if verbose else None
    if origins is None:
        return run_backtest(estimator, X, y, cv, splits, params, n_jobs, progress)
    require_distribution(estimator)
    folds = Folds.of(X, y, splits, getattr(cv, "time", None))
    return backtest_at(estimator, folds, origins, params or {}, n_jobs=n_jobs, progress=progress)
