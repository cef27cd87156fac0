"""How a tracker reads times, on its own and at the end of a pipeline."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn import pipeline
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.preprocessing import StandardScaler

import skmvgam
from skmvgam import AdaptiveRegressor, MCDCovarianceRegressor, MeanGAMRegressor, make_pipeline
from skmvgam.preprocessing import CalendarFeatures, make_lags


def walk(frequency="h", n=260):
    rng = np.random.default_rng(0)
    times = pd.date_range("2001-01-01", periods=n, freq=frequency)
    X = pd.DataFrame({"x": rng.normal(size=n)}, times)
    return X, pd.DataFrame(rng.normal(size=(n, 2)).cumsum(axis=0), times, ["a", "b"])


def tracker(mean="x", **options):
    return AdaptiveRegressor(MCDCovarianceRegressor(mean, variance="1"), **options)


@pytest.mark.parametrize(
    ("frequency", "delay"),
    [("MS", "2MS"), ("ME", "2 months"), ("MS", 2), ("B", "2B"), ("B", 2), ("QS", "6MS")],
)
def test_an_outcome_is_first_used_after_the_delay_by_tracker_and_lags_alike(frequency, delay):
    X, y = walk(frequency, 132)
    model = tracker(delay=delay).fit(X[:120], y[:120])
    for row in range(120, 127):
        changed = y.copy()
        changed.iloc[row] += 2
        before, after = (model.replay(X[120:], each[120:]).mean()[:, 0] for each in (y, changed))
        assert 120 + np.flatnonzero(before != after)[0] == row + 2
        before, after = (make_lags(each, halflives="90D", delay=delay) for each in (y, changed))
        assert np.flatnonzero((before - after).abs().max(axis=1) > 0)[0] == row + 2


@pytest.mark.parametrize("wrong", [{"year": 2042}, {"month": 11}])
@pytest.mark.parametrize("n_rows", [1, 24])
def test_a_mistyped_stamp_is_named(wrong, n_rows):
    X, y = walk()
    model = tracker(delay="24h").fit(X[:200], y[:200])
    times = X.index[200 : 200 + n_rows]
    typo = times[-1].replace(**wrong)
    times = times[:-1].insert(n_rows - 1, typo)
    rows = slice(200, 200 + n_rows)
    with pytest.raises(ValueError, match=str(typo)):
        model.update(X[rows].set_axis(times), y[rows].set_axis(times))
    assert model.update(X[200:], y[200:]).last_time_ == X.index[-1]


def test_a_long_outage_is_no_mistake():
    X, y = walk(n=2000)
    model = tracker(delay="24h").fit(X[:200], y[:200])
    assert model.update(X[-24:], y[-24:]).last_time_ == X.index[-1]


@pytest.mark.parametrize("scaled", [False, True])
def test_no_rows_are_no_change(scaled):
    X, y = walk()
    model = make_pipeline(StandardScaler(), tracker("x0")) if scaled else tracker()
    before = model.fit(X[:200], y[:200]).predict(X[200:])
    assert (model.update(X[:0], y[:0]).predict(X[200:]) == before).all()


def test_times_outlive_a_step_that_returns_arrays():
    X, y = walk()
    framed = make_pipeline(StandardScaler().set_output(transform="pandas"), tracker(delay="24h"))
    plain = make_pipeline(StandardScaler(), tracker("x0", delay="24h"))
    for model in framed, plain:
        model.fit(X[:200], y[:200].to_numpy()).update(X[200:224], y[200:224].to_numpy())
        model.update(X[200:224], y[200:224].to_numpy())
        assert model[-1].last_time_ == X.index[223]
    later = X[224:], y[224:].to_numpy()
    assert np.allclose(plain.predict(later[0]), framed.predict(later[0]))
    assert np.allclose(plain.replay(*later).std(), framed.replay(*later).std())
    assert plain.score(*later) == pytest.approx(framed.score(*later))


def test_in_scikit_learns_pipeline_the_times_come_from_y():
    X, y = walk()
    model = pipeline.make_pipeline(StandardScaler(), tracker("x0")).fit(X[:200], y[:200])
    assert model[-1].last_time_ == X.index[199]
    assert skmvgam.predict_dist(model, X[200:]).index.equals(X.index[200:])
    with pytest.raises(ValueError, match="no times.*skmvgam.make_pipeline"):
        model.predict(X[200:])


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.from_pandas])
def test_a_column_of_times_is_found_without_being_named(convert):
    X, y = walk()
    model = tracker().fit(convert(X.reset_index()), y.to_numpy())
    assert model.last_time_ == X.index[-1]


def test_a_horizon_in_place_of_a_table_gets_the_remedy():
    with pytest.raises(ValueError, match="table with a row for each time"):
        tracker().fit(*walk()).predict(24)


def test_a_calendar_does_not_take_what_may_be_issue_times():
    X, _ = walk()
    table = pd.DataFrame({"target": X.index.astype(str), "issued": X.index.floor("6h")})
    with pytest.raises(ValueError, match="'target' also holds times"):
        CalendarFeatures().fit(table)


def test_a_frozen_mean_is_tracked_and_left_alone():
    X, y = walk(n=900)
    mean = MeanGAMRegressor("x").fit(X[:300], y[:300])
    before = mean.predict(X)
    chain = make_pipeline(FrozenEstimator(mean), MCDCovarianceRegressor(variance="1"))
    model = AdaptiveRegressor(chain).fit(X[300:800], y[300:800])
    assert model.score(X[800:], y[800:]) > -4
    assert (mean.predict(X) == before).all()


def test_issue_times_are_set_aside_for_a_pipeline_of_numbers():
    X, y = walk()
    X["issue"] = X.index.normalize() - pd.Timedelta("6h")
    scores = [
        tracker(mean, issued="issue").fit(X[:216], y[:216]).score(X[216:], y[216:])
        for mean in (Ridge(1e-9), pipeline.make_pipeline(StandardScaler(), Ridge(1e-9)))
    ]
    assert scores[0] == pytest.approx(scores[1], rel=1e-4)
