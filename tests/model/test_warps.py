"""Warps, and scikit-learn's target transforms."""

import numpy as np
import pytest
from scipy import stats
from sklearn.compose import TransformedTargetRegressor
from sklearn.decomposition import KernelPCA
from sklearn.linear_model import Ridge
from sklearn.preprocessing import (
    FunctionTransformer,
    PowerTransformer,
    QuantileTransformer,
    StandardScaler,
)

import skmvgam
from skmvgam import AdaptiveRegressor, MCDCovarianceRegressor, TemporalCopula, metrics, predict_dist
from skmvgam.inspection import ale, calibration
from skmvgam.model_selection import RollingOriginSplit, backtest
from tests.data import PAPER, stream

X, LOGS = stream(1200, d=2, persistence=0.5)
LOGS = LOGS / 3
Y = np.exp(LOGS)


def model(mean="s(x)", **options):
    return MCDCovarianceRegressor(mean, **{"variance": "x"} | options)


def transformed(estimator=None, **options):
    return TransformedTargetRegressor(estimator or model("s(x0)", variance="x0"), **options)


@pytest.mark.parametrize("how", ["warp", "wrapper"])
def test_a_warped_gaussian_is_scipys_log_normal(how):
    scoringrules, inner = pytest.importorskip("scoringrules"), model().fit(X, LOGS).predict_dist(X)
    fitted = (
        model(warp="log")
        if how == "warp"
        else transformed(model(), func=np.log, inverse_func=np.exp)
    )
    dist, y = predict_dist(fitted.fit(X, Y), X), Y.to_numpy()
    truth = stats.lognorm(inner.std(), scale=np.exp(inner.mean()))
    for found, expected in [
        (dist.mean(), truth.mean()),
        (dist.std(), truth.std()),
        (dist.cov()[:, 0, 1], truth.mean().prod(axis=1) * np.expm1(inner.cov()[:, 0, 1])),
        (dist.quantile(0.999), truth.ppf(0.999)),
        (dist.marginal_cdf(y), truth.cdf(y)),
        (np.exp(dist.marginal_logpdf(y)), truth.pdf(y)),
        (np.exp(dist.logpdf(y)), np.exp(inner.logpdf(LOGS)) / y.prod(axis=1)),
        (
            metrics.crps(y, dist),
            scoringrules.crps_lognormal(y, inner.mean(), inner.std()).sum(1).mean(),
        ),
        (
            dist.condition({dist.names[0]: y[:, 0]}).quantile(0.2),
            np.exp(inner.condition({"a": LOGS["a"]}).quantile(0.2)),
        ),
    ]:
        np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert (dist.marginal_cdf(-1) == 0).all() and (dist.logpdf(-y) == -np.inf).all()


@pytest.mark.parametrize("warp", ["log", "asinh"])
def test_a_warped_t_has_no_mean_but_everything_else(warp):
    fitted = model(warp=warp, family="t").fit(X, Y)
    dist = fitted.predict_dist(X)
    for moment in (dist.mean, dist.std, dist.aggregate([1, 1]).mean):
        with pytest.raises(ValueError, match="does not exist"):
            moment()
    with pytest.warns(UserWarning, match="median is given"):
        np.testing.assert_array_equal(fitted.predict(X), dist.quantile(0.5))
    assert dist[:2].to_frame()["a", "mean"].isna().all()
    effect = ale(fitted, X, "x", ("quantile", "a", 0.5), bins=4, center=False, n_draws=20)
    medians = fitted.predict_dist(effect[["x"]]).quantile(0.5)[:, 0]
    np.testing.assert_allclose(effect["effect"], medians - medians[0], atol=1e-9)
    gaussian = model(warp=warp).fit(X, Y).predict_dist(X)
    assert metrics.crps(Y, dist) == pytest.approx(metrics.crps(Y, gaussian), rel=0.01)
    assert metrics.coverage(Y, dist[:400].aggregate([1, 1])) == pytest.approx(0.9, abs=0.05)
    peaks = TemporalCopula().fit(dist, Y).link(dist).reduce("max", "1D", n_samples=300)
    assert metrics.coverage(Y, peaks) == pytest.approx(0.9, abs=0.1)


def test_mean_columns_are_in_the_users_units():
    own = model(warp="log", variance="log(mean__{y})", **PAPER).fit(X, Y)
    first = model().fit(X, LOGS).predict(X)
    by_hand = model(variance="m_{y}", **PAPER).fit(X.assign(m_a=first[:, 0], m_b=first[:, 1]), LOGS)
    assert own.score(X, Y) == pytest.approx(
        by_hand.score(X.assign(m_a=first[:, 0], m_b=first[:, 1]), LOGS) - LOGS.sum(axis=1).mean()
    )
    given = X.assign(mean__a=np.exp(first[:, 0]), mean__b=np.exp(first[:, 1]))
    medians = model(None, warp="log").fit(given, Y).predict_dist(given).quantile(0.5)
    np.testing.assert_allclose(medians, np.exp(first))
    chain = skmvgam.make_pipeline(skmvgam.MeanGAMRegressor("x"), model(None, warp="log"))
    far = X.assign(x=-6.0)
    assert chain.fit(X, Y)[0].predict(far).min() < 0
    assert np.isfinite(chain.score(far, Y))


