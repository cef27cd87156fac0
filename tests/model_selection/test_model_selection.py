"""Rolling origins, backtests and comparisons."""

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge

from skmvgam import MCDCovarianceRegressor, metrics
from skmvgam.distributions import GaussianDistribution
from skmvgam.model_selection import RollingOriginSplit, backtest, compare
from tests.data import KINDS, assert_same_forecast, make, simulate

X, Y = simulate(600)  # January to May 2020
CV = RollingOriginSplit("2020-04-01")
HOURS = pd.date_range("2021-09-01", "2022-04-30", freq="h", tz="Europe/London")


def spans(cv, data):
    return [(train[0], train[-1], test[0], test[-1]) for train, test in cv.split(data)]


def test_rows_with_gap_window_and_horizon():
    cv = RollingOriginSplit(10, step=5, horizon=2, gap=1, window=4)
    assert spans(cv, np.zeros((21, 1))) == [(5, 8, 10, 11), (10, 13, 15, 16), (15, 18, 20, 20)]
    assert cv.get_n_splits(np.zeros((21, 1))) == 3


def test_calendar_with_gap_window_and_horizon():
    days = pd.DataFrame(index=pd.date_range("2020-01-01", "2020-03-31"))
    assert spans(RollingOriginSplit("2020-02-01"), days) == [(0, 30, 31, 59), (0, 59, 60, 90)]
    assert spans(RollingOriginSplit("2020-02-15"), days) == [(0, 44, 45, 59), (0, 59, 60, 90)]
    sliding = RollingOriginSplit("2020-02-01", horizon="7D", gap="2D", window="10D")
    assert spans(sliding, days) == [(19, 28, 31, 37), (48, 57, 60, 66)]


def test_daily_origins_follow_the_local_clock():
    folds = RollingOriginSplit("2021-10-30", step="D").split(pd.DataFrame(index=HOURS))
    assert [len(test) for _, test in folds][:3] == [24, 25, 24]


@pytest.mark.parametrize("start", ["2021-10-31 01:00", 1441], ids=["time", "rows"])
@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t,
        lambda t: t.tz_localize(None),
        lambda t: [time.isoformat() for time in t],
        lambda t: t.tz_localize(None).strftime("%Y-%m-%d %H:%M"),
        lambda t: pd.Series(list(t.to_pydatetime()), dtype=object),
    ],
    ids=["zoned", "naive", "iso offsets", "iso naive", "objects"],
)
def test_every_training_time_precedes_every_test_time(convert, start):
    shuffled = HOURS[np.random.default_rng(0).choice(len(HOURS), 5000)]  # with repeats and gaps
    data = pd.DataFrame({"when": convert(shuffled)})
    cv = RollingOriginSplit(start, step=500 if start == 1441 else "MS", time="when")
    folds = list(cv.split(data))
    assert all(shuffled[train].max() < shuffled[test].min() for train, test in folds)
    assert len(folds[0][0]) + sum(len(test) for _, test in folds) == 5000


@pytest.mark.parametrize(
    ("cv", "data", "message"),
    [
        (RollingOriginSplit("2030-01-01"), X, "outside the data"),
        (RollingOriginSplit("2020-01-01"), X, "outside the data"),
        (RollingOriginSplit(600, step=1), X, "outside the data"),
        (RollingOriginSplit("2020-02-01", gap="90D"), X, "empty.*no training"),
        (RollingOriginSplit("2020-02-01"), X[X.index.month != 3], "empty.*no test"),
        (RollingOriginSplit("03/04/2020"), X, "start.*'03/04/2020'.*ambiguous"),
        (RollingOriginSplit("2020-02-01", time="g"), X.assign(g="03/04/2019"), "'g'.*'03/04/2019'"),
        (RollingOriginSplit("2020-02-01", time="g"), X.assign(g="2019-02-30"), "no such time"),
        (
            RollingOriginSplit("2020-02-01", time="g"),
            X.assign(g=["2019-02-03T01:00Z", "2019-02-03"] * 300),
            "mixes",
        ),
        (
            RollingOriginSplit("2020-02-01", time="g"),
            X.assign(g=X.index.where(X["x"] > 0.5)),
            "missing",
        ),
        (RollingOriginSplit("2020-02-01", time="x"), X, "must hold timestamps"),
        (RollingOriginSplit("2020-02-01", time="tim"), X.reset_index(), "Did you mean 'time'"),
        (RollingOriginSplit("2020-02-01"), X.reset_index(drop=True), "no DatetimeIndex"),
        (RollingOriginSplit("2020-02-01T00:00Z"), X, "time zone"),
        (RollingOriginSplit("2020-02-01", step=30), X, "calendar offset"),
        (RollingOriginSplit("2020-02-01", step="-1D"), X, "positive"),
        (RollingOriginSplit(100), X, "counts rows, so step"),
    ],
)
def test_bad_splits(cv, data, message):
    with pytest.raises(ValueError, match=message):
        list(cv.split(data))


