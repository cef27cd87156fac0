"""Tracking: what a forecast may know, daily operation, and what it gains and costs."""

import pickle
import warnings
from copy import deepcopy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline as plain_pipeline
from sklearn.preprocessing import StandardScaler

import skmvgam
from skmvgam import AdaptiveRegressor, MCDCovarianceRegressor, MeanGAMRegressor, inspection, metrics
from skmvgam._estimators.base import fitted_model
from skmvgam.distributions import concatenate
from skmvgam.model_selection import RollingOriginSplit, backtest, compare
from skmvgam.preprocessing import CalendarFeatures
from tests.data import KINDS, assert_same_forecast, make, simulate, stream

PLAIN = MCDCovarianceRegressor("s(x, k=6)", variance="x")
HOUR = pd.Timedelta("1h")
RULES = {
    "next row": {},
    "three steps": {"delay": 3},
    "a day": {"delay": "24h"},
    "issued": {"issued": "issued", "delay": "1h"},
    "issued, in steps": {"issued": "issued", "delay": 2},
}
TRAINED = 720


def drifting(n=TRAINED + 96, **options):
    X, y = stream(n, persistence=0.8, **options)
    y += 0.1 * np.random.default_rng(1).normal(size=y.shape).cumsum(axis=0)
    return X.assign(issued=X.index.floor("D") - pd.Timedelta("6h")), y


@cache
def fitted(rule):
    X, y = drifting()
    model = AdaptiveRegressor(clone(PLAIN).set_params(family="t"), **RULES[rule])
    return model.fit(X[:TRAINED], y[:TRAINED]), X[TRAINED:], y[TRAINED:]


def numbers(dist):
    return np.hstack([dist.quantile(0.3), dist.quantile(0.9), dist.corr().reshape(len(dist), -1)])


def covered(y, dist):
    lower, upper = dist.interval(0.9)
    return ((lower < y) & (y < upper)).to_numpy()


def is_known(rule, X, row):
    """Flag the rows whose outcomes this row's forecast may use."""
    issue = X["issued"].iloc[row] if "issued" in RULES[rule] else X.index[row]
    delay = RULES[rule].get("delay", 1)
    return X.index <= issue - (pd.Timedelta(delay) if isinstance(delay, str) else delay * HOUR)


@pytest.mark.parametrize("rule", RULES)
@given(st.integers(0, 2**16), st.sampled_from([np.nan, 0.5, 1e6]))
def test_an_outcome_that_was_not_yet_known_changes_nothing(rule, seed, change):
    (model, X, y), rng = fitted(rule), np.random.default_rng(seed)
    kept = rng.uniform(size=len(X)) < 0.9
    X, y = X[kept], y[kept].mask(rng.uniform(size=y[kept].shape) < 0.1)
    row = int(rng.integers(len(X)))
    unknown = ~is_known(rule, X, row)[:, None] & (rng.uniform(size=y.shape) < 0.7)
    before, after = (numbers(model.replay(X, each)) for each in (y, y.mask(unknown, y + change)))
    np.testing.assert_array_equal(before[: row + 1], after[: row + 1])


@pytest.mark.parametrize("rule", RULES)
def test_the_last_known_outcome_is_used_and_later_absorbed_ones_are_not(rule):
    model, X, y = fitted(rule)
    last, moved = np.flatnonzero(is_known(rule, X, 70))[-1], y.copy()
    moved.iloc[last] += 1
    replayed = model.replay(X, y)
    assert (model.replay(X, moved).mean()[70] != replayed.mean()[70]).all()
    for absorbed in (last + 1, 70):
        ahead = deepcopy(model).update(X[:absorbed], y[:absorbed])
        assert_same_forecast(ahead.predict_dist(X[70:71]), replayed[70:71], 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["next row", "a day", "issued"])