def test_a_foreign_mean_acts_on_the_warped_scale():
    warped, plain = model(Ridge(), warp="log").fit(X, Y), model(Ridge()).fit(X, LOGS)
    np.testing.assert_allclose(warped.predict_dist(X).quantile(0.5), np.exp(plain.predict(X)))


def test_an_offset_on_the_wrong_scale_is_noticed():
    with pytest.warns(UserWarning, match="offset must be on it too"):
        model("offset(guess)", warp="asinh").fit(X.assign(guess=100 * Y["a"]), 100 * Y)


@pytest.mark.parametrize("joint", [False, True])
def test_effects_are_in_the_users_units(joint):
    fitted = model("x", variance="1", warp="log", joint=joint).fit(X, Y)
    for output in ("mean", "std"):
        effect = ale(fitted, X, "x", (output, "a"), bins=4, center=False, n_draws=30)
        values = getattr(fitted.predict_dist(effect[["x"]]), output)()[:, 0]
        np.testing.assert_allclose(effect["effect"], values - values[0], atol=1e-9)
        assert (effect["se"][1:] > 0).all()


def test_tracking_and_selection_work_on_the_warped_scale():
    def replayed(y, **options):
        inner = skmvgam.BoostingEffectSelector(
            model(variance="1", **options), candidates="x", n_steps=20
        )
        return AdaptiveRegressor(inner).fit(X[:900], y[:900]).replay(X[900:], y[900:])

    np.testing.assert_allclose(
        replayed(Y, warp="log").quantile(0.9), np.exp(replayed(LOGS).quantile(0.9))
    )


@pytest.mark.parametrize(
    "transformer",
    [
        PowerTransformer("box-cox"),
        PowerTransformer(),
        QuantileTransformer(n_quantiles=200, output_distribution="normal"),
        FunctionTransformer(np.sqrt, np.square),
        FunctionTransformer(np.log1p, np.expm1),
        skmvgam.make_pipeline(StandardScaler(), FunctionTransformer(np.arcsinh, np.sinh)),
    ],
    ids=["box-cox", "yeo-johnson", "quantile", "sqrt", "log1p", "pipeline"],
)
def test_any_increasing_target_transform(transformer):
    fitted = transformed(model(), transformer=transformer).fit(X, Y)
    dist, inner, y = (
        predict_dist(fitted, X[:200]),
        fitted.regressor_.predict_dist(X[:200]),
        Y[:200].to_numpy(),
    )
    np.testing.assert_allclose(
        dist.quantile(0.7), fitted.transformer_.inverse_transform(inner.quantile(0.7))
    )
    np.testing.assert_allclose(dist.marginal_cdf(dist.quantile(0.7)), 0.7)
    slope = (dist.marginal_cdf(y + 1e-6) - dist.marginal_cdf(y - 1e-6)) / 2e-6
    assert np.median(np.abs(np.exp(dist.marginal_logpdf(y)) / slope - 1)) < 1e-6
    draws = dist[:3].sample(50_000, 0)
    np.testing.assert_allclose((draws <= dist[:3].quantile(0.1)).mean(axis=0), 0.1, atol=0.006)
    assert np.isfinite(draws).all() and np.isfinite(metrics.crps(y, dist))
    past = backtest(fitted, X, Y, cv=RollingOriginSplit(600, step=200))
    assert calibration(Y.to_numpy()[600:], past)["coverage_0.9"].between(0.8, 0.97).all()


def test_a_square_root_puts_the_negative_part_on_zero():
    y = (LOGS + 0.5).clip(lower=0) ** 2
    fitted = transformed(model(), func=np.sqrt, inverse_func=np.square)
    with pytest.warns(UserWarning, match="exact zeros"):
        dist = predict_dist(fitted.fit(X, y), X)
    np.testing.assert_allclose(
        dist.marginal_cdf(0), fitted.regressor_.predict_dist(X).marginal_cdf(0), atol=1e-6
    )
    assert dist.quantile(0.001).min() == 0 and np.isfinite(dist.logpdf(y.to_numpy())).all()


def test_the_moments_of_a_t_through_a_power_exist_only_if_its_tails_allow():
    y = (LOGS + stats.t.rvs(3.3, size=(1200, 2), random_state=0)) ** 3
    fitted = transformed(model(family="t"), func=np.cbrt, inverse_func=lambda z: z**3).fit(X, y)
    assert 3 < fitted.regressor_.df_ < 6
    dist, inner = predict_dist(fitted, X[:3]), fitted.regressor_.predict_dist(X[:3])
    np.testing.assert_allclose(
        dist.mean(), inner.mean() ** 3 + 3 * inner.mean() * inner.std() ** 2, rtol=1e-4
    )
    with pytest.raises(ValueError, match="variance .* does not exist"):
        dist.std()


@pytest.mark.parametrize(
    ("transformer", "message"),
    [
        (FunctionTransformer(np.reciprocal, np.reciprocal), "does not increase"),
        (KernelPCA(2, kernel="rbf", fit_inverse_transform=True), "mixes the responses"),
    ],
)
def test_other_transforms_are_refused(transformer, message):
    fitted = transformed(model(), transformer=transformer, check_inverse=False)
    with pytest.raises(ValueError, match=message):
        predict_dist(fitted.fit(X[:200], Y[:200] + 5), X)
