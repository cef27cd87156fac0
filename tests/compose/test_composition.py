"""Pipelines, searches, scorers and metadata routing."""

import pickle
from functools import partial

import numpy as np
import pytest
from sklearn import config_context
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.decomposition import PCA
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

import skmvgam
from skmvgam import (
    BoostingEffectSelector,
    GaussianCopulaMarginals,
    MCDCovarianceRegressor,
    MeanGAMRegressor,
    metrics,
    predict_dist,
)
from skmvgam.metrics import make_dist_scorer
from tests.data import MEAN, SPREAD, assert_same_forecast, make, simulate

X, Y = simulate(600)
WEIGHTS = np.random.default_rng(0).integers(1, 5, 600)
SCORERS = {name: make_dist_scorer(name) for name in metrics.__all__ if name != "make_dist_scorer"}
SCORERS["flow"] = make_dist_scorer(
    metrics.pinball_loss, {"flow": {"a": 1, "b": -1, "c": -1}}, q=0.9
)


def two_steps(last=None, **options):
    last = MCDCovarianceRegressor(variance=SPREAD) if last is None else last
    return Pipeline([("mean", MeanGAMRegressor(MEAN, cv=5)), ("cov", last)], **options)


def test_a_pipeline_is_the_two_stage_fit():
    direct = MCDCovarianceRegressor(MEAN, variance=SPREAD, mean_cv=5).fit(X, Y).predict_dist(X)
    ours = skmvgam.make_pipeline(*[step for _, step in two_steps().steps]).fit(X, Y)
    assert_same_forecast(ours.predict_dist(X), direct)
    assert "s(z, k=5)" in str(ours.summary())
    for wrapped in (
        make_pipeline("passthrough", two_steps()).fit(X, Y),
        FrozenEstimator(two_steps().fit(X, Y)),
        GridSearchCV(two_steps(), {"cov__family": ["gaussian"]}, cv=2).fit(X, Y),
        two_steps().set_output(transform="pandas").fit(X, Y),
    ):
        dist = predict_dist(wrapped, X.iloc[:, ::-1])
        assert dist.index.equals(X.index)
        assert_same_forecast(dist, direct)


@pytest.mark.parametrize("output", ["default", "pandas"])
def test_after_a_column_transformer(output):
    columns = ColumnTransformer(
        [("s", StandardScaler(), ["x", "z"])], verbose_feature_names_out=False
    )
    x, z = ("x0", "x1") if output == "default" else ("x", "z")
    selector = BoostingEffectSelector(candidates=f"s({z})", n_steps=30)
    model = make_pipeline(
        columns.set_output(transform=output), MeanGAMRegressor(f"s({x})"), selector
    )
    direct = BoostingEffectSelector(MCDCovarianceRegressor("s(x)"), candidates="s(z)", n_steps=30)
    with pytest.warns(UserWarning, match="fitted to the rows that validate"):
        assert predict_dist(model.fit(X, Y), X).index.equals(X.index)
    assert model.score(X, Y) == pytest.approx(direct.fit(X, Y).score(X, Y), abs=0.02)


def test_a_scaler_after_the_mean_is_noticed():
    scaler = StandardScaler().set_output(transform="pandas")
    model = make_pipeline(MeanGAMRegressor("s(x)"), scaler, MCDCovarianceRegressor(variance="1"))
    with pytest.warns(UserWarning, match="worse than a constant"):
        model.fit(X[["x"]], Y + 100)


def test_memory_fits_the_mean_once_for_each_fold(tmp_path, monkeypatch):
    calls, original = [], MeanGAMRegressor._fit_means
    monkeypatch.setattr(MeanGAMRegressor, "_fit_means", lambda *a: calls.append(1) or original(*a))
    grid = {"cov__variance": ["1", "s(noise)", "s(z)"]}
    search = GridSearchCV(two_steps(memory=str(tmp_path)), grid, cv=3, refit=False).fit(X, Y)
    assert len(calls) == 3
    assert search.best_params_ == {"cov__variance": "s(z)"}


@pytest.mark.slow
def test_nested_parameters_in_a_parallel_search():
    selector = BoostingEffectSelector(
        MCDCovarianceRegressor(Ridge()), candidates="s(z)", n_steps=20
    )
    grid = {"estimator__mean__alpha": [1e6, 0.1], "n_effects": [0, 2]}
    search = GridSearchCV(
        selector, grid, scoring=SCORERS["log_score"], cv=2, n_jobs=2, error_score="raise"
    )
    assert search.fit(X[["x", "z"]], Y).best_params_ == {
        "estimator__mean__alpha": 0.1,
        "n_effects": 2,
    }


