"""Covariates that are missing, absurd, measured, or issued several times, in simulated tables."""

from copy import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from sklearn.linear_model import Ridge

from skmvgam import Forecaster
from skmvgam.distributions import concatenate
from skmvgam.inspection import decompose
from skmvgam.model_selection import RollingOriginSplit, backtest
from tests.forecaster.tables import LEVELS, demand, issues_of, pinball_and_coverage

N = 24 * 50
X, Y = demand(N + 24 * 50)
X["temp_b"] = 0.8 * X["temp_a"] + 0.6 * X["temp_b"]
Y += 2.5 * X.to_numpy()
ISSUES = issues_of(X)
ORIGIN, LATER, NEXT = Y.index[N - 1], slice(N, None), slice(N, N + 24)


@cache
def _fitted(kind):
    if kind == "issued":
        return Forecaster(24, issued="issued").fit(ISSUES[ISSUES.index <= ORIGIN], Y[:N])
    options = {"observed": "temp_{y}"} if kind == "observed" else {}
    return Forecaster(24, **options).fit(None if kind == "blind" else X[:N], Y[:N])


def fitted(kind="plain"):
    return copy(_fitted(kind))


def quantiles(dist):
    return dist.quantile(LEVELS)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The covariate")
@pytest.mark.parametrize("has_history", [False, True])
def test_without_weather_it_is_calibrated_and_as_good_as_a_model_that_never_had_any(has_history):
    model, days = fitted(), []
    for start in range(N, len(Y), 48):
        with pytest.warns(match="'temp_a', 'temp_b' are missing or unknown in 24 of 24"):
            days.append(model.predict_dist())
        model.update(X[start:][:48] if has_history else None, Y[start:][:48])
    dist = concatenate(days)
    loss, coverage = pinball_and_coverage(dist, Y)
    blind = fitted("blind").replay(None, Y[LATER], origins="2D")
    assert 0.85 < coverage < 0.97 and loss < 1.15 * pinball_and_coverage(blind, Y)[0]
    total = dist.aggregate({"total": ["a", "b"]})
    assert pinball_and_coverage(total, Y.sum(axis=1).to_frame("total"))[1] > 0.83


def test_one_missing_value_widens_its_own_row_and_series_a_little():
    whole = fitted().predict_dist(X[NEXT]).std()
    gappy = X[NEXT].copy()
    gappy.iloc[10, 0] = np.nan
    with pytest.warns(match="'temp_a' are missing or unknown in 1 of 24"):
        ratios = fitted().predict_dist(gappy).std() / whole
    assert 1.1 < ratios[10, 0] < 2.5 and ratios[14:, 0].max() < 1.02
    assert_allclose(np.append(ratios[:10, 0], ratios[:, 1]), 1)


@pytest.mark.slow
@pytest.mark.parametrize("code", [-999.0, -99.0, 1e6])
def test_an_absurd_covariate_is_named_and_is_a_missing_one(code):
    results = []
    for value, message in [(code, "'temp_a' is absurd"), (np.nan, "'temp_a' are missing")]:
        spoilt = X.copy()
        spoilt.iloc[[*range(300, 330), *range(N + 5, N + 30), N + 50], 0] = value
        with pytest.warns(UserWarning) as said:
            model = Forecaster(24).fit(spoilt[:N], Y[:N]).update(spoilt[N:][:48], Y[N:][:48])
            results.append(quantiles(model.predict_dist(spoilt[N + 48 :][:24])))
        assert sum(message in str(each.message) for each in said) == 3
    assert_allclose(*results, rtol=1e-9)


def test_a_day_without_weather_does_not_spoil_the_next_week():
    spoilt = X.copy()
    spoilt.iloc[N + 24 : N + 48] = np.nan
    with pytest.warns(match="missing"):
        replays = [fitted().replay(each[LATER], Y[LATER])[48:216] for each in (spoilt, X)]
    losses = [pinball_and_coverage(each, Y)[0] for each in replays]
    assert losses[0] < 1.15 * losses[1]


def test_a_missing_factor_is_any_of_its_levels():
    rng = np.random.default_rng(0)
    shifts = pd.DataFrame({"shift": rng.choice(["idle", "busy"], len(Y))}, Y.index)
    y = Y[["a"]] - 2.5 * X[["temp_a"]].to_numpy() + 30 * (shifts == "busy").to_numpy()
    model = Forecaster(24).fit(shifts[:N], y[:N])
    with pytest.warns(match="'shift' are missing"):
        unknown = model.replay(None, y[LATER])
    assert pinball_and_coverage(unknown, y)[1] > 0.85


@pytest.mark.parametrize("mean", ["auto", "s(tod) + temp_{y}", Ridge()], ids=str)
def test_later_values_of_an_observed_column_are_never_read(mean):
    model = Forecaster(24, observed=list(X), mean=mean, variance="temp_{y}").fit(X[:N], Y[:N])
    expected = quantiles(model.predict_dist())
    assert_allclose(quantiles(model.predict_dist(X[NEXT].assign(temp_a="soon"))), expected)
    changed = X.copy()
    changed.iloc[N + 24 :] += 5
    first, second = (quantiles(model.replay(each[LATER], Y[LATER])) for each in (X, changed))
    assert_allclose(first[:, :24], expected, rtol=1e-9)
    assert_allclose(first[:, :48], second[:, :48], rtol=1e-12)
    assert not np.allclose(first[:, 48:72], second[:, 48:72])
    assert_allclose(quantiles(model.update(changed[LATER], None).predict_dist()), expected)


