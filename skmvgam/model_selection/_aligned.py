"""Bring the models of a comparison onto one set of rows, where the folds alone do not give it."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._distributions.public.base import (
    JointDistribution,
    as_backtest,
    concatenate,
)
from skmvgam._distributions.public.labels import Labelled, is_forecasters
from skmvgam._distributions.public.paths import as_rows
from skmvgam._forecaster.composition import by_time, forecaster_in
from skmvgam._forecaster.estimator import Forecaster
from skmvgam._input.frames import Columns, as_frame, index_of, take_rows_of
from skmvgam._input.splits import read_splits
from skmvgam._input.time.finding import find_times, read_times
from skmvgam._input.time.long import series_key
from skmvgam._input.time.stamps import is_time_index
from skmvgam._utils.arrays import Array
from skmvgam.model_selection import _points as points
from skmvgam.model_selection._backtest import backtest, count_rows, row_labels
from skmvgam.model_selection._scheduled import Folds, Splits, backtest_rows, fit_on, predict_at


def reader_of(models: Mapping[str, Any], X: Any, y: Any, time: Any) -> Any:
    """Return a forecaster that reads the tables as the models' own did, if any is or had one."""
    for model in models.values():
        if forecaster_in(model) is not None:
            return model
    for model in models.values():
        if not isinstance(model, Labelled) or not is_forecasters(model):
            continue
        # A long y that has its own times and series needs no reader.
        if find_times(X, time) is not None and series_key(as_frame(y, "y"), model.names) is None:
            return Forecaster(1, time=time, series=series_key(as_frame(X), model.names))
    return None


def shared_column(X: Any, name: str, time: Any) -> pd.Series:
    """Return a column of a long table, with one value for each time."""
    by_time = pd.Series(Columns(as_frame(X))[name].array).groupby(read_times(X, time))
    if (by_time.nunique() > 1).any():
        raise ValueError(f"by={name!r} must have one value at each time, for all the series.")
    return by_time.first()


class Backtests:
    """The arguments of `compare` that say how its estimators are run."""

    def __init__(
        self, X: Any, y: Any, cv: Any, origins: Any, time: Any, running: dict[str, Any]
    ) -> None:
        """``running`` has ``n_jobs`` and ``verbose``."""
        self._X = X
        self._y = y
        self._cv = cv
        self._origins = origins
        self._time = time
        self._running = running

    @cached_property
    def _splits(self) -> Splits:
        if self._cv is None:
            raise ValueError("To backtest an estimator, or to use origins, compare needs cv.")
        return read_splits(self._cv, self._X, self._y, count_rows(self._X, self._y), "cv")

    @property
    def _tested(self) -> Array:
        return np.concatenate([test for _, test in self._splits])

    def _is_scheduled(self, model: Any) -> bool:
        """Tell whether it is a forecaster's backtest that had origins, and so other rows."""
        if (
            self._cv is None
            or not isinstance(model, JointDistribution)
            or not is_forecasters(model)
        ):
            return False
        return self._origins is not None or len(model) != len(self._tested)

    def are_needed(self, models: Mapping[str, Any]) -> bool:
        kinds = (points.is_table, points.is_regressor, self._is_scheduled)
        return self._origins is not None or any(
            is_kind(each) for each in models.values() for is_kind in kinds
        )

    def _run(self, model: Any, done: list[JointDistribution]) -> JointDistribution:
        """Backtest an estimator on the rows of those that are ``done``."""
        X, y = self._X, self._y
        splits = self._splits
        gives_points = points.is_regressor(model) and len(done) > 0
        like = next(filter(self._is_scheduled, done), None)
        if like is not None and forecaster_in(model) is None:
            folds = Folds.of(X, y, splits, self._time)
            predict = partial(points.predict_points, y=y) if gives_points else predict_at
            return backtest_rows(model, folds, like, {}, predict, n_jobs=self._running["n_jobs"])
        if not gives_points:
            return backtest(model, X, y, cv=self._cv, origins=self._origins, **self._running)
        parts = [
            points.predict_points(fit_on(model, X, y, {}, train), take_rows_of(X, test), y)
            for train, test in splits
        ]
        return as_backtest(concatenate(parts), row_labels(X, y)[self._tested], None, False)

    def _with_times(self, table: Any, reader: Any) -> Any:
        """Read point forecasts that stand in the rows of ``y`` as a forecaster reads that."""
        labels = index_of(table)
        if reader is None or labels is None or is_time_index(labels):
            return table
        is_beside_y = labels.equals(row_labels(self._X, self._y))
        return by_time(reader, self._X, table).outcomes if is_beside_y else table

    def finished(self, models: Mapping[str, Any], missing: str) -> dict[str, Any]:
        """Return a forecast for each model. Forecasters go first, since they decide the rows."""
        done = {
            name: as_rows(each, "compare")
            for name, each in models.items()
            if isinstance(each, Labelled)
        }
        waiting = {
            name: each
            for name, each in models.items()
            if name not in done and not points.is_table(each)
        }
        for name in sorted(
            waiting,
            key=lambda name: (
                forecaster_in(models[name]) is None,
                points.is_regressor(models[name]),
            ),
        ):
            done[name] = self._run(models[name], list(done.values()))

        reader = reader_of(models, self._X, self._y, self._time)
        models = {
            name: done[name] if name in done else self._with_times(model, reader)
            for name, model in models.items()
        }
        if len(done) == len(models):
            return models
        if done:
            return points.with_tables_as_forecasts(models, next(iter(done.values())), missing)
        like = points.of_all_rows(next(iter(models.values())), self._y)
        if self._cv is not None:
            like = like.loc[row_labels(self._X, self._y)[self._tested]]
        return points.with_tables_as_forecasts(models, like, missing)
