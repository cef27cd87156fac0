"""Meters that stick, jump or give nonsense, in simulated tables."""

from copy import deepcopy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skmvgam import Forecaster
from tests.forecaster.tables import LEVELS, demand, pinball_and_coverage

DAY, TRAINED = 24, 24 * 60
X, Y = demand(TRAINED + 45 * DAY)
FAULT = TRAINED + 5 * DAY + 8


@cache
def model():
    return Forecaster(24).fit(X[:TRAINED], Y[:TRAINED])


def between(y, first_day, end_day):
    """Forecasts of series a on these days after the fault's own, one from each midnight."""
    origins = TRAINED + DAY * (5 + np.arange(first_day, end_day)) - 1
    return model().replay(X[TRAINED:], y[TRAINED:], origins=y.index[origins]).select(["a"])


def with_fault(change, n_rows=None):
    y = Y.copy()
    rows = slice(FAULT, n_rows and FAULT + n_rows)
    y.iloc[rows, 0] = change(y.iloc[rows, 0])
    return y


@pytest.mark.parametrize("n_days", [1, 8])
@pytest.mark.parametrize("reading", [0.0, Y.iloc[FAULT - 1, 0]], ids=["zeroed", "frozen"])
def test_a_stuck_meter_is_named_and_may_stay_or_move_and_then_does_no_harm(reading, n_days):
    y = with_fault(lambda _: reading, n_days * DAY)
    with pytest.warns(match="meter of 'a' looks stuck"):
        during, after = between(y, 1, 2), between(y, n_days + 1, n_days + 31)
    # It has repeated itself 15 or 16 times, and so lasts h more steps with about that chance.
    at_reading = np.exp(during.marginal_logpdf(np.full((DAY, 1), reading)))[:, 0]
    assert_allclose(at_reading, 15.5 / (15.5 + np.arange(1, DAY + 1)), atol=0.01)
    assert (during.quantile(0.99)[12:, 0] > Y.loc[during.index, "a"][12:] - 5).all()
    loss, coverage = pinball_and_coverage(after, Y)
    assert loss < 1.1 * pinball_and_coverage(between(Y, n_days + 1, n_days + 31), Y)[0]
    assert 0.85 < coverage < 0.96


def noise_near_zero(values):
    return np.abs(np.random.default_rng(0).normal(0, 0.3, len(values)))


@pytest.mark.parametrize("reading", [np.zeros_like, noise_near_zero])
@pytest.mark.parametrize("n_rows", [1, 50])
def test_once_it_ends_an_outage_is_a_gap(reading, n_rows):
    stuck, absent = with_fault(reading, n_rows), with_fault(lambda _: np.nan, n_rows)
    with pytest.warns(match=f"stuck in {n_rows} row"):
        forecast = between(stuck, 3, 20)
    assert_allclose(forecast.quantile(LEVELS), between(absent, 3, 20).quantile(LEVELS), rtol=1e-9)


def test_a_dead_meter_that_reads_noise_is_followed():
    with pytest.warns(match="meter of 'a' looks stuck"):
        during = between(with_fault(noise_near_zero, 5 * DAY), 2, 5)
    assert np.abs(during.quantile(0.5)).max() < 2


def test_a_last_reading_of_zero_is_set_aside():
    rows = slice(TRAINED, FAULT + 1)
    with pytest.warns(match="stuck in 1 row"):
        updated = deepcopy(model()).update(X[rows], with_fault(np.zeros_like, 1)[rows])
    ahead = slice(FAULT + 1, FAULT + 4)
    assert_allclose(updated.predict(X[ahead]), Y[ahead], rtol=0.1)


def test_a_series_that_drifts_through_zero_has_no_dead_meter():
    y = with_fault(lambda values: values - np.linspace(0, 2 * values.mean(), len(values)))
    assert (y["a"].abs() < 1).any()
    between(y, 1, 39)  # a warning would be an error


@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_step_in_solar_power_is_followed_in_spite_of_the_nights(factor):
    rng = np.random.default_rng(0)
    sun = np.maximum(np.sin((Y.index.hour - 6) * np.pi / 12), 0).round(6)
    sky = pd.DataFrame({"sun": sun * rng.uniform(0.4, 1, len(Y))}, Y.index)
    y = 40 * sky["sun"] * rng.normal(1, 0.08, len(Y))
    y.iloc[FAULT:] *= factor
    fitted = Forecaster(24, bounds=(0, None)).fit(sky[:TRAINED], y[:TRAINED])
    forecast = fitted.replay(sky[TRAINED:], y[TRAINED:])[10 * DAY : 20 * DAY]
    assert forecast.quantile(0.5).sum() == pytest.approx(y[forecast.index].sum(), rel=0.1)