def test_a_replay_is_a_loop_with_a_save_and_a_load_between_steps(rule, tmp_path):
    model, X, y = fitted(rule)
    X, y = X.drop(X.index[30:35]), y.drop(y.index[30:35])
    y.iloc[10:50, 1] = y.iloc[60:63] = np.nan
    parts, file, size = [], tmp_path / "model", 1 if rule == "next row" else 6
    skmvgam.save(model, file)
    for rows in (slice(i, i + size) for i in range(0, len(X), size)):
        loaded = skmvgam.load(file)
        parts.append(loaded.predict_dist(X[rows]))
        skmvgam.save(loaded.update(X[rows], y[rows]), file)
    assert_same_forecast(concatenate(parts), model.replay(X, y), 1e-10)
    assert (skmvgam.load(file).last_time_, model.last_time_) == (
        X.index[-1],
        X.index[0] - X.index[1] + X.index[0],
    )


def test_the_state_does_not_grow(tmp_path):
    X, y = drifting(4000)
    model, sizes = AdaptiveRegressor(PLAIN, delay="24h").fit(X[:400], y[:400]), []
    for start, stop in [(400, 401), (401, 430), (430, 4000)]:
        sizes.append(len(pickle.dumps(model.update(X[start:stop], y[start:stop]))))
    assert np.ptp(sizes) < 100


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda X, y: (X[::-1], y[::-1]), "sorted by time"),
        (lambda X, y: (X.iloc[[0, 0]], y.iloc[[0, 0]]), "is repeated"),
        (lambda X, y: (X.reset_index(drop=True), y.to_numpy()), "X has no times"),
        (lambda X, y: (X.set_axis(X.index.where(X["x"] > 0)), y.to_numpy()), "missing .NaT."),
        (lambda X, y: (X.assign(issued=X["issued"].where(X["x"] > 0)), y), "missing .NaT."),
        (lambda X, y: (X.assign(issued=X.index[5]), y), "issue time after their own"),
        (lambda X, y: (X.drop(columns="issued"), y), "no time column 'issued'"),
        (lambda X, y: (X.tz_localize("UTC"), y.tz_localize("UTC")), "have a time zone"),
        (lambda X, y: (X, y.rename(columns={"b": "B"})), "no column for response 'b'"),
        (lambda X, y: (X, y.assign(extra=1.0)), "'extra', which the model was not fitted"),
        (lambda X, y: (X, y.to_numpy()[:, :2]), "y has shape"),
        (lambda X, y: (X, y.replace(y.iloc[-1, 0], np.inf)), "infinite"),
        (lambda X, y: (X.assign(x=X["x"].shift(-1)), y), "Column 'x' has 1 missing"),
    ],
)
def test_a_failed_update_changes_nothing(damage, message):
    model, X, y = fitted("issued")
    model = deepcopy(model)
    before = numbers(model.predict_dist(X)), model.last_time_
    for method in (model.update, model.replay):
        with pytest.raises(ValueError, match=message):
            method(*damage(X, y))
    np.testing.assert_equal((numbers(model.predict_dist(X)), model.last_time_), before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay": 0}, "their own outcome"),
        ({"delay": "0h"}, "their own outcome"),
        ({"delay": "-1h"}, "delay must be a positive duration"),
        ({"delay": 1.5}, "delay must be a positive duration"),
        ({"delay": "24"}, "delay must be a positive duration"),
        ({"period": "soon"}, "period must be a positive duration"),
        ({"track": ["means"]}, "Did you mean 'mean'"),
        ({"estimator": Ridge()}, "four estimators"),
    ],
)
def test_bad_settings_leave_a_fitted_model_as_it_was(options, message):
    model, X, y = fitted("a day")
    other = deepcopy(model).set_params(**options)
    with pytest.raises((ValueError, TypeError), match=message):
        other.fit(X, y)
    assert_same_forecast(other.predict_dist(X), model.predict_dist(X), 0)


def test_a_job_can_run_twice_and_rows_with_no_outcome_can_come_later():
    model, X, y = fitted("a day")
    once, twice = deepcopy(model).update(X[:48], y[:48]), deepcopy(model)
    twice.update(X, y[:24].reindex(y.index))
    assert twice.last_time_ == X.index[23]
    twice.update(X[:48], y[:48]).update(X[:48], y[:48])
    assert_same_forecast(twice.predict_dist(X[48:]), once.predict_dist(X[48:]), 1e-10)
    with pytest.raises(ValueError, match="Only rows later than"):
        twice.score(X, y)


