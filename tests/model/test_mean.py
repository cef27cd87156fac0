"""The mean: its smoothness, gross outliers, missing rows, and its use in other formulas."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

from skmvgam import (
    BoostingEffectSelector,
    FormulaError,
    GaussianCopulaMarginals,
    MCDCovarianceRegressor,
    MeanGAMRegressor,
    load,
    make_pipeline,
    save,
)
from skmvgam.inspection import ale, partial_effect
from tests.data import MEAN, assert_same_forecast, simulate


@pytest.mark.parametrize(
    "model",
    [
        MeanGAMRegressor("s(x0, k=80) + s(x1)"),
        MeanGAMRegressor("te(x0, x1, k=(80, 3))"),
        MeanGAMRegressor('s(x0, k=80, bs="ps")'),
        GaussianCopulaMarginals("0", marginal="gaussian", location="s(x0, k=80)", scale="1"),
    ],
    ids=["additive", "tensor", "p-spline", "location"],
)
def test_a_fine_pattern_beside_a_trend_is_not_smoothed_away(model):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.linspace(0, 1, 900), rng.uniform(size=900)])
    truth = np.sin(2 * np.pi * 30 * X[:, 0]) + 6 * X[:, 0] ** 2
    assert np.std(model.fit(X, truth + 0.3 * rng.normal(size=900)).predict(X) - truth) < 0.2


@pytest.mark.parametrize("options", [{}, {"mean_cv": 5}, {"variance": "s(tod)"}], ids=str)
@pytest.mark.parametrize(
    "spikes", [{40: 1e7}, {3: -9000, 500: 2000, 501: 2000, 900: 0}], ids=["one", "several"]
)
def test_the_mean_of_a_t_resists_gross_outliers(options, spikes):
    X = pd.DataFrame({"tod": np.arange(1500) % 24})
    truth = 500 + 20 * np.cos(X["tod"].to_numpy() * np.pi / 12)
    y = truth + np.random.default_rng(0).normal(size=1500)
    y[list(spikes)] = list(spikes.values())
    dist = (
        MCDCovarianceRegressor("s(tod)", **{"variance": "1"} | options, family="t")
        .fit(X, y)
        .predict_dist(X)
    )
    assert np.abs(dist.mean()[:, 0] - truth).mean() < 0.12
    assert np.mean(np.subtract(*dist.quantile([0.95, 0.05]))) == pytest.approx(3.3, abs=0.6)


def test_without_gross_outliers_the_mean_of_a_t_is_least_squares():
    X, y = simulate(df=10)
    t = MCDCovarianceRegressor(MEAN, variance="1", family="t").fit(X, y)
    np.testing.assert_array_equal(t.predict(X), MeanGAMRegressor(MEAN).fit(X, y).predict(X))


def test_a_late_series_before_an_old_one_gets_advice_that_works():
    X, y = simulate(1000)
    y.iloc[:-40, 0] = np.nan
    model = MCDCovarianceRegressor("1", variance="1", missing="drop")
    with pytest.warns(
        UserWarning, match=r"'b', 'c' is fitted to less than half.*order=\['b', 'c', 'a'\]"
    ):
        model.fit(X, y)
    assert list(model.set_params(order=["b", "c", "a"]).fit(X, y).n_dropped_) == [960, 0, 0]


def test_a_joint_fit_is_right_when_a_response_is_missing_because_of_an_earlier_one():
    X, y = (
        np.zeros((6000, 1)),
        np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 6000),
    )
    y[y[:, 0] > 0.3, 1] = np.nan
    dist = (
        MCDCovarianceRegressor("1", variance="1", missing="drop", joint=True)
        .fit(X, y)
        .predict_dist(X[:1])
    )
    np.testing.assert_allclose(dist.mean(), 0, atol=0.05)
    np.testing.assert_allclose(dist.cov()[0], [[1, 0.8], [0.8, 1]], atol=0.06)


def proportional(n=1500):
    """The standard deviation is a tenth of the mean."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(size=(n, 2)), columns=["u", "v"])
    mean = 5 + 20 * X["u"].to_numpy()[:, None] + X["v"].to_numpy()[:, None] * [10, 30]
    return X, pd.DataFrame(mean * (1 + 0.1 * rng.normal(size=(n, 2))), columns=["a", "b"]), mean


SPREAD = "s(mean__{y}, k=5)"
USES_ITS_MEAN = {
    "gaussian": MCDCovarianceRegressor(
        "u + v", variance="log(mean__{y})", dependence="mean__{prev}"
    ),
    "cross-fitted t": MCDCovarianceRegressor("u + v", variance=SPREAD, family="t", mean_cv=3),
    "joint": MCDCovarianceRegressor("u + v", variance=SPREAD, joint=True),
    "foreign": MCDCovarianceRegressor(LinearRegression(), variance=SPREAD),
    "copula": GaussianCopulaMarginals("u + v", scale=SPREAD, skew="mean__{y}"),
    "selector": BoostingEffectSelector(
        MCDCovarianceRegressor("u + v"), candidates=SPREAD, n_steps=80, cv=2
    ),
}


@pytest.mark.parametrize("name", USES_ITS_MEAN)
def test_a_spread_can_follow_the_fitted_mean(name, tmp_path):
    X, y, mean = proportional()
    model = clone(USES_ITS_MEAN[name]).fit(X, y)
    assert np.abs(np.log(model.predict_dist(X).std() / (0.1 * mean))).mean() < 0.05
    assert np.ptp(ale(model, X, "u", ("std", "a"), n_draws=5)["effect"]) == pytest.approx(
        2, abs=0.35
    )
    if name != "foreign":
        save(model, tmp_path / "model")
        assert load(tmp_path / "model").score(X, y) == model.score(X, y)
    if name == "selector":
        assert list(model.get_feature_names_out()) == ["u", "v"]


@pytest.mark.parametrize("cv", [None, 3])
def test_the_fitted_mean_is_the_same_in_a_pipeline_and_in_gappy_data(cv):
    X, y, _ = proportional()
    y = y.mask(np.random.default_rng(1).random(y.shape) < 0.1)
    direct = MCDCovarianceRegressor("u + v", variance=SPREAD, mean_cv=cv, missing="drop").fit(X, y)
    piped = make_pipeline(
        MeanGAMRegressor("u + v", cv=cv, missing="drop"),
        MCDCovarianceRegressor(variance=SPREAD, missing="drop"),
    )
    assert_same_forecast(direct.predict_dist(X), piped.fit(X, y).predict_dist(X), rtol=1e-6)
    assert partial_effect(direct, "s(mean__{y})", "a")["effect"].is_monotonic_increasing


def test_a_mean_cannot_use_itself():
    with pytest.raises(FormulaError, match="no column 'mean__a'"):
        MCDCovarianceRegressor("mean__{y}", variance="mean__{y}").fit(*proportional()[:2])
