"""Jobs that link the same tracked forecasts along time in several ways, and score whole days."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from models import tracked_forecasts, whole_days
from scipy.stats import rankdata
from work import Result, cached, timed

import skmvgam
from skmvgam import MCDCovarianceRegressor, metrics
from skmvgam.datasets import make_net_demand
from skmvgam.distributions import JointDistribution, SampledDistribution
from skmvgam.inspection import quantile_residuals

N_SCENARIOS = 180  # the shuffle needs a past day for each


def _past_days(name: str, past: JointDistribution, y: pd.DataFrame) -> np.ndarray:
    """The normal scores of the backtest's errors, ``(days, 24 d)``."""
    scores = quantile_residuals(y, whole_days(name, past)[0]).to_numpy()
    return scores.reshape(-1, 24 * len(past.names))


def _scenarios(
    method: str, name: str, past: JointDistribution, dist: JointDistribution, y: pd.DataFrame
) -> np.ndarray:
    """Every method reorders the same draws from the margins, so only the dependence differs."""
    draws, rng = dist.sample(N_SCENARIOS, 0), np.random.default_rng(0)
    history, n_days = _past_days(name, past, y), len(dist) // 24
    if method == "skmvgam":
        linked = skmvgam.TemporalCopula().fit(past, y).link(dist).sample(N_SCENARIOS, 1)
        templates = (day.reshape(N_SCENARIOS, -1) for day in np.split(linked, n_days, axis=1))
    elif method == "Schaake shuffle":
        templates = (rng.choice(history, N_SCENARIOS, replace=False) for _ in range(n_days))
    elif method == "Gaussian copula":  # with the history's correlation matrix, which is singular
        standard = (history - history.mean(axis=0)) / history.std(axis=0)
        weights = rng.standard_normal((n_days, N_SCENARIOS, len(history)))
        templates = (each @ standard for each in weights)
    else:
        return draws
    for day, template in zip(np.split(draws, n_days, axis=1), templates, strict=True):
        ranks = rankdata(template, method="ordinal", axis=0).astype(int).reshape(day.shape) - 1
        day[...] = np.take_along_axis(np.sort(day, axis=0), ranks, axis=0)
    return draws


def linked_by(method: str, name: str) -> Result:
    past, dist, y = cached(tracked_forecasts, name)
    dist, days = whole_days(name, dist)
    seconds, draws = timed(lambda: _scenarios(method, name, past, dist, y))
    regions = SampledDistribution.from_samples(draws, dist.names, dist.index)
    figures = {
        f"{score.__name__.removesuffix('_score')}, {of}": score(y, scenarios, by=days)
        for of, scenarios in {"all": regions, "total": regions.aggregate({"all": list(y)})}.items()
        for score in (metrics.energy_score, metrics.variogram_score)
    }
    return Result(seconds, figures=figures)


def days_of_the_total(name: str) -> Result:
    past, dist, y = cached(tracked_forecasts, name)
    dist, days = whole_days(name, dist)
    seconds, paths = timed(lambda: skmvgam.TemporalCopula().fit(past, y).link(dist))
    figures = {"gain": (paths.logpdf(y, days).sum() - dist.logpdf(y).sum()) / len(dist)}
    total = paths.aggregate({"all": list(y)})
    forecasts = {
        "energy": (y, total.reduce("sum", days)),
        "peak": (y, total.reduce("max", days)),
        "ramps": (y.diff(), total.diff()[days[1:] == days[:-1]].rows),
    }
    for what, pair in forecasts.items():
        figures |= {f"{what} CRPS": metrics.crps(*pair), f"{what} 90%": metrics.coverage(*pair)}
    return Result(seconds, figures=figures)


def at_size(n_days: int) -> Result:
    """Simulated half-hours of 14 regions: scenarios of one day, or the peaks of many."""
    data = make_net_demand(max(n_days, 120), random_state=0)
    mean = "lag_{y} + s(tod)"  # it leaves out the weather, so its errors persist
    model = MCDCovarianceRegressor(mean, variance="s(tod)", family="t").fit(data.X, data.y)
    dist = model.predict_dist(data.X)
    paths = skmvgam.TemporalCopula().fit(dist, data.y).link(dist[: 48 * n_days])
    call = partial(paths.sample, 1000) if n_days == 1 else partial(paths.reduce, "max", "1D")
    return Result(timed(call)[0])


def sections() -> dict[str, dict[str, Callable[[], Result]]]:
    methods, names = ["skmvgam", "Schaake shuffle", "Gaussian copula"], ["us14", "new-york"]
    return {
        **{
            f"paths-{name}": {
                m: partial(linked_by, m, name) for m in [*methods, "independent hours"]
            }
            for name in names
        },
        "paths-days": {name: partial(days_of_the_total, name) for name in names},
        "paths-size": {
            "1,000 scenarios of a day": partial(at_size, 1),
            **{f"the peaks of {n} days": partial(at_size, n) for n in (120, 365)},
        },
    }
