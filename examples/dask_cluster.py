"""Spread a selection and a backtest over a Dask cluster, here one on this machine."""

import joblib
from dask.distributed import Client, LocalCluster

from skmvgam import BoostingEffectSelector, MCDCovarianceRegressor
from skmvgam.datasets import make_net_demand
from skmvgam.metrics import log_score
from skmvgam.model_selection import RollingOriginSplit, backtest


def main() -> None:
    data = make_net_demand(n_days=180, n_regions=4)
    mean = "daytype + lag_{y} + s(tod) + s(temp_{y}) + s(irr_{y}, k=5) + s(wsp100_{y})"
    selector = BoostingEffectSelector(
        MCDCovarianceRegressor(mean, handle_unknown="ignore"),
        candidates="s(tod) + s(wsp100_{y}, k=5) + s(irr_{y}, k=5)",
        n_steps=200,
    )
    past, cv = data.X.index < "2014-05-01", RollingOriginSplit("2014-05-01", step="14D")
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        selector.fit(data.X[past], data.y[past])
        dist = backtest(selector.best_estimator_, data.X, data.y, cv=cv)
    print(f"Simulated data, 2 Dask workers: {selector.n_effects_} effects were selected.")
    print(f"Backtest log score: {log_score(data.y, dist):.3f}")


if __name__ == "__main__":
    main()
