"""Gate closure, point forecasts beside it, a bad day explained, and calendars of their own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skmvgam import AdaptiveRegressor, Forecaster, MeanGAMRegressor, load, plotting, save
from skmvgam.inspection import decompose
from skmvgam.model_selection import RollingOriginSplit, Schedule, backtest, compare
from tests.forecaster.tables import LEVELS, N, X, Y, fitted

GATE = Schedule(at="10:00", lag="4h30min", targets="next day")
ZONE = "Europe/Paris"
CV = RollingOriginSplit("2021-10-26", step="5D")


def autumn(n_days=45, start="2021-09-21"):
    """Simulated hours, in which the clocks go back on 31 October."""
    times = pd.date_range(start, periods=24 * n_days + 1, freq="h", tz=ZONE)
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"temp": rng.normal(10, 3, len(times))}, times)
    return X, (
        100 + 2 * X["temp"] + 10 * np.sin(times.hour / 4) + rng.normal(size=len(X))
    ).to_frame("a")


WEATHER, LOAD = autumn()


@pytest.fixture(scope="module")
def day_ahead():
    return backtest(Forecaster("43h"), WEATHER, LOAD, cv=CV, origins=GATE)


def test_a_scheduled_backtest_equals_a_loop_of_updates(day_ahead):
    assert day_ahead.index.equals(LOAD["2021-10-27":].index)
    for day in pd.date_range("2021-10-26", "2021-11-03"):
        if day.day in (26, 31):
            before = LOAD.index < day.tz_localize(ZONE)
            model = Forecaster("43h").fit(WEATHER[before], LOAD[before])
        known = slice(f"{day - pd.Timedelta('1D'):%F}", f"{day:%F} 05:30")
        tomorrow = f"{day + pd.Timedelta('1D'):%F}"
        model.update(WEATHER[known.start : tomorrow], LOAD[known])
        live = model.predict_dist(WEATHER.loc[tomorrow])
        assert_allclose(day_ahead.loc[tomorrow].quantile(LEVELS), live.quantile(LEVELS), rtol=1e-9)
        assert day_ahead.loc[tomorrow].origin.equals(live.origin)


def test_points_are_compared_on_the_same_rows_by_their_absolute_error(day_ahead):
    vendor = (LOAD["a"] + 3).rename("theirs")
    others = {"vendor": vendor, "ridge": Ridge(), "static": MeanGAMRegressor("temp")}
    table = compare({"ours": day_ahead, **others}, WEATHER, LOAD, cv=CV).table
    assert table.loc["vendor", "crps"] == pytest.approx(3) and np.isnan(
        table.loc["vendor", "log_score"]
    )
    assert table.loc["ours", "crps"] < 1 < table.loc["static", "crps"] < table.loc["ridge", "crps"]
    again = compare({**others, "ours": Forecaster("43h")}, WEATHER, LOAD, cv=CV, origins=GATE).table
    pd.testing.assert_frame_equal(again.loc[table.index], table)


def test_a_regressor_and_a_table_need_no_schedule():
    models = {"ridge": Ridge(), "vendor": LOAD - 2, "static": MeanGAMRegressor("temp")}
    table = compare(models, WEATHER, LOAD, cv=CV).table
    assert table.loc["vendor", "crps"] == pytest.approx(2) and 5 < table.loc["ridge", "crps"] < 8
    assert compare({"vendor": LOAD - 2}, None, LOAD).table["crps"].item() == pytest.approx(2)


def test_a_vendors_gap_is_refused_or_left_out_for_all(day_ahead):
    models = {"ours": day_ahead, "vendor": LOAD[:-24]}
    with pytest.raises(ValueError, match="'vendor' need a value for each row"):
        compare(models, WEATHER, LOAD)
    assert len(compare(models, WEATHER, LOAD, missing="drop").losses) == len(day_ahead) - 24


def test_a_static_model_has_seen_nothing_after_its_origin(day_ahead):
    changed = LOAD.copy()
    changed.loc["2021-10-30 06:00":] += 50
    first, second = (
        backtest(MeanGAMRegressor("temp"), WEATHER, y, cv=CV, origins=GATE) for y in (LOAD, changed)
    )
    assert first.index.equals(day_ahead.index) and first.origin.equals(day_ahead.origin)
    assert_allclose(first.loc[:"2021-10-31"].mean(), second.loc[:"2021-10-31"].mean())
    with pytest.raises(ValueError, match="its delay"):
        backtest(AdaptiveRegressor(MeanGAMRegressor("temp")), WEATHER, LOAD, cv=CV, origins=GATE)


def test_a_horizon_that_falls_short_on_the_long_day_says_so():
    with pytest.raises(ValueError, match=r"2021-10-31 23:00.* at least 43 steps"):
        backtest(Forecaster("42h"), WEATHER, LOAD, cv=CV, origins=GATE)


@pytest.mark.parametrize(
    ("schedule", "origins", "leads"),
    [
        (Schedule("6h", at="03:00", targets=("1h", "3h")), [3, 9, 15, 21], [1, 2]),
        (Schedule(at=["8:00", "20:00"], lag=2, targets=(0, 2)), [6, 18], [2, 3]),
        (Schedule("12h", lag="1h"), [11, 23], range(1, 13)),
    ],
)
def test_the_arguments_say_what_is_known_and_kept(schedule, origins, leads):
    replay = fitted().replay(X[N : N + 72], Y[N : N + 72], origins=schedule)
    assert sorted(set(replay.origin.hour)) == origins
    assert sorted(set(replay.lead / pd.Timedelta("1h"))) == list(leads)


@pytest.mark.parametrize(
    "arguments",
    [{"at": "noon"}, {"at": 10}, {"targets": "tomorrow"}, {"lag": "-1h"}, {"every": "often"}],
)
def test_a_bad_schedule_names_its_argument(arguments):
    with pytest.raises(ValueError, match=f"^{next(iter(arguments))}"):
        Schedule(**arguments)


def test_covariates_are_known_up_to_the_issue_time_and_no_later():
    day_before = WEATHER.index.tz_localize(None).normalize() - pd.Timedelta("1D")

    def issue(clock, error):
        return (WEATHER + error).assign(issued=(day_before + pd.Timedelta(clock)).tz_localize(ZONE))

    model = Forecaster("43h", issued="issued").fit(issue("9h", 0)[:840], LOAD[:840])
    issues = pd.concat([issue("4h", 3)[840:], issue("9h", 0)[840:], issue("11h", -3)[840:]])
    replay = model.replay(issues, LOAD[840:], origins=GATE)
    assert (replay.mean() - LOAD.loc[replay.index])[:24].abs().mean(axis=None) < 1.5
    model.update(issues[issues["issued"] < "2021-10-26 06:00+02:00"], LOAD[840:846])
    live = model.predict_dist(issue("9h", 0).loc["2021-10-27"])
    assert_allclose(replay.loc["2021-10-27"].quantile(LEVELS), live.quantile(LEVELS), rtol=1e-9)


def test_a_timer_that_ignores_the_clock_causes_no_bias_when_that_changes():
    X, y = autumn(n_days=420, start="2020-09-21")
    y["a"] += 30 * (y.index.tz_convert("UTC").hour == 22)
    model = Forecaster("43h").fit(X[:"2021-10-29"], y[:"2021-10-29"])
    replay = model.replay(X["2021-10-30":], y["2021-10-30":], origins=GATE).loc[
        "2021-11-01":"2021-11-04"
    ]
    errors = y.loc[replay.index, "a"] - replay.mean()[:, 0]
    assert errors.groupby(errors.index.hour).mean().abs().max() < 3


def test_the_plot_by_lead_passes_over_the_odd_day_and_counts_the_rest(day_ahead):
    ax = plotting.plot_by_lead(LOAD, day_ahead)
    scores = dict(zip(*ax.lines[0].get_data(), strict=True))
    assert np.isnan(scores[43]) and scores[42] > 0
    assert [bar.get_height() for bar in ax.figure.axes[1].patches][-2:] == [9, 1]


def test_a_past_forecast_is_explained_as_it_was_made():
    model = fitted().update(X[N : N + 30], Y[N : N + 30])
    origin, rows = model.last_time_, slice(N + 30, N + 42)
    then = decompose(model, X[rows])
    model.update(X[N + 30 : N + 200], Y[N + 30 : N + 200])
    pd.testing.assert_frame_equal(decompose(model, origin=origin), then, check_freq=False)
    ax = plotting.plot_decomposition(then, "a", y=Y)
    assert_allclose(ax.lines[-2].get_ydata(), Y["a"][rows] - then["a"].sum(axis=1))
    so_far = plotting.plot_decomposition(then, "a", y=Y[: N + 35]).lines[-2].get_ydata()
    assert np.isnan(so_far).tolist() == [False] * 5 + [True] * 7
    for time in (X.index[N - 2], X.index[N + 300]):
        with pytest.raises(ValueError, match="not among the latest rows"):
            decompose(model, origin=time)


def test_the_parts_are_in_the_series_units_under_a_warp():
    y = np.exp(LOAD / 10) / 1000
    model = Forecaster(12).fit(WEATHER[:-12], y[:-12])
    assert "RootWarp" in repr(model._model.mean_model.transforms)
    parts = decompose(model, WEATHER[-12:])["a"]
    assert_allclose(parts.sum(axis=1), model.predict_dist(WEATHER[-12:]).quantile(0.5)[:, 0])
    assert (
        parts["temp"].abs().max() > 50
        and (np.sign(parts["temp"]) == np.sign(WEATHER["temp"][-12:] - 10)).mean() > 0.8
    )


@pytest.mark.parametrize("step", ["D", "6h"])
def test_each_series_has_its_own_holidays(step, tmp_path):
    holidays = pytest.importorskip("holidays")
    times = pd.date_range("2019", "2022-07-20", freq=step)
    days_off = {
        code: holidays.country_holidays(code, years=range(2019, 2023)) for code in ("FR", "US")
    }
    y = pd.DataFrame(
        np.random.default_rng(0).normal(100, 1, (len(times), 3)), times, ["FR", "US", "none"]
    )
    for code, days in days_off.items():
        y[code] -= 20 * (
            times.normalize().isin(pd.to_datetime(list(days))) | (times.day_of_week > 4)
        )

    model = Forecaster("14D", holidays={"FR": "FR", "US": days_off["US"] if step == "D" else "US"})
    model.fit(None, y[:"2022-07-01"])
    forecast = pd.DataFrame(model.predict(), model.future(), y.columns).resample("D").mean()
    assert_allclose(
        forecast.loc[["2022-07-04", "2022-07-14"]], [[100, 80, 100], [80, 100, 100]], atol=3
    )
    assert_allclose(decompose(model)["FR"].sum(axis=1), model.predict_dist().quantile(0.5)[:, 0])
    if step != "D":
        save(model, tmp_path / "model")
        assert_allclose(load(tmp_path / "model").predict(), model.predict())
    with pytest.raises(ValueError, match="series 'France'"):
        Forecaster(7, holidays={"France": "FR"}).fit(None, y)


@pytest.mark.parametrize("last", ["2019-07-03", "2019-07-05"], ids=["on Thursday", "on Saturday"])
@pytest.mark.parametrize("experts", ["auto", "simple"])
def test_every_expert_knows_the_holidays_of_each_series(experts, last):
    rng = np.random.default_rng(0)
    days = pd.date_range("2016", last)
    off = [*rng.choice(days, 35, replace=False), days[-1] + days.freq]
    y = pd.DataFrame(rng.normal(100, 1, (len(days), 3)), days, ["a", "b", "c"])
    y.loc[days.isin(off), ["a", "b"]] -= 40
    for names in (["a", "b", "c"], ["a", "c"]):
        holidays = {name: off for name in names if name != "c"}
        model = Forecaster(2, holidays=holidays, experts=experts).fit(None, y[names])
        truth = [60] * len(holidays) + [100]
        assert_allclose(model.predict_dist().quantile(0.5)[0], truth, atol=3)


TWO = LOAD.assign(b=3 * LOAD["a"])
ALONE = Forecaster("43h", experts="additive")


def test_a_regressors_columns_are_those_of_y():
    ours = backtest(ALONE, WEATHER, TWO, cv=CV)
    tables = [
        compare({"ours": ours, "ridge": Ridge()}, WEATHER, TWO[order], cv=CV).table["crps"]
        for order in (["a", "b"], ["b", "a"])
    ]
    assert_allclose(*tables)
    gappy = TWO.drop(TWO.index[5]).reindex(TWO.index)
    table = compare({"ours": ours, "ridge": Ridge()}, WEATHER, gappy, cv=CV, missing="drop").table
    assert_allclose(table["crps"], tables[0], rtol=0.01)


def test_a_vendors_several_forecasts_of_a_time_are_found_by_origin():
    ours = fitted().replay(X[N : N + 48], Y[N : N + 48], origins="6h")
    vendor = pd.DataFrame(ours.quantile(0.5), ours.index, ours.names)
    shuffled = vendor.assign(origin=ours.origin)[::-1]
    long = shuffled.melt("origin", var_name="series", ignore_index=False)
    models = {"ours": ours, "in order": vendor, "by origin": shuffled, "long": long}
    once = {
        "own origins": (Y + 1).assign(origin=Y.index[0]),
        "long once": (Y + 1).melt(ignore_index=False),
    }
    losses = compare(models | once, X, Y).losses["crps"]
    assert_allclose(losses[["by origin", "long"]], losses[["in order"] * 2])
    assert_allclose(losses[list(once)], 1 + 1)
    with pytest.raises(ValueError, match="a column called 'origin'"):
        compare({"ours": ours, "sorted": vendor.sort_index()}, X, Y)


@pytest.mark.parametrize("origins", [None, GATE])
def test_a_long_table_is_compared_as_the_wide_one_is(origins):
    wide = WEATHER.assign(warm=WEATHER["temp"] > 10)
    long = wide.join(TWO).rename_axis("time").reset_index().melt(["time", *wide], var_name="site")
    y = long.pop("value")
    by_site = Forecaster("43h", experts="additive", time="time", series="site")
    tables = []
    for model, rows, outcomes in ((ALONE, wide, TWO), (by_site, long, y)):
        ours = backtest(model, rows, outcomes, cv=CV, origins=origins)
        models = {"ours": ours, "vendor": outcomes + 3}
        tables.append(compare(models, rows, outcomes, cv=CV, by="warm").table["crps"])
    assert_allclose(*tables)
    assert_allclose(tables[1].xs("vendor", level="model"), 3 + 3)
    with pytest.raises(ValueError, match="one value at each time"):
        compare({"ours": ours}, long, y, cv=CV, by="site")


def test_a_schedule_reaches_through_a_pipeline_and_a_column_of_times():
    expected = backtest(ALONE, WEATHER, LOAD, cv=CV, origins=GATE)
    piped = make_pipeline(FunctionTransformer(), ALONE)
    assert_allclose(backtest(piped, WEATHER, LOAD, cv=CV, origins=GATE).mean(), expected.mean())
    X, y = WEATHER.reset_index(), LOAD.reset_index(drop=True)
    table = compare({"ours": ALONE, "vendor": y + 3}, X, y, cv=CV, origins=GATE).table
    assert table.loc["vendor", "crps"] == pytest.approx(3)