def test_empty_folds_can_be_skipped():
    assert (
        RollingOriginSplit("2020-02-01", on_empty="skip").get_n_splits(X[X.index.month != 3]) == 3
    )


@pytest.mark.parametrize(
    ("kind", "options"), [*[(kind, {}) for kind in KINDS], ("mcd", {"family": "t"})]
)
def test_a_backtest_is_the_folds_forecasts(kind, options):
    weights = 1 + (X["noise"] > 0)
    dist = backtest(make(kind, **options), X, Y, cv=CV, params={"sample_weight": weights}, n_jobs=2)
    assert dist.index.equals(X.index[X.index >= "2020-04-01"])
    past = X.index < "2020-05-01"
    may = make(kind, **options).fit(X[past], Y[past], weights[past]).predict_dist(X[~past])
    assert_same_forecast(dist[dist.index.month == 5], may)


def test_baselines_share_the_table():
    data = X[["x", "z"]].assign(**{f"own_{name}": Y[name].mean() for name in Y})
    models = {
        "own": MCDCovarianceRegressor("0 + offset(own_{y})", variance="1"),
        "ridge": MCDCovarianceRegressor(Ridge(), variance="1"),
        "trees": MCDCovarianceRegressor(HistGradientBoostingRegressor(max_iter=10), variance="1"),
        "additive": backtest(make("mcd", "s(x)"), data, Y, cv=CV),
    }
    result = compare(models, data, Y, cv=CV)
    dist = result.forecasts["ridge"]
    assert result.table.loc["ridge", "crps"] == pytest.approx(metrics.crps(Y.loc[dist.index], dist))
    assert result.table["log_score"].idxmin() == "additive"
    differences = result.differences(baseline="additive")
    assert (differences["lower"] > 0).all() and (
        differences["difference"] < differences["upper"]
    ).all()
    assert len(result.differences("crps")) == 6
    pd.testing.assert_frame_equal(compare(result.forecasts, data, Y).table, result.table)


def test_aggregates_without_a_density_leave_blanks():
    table = compare(
        {"copula": make("copula")}, X, Y, cv=CV, aggregate={"ab": ["a", "b"], "c": ["c"]}
    ).table
    assert list(table.columns[table.isna().any()]) == ["log_score", "marginal_log_score"]


def test_the_bootstrap_resamples_whole_weeks():
    times, rng = (
        pd.date_range("2020-01-01", periods=24 * 7 * 60, freq="h"),
        np.random.default_rng(0),
    )
    weekly = rng.uniform(0, 2, 60)
    y = pd.DataFrame({"y0": np.repeat(weekly, 24 * 7)}, index=times)
    models = {m: GaussianDistribution(np.full((len(y), 1), m), [[1]], index=times) for m in (0, 1)}
    resamples = compare(models, y, y, metrics={"log_score": metrics.log_score}).bootstrap()
    assert (resamples[1] - resamples[0]).std() == pytest.approx(
        weekly.std() / np.sqrt(60), rel=0.06
    )


def test_repeated_row_labels_are_paired_by_position():
    data, y = X.reset_index().set_axis([0] * 600), Y.set_axis([0] * 600)
    cv = RollingOriginSplit("2020-04-01", time="time")
    models = {"m": backtest(make("mean"), data, y, cv=cv)}
    expected = compare({"m": make("mean")}, X, Y, cv=CV).table
    pd.testing.assert_frame_equal(compare(models, data, y, cv=cv).table, expected)
    with pytest.raises(ValueError, match="Pass the cv"):
        compare(models, data, y)


def test_bad_comparisons():
    with pytest.raises(TypeError, match="mean=Ridge"):
        compare({"plain": Ridge()}, X, Y, cv=CV)
    with pytest.raises(ValueError, match="indexes"):
        backtest(make("mean"), X, Y[::-1], cv=CV)
    other = backtest(make("mean"), X, Y, cv=RollingOriginSplit("2020-05-01"))
    with pytest.raises(ValueError, match="same test rows"):
        compare({"other": other}, X, Y, cv=CV)


def test_anchored_offsets_are_whole_lengths():
    days = pd.DataFrame(index=pd.date_range("2019-01-01", "2019-04-20"))
    folds = RollingOriginSplit("2019-04-02", step="7D", window="MS", horizon="W").split(days)
    assert [(len(train), len(test)) for train, test in folds] == [(31, 7), (31, 7), (31, 5)]


def test_only_the_same_responses_are_compared_and_in_one_order():
    dist = make("mcd").fit(X, Y).predict_dist(X)
    table = compare(
        {"one": dist, "two": dist.select(["c", "b", "a"])}, X, Y, aggregate=[[1, 0, 0]]
    ).table
    np.testing.assert_allclose(table.loc["one"], table.loc["two"])
    with pytest.raises(ValueError, match="other responses"):
        compare({"a": dist.select("a"), "b": dist.select("b")}, X, Y)
    with pytest.raises(ValueError, match="block must be"):
        compare({"a": dist}, X, Y, block=48.0)
