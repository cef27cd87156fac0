"""Record what a release does, through its public names alone, for later ones to be held to.

With that release installed: python -m tests.releases.record
"""

import importlib
import inspect
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge

import skmvgam
from skmvgam import metrics
from tests.data import MEAN, SPREAD, make, simulate

FOLDER = Path(__file__).parent
MODULES = ["", "datasets", "distributions", "inspection", "metrics", "model_selection"]
MODULES += ["extend", "plotting", "preprocessing"]
EVERY_TERM = (
    "g + poly(noise, 2) + x:z + offset(z) + s(x, bs='ad', k=8) + s(x, by=g, k=4) + te(z, x, k=3)"
    " + s(sqrt(abs(z)), by=noise, bs='ps', k=5) + ti(x, noise, bs=('cc', 'ps'), period=1)"
)


def text_of(default):
    """A function's repr holds its address, which differs from run to run."""
    return "a function" if inspect.isfunction(default) else repr(default)


def parameters_of(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else text_of(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    """Every public function, class, method and property that skmvgam itself defines."""
    found = {}
    for module in (importlib.import_module(f"skmvgam.{name}".rstrip(".")) for name in MODULES):
        for name in module.__all__:
            member, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters_of(member) if inspect.isfunction(member) else None
            for attribute in dir(member) if inspect.isclass(member) else ():
                value = inspect.getattr_static(member, attribute)
                function = inspect.unwrap(getattr(value, "fget", value))
                own = str(getattr(function, "__module__", "")).startswith("skmvgam")
                is_public = attribute == "__init__" or not attribute.startswith("_")
                if own and is_public and callable(function):
                    found[f"{path}.{attribute}"] = parameters_of(function)
    return found


def models():
    copula = skmvgam.GaussianCopulaMarginals
    return {
        "mean": skmvgam.MeanGAMRegressor(EVERY_TERM),
        "constant covariance": skmvgam.MCDCovarianceRegressor(MEAN, variance="1"),
        "foreign mean": skmvgam.MCDCovarianceRegressor(Ridge(), variance="1"),
        "gaussian": make("mcd", order=["c", "a", "b"], mean_cv=3),
        "t": make("mcd", family="t"),
        "joint": make("mcd", joint=True),
        "joint t": make("mcd", joint=True, family="t"),
        "gaussian margins": copula("0", marginal="gaussian", location=MEAN, scale=SPREAD),
        "shash": make("copula", dependence="x"),
        "pareto tails": make("copula", marginal="shash-gpd", tail_probability=0.1),
        "selector": make("selector", cv=3),
        "pipeline": skmvgam.make_pipeline(make("mean", cv=3), make("mcd", None)),
        "more smooths": make("mean", "s(x, z, k=10) + s(g, bs='re') + s(noise, bs='cs', k=4)"),
        "warp": make("mcd", warp="asinh"),
        "bounds": make("copula", marginal="gaussian", bounds=(-30, 30), warp="logit"),
        "tracked": skmvgam.AdaptiveRegressor(make("mcd", family="t"), delay="12h"),
        "johnson": make("copula", marginal="johnson"),
        "shrunk": make("mcd", shrinkage="auto"),
        "forecaster": skmvgam.Forecaster(4),
    }


def numbers_of(dist, y):
    """What a user reads from a forecast, by name."""
    total, given = dist.aggregate({"total": list(y)}), dist.condition(y[["b"]])
    return {
        "mean": dist.mean(),
        "std": dist.std(),
        "corr": dist.corr()[:, 0, 1:],
        "quantile": dist.quantile([0.01, 0.8]),
        "logpdf": dist.logpdf(y),
        "total": total.quantile(0.95),
        "conditional": given.quantile(0.3),
        "crps": metrics.crps(y, dist, per_row=True),
    }


def forecast_of(name, settings=None):
    X, y = simulate(904, df=8)
    X = X.drop(columns="g") if name == "foreign mean" else X
    model = models()[name].set_params(**settings or {})
    return numbers_of(model.fit(X[:900], y[:900]).predict_dist(X[900:]), y[900:])


def as_json(value):
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, pd.DataFrame):
        return {name: as_json(column.to_numpy()) for name, column in value.items()}
    items = np.ravel(np.asarray(value, dtype=object)).tolist()
    return [
        None if pd.isna(item) else float(f"{item:.12g}") if isinstance(item, float) else item
        for item in items
    ]


def write(path, entries):
    """JSON with one line for each entry."""
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


if __name__ == "__main__":
    warnings.simplefilter("error")
    folder = FOLDER / skmvgam.__version__
    folder.mkdir()
    write(folder / "signatures.json", signatures())
    write(folder / "forecasts.json", {name: as_json(forecast_of(name)) for name in models()})
