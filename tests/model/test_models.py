"""The models against known truth, and each option against its definition."""

import pickle

import numpy as np
import pandas as pd
import pytest
from models import PAPER_MEAN
from scipy import stats
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold, TimeSeriesSplit, cross_val_predict

from skmvgam import GaussianCopulaMarginals, MCDCovarianceRegressor, MeanGAMRegressor
from skmvgam._distributions.public.base import law_of
from skmvgam._solver import newton
from skmvgam.datasets import make_net_demand
from skmvgam.inspection import quantile_residuals
from skmvgam.metrics import coverage, log_score
from tests.data import KINDS, MEAN, PAPER, assert_same_forecast, make, simulate

X, Y = simulate(1500)
NUMBERS = X[["x", "z"]]


@pytest.mark.slow
def test_the_papers_formula_approaches_the_truth_and_is_calibrated():
    data, rng = make_net_demand(1100, n_regions=3), np.random.default_rng(0)
    rows = rng.permutation(len(data.y))
    test, excess = rows[:12_000], []
    for n in (2_500, 10_000, 40_000):
        train = rows[12_000 : 12_000 + n]
        model = MCDCovarianceRegressor(
            PAPER_MEAN,
            variance="s(tod) + s(doy) + s(wsp100_{y}, by=wcap) + s(irr_{y}, k=6)",
            dependence="s(tod) + s(doy)",
            dependence_band=1,
        ).fit(data.X.iloc[train], data.y.iloc[train])
        dist, y = model.predict_dist(data.X.iloc[test]), data.y.iloc[test]
        excess.append(log_score(y, dist) - log_score(y, data.truth[test]))
    assert excess[0] > 2 * excess[1] > 4 * excess[2] > 0
    assert excess[2] < 0.02
    assert 0.89 <= coverage(y, dist, level=0.9) <= 0.91


def test_a_constant_model_is_the_sample_covariance_in_any_order():
    for order in (None, ["c", "a", "b"]):
        dist = (
            MCDCovarianceRegressor("1", variance="1", order=order, **PAPER)
            .fit(X, Y)
            .predict_dist(X[:2])
        )
        assert dist.names == ["a", "b", "c"]
        np.testing.assert_allclose(dist.cov()[0], Y.cov(ddof=0), rtol=1e-8)
    np.testing.assert_allclose(
        MeanGAMRegressor("1", cv=None, shrinkage=None).fit(X, Y).predict_dist(X).cov()[0],
        Y.cov(ddof=0),
    )


@pytest.mark.parametrize("options", [{}, {"joint": True}, {"family": "t"}])
def test_order_is_the_same_as_reordering_y(options):
    order = ["c", "a", "b"]
    ordered = make("mcd", order=order, **options).fit(X, Y).predict_dist(X)
    expected = make("mcd", **options).fit(X, Y[order]).predict_dist(X).select(["a", "b", "c"])
    assert_same_forecast(ordered, expected)


def test_out_of_fold_means_are_refits():
    means = MeanGAMRegressor("x + z", cv=4).fit_transform(NUMBERS, Y).filter(like="mean__")
    np.testing.assert_allclose(
        means, cross_val_predict(LinearRegression(), NUMBERS, Y, cv=4), atol=1e-6
    )
    with pytest.raises(ValueError, match="every row"):
        MeanGAMRegressor("x", cv=TimeSeriesSplit(3)).fit_transform(X, Y)


@pytest.mark.parametrize(
    "cv", [None, 5, KFold(3, shuffle=True, random_state=0), TimeSeriesSplit(4)]
)
def test_every_form_of_mean_gives_the_same_model(cv):
    def forecast(mean):
        model = MCDCovarianceRegressor(mean, variance="s(z)", mean_cv=cv)
        return model.fit(NUMBERS, Y).predict_dist(NUMBERS)

    for mean in (LinearRegression(), MeanGAMRegressor("x + z"), dict.fromkeys("abc", "z + x")):
        assert_same_forecast(forecast(mean), forecast("x + z"), rtol=1e-6)


def test_a_foreign_mean_is_cross_fitted_by_default():
    new, outcomes = simulate(1500, seed=1)
    trees = HistGradientBoostingRegressor(max_iter=30, learning_rate=0.5, min_samples_leaf=3)
    honest, naive = (
        MCDCovarianceRegressor(trees, variance="1", mean_cv=cv).fit(NUMBERS, Y)
        for cv in ("auto", None)
    )
    assert len(honest.mean_estimators_) == 3
    assert coverage(outcomes, honest.predict_dist(new[["z", "x"]])) == pytest.approx(0.9, abs=0.03)
    assert coverage(outcomes, naive.predict_dist(new[["x", "z"]])) < 0.7


