"""Default arguments give a sensible forecast from a raw frame, and time is no season."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from skmvgam import GaussianCopulaMarginals, MCDCovarianceRegressor, MeanGAMRegressor, make_pipeline
from skmvgam.metrics import coverage
from skmvgam.preprocessing import CalendarFeatures

CYCLES = 's(tod, bs="cc", period=24) + s(doy, bs="cc", period=365.25)'


def load(start, days, seed=0):
    """Simulated load with weather, a season, a week, a day, slow growth and a year-end dip."""
    rng, times = np.random.default_rng(seed), pd.date_range(start, periods=6 * days, freq="4h")
    season = np.cos(2 * np.pi * times.day_of_year.to_numpy() / 365.25)
    temp = 12 - 9 * season + signal.lfilter([1], [1, -0.9], rng.normal(size=len(times)))
    mean = 500 + (temp - 16) ** 2 / 2 + 25 * season - 40 * np.cos(times.hour * np.pi / 12)
    mean += (
        0.01 * (times - times[0]).days
        - 30 * (times.day_of_week > 4)
        - 20 * (times.day_of_year > 357)
    )
    return pd.DataFrame({"temp": temp}, times), pd.Series(
        mean + 15 * rng.normal(size=len(times)), times
    )


def terms_of(model):
    terms = model.summary().terms
    return list(terms[terms["parameter"] == "mean"]["term"])


@pytest.mark.parametrize(
    "estimator", [MeanGAMRegressor, MCDCovarianceRegressor, GaussianCopulaMarginals]
)
@pytest.mark.parametrize(
    ("start", "days", "ahead"),
    [
        ("2021-02-01", 91, 30),
        ("2021-10-01", 92, 30),
        ("2021-01-01", 365, 365),
        ("2021-05-10", 400, 365),
        ("2016-01-01", 1827, 365),
    ],
)
def test_three_months_or_five_years_give_a_sensible_forecast_and_no_warning(
    estimator, start, days, ahead
):
    X, y = load(start, days + ahead)
    model = make_pipeline(CalendarFeatures(), estimator()).fit(X[: 6 * days], y[: 6 * days])
    dist, new = model.predict_dist(X[6 * days :]), y[6 * days :]
    assert np.abs(dist.mean()[:, 0] - new).mean() < (22 if days < 365 else 14)  # the noise has 12
    assert coverage(new, dist) > (0.7 if days < 365 else 0.85)


@pytest.mark.parametrize(("days", "trend"), [(365, []), (1000, ["trend"])])
def test_auto_wraps_the_calendar_and_keeps_a_trend_straight_or_out(days, trend):
    model = make_pipeline(CalendarFeatures(), MeanGAMRegressor()).fit(*load("2020", days))
    assert terms_of(model) == [
        "Intercept",
        *trend,
        "daytype",
        "s(temp)",
        *CYCLES.replace("tod,", "tod, k=6,").split(" + "),
    ]


def test_trends_and_cycles_under_other_names():
    X, y = load("2018", 1200)
    X = X.assign(t=np.arange(len(X)), year=X.index.year, Month=X.index.month, hour=X.index.hour * 2)
    assert terms_of(MeanGAMRegressor().fit(X, y)) == [
        "Intercept",
        "t",
        "year",
        "s(temp)",
        's(Month, bs="cc", period=12)',
        "s(hour, k=6)",
    ]  # these hours run past 24, so their period is not known


def test_a_sole_column_of_timestamps_needs_no_name():
    X, y = load("2020", 100)
    by_index = make_pipeline(CalendarFeatures(), MeanGAMRegressor()).fit(X, y).predict(X)
    X, y = X.rename_axis("when").reset_index(), y.to_numpy()
    np.testing.assert_allclose(
        make_pipeline(CalendarFeatures(), MeanGAMRegressor()).fit(X, y).predict(X), by_index
    )


def test_auto_does_not_jump_at_the_new_year():
    X, y = load("2022-05-15", 232)
    model = make_pipeline(CalendarFeatures(), MeanGAMRegressor()).fit(X[:-6], y[:-6])
    noons = pd.DataFrame({"temp": 3.0}, pd.to_datetime(["2022-12-31 12:00", "2023-01-01 12:00"]))
    assert abs(np.diff(model.predict(noons)).item()) < 5  # a Saturday, and a Sunday


@pytest.mark.parametrize(
    ("start", "days", "formula", "message", "advised"),
    [
        ("2020", 366, "trend + s(doy)", "too short to tell the trend 'trend'", "s(doy)"),
        ("2020", 731, "s(trend) + s(doy)", "Make the trend linear", "trend + s(doy)"),
        ("2020-06", 200, "s(doy)", "jump at the new year", 's(doy, bs="cc", period=365.25)'),
    ],
)
def test_a_written_formula_that_mixes_time_and_season_gets_advice_that_works(
    start, days, formula, message, advised
):
    X, y = load(start, days)
    with pytest.warns(UserWarning, match=message):
        make_pipeline(CalendarFeatures(), MCDCovarianceRegressor(formula, variance="1")).fit(X, y)
    with warnings.catch_warnings(action="error"):
        make_pipeline(CalendarFeatures(), MCDCovarianceRegressor(advised, variance="1")).fit(X, y)


@pytest.mark.parametrize(
    "estimator", [MeanGAMRegressor(), MCDCovarianceRegressor("s(temp)"), GaussianCopulaMarginals()]
)
def test_auto_leaves_out_a_copy_of_a_response(estimator):
    X, y = load("2020", 100)
    y = y.rename("load")
    honest = estimator.fit(X, y).score(X, y)
    assert estimator.fit(X.assign(load=y), y).score(X, y) == honest
    with pytest.warns(UserWarning, match="leaves out 'kW'.*copy of a response"):
        assert estimator.fit(X.assign(kW=1000 * y + 1), y).score(X, y) == honest


@pytest.mark.shared
@pytest.mark.slow
@pytest.mark.parametrize("year", [2016, 2017, 2018])
def test_one_year_of_real_load_forecasts_the_next(year):
    from models import us14

    study = us14()
    X, y = study.X.filter(regex="^temp_"), study.y
    errors = []
    for formula in ("auto", "daytype + s(temp_{y}) + " + CYCLES):
        model = make_pipeline(CalendarFeatures(tz="America/New_York"), MeanGAMRegressor(formula))
        model.fit(X.loc[str(year)], y.loc[str(year)])
        errors.append((model.predict(X.loc[str(year + 1)]) - y.loc[str(year + 1)]).abs().mean())
    assert errors[0].sum() < 1.15 * errors[1].sum()