def test_a_row_from_long_ago_is_forecast_without_any_outcome():
    X, y = drifting(800)
    model = AdaptiveRegressor(PLAIN).fit(X[:200], y[:200])
    forecasts = []
    for outcomes in (y, y + 5):
        with pytest.warns(UserWarning, match="too long before"):
            forecasts.append(
                deepcopy(model).update(X[200:], outcomes[200:]).predict_dist(X[200:203])
            )
    assert_same_forecast(*forecasts, 0)


@pytest.mark.parametrize(
    ("freq", "day", "delay"), [("h", 24, "24h"), ("30min", 48, 1), ("D", 1, 1)]
)
def test_without_drift_it_costs_little_and_it_follows_a_step(freq, day, delay):
    n = 730 if day == 1 else 2400
    X, y = stream(2 * n, freq, d=4)
    model = AdaptiveRegressor(PLAIN, delay=delay).fit(X[:n], y[:n])
    cost = clone(PLAIN).fit(X[:n], y[:n]).score(X[n:], y[n:]) - model.score(X[n:], y[n:])
    assert cost / 4 < 0.01
    stepped = y[n:].add([3, -3, 3, 0])
    dist, later = model.replay(X[n:], stepped), slice(14 * day, 14 * day + max(14 * day, 60))
    assert 0.85 < covered(stepped, dist)[later].mean() < 0.95
    assert np.abs((stepped - dist.mean())[later].mean()).max() < 0.6


@pytest.mark.parametrize("freq", ["h", "D"])
def test_one_gross_outlier_does_not_throw_it(freq):
    X, y = drifting(freq=freq)
    model, spiked = AdaptiveRegressor(PLAIN).fit(X[:TRAINED], y[:TRAINED]), y[TRAINED:].copy()
    spiked.iloc[20, 0] = -1e9
    gap = spiked.mask(spiked < -1e8)
    thrown, calm = model.replay(X[TRAINED:], spiked), model.replay(X[TRAINED:], gap)
    assert_same_forecast(thrown[22:], calm[22:], 0.05)


def test_a_lasting_change_in_spread_or_correlation_is_followed():
    X, y = stream(6000, d=2)
    model = AdaptiveRegressor(PLAIN, delay="24h").fit(X[:2000], y[:2000])
    centre = 3 * np.sin(3 * X[["x"]].to_numpy())
    changed = (centre + (y - centre) * [3, -0.4])[2000:]
    dist = model.replay(X[2000:], changed)
    assert np.abs(covered(changed, dist)[500:].mean(axis=0) - 0.9).max() < 0.03
    assert dist.corr()[0, 0, 1] > 0.3 and dist.corr()[2000:, 0, 1].mean() < -0.28


@pytest.mark.slow
def test_the_spread_is_right_however_old_the_last_outcome_is():
    """It learns from one hour ahead, and is asked for a day ahead. A sum is judged too."""
    X, y = stream(7200, persistence=0.9)
    model, parts = AdaptiveRegressor(PLAIN).fit(X[:3600], y[:3600]), []
    for day in (slice(i, i + 24) for i in range(3600, 7200, 24)):
        parts.append(model.predict_dist(X[day]))
        model.update(X[day], y[day])
    dist = concatenate(parts)
    by_lead = covered(y[3600:], dist).reshape(-1, 4, 6, 3).mean(axis=(0, 2, 3))
    assert np.abs(by_lead - 0.9).max() < 0.035
    total = dist.aggregate({"total": list(y)})
    assert abs(covered(y[3600:].sum(axis=1).to_frame(), total).mean() - 0.9) < 0.035
    same = X[-1:].iloc[[0] * 5].set_axis(X.index[-1] + pd.to_timedelta([1, 3, 30, 999, 9999], "h"))
    assert (np.diff(model.predict_dist(same).std(), axis=0) > 0).all()


def test_a_silent_meter_widens_its_own_forecast_alone():
    model, X, y = fitted("next row")
    ratio = model.replay(X, y.assign(b=np.nan)).std() / model.replay(X, y).std()
    assert ratio[24:, 1].mean() > 1.3 and np.abs(ratio[:, [0, 2]] - 1).max() < 0.1