@pytest.mark.parametrize(
    "last",
    [MCDCovarianceRegressor(variance=SPREAD, family="t"), GaussianCopulaMarginals(scale=SPREAD)],
)
def test_every_scorer_in_cross_validate(last):
    scoring = pickle.loads(pickle.dumps(SCORERS))
    results = cross_validate(two_steps(last), X, Y, scoring=scoring, cv=2, error_score="raise")
    dist = predict_dist(two_steps(last).fit(X[300:], Y[300:]), X[:300])
    assert all((results[f"test_{name}"] <= 0).all() for name in SCORERS)
    assert results["test_crps"][0] == pytest.approx(-metrics.crps(Y[:300], dist))
    flow = dist.aggregate([[1, -1, -1]])
    assert results["test_flow"][0] == pytest.approx(
        -metrics.pinball_loss(Y[:300].to_numpy() @ [1, -1, -1], flow, q=0.9)
    )


def weighted_score_of_first_fold(weighted_score):
    weights = {f"{step}__sample_weight": WEIGHTS[300:] for step in ("mean", "cov")}
    dist = predict_dist(two_steps().fit(X[300:], Y[300:], **weights), X[:300])
    return -metrics.crps(Y[:300], dist, sample_weight=WEIGHTS[:300] if weighted_score else None)


def test_weights_with_routing_off():
    weights = {f"{step}__sample_weight": WEIGHTS for step in ("mean", "cov")}
    results = cross_validate(two_steps(), X, Y, scoring=SCORERS["crps"], cv=2, params=weights)
    assert results["test_score"][0] == pytest.approx(weighted_score_of_first_fold(False))
    scoring = {name: SCORERS[name] for name in ("crps", "log_score")}
    search = GridSearchCV(
        make("mcd"), {"variance": ["1", SPREAD]}, scoring=scoring, refit="crps", cv=2
    )
    assert search.fit(X, Y, sample_weight=WEIGHTS).best_params_ == {"variance": SPREAD}


@pytest.mark.parametrize("requested", [True, False])
def test_weights_with_routing_on(requested):
    expected = weighted_score_of_first_fold(requested)
    with config_context(enable_metadata_routing=True):
        model = two_steps()
        for _, step in model.steps:
            step.set_fit_request(sample_weight=True)
        scoring = {"crps": make_dist_scorer("crps").set_score_request(sample_weight=requested)}
        results = cross_validate(
            model, X, Y, scoring=scoring, cv=KFold(2), params={"sample_weight": WEIGHTS}
        )
    assert results["test_crps"][0] == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["mcd", "copula"])
def test_an_affine_target_transform_is_exact(kind):
    wrapped = TransformedTargetRegressor(make(kind), transformer=StandardScaler()).fit(
        X, 1e4 * Y + 1e6
    )
    direct = make(kind).fit(X, 1e4 * Y + 1e6).predict_dist(X)
    with pytest.warns(UserWarning, match="by position"):
        density = predict_dist(wrapped, X).logpdf(1e4 * Y + 1e6)
    np.testing.assert_allclose(density, direct.logpdf(1e4 * Y + 1e6))


def test_a_rotating_target_transform_is_exact():
    rotated = TransformedTargetRegressor(MeanGAMRegressor("x"), transformer=PCA()).fit(X, Y)
    assert_same_forecast(predict_dist(rotated, X), MeanGAMRegressor("x").fit(X, Y).predict_dist(X))


def test_a_plain_regressor_is_told_how_to_become_a_forecaster():
    with pytest.raises(TypeError, match=r"MCDCovarianceRegressor\(mean=Ridge"):
        SCORERS["crps"](make_pipeline(Ridge()).fit(X[["x"]], Y), X[["x"]], Y)


def test_a_mistyped_scorer_fails_at_once():
    with pytest.raises(ValueError, match="Did you mean 'crps'"):
        make_dist_scorer("crsp")
    with pytest.raises(TypeError, match="quantile"):
        make_dist_scorer(metrics.pinball_loss, quantile=0.9)


def test_a_coverage_scorer_rewards_the_nominal_level():
    model = make("mcd").fit(X, Y)
    expected = -abs(metrics.coverage(Y, model.predict_dist(X), level=0.8) - 0.8)
    assert make_dist_scorer(partial(metrics.coverage, level=0.8))(model, X, Y) == expected
