"""Simulated tables for the forecaster's tests."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from skmvgam import Forecaster

LEVELS = [0.05, 0.5, 0.95]


def persistent(rng, shape, memory):
    """Autoregressive noise of variance one."""
    shocks = rng.normal(size=(shape[0] + 200, *shape[1:]))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)[200:]


def demand(n_rows, step="h", d=2, seed=0, tz=None, start="2023-03-01"):
    """Series with a day, a week and a year, their own temperatures, and errors that they share."""
    rng = np.random.default_rng(seed)
    times = pd.date_range(start, periods=n_rows, freq=step, tz=tz, name="time")
    hours = (times[1] - times[0]) / pd.Timedelta("1h")
    memory = 0.95 ** min(hours, 8)
    calendar = 6 * np.cos(2 * np.pi * times.day_of_year.to_numpy() / 365.25)
    if hours < 24:
        calendar = calendar + 10 * np.sin(2 * np.pi * (times.hour + times.minute / 60) / 24)
    if hours < 100:
        calendar = calendar - 6 * (times.day_of_week >= 5) + 2 * (times.day_of_week == 0)
    temperature = 12 + 4 * persistent(rng, (n_rows, d), memory)
    errors = persistent(rng, (n_rows, d), memory) + persistent(rng, (n_rows, 1), memory)
    values = 100 + np.asarray(calendar)[:, None] + 0.8 * np.abs(temperature - 16) + 1.5 * errors
    names = list("abcdefgh"[:d])
    X = pd.DataFrame(temperature, times, [f"temp_{name}" for name in names])
    return X, pd.DataFrame(values + 0.3 * rng.normal(size=values.shape), times, names)


#: Five weeks to fit and five to come, with a clock change in the second five.
X, Y = demand(24 * 70, tz="Europe/London", start="2023-09-10")
N = 24 * 35


@cache
def _fitted():
    return Forecaster(12).fit(X[:N], Y[:N])


def fitted():
    """A forecaster of its own for each caller. An update replaces the state, and changes none."""
    model = Forecaster(12)
    vars(model).update(vars(_fitted()))
    return model


def quantiles(model, rows):
    return model.predict_dist(rows).quantile(LEVELS)


def pinball_and_coverage(dist, y):
    """The mean loss over the deciles, and the share of outcomes within the 90% interval."""
    outcomes = y.loc[dist.index, list(dist.names)].to_numpy()
    levels = np.arange(1, 10)[:, None, None] / 10
    misses = outcomes - dist.quantile(levels.ravel())
    lower, upper = dist.interval(0.9)
    inside = (lower < outcomes) & (outcomes < upper)
    return np.maximum(levels * misses, (levels - 1) * misses).mean(), inside.mean()


def issues_of(weather, hours=6, n_leads=30, seed=0):
    """Forecasts of the weather, made every few hours, whose errors grow with their lead."""
    rng = np.random.default_rng(seed)
    firsts = np.arange(-n_leads, len(weather), hours)
    rows = firsts[:, None] + np.arange(1, n_leads + 1)
    errors = 0.6 * rng.normal(size=(*rows.shape, weather.shape[1])).cumsum(axis=1)
    issued = weather.index[0] + pd.to_timedelta(np.repeat(firsts, n_leads), "h")
    is_inside = ((rows >= 0) & (rows < len(weather))).ravel()
    table = weather.iloc[rows.ravel()[is_inside]] + np.vstack(errors)[is_inside]
    return table.assign(issued=issued[is_inside])
