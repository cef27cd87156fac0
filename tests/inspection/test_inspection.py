"""Summaries, term effects, accumulated local effects and calibration."""

import numpy as np
import pandas as pd
import pytest
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from skmvgam import BoostingEffectSelector, MCDCovarianceRegressor, MeanGAMRegressor
from skmvgam.datasets import make_net_demand
from skmvgam.distributions import GaussianDistribution
from skmvgam.inspection import (
    OutputRegressor,
    ale,
    calibration,
    partial_effect,
    quantile_residuals,
    term_contributions,
)
from skmvgam.preprocessing import CalendarFeatures
from tests.data import KINDS, MEAN, SPREAD, make, simulate

X, Y = simulate(1500)
OUTPUTS = [("mean", "b"), ("std", "c"), ("var", "b"), ("cov", "c", "a"), ("corr", "a", "b")]


@pytest.fixture(scope="module")
def model():
    return MCDCovarianceRegressor(MEAN, variance=SPREAD, dependence="s(x, k=5)").fit(X, Y)


@pytest.mark.parametrize("kind", KINDS)
def test_summaries_add_up_and_keep_names_plain(kind):
    name = "<b>x</b> & $y$"
    data = X.assign(g=X["g"].replace("top", "z<script>")).rename(columns={"x": name})
    fitted = make(kind, f"g + s(`{name}`)").fit(data, Y.rename(columns={"a": "<i>"}))
    summary = fitted.summary()
    np.testing.assert_allclose(
        summary.to_frame().groupby("response", sort=False)["edf"].sum(), fitted.edf_
    )
    assert summary.convergence["converged"].all()
    assert name in str(summary) and "g[z<script>]" in str(summary)
    assert not any(tag in summary._repr_html_() for tag in ("<script>", "<b>", "<i>"))


@pytest.mark.parametrize(("k", "flagged"), [(3, True), (5, True), (8, True), (30, False)])
def test_a_basis_that_is_too_small_is_flagged(k, flagged):
    y = np.sin(25 * X["x"]) + X["z"] ** 2 + 0.5 * X["noise"]
    terms = MeanGAMRegressor(f"s(x, k={k}) + s(z)").fit(X, y).summary().terms
    assert list(terms["basis_too_small"]) == [False, flagged, False]


def test_a_partial_effect_recovers_the_truth_within_its_errors(model):
    effect = partial_effect(model, "s(z)", "a")
    truth = 1.6 * (effect["x"] - X["z"].mean())
    assert ((effect["effect"] - truth).abs() < 3.5 * effect["se"]).all()
    assert 0.01 < effect["se"].mean() < 0.1
    levels = partial_effect(model, "g", "a")
    assert list(levels["x"]) == ["low", "mid", "top"]
    np.testing.assert_allclose(levels["effect"], [0, 0, 1], atol=0.2)
    with pytest.raises(ValueError, match="Give response, parameter or predecessor"):
        partial_effect(model, "s(x)", "b")
    with pytest.raises(ValueError, match=r"Did you mean 's\(z, k=5\)'"):
        partial_effect(model, "s(zz, k=5)")


def test_partial_effects_are_the_contributions_on_a_grid():
    fitted = MeanGAMRegressor("g + te(x, z, by=g, k=4)").fit(X, Y["a"])
    effect = partial_effect(fitted, "te(x, z, by=g)")
    grid = effect.rename(columns={"x2": "z", "by": "g"})
    np.testing.assert_allclose(
        term_contributions(fitted, grid).iloc[:, -1], effect["effect"], atol=1e-10
    )


