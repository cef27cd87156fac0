"""A tracker under any pattern of issues, and on feeds that misbehave. All data are simulated."""

import pickle
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import skmvgam
from skmvgam import AdaptiveRegressor, MCDCovarianceRegressor, metrics
from skmvgam.distributions import concatenate
from tests.data import KINDS, assert_same_forecast, make, simulate, stream
from tests.forecaster.tables import persistent

LINEAR = MCDCovarianceRegressor("x", variance="1")


def hourly(errors):
    times = pd.date_range("2024-01-01", periods=len(errors), freq="h")
    X = pd.DataFrame({"x": np.random.default_rng(1).normal(10, 4, len(times))}, times)
    return X, pd.DataFrame(100 - 2 * X.to_numpy() + errors, times, list("abcd")[: errors.shape[1]])


@pytest.mark.parametrize(("days", "memory"), [(1, 0.8), (7, 0.99)])
def test_mean_and_spread_are_right_at_each_lead_of_an_issue(days, memory):
    n, length = 24 * 7 * 30, 24 * days
    errors = persistent(np.random.default_rng(0), (2 * n, 4), memory)
    X, y = hourly(errors)
    leads = np.arange(2 * n) % length + 1
    X["issued"] = X.index[np.arange(2 * n) - leads + 1]
    dist = (
        AdaptiveRegressor(LINEAR, issued="issued", delay="1h")
        .fit(X[:n], y[:n])
        .replay(X[n:], y[n:])
    )
    misses = y[n:].to_numpy() - dist.mean()
    for rows in (leads[n:] <= length / 12, leads[n:] > length * 0.8):
        best = np.sqrt(np.mean(1 - memory ** (2 * leads[n:][rows])))
        assert misses[rows].std() < 1.2 * best
        assert dist.std()[rows].mean() == pytest.approx(best, rel=0.2)


@pytest.mark.slow
def test_a_day_ahead_is_covered_after_training_one_hour_ahead():
    rng = np.random.default_rng(0)
    X, y = hourly(
        np.repeat(rng.normal(size=(160, 2)), 24, axis=0) + 0.1 * rng.normal(size=(3840, 2))
    )
    model, days = AdaptiveRegressor(LINEAR).fit(X[:2400], y[:2400]), []
    for day in (slice(start, start + 24) for start in range(2400, 3840, 24)):
        days.append(model.predict_dist(X[day]))
        model.update(X[day], y[day])
    assert 0.8 < metrics.coverage(y, concatenate(days)) < 0.97


def test_a_weekend_without_rows_adds_nothing():
    rng, days = np.random.default_rng(0), pd.bdate_range("2015", periods=1500)
    X = pd.DataFrame({"x": rng.normal(size=1500)}, days)
    y = pd.DataFrame(rng.normal(size=(1500, 2)).cumsum(axis=0), days)
    spread = AdaptiveRegressor(LINEAR).fit(X[:800], y[:800]).replay(X[800:], y[800:]).std()
    assert spread[days[800:].day_of_week == 0].mean() == pytest.approx(spread.mean(), rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "n_rows", "factor"),
    [(lambda y: 0 * y, 72, 1), (lambda y: y / 2, 100, 1), (lambda y: 2 * y, None, 2)],
    ids=["outage", "half an outage", "doubling"],
)
@pytest.mark.filterwarnings("ignore:The meter of 'a' looks stuck")
def test_it_recovers_within_days_and_a_replay_is_still_live_use(fault, n_rows, factor):
    X, y = hourly(persistent(np.random.default_rng(0), (1800, 2), 0.8))
    model = AdaptiveRegressor(LINEAR, delay="24h").fit(X[:1200], y[:1200])
    read, rows = y.copy(), slice(1230, n_rows and 1230 + n_rows)
    read.iloc[rows, 0] = fault(read.iloc[rows, 0])
    clean, faulty = (model.replay(X[1200:], each[1200:]) for each in (y, read))
    later = slice(24 * 8, None)
    assert faulty.std()[later, 0].mean() == pytest.approx(factor, rel=0.1)
    misses = [
        np.abs(each[1200:] - dist.mean())["a"][later].mean()
        for each, dist in [(y, clean), (read, faulty)]
    ]
    assert misses[1] < 1.15 * factor * misses[0]

    days = []
    for day in (slice(start, start + 24) for start in range(1200, 1800, 24)):
        days.append(model.predict_dist(X[day]))
        model.update(X[day], read[day])
    assert_same_forecast(concatenate(days), faulty, 1e-8)


