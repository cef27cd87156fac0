"""Time a `Forecaster` in a morning's job and at scale, each beside a yardstick in the same run.

    python examples/benchmarks/forecaster_speed.py morning short growth many dask

``morning`` needs Chronos-2, and downloads US demand. ``short`` needs statsforecast. The other data
are simulated. ``versus.py`` has the time of a fit and a year's forecasts. Needs Unix.
"""

import argparse
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import joblib
import numpy as np
import pandas as pd
import rivals
from simulated import YEAR, cpu_seconds, hourly, monthly
from tasks import LEVELS, task_of

import skmvgam
from skmvgam import Forecaster
from skmvgam._estimators.joining import AlongLeads
from skmvgam._forecaster.fit import training


def morning() -> None:
    """Load, take in a day, forecast 36 hours and save, for 14 regions."""
    data = skmvgam.datasets.fetch_us_demand()
    table = data.y.join(data.X.filter(regex="^temp_")).tz_convert("America/New_York")
    task = task_of("us", table, list(data.y), "2019-07-01", 36, 1, holidays="US")
    X, y, (now,) = task.X, task.y, task.origins
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model")
        skmvgam.save(Forecaster(36, holidays="US").fit(X[: now - 24], y[: now - 24]), path)

        def job() -> None:
            model = skmvgam.load(path).update(X[now - 24 : now], y[now - 24 : now])
            model.predict_dist(X[now : now + 36]).quantile(LEVELS)
            skmvgam.save(model, Path(folder, "updated"))

        ours, megabytes = cpu_seconds(job), path.stat().st_size / 1e6
    theirs = rivals.chronos(task).seconds
    print(f"A morning's job takes {ours:.2f} s, with a file of {megabytes:.0f} MB.")
    print(f"Chronos-2's forecast takes {theirs:.1f} s, or {theirs / ours:.0f} times as long.")


def short() -> None:
    """Fit five years of 300 monthly series and forecast a sixth, beside AutoETS."""
    from statsforecast.models import AutoETS

    table = monthly(72, 300)
    y, later = table[:60], table[60:].to_numpy()

    def ours() -> np.ndarray:
        return Forecaster(12).fit(None, y).predict_dist().quantile([0.05, 0.5, 0.95])

    def theirs(names: pd.Index = y.columns) -> np.ndarray:
        made = [AutoETS(12).forecast(y[name].to_numpy(), 12, level=[90]) for name in names]
        return np.array([[own[key] for own in made] for key in ("lo-90", "mean", "hi-90")]).mT

    theirs(y.columns[:1])  # so that nothing is compiled in its time
    for name, method in {"skmvgam": ours, "AutoETS": theirs}.items():
        started = time.process_time()
        low, median, high = method()
        print(
            f"{name} takes {time.process_time() - started:.1f} s. Its mean error is "
            f"{np.abs(median - later).mean():.3f}, and its 90% intervals hold "
            f"{((low <= later) & (later <= high)).mean():.3f}."
        )


def _marginal_and_joint_seconds(n_rows: int, d: int, horizon: int) -> tuple[float, float]:
    """Time a fit and a forecast. The joint part is the copula and the paths."""
    X, y = hourly(n_rows + horizon, d)
    joint = []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            started = time.process_time()
            result = function(*arguments)
            joint.append(time.process_time() - started)
            return result

        return call

    with (
        mock.patch.object(training, "fit_dependence", timed(training.fit_dependence)),
        mock.patch.object(AlongLeads, "fit", timed(AlongLeads.fit)),
    ):
        model = Forecaster(horizon)
        whole = cpu_seconds(lambda: model.fit(X, y[:n_rows]).predict_dist().quantile(LEVELS))
    return whole - sum(joint), sum(joint)


def growth() -> None:
    """Start from a year of four series and a day ahead, and make each size ten times as large."""
    sizes = {
        "start": (YEAR, 4, 24),
        "rows": (10 * YEAR, 4, 24),
        "series": (YEAR, 40, 24),
        "horizon": (YEAR, 4, 240),
    }
    seconds = {name: _marginal_and_joint_seconds(*size) for name, size in sizes.items()}
    table = pd.DataFrame(seconds, ["marginal s", "joint s"]).T
    print(table.assign(ratio=table["marginal s"] / table.iloc[0, 0]).round(1))


def many() -> None:
    """Fit two years of 200 series on two cores, and draw 1,000 scenarios of 36 hours."""
    X, y = hourly(2 * YEAR + 36, 200)
    started = time.perf_counter()
    model = Forecaster(36, n_jobs=2).fit(X, y[:-36])
    fitted = time.perf_counter()
    shape = model.predict_paths().sample(1000, random_state=0).shape
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e9
    print(f"The fit takes {fitted - started:.0f} s, and the peak memory is {gigabytes:.1f} GB.")
    print(f"Scenarios of shape {shape} take {time.perf_counter() - fitted:.1f} s.")


def dask() -> None:
    """Fit on a local cluster, and compare the forecast with that of one process."""
    from dask.distributed import Client

    X, y = hourly(YEAR + 36, 8)
    quantiles, seconds = [], []
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None):
        for backend in ("sequential", "dask"):
            started = time.perf_counter()
            with joblib.parallel_config(backend=backend):
                quantiles.append(Forecaster(36).fit(X, y[:-36]).predict_dist().quantile(LEVELS))
            seconds.append(time.perf_counter() - started)
    print(f"Two Dask workers take {seconds[1] / seconds[0]:.2f} times as long as one process.")
    print(f"The quantiles differ by at most {np.ptp(quantiles, axis=0).max():.1g}.")


def main() -> None:
    sections = {section.__name__: section for section in (morning, short, growth, many, dask)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="+", choices=list(sections))
    warnings.filterwarnings("ignore", category=UserWarning)
    for name in parser.parse_args().sections:
        sections[name]()


if __name__ == "__main__":
    main()
