"""The data sets and formulas that the examples share."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import skmvgam  # newer names are looked up late, so that benchmarks can run release 0.1
from skmvgam import GaussianCopulaMarginals, MCDCovarianceRegressor
from skmvgam.datasets import fetch_us_demand, make_net_demand
from skmvgam.distributions import JointDistribution
from skmvgam.model_selection import RollingOriginSplit, backtest

US_MEAN = """
    t + daytype + lag_{y} + s(doy, k=20) + s(tod, k=20)
    + s(temp_{y}, k=20) + s(temp24_{y}, k=20) + s(temps_{y}, k=20) + s(tod, by=daytype, k=20)
    + ti(temp_{y}, tod, k=(5, 5)) + ti(temp24_{y}, tod, k=(5, 5)) + ti(doy, tod, k=(10, 10))
"""
US_VARIANCE = "s(tod) + s(doy) + s(temp_{y}, k=5)"

# Four more interactions, which lowered the adaptive model's log score on 2018.
US_RICH_MEAN = US_MEAN + (
    "+ ti(temp_{y}, doy) + ti(temp_{y}, temps_{y}) + s(tod, by=lag_{y}) + daytype:lag_{y}"
)
NEW_YORK_MEAN = "offset(forecast_{y}) + s(forecast_{y}, k=5) + dow + s(tod)"

# The mean model of Gioia, Fasiolo, Browell and Bellio, in the simulator's column names.
PAPER_MEAN = """
    poly(t, 2) + daytype + shol + lag_{y} + wsp10_{y}
    + s(doy, k=20, bs="ad") + s(tod, k=35) + s(n2ex, k=10) + s(temp_{y}, k=35) + s(temps_{y}, k=35)
    + s(sqrt(rain_{y}), k=10) + s(wsp100_{y}, by=wcap, k=20) + s(irr_{y}, k=5)
    + s(tod, by=daytype, k=30) + s(tod, by=shol, k=20)
    + te(n2ex, tod, k=(5, 5)) + te(temp_{y}, tod, k=(5, 5)) + te(sqrt(rain_{y}), tod, k=(5, 5))
    + te(doy, tod, k=(10, 10))
