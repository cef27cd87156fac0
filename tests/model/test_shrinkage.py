"""With few rows for each response, ``shrinkage="auto"`` keeps the joint density honest."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.covariance import LedoitWolf
from sklearn.decomposition import FactorAnalysis

import skmvgam
from skmvgam import BoostingEffectSelector, GaussianCopulaMarginals, MCDCovarianceRegressor

N_TEST = 2000


def covariance(structure, d, rng):
    if structure == "chain":
        places = rng.permutation(d)
        return 0.9 ** np.abs(np.subtract.outer(places, places))
    if structure == "factors":
        loadings = rng.normal(0.5, 0.5, (d, 3))
        return loadings @ loadings.T + np.diag(rng.uniform(0.3, 1, d))
    groups = rng.integers(0, 5, d)
    return 0.2 + 0.5 * np.equal.outer(groups, groups) + 0.3 * np.eye(d)


def simulated(structure, d, n):
    rng = np.random.default_rng(0)
    truth = stats.multivariate_normal(cov=covariance(structure, d, rng))
    X = pd.DataFrame({"x": rng.uniform(-1, 1, n + N_TEST)})
    return X, truth.rvs(n + N_TEST, random_state=rng), truth


def held_out_score(model, X, y):
    return model.fit(X[:-N_TEST], y[:-N_TEST]).score(X[-N_TEST:], y[-N_TEST:])


def shrunk(mean="1", variance="1", **options):
    return MCDCovarianceRegressor(mean, variance=variance, shrinkage="auto", **options)


@pytest.mark.parametrize("structure", ["chain", "factors", "groups"])
@pytest.mark.parametrize(("d", "n"), [(40, 120), (50, 40)])
def test_it_is_within_a_nat_of_the_best_peer(structure, d, n):
    X, y, _ = simulated(structure, d, n)
    peers = [LedoitWolf(), *(FactorAnalysis(k) for k in (3, 5, 8))]
    assert held_out_score(shrunk(), X, y) > max(peer.fit(y[:n]).score(y[n:]) for peer in peers) - 1


@pytest.mark.parametrize("kind", ["gaussian", "t", "copula"])
def test_it_works_with_smooth_effects_in_any_units(kind, tmp_path):
    X, errors, truth = simulated("factors", 30, 150)
    x = X.to_numpy()
    scales = np.exp(0.6 * x) * np.geomspace(0.01, 100, 30)
    y = scales * errors + 2 * x**2 * scales.mean(axis=0)
    best = (truth.logpdf(errors) - np.log(scales).sum(axis=1))[-N_TEST:].mean()
    model = shrunk("s(x, k=5)", "s(x, k=4)", family="t" if kind == "t" else "gaussian")
    if kind == "copula":
        model = GaussianCopulaMarginals(
            "s(x, k=5)", scale="x", marginal="gaussian", shrinkage="auto"
        )
    score = held_out_score(model, X, y)
    skmvgam.save(model, tmp_path / "model")
    assert skmvgam.load(tmp_path / "model").score(X[-N_TEST:], y[-N_TEST:]) == score
    assert score > best - 2.5
    assert score > held_out_score(model.set_params(shrinkage=None), X, y) + 1


def test_a_varying_dependence_is_kept():
    X, y, _ = simulated("groups", 30, 300)
    y[:, 1] = X["x"] * y[:, 0] + 0.3 * y[:, 1]
    model = shrunk(dependence="x", dependence_band=1)
    assert held_out_score(model, X, y) > held_out_score(shrunk(), X, y) + 0.2
    correlations = model.predict_dist(pd.DataFrame({"x": [-0.9, 0.9]})).corr()[:, 0, 1]
    assert correlations[0] < -0.7 and correlations[1] > 0.7


def test_plentiful_rows_lose_nothing():
    X, y, _ = simulated("factors", 10, 5000)
    plain = MCDCovarianceRegressor("1", variance="1")
    assert held_out_score(shrunk(), X, y) > held_out_score(plain, X, y) - 0.02


def test_missing_outcomes_and_a_selector_keep_the_shrinkage():
    X, y, truth = simulated("groups", 25, 100)
    best = truth.logpdf(y[-N_TEST:]).mean()
    selector = BoostingEffectSelector(shrunk(), candidates="x", n_steps=10, n_effects=0)
    assert held_out_score(selector, X, y) > best - 1.5
    y[:100][np.random.default_rng(1).random((100, 25)) < 0.005] = np.nan
    assert held_out_score(shrunk(missing="drop"), X, y) > best - 1.5


def test_what_it_cannot_do_is_refused():
    X, y, _ = simulated("chain", 3, 50)
    with pytest.raises(ValueError, match="shrinkage must be None or 'auto'"):
        MCDCovarianceRegressor(shrinkage=0.1).fit(X, y)
    assert shrunk(joint=True).fit(X, y).converged_
    X, y, _ = simulated("chain", 12, 60)
    with pytest.raises(ValueError, match="joint=True cannot shrink"):
        shrunk(joint=True).fit(X[:60], y[:60])
