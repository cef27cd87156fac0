"""Backtests whose forecasts are issued at given origins, and so may reach into the next fold.

A forecast belongs to the fold in which it is issued. No model has seen a row after its origin.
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
        rows = rows[outcomes.iloc[rows].notna().all(axis=1)]
        y = outcomes.iloc[:, 0] if outcomes.shape[1] == 1 else y
    own_params = {
        name: take_rows_of(value, rows) if np.shape(value)[:1] == (n_rows,) else value
        for name, value in params.items()
    }
    return clone(estimator).fit(take_rows_of(X, rows), take_rows_of(y, rows), **own_params)


class Folds(NamedTuple):
    """The tables, their times, and the splits."""

    X: Any
    y: Any
    times: pd.DatetimeIndex
    splits: Splits

    @classmethod
    def of(cls, X: Any, y: Any, splits: Splits, time: Any) -> Self:
        times = find_times(X, time)
        times = read_times(y, what="y") if times is None else times
        if any(times[train].max() >= times[test].min() for train, test in splits):
            raise ValueError(
                "origins need folds that train on the past, as RollingOriginSplit's do."
            )
        return cls(X, y, times, splits)

    @property
    def tested(self) -> Array:
        return np.unique(np.concatenate([test for _, test in self.splits]))

    def origins_in(self, test: Array, origins: Any) -> InFold:
        return InFold(origins, self.times[self.tested].min(), self.times[test].max())


class TargetRows(NamedTuple):
    """The rows to forecast, as their times, their origins and their leads."""

    index: pd.Index
    origin: pd.Index
    lead: pd.Index

    @classmethod
    def of(cls, folds: Folds, origins: Any) -> Self:
        """Without a horizon, a forecast that has no targets reaches to the next origin."""
        timetable = Timetable.of(folds.times.unique().sort_values(), tz=None)
        positions = timetable.positions(folds.times, "X")
        tested = np.unique(positions[folds.tested])
        pairs = []
        for train, test in folds.splits:
            own = folds.origins_in(test, origins)
            issued = read_origins(own, timetable, None, positions[train].max(), tested[-1])
            reached = np.append(issued.origins, positions[test].max())[1:]
            pairs.append(issued.pairs(tested, reached))
        starts, places = np.hstack(pairs)
        targets = tested[places]
        return cls(
            timetable.labels(targets),
            timetable.labels(starts).rename("origin"),
            timetable.lengths(targets - starts),
        )


def _replay_fold(shared: tuple[Any, ...], split: tuple[Array, Array]) -> JointDistribution | None:
    estimator, folds, params, origins = shared
    train, test = split
    fitted = fit_on(estimator, folds.X, folds.y, params, train)
    steps, forecaster = unwrap(fitted)
    rows = folds.tested[folds.times[folds.tested] >= folds.times[test].min()]
    X, y = (take_rows_of(table, rows) for table in (folds.X, folds.y))
    X = with_times_for(forecaster, transform_through(steps, X), X)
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
    splits = sorted(folds.splits, key=lambda split: folds.times[split[0]].max())
    ends = pd.DatetimeIndex([folds.times[train].max() for train, _ in splits])
    chosen = ends.searchsorted(rows.origin, side="right") - 1
    places = folds.times.get_indexer(rows.index)
    if not len(places) or min(chosen.min(), places.min()) < 0:
        raise ValueError("The forecasts' origins and rows are not within the test rows of cv.")

    groups = grouped(chosen)
    tasks = [(splits[chosen[group[0]]][0], places[group]) for group in groups]
    parts = run_tasks(_predict_fold, (estimator, folds, params, predict), tasks, **running)
    dist = concatenate(parts)[np.argsort(np.concatenate(groups))]
    return with_origins(labelled(law_of(dist), dist.names, rows.index), rows.origin, rows.lead)


def backtest_at(
    estimator: Any, folds: Folds, origins: Any, params: dict[str, Any], **running: Any
) -> JointDistribution:
    """As `backtest`, with origins. ``running`` has the arguments of `run_tasks`."""
    if forecaster_in(estimator) is None:
        return backtest_rows(estimator, folds, TargetRows.of(folds, origins), params, **running)
    parts = run_tasks(_replay_fold, (estimator, folds, params, origins), folds.splits, **running)
    made = [part for part in parts if part is not None]
    if not made:
        raise NoTargetsError
    return concatenate(made)