@pytest.mark.parametrize("joint", [False, True])
def test_the_t_finds_its_degrees_of_freedom(joint):
    new, outcomes = simulate(4000, seed=1, df=5)
    options = {"variance": "s(z, k=5)", "dependence": "x", "joint": joint}
    student = MCDCovarianceRegressor(MEAN, family="t", **options).fit(new, outcomes)
    assert student.df_ == pytest.approx(5, abs=0.5)
    truth = np.exp(1.6 * new["z"]) * 5 / 3
    assert np.median(student.predict_dist(new).cov()[:, 0, 0] / truth) == pytest.approx(1, abs=0.08)
    assert MCDCovarianceRegressor(MEAN, family="t", **options).fit(X, Y).df_ > 40


def test_the_t_is_the_maximum_likelihood_fit():
    _, y = simulate(800, df=4)
    centred = (y - y.mean()).to_numpy()
    model = MCDCovarianceRegressor("0", variance="1", family="t").fit(X[:800], centred)
    scale = model.predict_dist(X[:1]).cov()[0] * (model.df_ - 2) / model.df_
    latent = (model.df_ + 3) / (model.df_ + (centred @ np.linalg.inv(scale) * centred).sum(axis=1))
    np.testing.assert_allclose((centred.T * latent) @ centred / 800, scale, rtol=2e-3)
    values = [
        stats.multivariate_t(shape=scale, df=model.df_ * f).logpdf(centred).sum()
        for f in (0.99, 1, 1.01)
    ]
    assert values[1] == max(values)


def test_the_joint_fit_weights_the_mean_and_has_one_posterior():
    z, x = X["z"].to_numpy(), X["x"].to_numpy()
    y = 2 * x + np.exp(2 * z) * np.random.default_rng(0).normal(size=len(x))
    model = MCDCovarianceRegressor("x", variance="0 + offset(h)", joint=True).fit(
        X.assign(h=4 * z), y
    )
    weighted = LinearRegression().fit(x[:, None], y, sample_weight=np.exp(-4 * z))
    np.testing.assert_allclose(
        model.predict(X.assign(h=0.0)), weighted.predict(x[:, None]), atol=1e-6
    )
    (block,) = make("mcd", joint=True).fit(X, Y)._model.fits
    assert block.solution.covariance[0, -1] != 0


def test_missing_responses_use_what_is_observed():
    y = Y.assign(a=Y["a"].mask(X["noise"] > 1), c=Y["c"].mask(X["noise"] < -0.5))
    model = make("mcd", missing="drop", **PAPER).fit(X, y)
    assert list(model.n_dropped_) == [y["a"].isna().sum()] * 2 + [y.isna().any(axis=1).sum()]
    for j, name in enumerate(y):
        seen = y[name].notna()
        alone = make("mcd").fit(X[seen], y.loc[seen, [name]])
        np.testing.assert_allclose(model.predict(X)[:, j], alone.predict(X)[:, 0])
    first = make("mcd", **PAPER).fit(X[y["a"].notna()], y[["a"]].dropna())
    assert_same_forecast(model.predict_dist(X).select("a"), first.predict_dist(X))
    assert str(y["a"].isna().sum()) in str(model.summary())


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *[(kind, {}) for kind in KINDS],
        ("mcd", {"family": "t", "mean_cv": 3}),
        ("mcd", {"joint": True}),
    ],
)
def test_gaps_in_responses_and_covariates_cost_little(kind, options):
    holes = np.random.default_rng(0).uniform(size=(len(X), 5)) < 0.05
    data, y = X.assign(x=X["x"].mask(holes[:, 3]), z=X["z"].mask(holes[:, 4])), Y.mask(holes[:, :3])
    model = make(kind, missing="drop", **options).fit(data, y)
    assert model.score(X, Y) == pytest.approx(make(kind, **options).fit(X, Y).score(X, Y), abs=0.03)
    assert np.isfinite(model.score(X, y))
    with pytest.raises(ValueError, match="never drops rows"):
        model.predict(data)


@pytest.mark.parametrize(
    ("kind", "options"),
    [*[(kind, {}) for kind in KINDS], ("mcd", {"family": "t"}), ("mcd", {"joint": True})],
)
def test_a_warm_start_reaches_the_same_fit_in_no_more_steps(kind, options):
    warm = make(kind, warm_start=True, **options).fit(X[:1400], Y[:1400]).fit(X, Y)
    cold = make(kind, **options).fit(X, Y)
    assert_same_forecast(warm.predict_dist(X), cold.predict_dist(X), rtol=3e-3)
    assert warm.n_iter_ <= cold.n_iter_
    if not options and kind != "mean":
        assert warm.fit(X, Y).n_iter_ < cold.n_iter_
    assert warm.fit(X, 1e6 * Y[["c", "a"]]).converged_


@pytest.mark.parametrize("kind", KINDS)
def test_a_fitted_model_does_not_carry_its_rows(kind):
    small, large = (len(pickle.dumps(make(kind).fit(*simulate(n)))) for n in (1000, 20_000))
    assert large < 1.3 * small


