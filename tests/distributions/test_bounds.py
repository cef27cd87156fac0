"""Bounds: against survreg and known truth, and through everything that takes a forecast."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor

import skmvgam
from skmvgam import AdaptiveRegressor, GaussianCopulaMarginals, TemporalCopula, metrics, plotting
from skmvgam._distributions.public.base import labelled, law_of
from skmvgam._distributions.transformed.censored import CensoredLaw
from skmvgam._distributions.transformed.mapped import MappedLaw
from skmvgam.datasets import make_renewables
from skmvgam.distributions import GaussianDistribution, StudentTDistribution, concatenate
from skmvgam.inspection import ale, calibration
from skmvgam.model_selection import RollingOriginSplit, backtest, compare
from tests.data import PAPER, stream
from tests.forecasts import COV, NAMES

FOLDER = Path(__file__).parents[1] / "mgcv"
PLANTS = make_renewables(60, n_wind=2, n_solar=1)
MEAN, CAPACITY = np.array([[0.2, -0.3, 0.6]]), (0, "capacity_{y}")


def plants(**options):
    formulas = {"mean": "s(sqrt(weather_{y}))", "scale": "s(sqrt(weather_{y}), k=5)"}
    return GaussianCopulaMarginals(**formulas | {"bounds": CAPACITY, "warp": "logit"} | options)


def censored(free):
    """Between zero and two."""
    law = CensoredLaw(MappedLaw.adopt(law_of(free)), np.zeros((1, 3)), np.full((1, 3), 2.0))
    return labelled(law, NAMES, None)


def half_censored(n, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-1, 1, (n, 2)), columns=["x", "z"])
    x, z = X.to_numpy().T
    rho, (first, second) = 0.5 + 0.3 * z, rng.normal(size=(2, n))
    scores = np.array([first, rho * first + np.sqrt(1 - rho**2) * second])
    return X, pd.DataFrame(
        np.maximum(np.sin(2 * x) + np.exp(z / 2) * scores, 0).T, columns=["a", "b"]
    )


@pytest.mark.parametrize(
    ("case", "response", "options"),
    [
        ("left", "left", {"bounds": (0, None)}),
        ("both", "both", {"bounds": (0, "cap")}),
        ("scales", "both", {"bounds": {"both": (0, "cap")}, "scale": "g"}),
        ("capped", "capped", {"bounds": (None, "cap"), "warp": "log"}),
    ],
)
def test_a_censored_normal_agrees_with_survreg(case, response, options):
    data = pd.read_csv(FOLDER / "censored_data.csv")
    expected = pd.read_csv(FOLDER / "censored.csv").query("case == @case")
    model = GaussianCopulaMarginals(
        "x + g", marginal="gaussian", **{"scale": "1"} | options | PAPER
    )
    found = model.fit(data, data[response]).summary().coefficients.set_index("parameter")
    np.testing.assert_allclose(found.loc["mean", "estimate"], expected["estimate"], atol=1e-4)
    np.testing.assert_allclose(found.loc["mean", "se"], expected["se"], rtol=2e-3)
    scale = np.exp(found.loc[["scale"], "estimate"].iloc[0])
    assert scale == pytest.approx(expected["scale"].iloc[0], rel=1e-4)
    total = len(data) * model.score(data, data[response])
    assert total == pytest.approx(expected["log_likelihood"].iloc[0], abs=1e-4)


@pytest.mark.parametrize("marginal", ["gaussian", "shash", "shash-gpd"])
def test_location_scale_and_correlation_are_recovered_with_half_on_a_bound(marginal):
    X, y = half_censored(12_000)
    options = {"scale": "z", "dependence": "s(z, k=5)", "bounds": (0, None), "marginal": marginal}
    model, new = GaussianCopulaMarginals("s(x)", **options).fit(X, y), X[:300]
    assert model.converged_ and (y == 0).mean().between(0.45, 0.55).all()
    free = law_of(model.predict_dist(new)).free
    assert (
        np.abs(free.quantile(np.array([0.5]))[0].T - np.sin(2 * new["x"].to_numpy())).mean() < 0.04
    )
    assert np.abs(np.log(free.std()).T - new["z"].to_numpy() / 2).mean() < 0.05
    assert np.abs(free.latent.corr()[:, 0, 1] - 0.5 - 0.3 * new["z"]).mean() < 0.025
    assert calibration(y, model.predict_dist(X))["ks"].max() < 0.015


def test_a_constant_correlation_is_unbiased_on_few_rows():
    model = GaussianCopulaMarginals("x", marginal="gaussian", scale="z", bounds=(0, None))
    laws = (
        law_of(model.fit(X, y).predict_dist(X[:1]))
        for X, y in map(half_censored, [200] * 20, range(20))
    )
    assert np.mean([law.free.latent.corr()[0, 0, 1] for law in laws]) == pytest.approx(
        0.5, abs=0.04
    )


def test_bounds_that_are_never_met_change_no_fit():
    X, y = stream(500)
    plain, bounded = (
        GaussianCopulaMarginals("s(x)", scale="x", bounds=b) for b in (None, (-99, 99))
    )
    assert bounded.fit(X, y).score(X, y) == pytest.approx(plain.fit(X, y).score(X, y))


@pytest.mark.parametrize("df", [None, 5])
def test_the_joint_score_is_a_density_inside_and_a_probability_on_the_bounds(df):
    free = (
        GaussianDistribution(MEAN, COV[0])
        if df is None
        else StudentTDistribution(MEAN, COV[0], df=df)
    )
    dist, draws = censored(free), np.clip(free.sample(4_000_000, 0)[:, 0], 0, 2)
    for y in ([0, 0, 0], [0, 2, 2], [2, 0, 1], [0, 1, 1]):
        share = (np.abs(draws - y) <= np.where(np.equal(y, 1), 0.15, 0)).all(axis=1).mean()
        expected = share / 0.3 ** y.count(1)
        assert np.exp(dist.logpdf([y])) == pytest.approx(expected, rel=0.06)
        assert dist.select(["c", "a", "b"]).logpdf([np.roll(y, 1)]) == pytest.approx(
            dist.logpdf([y])
        )
    assert dist.logpdf([[1, 1, 1]]) == pytest.approx(free.logpdf([[1, 1, 1]]))
    assert dist.logpdf([[1, 1, 3]]) == -np.inf
    np.testing.assert_allclose(np.exp(dist.marginal_logpdf([[0, 0, 0]])), free.marginal_cdf(0))
    np.testing.assert_array_equal(dist.marginal_cdf([-0.1, 2, 5]), [[0, 1, 1]])


def test_moments_scores_and_conditionals_match_samples():
    dist = censored(GaussianDistribution(MEAN, COV[0]))
    draws = dist.sample(400_000, 0)[:, 0]
    np.testing.assert_allclose(dist.mean()[0], draws.mean(axis=0), atol=0.004)
    np.testing.assert_allclose(dist.cov()[0], np.cov(draws.T), atol=0.004)
    spread = np.abs(draws[1:] - draws[:-1]).mean(axis=0).sum() / 2
    for y in ([0, 2, 1], [-1, 0.5, 0]):
        assert metrics.crps([y], dist) == pytest.approx(
            np.abs(draws - y).mean(0).sum() - spread, abs=0.005
        )
    for given in ({"a": 0}, {"a": 2, "c": 0}, {"b": 0, "a": 1}):
        near = [np.abs(draws[:, NAMES.index(n)] - v) <= 0.1 * (v == 1) for n, v in given.items()]
        rest = dist.condition(given)
        kept = draws[np.all(near, axis=0)][:, [NAMES.index(name) for name in rest.names]]
        for level in (0, 0.5, 1.5):
            np.testing.assert_allclose(
                rest.marginal_cdf(level)[0], (kept <= level).mean(0), atol=0.012
            )
    flipped = dist.aggregate({"minus": {"b": -2}})
    np.testing.assert_allclose(flipped.quantile([0.01, 0.99]).ravel(), [-4, 0])
    total = dist[np.zeros(3000, int)].aggregate({"total": NAMES})
    assert total.marginal_cdf(0)[0] == pytest.approx((draws.sum(axis=1) == 0).mean(), abs=0.002)
    assert calibration(draws[:3000], total)["ks"].item() < 0.03


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"warp": None, "marginal": "gaussian"},
        {"marginal": "shash-gpd", "dependence": "s(tod, k=5)", "mean_cv": 3},
        {"scale": "s(mean__{y}, k=5)", "warp": {"W1": "logit", "S1": "asinh"}},
        {"mean": HistGradientBoostingRegressor(max_iter=20, learning_rate=0.4), "scale": "1"},
    ],
    ids=["logit", "normal", "rich", "by response", "trees"],
)
def test_plants_keep_their_bounds(options, tmp_path):
    X, y = PLANTS.X, PLANTS.y
    model = plants(**options).fit(X, y)
    dist, capacity = model.predict_dist(X), X.filter(like="capacity").to_numpy()
    assert model.converged_ and not model.n_dropped_.any()
    for values in (dist.quantile([1e-6, 1 - 1e-6]), dist.sample(20, 0), model.predict(X)):
        assert ((values >= 0) & (values <= capacity)).all()
    assert np.isfinite(dist.logpdf(y)).all() and np.isfinite(dist[:48].corr()).all()
    if "mean" not in options:
        assert dist.marginal_cdf(0)[X["weather_S1"] == 0, 2].min() > 0.99
        assert calibration(y, dist)["ks"].max() < 0.06
        skmvgam.save(model, tmp_path / "model")
        assert skmvgam.load(tmp_path / "model").score(X, y) == model.score(X, y)


@pytest.mark.parametrize("n", [50, 300])
def test_few_and_gappy_rows(n):
    rng = np.random.default_rng(0)
    X, y = (each.sample(n, random_state=0) for each in (PLANTS.X, PLANTS.y))
    X.iloc[:2, X.columns.get_loc("capacity_W1")] = np.nan
    model = plants(mean="sqrt(weather_{y})", scale="1", missing="drop").fit(
        X, y.mask(rng.random(y.shape) < 0.1)
    )
    assert model.converged_
    assert calibration(PLANTS.y, model.predict_dist(PLANTS.X))["coverage_0.9"].min() > 0.75


def test_a_level_that_is_always_on_its_bound_and_bounds_that_meet():
    X, y = half_censored(1500)
    X = X.assign(night=X["z"] > 0.3, cap=np.where(X["z"] < -0.9, 0, 99))
    y = y.mul(~X["night"] & (X["cap"] > 0), axis=0)
    model = GaussianCopulaMarginals("x + night", scale="night", bounds=(0, "cap")).fit(X, y)
    dist = model.predict_dist(X)
    assert model.converged_ and dist.marginal_cdf(0)[X["night"]].min() > 0.999
    assert (dist.logpdf(y)[X["cap"] == 0] == pytest.approx(0, abs=1e-9)) and not dist.mean()[
        X["cap"] == 0
    ].any()


def test_effects_are_selected_and_shown_in_the_users_units():
    X, y = half_censored(12_000)
    inner = GaussianCopulaMarginals("s(x)", marginal="gaussian", bounds=(0, None))
    selector = skmvgam.BoostingEffectSelector(
        inner, candidates="s(x, k=5) + s(z, k=5)", n_steps=60
    ).fit(X, y)
    assert set(selector.ranking_["effect"][:2]) == {"s(z, k=5)"} and selector.n_effects_ >= 2
    effect = ale(selector, X.assign(z=0.0), "x", ("mean", "a"), bins=8, center=False, n_draws=20)
    errors = effect["se"][1:]
    mean = np.sin(2 * effect["x"])
    expected = mean * stats.norm.cdf(mean) + stats.norm.pdf(mean)
    np.testing.assert_allclose(effect["effect"], expected - expected[0], atol=0.1)
    assert errors.between(0.002, 0.1).all()


def test_a_step_is_tracked_through_the_bound_without_a_leak(tmp_path):
    X, y = stream(24 * 100, d=2, persistence=0.6)
    y = (y - 1.5 * (np.arange(len(y)) >= 24 * 60)[:, None] + 1).clip(lower=0)
    inner = GaussianCopulaMarginals("s(x)", marginal="gaussian", scale="x", bounds=(0, None))
    model, cut = AdaptiveRegressor(inner, delay="24h").fit(X[: 24 * 50], y[: 24 * 50]), 24 * 50
    replayed = model.replay(X[cut:], y[cut:])
    stale = calibration(y, clone(inner).fit(X[:cut], y[:cut]).predict_dist(X[-500:]))
    table = calibration(y, replayed[-500:])
    assert stale["mean"].max() < -0.5 and table["mean"].abs().max() < 0.25
    assert table["coverage_0.9"].between(0.84, 0.95).all() and replayed.quantile(0.001).min() == 0
    for start in range(cut, cut + 72, 24):
        day = slice(start, start + 24)
        np.testing.assert_allclose(
            model.predict(X[day]), replayed.loc[X.index[day]].mean(), atol=1e-9
        )
        skmvgam.save(model.update(X[day], y[day]), tmp_path / "model")
        model = skmvgam.load(tmp_path / "model")
    with pytest.raises(ValueError, match="24 outcome.* below its lower bound"):
        model.update(X[-24:], y[-24:] - 99)


def test_paths_recover_persistence_through_spells_on_a_bound():
    X, y = stream(5000, d=2, persistence=0.9)
    y = (y - 3 * np.sin(3 * X.to_numpy())).clip(lower=0)
    dist = (
        GaussianCopulaMarginals("1", marginal="gaussian", scale="x", bounds=(0, None))
        .fit(X, y)
        .predict_dist(X)
    )
    copula = TemporalCopula().fit(dist, y)
    assert copula.autocorrelation_[1] == pytest.approx(0.9, abs=0.025)
    paths = copula.link(dist[:3])
    draws = paths.sample(200_000, 0)
    calm = (draws[:, :2] == 0).all(axis=(1, 2))
    assert np.exp(paths[:2].logpdf(np.zeros((2, 2)))) == pytest.approx(calm.mean(), rel=0.1)
    later = paths.condition(np.zeros((2, 2))).rows
    np.testing.assert_allclose(later.marginal_cdf(0)[0], (draws[calm, 2] == 0).mean(0), atol=0.03)
    energy = copula.link(dist).reduce("sum", "1D", n_samples=500)
    assert calibration(y, energy)["coverage_0.9"].between(0.84, 0.95).all()


def test_backtests_comparisons_and_plots():
    X, y = PLANTS.X, PLANTS.y
    cv = RollingOriginSplit("2022-02-20", step="5D")
    dist = backtest(plants(), X, y, cv=cv)
    joined = concatenate(
        [dist[:5], GaussianDistribution(np.ones((1, 3)), np.eye(3), names=list(y))]
    )
    np.testing.assert_allclose(joined.quantile(0.3)[:5], dist[:5].quantile(0.3))
    assert compare({"bounded": dist}, X, y).table.notna().all(axis=None)
    pytest.importorskip("matplotlib")
    assert plotting.plot_fan(dist, "S1", y=y).lines[0].get_ydata().min() == 0
    plotting.plot_pit(y, dist)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (0, 1)}, r"'a' has \d+ outcome.* above its upper bound, 1.0.*clip"),
        ({"bounds": (0.1, None)}, r"'a' has \d+ outcome.* below its lower"),
        ({"warp": "log"}, r"'a' has \d+ outcome.* zero or negative.*asinh"),
        ({"warp": "logit", "bounds": (0, None)}, "needs both bounds"),
        ({"warp": "cube"}, "warp must be one of"),
        ({"bounds": 0}, r"bounds must be \(lower, upper\)"),
        ({"bounds": (1, 0)}, "must be below"),
        ({"bounds": (np.nan, 1)}, "must be a number"),
        ({"bounds": (0, "zz")}, "no column 'zz'"),
        ({"bounds": ("x", "z")}, "is above its upper bound, 'z', in"),
        ({"bounds": {"c": (0, 1)}}, "Unknown response 'c'"),
    ],
)
def test_bad_bounds(options, message):
    with pytest.raises(ValueError, match=message):
        GaussianCopulaMarginals("x", scale="1", **options).fit(*half_censored(200))


def test_the_warning_about_zeros_points_to_bounds():
    with pytest.warns(UserWarning, match=r"exact zeros.*bounds=\(0, None\)"):
        GaussianCopulaMarginals("x", scale="1", marginal="gaussian").fit(*half_censored(200))
