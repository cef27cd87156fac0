"""True outcomes and covariates are believed, however odd. The tables are simulated."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skmvgam import Forecaster
from skmvgam.inspection import screened
from tests.forecaster.tables import LEVELS, N, X, Y, demand, fitted, pinball_and_coverage

DAYS = pd.date_range("2021", periods=800)
HOURS = pd.date_range("2023-01-02", periods=24 * 70, freq="h")


def noise(n_rows, seed=0):
    return np.random.default_rng(seed).normal(size=n_rows)


def quietly(function, *arguments):
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments)


@pytest.mark.parametrize(("factor", "every"), [(8, 61), (100, 61), (8, 400), (0.01, 30), (0, 97)])
def test_an_event_that_a_covariate_marks_is_learnt_and_believed_later(factor, every):
    flags = pd.DataFrame({"event": np.arange(800) % every == every // 2}, DAYS).astype(float)
    flags.iloc[[745, 790]] = 1
    y = (100 + 5 * noise(800)) * (1 + (factor - 1) * flags["event"])
    model = Forecaster(7).fit(flags[:730], y[:730]).update(flags[730:788], y[730:788])
    forecast = model.predict(flags[788:795])
    assert forecast[2] == pytest.approx(100 * factor, rel=0.12, abs=10)
    assert_allclose(np.delete(forecast, 2), 100, rtol=0.1)
    assert screened(model).empty


def test_spikes_that_recur_are_real_though_nothing_marks_them():
    y = pd.Series((100 + 5 * noise(800)) * np.where(np.arange(800) % 45 == 9, 8, 1), DAYS)
    model = Forecaster(7).fit(None, y[:500]).update(None, y[500:])
    assert screened(model).empty
    assert_allclose(model.predict_dist().quantile(0.5), 100, rtol=0.05)


@pytest.mark.parametrize("n_rows", [40, 800])
@pytest.mark.parametrize("spikes", [[1e9], [-1e4, 1e6, 1e12]])
def test_spikes_that_nothing_accounts_for_are_a_gap(n_rows, spikes):
    y = pd.Series(100 + 5 * noise(n_rows), DAYS[:n_rows], name="a")
    rows = [0, n_rows // 2, n_rows - 1][-len(spikes) :]
    y.iloc[rows] = spikes
    with pytest.warns(match="too far"):
        model = Forecaster(3).fit(None, y)
    assert list(screened(model)["value"]) == spikes
    lower, upper = model.predict_dist().interval(0.9)
    assert (lower > 75).all() and (upper < 125).all()


@pytest.mark.parametrize("n_years", [1, 3])
def test_a_planned_shutdown_follows_its_covariate_and_an_unplanned_one_is_a_fault(n_years):
    times = pd.date_range(str(2023 - n_years), "2023-12-31")
    plan = pd.DataFrame({"open": (times.month != 8) | (times.day > 14)}, times).astype(float)
    y = plan["open"] * (200 + 10 * noise(len(times)))
    model = Forecaster(7).fit(plan[:"2023-07-28"], y[:"2023-07-28"])
    replay = model.replay(plan["2023-07-29":], y["2023-07-29":])
    assert np.abs(replay.quantile(0.5)[:, 0] - 200 * plan["open"]["2023-07-29":]).max() < 20
    with pytest.warns(match="stuck in 5 row"):
        model.update(
            plan["2023-07-29":], y["2023-07-29":].mask(lambda y: y.index >= "2023-12-27", 0)
        )


@pytest.mark.parametrize("first", [24 * 10, 24 * 30, 24 * 48, 24 * 56])
@pytest.mark.parametrize(("shift", "factor"), [(500, 1), (-50, 1), (0, 0.5), (0, 3)])
def test_a_step_in_the_history_costs_little(first, shift, factor):
    clean = pd.Series(100 + 20 * np.sin(HOURS.hour * np.pi / 12) + 2 * noise(len(HOURS)), HOURS)
    y = clean.where(np.arange(len(HOURS)) < first, shift + factor * clean)
    scores = []
    for each in (y, clean):
        model = Forecaster(24).fit(None, each[: 24 * 60])
        assert model.last_time_ == HOURS[24 * 60 - 1] and screened(model).empty
        replay = model.replay(None, each[24 * 60 :])
        scores.append(pinball_and_coverage(replay, each.to_frame(replay.names[0])))
    (loss, coverage), (usual_loss, _) = scores
    assert loss < 1.15 * factor * usual_loss and 0.82 < coverage < 0.98


@pytest.mark.parametrize(("step", "n_rows"), [("D", 45), ("D", 90), ("W", 160), ("MS", 60)])
@pytest.mark.parametrize("share", [0.3, 0.5, 0.75])
@pytest.mark.parametrize("shift", [-50, 100])
def test_a_step_in_a_short_history_leaves_the_intervals_narrow(step, n_rows, share, shift):
    values = 100 + shift * (np.arange(n_rows) > share * n_rows) + 3 * noise(n_rows, seed=n_rows)
    y = pd.Series(values, pd.date_range("2001", periods=n_rows, freq=step))
    lower, upper = Forecaster(6).fit(None, y).predict_dist().interval(0.9)
    assert (lower < 100 + shift).all() and (upper > 100 + shift).all()
    assert (upper - lower).max() < 40


def test_zeros_before_a_launch_are_no_fault_and_no_part_of_the_series():
    y = Y[:N].copy()
    y.iloc[:400, 0] = 0
    model = Forecaster(12).fit(X[:N], y)
    assert set(screened(model)["reason"]) == {"before the start"}
    assert "'a' stood still until" in str(model.summary())
    absent = Forecaster(12).fit(X[:N], y.mask(y == 0))
    assert_allclose(model.predict(X[N:][:12]), absent.predict(X[N:][:12]))


def test_a_series_that_passes_through_a_code_is_believed():
    y = pd.Series(np.arange(800) * 1.5 + noise(800).round(1), DAYS)
    y.iloc[666] = 999
    assert screened(
        Forecaster(7).fit(None, y[:300]).update(None, y[300:660]).update(None, y[660:667])
    ).empty


def test_a_price_that_has_sat_on_a_floor_may_stay_or_return():
    y = Y[: N + 24].copy()
    y.iloc[-10:, 0] = -500
    model = quietly(fitted().update, X[N : N + 24], y[N:])
    paths = quietly(model.predict_paths, X[N + 24 :][:12])
    draws = paths.sample(4000, random_state=0)[..., 0]
    assert_allclose((draws == -500).mean(axis=0), 9 / (9 + np.arange(1, 13)), atol=0.03)
    assert np.abs(np.median(draws[draws != -500]) - 100) < 15
    assert np.isfinite(paths.logpdf(Y[N + 24 :][:12]))


@pytest.mark.parametrize("effect", [lambda mm: 3 * mm, lambda mm: 12 * np.tanh(mm), np.square])
@pytest.mark.parametrize("seed", range(3))
def test_a_record_covariate_has_at_least_the_effect_of_the_edge_and_is_less_sure(effect, seed):
    rng = np.random.default_rng(seed)
    rain = pd.DataFrame({"rain": rng.exponential(1, 400) * (rng.random(400) < 0.3)}, DAYS[:400])
    model = Forecaster(7).fit(rain[:-1], 10 + effect(rain["rain"][:-1]) + noise(399))
    edge = rain["rain"][:-1].max()
    wet, storm = (model.predict_dist(rain[-1:].assign(rain=mm)) for mm in (edge, 6 * edge))
    assert storm.quantile(0.5) > wet.quantile(0.5) - 0.5
    assert storm.std() > 2 * wet.std()


@pytest.mark.parametrize("wrong", [2e4, -3000.0])
def test_one_far_covariate_in_training_does_no_harm(wrong):
    spoilt = X[:N].copy()
    spoilt.iloc[300, 0] = wrong
    models = Forecaster(12).fit(spoilt, Y[:N]), fitted()
    loss, usual = (pinball_and_coverage(each.replay(X[N:], Y[N:]), Y)[0] for each in models)
    assert loss < 1.03 * usual


@pytest.mark.parametrize("growth", [np.linspace, np.geomspace])
def test_a_growing_capacity_is_no_trend(growth):
    sky = np.repeat(np.random.default_rng(0).uniform(0.1, 1, 70), 24)
    sun = np.maximum(np.sin((HOURS.hour - 6) * np.pi / 12), 0) * sky
    given = pd.DataFrame({"sun": sun, "capacity": growth(20, 100, len(HOURS))}, HOURS)
    y = 60 - given["capacity"] * given["sun"] + noise(len(HOURS))
    model = Forecaster(24).fit(given[:-24], y[:-24])
    for capacity in (50, 110):
        forecast = model.predict(given[-24:].assign(capacity=capacity))
        assert np.abs(forecast - (60 - capacity * sun[-24:])).max() < 5


def test_screened_lists_training_and_later_faults_until_they_are_corrected():
    weather, y = (table.copy() for table in demand(24 * 45))
    y.iloc[100, 0] = weather.iloc[200, 1] = -999
    y.iloc[300:320, 1] = y.iloc[300, 1]
    y.iloc[[-30, -20, -10], 0] = [1e7, 0.1, -9999]
    weather.iloc[-5, 0] = 9999
    model = quietly(Forecaster(12).fit, weather[:-48], y[:-48])
    table = screened(quietly(model.update, weather[-48:], y[-48:]))

    assert list(table) == ["time", "column", "value", "reason"]
    assert list(table["time"]) == list(y.index[[100, 200, *range(300, 320), -30, -20, -10, -5]])
    assert table.drop_duplicates(["column", "value"]).iloc[:, 1:].values.tolist() == [
        ["a", -999, "code"],
        ["temp_b", -999, "code"],
        ["b", y.iloc[300, 1], "stuck"],
        ["a", 1e7, "absurd"],
        ["a", 0.1, "near zero"],
        ["a", -9999, "code"],
        ["temp_a", 9999, "code"],
    ]
    model.update(*(each[-48:] for each in demand(24 * 45)))
    assert len(screened(model)) == 22


def test_without_the_screen_every_finite_value_is_believed():
    y = Y[: N + 48].copy()
    y.iloc[100, 0] = -999
    y.iloc[N + 10, 1] = 1e6
    y.iloc[-30:, 0] = 0
    model = Forecaster(12, screen=False).fit(X[:N].mask(X[:N] > 22, 999), y[:N])
    model.update(X[N : N + 48], y[N:])
    assert screened(model).empty
    assert abs(model.predict_dist(X[N + 48 :][:1]).quantile(LEVELS)[1, 0, 0]) < 50


@pytest.mark.parametrize(("step", "n_rows", "n_bad"), [("h", 1500, 40), ("D", 400, 6)])
@pytest.mark.parametrize("in_training", [True, False])
def test_a_burst_of_garbage_does_no_harm_once_it_has_ended(step, n_rows, n_bad, in_training):
    weather, clean = demand(n_rows + 240, step, d=1)
    y = clean.copy()
    y.iloc[n_rows - 100 : n_rows - 100 + n_bad] = np.random.default_rng(0).uniform(
        0, 65000, (n_bad, 1)
    )
    end = n_rows if in_training else n_rows - 120
    losses = []
    for each in (y, clean):
        model = quietly(Forecaster(6).fit, weather[:end], each[:end])
        replay = quietly(model.replay, weather[end:], each[end:])
        losses.append(pinball_and_coverage(replay[-240:], clean)[0])
    assert losses[0] < 1.1 * losses[1]


def test_a_plant_that_stays_at_its_growing_capacity_is_not_stuck():
    sun = np.maximum(-np.cos(HOURS.hour * np.pi / 12), 0) * np.linspace(0.9, 1.04, len(HOURS))
    sun = sun.to_numpy() * np.where(np.arange(len(HOURS)) // 24 == 69, 3, 1)
    weather = pd.DataFrame({"sun": sun, "capacity": np.where(HOURS.month > 1, 1, 0.95)}, HOURS)
    power = (weather["sun"] * (1 + 0.02 * noise(len(sun)))).clip(upper=weather["capacity"])
    model = Forecaster(12, bounds=(0, "capacity")).fit(weather, power)
    assert (power[-24:] == 1).sum() > 7 and screened(model).query("reason == 'stuck'").empty
