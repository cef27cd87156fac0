"""Each method's forecasts of a task, from the same covariates and origins, on one core.

LightGBM and MSTL choose their settings on the last quarter of the training rows, and take their
quantiles from their errors there. That tuning is not counted in their time.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tasks import LEVELS, Task, spread_evenly

from skmvgam import Forecaster
from skmvgam.experts import Chronos2

N_SCENARIOS = 500
CHRONOS_CONTEXT = 2048
VALIDATION_ORIGINS = 24
MSTL_WEEKS = 8


class Forecasts(NamedTuple):
    quantiles: np.ndarray  # (levels, origins, horizon, series)
    #: The CPU time of the fit and of all the quantiles.
    seconds: float
    scenarios: np.ndarray | None = None  # (size, origins, horizon, series)
    note: str = ""


def forecaster(task: Task, with_scenarios: bool = True, experts: Any = "auto") -> Forecasts:
    """Default arguments, in live use: an update and a forecast at each origin."""
    X, y, seen = task.X, task.y, task.origins[0]
    quantiles, scenarios = [], []
    started = time.process_time()
    model = Forecaster(
        task.horizon, holidays=task.holidays, bounds=task.bounds or "auto", experts=experts
    )
    model.fit(X.iloc[:seen], y.iloc[:seen])
    for origin in task.origins:
        if origin > seen:
            model.update(X.iloc[seen:origin], y.iloc[seen:origin])
        seen, ahead = origin, X.iloc[origin : origin + task.horizon]
        quantiles.append(model.predict_dist(ahead).quantile(LEVELS))
        if with_scenarios:
            paused = time.process_time()
            scenarios.append(model.predict_paths(ahead).sample(N_SCENARIOS, int(origin)))
            started += time.process_time() - paused
    seconds = time.process_time() - started
    return Forecasts(np.stack(quantiles, 1), seconds, np.stack(scenarios, 1) if scenarios else None)


@cache
def _chronos_model() -> Any:
    import torch
    from chronos import Chronos2Pipeline

    torch.set_num_threads(1)
    return Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")


def chronos(task: Task) -> Forecasts:
    """Zero-shot. Series that share all their covariates are forecast together."""
    model = _chronos_model()
    names = list(task.y)
    has_own = any(column.endswith(f"_{name}") for column in task.X for name in names)
    groups = [[name] for name in names] if has_own else [names]
    tables = [(task.y[group], task.covariates_of(group[0])) for group in groups]

    def arrays(table: pd.DataFrame) -> dict[str, np.ndarray]:
        return {name: np.array(column, dtype=np.float32) for name, column in table.items()}

    quantiles = []
    started = time.process_time()
    for origin in task.origins:
        past = slice(max(origin - CHRONOS_CONTEXT, 0), origin)
        inputs = [
            {
                "target": np.array(y.iloc[past].T, dtype=np.float32),
                "past_covariates": arrays(X.iloc[past]),
                "future_covariates": arrays(X.iloc[origin : origin + task.horizon]),
            }
            for y, X in tables
        ]
        by_group, _ = model.predict_quantiles(
            inputs, prediction_length=task.horizon, quantile_levels=LEVELS.round(2).tolist()
        )
        quantiles.append(np.concatenate([each.numpy() for each in by_group]).T)
    return Forecasts(np.stack(quantiles, 1).astype(float), time.process_time() - started)


def pooled_with_chronos(task: Task) -> Forecasts:
    """The default experts, and Chronos-2 as one more."""
    _chronos_model()  # which holds torch to one core
    return forecaster(task, experts=["auto", Chronos2(context=CHRONOS_CONTEXT)])


def _filled(table: pd.DataFrame) -> pd.DataFrame:
    return table.interpolate(limit_direction="both").fillna(0) if table.shape[1] else table


def _standardised(table: pd.DataFrame, n_training: int) -> pd.DataFrame:
    training = table.iloc[:n_training]
    return (table - training.mean()) / training.std().replace(0, 1)


def _long(tables: dict[str, pd.DataFrame], rows: slice) -> pd.DataFrame:
    """Stack these rows of each series, as mlforecast wants them."""
    parts = [
        _filled(table.iloc[rows]).assign(unique_id=number, ds=np.arange(len(table))[rows])
        for number, table in enumerate(tables.values())
    ]
    return pd.concat(parts, ignore_index=True)


def _lightgbm(
    task: Task, origins: np.ndarray, recursive: bool, differenced: bool, leaves: int
) -> np.ndarray:
    """One model of all the series, each standardised, on lags, the calendar and the covariates."""
    from lightgbm import LGBMRegressor
    from mlforecast import MLForecast
    from mlforecast.lag_transforms import RollingMean
    from mlforecast.target_transforms import Differences

    times, day, first = task.y.index, task.day, origins[0]
    calendar = {
        "hour": times.hour + times.minute / 60,
        "dow": times.weekday,
        "doy": times.day_of_year,
    }
    tables = {}
    for name in task.y:
        own = _standardised(task.covariates_of(name), first)
        own = own.join([own.shift(day).add_suffix("_before"), own.diff(day).add_suffix("_change")])
        tables[name] = own.assign(**calendar, y=_standardised(task.y[[name]], first)[name])

    whole_days = day * -(-task.horizon // day)
    lags = {1, 2, 3, day, 2 * day} if recursive else {task.horizon, whole_days, whole_days + day}
    trees = LGBMRegressor(
        n_estimators=400,
        learning_rate=0.05,
        num_leaves=leaves,
        objective="huber",
        n_jobs=1,
        verbose=-1,
    )
    model = MLForecast(
        {"trees": trees},
        freq=1,
        lags=sorted(lags | {7 * day}),
        lag_transforms={min(lags): [RollingMean(day), RollingMean(7 * day)]},
        target_transforms=[Differences([day])] if differenced else None,
    )
    model.fit(_long(tables, slice(first)), static_features=[])

    points = []
    for origin in origins:
        past = _long(tables, slice(max(origin - 15 * day - 2 * whole_days, 0), origin))
        covariates = {name: table.drop(columns="y") for name, table in tables.items()}
        ahead = _long(covariates, slice(origin, origin + task.horizon))
        made = model.predict(task.horizon, new_df=past, X_df=ahead)
        points.append(made["trees"].to_numpy().reshape(-1, task.horizon).T)
    training = task.y.iloc[:first]
    return np.array(points) * training.std().to_numpy() + training.mean().to_numpy()


def _mstl(task: Task, origins: np.ndarray, order: tuple[int, int, int] | None) -> np.ndarray:
    """What the seasons leave is smoothed exponentially, or else regressed with ARIMA errors."""
    from statsforecast.models import ARIMA, MSTL, AutoETS

    seasons = [length for length in (task.day, 7 * task.day) if length > 1]
    points = np.empty((len(origins), task.horizon, task.y.shape[1]))
    for j, name in enumerate(task.y):
        covariates = task.covariates_of(name)
        for k, origin in enumerate(origins):
            start = max(origin - MSTL_WEEKS * 7 * task.day, 0)
            y = _filled(task.y[[name]].iloc[start:origin])[name].to_numpy()
            X = _filled(covariates.iloc[start : origin + task.horizon])
            # The covariates lose their daily shape, as the outcomes do.
            X = X - X.groupby(np.arange(len(X)) % task.day).transform("mean")
            X = X.loc[:, X.iloc[: len(y)].std() > 0].to_numpy()
            given = {"X": X[: len(y)], "X_future": X[len(y) :]} if order and X.size else {}
            rest = AutoETS(model="ZZN") if order is None else ARIMA(order, method="CSS")
            points[k, :, j] = MSTL(seasons, rest).forecast(y, task.horizon, **given)["mean"]
    return points


def _after_regression(
    task: Task, origins: np.ndarray, method: Callable[..., np.ndarray], **settings: Any
) -> np.ndarray:
    """Give a method what is left by a regression on the covariates and their squares."""
    first = origins[0]
    explained = {}
    for name, y in task.y.items():
        X = _filled(_standardised(task.covariates_of(name), first)).to_numpy()
        X = np.column_stack([np.ones(len(X)), X, X**2])
        rows = np.flatnonzero(y.iloc[:first].notna())
        explained[name] = X @ np.linalg.lstsq(X[rows], y.iloc[rows], rcond=None)[0]
    regression = replace(task, y=pd.DataFrame(explained, task.y.index))
    left = replace(task, y=task.y - regression.y)
    return regression.outcomes(origins) + method(left, origins, **settings)


def _tuned(candidates: Sequence[partial[np.ndarray]], task: Task) -> Forecasts:
    """A candidate fits the rows before some origins, and returns ``(origins, horizon, series)``."""
    first = task.origins[0]
    validation = spread_evenly(first * 3 // 4, first - task.horizon, VALIDATION_ORIGINS)
    errors = [task.outcomes(validation) - method(task, validation) for method in candidates]
    best = int(np.argmin([np.log(np.nanmean(np.abs(each), axis=(0, 1))).mean() for each in errors]))

    # Each series' errors have a size that is smooth in the lead, and all have one shape.
    by_lead = pd.DataFrame(np.nanmean(np.abs(errors[best]), axis=0))
    sizes = by_lead.rolling(5, center=True, min_periods=1).mean().to_numpy()
    spreads = np.nanquantile(errors[best] / sizes, LEVELS)[:, None, None, None] * sizes

    started = time.process_time()
    points = candidates[best](task, task.origins)
    seconds = time.process_time() - started
    return Forecasts(points + spreads, seconds, note=str(candidates[best]))


def lightgbm(task: Task) -> Forecasts:
    targets = [
        partial(_lightgbm, differenced=False),
        partial(_lightgbm, differenced=True),
        partial(_after_regression, method=_lightgbm, differenced=False),
    ]
    grid = product(targets, (True, False), (15, 127))
    return _tuned([partial(target, recursive=r, leaves=n) for target, r, n in grid], task)


def mstl(task: Task) -> Forecasts:
    grid = product([_mstl, partial(_after_regression, method=_mstl)], (None, (2, 0, 0)))
    return _tuned([partial(method, order=order) for method, order in grid], task)


METHODS: dict[str, Callable[[Task], Forecasts]] = {
    "skmvgam": forecaster,
    "Chronos-2": chronos,
    "pooled": pooled_with_chronos,
    "LightGBM": lightgbm,
    "MSTL": mstl,
}
