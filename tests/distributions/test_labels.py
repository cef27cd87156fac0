"""Forecasts find their outcomes by label."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import TimeSeriesSplit

from skmvgam import metrics, plotting
from skmvgam.distributions import GaussianDistribution, concatenate
from skmvgam.inspection import calibration
from skmvgam.model_selection import RollingOriginSplit, backtest, compare
from tests.data import make, simulate

X, Y = simulate(600)
MODEL = make("mcd").fit(X, Y)
DIST = MODEL.predict_dist(X[100:200])
SCORES = [getattr(metrics, name) for name in metrics.__all__ if name != "make_dist_scorer"]
OVERLAPPING = backtest(MODEL, X, Y, cv=RollingOriginSplit("2020-03-01", step="20D", horizon="40D"))


@pytest.mark.parametrize("score", SCORES)
@given(seed=st.integers(0, 99))
def test_outcomes_may_have_more_rows_and_columns_in_any_order(score, seed):
    table = Y.assign(other="text").sample(frac=1, random_state=seed).iloc[:, ::-1]
    assert score(table, DIST[:9]) == pytest.approx(score(Y[100:109].to_numpy(), DIST[:9]))


def test_an_aggregate_is_scored_against_its_parts():
    sums = DIST.aggregate({"ab": ["a", "b"], "c": ["c"]}).aggregate({"flow": {"ab": 1, "c": -2}})
    by_hand = (Y["a"] + Y["b"] - 2 * Y["c"]).rename("flow")
    assert metrics.crps(Y, sums) == pytest.approx(metrics.crps(by_hand, sums))
    assert metrics.crps(Y, concatenate([sums[:9], sums[9:]])) == pytest.approx(
        metrics.crps(Y, sums)
    )
    gappy = Y.assign(b=Y["b"].mask(Y.index == DIST.index[0]))
    assert np.isnan(metrics.crps(gappy, sums, per_row=True, missing="drop")[0])


def test_a_sum_that_takes_a_parts_name_is_not_taken_for_it():
    renamed = DIST.aggregate({"a": ["a", "b"]})
    assert metrics.crps(Y, renamed) == metrics.crps((Y["a"] + Y["b"])[100:200].to_numpy(), renamed)


def test_marginal_scores_keep_responses_apart():
    each = metrics.crps(Y, DIST, per_response=True)
    assert each["b"] == pytest.approx(metrics.crps(Y, DIST.select("b")))
    table = metrics.coverage(Y, DIST, per_response=True, per_row=True)
    assert table.index.equals(DIST.index)
    assert table.mean(axis=None) == pytest.approx(metrics.coverage(Y, DIST))


def test_rows_are_taken_by_label():
    assert DIST.loc["2020-02-01":"2020-02-03"].index.equals(Y.loc["2020-02-01":"2020-02-03"].index)
    np.testing.assert_array_equal(DIST.loc[DIST.index[[7, 2]]].std(), DIST.std()[[7, 2]])
    assert len(OVERLAPPING.loc["2020-04-01":"2020-04-01 23:00"]) == 8
    with pytest.raises(KeyError):
        DIST.loc["2031-01-01"]


def test_one_threshold_serves_every_row():
    np.testing.assert_array_equal(DIST.marginal_cdf(2.0), DIST.marginal_cdf(np.full((100, 3), 2)))
    by_name = DIST.marginal_cdf({"c": 3, "a": 1, "b": 2})
    np.testing.assert_array_equal(by_name, DIST.marginal_cdf([1, 2, 3]))


def test_a_series_of_names_lists_members_unless_it_could_be_weights():
    total = DIST.aggregate({"s": pd.Series(["c", "a"])})
    np.testing.assert_allclose(total.mean()[:, 0], DIST.mean()[:, [0, 2]].sum(axis=1))
    numbered = GaussianDistribution(np.zeros((1, 3)), np.eye(3), names=[0, 1, 2])
    with pytest.raises(ValueError, match="could be weights"):
        numbered.aggregate({"s": pd.Series([1, 2])})


def test_a_backtest_knows_its_origins_and_lead_times():
    leads = OVERLAPPING.index - OVERLAPPING.origin
    assert leads.min() == pd.Timedelta(0) and leads.max() == pd.Timedelta("39D 18h")
    expected = metrics.crps(Y.loc[OVERLAPPING.index].to_numpy(), OVERLAPPING)
    assert metrics.crps(Y, OVERLAPPING) == expected
    table = calibration(Y, OVERLAPPING, by="origin").loc["2020-03-21"]
    own = calibration(Y, OVERLAPPING[OVERLAPPING.origin == "2020-03-21"])
    np.testing.assert_allclose(table, own)


def test_a_comparison_splits_by_any_labels():
    split = compare({"model": OVERLAPPING}, X, Y, by="hour").table
    at_six = OVERLAPPING[OVERLAPPING.index.hour == 6]
    assert split.loc[(6, "model"), "log_score"] == pytest.approx(metrics.log_score(Y, at_six))


def test_a_backtest_of_arrays_is_scored_against_all_the_outcomes():
    x, y = X[["x"]].to_numpy(), Y.to_numpy()
    dist = backtest(make("mean", "x0"), x, y, cv=TimeSeriesSplit(2))
    assert metrics.crps(y, dist) == metrics.crps(y[200:], dist)


def test_a_repeated_hour_is_paired_in_turn_or_refused():
    hours = pd.DatetimeIndex(["2020-10-25 01:00", "2020-10-25 02:00", "2020-10-25 02:00"])
    y = pd.DataFrame({"a": [1.0, 2, 3]}, hours)
    dist = GaussianDistribution([[2.0], [3.0]], [[1.0]], names=["a"], index=hours[1:])
    np.testing.assert_array_equal(dist.marginal_cdf(y), 0.5)
    with pytest.raises(ValueError, match="more than once"):
        dist[:1].logpdf(y)


def test_fans_break_at_gaps_and_run_across_one_row():
    pytest.importorskip("matplotlib")
    median = plotting.plot_fan(DIST[np.r_[:10, 50:60]], "a", y=Y).lines[0].get_ydata()
    assert np.flatnonzero(np.isnan(median)).tolist() == [10]
    ax = plotting.plot_fan(DIST[3], y=Y)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), DIST.mean()[3])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), Y.iloc[103])
