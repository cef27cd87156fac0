"""What recurs is forecast: yearly peaks, paydays, fortnights, reopenings and resets. Simulated."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import skmvgam
from skmvgam import Forecaster, inspection

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DAYS = pd.date_range("2019-01-01", "2023-12-31")
WEEKS = pd.date_range("2018-01-01", "2023-12-31", freq="W")
WORKING_DAYS = pd.bdate_range("2022-01-03", "2023-10-04")
IN_DECEMBER = DAYS.month == 12


def noisy(means, index, seed=0):
    return pd.DataFrame({"a": np.random.default_rng(seed).poisson(means)}, index)


def medians(model, X):
    return model.predict_dist(X).quantile([0.5]).ravel()


@pytest.mark.parametrize(
    ("index", "means", "horizon"),
    [
        (DAYS, 400 + 600 * (IN_DECEMBER & (DAYS.day > 17) & (DAYS.day < 25)), 14),
        (DAYS, 400 * ~(IN_DECEMBER & (DAYS.day == 25)), 14),
        (DAYS[-500:], 400 + 900 * (DAYS[-500:].day == 28), 7),
        (DAYS[:300], 1000 - 50 * (np.arange(300) % 14), 14),
        (WEEKS, 400 + 800 * WEEKS.isocalendar().week.isin([50, 51]).to_numpy(), 4),
        (WORKING_DAYS, 400 + 900 * WORKING_DAYS.is_month_end, 5),
    ],
    ids=["peak week", "closed day", "payday", "fortnight", "weekly peak", "last working day"],
)
def test_a_date_that_always_stands_out_is_forecast(index, means, horizon, tmp_path):
    y = noisy(means, index)
    model = Forecaster(horizon).fit(None, y[:-horizon])
    ahead = y[-horizon:][[]]
    np.testing.assert_allclose(medians(model, ahead), means[-horizon:], rtol=0.1, atol=10)
    assert inspection.screened(model).empty

    skmvgam.save(model, tmp_path / "model")
    loaded = skmvgam.load(tmp_path / "model")
    np.testing.assert_allclose(medians(loaded, ahead), medians(model, ahead))


def test_heavy_tailed_noise_and_a_single_peak_make_no_recurring_date():
    n_found = 0
    for seed in range(6):
        values = np.random.default_rng(seed).standard_t(2, len(DAYS))
        values[700:707] += 30
        model = Forecaster(7, experts="additive").fit(None, pd.DataFrame({"a": values}, DAYS))
        n_found += "recurring" in model.formulas_["mean"]["a"]
    assert n_found <= 1


def test_a_promotion_that_has_always_been_on_one_date_can_move():
    index = DAYS[:500]
    is_on = index.day == 1
    is_on[-4] = True
    X = pd.DataFrame({"promotion": is_on.astype(float)}, index)
    means = 400 + 600 * is_on
    model = Forecaster(7).fit(X[:-7], noisy(means, index)[:-7])
    np.testing.assert_allclose(medians(model, X[-7:]), means[-7:], rtol=0.1)


def test_shifts_that_recur_are_no_breaks_and_widen_the_intervals():
    index = DAYS[:600]
    y = noisy(1000 + 400 * (np.arange(600) // 9 % 2), index)
    forecasts = Forecaster(9).fit(None, y[:500]).replay(None, y[500:], origins=index[499:590:2])
    lower, upper = forecasts.interval(0.9)
    outcomes = y.loc[forecasts.index].to_numpy()
    assert np.mean((lower <= outcomes) & (outcomes <= upper)) > 0.75


@pytest.mark.parametrize("n_closed", [8, 20, 53])
@pytest.mark.parametrize("n_fitted", [130, 193])
def test_a_shop_reopens_at_its_old_level(n_closed, n_fitted):
    index = DAYS[:200]
    is_closed = np.zeros(200, dtype=bool)
    is_closed[[20, 60, 61]] = True
    is_closed[193 - n_closed : 193] = True
    X = pd.DataFrame({"closed": is_closed}, index)
    y = noisy(100 * ~is_closed, index)
    model = Forecaster(7).fit(X[:n_fitted], y[:n_fitted])
    if n_fitted < 193:
        model.update(X[n_fitted:193], y[n_fitted:193])
    np.testing.assert_allclose(medians(model, X[193:]), 100, rtol=0.2)


@pytest.mark.parametrize("label", ["sale", True, 1.0])
def test_a_column_of_events_may_be_blank_between_them(label):
    index = DAYS[:280]
    is_on = np.random.default_rng(1).random(280) < 0.1
    is_on[-7:] = [0, 0, 1, 0, 0, 0, 0]
    X = pd.DataFrame({"event": [label if each else None for each in is_on]}, index)
    means = 200 + 400 * is_on
    model = Forecaster(7).fit(X[:-7], noisy(means, index)[:-7])
    np.testing.assert_allclose(medians(model, X[-7:]), means[-7:], rtol=0.1)


def test_a_code_in_a_counter_is_missing_however_wide_its_range():
    y = noisy(np.full(200, 200), DAYS[:200]).cumsum().astype(float)
    forecasts = []
    for code in (np.nan, -999):
        y.iloc[[50, 120, 199]] = code
        forecasts.append(Forecaster(7).fit(None, y).predict_dist().quantile([0.05, 0.95]))
    np.testing.assert_allclose(*forecasts)


def test_a_counter_that_starts_again_is_not_dead():
    y = 9000 + noisy(np.full(230, 20), DAYS[:230]).cumsum()
    y[210:] -= y.iloc[209]
    model = Forecaster(7).fit(None, y)
    assert inspection.screened(model).empty
    lower, upper = model.predict_dist().interval(0.9)
    assert upper.max() < 800
    assert lower[0] < y.iloc[-1, 0] + 20 < upper[0]


def test_a_forecaster_without_screens_is_saved(tmp_path):
    model = Forecaster(7, screen=False).fit(None, noisy(np.full(100, 50), DAYS[:100]))
    skmvgam.save(model, tmp_path / "model")
    np.testing.assert_allclose(skmvgam.load(tmp_path / "model").predict(), model.predict())


@pytest.mark.parametrize("weekday", ["MON", "WED", "SAT"])
def test_the_week_that_holds_christmas_day_is_found_under_any_label(weekday):
    index = pd.date_range("2018-01-01", "2024-01-20", freq=f"W-{weekday}")
    means = 400 + 800 * ((index.month == 12) & (index.day >= 25))
    y = noisy(means, index)
    model = Forecaster(8).fit(None, y[:-8])
    np.testing.assert_allclose(medians(model, y[-8:][[]]), means[-8:], rtol=0.1)


HOURS = pd.date_range("2023-04-03", periods=960, freq="h")
DAILY_SHAPE = 1 + 0.2 * np.sin(2 * np.pi * HOURS.hour.to_numpy() / 24)
IS_OUT = (np.arange(960) >= 836) & (np.arange(960) < 936)


@pytest.mark.parametrize(
    "marks",
    [
        IS_OUT,
        ~IS_OUT,
        150.0 * ~IS_OUT,
        np.where(IS_OUT, "out", None),
        np.where(IS_OUT, "out", "on"),
    ],
    ids=["outage", "available", "capacity", "label", "two labels"],
)
def test_a_plant_comes_back_from_its_first_outage_however_that_is_marked(marks):
    X = pd.DataFrame({"state": marks}, HOURS)
    y = noisy(2000 * DAILY_SHAPE * ~IS_OUT, HOURS)
    model = Forecaster(24).fit(X[:936], y[:936])
    np.testing.assert_allclose(medians(model, X[936:]), 2000 * DAILY_SHAPE[936:], rtol=0.05)


def test_a_total_is_derived_from_its_positive_parts_and_no_part_from_it():
    is_out = IS_OUT | (np.arange(960) % 250 > 215)
    is_out[936:] = False
    y = noisy(2000 * DAILY_SHAPE * ~is_out, HOURS)
    y["b"] = noisy(500 * DAILY_SHAPE, HOURS, seed=1)["a"]
    y["total"] = y["a"] + y["b"]
    X = pd.DataFrame({"out_a": is_out}, HOURS)
    quantiles = Forecaster(24).fit(X[:936], y[:936]).predict_dist(X[936:]).quantile([0.05, 0.95])
    np.testing.assert_allclose(quantiles[..., 1] / DAILY_SHAPE[936:], 500, rtol=0.2)


def test_a_regressor_is_given_ticks_as_numbers():
    index = DAYS[:280]
    is_on = np.random.default_rng(1).random(280) < 0.1
    is_on[-3] = True
    X = pd.DataFrame({"sale": np.where(is_on, 1, np.nan)}, index)
    means = 200 + 400 * is_on
    model = Forecaster(7, mean=LinearRegression()).fit(X[:-7], noisy(means, index)[:-7])
    np.testing.assert_allclose(medians(model, X[-7:]), means[-7:], rtol=0.1)
