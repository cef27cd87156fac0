"""Effect selection."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.linalg import null_space
from scipy.optimize import brentq
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import TimeSeriesSplit

from skmvgam import BoostingEffectSelector, GaussianCopulaMarginals, MCDCovarianceRegressor
from tests.data import MEAN, assert_same_forecast, simulate

X, Y = simulate(3000)
CANDIDATES = "g + s(x) + s(z) + s(noise)"
TRUE = {("a", "", "s(z)"), ("c", "", "s(z)"), ("b", "a", "s(x)")}


def select(estimator=None, y=Y, **options):
    options = {"candidates": CANDIDATES, "n_steps": 200} | options
    return BoostingEffectSelector(estimator or MCDCovarianceRegressor(MEAN), **options).fit(X, y)


def effects(frame):
    return [(r, p if isinstance(p, str) else "", e) for r, p, e in frame.iloc[:, :3].to_numpy()]


def hat_matrix(column, edf):
    """A base learner, built from nothing but its definition."""
    if column.dtype.kind != "f":
        design = pd.get_dummies(column).to_numpy(float)
        penalty = np.eye(design.shape[1])
    else:
        spline = CubicSpline(
            np.quantile(column, np.linspace(0, 1, 10)), np.eye(10), bc_type="natural"
        )
        curvature = spline(np.linspace(column.min(), column.max(), 200_001), 2)
        centring = null_space(spline(column).mean(axis=0)[None])
        design, penalty = spline(column) @ centring, centring.T @ curvature.T @ curvature @ centring

    def hat(log_zeta):
        return design @ np.linalg.solve(design.T @ design + np.exp(log_zeta) * penalty, design.T)

    return hat(brentq(lambda log_zeta: np.trace(hat(log_zeta)) - edf, -30, 8))


def literal_algorithm(r, hats, n_steps, scaled):
    """Try every candidate on every predictor at every step, with the full log-likelihood."""
    n, d = r.shape
    root = np.linalg.cholesky(r.T @ r / n)
    eta = np.tile(np.linalg.inv(root / root.diagonal()), (n, 1, 1))
    eta[:, range(d), range(d)] = 2 * np.log(root.diagonal())

    def parts(eta):
        return r + np.einsum("njk,nk->nj", np.tril(eta, -1), r), np.einsum("njj->nj", eta)

    def log_likelihood(eta):
        e, h = parts(eta)
        return -(h + e**2 * np.exp(-h)).sum() / 2

    for _ in range(n_steps):
        (e, h), trials = parts(eta), []
        for j, k in zip(*np.tril_indices(d), strict=True):
            w = np.exp(-h[:, j])
            u = (w * e[:, j] ** 2 - 1) / 2 if j == k else -w * e[:, j] * r[:, k]
            if scaled:
                u = u / (0.5 if j == k else np.mean(w * r[:, k] ** 2))
            for name, hat in hats.items():
                trial = eta.copy()
                trial[:, j, k] += 0.1 * hat @ u
                label = ("abc"[j], "abc"[k] if k < j else "", name)
                trials.append((log_likelihood(trial) - log_likelihood(eta), label, trial))
        gain, label, eta = max(trials, key=lambda trial: trial[0])
        yield label, gain


@pytest.mark.parametrize("step", ["gradient", "scaled"])
def test_the_fast_path_is_the_literal_algorithm(step):
    data, y = simulate(400, seed=3)
    data["day"] = np.random.default_rng(0).choice(list("mtwRfuS"), 400)
    r = y - y[:300].mean()
    r = r.mul(np.where(data["day"] == "S", 2, 1), axis=0)
    r /= np.sqrt((r[:300] ** 2).mean())
    hats = {
        name: hat_matrix(data[column][:300], 4)
        for name, column in [("s(x)", "x"), ("s(z)", "z"), ("day", "day")]
    }
    labels, gains = zip(
        *literal_algorithm(r[:300].to_numpy(), hats, 120, step == "scaled"), strict=True
    )
    selector = BoostingEffectSelector(
        MCDCovarianceRegressor("0"),
        candidates="s(x) + s(z) + day",
        n_steps=120,
        step=step,
        n_effects=0,
    )
    path = selector.fit(data, r).path_
    assert effects(path) == list(labels)
    assert len(set(labels)) > 6
    np.testing.assert_allclose(path["gain"], gains, rtol=1e-3)


def test_validation_loss_is_a_log_score_in_the_units_of_the_data():
    selector = select(MCDCovarianceRegressor("0"), n_steps=1, learning_rate=1e-9)
    constant = stats.multivariate_normal(cov=Y[:2250].T @ Y[:2250] / 2250)
    assert selector.path_["validation_loss"][0] == pytest.approx(-constant.logpdf(Y[2250:]).mean())


def test_true_effects_rank_first_and_the_result_refits_as_plain_formulas():
    selector = select(cv=TimeSeriesSplit(3))
    assert set(effects(selector.ranking_[:3])) == TRUE
    assert len(selector.path_) == 200 and 3 <= selector.n_effects_ <= 5
    assert selector.best_n_steps_ == selector.path_["validation_loss"].argmin() + 1
    assert selector.ranking_["gain"].sum() == pytest.approx(
        selector.path_["gain"][: selector.best_n_steps_].sum()
    )
    assert_same_forecast(
        clone(selector.best_estimator_).fit(X, Y).predict_dist(X), selector.predict_dist(X)
    )


def test_cv_results_are_those_of_refitting_each_model():
    cv = TimeSeriesSplit(3)
    selector = select(n_effects=[0, 3], cv=cv)
    assert selector.n_effects_ == 3
    for k, (train, test) in enumerate(cv.split(X)):
        model = clone(selector.best_estimator_).fit(X.iloc[train], Y.iloc[train])
        expected = model.score(X.iloc[test], Y.iloc[test])
        assert selector.cv_results_[f"split{k}_test_score"][1] == pytest.approx(expected, abs=2e-3)
    assert list(selector.transform(X).columns) == ["x", "z", "g"]
    assert list(selector.get_support()) == [True, True, False, True]


@pytest.mark.parametrize("seed", range(6))
def test_pure_noise_selects_almost_nothing(seed):
    assert select(y=np.random.default_rng(seed).normal(size=Y.shape)).n_effects_ <= 3


@pytest.mark.parametrize("step", ["gradient", "scaled"])
def test_rescaling_a_response_leaves_the_selection_unchanged(step):
    original, rescaled = (select(y=Y * [1, factor, 1], step=step) for factor in (1, 1e5))
    assert effects(rescaled.path_) == effects(original.path_)
    assert rescaled.best_estimator_.get_params() == original.best_estimator_.get_params()


def test_effects_are_added_to_explicit_formulas():
    estimator = MCDCovarianceRegressor(MEAN, variance="s(z)", dependence="noise", dependence_band=1)
    selector = select(estimator, n_effects=1)
    assert selector.best_estimator_.variance == dict.fromkeys("abc", "s(z)")
    assert selector.best_estimator_.dependence == {("b", "a"): "noise + s(x)", ("c", "b"): "noise"}


def test_diagonal_search_and_predecessor_candidates():
    assert select(elements="diagonal").path_["predecessor"].isna().all()
    data = X.assign(w_a=X["x"], w_b=X["noise"])
    selector = BoostingEffectSelector(
        MCDCovarianceRegressor(MEAN), candidates="s(w_{prev})", n_steps=30
    )
    assert effects(selector.fit(data, Y).ranking_)[0] == ("b", "a", "s(w_a)")


def test_around_a_copula_the_margins_own_scales_are_chosen():
    selector = select(GaussianCopulaMarginals(MEAN))
    assert selector.path_["predecessor"].isna().all()
    assert "s(z)" in selector.best_estimator_.scale["b"]  # b inherits it from a, so its D has none


def test_around_a_t():
    selector = select(MCDCovarianceRegressor(MEAN, family="t"), y=simulate(3000, df=5)[1])
    assert set(effects(selector.ranking_[:3])) == TRUE
    assert selector.best_estimator_.df_ == pytest.approx(5, abs=1)


def test_the_progress_bar_shows_the_validation_loss(capsys):
    select(n_steps=20, verbose=1)
    assert "validation_loss" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[({"candidates": empty}, "candidate list is empty") for empty in ("", "1", [], {})],
        ({"candidates": "offset(x)"}, "offset"),
        ({"cv": [(np.arange(10), [])]}, "Fold 0 of cv is empty"),
        ({"n_effects": -1}, "n_effects"),
        ({"n_effects": []}, "n_effects"),
        ({"learning_rate": 0}, "learning_rate"),
        ({"estimator": Ridge()}, r"MCDCovarianceRegressor\(mean="),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        select(**options)
