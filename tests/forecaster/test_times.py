"""A table's times are used or refused, and its horizon has only times like its own."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from sklearn import pipeline
from sklearn.preprocessing import StandardScaler

import skmvgam
from skmvgam import AdaptiveRegressor, Forecaster
from skmvgam.metrics import crps
from skmvgam.model_selection import RollingOriginSplit, backtest

pytestmark = pytest.mark.filterwarnings("ignore:The history of 'load' is short")
DAYS = pd.date_range("2023-01-02", periods=140)
HOURS = pd.date_range("2024-01-01", periods=24 * 35, freq="h")


def load_at(times):
    noise = np.random.default_rng(0).normal(size=len(times))
    return pd.Series(100 + 10 * np.sin(times.hour / 4) + noise, times, name="load")


UNREAD = {
    "short years": (DAYS.strftime("%d-%b-%y"), "format=..."),
    "weeks": (DAYS.strftime("%G-W%V-%u"), "format=..."),
    "digits": (DAYS.strftime("%Y%m%d").astype(int), "format='%Y%m%d'"),
    "seconds": (pd.Index(DAYS.as_unit("s").asi8), "unit='s'"),
    "spreadsheet": (pd.Index(np.arange(44928, 44928 + 140)), "origin='1899-12-30'"),
    "intervals": (pd.interval_range(DAYS[0], periods=140, freq="D"), r"\.left"),
    "a total": (pd.Index([*DAYS[:-1].astype(str), "Total"]), "'Total'"),
}


@pytest.mark.parametrize("estimator", [Forecaster(7), AdaptiveRegressor()], ids=str)
@pytest.mark.parametrize("as_column", [False, True])
@pytest.mark.parametrize("form", UNREAD)
def test_times_that_are_not_read_are_refused_with_their_mend(form, as_column, estimator):
    labels, mend = UNREAD[form]
    X = pd.DataFrame({"x": np.sin(np.arange(140))}, labels.rename("date"))
    with pytest.raises(ValueError, match=mend):
        estimator.fit(X.reset_index() if as_column else X, load_at(DAYS).to_numpy())


def test_dates_in_parts_are_refused_and_plain_labels_are_counted():
    y = load_at(DAYS).reset_index(drop=True)
    with pytest.raises(ValueError, match="dates in parts"):
        Forecaster(7).fit(pd.DataFrame({"Year": DAYS.year, "Month": DAYS.month}), y)
    with pytest.raises(ValueError, match="years that are not consecutive"):
        Forecaster(7).fit(None, y.set_axis(np.arange(2040, 1900, -1)))
    others = pd.DataFrame(
        {"runtime": 40_000 + 9 * y**1.5 % 7, "sale": [f"Spring 2023 v{i % 9}" for i in y.index]}
    )
    assert Forecaster(7).fit(others, y).step_ is None
    for labels in [f"row {i}" for i in range(140)], range(1880, 2020):
        assert Forecaster(7).fit(None, y.set_axis(labels)).step_ is None


def test_the_error_names_the_real_cause():
    y = load_at(HOURS)
    with pytest.raises(ValueError, match="only dates.*period"):
        Forecaster().fit(None, y.set_axis(HOURS.normalize()))
    with pytest.raises(ValueError, match="series='meter'"):
        Forecaster().fit(None, y.to_frame().assign(meter="cellar"))


def test_rows_that_have_lost_their_times_are_refused():
    X, y = pd.DataFrame({"x": np.cos(np.arange(len(HOURS)))}, HOURS), load_at(HOURS)
    loses = pipeline.make_pipeline(StandardScaler(), Forecaster()).fit(X[:-24], y[:-24])
    with pytest.raises(ValueError, match="no times.*skmvgam.make_pipeline"):
        loses.predict(X[-12:])
    keeps = skmvgam.make_pipeline(StandardScaler(), Forecaster()).fit(X[:-24], y[:-24])
    assert np.abs(keeps.predict(X[-24:]) - y[-24:]).mean() < 2


def test_bare_utc_offsets_need_a_zone_once_the_clocks_change():
    y = load_at(pd.date_range("2024-03-01", "2024-04-05", freq="h", tz="Europe/Paris"))

    def through_file(rows):
        return pd.read_csv(io.StringIO(rows.to_csv()), index_col=0)

    with pytest.raises(ValueError, match="UTC offsets.*Set tz"):
        Forecaster().fit(None, through_file(y))
    named = Forecaster(tz="Europe/Paris").fit(None, through_file(y))
    np.testing.assert_allclose(named.predict().ravel(), Forecaster().fit(None, y).predict())
    in_winter = Forecaster().fit(None, through_file(y[:"2024-03-29"]))
    for later in y["2024-03-30":], y["2024-04-01":]:
        with pytest.raises(ValueError, match="[Ss]et tz"):
            in_winter.update(None, through_file(later))


@pytest.mark.parametrize(
    ("times", "finer"), [(HOURS, "15min"), (DAYS, "h"), (DAYS[DAYS.day_of_week < 5], "D")]
)
def test_blank_rows_between_the_readings_change_nothing(times, finer):
    y = load_at(times)
    X = pd.DataFrame({"x": np.cos(np.arange(len(y)))}, times)
    cv = RollingOriginSplit(times[-20], step="YS")
    plain = backtest(Forecaster(4), X, y, cv=cv)
    padded = backtest(Forecaster(4), X.resample(finer).ffill(), y.asfreq(finer), cv=cv)
    assert padded.index.equals(plain.index)
    assert crps(y.asfreq(finer), padded) == pytest.approx(crps(y, plain))


def is_open(times):
    """Late on Thursdays, short on Saturdays, and shut on Sundays."""
    closes = np.array([18, 18, 18, 21, 18, 13, 0])[times.day_of_week]
    return (times.hour >= 9) & (times.hour < closes)


@pytest.mark.parametrize("as_blanks", [False, True])
@pytest.mark.parametrize(("horizon", "n_rows"), [("7D", 52), (30, 30), ("24h", 9)])
def test_a_shops_horizon_has_only_its_opening_hours(horizon, n_rows, as_blanks, tmp_path):
    y = load_at(HOURS).where(is_open(HOURS))
    y = y if as_blanks else y.dropna()
    skmvgam.save(Forecaster(horizon).fit(None, y), tmp_path / "shop")
    model = skmvgam.load(tmp_path / "shop")
    next_weeks = HOURS + pd.Timedelta(weeks=5)
    assert model.future().equals(next_weeks[is_open(next_weeks)][:n_rows])

    later = load_at(next_weeks[is_open(next_weeks)])
    replay = model.replay(None, later, origins=[model.last_time_])
    np.testing.assert_allclose(replay.mean().ravel(), model.predict())
    replay = model.replay(None, later)
    assert replay.index.equals(later.index) and (replay.origin == model.last_time_).sum() == n_rows


@pytest.mark.parametrize("shut", [[6], [4, 5], [0], [1, 3, 5, 6]])
def test_a_week_may_have_any_days_off(shut):
    days = DAYS[~DAYS.day_of_week.isin(shut)]
    model = Forecaster(10).fit(None, load_at(days[:-10]))
    assert model.future().equals(days[-10:])


def test_opening_hours_follow_the_updates_but_not_one_exception():
    hours = pd.date_range("2024-01-01", periods=24 * 70, freq="h")
    stocktake = hours == "2024-03-03 03:00"
    model = Forecaster("7D").fit(None, load_at(hours[is_open(hours) | stocktake]))
    assert is_open(model.future()).all()

    def is_open_now(times):
        return is_open(times) & (times.hour != 9) | ((times.day_of_week == 6) & (times.hour == 11))

    later = pd.date_range("2024-03-11", periods=24 * 28, freq="h")
    later = later[is_open_now(later)]
    model.update(None, load_at(later[later < "2024-04-01"]))
    assert model.future().equals(later[later >= "2024-04-01"])


def test_a_series_that_is_shut_while_others_are_open_is_named():
    y = pd.DataFrame({"all day": load_at(HOURS), "mornings": load_at(HOURS)[::-1].to_numpy()})
    model = Forecaster("1D").fit(None, y.assign(mornings=y["mornings"].where(HOURS.hour < 12)))
    with pytest.warns(UserWarning, match="'mornings' have had no outcomes.*fillna"):
        model.predict()


def test_a_series_that_is_read_less_often_keeps_its_persistence():
    errors = lfilter([1], [1, -0.95], np.random.default_rng(0).normal(size=(len(HOURS), 2)), axis=0)
    y = pd.DataFrame(100 + errors, HOURS, ["a", "b"])
    with pytest.warns(UserWarning, match="'b' have had no outcomes"):
        thinned = Forecaster(24).fit(None, y.assign(b=y["b"][::3])).predict_paths()
    # The shock at lead h adds 0.95^k to the k-th hour after it.
    effects = 0.95 ** np.arange(24)
    of_total = np.linalg.norm(np.cumsum(effects))
    of_hours = np.sqrt(np.cumsum(effects**2)).sum()
    # For independent hours, this ratio would be about 0.2.
    found = thinned.reduce("sum").std()[0] / thinned.rows.std().sum(axis=0)
    np.testing.assert_allclose(found, of_total / of_hours, rtol=0.25)


@pytest.mark.parametrize("share", [0.1, 0.7])
def test_gaps_and_an_outage_close_no_hour(share):
    is_kept = np.random.default_rng(0).random(len(HOURS)) > share
    is_kept[300:550] = False
    assert len(Forecaster("3D").fit(None, load_at(HOURS[is_kept])).future()) == 72


@pytest.mark.parametrize(
    ("zone", "eve", "n_hours"),
    [
        ("Europe/Berlin", "2024-03-30", 23),
        ("America/New_York", "2024-11-02", 25),
        ("America/Santiago", "2024-04-05", 25),
    ],
)
def test_a_day_is_one_on_the_local_clock(zone, eve, n_hours):
    y = load_at(pd.date_range(end=f"{eve} 23:00", periods=24 * 30, freq="h", tz=zone))
    later = load_at(pd.date_range(y.index[-1], periods=24 * 4, freq="h")[1:])
    model = Forecaster("1D").fit(None, y)
    in_utc = Forecaster("1D", tz=zone).fit(None, y.tz_convert("UTC"))
    assert len(model.future()) == len(in_utc.future()) == n_hours
    assert len(Forecaster("24h").fit(None, y).future()) == 24
    for origins in None, "1D":
        replay = model.replay(None, later, origins)
        assert set(replay.origin.hour) == {23} and replay.index.equals(later.index)


def test_a_backtests_origins_follow_the_clock_of_its_start():
    y = load_at(pd.date_range("2024-02-20", "2024-04-14", freq="h", tz="UTC"))
    cv = RollingOriginSplit(pd.Timestamp("2024-03-25", tz="Europe/Berlin"), step="14D")
    dist = backtest(Forecaster("1D", tz="Europe/Berlin"), None, y, cv=cv)
    assert set(dist.origin.tz_convert("Europe/Berlin").hour) == {23}


def test_a_month_is_one_of_the_calendar():
    y = load_at(pd.date_range("2022-01-01", "2023-04-30"))
    model = Forecaster("1MS").fit(None, y[:"2023-01"])
    assert len(model.future()) == 28
    assert model.replay(None, y["2023-02":]).origin.is_month_end.all()


@pytest.mark.parametrize("country", ["CN", "IL", "AE"])
def test_the_working_week_is_the_countrys_own(country):
    calendar = pytest.importorskip("holidays").country_holidays(country, years=range(2021, 2025))
    hours = pd.date_range("2021-01-01", "2024-06-30", freq="12h")
    is_worked = np.array([calendar.is_working_day(day) for day in hours.date])
    for y in load_at(hours) + 30 * is_worked, (load_at(hours) + 30 * is_worked)[::2]:
        replay = Forecaster(1, holidays=country).fit(None, y[:"2023"]).replay(None, y["2024":])
        assert np.quantile(np.abs(replay.mean().ravel() - y["2024":]), 0.98) < 5


@pytest.mark.parametrize("label", ["left", "right"])
@pytest.mark.parametrize("week", ["W-SUN", "W-WED"])
def test_a_weeks_holidays_are_found_under_either_label(week, label):
    days = pd.date_range("2019-01-01", "2023-12-31")
    rng = np.random.default_rng(0)
    holidays = days[days.day_of_week < 5][rng.random((days.day_of_week < 5).sum()) < 0.05]
    daily = load_at(days) - 40 * days.isin(holidays)
    y = daily.resample(week, label=label, closed=label).sum()[1:-1]
    replay = Forecaster(1, holidays=list(holidays)).fit(None, y[:-40]).replay(None, y[-40:])
    assert np.abs(replay.mean().ravel() - y[-40:]).mean() < 4
