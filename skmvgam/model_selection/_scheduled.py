"""Backtests whose forecasts are issued at given origins, and so may reach into the next fold.

A forecast is made by the latest fit that ends by its origin, so no model has seen a row after that.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import clone

from skmvgam._compose.base import forecast, is_adaptive, transform_through, unwrap
from skmvgam._compose.rows import with_times_for
from skmvgam._distributions.public.base import (
    JointDistribution,
    concatenate,
    labelled,
    law_of,
    with_origins,
)
from skmvgam._forecaster.composition import forecaster_in
from skmvgam._forecaster.data.schedule import InFold, NoTargetsError, read_origins
from skmvgam._forecaster.data.timetable import Timetable
from skmvgam._input.frames import as_frame, take_rows_of
from skmvgam._input.time.finding import find_times, read_times
from skmvgam._utils.arrays import Array, grouped
from skmvgam._utils.parallel import run_tasks
from skmvgam.model_selection._points import is_regressor

Splits = Sequence[tuple[Array, Array]]


def fit_on(estimator: Any, X: Any, y: Any, params: dict[str, Any], rows: Array) -> Any:
    """Fit a clone to some rows. The arguments that have a value for each row are split too."""
    n_rows = len(as_frame(X))
    if is_regressor(estimator):
        # A plain regressor takes no missing outcome, and one series as a vector.
        outcomes = as_frame(y, "y")
        is_complete = outcomes.iloc[rows].notna().all(axis=1)
        rows = rows[is_complete]
        if outcomes.shape[1] == 1:
            y = outcomes.iloc[:, 0]

    own_params = dict(params)
    for name, value in params.items():
        is_by_row = np.shape(value)[:1] == (n_rows,)
        if is_by_row:
            own_params[name] = take_rows_of(value, rows)

    X_train = take_rows_of(X, rows)
    y_train = take_rows_of(y, rows)
    return clone(estimator).fit(X_train, y_train, **own_params)


class Folds(NamedTuple):
    """The tables, their times, and the splits."""

    X: Any
    y: Any
    times: pd.DatetimeIndex
    splits: Splits

    @classmethod
    def of(cls, X: Any, y: Any, splits: Splits, time: Any) -> Self:
        """Read the times from ``X`` or else from ``y``. Each fold must train on the past."""
        times = find_times(X, time)
        if times is None:
            times = read_times(y, what="y")
        for train, test in splits:
            last_trained = times[train].max()
            first_tested = times[test].min()
            if last_trained >= first_tested:
                raise ValueError(
                    "origins need folds that train on the past, as RollingOriginSplit's do."
                )
        return cls(X, y, times, splits)

    @property
    def tested(self) -> Array:
        tests = [test for _, test in self.splits]
        return np.unique(np.concatenate(tests))

    def origins_in(self, test: Array, origins: Any) -> InFold:
        start = self.times[self.tested].min()
        end = self.times[test].max()
        return InFold(origins, start, end)


class TargetRows(NamedTuple):
    """The rows to forecast, as their times, their origins and their leads."""

    index: pd.Index
    origin: pd.Index
    lead: pd.Index

    @classmethod
    def of(cls, folds: Folds, origins: Any) -> Self:
        """Without a horizon, a forecast that has no targets reaches to the next origin."""
        distinct_times = folds.times.unique().sort_values()
        timetable = Timetable.of(distinct_times, tz=None)
        positions = timetable.positions(folds.times, "X")
        tested = np.unique(positions[folds.tested])

        pairs = []
        for train, test in folds.splits:
            own = folds.origins_in(test, origins)
            last_trained = positions[train].max()
            last_tested = positions[test].max()
            issued = read_origins(own, timetable, zone=None, last=last_trained, end=tested[-1])
            reached = np.append(issued.origins, last_tested)[1:]
            pairs.append(issued.pairs(tested, reached))

        starts, places = np.hstack(pairs)
        targets = tested[places]
        return cls(
            index=timetable.labels(targets),
            origin=timetable.labels(starts).rename("origin"),
            lead=timetable.lengths(targets - starts),
        )


def _replay_fold(shared: tuple[Any, ...], split: tuple[Array, Array]) -> JointDistribution | None:
    """Return the forecasts that are issued in one fold, or None if they have no targets."""
    estimator, folds, params, origins = shared
    train, test = split
    fitted = fit_on(estimator, folds.X, folds.y, params, train)
    steps, forecaster = unwrap(fitted)

    # The replay runs on through the later folds, which the last forecasts may reach.
    tested = folds.tested
    start = folds.times[test].min()
    rows = tested[folds.times[tested] >= start]
    X = take_rows_of(folds.X, rows)
    y = take_rows_of(folds.y, rows)
    transformed = transform_through(steps, X)
    X = with_times_for(forecaster, transformed, X)
    try:
        return forecaster.replay(X, y, origins=folds.origins_in(test, origins))
    except NoTargetsError:
        return None


def predict_at(estimator: Any, X: Any) -> JointDistribution:
    if is_adaptive(estimator):
        raise ValueError(
            "An adaptive model takes no origins, since its delay says what each forecast knows. "
            "Backtest it by itself, and take the same rows of both with dist.loc[...]."
        )
    return forecast(estimator, X)


def _predict_fold(shared: tuple[Any, ...], task: tuple[Array, Array]) -> JointDistribution:
    estimator, folds, params, predict = shared
    train, rows = task
    fitted = fit_on(estimator, folds.X, folds.y, params, train)
    return predict(fitted, take_rows_of(folds.X, rows))


def backtest_rows(
    estimator: Any,
    folds: Folds,
    rows: TargetRows | JointDistribution,
    params: dict[str, Any],
    predict: Callable[[Any, Any], JointDistribution] = predict_at,
    **running: Any,
) -> JointDistribution:
    """Forecast each row by the latest fold whose training had ended at the row's origin."""
    assert rows.origin is not None and rows.lead is not None
    if not folds.times.is_unique:
        raise ValueError("With origins, only a Forecaster takes a table whose times repeat.")

    def end_of_training(split: tuple[Array, Array]) -> pd.Timestamp:
        train, _ = split
        return folds.times[train].max()

    splits = sorted(folds.splits, key=end_of_training)
    ends = pd.DatetimeIndex([end_of_training(split) for split in splits])
    chosen = ends.searchsorted(rows.origin, side="right") - 1
    places = folds.times.get_indexer(rows.index)
    is_within_folds = len(places) > 0 and chosen.min() >= 0 and places.min() >= 0
    if not is_within_folds:
        raise ValueError("The forecasts' origins and rows are not within the test rows of cv.")

    groups = grouped(chosen)
    tasks = []
    for group in groups:
        fold = chosen[group[0]]
        train, _ = splits[fold]
        tasks.append((train, places[group]))
    shared = (estimator, folds, params, predict)
    parts = run_tasks(_predict_fold, shared, tasks, **running)

    original_order = np.argsort(np.concatenate(groups))
    dist = concatenate(parts)[original_order]
    dist = labelled(law_of(dist), dist.names, rows.index)
    return with_origins(dist, rows.origin, rows.lead)


def backtest_at(
    estimator: Any, folds: Folds, origins: Any, params: dict[str, Any], **running: Any
) -> JointDistribution:
    """As `backtest`, with origins. ``running`` has the arguments of `run_tasks`."""
    if forecaster_in(estimator) is None:
        rows = TargetRows.of(folds, origins)
        return backtest_rows(estimator, folds, rows, params, **running)

    shared = (estimator, folds, params, origins)
    parts = run_tasks(_replay_fold, shared, folds.splits, **running)
    made = [part for part in parts if part is not None]
    if not made:
        raise NoTargetsError
    return concatenate(made)
