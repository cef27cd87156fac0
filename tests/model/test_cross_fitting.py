"""Cross-fitted errors look like forecast errors, and no row judges what it helped to choose."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold, ShuffleSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

from skmvgam import BoostingEffectSelector, MCDCovarianceRegressor, MeanGAMRegressor, make_pipeline
from skmvgam._model.mean.folds import time_folds
from tests.data import MEAN, SPREAD, make, simulate


def one_year():
    X = pd.DataFrame({"doy": np.linspace(1, 365, 4000)})
    return X, 10 * np.sin(X["doy"] / 20) + np.random.default_rng(0).normal(size=len(X))


def panel(times):
    """Five sites, one after another."""
    hours, sites = (
        np.tile(pd.date_range("2024", periods=300, freq="h"), 5),
        np.repeat(list("abcde"), 300),
    )
    X = pd.DataFrame({"site": sites})
    X = {
        "index": X.set_axis(hours),
        "column": X.assign(time=hours),
        "level": X.set_axis(pd.MultiIndex.from_arrays([sites, hours], names=["id", "time"])),
        "none": X,
    }[times]
    return X, np.repeat([0, 30, 90, 200, 500], 300) + np.random.default_rng(0).normal(size=1500)


def spread(mean, cv, X, y):
    return (
        MCDCovarianceRegressor(mean, variance="1", mean_cv=cv)
        .fit(X, y)
        .predict_dist(X[:1])
        .std()
        .item()
    )


@pytest.mark.parametrize("cv", [2, 5, 10])
def test_folds_of_one_year_hold_out_no_season(cv):
    assert spread("s(doy, k=30)", cv, *one_year()) == pytest.approx(1, abs=0.06)


def test_nor_do_those_of_a_pipeline_or_a_regressor():
    X, y = one_year()
    assert np.std(MeanGAMRegressor("s(doy, k=30)", cv=5).fit_transform(X, y).iloc[:, -1] - y) < 1.06
    assert spread(KNeighborsRegressor(20), 5, X, y) < 1.5


@pytest.mark.parametrize("times", ["index", "column", "level", "none"])
def test_folds_of_a_panel_hold_out_no_site(times):
    assert spread("site", 5, *panel(times)) == pytest.approx(1, abs=0.06)


def test_a_random_effect_of_the_day_is_judged_on_new_days():
    rng, days = np.random.default_rng(0), np.repeat(np.arange(60), 24)
    y = 2 * rng.normal(size=60)[days] + rng.normal(size=len(days))
    assert spread('s(C(x0), bs="re")', 5, days[:, None], y) > 1.8


def test_columns_that_only_a_regressor_understands_do_not_change_its_folds():
    X, y = simulate(2000)
    X = X.assign(date=np.arange(2000) // 16, tags=[["a"]] * 2000).astype({"date": str})
    ridge = make_pipeline(make_column_transformer(("passthrough", ["x"])), LinearRegression())
    assert spread(ridge, 5, X, y["a"]) == spread(ridge, KFold(5), X, y["a"])


def test_folds_go_by_time_whatever_the_order_of_the_rows():
    X, y = simulate()
    shuffled = np.random.default_rng(0).permutation(len(X))
    direct = MeanGAMRegressor(MEAN, cv=KFold(4)).fit_transform(X, y)
    found = MeanGAMRegressor(MEAN, cv=4).fit_transform(X.iloc[shuffled], y.iloc[shuffled])
    pd.testing.assert_frame_equal(found.sort_index(), direct, check_freq=False)
    times = np.repeat(np.arange(50), 7)
    assert all(
        not set(times[train]) & set(times[test])
        for train, test in time_folds(3, np.ones(350), times, [], True)
    )


@pytest.mark.parametrize(
    "mean", ["s(doy, k=30)", KNeighborsRegressor(20)], ids=["additive", "foreign"]
)
def test_folds_that_extrapolate_get_advice_that_works(mean):
    with pytest.warns(UserWarning, match=r"out-of-fold errors.*KFold\(5, shuffle=True\)"):
        spread(mean, KFold(5), *one_year())
    assert spread(mean, KFold(5, shuffle=True, random_state=0), *one_year()) == pytest.approx(
        1, abs=0.06
    )


def test_a_regressor_that_memorises_is_no_cause_for_that_advice():
    X, y = simulate()
    assert spread(DecisionTreeRegressor(random_state=0), 5, X[["noise"]], y["a"]) > 1


def noise_selects(seed, cv):
    rng = np.random.default_rng(seed)
    selector = BoostingEffectSelector(MCDCovarianceRegressor("1"), n_steps=60, cv=cv)
    return selector.fit(rng.random((500, 5)), rng.normal(size=(500, 2))).n_effects_ > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "cv",
    [None, 4, ShuffleSplit(3, test_size=0.3, random_state=0)],
    ids=["default", "k-fold", "shuffled"],
)
def test_noise_is_seldom_selected_with_any_cv(cv):
    assert np.mean([noise_selects(seed, cv) for seed in range(40)]) <= 0.1


def test_k_folds_still_find_real_effects_and_score_every_fold():
    selector = make("selector", cv=3).fit(*simulate(900))
    assert selector.n_effects_ >= 2 and "split2_test_score" in selector.cv_results_


def test_a_split_that_tests_its_training_rows_is_named():
    X, y = simulate()
    with pytest.warns(UserWarning, match="tests rows that it trains on"):
        make("selector", cv=[(np.arange(400), np.arange(300, 400))]).fit(X, y)


@pytest.mark.parametrize("cv", [None, 4])
def test_means_that_have_seen_the_validation_rows_get_advice_that_works(cv):
    X, y = simulate()
    selector = BoostingEffectSelector(candidates=SPREAD, n_steps=20)
    with pytest.warns(UserWarning, match="fitted to the rows that validate.*mean=formula"):
        make_pipeline(make("mean", cv=cv), selector).fit(X, y)
    with pytest.warns(UserWarning, match="fitted to the rows that validate"):
        selector.fit(make("mean", cv=cv).fit(X, y).transform(X), y)
    selector.set_params(estimator=MCDCovarianceRegressor(MEAN, mean_cv=cv))
    moved = y + 3 * (np.arange(400) >= 300)[:, None]  # the default cv tests these rows alone
    gains = [selector.fit(X, outcomes).path_["gain"].tolist() for outcomes in (y, moved)]
    assert gains[0] == gains[1]


def test_means_from_earlier_history_are_honest():
    X, y = simulate(800)
    later = make("mean").fit(X[:400], y[:400]).transform(X[400:])
    with warnings.catch_warnings(action="error"):
        assert BoostingEffectSelector(candidates=SPREAD, n_steps=20).fit(later, y[400:]).n_effects_
