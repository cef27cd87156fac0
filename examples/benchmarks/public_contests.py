"""Enter `Forecaster` in eight public contests, under their rules and beside their best scores.

    pip install ".[holidays]"
    python examples/benchmarks/public_contests.py FOLDER [NAME ...]

The data may not be redistributed, so FOLDER has your own copies, as NAME.csv or NAME.csv.gz. Each
has hourly times in its first column, then the series, and then the covariates. A contest whose file
is absent says where to get it. The forecaster has default arguments, but for holidays and bounds.
It is updated before each round, and fitted again every twelve weeks.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gmean

from skmvgam import Forecaster, metrics
from skmvgam.distributions import SampledDistribution

REFIT = pd.Timedelta(weeks=12)
PERCENTILES = np.linspace(0.01, 0.99, 99)
N_SCENARIOS = 2500

#: Scores one round, given the forecaster, its covariates, and its outcomes.
Judge = Callable[[Forecaster, pd.DataFrame, pd.DataFrame], dict[str, float]]


def _misses_of_median(model: Forecaster, X: pd.DataFrame, y: pd.DataFrame) -> pd.DataFrame:
    return (y - model.predict_dist(X).quantile(0.5)).abs()


def by_median(model: Forecaster, X: pd.DataFrame, y: pd.DataFrame) -> dict[str, float]:
    return {"MAE": _misses_of_median(model, X, y).mean(axis=None)}


def by_percentiles(model: Forecaster, X: pd.DataFrame, y: pd.DataFrame) -> dict[str, float]:
    misses = y.to_numpy() - model.predict_dist(X).quantile(PERCENTILES)
    return {"pinball": np.nanmean(misses * (PERCENTILES[:, None, None] - (misses < 0)))}


def by_first_day_and_rest(model: Forecaster, X: pd.DataFrame, y: pd.DataFrame) -> dict[str, float]:
    misses = _misses_of_median(model, X, y)
    return {
        "MAE of day 1": misses.iloc[:24].mean().mean(),
        "largest of day 1": misses.iloc[:24].max().mean(),
        "MAE of days 2 to 7": misses.iloc[24:].mean().mean(),
    }


def by_scenarios(model: Forecaster, X: pd.DataFrame, y: pd.DataFrame) -> dict[str, float]:
    """Judge the day's 24 prices as one outcome in 24 dimensions."""
    scenarios = model.predict_paths(X).sample(N_SCENARIOS, X.index[0].toordinal())[..., 0]
    day = y.to_numpy().T
    dist = SampledDistribution.from_samples(scenarios[:, None])
    errors = day[0] - scenarios.mean(axis=0)
    covariance = np.cov(scenarios, rowvar=False)
    distance = errors @ np.linalg.solve(covariance, errors)
    return {
        "MAE": np.abs(day - np.median(scenarios, axis=0)).mean(),
        "CRPS": metrics.crps(day, dist) / day.size,
        "energy": metrics.energy_score(day, dist),
        "Dawid-Sebastiani": np.linalg.slogdet(covariance).logabsdet + distance,
    }


@dataclass(frozen=True)
class Contest:
    source: str
    #: The first hour of each round, and the length of one.
    starts: pd.DatetimeIndex
    length: pd.DateOffset
    judge: Judge
    published: dict[str, float]
    arguments: dict[str, Any]
    n_series: int = 1
    #: Whether the covariates of a round are known when it is forecast.
    knows_covariates: bool = True
    #: The columns that are known late, by so many hours.
    delays: dict[str, int] = field(default_factory=dict)
    #: Whether the outcomes of a round are kept from the later ones.
    withholds: bool = False


DAY, WEEK, MONTH = pd.DateOffset(days=1), pd.DateOffset(weeks=1), pd.DateOffset(months=1)
GEFCOM = "the appendix of Hong et al. (2016), doi:10.1016/j.ijforecast.2016.02.001, in one table"
PRICE_DAYS = [
    *(f"2013-07-{day}" for day in ("04", "09", "13", "16", "18", "19", "20", "24", "25")),
    *(f"2013-12-{day}" for day in ("07", "08", "17")),
]


def _market(country: str, last_day: str, best: float) -> Contest:
    return Contest(
        source=f"{country}.csv of epftoolbox, from Lago et al. (2021)",
        starts=pd.date_range(end=last_day, periods=728),
        length=DAY,
        judge=by_median,
        published={"MAE": best},
        arguments={"holidays": country},
    )