def test_a_drift_at_one_local_hour_is_followed_through_a_clock_change():
    X, y = stream(4200, start="2021-06-01", tz="Europe/London")
    y = y.add(np.where(X.index.hour == 18, np.linspace(0, 8, len(y)), 0), axis=0)
    model = AdaptiveRegressor(PLAIN, delay="24h").fit(X[:3000], y[:3000])
    in_utc = (frame[3000:].tz_convert("UTC") for frame in (X, y))
    errors = (y[3000:] - model.replay(*in_utc).mean()).mean(axis=1)["2021-11-01":"2021-11-07"]
    assert errors.groupby(errors.index.hour).mean().abs().max() < 1.5
    assert str(model.last_time_.tz) == "Europe/London"


def test_units_and_the_order_of_the_responses_do_not_matter():
    X, y = drifting()
    constant = AdaptiveRegressor(MeanGAMRegressor("s(x, k=6)"), delay="24h")
    other = (y * [1e-6, 1, 1e5] + [0, 1e4, 0])[["c", "a", "b"]]
    first, second = (
        clone(constant).fit(X[:TRAINED], each[:TRAINED]).score(X[TRAINED:], each[TRAINED:])
        for each in (y, other)
    )
    assert first == pytest.approx(second + np.log(0.1), abs=1e-5)


def every_model():
    models = {kind: make(kind) for kind in KINDS}
    models |= {"t": make("mcd", family="t"), "joint": make("mcd", joint=True)}
    models["location"] = make("copula", "0", marginal="gaussian", location="g + s(x, k=6)")
    models["fitted mean"] = make("mcd", spread="mean__{y} + z")
    numeric = skmvgam.make_pipeline(
        MeanGAMRegressor("g + s(x)"), MCDCovarianceRegressor(variance="z")
    )
    models["pipeline"] = plain_pipeline(CalendarFeatures(), numeric)
    return models


@pytest.mark.parametrize("name", every_model())
def test_any_model_gains_under_drift_and_can_be_stored_and_inspected(name, tmp_path):
    X, y = simulate(900)
    y += 0.15 * np.random.default_rng(0).normal(size=y.shape).cumsum(axis=0)
    inner, new = every_model()[name], (X[600:], y[600:])
    model = AdaptiveRegressor(inner).fit(X[:600], y[:600])
    static = skmvgam.predict_dist(clone(inner).fit(X[:600], y[:600]), new[0])
    assert model.score(*new) > 0.5 - metrics.log_score(new[1], static)
    assert abs(metrics.coverage(new[1], model.replay(*new)) - 0.9) < 0.05
    skmvgam.save(model, tmp_path / "model")
    assert skmvgam.load(tmp_path / "model").score(*new) == model.score(*new)
    effects = (inspection.ale(m, X, "x", ("mean", "a"), bins=4) for m in (model, model.estimator_))
    pd.testing.assert_frame_equal(*effects)
    assert "Tracking has absorbed" in str(model.summary()) and "s(x" in str(model.summary())
    risk = inspection.OutputRegressor(model, output=("std", "a")).predict(X[::-1])
    np.testing.assert_allclose(risk, skmvgam.predict_dist(model.estimator_, X).std()[::-1, 0])


def test_a_foreign_mean_is_not_given_the_trackers_columns():
    X, y = drifting()
    X, y = X.reset_index(names="when"), y.reset_index(drop=True)
    inner = MCDCovarianceRegressor(Ridge(), variance="x")
    model = AdaptiveRegressor(inner, time="when", issued="issued").fit(X[:TRAINED], y[:TRAINED])
    assert abs(metrics.coverage(y[TRAINED:], model.replay(X[TRAINED:], y[TRAINED:])) - 0.9) < 0.08


