"""Score several forecasters on the same rows."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd

from skmvgam import metrics as scores
from skmvgam._distributions.core.base import UnresolvedLevelError
from skmvgam._distributions.core.elliptical import Elliptical
from skmvgam._distributions.public.base import aggregate_outcomes, labelled, law_of, with_row_labels
from skmvgam._distributions.public.labels import (
    Labelled,
    groups_of,
    outcomes_for,
    paired_by_time,
    row_labels_of,
)
from skmvgam._distributions.public.paths import PathDistribution
from skmvgam._distributions.sums.source import Source
from skmvgam._forecaster.composition import by_time
from skmvgam._input.frames import Columns, as_column, as_frame, take_rows_of
from skmvgam._input.parameters import check_integer, is_integer
from skmvgam._input.splits import read_splits
from skmvgam._input.time.finding import check_no_other_times, find_times, has_time_index, read_times
from skmvgam._input.time.frequencies import is_frequency
from skmvgam._input.time.stamps import is_time_index
from skmvgam._utils.arrays import Array
from skmvgam._utils.parallel import run_tasks
from skmvgam.distributions import JointDistribution, NoDensityError
from skmvgam.model_selection._aligned import Backtests, reader_of, shared_column
from skmvgam.model_selection._backtest import backtest, count_rows, row_labels, run_backtest
from skmvgam.model_selection._blocks import block_numbers
from skmvgam.model_selection._comparison import Bootstrap, Comparison, comparison_of, split_into
from skmvgam.model_selection._reduced import on_reduced_rows, reduced_rows
from skmvgam.model_selection._split import timed_table

# So many are more accurate than a thousand independent draws.
_SOBOL_POINTS = 256
_TABLE: dict[str, Callable[..., Any]] = {
    "log_score": scores.log_score,
    "marginal_log_score": scores.marginal_log_score,
    "crps": scores.crps,
    "pinball_0.001": partial(scores.pinball_loss, q=0.001),
    "pinball_0.999": partial(scores.pinball_loss, q=0.999),
    "variogram_0.5": partial(scores.variogram_score, p=0.5, n_samples=_SOBOL_POINTS),
    "variogram_1": partial(scores.variogram_score, p=1, n_samples=_SOBOL_POINTS),
    "coverage_0.9": partial(scores.coverage, level=0.9),
}
# Few enough rows that a sampled forecast keeps its points for all the scores.
_NUMBERS_PER_TASK = 2048
_MOST_PER_TASK = 16_384


def _positions(dist: JointDistribution, labels: pd.Index, tested: Array | None, name: str) -> Array:
    """Where a forecast's rows stand in the data."""
    if tested is not None:
        if dist.index.equals(labels[tested]):
            return tested
        raise ValueError(
            f"The backtest {name!r} does not cover the same test rows as cv or the others."
        )

    if dist.index.equals(labels):
        return np.arange(len(labels))
    if row_labels_of(dist) is None or not labels.is_unique:
        raise ValueError(
            f"The rows of {name!r} cannot be found by label. Pass the cv that made it."
        )
    positions = labels.get_indexer(dist.index)
    if (positions < 0).any():
        absent = dist.index[positions.argmin()]
        raise ValueError(f"{name!r} has the row {absent}, which X does not.")
    return positions


def _score_rows(shared: tuple[Any, ...], task: tuple[int, Array, JointDistribution]) -> Array:
    """Each metric in each row, ``(metrics, rows)``, with NaN where the forecast cannot give it."""
    metrics, missing = shared
    seed, y, dist = task
    offered = {"random_state": seed, "missing": missing}

    shape = (len(metrics), len(y))
    values = np.full(shape, np.nan)
    for row, metric in zip(values, metrics.values(), strict=True):
        accepted = signature(metric).parameters
        options = {name: value for name, value in offered.items() if name in accepted}
        with suppress(NoDensityError, UnresolvedLevelError):
            row[:] = metric(y, dist, per_row=True, **options)
    return values


