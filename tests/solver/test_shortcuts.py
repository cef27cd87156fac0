"""The shortcuts that large fits take give the answers of the long way round."""

import numpy as np
import pytest
from sklearn.model_selection import TimeSeriesSplit

from skmvgam import BoostingEffectSelector, MCDCovarianceRegressor, MeanGAMRegressor
from skmvgam._selection import growing
from skmvgam._solver import likelihood
from tests.data import MEAN, PAPER, simulate


@pytest.mark.parametrize("mean_cv", [None, 5])
def test_growing_folds_score_as_refitted_ones(mean_cv, monkeypatch):
    X, y = simulate(13_000)
    selector = BoostingEffectSelector(
        MCDCovarianceRegressor(MEAN, mean_cv=mean_cv),
        candidates="g + s(x) + s(z) + s(noise)",
        n_steps=100,
        cv=TimeSeriesSplit(4, test_size=700),
    )
    updates, update = [], growing.mean_with_more
    monkeypatch.setattr(growing, "mean_with_more", lambda *a: updates.append(1) or update(*a))
    quick, n_effects = selector.fit(X, y).cv_results_, selector.n_effects_
    monkeypatch.setattr(growing, "_FEWEST_ROWS", len(X))
    slow = selector.fit(X, y).cv_results_
    assert len(updates) == 3 * y.shape[1] and selector.n_effects_ == n_effects
    for name in (f"split{k}_test_score" for k in range(4)):
        np.testing.assert_allclose(quick[name], slow[name], atol=0.003)


def many_responses(n=3000, d=105):
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(n, 2))
    spreads = np.exp(X[:, :1] + np.sin(3 * X[:, :1]) * rng.uniform(-0.3, 0.3, d))
    return X, spreads * (rng.normal(size=(n, d)) + rng.normal(size=(n, 1))), rng.uniform(1, 2, n)


@pytest.mark.slow
def test_wide_equations_are_fitted_as_narrow_ones_are(monkeypatch):
    X, y, weights = many_responses()
    model = MCDCovarianceRegressor("1", variance="s(x0, k=5)", **PAPER)
    quick, table = model.fit(X, y, weights).predict_dist(X[:20]), model.summary().coefficients
    assert model.converged_
    monkeypatch.setattr(likelihood, "WIDE", 1000)
    slow = model.fit(X, y, weights).predict_dist(X[:20])
    assert 0 < np.abs(quick.std() / slow.std() - 1).max() < 1e-3
    np.testing.assert_allclose(quick.corr(), slow.corr(), atol=1e-3)
    errors = model.summary().coefficients["se"]
    np.testing.assert_allclose(table["se"], errors, rtol=0.02)


def test_a_shared_basis_gives_the_digits_of_one_that_is_not():
    X, y, _ = many_responses(d=1)
    mean = "s(x0) + te(x0, x1, k=4)"
    others = np.random.default_rng(1).normal(size=(len(X), 20))
    first = MeanGAMRegressor(mean).fit(X, np.hstack([y, others])).predict(X)[:, 0]
    last = MeanGAMRegressor(mean).fit(X, np.hstack([others, y])).predict(X)[:, -1]
    np.testing.assert_array_equal(first, last)
