"""Compare `Forecaster` with Chronos-2, LightGBM and MSTL, on the same covariates and origins.

    pip install ".[holidays]" torch chronos-forecasting mlforecast lightgbm statsforecast
    python examples/benchmarks/versus.py us new-york
    python examples/benchmarks/versus.py load.csv --series north south --test 2024-01-01

A table of your own has its times in the first column, and every column but the series is a
covariate. Losses are geometric means over the series, as ratios to the first peer's, with 95%
intervals from a bootstrap of the origins. The peers give no scenarios, so a `TemporalCopula` joins
their quantiles: each half of the origins with one that is fitted to the other half.
"""

import argparse
import pickle
import sys
import warnings
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from zoneinfo import ZoneInfoNotFoundError

import joblib
import numpy as np
import pandas as pd
from rivals import METHODS, N_SCENARIOS, Forecasts
from tasks import LEVELS, Task, fetched, read_table, task_of
from threadpoolctl import threadpool_limits

from skmvgam import TemporalCopula
from skmvgam.distributions import from_quantiles

N_RESAMPLES = 1000
#: Each makes ``(..., origins, rows, series)`` of ``(..., origins, horizon, series)``.
VIEWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "sum": lambda values: values.sum(axis=-1, keepdims=True),
    "total": lambda values: values.sum(axis=-2, keepdims=True),
    "peak": lambda values: values.max(axis=-2, keepdims=True),
    "ramp": lambda values: np.diff(values, axis=-2),
}


def joined(task: Task, quantiles: np.ndarray) -> np.ndarray:
    """Return scenarios ``(size, origins, horizon, series)`` that have these quantiles."""
    times, horizon = task.y.index, task.horizon
    dist = from_quantiles(
        quantiles.reshape(len(LEVELS), -1, task.y.shape[1]),
        LEVELS,
        names=list(task.y),
        index=times[(task.origins[:, None] + np.arange(horizon)).ravel()],
        origin=times[task.origins - 1].repeat(horizon),
        bounds=task.bounds,
    )
    middle = len(task.origins) // 2 * horizon
    first, second = dist[:middle], dist[middle:]
    draws = [
        TemporalCopula().fit(other, task.y).link(own).sample(N_SCENARIOS, 0)
        for own, other in ((first, second), (second, first))
    ]
    return np.concatenate(draws, axis=1).reshape(N_SCENARIOS, *quantiles.shape[1:])