def test_the_static_copula_is_the_correlation_of_the_normal_scores():
    dist = make("copula", **PAPER).fit(X, Y).predict_dist(X)
    np.testing.assert_allclose(
        law_of(dist).latent.corr()[5], quantile_residuals(Y, dist).corr(), atol=1e-7
    )


def test_a_varying_copula_finds_the_correlation():
    rng, rho = np.random.default_rng(0), 1.6 * X["x"].to_numpy() - 0.8
    first, other = rng.normal(size=(2, len(X)))
    y = np.sinh(
        1.3 * np.arcsinh(np.column_stack([first, rho * first + np.sqrt(1 - rho**2) * other])) + 0.5
    )
    static, varying = (
        GaussianCopulaMarginals("1", scale="1", dependence=f).fit(X, y) for f in ("1", "s(x)")
    )
    assert np.abs(law_of(varying.predict_dist(X)).latent.corr()[:, 0, 1] - rho).mean() < 0.04
    assert varying.score(X, y) > static.score(X, y) + 0.1
    np.testing.assert_allclose(static.predict(X)[0], y.mean(axis=0), atol=0.03)
    assert (static.predict(X) > static.predict_dist(X).quantile(0.5) + 0.2).all()


def test_gaussian_margins_have_exact_aggregates():
    dist = make("copula", marginal="gaussian").fit(X, Y).predict_dist(X)
    assert np.isfinite(dist.aggregate({"total": list(Y)}).logpdf(Y.sum(axis=1).to_numpy())).all()


def test_tails_match_scipy():
    y = pd.Series(stats.t(3).rvs(20_000, random_state=0))
    data = pd.DataFrame(index=y.index)
    dist = (
        GaussianCopulaMarginals("1", marginal="shash-gpd", scale="1", **PAPER)
        .fit(data, y)
        .predict_dist(data[:1])
    )
    for sign, level in ((1, 0.95), (-1, 0.05)):
        threshold = dist.quantile(level).item()
        excess = sign * (y - threshold)
        shape, _, scale = stats.genpareto.fit(excess[excess > 0], floc=0)
        far = sign * (
            dist.quantile(0.5 + sign * (0.5 - 0.05 * np.array([0.5, 1e-3]))).ravel() - threshold
        )
        np.testing.assert_allclose(
            far, stats.genpareto(shape, scale=scale).isf([0.5, 1e-3]), rtol=1e-3
        )


def test_light_tails_keep_a_positive_shape():
    y = np.random.default_rng(0).uniform(size=len(X))
    model = GaussianCopulaMarginals("1", marginal="shash-gpd", scale="1", tail_scale="x").fit(X, y)
    assert np.isfinite(model.score(X, y + 50))


def test_too_few_tail_points_are_named():
    with pytest.warns(UserWarning, match="'a' has too few tail points"):
        model = make("copula", marginal="shash-gpd").fit(X[:80], Y["a"][:80])
    assert np.isfinite(model.score(X, Y["a"]))


@pytest.mark.filterwarnings("ignore:.*(tail points|did not converge)")
@pytest.mark.parametrize("share", [0.3, 0.6, 0.95])
@pytest.mark.parametrize(
    ("kind", "options"),
    [("mcd", {}), ("mcd", {"family": "t"}), ("copula", {}), ("copula", {"marginal": "shash-gpd"})],
)
def test_many_exact_zeros_give_a_finite_fit_and_a_warning(kind, options, share):
    y = Y.assign(b=np.where(X["z"] < 2 * share - 1, 0, Y["b"].abs()))
    for mean in ("0", "s(z)"):
        with pytest.warns(UserWarning, match="'b' have many exact zeros"):
            dist = make(kind, mean, **options).fit(X, y).predict_dist(X)
        assert all(
            np.isfinite(v).all()
            for v in (dist.logpdf(y), dist.mean(), dist.std(), dist.quantile(0.99))
        )


@pytest.mark.parametrize("options", [{}, {"family": "t"}, {"joint": True}])
def test_a_level_with_one_row_gets_the_average_variance(options):
    data = X.assign(g=np.where(np.arange(len(X)) == 0, "once", X["g"]))
    with pytest.warns(UserWarning, match="'once' of column 'g'"):
        std = make("mcd", spread="g", **options).fit(data, Y).predict_dist(data).std()[:, 0]
    assert std[1:].min() < std[0] < std[1:].max()


@pytest.mark.parametrize("options", [{}, {"joint": True}])
def test_the_gradient_steps_of_a_large_fit_reach_the_same_optimum(options, monkeypatch):
    exact = make("mcd", **options).fit(X, Y).predict_dist(X)
    monkeypatch.setattr(newton, "COSTLY_HESSIAN", 0)
    assert_same_forecast(make("mcd", **options).fit(X, Y).predict_dist(X), exact, rtol=3e-3)
