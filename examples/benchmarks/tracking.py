"""Jobs that fit once, and then go through 2019 as its outcomes arrive."""

import pickle
from collections.abc import Callable
from functools import partial

import numpy as np
import peers
from models import US_FULL, US_MEAN, US_RICH_MEAN, adaptive
from work import Result, Split, timed

import skmvgam
from skmvgam.datasets import make_net_demand


def static(name: str) -> Result:
    study, model = adaptive(name)
    return Split.of(study).fit(model.estimator.set_params(mean_cv=5))


def replay(name: str, selects: bool = False) -> Result:
    study, model = adaptive(name)
    if selects:
        inner = skmvgam.MCDCovarianceRegressor(US_RICH_MEAN, family="t", n_jobs=2)
        model.estimator = skmvgam.BoostingEffectSelector(inner, candidates=US_FULL, n_steps=1500)
    split = Split.of(study)
    fitting, _ = timed(lambda: model.fit(split.X, split.y))
    seconds, forecast = timed(lambda: model.replay(split.X_test, split.y_test))
    return Result(seconds, forecast, split.y_test, f"after {fitting:.0f} s of fitting")


def one_day(name: str) -> Result:
    """The median time to absorb 24 hours and forecast the next 24."""
    study, model = adaptive(name)
    split = Split.of(study)
    model.fit(split.X, split.y)
    X, y = split.X_test, split.y_test

    def morning(i: int) -> None:
        model.update(X[i : i + 24], y[i : i + 24]).predict_dist(X[i + 24 : i + 48])

    return Result(float(np.median([timed(partial(morning, i))[0] for i in range(0, 2400, 24)])))


def years_of_updates(n_years: int) -> Result:
    """Simulated half-hours of four regions, a month at a time. The data are ten years long."""
    data, year = make_net_demand(11 * 365, n_regions=4, random_state=0), 365 * 48
    inner = skmvgam.MCDCovarianceRegressor("lag_{y} + s(tod) + s(temp_{y})", variance="s(tod)")
    model = skmvgam.AdaptiveRegressor(inner, delay="24h").fit(data.X[:year], data.y[:year])
    months = [slice(i, i + year // 12) for i in range(year, (1 + n_years) * year, year // 12)]
    seconds, _ = timed(lambda: [model.update(data.X[rows], data.y[rows]) for rows in months])
    return Result(seconds, note=f"the model has {len(pickle.dumps(model)):,} bytes")


def four_regions(regions: list[str]) -> Result:
    study, model = adaptive("us14")
    split = Split.of(study, regions)
    model.fit(split.X, split.y)
    seconds, forecast = timed(lambda: model.replay(split.X_test, split.y_test))
    return Result(seconds, forecast, split.y_test)


def ondil_online(regions: list[str] | None, forget: float) -> Result:
    split = Split.of(adaptive("us14")[0], regions).with_means(US_MEAN, cv=5)
    return peers.ondil_online(split, forget)


def sections(four: list[str]) -> dict[str, dict[str, Callable[[], Result]]]:
    return {
        "tracking-us14": {
            "static fit": partial(static, "us14"),
            "skmvgam": partial(replay, "us14"),
            "with selected effects": partial(replay, "us14", selects=True),
            "a day's update and forecast": partial(one_day, "us14"),
            "ondil, online": partial(ondil_online, None, 0.0),
        },
        "tracking-new-york": {
            "static fit": partial(static, "new-york"),
            "skmvgam": partial(replay, "new-york"),
            "a day's update and forecast": partial(one_day, "new-york"),
        },
        "tracking-4": {
            "skmvgam": partial(four_regions, four),
            **{f"ondil, forget={f}": partial(ondil_online, four, f) for f in (0.0, 1e-4, 1e-3)},
        },
        "tracking-years": {f"{n} year(s)": partial(years_of_updates, n) for n in (1, 3, 10)},
    }
