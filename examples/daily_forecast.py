"""Run a forecast every day, from New York's raw files of loads and day-ahead forecasts.

    python examples/daily_forecast.py fit 2019-01-01
    python examples/daily_forecast.py morning 2019-01-02 2019-01-03

Each command sees the files only as they stood once the hour from 18:00 UTC on its day was metered.
"""

import argparse
from pathlib import Path

import pandas as pd

import skmvgam
from skmvgam.datasets import fetch_nyiso_load

# The job sends this much history again each day, which picks up late and corrected readings.
OVERLAP = pd.Timedelta("7D")


def read_until(now: pd.Timestamp) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the operator's forecasts that have been issued, and the loads that are known."""
    load_file, forecast_file = fetch_nyiso_load().files
    load = pd.read_csv(load_file, index_col="Time", parse_dates=True)
    issues = pd.read_csv(forecast_file, index_col="Forecast_time", parse_dates=[0, 1])
    issues = issues.rename(columns={zone: f"forecast_{zone}" for zone in load})
    return issues[issues["Issue_time"] <= now], load[:now]


def fit(now: pd.Timestamp, file: Path) -> None:
    model = skmvgam.Forecaster("35h", holidays="US", tz="America/New_York", issued="Issue_time")
    skmvgam.save(model.fit(*read_until(now)), file)
    print(f"Fitted up to {model.last_time_}.")


def morning(now: pd.Timestamp, file: Path) -> None:
    X, y = read_until(now)
    model = skmvgam.load(file)
    since = model.last_time_ - OVERLAP
    skmvgam.save(model.update(X[X.index > since], y[y.index > since]), file)

    model.predict_dist().to_frame().to_csv(file.with_name(f"forecast_{now:%Y-%m-%d}.csv"))
    peak = model.predict_paths().aggregate({"state": list(y)}).reduce("max", n_samples=4000)
    lower, upper = peak.interval(0.9)
    print(
        f"Issued {now:%Y-%m-%d}: the state's peak load in the next 35 hours is {lower.item():,.0f} "
        f"to {upper.item():,.0f} MW, with probability 0.9."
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
