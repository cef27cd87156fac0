"""Write the current format's fixtures. Files of earlier formats are never rewritten.

python -m tests.stored_models.make_fixtures
"""

import warnings
from pathlib import Path

import pandas as pd
from sklearn.model_selection import KFold

import skmvgam
from skmvgam._storage.migrations import FORMAT_VERSION
from skmvgam.model_selection import RollingOriginSplit
from skmvgam.preprocessing import CalendarFeatures
from tests.data import make
from tests.releases.record import write
from tests.stored_models.behaviour import X, Y, behaviour_of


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
        "t": make("mcd", family="t", order=["c", "a", "b"], mean_cv=KFold(3)),
        "joint": make("mcd", joint=True),
        "copula": make("copula", marginal="shash-gpd", tail_probability=0.1, dependence="x"),
        "gaussian_margins": make("copula", marginal="gaussian"),
        "few_tail_points": make("copula", marginal="shash-gpd", tail_probability=0.035),
        "selector": annotated(make("selector", cv=3)),
        "copula_selector": skmvgam.BoostingEffectSelector(
            make("copula", spread="1"), candidates="s(z, k=5)", n_steps=20, n_effects=2
        ),
        "pipeline": skmvgam.make_pipeline(
            CalendarFeatures(holidays=["2020-01-01"]),
            skmvgam.MeanGAMRegressor("dow + s(x) + s(tod, bs='cc', k=4, period=24)", cv=3),
            skmvgam.BoostingEffectSelector(candidates="s(x) + s(z)", n_steps=30, cv=cv),
        ),
    }


def fitted(name):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too few tail points")
        return models()[name].fit(X, Y)


if __name__ == "__main__":
    folder = Path(__file__).parent / f"format{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    for name in models():
        if not (path := folder / f"{name}.skmvgam").exists():
            skmvgam.save(fitted(name), path)
    files = sorted(folder.glob("*.skmvgam"))
    write(folder / "behaviour.json", {f.stem: behaviour_of(skmvgam.load(f)) for f in files})
