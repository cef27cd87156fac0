"""The shortcuts that large fits take give the answers of the long way round."""

import numpy as np
import pytest
from sklearn.model_selection import TimeSeriesSplit

from skmvgam import BoostingEffectSelector, MCDCovarianceRegressor, MeanGAMRegressor
from skmvgam._model.covariance import equations, shared_design
from skmvgam._selection import growing
from skmvgam._solver import likelihood, reduced, wide
from skmvgam._solver.objective import Expansion
from skmvgam._solver.smoothing import MarginalLikelihood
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


@pytest.mark.parametrize("own_formula", [False, True])
def test_wide_equations_are_fitted_as_narrow_ones_are(own_formula, monkeypatch):
    X, y, weights = many_responses()
    variance = {f"y{j}": "s(x0, k=5)" + " + x1" * (own_formula and j % 2) for j in range(105)}
    model, served, at = (
        MCDCovarianceRegressor("1", variance=variance, **PAPER),
        [],
        wide.SharedProducts.at,
    )
    monkeypatch.setattr(wide.SharedProducts, "at", lambda *a: served.append(at(*a)) or served[-1])
    quick, table = model.fit(X, y, weights).predict_dist(X[:20]), model.summary().coefficients
    assert model.converged_ and bool(served) != own_formula
    assert sum(product is None for product in served) <= 0.05 * len(served)
    for module in (likelihood, reduced, shared_design, equations):
        monkeypatch.setattr(module, "WIDE", 1000)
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


@pytest.mark.parametrize("variance", ["x0", "x0 + offset(x0)", "1"])
@pytest.mark.parametrize("kind", ["alike", "unlike", "collinear"])
def test_a_start_from_the_last_equation_changes_only_the_steps(kind, variance, monkeypatch):
    rng = np.random.default_rng(1)
    X, d = rng.uniform(size=(4000, 1)), 20
    own = rng.normal(size=(len(X), d)) * (1e-4 if kind == "collinear" else 1)
    slopes = rng.uniform(-3, 3, d) if kind == "unlike" else 1
    y = np.exp(X * slopes) * (own + rng.normal(size=(len(X), 1))) * 10.0 ** rng.integers(-9, 9, d)
    slow = MCDCovarianceRegressor("1", variance=variance, **PAPER).fit(X, y)
    monkeypatch.setattr(shared_design, "WIDE", 10)
    quick = MCDCovarianceRegressor("1", variance=variance, **PAPER).fit(X, y)
    np.testing.assert_allclose(*(m.predict_dist(X).logpdf(y) for m in (quick, slow)), atol=1e-3)
    steps = [sum(fit.solution.n_iter for fit in model._model.fits) for model in (quick, slow)]
    assert quick.converged_ and (steps[0] < steps[1] or variance == "1")


def test_shared_products_are_exact_in_their_span_and_refuse_other_weights():
    X, y, usual = many_responses(500, 8)
    shared = wide.SharedProducts(y.T, usual, np.array([np.ones(500), X[:, 0] - 3, 2 * X[:, 0]]))
    weights = usual * (2 - X[:, 0])
    np.testing.assert_allclose(shared.at(weights, 5), (y.T * weights)[:5] @ y[:, :5], rtol=1e-9)
    assert shared.at(usual * (1 + X[:, 1]), 5) is None


def test_the_reduced_criterion_is_the_whole_one():
    rng = np.random.default_rng(0)
    root, penalties = rng.normal(size=(110, 300)), np.zeros((2, 110))
    penalties[0, 3:7], penalties[1, -4:] = rng.uniform(1, 2, (2, 4))
    here = Expansion(rng.normal(size=110), 0.0, rng.normal(size=110), root @ root.T)
    small = reduced.criterion_of(here, penalties, None)
    whole, where = MarginalLikelihood(here, penalties, None), np.array([3.0, 6.0])
    ours, theirs = small.at(where), whole.at(where)
    assert len(ours.coef) == 8 and ours.criterion == pytest.approx(theirs.criterion)
    np.testing.assert_allclose(small.whole(ours).coef, theirs.coef)
    for name in ("gradient", "hessian"):
        slopes = getattr(small.slopes(ours), name), getattr(whole.slopes(theirs), name)
        np.testing.assert_allclose(*slopes, atol=1e-9)