def test_contributions_add_up_through_a_pipeline():
    pipeline = make_pipeline(
        MeanGAMRegressor(MEAN + " + offset(z)"), MCDCovarianceRegressor(variance=SPREAD)
    )
    parts = term_contributions(pipeline.fit(X, Y), X, "a").T.groupby("parameter").sum().T
    np.testing.assert_allclose(parts["mean"], pipeline.predict(X)[:, 0])
    np.testing.assert_allclose(
        np.exp(parts["variance"] / 2),
        pipeline[-1].predict_dist(pipeline[0].transform(X)).std()[:, 0],
    )


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize(
    "options", [{"order": ["c", "a", "b"]}, {"family": "t"}, {"joint": True}], ids=str
)
def test_ale_and_its_errors_match_their_definitions(output, options):
    data, y = simulate(300, df=6)
    fitted = MCDCovarianceRegressor("x", variance="x + z", dependence="x", **options).fit(data, y)
    result = ale(fitted, data, "x", output, bins=4, center=False)
    edges, regressor = result["x"].to_numpy(), OutputRegressor(fitted, output=output)
    bins = np.maximum(np.searchsorted(edges, data["x"]), 1)

    def literal():
        steps = regressor.predict(data.assign(x=edges[bins])) - regressor.predict(
            data.assign(x=edges[bins - 1])
        )
        return np.append(0, pd.Series(steps).groupby(bins).mean().cumsum())

    np.testing.assert_allclose(result["effect"], literal(), atol=1e-10)
    variance = 0
    for block in fitted._model.fits:
        slopes = []
        for i in range(len(block.solution.coef)):
            block.solution.coef[i] += 1e-6
            slopes.append((literal() - result["effect"]) / 1e-6)
            block.solution.coef[i] -= 1e-6
        variance += (block.covariance @ slopes * slopes).sum(axis=0)
    np.testing.assert_allclose(result["se"], np.sqrt(variance), rtol=1e-4, atol=1e-8)


def test_ale_recovers_the_simulators_effect_among_correlated_covariates():
    data = make_net_demand(500, n_regions=2)
    assert data.X["wsp10_R01"].corr(data.X["wsp100_R01"]) > 0.95
    mean = "lag_{y} + s(tod, by=daytype) + daytype + s(temp_{y}) + s(irr_{y})"
    mean += " + s(doy) + s(wsp100_{y}, by=wcap, k=15)"
    fitted = MeanGAMRegressor(mean + " + s(wsp10_{y}) + shol + s(temps_{y}) + sqrt(rain_{y})").fit(
        data.X, data.y
    )
    size = 2000 + 700 * np.sin(1)
    gentle = ale(fitted, data.X, "wsp10_R01", ("mean", "R01"), center=False)[:-1]
    assert (
        np.abs(gentle["effect"] - 0.002 * size * (gentle["x"] - gentle["x"][0])).max() < 0.01 * size
    )
    steep = ale(fitted, data.X, "wsp100_R01", ("mean", "R01"), center=False)[:-1]
    curve = -0.3 * size * data.X["wcap"].mean() / 5000 / (1 + np.exp(-(steep["x"] - 9) / 2))
    assert np.abs(steep["effect"] - (curve - curve[0])).max() < 0.01 * size


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "repeats"), [("mcd", 80), ("copula", 40)])
def test_bands_cover_the_truth(kind, repeats):
    covered = []
    for seed in range(repeats):
        data, y = simulate(500, seed)
        data["noise"] += 2 * data["z"]
        options = {"marginal": "gaussian"} if kind == "copula" else {}
        fitted = make(kind, "g + s(x)", SPREAD + " + noise", **options).fit(data, y[["a"]])
        result = ale(fitted, data, "z", "std", bins=10, n_draws=50)
        truth = np.exp(0.8 * result["x"])
        truth -= np.interp(data["z"], result["x"], truth).mean()
        covered.append(((result["lower"] <= truth) & (truth <= result["upper"])).mean())
    assert 0.90 <= np.mean(covered) <= 0.99