CONTESTS = {
    "lago_BE": _market("BE", "2016-12-31", 5.870),
    "lago_FR": _market("FR", "2016-12-31", 3.866),
    "lago_DE": _market("DE", "2017-12-31", 3.37),
    "german_days": Contest(
        source="Datasets/DE.csv, in the GitHub repository gmarcjasz/distributionalnn",
        starts=pd.date_range(end="2020-12-31", periods=736),
        length=DAY,
        judge=by_scenarios,
        published={"MAE": 4.391, "CRPS": 3.305, "energy": 20.238, "Dawid-Sebastiani": 81.496},
        arguments={"holidays": "DE"},
        delays=dict.fromkeys(["EUA", "API2_Coal", "TTF_Gas", "Brent_oil"], 48),
    ),
    "gefcom_load": Contest(
        source=f"{GEFCOM}: the load of 2005 to 2011, and the 25 temperatures",
        starts=pd.date_range("2011", periods=12, freq="MS"),
        length=MONTH,
        judge=by_percentiles,
        published={"pinball": 7.454},
        arguments={"holidays": "US"},
        knows_covariates=False,
    ),
    "gefcom_price": Contest(
        source=f"{GEFCOM}: the price, and the two forecasts of load",
        starts=pd.DatetimeIndex(PRICE_DAYS),
        length=DAY,
        judge=by_percentiles,
        published={"pinball": 2.723},
        arguments={"holidays": "US"},
    ),
    "gefcom_solar": Contest(
        source=f"{GEFCOM}: the plants S1 to S3, and each one's weather, named as VAR78_S1 is. "
        "Difference the variables that accumulate",
        starts=pd.date_range("2013-07-01 01:00", periods=11, freq=MONTH),
        length=MONTH,
        judge=by_percentiles,
        published={"pinball": 0.01211},
        arguments={"bounds": (0, 1)},
        n_series=3,
    ),
    "water": Contest(
        source="the GitHub repository WaterFutures/wf4bwdf: ten districts and the weather, in UTC",
        starts=pd.DatetimeIndex(
            ["2022-07-25", "2022-10-31", "2023-01-16", "2023-03-06"], tz="Europe/Rome"
        ),
        length=WEEK,
        judge=by_first_day_and_rest,
        published={"MAE of day 1": 0.985, "largest of day 1": 3.303, "MAE of days 2 to 7": 1.128},
        arguments={"holidays": "IT"},
        n_series=10,
        withholds=True,
    ),
}


def read(path: Path, contest: Contest) -> tuple[pd.DataFrame, pd.DataFrame]:
    table = pd.read_csv(path, index_col=0, parse_dates=True)
    if contest.starts.tz:
        table.index = pd.to_datetime(table.index, utc=True).tz_convert(contest.starts.tz)
    late = {name: table[name].shift(hours) for name, hours in contest.delays.items()}
    y = table.iloc[:, : contest.n_series].clip(*contest.arguments.get("bounds", ()))
    return table.iloc[:, contest.n_series :].assign(**late), y


def rounds(contest: Contest, X: pd.DataFrame, y: pd.DataFrame) -> Iterator[dict[str, float]]:
    """Yield the scores of each round."""
    firsts = y.index.searchsorted(contest.starts)
    ends = y.index.searchsorted(contest.starts + contest.length)
    observed = () if contest.knows_covariates else list(X)
    model = Forecaster(int(max(ends - firsts)), observed=observed, **contest.arguments)
    known = y.copy()
    fitted_at, n_known = None, 0
    for start, first, end in zip(contest.starts, firsts, ends, strict=True):
        if fitted_at is None or start - fitted_at >= REFIT:
            model.fit(X.iloc[:first], known.iloc[:first])
            fitted_at = start
        else:
            model.update(X.iloc[n_known:first], known.iloc[n_known:first])
        n_known = first
        ahead = X.iloc[first:end] if contest.knows_covariates else X.iloc[first:end] * np.nan
        yield contest.judge(model, ahead, y.iloc[first:end])
        if contest.withholds:
            known.iloc[first:end] = np.nan


def ratio_to_best(name: str, path: Path) -> float:
    """Print the scores, and return the geometric mean of their ratios to the published ones."""
    contest = CONTESTS[name]
    started = time.process_time()
    scores = pd.DataFrame(rounds(contest, *read(path, contest))).mean()
    ratio = float(gmean(scores / pd.Series(contest.published)))
    print(f"{name}: {ratio:.3f} of the best, in {time.process_time() - started:.0f} s")
    for score, best in contest.published.items():
        print(f"    {score}: {scores[score]:.4g} against {best}", flush=True)
    return ratio


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(CONTESTS))
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(CONTESTS):
        parser.error(f"There is no contest {unknown.pop()!r}. Choose from {', '.join(CONTESTS)}.")

    warnings.filterwarnings("ignore", category=UserWarning)
    ratios = []
    for name in arguments.names or CONTESTS:
        if path := next(arguments.folder.glob(f"{name}.csv*"), None):
            ratios.append(ratio_to_best(name, path))
        else:
            print(f"{name}: the folder has no {name}.csv. Make it from {CONTESTS[name].source}.")
    if len(ratios) > 1:
        print(f"All {len(ratios)}: {gmean(ratios):.3f}")


if __name__ == "__main__":
    main()
