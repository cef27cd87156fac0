"""Write the current format's fixtures. Files of earlier formats are never rewritten.

python -m tests.stored_models.make_fixtures
"""

import warnings
from pathlib import Path
from types import UnionType
from typing import Union, get_args, get_origin

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn.model_selection import KFold

import skmvgam
from skmvgam._storage.migrations import FORMAT_VERSION
from skmvgam._utils.schema import SCHEMAS, Shape
from skmvgam.distributions import GaussianDistribution
from skmvgam.experts import Chronos2
from skmvgam.model_selection import RollingOriginSplit
from skmvgam.preprocessing import CalendarFeatures
from tests.data import Climatology, make
from tests.discovery import is_ours
from tests.releases.record import write
from tests.stored_models.behaviour import STANDARD, X, Y, behaviour_of


def annotated(model):
    """With state that is not the estimator's own: scikit-learn's, and a user's."""
    model.trained_for = {"desk": "day-ahead"}
    return model.set_output(transform="pandas")


def models():
    """Between them they hold every kind of term, family and parameter."""
    terms = (
        "g + poly(noise, 2) + x:z + offset(z) + s(x, bs='ad', k=8) + s(x, by=g, k=4)"
        " + te(z, x, k=3) + s(sqrt(abs(z)), by=noise, bs='ps', k=5)"
    )
    cv = RollingOriginSplit(
        pd.Timestamp("2020-04-01"), step=pd.DateOffset(months=1), gap=pd.Timedelta("1D")
    )
    return {
        "mean": skmvgam.MeanGAMRegressor(terms),
        "smooths": skmvgam.MCDCovarianceRegressor(
            {
                "a": "s(x, z, k=8)",
                "b": "s(x, g, bs='fs', k=4, xt='cr') + s(z, bs='cs', k=4)",
                "c": "s(x, z, bs='ts', k=4)",
            },
            variance="s(g, bs='re') + z",
        ),
        "shash": make("copula"),
        "t": make("mcd", family="t", order=["c", "a", "b"], mean_cv=KFold(3)),
        "joint": make("mcd", joint=True),
        "copula": make("copula", marginal="shash-gpd", tail_probability=0.1, dependence="x"),
        "gaussian_margins": make("copula", marginal="gaussian"),
        "johnson": make("copula", marginal="johnson", warp={"b": "sqrt"}),
        "few_tail_points": make("copula", marginal="shash-gpd", tail_probability=0.035),
        "bounded": make(
            "copula",
            marginal="gaussian",
            bounds={"a": (-30, 30), "b": (0.5, None)},
            warp={"a": "logit", "b": "log", "c": "asinh"},
        ),
        "held": make("copula", marginal="gaussian", bounds={"c": (float(Y["c"].min()), None)}),
        "selector": annotated(make("selector", cv=3)),
        "copula_selector": skmvgam.BoostingEffectSelector(
            make("copula", spread="1"), candidates="s(z, k=5)", n_steps=20, n_effects=2
        ),
        "adaptive": skmvgam.AdaptiveRegressor(make("mcd", family="t"), delay="12h"),
        "pipeline": skmvgam.make_pipeline(
            CalendarFeatures(holidays=["2020-01-01"]),
            skmvgam.MeanGAMRegressor("dow + s(x) + s(tod, bs='cc', k=4, period=24)", cv=3),
            skmvgam.BoostingEffectSelector(candidates="s(x) + s(z)", n_steps=30, cv=cv),
        ),
    }


def describe(hint):
    """A type in the format's own terms, which do not change when a class is renamed or moved."""
    origin, parts = get_origin(hint), get_args(hint)
    if isinstance(hint, Shape):
        return f"{hint.kind}{len(hint.axes)}{'' if hint.finite else '?'}"
    if origin is np.ndarray or hint is np.ndarray:
        return "array"
    if origin is not None:
        outer = "any of" if origin in (Union, UnionType) else origin.__name__
        return f"{outer}[{', '.join(map(describe, parts))}]"
    if isinstance(hint, type) and is_ours(hint):
        names = [n for n, s in SCHEMAS.items() if is_ours(s.cls) and issubclass(s.cls, hint)]
        return "|".join(sorted(names))
    return getattr(hint, "__name__", str(hint))


