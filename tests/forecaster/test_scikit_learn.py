"""A forecaster in pipelines, searches, backtests and scikit-learn's own checks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import pipeline
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from skmvgam import Forecaster, MeanGAMRegressor, make_pipeline, predict_dist
from skmvgam.inspection import calibration
from skmvgam.metrics import crps, make_dist_scorer
from skmvgam.model_selection import RollingOriginSplit, backtest, compare
from skmvgam.preprocessing import to_long
from tests.forecaster.tables import demand

X, Y = demand(200, "D")
CV = RollingOriginSplit(Y.index[130], step="35D")
SCORES = {"crps": crps}
#: The checks that no forecaster can pass. Rows without times are the next steps, in order.
IMPOSSIBLE = {
    "check_methods_sample_order_invariance": "a row's lead is its place among the rows",
    "check_methods_subset_invariance": "a row that is forecast alone has the lead one",
    "check_estimators_empty_data_messages": "a forecast needs no covariates, so X may have none",
}


# The checks fit a few rows, and forecast more than a horizon.
@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks([Forecaster()], expected_failed_checks=lambda _: IMPOSSIBLE)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_a_backtest_replays_each_fold_and_splits_by_lead():
    dist = backtest(Forecaster(7), X, Y, cv=CV)
    first = Forecaster(7).fit(X[:130], Y[:130]).replay(X[130:165], Y[130:165])
    assert_allclose(dist[:35].mean(), first.mean())
    assert dist.index.equals(Y.index[130:]) and dist.origin[:35].equals(first.origin)
    assert len(calibration(Y, dist, by="lead")) == 7 * 2


def test_months_of_any_length_are_one_lead():
    _, y = demand(90, "MS")
    replay = Forecaster(3).fit(None, y[:66]).replay(None, y[66:])
    assert (replay.origin + replay.lead).equals(y.index[66:])
    assert len(calibration(y, replay, by="lead")) == 3 * 2


@pytest.mark.slow
@pytest.mark.parametrize("form", ["no X", "time column", "long"])
def test_every_form_of_table_is_scored_alike(form):
    expected = crps(Y, backtest(Forecaster(7), Y[[]], Y, cv=CV))
    model, covariates, y = Forecaster(7), None, Y
    if form == "time column":
        covariates, y = Y[[]].reset_index(), Y.reset_index(drop=True)
    if form == "long":
        model, covariates = Forecaster(7, series="series"), to_long(Y)
        y = covariates.pop("value")
    comparison = compare({"model": model}, covariates, y, cv=CV, metrics=SCORES, by="lead")
    assert comparison.overall.table["crps"].item() == pytest.approx(expected)
    assert len(comparison.table) == 7
    # scikit-learn cannot split None.
    covariates = Y[[]] if covariates is None else covariates
    search = GridSearchCV(model, {}, cv=CV, scoring=make_dist_scorer("crps"), refit=False)
    assert -search.fit(covariates, y).best_score_ == pytest.approx(expected)


def test_it_is_compared_with_a_model_that_does_not_learn_from_errors():
    models = {"forecaster": Forecaster(1), "static": MeanGAMRegressor("s(temp_{y})")}
    table = compare(models, X, Y, cv=CV, metrics=SCORES).table["crps"]
    assert table["forecaster"] < 0.7 * table["static"]


def test_a_search_finds_the_covariates_useful():
    search = GridSearchCV(Forecaster(7), {"mean": ["1", "auto"]}, cv=CV).fit(X[:-7], Y[:-7])
    assert search.best_params_ == {"mean": "auto"}
    assert predict_dist(search, X[-7:]).lead[-1] == pd.Timedelta("7D")


@pytest.mark.parametrize("make", [make_pipeline, pipeline.make_pipeline])
def test_times_survive_a_step_that_returns_arrays(make):
    X_a, y = X[["temp_a"]], Y["a"]
    bare = Forecaster(7).fit(X_a[:150], y[:150])
    piped = clone(make(StandardScaler(), Forecaster(7))).fit(X_a[:150], y[:150])
    assert_allclose(
        predict_dist(piped, X_a[150:157]).std(), bare.predict_dist(X_a[150:157]).std(), rtol=1e-3
    )
    assert piped.score(X_a[150:], y[150:]) == pytest.approx(
        bare.score(X_a[150:], y[150:]), rel=1e-3
    )


def test_a_pipeline_has_the_forecasters_methods():
    piped = make_pipeline(StandardScaler(), Forecaster(7)).fit(X[:150], Y[:150])
    assert len(piped.replay(X[150:164], Y[150:164], origins="1D")) == 77
    assert piped.update(X[150:160], Y[150:160]).predict_paths(X[160:167]).index[0] == X.index[160]
    assert "Forecaster: 2 series" in str(piped.summary())


def test_workers_give_the_same_forecast():
    first, second = (Forecaster(7, n_jobs=n_jobs).fit(None, Y).predict() for n_jobs in (1, 2))
    assert np.array_equal(first, second)