def test_a_meter_that_is_stuck_in_training_is_left_out_and_still_followed():
    y = Y[:TRAINED].copy()
    y.iloc[500:600, 0] = y.iloc[-30:, 0] = 0.0
    with pytest.warns(match="meter of 'a' looks stuck in 130 row"):
        fitted = Forecaster(24).fit(X[:TRAINED], y)
    with pytest.warns(match="'a' looks stuck, and may stay so"):
        assert not fitted.predict_dist(X[TRAINED:][:24]).quantile(0.5)[:, 0].any()
    later = slice(TRAINED, None)
    losses = [
        pinball_and_coverage(each.replay(X[later], Y[later])[DAY:], Y)[0]
        for each in (fitted, model())
    ]
    assert losses[0] < 1.1 * losses[1]


@pytest.mark.parametrize(("shift", "factor"), [(30, 1), (-60, 1), (0, 2), (0, 1e-3), (-150, 3)])
def test_a_lasting_step_is_followed_within_days(shift, factor):
    y = with_fault(lambda values: shift + factor * values)
    for days in [(3, 10), (10, 40)]:
        loss, coverage = pinball_and_coverage(between(y, *days), y)
        usual_loss, usual_coverage = pinball_and_coverage(between(Y, *days), Y)
        assert loss < 1.3 * factor * usual_loss and abs(coverage - usual_coverage) < 0.1


def test_a_step_is_in_the_summary_until_it_is_taken_back():
    y = with_fault(lambda values: values / 2, 4 * DAY)
    live = Forecaster(24)
    vars(live).update(vars(model()))
    during, after = slice(TRAINED, FAULT + 3 * DAY), slice(TRAINED, FAULT + 5 * DAY)
    assert f"'a' stepped to a new level at {y.index[FAULT]}" in str(
        live.update(X[TRAINED:], y[during]).summary()
    )
    assert "stepped" not in str(live.update(None, y[after]).summary())
    losses = [pinball_and_coverage(between(each, 5, 35), Y)[0] for each in (y, Y)]
    assert losses[0] < 1.1 * losses[1]


@pytest.mark.parametrize("n_fading", [1, 15 * DAY], ids=["at once", "slowly"])
def test_a_spell_of_larger_swings_does_no_harm_once_it_has_ended(n_fading):
    """It outlasts its probation, as a fortnight of high prices may."""
    X, clean = demand(TRAINED + 70 * DAY)
    forecaster = Forecaster(24).fit(X[:TRAINED], clean[:TRAINED])
    ages = np.arange(len(clean)) - FAULT
    shares = (ages >= 0) * np.clip(1 - (ages - 14 * DAY) / n_fading, 0, 1)
    y = clean.assign(a=clean["a"] + 2 * shares * (clean["a"] - 85))
    replays = [forecaster.replay(X[TRAINED:], each[TRAINED:]) for each in (y, clean)]
    losses = [pinball_and_coverage(each[-25 * DAY :].select(["a"]), clean)[0] for each in replays]
    assert losses[0] < 1.15 * losses[1]


@pytest.mark.parametrize(("reading", "n_rows"), [(-999.0, 30), (1e12, 1)])
def test_an_absurd_outcome_is_named_and_is_a_gap(reading, n_rows):
    forecasts = []
    for y in (with_fault(lambda _: reading, n_rows), with_fault(lambda _: np.nan, n_rows)):
        live = Forecaster(24)
        vars(live).update(vars(model()))
        rows = slice(TRAINED, FAULT + 40)
        with (
            pytest.warns(match="'a' has .* too far") if y.notna().all(axis=None) else np.errstate()
        ):
            live.update(X[rows], y[rows])
        forecasts.append(live.predict_dist(X[rows.stop :][:24]).quantile(LEVELS))
    assert_allclose(*forecasts, rtol=1e-9)


def test_an_absurd_outcome_in_training_is_left_out():
    y = Y[:TRAINED].copy()
    y.iloc[[100, 900], 0] = [1e9, -9999]
    with pytest.warns(match="'a' has 1 outcome.*such as (-9999|1e)") as caught:
        fitted = Forecaster(24).fit(X[:TRAINED], y)
    assert len(caught) == 2
    assert np.abs(fitted.predict(X[TRAINED:][:24]) - model().predict(X[TRAINED:][:24])).max() < 1


def test_a_series_that_comes_back_at_another_level_is_followed():
    y = with_fault(lambda values: values.where(np.arange(len(values)) > 25 * DAY) + 40)
    loss, coverage = pinball_and_coverage(between(y, 28, 40), y)
    assert loss < 1.4 * pinball_and_coverage(between(Y, 28, 40), Y)[0] and coverage > 0.8
