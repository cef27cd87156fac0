"""Spreads, dependence and shapes neither collapse nor explode, and real variation survives."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from conftest import SHARED
from skmvgam import BoostingEffectSelector, GaussianCopulaMarginals, MCDCovarianceRegressor
from skmvgam._solver.families.gaussian import Gaussian
from skmvgam._solver.likelihood import Fence, Likelihood
from skmvgam._solver.prior import Prior, WithPrior
from skmvgam.metrics import crps
from tests.data import PAPER
from tests.solver.test_derivatives import Dense, finite_differences


def every_kind(mean, spread):
    mcd, copula = MCDCovarianceRegressor, GaussianCopulaMarginals
    return {
        "gaussian": mcd(mean, variance=spread, dependence=spread),
        "t": mcd(mean, variance=spread, dependence=spread, family="t"),
        "joint": mcd(mean, variance=spread, joint=True),
        "joint t": mcd(mean, variance=spread, joint=True, family="t"),
        "gaussian margins": copula("0", marginal="gaussian", location=mean, scale=spread),
        "shash": copula(mean, scale=spread, skew=spread, kurtosis=spread, dependence=spread),
        "selector": BoostingEffectSelector(mcd(mean), candidates=spread, n_steps=60),
    }


every_model = pytest.mark.parametrize("name", every_kind("1", "1"))


def loss_over_a_constant(model, X, y, n):
    """On the rows after the first ``n``, for each response."""
    constant = stats.multivariate_normal(y[:n].mean(axis=0), np.cov(y[:n], rowvar=False))
    return (constant.logpdf(y[n:]).mean() - model.fit(X[:n], y[:n]).score(X[n:], y[n:])) / y.shape[
        1
    ]


@every_model
@pytest.mark.parametrize(
    "spread", ["s(x)", "x + poly(z, 3)", "te(x, z, k=4)", "s(x, z, k=12)", "s(z, by=x, k=4)"]
)
def test_noise_beside_a_long_tailed_covariate_keeps_its_variance(name, spread):
    rng = np.random.default_rng(5)
    X = pd.DataFrame({"x": np.exp(1.5 * rng.normal(size=1300)), "z": rng.normal(size=1300)})
    model = every_kind("1", spread)[name]
    assert loss_over_a_constant(model, X, rng.normal(size=(1300, 2)), 300) < 0.05
    assert (
        model.converged_
        and 0.5 < model.predict_dist(X).std().min() < model.predict_dist(X).std().max() < 2
    )


def awkward_problem(seed):
    """Few rows, a long-tailed covariate, a rare level, and errors of several bad kinds."""
    rng = np.random.default_rng(seed)
    n, d = rng.choice([40, 80, 150, 400]), rng.integers(1, 4)
    size = n + 600
    X = pd.DataFrame(
        {
            "u": rng.uniform(size=size),
            "v": rng.gamma(0.7, size=size),
            "g": rng.choice(list("abc"), size, p=[0.55, 0.41, 0.04]),
        }
    )
    errors = rng.normal(size=(size, d)) + 2 * rng.normal(size=(size, 1))
    errors *= [1, np.sqrt(4 / rng.chisquare(4, (size, 1))), 1 + 7 * (rng.random((size, 1)) < 0.03)][
        seed % 3
    ]
    y = 4 * np.cos(5 * X[["u"]].to_numpy()) + np.exp(X[["u"]].to_numpy() - 0.5) * errors
    return X, np.round(y) if seed % 4 == 0 else y, n


@every_model
@pytest.mark.filterwarnings("ignore:The (level|term|response)")
def test_a_sweep_of_awkward_problems_is_never_far_worse_than_a_constant(name):
    model = every_kind("s(u) + g", "g + s(u) + s(v)")[name].set_params(handle_unknown="ignore")
    losses = []
    for seed in range(12):
        losses.append(loss_over_a_constant(model, *awkward_problem(seed)))
        assert model.converged_
    assert max(losses) < 1.5 and np.median(losses) < 0


def test_a_variance_is_not_drawn_onto_a_row_that_the_mean_fits_exactly():
    X, y = pd.DataFrame({"spike": np.eye(200)[0]}), np.random.default_rng(0).normal(size=200)
    with pytest.warns(UserWarning, match="'spike' is constant in all but a few rows"):
        model = MCDCovarianceRegressor("spike", variance="spike").fit(X, y)
    assert model.predict_dist(X).std().min() > 0.9


@pytest.mark.parametrize("variance", ["auto", "x0"])
@pytest.mark.parametrize("d, n", [(24, 50), (48, 100)])
def test_a_variance_is_not_drawn_onto_rows_that_many_predecessors_fit_exactly(variance, d, n):
    rng = np.random.default_rng(1)
    X = rng.uniform(size=(n + 1000, 2))
    y = np.exp(X[:, :1]) * (rng.normal(size=(len(X), d)) + rng.normal(size=(len(X), 1)))
    model = MCDCovarianceRegressor("1", variance=variance, **PAPER)
    with pytest.warns(UserWarning, match="under three rows for each predecessor"):
        assert loss_over_a_constant(model, X, y, n) < 0.3
    assert model.converged_


@pytest.mark.parametrize(
    "model",
    [
        MCDCovarianceRegressor("1", variance="1"),
        MCDCovarianceRegressor("1", variance="1", family="t"),
        GaussianCopulaMarginals("1", marginal="gaussian", scale="1"),
    ],
)
def test_too_few_rows_for_the_responses_get_advice_that_works(model):
    y = np.random.default_rng(0).normal(size=(1030, 12))
    X = np.zeros((len(y), 1))
    default = model.fit(X[:30], y[:30]).score(X[30:], y[30:])
    with pytest.warns(UserWarning, match="overconfident") as caught:
        crowded = model.set_params(**PAPER).fit(X[:30], y[:30]).score(X[30:], y[30:])
    assert default > crowded + 1
    far = {(f"y{j}", f"y{k}"): "0" for j in range(12) for k in range(j - 1)}
    model.set_params(dependence=far).fit(X[:30], y[:30])
    assert len(caught) == 1 and model.score(X[30:], y[30:]) > crowded + 1


def test_many_heavy_tailed_responses_with_few_rows_at_the_edge():
    rng = np.random.default_rng(3)
    X = np.exp(rng.normal(size=(800, 1)) * np.repeat([0.4, 0.8], 400)[:, None])
    y = (rng.standard_t(4, (800, 1)) * rng.standard_t(5, (800, 20))).cumsum(axis=1)
    assert (
        loss_over_a_constant(MCDCovarianceRegressor("0", variance="s(x0, k=5)"), X, y, 400) < 0.25
    )
    t = [MCDCovarianceRegressor("0", variance=v, family="t") for v in ("s(x0, k=5)", "1")]
    smooth, constant = (loss_over_a_constant(model, X, y, 400) for model in t)
    assert t[0].converged_ and smooth < constant + 0.02


def test_one_spike_at_the_edge_does_not_inflate_all_that_lies_beyond():
    rng = np.random.default_rng(1)
    x, y = np.sort(rng.normal(size=(400, 1)), axis=0), rng.normal(size=(2, 400, 1))
    y[0, -1] = 500
    fits = (MCDCovarianceRegressor("0", variance=v).fit(x, y[0]) for v in ("s(x0, k=5)", "1"))
    smooth, constant = (crps(y[1], model.predict_dist(x + 3)) for model in fits)
    assert smooth < 1.3 * constant


@every_model
@pytest.mark.parametrize(
    ("n", "ratio", "df", "error"),
    [(300, 30, 1e3, 0.25), (3000, 3000, 1e3, 0.12), (1000, 300, 4, 0.3)],
)
def test_night_against_noon_survives(name, n, ratio, df, error):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"tod": rng.uniform(0, 24, n)})
    log_sd = np.log(ratio) / 2 * np.cos(X["tod"].to_numpy() * np.pi / 12)
    model = every_kind("0", 's(tod, bs="cc", period=24)')[name].fit(
        X, np.exp(log_sd) * rng.standard_t(df, n) * np.sqrt(1 - 2 / df)
    )
    assert np.abs(np.log(model.predict_dist(X).std()[:, 0]) - log_sd).mean() < error


@pytest.mark.parametrize("name", ["gaussian", "t", "joint", "gaussian margins", "shash"])
def test_a_stuck_group_is_named_and_keeps_some_spread(name):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"meter": rng.choice(["east", "west", "broken"], 900)})
    y = np.where(X["meter"] == "broken", 42.0, 40 + 5 * rng.normal(size=900))
    with pytest.warns(
        UserWarning, match="stuck at one value in the level.s. 'broken' of column 'meter'"
    ):
        model = every_kind("meter", "meter")[name].fit(X, y)
    std = model.predict_dist(X).std()[:, 0]
    assert std.min() > 0.01 and np.abs(std[X["meter"] != "broken"] - 5).max() < 0.6


def test_a_stuck_stretch_of_a_number_is_named():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(2000, 1))
    y = np.where(x[:, 0] < 0.4, 7.0, 7 + rng.normal(size=2000))
    with pytest.warns(UserWarning, match=r"stuck at 7 in \d+ rows"):
        MCDCovarianceRegressor("1", variance="s(x0)").fit(x, y)


SHAPES = {"scale": "s(speed_{y})", "skew": "s(speed_{y})", "kurtosis": "s(speed_{y})"}


@pytest.mark.parametrize("seed", range(4))
def test_a_varying_shape_settles_beside_point_masses(seed):
    rng = np.random.default_rng(seed)
    speed = rng.rayleigh(6, 3000)
    X, y = (
        pd.DataFrame({"speed_y0": speed}),
        np.clip((speed - 3.5 + 2 * rng.normal(size=3000)) / 8, 0, 1),
    )
    with pytest.warns(UserWarning, match="exact zeros"):
        model = GaussianCopulaMarginals("s(speed_y0)", location="s(speed_y0)", **SHAPES).fit(X, y)
    lower, upper = model.predict_dist(X).interval(0.98)
    assert model.converged_ and lower.min() > -0.6 and upper.max() < 1.6


def test_the_priors_derivatives():
    rng, family = np.random.default_rng(0), Gaussian()
    designs, root = [Dense(rng.normal(size=(2, 30))) for _ in range(2)], rng.normal(size=(2, 2))
    fences = [Fence(1, 3.0, -0.2, 0.1)]
    fenced = Likelihood(
        family, rng.normal(size=(1, 30)), designs, np.zeros((2, 30)), np.ones(30), fences
    )
    objective, coef = (
        WithPrior(fenced, [Prior(slice(2, 4), root @ root.T, root[0])]),
        0.3 * rng.normal(size=4),
    )
    exact = objective.expand(coef, False)
    assert exact.value == pytest.approx(objective.value(coef)) == objective.slope(coef)[0]
    np.testing.assert_allclose(exact.gradient, finite_differences(objective.value, coef), 1e-6)
    curvature = -finite_differences(lambda at: objective.slope(at)[1], coef)
    np.testing.assert_allclose(exact.hessian, curvature, 1e-6)


@pytest.mark.shared
@pytest.mark.slow
@pytest.mark.parametrize(("market", "most"), [("DE", 65), ("BE", 80)])
def test_real_prices(market, most):
    table = pd.read_csv(SHARED / "data" / "prices" / f"{market}.csv.gz")
    train, test, hours = table[:363], table[363:], [f"h{hour:02d}" for hour in range(24)]

    def loss(**options):
        model = MCDCovarianceRegressor("offset(forecast_{y})", **options).fit(train, train[hours])
        return -model.score(test, test[hours])

    smooth = "s(forecast_{y}, k=5) + s(spread, k=5)"
    assert loss(variance=smooth) <= most
    assert loss(variance=smooth, family="t") <= loss(variance="1", family="t")


@pytest.mark.shared
@pytest.mark.slow
def test_a_smooth_skew_and_kurtosis_converge_on_real_wind():
    table = pd.read_csv(SHARED / "data" / "wind5.csv.gz")
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = GaussianCopulaMarginals("s(speed_{y})", **SHAPES).fit(
            table, table.filter(regex=r"^W\d")
        )
    assert model.converged_ and model.predict_dist(table[::10]).quantile(0.99).max() < 2