def test_rows_with_a_missing_covariate_are_dropped_if_the_estimator_drops_them():
    X, y = drifting()
    X.iloc[[5, 700, 730], 0] = np.nan
    y.iloc[100:300, 2] = np.nan
    model = AdaptiveRegressor(clone(PLAIN).set_params(missing="drop")).fit(X[:TRAINED], y[:TRAINED])
    forecasts = [
        deepcopy(model).update(X.loc[rows], y.loc[rows]).predict_dist(X[750:])
        for rows in (X.index[TRAINED:750], X[TRAINED:750].dropna().index)
    ]
    assert_same_forecast(*forecasts, 1e-10)


@pytest.mark.parametrize("track", [(), "mean", "spread", "dependence"])
def test_only_what_is_named_is_corrected(track):
    X, y = drifting()
    model = AdaptiveRegressor(PLAIN, track=track).fit(X[:TRAINED], y[:TRAINED])
    moved = inspection.adaptation(model, X[TRAINED:], y[TRAINED:]).std().groupby("correction").max()
    assert set(moved.index[moved > 1e-9]) == ({track} if track else set())
    if track != "mean":
        static = clone(PLAIN).fit(X[:TRAINED], y[:TRAINED])
        assert_same_forecast(model.estimator_.predict_dist(X), static.predict_dist(X))


def test_backtests_scorers_and_searches_replay_also_inside_wrappers():
    X, y = drifting()
    X, cv = X[["x"]], RollingOriginSplit(TRAINED, step=96)
    model, new = AdaptiveRegressor(PLAIN), (X[TRAINED:], y[TRAINED:])
    expected = clone(model).fit(X[:TRAINED], y[:TRAINED]).score(*new)
    chain = skmvgam.make_pipeline(CalendarFeatures(), model)
    scaled = TransformedTargetRegressor(model, transformer=StandardScaler())
    table = compare({"bare": model, "chain": chain}, X, y, cv=cv).table
    np.testing.assert_allclose(-table["log_score"], expected)
    rescaled = metrics.log_score(new[1].to_numpy(), backtest(scaled, X, y, cv=cv))
    assert -rescaled == pytest.approx(expected, abs=1e-4)
    for scoring in (None, metrics.make_dist_scorer("log_score")):
        grid = {"adaptiveregressor__delay": [1, 24]}
        search = GridSearchCV(chain, grid, scoring=scoring, cv=cv).fit(X, y)
        assert search.best_score_ == pytest.approx(expected)
    chain.fit(X[:TRAINED], y[:TRAINED])
    last = chain.replay(*new)[-1]
    assert_same_forecast(chain.update(X[TRAINED:-1], y[TRAINED:-1]).predict_dist(X[-1:]), last)
    assert not hasattr(skmvgam.make_pipeline(PLAIN), "update")
    with pytest.raises(ValueError, match="RollingOriginSplit"):
        backtest(model, X, y, cv=KFold(2))


@pytest.mark.parametrize("n", [12, 50])
def test_a_few_rows_without_times(n):
    X, y = (frame.to_numpy() for frame in stream(n + 300, d=1))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = AdaptiveRegressor(MeanGAMRegressor("x0")).fit(X[:n], y[:n, 0])
    dist = model.replay(X[n:], y[n:])
    assert abs(metrics.coverage(y[n:], dist) - 0.9) < 0.08
    assert model.update(X[n:-1], y[n:-1]).last_time_ == n + 298
    np.testing.assert_allclose(model.predict(X[-1:]), dist.mean()[-1])


def test_progress_is_shown_when_asked_for_or_long(capsys, monkeypatch):
    model, X, y = fitted("a day")
    model.replay(X, y)
    assert not capsys.readouterr().err
    deepcopy(model).set_params(verbose=1).replay(X, y)
    assert "Replay" in capsys.readouterr().err
    monkeypatch.setattr("skmvgam._adaptive.regressor._LONG_REPLAY", 50)
    model.replay(X, y)
    assert "Replay" in capsys.readouterr().err


@pytest.mark.parametrize("track", [("mean", "spread"), ("spread",)])
def test_the_means_standard_errors_allow_for_the_fitted_variance(track):
    model = AdaptiveRegressor(PLAIN, track=track).fit(*drifting())
    first_mean = fitted_model(model.estimator_).model.fits[0]
    assert not np.allclose(first_mean.covariance, first_mean.solution.covariance)