def test_an_observed_column_helps_where_the_series_follows_it_slowly():
    inertia = lfilter([0.1], [1, -0.9], X - 12, axis=0)
    y = Y - 2.5 * X.to_numpy() + 10 * inertia
    model = Forecaster(6, observed="temp_{y}").fit(X[:N], y[:N])
    loss, coverage = pinball_and_coverage(model.replay(X[LATER], y[LATER]), y)
    blind = Forecaster(6).fit(None, y[:N]).replay(None, y[LATER])
    assert loss < 0.95 * pinball_and_coverage(blind, y)[0] and 0.85 < coverage < 0.95
    parts = decompose(model)["a"]
    assert parts["temp_a"].abs().max() > 0.1
    assert_allclose(parts.sum(axis=1), model.predict_dist().quantile(0.5)[:, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": ["temp"]}, "'temp', which is no covariate"),
        ({"observed": 3}, "must list some columns"),
        ({"observed": "temp_a", "bounds": ("temp_a", None)}, "must be known ahead"),
        ({"issued": "made"}, "no issue time column 'made'"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        Forecaster(24, **options).fit(X[:N], Y[:N])


def test_issues_that_are_not_named_get_the_remedy():
    with pytest.raises(ValueError, match="issued="):
        Forecaster(24).fit(ISSUES, Y[:N])


@pytest.mark.slow
def test_forecasts_from_issues_are_calibrated_at_every_lead():
    replay = fitted("issued").replay(ISSUES, Y[LATER], origins="6h")
    leads = replay.lead / pd.Timedelta("1h")
    widths = []
    for rows in (leads <= 3, leads > 18):
        assert 0.84 < pinball_and_coverage(replay[np.asarray(rows)], Y)[1] < 0.96
        widths.append(replay.std()[rows].mean())
    assert widths[1] > 1.5 * widths[0]


def test_no_issue_is_used_before_it_exists():
    origin = Y.index[N + 100]
    changed = ISSUES.copy()
    changed.loc[changed["issued"] > origin, list(X)] += 5
    origins = [origin, origin + pd.Timedelta("6h")]
    first, second = (
        quantiles(fitted("issued").replay(each, Y[LATER], origins)) for each in (ISSUES, changed)
    )
    assert_allclose(first[:, :24], second[:, :24], rtol=1e-12)
    assert np.abs(first - second)[:, 24:].mean() > 5


def test_live_use_of_issues_in_any_order_equals_a_replay():
    end = N + 24 * 25 + 3
    origin = Y.index[end - 1]
    model = fitted("issued")
    for start in range(N, end, 120):
        days = Y.index[start : min(start + 120, end)]
        own = ISSUES[ISSUES.index.isin(days)].sample(frac=1, random_state=start)
        model.update(own[::2], None).update(own[1::2], Y.loc[days])
    archive = ISSUES[ISSUES.index.isin(model.future())]
    expected = quantiles(fitted("issued").replay(ISSUES, Y[LATER], [origin]))
    assert_allclose(quantiles(model.predict_dist(archive[archive["issued"] <= origin])), expected)
    with pytest.warns(match="issue from after the origin.*give it alone"):
        assert_allclose(quantiles(model.predict_dist(archive)), expected)


def test_a_live_forecast_takes_the_issue_in_hand_though_the_outcomes_lag():
    fresh = ISSUES[ISSUES["issued"] == Y.index[N]][:20]
    stale = ISSUES[ISSUES["issued"] <= ORIGIN]
    model = fitted("issued").update(stale[stale.index > ORIGIN], None)
    warmer = fresh.assign(temp_a=fresh["temp_a"] + 4)
    assert (model.predict(warmer) - model.predict(fresh))[:, 0].min() > 3


def test_a_long_table_of_issues_is_the_wide_one():
    def long(table):
        parts = [
            table[[f"temp_{name}", "issued"]].set_axis(["temp", "issued"], axis=1) for name in Y
        ]
        return pd.concat(parts, keys=list(Y), names=["zone"]).reset_index()

    past = long(ISSUES[ISSUES.index <= ORIGIN])
    loads = Y.stack().loc[list(zip(past["time"], past["zone"], strict=True))].to_numpy()
    model = Forecaster(24, series="zone", issued="issued").fit(past, loads)
    ahead = ISSUES[ISSUES.index.isin(model.future()) & (ISSUES["issued"] <= ORIGIN)]
    wide = pd.DataFrame(fitted("issued").predict(ahead), model.future())
    assert_allclose(model.predict(long(ahead)), wide.loc[ahead.index].to_numpy().T.ravel(), 1e-6)


def test_a_backtest_takes_issues_beside_their_outcomes():
    table = ISSUES[ISSUES.index < Y.index[N + 96]].sort_index(kind="stable")
    cv = RollingOriginSplit(Y.index[N], step="4D")
    tested = backtest(Forecaster(24, issued="issued"), table, Y.loc[table.index], cv=cv)
    assert_allclose(quantiles(tested), quantiles(fitted("issued").replay(ISSUES, Y[N:][:96])), 1e-6)
