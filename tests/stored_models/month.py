"""A month of daily updates of the online models that release 0.3 saved.

With that release installed: python -m tests.stored_models.month
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import skmvgam
from tests.data import make, simulate
from tests.forecaster.tables import demand
from tests.releases.record import as_json, write

FOLDER = Path(__file__).parent / "month_of_0.3"
LEVELS = [0.1, 0.9]
N_DAYS = 30
N_TRAINING_HOURS = 24 * 40


def hours():
    """Simulated demand with a gappy covariate, and later a spike, a stuck meter and a break."""
    X, y = demand(N_TRAINING_HOURS + 24 * N_DAYS, tz="Europe/London", start="2023-09-10")
    later = N_TRAINING_HOURS
    for first in (300, later + 100, later + 500):
        X.iloc[first : first + 30, 0] = np.nan
    y.iloc[later + 60, 0] += 900
    y.iloc[later + 130 : later + 170, 1] = y.iloc[later + 130, 1]
    y.iloc[later + 250 :, 1] *= 1.6
    y.iloc[later + 400 : later + 430, 0] = np.nan
    return X.round(6), y.round(6)


def capped_hours():
    X, y = hours()
    return X.fillna(12), y.clip(upper=112)


def quarter_days():
    """The rows that follow those of the trackers and the forecasters in ``format3``."""
    X, y = (frame.round(6) for frame in simulate(4 * N_DAYS, seed=1))
    return X.shift(600, freq="6h"), y.shift(600, freq="6h")


def issued_quarter_days():
    X, y = (frame.round(6)[200 : 200 + 4 * N_DAYS] for frame in simulate(600))
    issued = X.index.floor("D") - pd.Timedelta("1D")
    return X[["x", "g", "z"]].assign(issued=issued), y[["a", "b"]].assign(a=y["a"] + 200)


def after_training(tables):
    return tuple(table[N_TRAINING_HOURS:] for table in tables)


#: For each model, its file and the rows that follow it.
CASES = {
    "hourly": (FOLDER / "hourly.skmvgam", after_training(hours())),
    "capped": (FOLDER / "capped.skmvgam", after_training(capped_hours())),
    "adaptive": (FOLDER.with_name("format3") / "adaptive.skmvgam", quarter_days()),
    "issued": (FOLDER.with_name("format3") / "forecaster.skmvgam", issued_quarter_days()),
}


def summary_of(dist):
    return np.concatenate([dist.quantile(LEVELS).ravel(), dist.corr()[:, 0, 1]])


def month_of(model, X, y):
    """Each day's last forecast, and the same rows' forecasts in one replay."""
    n_daily = len(y) // N_DAYS
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        found = {"replay": summary_of(model.replay(X, y)[n_daily - 1 :: n_daily])}
        for day, rows in enumerate(np.split(np.arange(len(y)), N_DAYS)):
            found[f"day {day}"] = summary_of(model.predict_dist(X.iloc[rows])[-1:])
            model.update(X.iloc[rows], y.iloc[rows])
    return as_json(found)


if __name__ == "__main__":
    FOLDER.mkdir()
    capped = make("copula", "s(temp_{y}, k=5)", "1", marginal="gaussian", bounds=(None, 112))
    models = {
        "hourly": (skmvgam.Forecaster(24, holidays=["2023-09-25", "2023-11-06"]), hours()),
        "capped": (skmvgam.AdaptiveRegressor(capped, delay="24h"), capped_hours()),
    }
    for name, (model, tables) in models.items():
        model.fit(*(table[:N_TRAINING_HOURS] for table in tables))
        skmvgam.save(model, FOLDER / f"{name}.skmvgam")
    months = {name: month_of(skmvgam.load(file), *rows) for name, (file, rows) in CASES.items()}
    write(FOLDER / "months.json", months)