def test_a_stuck_meter_is_named_and_may_stay_or_move_again():
    X, y = hourly(np.random.default_rng(0).normal(size=(700, 2)))
    model = AdaptiveRegressor(LINEAR).fit(X[:600], y[:600])
    with pytest.warns(match="meter of 'b' looks stuck in 10 row"):
        model.update(X[600:610], y[600:610].assign(b=7.0))
    dist = model.predict_dist(X[610:620]).select(["b"])
    lower, upper = dist.interval(0.99)
    usual = y["b"][610:620].to_numpy()[:, None]
    np.testing.assert_allclose((usual - dist.mean()) / (usual - 7), 9 / np.c_[10:20], atol=0.05)
    assert (lower < 7).all() and (upper > usual)[2:].all()


@pytest.mark.parametrize("mean", ["x", Ridge()], ids=str)
def test_an_absurd_covariate_is_named_and_its_rows_are_a_gap(mean):
    X, y = hourly(persistent(np.random.default_rng(0), (900, 2), 0.8))
    model = AdaptiveRegressor(MCDCovarianceRegressor(mean, variance="1")).fit(X[:600], y[:600])
    with pytest.warns(match="Column 'x' has 24 value.* -999"):
        spoilt = deepcopy(model).update(X[600:624].assign(x=-999.0), y[600:624])
    after, gap = (each.replay(X[624:], y[624:])[1:] for each in (spoilt, model))
    np.testing.assert_allclose(after.quantile([0.1, 0.9]), gap.quantile([0.1, 0.9]), atol=0.01)


@pytest.mark.parametrize("kind", KINDS)
def test_any_estimator_refuses_an_absurd_covariate(kind):
    X, y = simulate(400)
    model = make(kind).fit(X, y)
    model.predict(X.assign(x=X["x"] + 2, noise=1e9))
    with pytest.raises(ValueError, match="Column 'x' has 1 value.* far outside its training"):
        skmvgam.predict_dist(model, X[:1].assign(x=-999.0))


def test_a_column_that_counts_time_is_never_absurd():
    X, y = hourly(np.random.default_rng(0).normal(size=(2000, 1)))
    X["t"] = np.arange(2000.0)
    model = AdaptiveRegressor(MCDCovarianceRegressor("x + t", variance="1")).fit(X[:200], y[:200])
    assert abs(metrics.coverage(y, model.replay(X[200:], y[200:])[-500:]) - 0.9) < 0.05


@pytest.mark.parametrize("family", ["gaussian", "t"])
def test_a_joint_fit_has_the_spread_of_the_tracked_errors(family):
    X, y = hourly(3 * persistent(np.random.default_rng(0), (3000, 2), 0.95))
    inner = MCDCovarianceRegressor("x", variance="1", joint=True, family=family)
    dist = AdaptiveRegressor(inner, track="mean").fit(X[:2000], y[:2000]).replay(X[2000:], y[2000:])
    assert abs(metrics.coverage(y, dist) - 0.9) < 0.03


def test_one_old_issue_does_not_grow_the_state():
    X, y = stream(1900)
    X["issued"] = X.index.normalize() - pd.Timedelta("6h")
    X.loc[X.index[1400], "issued"] -= pd.Timedelta("30D")
    model = AdaptiveRegressor(LINEAR, issued="issued").fit(X[:600], y[:600])
    rows = [slice(600, 720), slice(720, 1440), slice(1440, 1900)]
    assert np.ptp([len(pickle.dumps(model.update(X[each], y[each]))) for each in rows]) < 100


@pytest.mark.slow
@pytest.mark.parametrize("burst", [1, 20])
def test_irregular_times_are_tracked(burst):
    rng = np.random.default_rng(0)
    seconds = rng.exponential(60, 3000) + 1 + 1e6 * (np.arange(3000) % burst == 1)
    times = pd.Timestamp("2024") + pd.to_timedelta(seconds.round().cumsum(), "s")
    X, y = (each.set_axis(times) for each in hourly(persistent(rng, (3000, 2), 0.9)))
    dist = AdaptiveRegressor(LINEAR).fit(X[:2000], y[:2000]).replay(X[2000:], y[2000:])
    assert np.std(y[2000:].to_numpy() - dist.mean()) < 0.7
    assert abs(metrics.coverage(y, dist) - 0.9) < 0.05


def test_a_long_history_is_learnt_from_its_latest_rows(monkeypatch):
    X, y = hourly(persistent(np.random.default_rng(0), (7000, 2), 0.9))
    whole = AdaptiveRegressor(LINEAR).fit(X[:6000], y[:6000]).score(X[6000:], y[6000:])
    monkeypatch.setattr("skmvgam._adaptive.tracking.training._RECENT_ERRORS", 0)
    monkeypatch.setattr("skmvgam._adaptive.tracking.training._RECENT_ROWS", 3000)
    recent = AdaptiveRegressor(LINEAR).fit(X[:6000], y[:6000]).score(X[6000:], y[6000:])
    assert recent == pytest.approx(whole, abs=0.02)