@pytest.mark.parametrize("output", OUTPUTS)
def test_ale_is_the_same_through_pipelines_and_selectors(output):
    selector = BoostingEffectSelector(candidates="s(x) + s(z)", n_steps=60)
    with pytest.warns(UserWarning, match="fitted to the rows that validate"):
        pipeline = make_pipeline(MeanGAMRegressor(MEAN), selector).fit(X, Y)
    direct = MCDCovarianceRegressor(**selector.best_estimator_.get_params() | {"mean": MEAN}).fit(
        X, Y
    )
    found, expected = ale(pipeline, X, "x", output), ale(direct, X, "x", output)
    if output[0] == "mean":  # a mean that is an earlier step knows nothing of the later variance
        np.testing.assert_allclose(found["effect"], expected["effect"], atol=1e-7)
        expected = ale(pipeline[0], X, "x", output)
    pd.testing.assert_frame_equal(found, expected, atol=1e-7)


def test_ale_of_a_copulas_correlation_follows_the_truth():
    fitted = make("copula", dependence="x").fit(X, Y)
    result = ale(fitted, X, "x", ("corr", "a", "b"), bins=5, n_draws=30, center=False)
    assert result["effect"].iloc[-1] == pytest.approx(1.35, abs=0.15)
    assert 0.005 < result["se"].iloc[-1] < 0.1


def test_awkward_features(model):
    factor = ale(model, X, "g", ("mean", "a"), center=False)
    np.testing.assert_allclose(
        factor[["effect", "se"]], partial_effect(model, "g", "a")[["effect", "se"]], atol=1e-10
    )
    assert (ale(model, X, "noise", ("std", "a"))[["effect", "se"]].abs() < 1e-12).all(axis=None)
    mostly = ale(model, X.assign(z=X["z"].where(X["z"] > 0.9, -1.0)), "z", ("std", "a"))
    assert len(mostly) > 10 and mostly["effect"].is_monotonic_increasing
    assert ale(model, X.assign(z=0.5), "z", ("std", "a")).to_numpy().tolist() == [[0.5, 0, 0, 0, 0]]
    foreign = MCDCovarianceRegressor(Ridge(), variance="1").fit(X[["x"]].to_numpy(), Y)
    result = ale(foreign, X[["x"]].to_numpy(), 0, ("mean", "a"))
    assert result["effect"].notna().all() and result["se"].isna().all()


def test_ale_of_a_feature_that_the_pipeline_makes():
    pipeline = make_pipeline(CalendarFeatures(), make("mcd", spread="dow")).fit(X, Y)
    assert list(ale(pipeline, X, "dow", ("std", "a"))["x"][:3]) == ["Mon", "Tue", "Wed"]


@pytest.mark.parametrize(
    ("feature", "output", "message"),
    [
        ("zz", ("std", "a"), "mean 'z'"),
        ("z", ("sd", "a"), "mean 'std'"),
        ("z", ("corr", "a"), "form"),
    ],
)
def test_bad_ale_arguments(model, feature, output, message):
    with pytest.raises(ValueError, match=message):
        ale(model, X, feature, output)


def test_calibration_shows_a_spread_that_is_too_small():
    y = np.random.default_rng(0).normal(size=(20_000, 2)) * [1, 2]
    dist = GaussianDistribution(0 * y, np.eye(2))
    np.testing.assert_allclose(quantile_residuals(y, dist), y)
    table = calibration(y, dist)
    np.testing.assert_allclose(
        table[["std", "coverage_0.9", "ks"]], [[1, 0.9, 0], [2, 0.589, 0.161]], atol=0.02
    )


def test_scikit_learns_inspection_tools_work_with_factors(model):
    risk = OutputRegressor(model, output=("quantile", "total", 0.99), aggregate={"total": list(Y)})
    importances = permutation_importance(risk, X, risk.predict(X), n_repeats=2, random_state=0)
    assert list(importances.importances_mean > 1e-9) == [True, True, False, True]
    by_level = partial_dependence(risk, X, ["g"], categorical_features=["g"])["average"][0]
    assert by_level[2] - by_level[0] == pytest.approx(2, abs=0.5)
    np.testing.assert_allclose(risk.predict(X.to_numpy()), risk.predict(X))