def schemas():
    """Everything that the present code would store."""
    return {
        name: {field: describe(hint) for field, hint in (schema.arguments | schema.state).items()}
        for name, schema in sorted(SCHEMAS.items())
        if is_ours(schema.cls) or name.startswith("sklearn.")
    }


def along_time():
    """Of errors that persist, so that every field holds something."""
    errors = lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=Y.shape), axis=0)
    return skmvgam.TemporalCopula().fit(STANDARD, errors)


def slow_and_joined():
    """With a slow stage, and a dependence of its own."""
    rng, hours = (
        np.random.default_rng(0),
        pd.date_range(X.index[0], periods=4000, freq=X.index[1] - X.index[0]),
    )
    slow = lfilter([0.07], [1, -0.995], rng.normal(size=(4000, 3)), axis=0)
    dist = GaussianDistribution(np.zeros((4000, 3)), np.eye(3), names=STANDARD.names, index=hours)
    return skmvgam.TemporalCopula(dependence="1").fit(dist, slow + 0.7 * rng.normal(size=(4000, 3)))


def forecasters():
    """With a bound, a factor, issues, an observed column and a jump; with a regressor; and with
    a constant series and padding."""
    covariates = X[["x", "g", "z"]].assign(issued=X.index.floor("D") - pd.Timedelta("1D"))
    stepped = Y[["a", "b"]].assign(a=Y["a"] + 200 * (np.arange(len(Y)) >= 100))
    regressor = skmvgam.make_pipeline(skmvgam.MeanGAMRegressor("x"))
    bounded = skmvgam.Forecaster(
        3, mean="x + g + z", bounds={"b": (None, 100)}, issued="issued", observed="z"
    )
    is_early = np.arange(len(Y)) < 50
    flat = Y.assign(b=Y["b"].mean(), c=Y["c"].mask(is_early, 0))
    return {
        "forecaster_of_flat_series": skmvgam.Forecaster(3, holidays={"a": [flat.index[30]]}).fit(
            X[["x"]][:200], flat[:200]
        ),
        "forecaster": bounded.fit(covariates[:100], stepped[:100]).update(
            covariates[100:200], stepped[100:200]
        ),
        "forecaster_of_forest": skmvgam.Forecaster(3, experts=["forest", "simple"]).fit(
            X[["x"]][:200], Y[["a"]][:200]
        ),
        "forecaster_of_own_expert": skmvgam.Forecaster(3, experts=["additive", Climatology()]).fit(
            X[["x"]][:200], Y[["a"]][:200]
        ),
        "forecaster_of_regressor": skmvgam.Forecaster(3, mean=regressor).fit(
            X[["x"]][:200], Y["a"][:200]
        ),
    }


def fitted(name):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(too few tail points|rows that validate)")
        return models()[name].fit(X, Y)


if __name__ == "__main__":
    folder = Path(__file__).parent / f"format{FORMAT_VERSION}"
    folder.mkdir()
    for name in models():
        skmvgam.save(fitted(name), folder / f"{name}.skmvgam")
    skmvgam.save(along_time(), folder / "along_time.skmvgam")
    skmvgam.save(slow_and_joined(), folder / "slow_and_joined.skmvgam")
    skmvgam.save(Chronos2(context=96), folder / "chronos.skmvgam")
    for name, model in forecasters().items():
        skmvgam.save(model, folder / f"{name}.skmvgam")
    migrated = skmvgam.load(folder.with_name("format2") / "adaptive.skmvgam")
    skmvgam.save(migrated, folder / "adaptive_of_format2.skmvgam")
    write(folder / "schema.json", schemas())
    files = sorted(folder.glob("*.skmvgam"))
    write(folder / "behaviour.json", {f.stem: behaviour_of(skmvgam.load(f)) for f in files})
