"""The data sets and formulas that the examples share."""

from dataclasses import dataclass

import pandas as pd

from skmvgam.datasets import fetch_us_demand, make_net_demand

US_MEAN = """
    t + daytype + lag_{y} + s(doy, k=20) + s(tod, k=20)
    + s(temp_{y}, k=20) + s(temp24_{y}, k=20) + s(temps_{y}, k=20) + s(tod, by=daytype, k=20)
    + ti(temp_{y}, tod, k=(5, 5)) + ti(temp24_{y}, tod, k=(5, 5)) + ti(doy, tod, k=(10, 10))
"""
US_VARIANCE = "s(tod) + s(doy) + s(temp_{y}, k=5)"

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
