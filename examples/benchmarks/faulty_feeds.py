"""What faults cost a forecaster, when they are put into real US demand of 2019.

    python examples/benchmarks/faulty_feeds.py

A loss is the pinball loss over the deciles, of forecasts of 24 hours from each midnight UTC. It is
given as a ratio to that of the same days without the fault, averaged over the faults' start dates.
"""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from skmvgam import Forecaster
from skmvgam.datasets import fetch_us_demand
from skmvgam.distributions import JointDistribution
from skmvgam.metrics import coverage, pinball_loss

REGIONS = ["ISNE", "TVA", "FPL"]
STARTS = pd.date_range("2019-01-15 08:00", periods=5, freq="61D", tz="UTC")
DECILES = np.arange(1, 10) / 10
DAY = pd.Timedelta("1D")

#: For each fault: what it makes of a meter's readings, its days, and the factor on the errors
#: after.
FAULTS: dict[str, tuple[Callable[[pd.Series], pd.Series], int | None, float]] = {
    "zero for 3 days": (lambda load: 0 * load, 3, 1),
    "frozen for 10 days": (lambda load: 0 * load + load.iloc[0], 10, 1),
    "a third is added": (lambda load: load + load.mean() / 3, None, 1),
    "it doubles": (lambda load: 2 * load, None, 2),
}


def scores(dist: JointDistribution, y: pd.DataFrame) -> tuple[float, float]:
    return pinball_loss(y, dist, DECILES, missing="drop"), coverage(y, dist, missing="drop")


def main() -> None:
    warnings.filterwarnings("ignore", "The (meter|covariate)")
    data = fetch_us_demand()
    X, y = data.X[[f"temp_{name}" for name in REGIONS]], data.y[REGIONS]
    model = Forecaster(24, holidays="US", tz="America/New_York").fit(X[:"2018"], y[:"2018"])
    X, y = X["2019":], y["2019":]

    def after(read: pd.DataFrame, first: pd.Timestamp, n_days: int, name: str) -> np.ndarray:
        origins = pd.date_range(first.ceil("D"), periods=n_days)
        end = origins[-1] + DAY
        return np.array(scores(model.replay(X[:end], read[:end], origins).select([name]), read))

    for fault, (change, n_days, factor) in FAULTS.items():
        spans = (
            {"the 30 days after": (n_days, 30)}
            if n_days
            else {"days 3-9": (3, 7), "days 10-39": (10, 30)}
        )
        for label, (skipped, length) in spans.items():
            results = []
            for start, name in zip(STARTS, 2 * REGIONS, strict=False):
                rows = slice(start, n_days and start + n_days * DAY)
                read = y.copy()
                read.loc[rows, name] = change(y.loc[rows, name])
                faulty, clean = (
                    after(each, start + skipped * DAY, length, name) for each in (read, y)
                )
                results.append([faulty[0] / clean[0] / factor, faulty[1], clean[1]])
            ratio, covered, usually = np.mean(results, axis=0)
            worst = np.max(results, axis=0)[0]
            print(
                f"{fault}, {label}: loss {ratio:.2f} (at worst {worst:.2f}), "
                f"coverage {covered:.2f} against {usually:.2f}"
            )

    blind = Forecaster(24, holidays="US", tz="America/New_York").fit(None, data.y[REGIONS][:"2018"])
    measured = Forecaster(**model.get_params() | {"observed": list(X)})
    measured.fit(data.X[list(X)][:"2018"], data.y[REGIONS][:"2018"])
    usual, _ = scores(model.replay(X, y), y)
    for label, dist in {
        "no weather at all": model.replay(None, y),
        "weather only up to the origin": measured.replay(X, y),
        "a model that never had weather": blind.replay(None, y),
    }.items():
        loss, covered = scores(dist, y)
        print(f"{label}: loss {loss / usual:.2f}, coverage {covered:.2f}")


if __name__ == "__main__":
    main()