"""

# Candidate effects for the covariance: the calendar, then the main weather drivers, then the rest.
CALENDAR = "poly(t, 2) + dow + s(doy) + s(tod)"
PAPER_RENEWABLES = CALENDAR + " + s(wsp100_{y}, by=wcap, k=5) + s(irr_{y}, k=5)"
PAPER_FULL = PAPER_RENEWABLES + " + s(temp_{y}, k=5) + s(sqrt(rain_{y}), k=5) + s(n2ex, k=5)"
US_TEMPERATURE = CALENDAR + " + s(temp_{y}, k=5) + s(temps_{y}, k=5)"
US_FULL = US_TEMPERATURE + " + s(lag_{y}, k=5)"

# Approximate longitude and latitude, spread a little so that neighbours can be told apart.
US_COORDINATES = {
    "ISNE": (-71, 43.5),
    "NYIS": (-75.5, 43),
    "PJM": (-78.5, 40),
    "MISO": (-90, 42),
    "AECI": (-92.5, 38),
    "LGEE": (-85, 38),
    "TVA": (-87, 35.5),
    "DUK": (-81.5, 35.7),
    "CPLE": (-77.5, 35.2),
    "SCEG": (-80.5, 33),
    "SOCO": (-85.5, 32.5),
    "FPC": (-82.5, 29.5),
    "TEC": (-83.5, 27.5),
    "FPL": (-80, 26.3),
}


@dataclass(frozen=True)
class Study:
    """A data set, with the formulas, dates and aggregations that go with it."""

    title: str
    X: pd.DataFrame
    y: pd.DataFrame
    mean: str
    weather: str  # the main weather covariate
    weather_candidates: str
    full_candidates: str
    validation_start: str
    test_start: str
    macro_regions: dict[str, list[str]]
    boundaries: dict[str, tuple[list[str], list[str]]]

    def before(self, time: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        rows = self.X.index < time
        return self.X[rows], self.y[rows]

    def since(self, time: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        rows = self.X.index >= time
        return self.X[rows], self.y[rows]

    def differences(self) -> dict[str, dict[str, int]]:
        """Weights for the demand on one side of each boundary, minus that on the other."""
        return {
            name: dict.fromkeys(inside, 1) | dict.fromkeys(outside, -1)
            for name, (inside, outside) in self.boundaries.items()
        }


def _against_the_rest(inside: list[str], y: pd.DataFrame) -> tuple[list[str], list[str]]:
    return inside, [name for name in y if name not in inside]


def us14() -> Study:
    data = fetch_us_demand()
    macro = {
        "Northeast": ["ISNE", "NYIS"],
        "PJM": ["PJM"],
        "Midwest": ["MISO", "AECI", "LGEE"],
        "Southeast": ["TVA", "DUK", "CPLE", "SCEG", "SOCO"],
        "Florida": ["FPC", "TEC", "FPL"],
    }
    boundaries = {
        "Northeast - rest": _against_the_rest(macro["Northeast"], data.y),
        "Florida - rest": _against_the_rest(macro["Florida"], data.y),
        "TVA - neighbours": (["TVA"], ["AECI", "LGEE", "DUK", "SOCO"]),
    }
    title = "14 US regions. Temperature is observed, not forecast, so scores flatter operation."
    formulas = US_MEAN, "temp_{y}", US_TEMPERATURE, US_FULL
    return Study(title, data.X, data.y, *formulas, "2018-01-01", "2019-01-01", macro, boundaries)


def simulated(n_days: int = 1826, n_regions: int = 14) -> Study:
    """The last fifth of the days is for testing, and the fifth before it for validation."""
    data = make_net_demand(n_days, n_regions=n_regions, random_state=0)
    names = list(data.y)
    zones = ["North", "Upper middle", "Middle", "Lower middle", "South"]
    macro: dict[str, list[str]] = {}
    for j, name in enumerate(names):
        macro.setdefault(zones[round(4 * j / (len(names) - 1))], []).append(name)
    middle = len(names) // 2
    neighbours = names[middle - 1 : middle] + names[middle + 1 : middle + 2]
    boundaries = {
        "North - rest": _against_the_rest(macro["North"], data.y),
        "South - rest": _against_the_rest(macro["South"], data.y),
        f"{names[middle]} - neighbours": ([names[middle]], neighbours),
    }
    days = data.X.index[::48].strftime("%Y-%m-%d")
    dates = days[round(0.6 * n_days)], days[round(0.8 * n_days)]
    title = f"{n_regions} simulated regions, {n_days} days."
    formulas = PAPER_MEAN, "wsp100_{y}", PAPER_RENEWABLES, PAPER_FULL
    return Study(title, data.X, data.y, *formulas, *dates, macro, boundaries)


def new_york() -> Study:
    """The first year trains. Days are those of one issue, from 06:00 UTC."""
    data = skmvgam.datasets.fetch_nyiso_load()
    formula = "dow + s(tod) + s(doy) + s(forecast_{y}, k=5)"
    downstate = ["DUNWOD", "HUD VL", "LONGIL", "MILLWD", "N.Y.C."]
    macro = {"Downstate": downstate, "Upstate": [zone for zone in data.y if zone not in downstate]}
    boundaries = {"Downstate - upstate": _against_the_rest(downstate, data.y)}
    dates, formulas = ("2018-08-01 06:00", "2019-01-01 06:00"), (formula, formula)
    title = "11 zones of New York, with forecasts from the day before."
    return Study(
        title, data.X, data.y, NEW_YORK_MEAN, "forecast_{y}", *formulas, *dates, macro, boundaries
    )


def adaptive(name: str) -> tuple[Study, "skmvgam.AdaptiveRegressor"]:
    """A data set, "us14" or "new-york", and a Student-t model that is tracked on it."""
    model = MCDCovarianceRegressor(family="t", dependence="s(tod)", dependence_band=1, n_jobs=2)
    if name == "us14":
        model.set_params(mean=US_MEAN, variance=US_VARIANCE + " + s(lag_{y}, k=5)")
        return us14(), skmvgam.AdaptiveRegressor(model, delay="24h")
    model.set_params(mean=NEW_YORK_MEAN, variance="s(tod) + s(forecast_{y}, k=5)")
    return new_york(), skmvgam.AdaptiveRegressor(model, issued="issued", delay="1h")


def tracked_forecasts(name: str) -> tuple[JointDistribution, JointDistribution, pd.DataFrame]:
    """A backtest before 2019, the forecasts of 2019 from one fit, and all the outcomes."""
    study, model = adaptive(name)
    X, y = study.before(study.test_start)
    cv = RollingOriginSplit("2018-01-01" if name == "us14" else "2018-07-01", step="6MS")
    past = backtest(model, X, y, cv=cv)
    return past, model.fit(X, y).replay(*study.since(study.test_start)), study.y


def whole_days(name: str, dist: JointDistribution) -> tuple[JointDistribution, pd.Index]:
    """The rows of the days that have all 24 hours, and the day of each."""
    days = (dist.index - pd.Timedelta(hours=5 if name == "us14" else 6)).floor("D")
    whole = days.value_counts()[days].to_numpy() == 24
    return dist[whole], days[whole]


def competition_table(path: str) -> pd.DataFrame:
    """A table that may not be redistributed, from the folder that ``SKMVGAM_SHARED`` names."""
    folder = os.environ.get("SKMVGAM_SHARED", Path(__file__).resolve().parents[2] / "shared")
    return pd.read_csv(Path(folder, "data", f"{path}.csv.gz"))


def plants(name: str) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray, GaussianCopulaMarginals]:
    """GEFCom2014's "wind5" or "solar3": covariates, shares of capacity, test rows and a model."""
    table = competition_table(name)
    table = table.set_index(pd.to_datetime(table.pop("time")))
    y, hour = table.filter(regex=r"^[WS]\d$"), 's(tod, bs="cc", period=24'
    X = table.drop(columns=list(y)).assign(doy=table.index.day_of_year)
    if name == "wind5":
        mean = f'te(speed_{{y}}, direction_{{y}}, bs=("cr", "cc"), period=360, k=(8, 10)) + {hour})'
        scale, test = "s(speed_{y})", X.index >= "2013-05-01"
    else:
        sun = "s(sqrt(radiation_{y}))"
        mean = f"{sun} + {hour}, k=16) + {hour}, k=16, by=radiation_{{y}})"
        mean += " + cloud_{y}:radiation_{y}"
        scale, test = f"{sun} + s(cloud_{{y}}, k=5) + {hour})", X["doy"].to_numpy() // 7 % 4 == 0
    return X, y, test, GaussianCopulaMarginals(mean, scale=scale, bounds=(0, 1), warp="logit")
