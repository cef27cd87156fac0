"""The shortcuts that large fits take give the answers of the long way round."""

import numpy as np
import pytest
from sklearn.model_selection import TimeSeriesSplit

from skmvgam import BoostingEffectSelector, MCDCovarianceRegressor
from skmvgam._fitting import likelihood
from skmvgam._selection import growing
from tests.data import MEAN, simulate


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


def test_a_wide_equation_may_keep_its_products(monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(3000, 1))
    y = np.exp(X) * (rng.normal(size=(3000, 105)) + rng.normal(size=(3000, 1)))
    model = MCDCovarianceRegressor("1", variance="x0")
    quick = model.fit(X, y).predict_dist(X[:20])
    monkeypatch.setattr(likelihood, "WIDE", 1000)
    slow = model.fit(X, y).predict_dist(X[:20])
    assert 0 < np.abs(quick.std() / slow.std() - 1).max() < 1e-3
    np.testing.assert_allclose(quick.corr(), slow.corr(), atol=1e-3)
