"""Run a forecast every day, from New York's raw files of loads and day-ahead forecasts.

    python examples/daily_forecast.py fit 2019-01-01
    python examples/daily_forecast.py morning 2019-01-01 2019-01-02 2019-01-03

Each command sees the files only as they stood at 18:00 UTC on its day, when forecasts are issued.
"""

import argparse
from pathlib import Path

import pandas as pd

import skmvgam
from skmvgam.datasets import fetch_nyiso_load
from skmvgam.preprocessing import CalendarFeatures, make_lags

DELAY = pd.Timedelta("1h")


def read_until(now: pd.Timestamp) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Covariates for every hour that has been forecast, and its load if that is known."""
    load_file, forecast_file = fetch_nyiso_load().files
    load = pd.read_csv(load_file, index_col="Time", parse_dates=True)[: now - DELAY]
    issues = pd.read_csv(forecast_file, index_col="Forecast_time", parse_dates=[0, 1])
    issues = issues[issues["Issue_time"] <= now]
    errors = (load - issues[load.columns]).dropna(how="all")
    recent = make_lags(errors.abs(), halflives="2D", at=issues, issued="Issue_time", delay=DELAY)
    X = pd.concat([issues["Issue_time"], issues[load.columns].add_prefix("forecast_")], axis=1)
    X = X.join(recent).dropna()
    return X, load.reindex(X.index)


def fit(now: pd.Timestamp, file: Path) -> None:
    X, y = read_until(now)
    known = y.notna().all(axis=1)
    inner = skmvgam.MCDCovarianceRegressor(
        "offset(forecast_{y}) + s(forecast_{y}, k=5) + dow + s(tod)",
        variance="s(tod) + s(forecast_{y}, k=5) + log(ewm2D_{y})",
        family="t",
    )
    model = skmvgam.make_pipeline(
        CalendarFeatures(tz="America/New_York"),
        skmvgam.AdaptiveRegressor(inner, issued="Issue_time", delay=DELAY),
    )
    skmvgam.save(model.fit(X[known], y[known]), file)
    print(f"Fitted to {known.sum()} hours, up to {model[-1].last_time_}.")


def morning(now: pd.Timestamp, file: Path) -> None:
    (X, y), model = read_until(now), skmvgam.load(file)
    if (new := X.index > model[-1].last_time_).any():
        skmvgam.save(model.update(X[new], y[new]), file)
    forecast = model.predict_dist(X[X["Issue_time"] == now])
    forecast.to_frame().to_csv(file.with_name(f"forecast_{now:%Y-%m-%d}.csv"))
    lower, upper = forecast.aggregate({"state": list(y)}).interval(0.9)
    hour = upper.argmax()
    print(
        f"Issued {now:%Y-%m-%d}: the state's load at {forecast.index[hour]:%d %b %H:%M} UTC is "
        f"{lower[hour, 0]:,.0f} to {upper[hour, 0]:,.0f} MW, with probability 0.9."
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("command", choices=["fit", "morning"])
    parser.add_argument("days", nargs="+", help="such as 2019-01-01")
    parser.add_argument("--output", type=Path, default=Path("output/daily_forecast"))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    for day in arguments.days:
        command = fit if arguments.command == "fit" else morning
        command(pd.Timestamp(f"{day} 18:00", tz="UTC"), arguments.output / "model.skmvgam")


if __name__ == "__main__":
    main()