def _losses(
    dist: JointDistribution,
    y: Any,
    aggregate: Any,
    metrics: Mapping[str, Callable[..., Any]],
    missing: str,
    n_jobs: int | None,
) -> Array:
    """Score one forecast against the outcomes of its own rows, in tasks: ``(metrics, rows)``."""
    unlabelled = with_row_labels(dist, None)
    outcomes = outcomes_for(unlabelled, y, allow_missing=missing == "drop")
    if aggregate is not None:
        outcomes, dist = aggregate_outcomes(outcomes, dist, aggregate)

    has_closed_form = isinstance(law_of(dist), Source | Elliptical)
    n_numbers = _MOST_PER_TASK if has_closed_form else _NUMBERS_PER_TASK
    size = max(n_numbers // len(dist.names), 1)
    tasks = []
    for start in range(0, len(dist), size):
        rows = slice(start, start + size)
        tasks.append((start, outcomes[rows], dist[rows]))
    parts = run_tasks(_score_rows, (metrics, missing), tasks, n_jobs=n_jobs)
    return np.hstack(parts)


def _times_of(X: Any, y: Any, time: Any, block: Any) -> pd.DatetimeIndex | None:
    """The times of all rows, from X or else from y. Only a duration as the block requires them."""
    times = find_times(X, time)
    if times is not None:
        check_no_other_times(X, time)
        return times
    if has_time_index(y):
        return read_times(y, what="y")
    if block is None or is_integer(block):
        return None
    return read_times(X)


def _in_order_of(first: JointDistribution, dist: JointDistribution, name: str) -> JointDistribution:
    """A forecast of the same responses as the first. Unnamed ones go by position."""
    if dist.names == first.names:
        return dist

    d = len(first.names)
    unnamed = [f"y{j}" for j in range(d)]
    is_either_unnamed = unnamed in (dist.names, first.names)
    if len(dist.names) == d and is_either_unnamed:
        return labelled(law_of(dist), first.names, row_labels_of(dist))
    if set(dist.names) != set(first.names):
        raise ValueError(f"{name!r} forecasts other responses than the models before it.")
    return dist.select(first.names)


def _wide(X: Any, outcomes: pd.DataFrame, by: Any, time: Any) -> pd.DataFrame:
    """Return what is needed of a long table, in the rows of its outcomes by time."""
    is_column = isinstance(by, str) and by in Columns(as_frame(X))
    needed = {}
    if is_column:
        needed[by] = shared_column(X, by, time)
    return outcomes[[]].assign(**needed)


def _groups(
    by: Any, dist: JointDistribution, X: Any, times: pd.DatetimeIndex | None, tested: Array
) -> tuple[list[Array], pd.Index]:
    """``by`` may also be a column of ``X``, or a label for each of its rows."""
    columns = Columns(as_frame(X))
    n_rows = len(columns.frame)
    if isinstance(by, str) and by in columns:
        by = pd.Index(columns[by])

    if is_frequency(by):
        # A lead is counted from the origin, which may be a number of rows.
        is_origin_a_count = dist.origin is not None and not is_time_index(dist.origin)
        counts_rows = by == "lead" and is_origin_a_count
        if times is not None and not counts_rows:
            dist = with_row_labels(dist, times[tested])
    elif not isinstance(by, pd.Series) and np.shape(by) == (n_rows,):
        if hasattr(by, "to_list"):
            by = as_column(by)
        by = pd.Index(by)[tested]
    return groups_of(dist, by)


def _backtested(
    models: Mapping[str, Any], X: Any, y: Any, cv: Any, running: dict[str, Any]
) -> dict[str, Any]:
    """Return the models, with a backtest in place of each that is not yet a forecast."""
    forecasts: dict[str, Any] = {}
    for name, model in models.items():
        if isinstance(model, Labelled):
            forecasts[name] = model
        else:
            forecasts[name] = backtest(model, X, y, cv=cv, **running)
    return forecasts


def _is_forecast_by_time(model: Any) -> bool:
    return isinstance(model, Labelled) and is_time_index(model.index)


def _loss_table(
    losses: list[Array], metrics: list[str], models: list[str], index: pd.Index
) -> pd.DataFrame:
    """Join each model's losses, ``(metrics, rows)``, in the columns ``(score, model)``."""
    columns = pd.MultiIndex.from_product([metrics, models], names=["score", "model"])
    by_score_and_model = np.stack(losses, axis=1)
    values = by_score_and_model.reshape(len(columns), -1)
    return pd.DataFrame(values.T, index=index, columns=columns)


def compare(
    models: Mapping[str, Any],
    X: Any,
    y: Any,
    *,
    cv: Any = None,
    origins: Any = None,
    aggregate: Any = None,
    metrics: Mapping[str, Callable[..., Any]] | None = None,
    by: Any = None,
    block: Any = None,
    time: Any = None,
    n_resamples: int = 2000,
    missing: str = "raise",
    random_state: Any = 0,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> Comparison:
    """Backtest several forecasters, and score them on the same rows.

    Parameters
    ----------
    models : dict
        ``{name: estimator or backtest}``. Forecasts of totals or peaks, from ``reduce``, are scored
        against the same function of ``y``. A table of point forecasts, or beside a distribution any
        regressor, is scored on the others' rows. Its CRPS is its absolute error. A table with
        several forecasts of a time needs a column ``"origin"``.
    X : DataFrame or array-like of shape (n, n_features)
        The covariates.
    y : DataFrame or array-like of shape (n,) or (n, d)
        The responses.
    cv : int, splitter or list of splits, default=None
        The folds. Not needed if every model is a finished backtest.
    origins : Schedule, str, Timedelta or list of times, default=None
        When the estimators' forecasts are issued, as in `backtest`.
    aggregate : dict or array-like of shape (k, d), default=None
        Score these combinations of the responses; see `JointDistribution.aggregate`.
    metrics : dict, default=None
        ``{name: f(y, dist, per_row=True)}``. By default the joint and marginal log scores, CRPS,
        pinball losses at 0.001 and 0.999, variogram scores of order 0.5 and 1, and 90% coverage.
    by : str or array-like, default=None
        Split the table and the differences by a column of ``X``; by a label for each row of ``X``
        or each test row; or as in `~skmvgam.inspection.calibration`, such as by ``"lead"``.
    block : str, Timedelta or int, default=None
        The bootstrap's block length, as a duration or in rows. By default a week, or without
        timestamps the square root of the number of test rows; and longer for a score whose
        differences are still autocorrelated from one such block to the next.
    time : str, default=None
        The timestamp column; by default that of ``cv``, the time index, or the only such column.
    n_resamples : int, default=2000
        The number of bootstrap resamples.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` scores the outcomes that are observed.
    random_state : int, Generator or None, default=0
        The seed of the bootstrap.
    n_jobs : int, default=None
        The number of joblib workers.
    verbose : int, default=0
        Show progress bars.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> from sklearn.linear_model import Ridge
    >>> from skmvgam import MCDCovarianceRegressor, MeanGAMRegressor
    >>> from skmvgam.datasets import make_net_demand
    >>> from skmvgam.model_selection import RollingOriginSplit, compare
    >>> data = make_net_demand(n_days=120, n_regions=2, random_state=0)
    >>> models = {
    ...     "ridge": MCDCovarianceRegressor(Ridge(), variance="1"),
    ...     "additive": MeanGAMRegressor("s(tod) + s(wsp100_{y})"),
    ... }
    >>> X = data.X[["tod", "wsp100_R01", "wsp100_R02"]]
    >>> result = compare(models, X, data.y, cv=RollingOriginSplit("2014-02-01"))
    >>> result.table.shape
    (2, 8)
    >>> bool(result.differences("crps", baseline="ridge")["upper"].item() < 0)
    True
    """
    if not isinstance(models, Mapping) or not models:
        raise ValueError("models must be a dict with at least one estimator or backtest.")
    if metrics is not None and not isinstance(metrics, Mapping):
        raise TypeError('metrics must be a dict of functions, such as {"crps": crps}.')
    check_integer("n_resamples", n_resamples, 1)
    metrics = dict(metrics or _TABLE)
    X = timed_table(X, y)
    if time is None:
        time = getattr(cv, "time", None)

    reader = reader_of(models, X, y, time)
    running = {"n_jobs": n_jobs, "verbose": verbose}
    backtests = Backtests(X, y, cv, origins, time, running)
    if backtests.are_needed(models):
        models = backtests.finished(models, missing)
        cv = None

    long = by_time(reader, X, y)
    if long.has_other_rows:
        # Forecasters give a row for each time, so they are scored against the wide table.
        models = _backtested(models, X, y, cv, running)
        X = _wide(X, long.outcomes, by, time)
        y = long.outcomes
        cv = None
        time = None

    if all(_is_forecast_by_time(model) for model in models.values()):
        first_model = next(iter(models.values()))
        wide, _ = paired_by_time(first_model, y)
        n_times = len(as_frame(wide, "y"))
        if n_times < len(as_frame(y, "y")):
            X = _wide(X, wide, by, time)
            y = wide
            time = None

    if any(reduced_rows(model, y) is not None for model in models.values()):
        models, X, y = on_reduced_rows(models, X, y, missing)
        cv = None

    n_rows = count_rows(X, y)
    labels = row_labels(X, y)
    times = _times_of(X, y, time, block)
    splits = [] if cv is None else read_splits(cv, X, y, n_rows, "cv")
    tested = None
    if splits:
        tested = np.concatenate([test for _, test in splits])

    forecasts: dict[str, JointDistribution] = {}
    losses = []
    for name, model in models.items():
        dist = model.rows if isinstance(model, PathDistribution) else model
        if not isinstance(dist, JointDistribution):
            if not splits:
                raise ValueError(f"{name!r} is not a finished backtest, so compare needs cv.")
            progress = str(name) if verbose else None
            dist = run_backtest(
                estimator=model,
                X=X,
                y=y,
                cv=cv,
                splits=splits,
                params=None,
                n_jobs=n_jobs,
                progress=progress,
            )
        forecasts[name] = dist

        is_by_time = times is not None and is_time_index(dist.index) and not is_time_index(labels)
        sought_in = times if is_by_time else labels
        tested = _positions(dist, sought_in, tested, name)
        first = next(iter(forecasts.values()))
        dist = _in_order_of(first, dist, name)
        outcomes = take_rows_of(y, tested)
        losses.append(_losses(dist, outcomes, aggregate, metrics, missing, n_jobs))
    assert tested is not None

    frame = _loss_table(losses, list(metrics), list(models), labels[tested])
    blocks = block_numbers(times, tested, block)
    bootstrap = Bootstrap(n_resamples, random_state, follows_autocorrelation=block is None)
    comparison = comparison_of(frame, forecasts, blocks, bootstrap)
    if by is None:
        return comparison

    groups, keys = _groups(by, first, X, times, tested)
    parts = []
    for rows in groups:
        part = comparison_of(frame.iloc[rows], forecasts, blocks[rows], bootstrap)
        parts.append(part)
    keys = keys.rename(keys.name or "group")
    return split_into(comparison, keys, parts)
