"""Small simulated data sets with a known distribution."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from skmvgam import (
    BoostingEffectSelector,
    GaussianCopulaMarginals,
    MCDCovarianceRegressor,
    MeanGAMRegressor,
)
from skmvgam.extend import Expert, stored

MEAN = "g + s(x, k=6)"
SPREAD = "s(z, k=5)"
#: The paper's choices: maximum likelihood, on in-sample residuals.
PAPER = {"mean_cv": None, "shrinkage": None}


def simulate(n=400, seed=0, df=None):
    """Three responses. The mean varies with x and g, D with z, and one element of T with x."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "x": rng.uniform(0, 1, n),
            "z": rng.uniform(-1, 1, n),
            "noise": rng.normal(size=n),
            "g": rng.choice(["low", "mid", "top"], n),
        },
        index=pd.date_range("2020-01-01", periods=n, freq="6h", name="time"),
    )
    x, z = X["x"].to_numpy(), X["z"].to_numpy()
    e = rng.normal(size=(n, 3))
    if df is not None:
        e *= np.sqrt(df / rng.chisquare(df, (n, 1)))
    a = np.exp(0.8 * z) * e[:, 0]
    b = (1.6 * x - 0.5) * a + 0.7 * e[:, 1]
    c = 0.5 * b + np.exp(-0.5 * z) * e[:, 2]
    mean = 2 * np.sin(2 * np.pi * x) + (X["g"] == "top").to_numpy()
    return X, pd.DataFrame({"a": mean + a, "b": 5 - mean + b, "c": 2 * mean + c}, index=X.index)


def stream(n, freq="h", d=3, persistence=0.0, seed=0, start="2020-01-01", tz=None):
    """Rows in time. Errors are autoregressive, with correlation 0.36 and scale exp(x / 2)."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (n, 1))
    shocks = 0.8 * rng.normal(size=(n, d)) + 0.6 * rng.normal(size=(n, 1))
    errors = lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], shocks, axis=0)
    index = pd.date_range(start, periods=n, freq=freq, tz=tz)
    y = pd.DataFrame(3 * np.sin(3 * x) + np.exp(x / 2) * errors, index, list("abcdefgh"[:d]))
    return pd.DataFrame({"x": x[:, 0]}, index), y


def make(kind, mean=MEAN, spread=SPREAD, **options):
    """One of the four estimators, with the same formulas."""
    if kind == "mean":
        return MeanGAMRegressor(mean, **options)
    if kind == "mcd":
        return MCDCovarianceRegressor(mean, variance=spread, dependence=spread, **options)
    if kind == "copula":
        return GaussianCopulaMarginals(mean, scale=spread, **options)
    inner = MCDCovarianceRegressor(mean)
    return BoostingEffectSelector(inner, candidates=spread, n_steps=25, **options)


KINDS = ["mean", "mcd", "copula", "selector"]


def assert_same_forecast(first, second, rtol=1e-7):
    """Means to ``rtol`` of a standard deviation, and standard deviations and correlations to it."""
    assert np.abs((first.mean() - second.mean()) / second.std()).max() <= rtol
    np.testing.assert_allclose(first.std(), second.std(), rtol=rtol)
    np.testing.assert_allclose(first.corr(), second.corr(), atol=rtol, rtol=0)


@stored("tests.Climatology", estimator=True)
class Climatology(Expert):
    context = 48

    def predict_quantiles(self, X, y, X_future, levels):
        return np.repeat(y.quantile(levels).to_numpy()[:, None], len(X_future), axis=1)
