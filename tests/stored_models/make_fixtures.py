"""Write the current format's fixtures. Files of earlier formats are never rewritten."""

from pathlib import Path

import pandas as pd
from sklearn.model_selection import KFold

import skmvgam
from skmvgam._storage.registry import FORMAT_VERSION
from skmvgam.model_selection import RollingOriginSplit
from skmvgam.preprocessing import CalendarFeatures
from tests.data import make, simulate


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
        "pipeline": skmvgam.make_pipeline(
            CalendarFeatures(holidays=["2020-01-01"]),
            skmvgam.MeanGAMRegressor("dow + s(x) + s(tod, bs='cc', k=4, period=24)", cv=3),
            skmvgam.BoostingEffectSelector(candidates="s(x) + s(z)", n_steps=30, cv=cv),
        ),
    }


if __name__ == "__main__":
    folder = Path(__file__).parent / f"format{FORMAT_VERSION}"
    folder.mkdir()
    X, y = simulate(600)
    X, y = X.round(6), y.round(6)
    pd.concat([X, y], axis=1)[:5].to_csv(folder / "rows.csv")
    scores = {}
    for name, model in models().items():
        skmvgam.save(model.fit(X, y), folder / f"{name}.skmvgam")
        scores[name] = skmvgam.predict_dist(model, X[:5]).logpdf(y[:5])
    pd.DataFrame(scores).to_csv(folder / "logpdf.csv", index=False)
