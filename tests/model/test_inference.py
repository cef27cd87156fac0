"""Coefficients, standard errors, tests and intervals mean what they say."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats
from sklearn.base import clone

from skmvgam import (
    BoostingEffectSelector,
    GaussianCopulaMarginals,
    MCDCovarianceRegressor,
    MeanGAMRegressor,
    make_pipeline,
)
from skmvgam.distributions import GaussianDistribution
from skmvgam.inspection import ale, partial_effect
from skmvgam.metrics import log_score
from skmvgam.model_selection import compare
from tests.data import make, simulate


def factorial(n=300):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            name: rng.choice(list(levels), n)
            for name, levels in zip("ghk", ("abc", "pq", "uv"), strict=True)
        }
    )
    return X.assign(x=rng.normal(size=n)), rng.normal(size=n)


def column_of(label, X):
    """What R's model matrix has under this label."""
    values = np.ones(len(X))
    for name, _, level in (part.rstrip("]").partition("[") for part in label.split(":")):
        values = values * (1 if name == "Intercept" else X[name] == level if level else X[name])
    return values


@pytest.mark.parametrize(
    ("formula", "labels"),
    [
        ("g*h", "Intercept g[b] g[c] h[q] g[b]:h[q] g[c]:h[q]"),
        ("h*x", "Intercept h[q] x h[q]:x"),
        ("h + h:x", "Intercept h[q] h[p]:x h[q]:x"),
        ("h + h:k", "Intercept h[q] h[p]:k[v] h[q]:k[v]"),
        ("h:k + k + h", "Intercept h[q]:k[v] k[v] h[q]"),
        ("0 + h*k", "h[p] h[q] k[v] h[q]:k[v]"),
        ("h*k*x", "Intercept h[q] k[v] x h[q]:k[v] h[q]:x k[v]:x h[q]:k[v]:x"),
    ],
)
def test_interactions_have_rs_contrasts_and_the_t_tests_of_least_squares(formula, labels):
    X, y = factorial(40)
    table = MeanGAMRegressor(formula).fit(X, y).summary().coefficients
    assert list(table["coefficient"]) == labels.split()
    matrix = np.column_stack([column_of(label, X) for label in labels.split()])
    coef, squares, *_ = np.linalg.lstsq(matrix, y, rcond=None)
    df = len(y) - len(coef)
    se = np.sqrt(np.linalg.inv(matrix.T @ matrix).diagonal() * squares / df)
    expected = [coef, se, 2 * stats.t.sf(np.abs(coef / se), df)]
    np.testing.assert_allclose(table[["estimate", "se", "p"]].T, expected, rtol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        MeanGAMRegressor("g*h"),
        MCDCovarianceRegressor("g*h", variance="1"),
        GaussianCopulaMarginals("g*h", marginal="gaussian", scale="1"),
    ],
    ids=["mean", "mcd", "copula"],
)
def test_on_few_rows_the_variance_allows_for_the_coefficients_of_the_mean(model):
    X, y = factorial(30)
    dist = model.fit(X, y).predict_dist(X)
    squares = np.sum((y - dist.mean()[:, 0]) ** 2)
    # That of a new row's t, at the mean leverage: s^2 (1 + p / n) (n - p) / (n - p - 2).
    np.testing.assert_allclose(dist.std() ** 2, squares * (1 + 6 / 30) / (30 - 6 - 2), 1e-6)
    folds = "cv" if isinstance(model, MeanGAMRegressor) else "mean_cv"
    in_sample = clone(model).set_params(**{folds: None}).fit(X, y).predict_dist(X)
    np.testing.assert_allclose(in_sample.std() ** 2, squares / (30 - 6), 1e-6)


NOISY_GROUP = {
    "two-stage": MCDCovarianceRegressor("h", variance="h"),
    "cross-fitted t": MCDCovarianceRegressor("h", variance="h", family="t", mean_cv=3),
    "copula": GaussianCopulaMarginals("h", marginal="gaussian", scale="h"),
    "joint": MCDCovarianceRegressor("h", variance="h", joint=True),
}


@pytest.mark.parametrize("name", NOISY_GROUP)
def test_a_means_standard_errors_allow_for_the_fitted_variance(name):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"h": np.arange(5000) % 10 == 0})
    model = NOISY_GROUP[name].fit(X, np.where(X["h"], 3, 1) * rng.normal(size=5000))
    expected = np.sqrt(9 / 500 + 1 / 4500)
    assert model.summary().coefficients["se"][1] == pytest.approx(expected, rel=0.08)
    effect = partial_effect(model, "h", parameter="mean")
    assert effect["se"].iloc[-1] == pytest.approx(expected, rel=0.08)
    assert ale(model, X, "h", center=False)["se"].iloc[-1] == pytest.approx(expected, rel=0.08)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "mean", "variance"),
    [(12, "h + x", "1"), (300, "h", "h"), (300, "s(x, by=dummy, k=4)", "h")],
)
def test_null_coefficients_and_smooths_are_rejected_one_time_in_twenty(n, mean, variance):
    def p_value(seed):
        rng = np.random.default_rng(seed)
        X = pd.DataFrame({"h": np.arange(n) % 5 == 0, "x": rng.uniform(size=n)})
        y = np.where(X["h"] & (variance == "h"), 4, 1) * rng.normal(size=n)
        model = MCDCovarianceRegressor(mean, variance=variance).fit(X.assign(dummy=1.0 * X["h"]), y)
        summary = model.summary()
        return (summary.terms if "s(" in mean else summary.coefficients)["p"][1]

    most = 0.11 if "s(" in mean else 0.08  # a smooth's test takes its smoothness as known
    assert 0.03 <= np.mean([p_value(seed) < 0.05 for seed in range(400)]) <= most


