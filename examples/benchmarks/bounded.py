"""Jobs on wind and solar power, which have bounds, and on prices, which have spikes."""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from models import competition_table, plants
from sklearn.ensemble import HistGradientBoostingRegressor
from trees import pinball, tuned_quantile
from work import Result, timed

from skmvgam import MCDCovarianceRegressor, metrics

LEVELS = np.arange(1, 20) / 20
_SUN, _SEASON = "sqrt(radiation_{y})", 's(doy, bs="cc", period=366, k=6)'
#: Chosen on the training rows, of which the last four months or every fourth week validated.
RICHER: dict[str, dict[str, Any]] = {
    "wind5": {
        "mean": HistGradientBoostingRegressor(max_leaf_nodes=12, max_iter=60, random_state=0),
        "scale": "s(mean__{y})",
        "skew": "s(mean__{y}, k=5)",
    },
    "solar3": {
        "mean": f"""s({_SUN}) + s(tod, bs="cc", period=24, k=20) + s(cloud_{{y}}, k=5) + {_SEASON}
            + ti({_SUN}, tod, bs=("cr", "cc"), period=24, k=(6, 12)) + ti({_SUN}, cloud_{{y}}, k=4)
            + ti(doy, tod, bs="cc", period=(366, 24), k=(5, 12))""",
        "location": "s(mean__{y}, k=6) + s(cloud_{y}, k=4)",
        "scale": f"""s({_SUN}) + s(cloud_{{y}}, k=5) + s(tod, bs="cc", period=24) + {_SEASON}
            + ti({_SUN}, cloud_{{y}}, k=4)""",
        "skew": f"s({_SUN}, k=4)",
    },
}


def power(name: str, **options: Any) -> Result:
    """The time is the best of three fits."""
    X, y, test, model = plants(name)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of exact zeros
        fit = partial(model.set_params(**options).fit, X[~test], y[~test])
        seconds = min(timed(fit)[0] for _ in range(3))
    dist = model.predict_dist(X[test])
    quantiles, daylight = dist.quantile(LEVELS), (X[test].filter(like="radiation") > 1).all(axis=1)
    figures = {
        "pinball": metrics.pinball_loss(y, dist, LEVELS) / y.shape[1],
        "impossible": np.mean((quantiles < 0) | (quantiles > 1)),
        "total 90%": metrics.coverage(y, dist[daylight].aggregate({"total": list(y)})),
    }
    if name == "solar3":
        night = dist[X[test]["tod"].between(11, 18)].marginal_cdf(0)
        figures |= {"night mean": night.mean(), "night least": night.min()}
        figures["nights over 0.99"] = np.mean(night > 0.99)
    return Result(seconds, note="" if model.converged_ else "not converged", figures=figures)


def quantile_trees(name: str) -> Result:
    """Of the plant's own weather or of every column, tuned on the rows that chose `RICHER`."""
    X, y, test, _ = plants(name)
    past = X[~test]
    validates = past.index >= "2013-01-01" if name == "wind5" else past["doy"] // 7 % 4 == 2

    def loss(plant: str, level: float) -> float:
        sets = [list(X.filter(regex=f"_{plant}$|^tod$")), list(X)]
        quantile = tuned_quantile(past, y[plant][~test], X[test], level, sets, validates)
        return pinball(y[plant][test] - quantile.clip(0, 1), level).mean()

    seconds, losses = timed(lambda: [loss(*each) for each in product(y, LEVELS)])
    return Result(seconds, figures={"pinball": np.mean(losses)})


def prices(
    market: str, family: str, smooth: bool, warp: str | None, shrinkage: str | None
) -> Result:
    table, hours = competition_table(f"prices/{market}"), [f"h{hour:02d}" for hour in range(24)]
    mean = "offset(asinh(forecast_{y}))" if warp else "offset(forecast_{y})"
    variance = "s(forecast_{y}, k=5) + s(spread, k=5)" if smooth else "1"
    model = MCDCovarianceRegressor(
        mean, variance=variance, family=family, warp=warp, shrinkage=shrinkage, n_jobs=2
    )
    seconds, _ = timed(lambda: model.fit(table[:363], table[hours][:363]))
    return Result(seconds, model.predict_dist(table[363:]), table[hours][363:])


def sections() -> dict[str, dict[str, Callable[[], Result]]]:
    found: dict[str, dict[str, Callable[[], Result]]] = {}
    for name in RICHER:
        found[name] = {
            "unbounded": partial(power, name, bounds=None, warp=None),
            "bounds": partial(power, name, warp=None),
            "bounds and logit": partial(power, name),
            "richer": partial(power, name, **RICHER[name]),
            "quantile trees": partial(quantile_trees, name),
        }
    options = [(None, "auto"), ("asinh", "auto"), (None, None)]
    for market in ("DE", "BE"):
        found[f"prices-{market}"] = {
            f"{'smooth' if smooth else 'constant'} {family}, {warp=}, {shrinkage=}": partial(
                prices, market, family, smooth, warp, shrinkage
            )
            for (warp, shrinkage), family, smooth in product(
                options, ("gaussian", "t"), (False, True)
            )
        }
    return found
