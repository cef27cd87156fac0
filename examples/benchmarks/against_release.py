"""Time each call of a `Forecaster` as a ratio to that of another checkout, in the same run.

    git worktree add ../release-0.3 25a33b9
    python examples/benchmarks/against_release.py ../release-0.3

The hourly table is the demand of six US regions, which is downloaded. The monthly one is simulated.
Each checkout runs in a process of its own, on one core, and the quickest of a few runs counts.
"""

import argparse
import copy
import inspect
import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from simulated import cpu_seconds, monthly
from tasks import LEVELS, US_REGIONS
from threadpoolctl import threadpool_limits

import skmvgam
from skmvgam import Forecaster, inspection
from skmvgam.model_selection import compare

N_DAYS = 20


def timings() -> dict[str, float]:
    """Return the CPU seconds of each job, under the package that this process imports."""
    data = skmvgam.datasets.fetch_us_demand()
    names = US_REGIONS[:6]
    X = data.X[[f"temp_{name}" for name in names]].tz_convert("America/New_York")["2017":]
    y = data.y[names].tz_convert("America/New_York")["2017":]
    n = len(y[:"2018"])
    has_experts = "experts" in inspect.signature(Forecaster).parameters
    alone = {"experts": "additive"} if has_experts else {}
    seconds: dict[str, float] = {}

    def timed(name: str, job: Callable[[], Any]) -> Any:
        results = []
        seconds[name] = cpu_seconds(lambda: results.append(job()))
        return results[0]

    def fit(**arguments: Any) -> Forecaster:
        return Forecaster(36, holidays="US", **arguments).fit(X[:n], y[:n])

    def days() -> None:
        live = copy.copy(model)
        for first in range(n, n + 24 * N_DAYS, 24):
            live.update(X[first : first + 24], y[first : first + 24])
            live.predict_dist(X[first + 24 : first + 60]).quantile(LEVELS)

    timed("Fit six hourly series, additive", lambda: fit(**alone))
    model = timed("Fit six hourly series", fit)
    timed("Fit 300 monthly series", lambda: Forecaster(12).fit(None, monthly(60, 300)))
    timed("Fit 50 rows of one series", lambda: Forecaster(6).fit(None, monthly(50, 1)))
    timed(f"Update and forecast on {N_DAYS} days", days)
    year = timed("Replay a year", lambda: model.replay(X[n:], y[n:]))
    timed("Compare two replays", lambda: compare({"a": year, "b": year}, X, y, missing="drop"))
    timed(
        "Quantiles of a year's sums", lambda: year.aggregate({"all": names}).quantile([0.05, 0.95])
    )
    timed("A year's means", year.mean)
    ahead = X[n : n + 36]
    timed("Draw 10,000 paths", lambda: model.predict_paths(ahead).sample(10_000, 0))
    timed("A peak's quantile", lambda: model.predict_paths(ahead).reduce("max").quantile(0.99))
    timed("Decompose", lambda: inspection.decompose(model, ahead))
    with tempfile.TemporaryDirectory() as folder:
        timed("Save", lambda: skmvgam.save(model, Path(folder, "model")))
        timed("Load", lambda: skmvgam.load(Path(folder, "model")))
    return seconds


def timings_of(checkout: Path) -> pd.Series:
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    command = [sys.executable, __file__]
    return pd.Series(json.loads(subprocess.check_output(command, env=environment)))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("other", nargs="?", type=Path, help="without it, print these as JSON")
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    if arguments.other is None:
        with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
            print(json.dumps(timings()))
        return
    if not (arguments.other / "skmvgam").is_dir():
        parser.error(f"{arguments.other} is no checkout of skmvgam.")

    checkouts = {"this": Path(__file__).parents[2], "other": arguments.other}
    runs = [
        pd.DataFrame({name: timings_of(path) for name, path in checkouts.items()})
        for _ in range(arguments.runs)
    ]
    table = pd.concat(runs).groupby(level=0, sort=False).min()
    print(table.assign(ratio=table["this"] / table["other"]).round(3).to_string())


if __name__ == "__main__":
    main()