def test_a_pareto_shape_is_reported_on_its_own_scale():
    rng, n = np.random.default_rng(1), 40_000
    y = stats.genpareto(0.25).rvs(n, rng) * rng.choice([-1, 1], n)
    model = GaussianCopulaMarginals("1", scale="1", marginal="shash-gpd").fit(np.zeros((n, 1)), y)
    shapes = model.summary().coefficients.query("parameter.str.endswith('shape')")
    np.testing.assert_allclose(shapes["estimate"], 0.25, atol=0.06)
    np.testing.assert_allclose(shapes["se"], 1.25 / np.sqrt(0.05 * n), rtol=0.15)
    assert shapes[["z", "p"]].isna().all(axis=None)


def equally_good(n_days, seed):
    X = pd.DataFrame({"x": 0.0}, pd.date_range("2021", periods=n_days))
    models = {
        m: GaussianDistribution(np.full((n_days, 1), m), [[1.0]], index=X.index)
        for m in (0.5, -0.5)
    }
    y = np.random.default_rng(seed).normal(size=n_days)
    return compare(models, X, y, metrics={"log_score": log_score}, n_resamples=500)


@pytest.mark.slow
@pytest.mark.parametrize("n_days", [56, 59, 140])
def test_a_comparisons_interval_holds_its_level_from_eight_weeks(n_days):
    runs = pd.concat(equally_good(n_days, seed).differences() for seed in range(400))
    assert 0.03 <= ((runs["lower"] > 0) | (runs["upper"] < 0)).mean() <= 0.08


def test_fewer_weeks_give_a_warning():
    comparison = equally_good(49, 0)
    with pytest.warns(UserWarning, match="only 7 block.*need 8"):
        comparison.differences()


def test_a_pipelines_summary_has_its_mean():
    X, y = simulate()
    piped = make_pipeline(make("mean"), make("mcd", None)).fit(X, y).summary()
    direct = make("mcd").fit(X, y).summary()
    names = ["response", "parameter", "term"]
    assert piped.terms[names].to_numpy().tolist() == direct.terms[names].to_numpy().tolist()
    np.testing.assert_allclose(piped.terms["edf"], direct.terms["edf"], atol=1e-5)
    assert len(piped.convergence) == 6 and "s(x, k=6)" in str(piped)
    own_mean = make_pipeline(make("mean"), make("mcd", "z")).fit(X, y).summary()
    assert "s(x, k=6)" not in str(own_mean)


def hourly(n_years, memory, seed=0):
    hours = np.arange(8760 * n_years)
    noise = signal.lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=len(hours)))
    return pd.DataFrame({"tod": hours % 24, "doy": hours // 24 % 365}), noise * np.sqrt(
        1 - memory**2
    )


@pytest.mark.parametrize("n_years", [1, 3])
def test_persistent_errors_alone_do_not_ask_for_a_larger_basis(n_years):
    X, noise = hourly(n_years, 0.99)
    model = MCDCovarianceRegressor("s(doy, k=5)", variance="s(doy, k=5)").fit(X, noise)
    assert not model.summary().terms["basis_too_small"].any()


def test_a_missed_pattern_is_still_found_among_persistent_errors_and_in_sorted_rows():
    X, noise = hourly(5, 0.95)
    model = MeanGAMRegressor("s(tod, k=4) + s(doy, k=5)").fit(
        X, np.sin(X["tod"]) + np.sin(X["doy"] / 12) + noise
    )
    assert model.summary().terms["basis_too_small"][1:].all()
    x = np.linspace(0, 1, 500)
    y = np.sin(40 * x) + 0.1 * np.random.default_rng(0).normal(size=500)
    assert (
        MeanGAMRegressor("s(x0, k=6)").fit(x[:, None], y).summary().terms["basis_too_small"].any()
    )


def test_many_responses_print_briefly():
    rng, names = np.random.default_rng(0), [f"site{j}" for j in range(30)]
    X = pd.DataFrame(rng.normal(size=(300, 30)), columns=[f"temp_{name}" for name in names])
    y = pd.DataFrame(rng.normal(size=(300, 30)), columns=names)
    summary = MCDCovarianceRegressor("s(temp_{y}, k=4)", variance="temp_{y}").fit(X, y).summary()
    assert len(str(summary).splitlines()) < 20 and "s(temp_{y}, k=4)" in str(summary)
    assert summary._repr_html_().count("<tr") < 20
    assert len(summary.terms) == 30 * 4 + 30 * 29 // 2


@pytest.mark.parametrize(("n_steps", "says"), [(2, True), (600, False)])
def test_a_selector_says_when_its_best_step_was_its_last(n_steps, says):
    model = BoostingEffectSelector(
        MCDCovarianceRegressor("g + s(x)"), candidates="s(z) + s(noise)", n_steps=n_steps
    )
    assert ("raise n_steps" in str(model.fit(*simulate()).summary())) == says