def _crps(draws: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """``E|X - y| - E|X - X'| / 2``, where the second is a weighted sum of the sorted draws."""
    n = len(draws)
    weights = (2 * np.arange(1, n + 1) - n - 1) / (n * (n - 1))
    return np.abs(draws - outcomes).mean(axis=0) - np.tensordot(weights, np.sort(draws, axis=0), 1)


def _covered(low: np.ndarray, high: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(outcomes), np.nan, (low <= outcomes) & (outcomes <= high))


def scores(task: Task, made: Forecasts) -> dict[str, np.ndarray]:
    """Return each score by origin, row and series."""
    outcomes = task.outcomes(task.origins)
    quantiles = np.clip(np.sort(made.quantiles, axis=0), *task.bounds or (-np.inf, np.inf))
    misses = outcomes - quantiles[1:-1]
    pinball = (misses * (LEVELS[1:-1, None, None, None] - (misses < 0))).mean(axis=0)
    result = {"pinball": pinball}
    edges = sorted({min(edge, task.horizon) for edge in (0, 3, 12, 24, task.horizon)})
    for first, last in pairwise(edges):
        result[f"leads {first + 1}-{last}"] = pinball[:, first:last]
    result["coverage"] = _covered(quantiles[0], quantiles[-1], outcomes)

    scenarios = joined(task, quantiles) if made.scenarios is None else made.scenarios
    for name, view in VIEWS.items():
        draws, truth = view(scenarios), view(outcomes)
        result[f"{name} CRPS"] = _crps(draws, truth)
        result[f"{name} coverage"] = _covered(*np.quantile(draws, [0.05, 0.95], axis=0), truth)
    return result


def resampled(score: np.ndarray, counts: np.ndarray, is_share: bool) -> np.ndarray:
    """Return the share, or the mean log loss, with the origins counted as in each row of counts."""
    totals = counts @ np.nansum(score, axis=1)
    means = totals / (counts @ np.isfinite(score).sum(axis=1))
    return np.nanmean(means if is_share else np.log(means), axis=1)


def summarised(task: Task, forecasts: dict[str, Forecasts]) -> pd.DataFrame:
    """Return a column for each method and score. The first row is the estimate itself."""
    n = len(task.origins)
    counts = np.random.default_rng(n).multinomial(n, np.full(n, 1 / n), N_RESAMPLES)
    counts[0] = 1
    columns = {}
    for method, made in forecasts.items():
        for name, score in scores(task, made).items():
            columns[method, name] = resampled(score, counts, is_share="coverage" in name)
    return pd.DataFrame(columns)


def report(title: str, table: pd.DataFrame, seconds: dict[str, float]) -> None:
    yardstick = next((method for method in seconds if method != "skmvgam"), "skmvgam")
    cells: dict[str, dict[str, str]] = {method: {} for method in seconds}
    for (method, name), values in table.items():
        if "coverage" not in name:
            values = np.exp(values - table[yardstick, name])
        low, high = values.quantile([0.025, 0.975])
        cells[method][name] = f"{values[0]:.3f} ({low:.2f} to {high:.2f})"
    for method, own in seconds.items():
        cells[method]["pinball, absolute"] = f"{np.exp(table[method, 'pinball'][0]):.4g}"
        cells[method]["CPU s"] = f"{own:.1f}, or {own / seconds[yardstick]:.3f} times"
    print(f"\n{title}; losses over {yardstick}'s\n{pd.DataFrame(cells).to_string()}", flush=True)


def forecasts_of(task: Task, methods: list[str], keep: Path | None) -> dict[str, Forecasts]:
    # A table's pickle changes as pandas caches things in it, so its text is hashed instead.
    key = joblib.hash(vars(task) | {"X": task.X.to_csv(), "y": task.y.to_csv()})[:8]
    forecasts = {}
    for method in methods:
        path = keep and keep / f"{task.name}, {key}, {method}.pickle"
        if path and path.exists():
            forecasts[method] = pickle.loads(path.read_bytes())
            continue
        try:
            forecasts[method] = METHODS[method](task)
        except ModuleNotFoundError as error:
            print(f"{method} is missing: {error.name} is not installed")
            continue
        print(f"{task.name}: {method} is done. {forecasts[method].note}", file=sys.stderr)
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(pickle.dumps(forecasts[method]))
    return forecasts


def parser_of_tasks(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tables", nargs="+", help="us, new-york, or the path of a CSV file")
    parser.add_argument("--series", nargs="+", help="a file's columns to forecast; by default all")
    parser.add_argument("--test", help="a file's first time to test; by default its last third")
    parser.add_argument("--holidays", help="a file's country, such as US")
    parser.add_argument("--tz", help="a file's local time zone; times without an offset are UTC")
    parser.add_argument("--local", action="store_true", help="its times are on the clock of --tz")
    parser.add_argument("--format", default="ISO8601", help="of its times, such as %%d/%%m/%%Y")
    parser.add_argument("--bounds", nargs=2, type=float, help="limits on a file's series")
    parser.add_argument("--horizon", type=int, default=36, help="in steps")
    parser.add_argument("--origins", type=int, default=44, help="how many forecasts to make")
    return parser


def read_task(name: str, arguments: argparse.Namespace) -> Task:
    if name in ("us", "new-york"):
        return fetched(name, arguments.horizon, arguments.origins)
    table = read_table(Path(name), arguments.tz, arguments.local, arguments.format)
    return task_of(
        Path(name).name,
        table,
        series=arguments.series or list(table),
        test=arguments.test or str(table.index.sort_values()[len(table) * 2 // 3].date()),
        horizon=arguments.horizon,
        n_origins=arguments.origins,
        holidays=arguments.holidays,
        bounds=arguments.bounds and tuple(arguments.bounds),
    )


def compare(tasks: list[Task], methods: list[str], keep: Path | None) -> None:
    tables, seconds = [], []
    for task in tasks:
        forecasts = forecasts_of(task, methods, keep)
        tables.append(summarised(task, forecasts))
        seconds.append({method: made.seconds for method, made in forecasts.items()})
        title = f"{task.name}: {task.y.shape[1]} series, {len(task.origins)} origins"
        report(title, tables[-1], seconds[-1])
    if len(tasks) > 1:
        # Tables of different horizons share only some of their scores.
        shared = (sum(tables) / len(tables)).dropna(axis=1, how="all")
        report("All tables", shared, pd.DataFrame(seconds).sum().to_dict())


def main() -> None:
    parser = parser_of_tasks(__doc__)
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--keep", type=Path, help="a folder of forecasts, so that a run can resume")
    arguments = parser.parse_args()
    tasks = []
    for name in arguments.tables:
        try:
            tasks.append(read_task(name, arguments))
        except (OSError, ValueError, ZoneInfoNotFoundError) as error:
            sys.exit(f"{name}: {error}")
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        compare(tasks, arguments.methods, arguments.keep)


if __name__ == "__main__":
    main()
