"""The same table from any library, with its times in any form, gives the same results."""

import datetime
import zoneinfo
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from hypothesis import given, settings
from hypothesis import strategies as st

from skmvgam import AdaptiveRegressor, MeanGAMRegressor, make_pipeline, metrics
from skmvgam._input.time.stamps import as_times
from skmvgam.model_selection import RollingOriginSplit, compare
from skmvgam.preprocessing import CalendarFeatures
from tests.data import KINDS, make, simulate

X, Y = simulate(400)
X = X.assign(x=X["x"].round(3), g=pd.Categorical(X["g"], ["top", "low", "mid"], ordered=True))
TIMES = {
    "datetime": lambda t: t,
    "seconds": lambda t: t.as_unit("s"),
    "objects": lambda t: pd.Index(t.to_pydatetime(), dtype=object),
    "iso": lambda t: t.strftime("%Y-%m-%dT%H:%M"),
    "slashes": lambda t: t.strftime("%Y/%m/%d %H:%M"),
    "named": lambda t: t.strftime("%d %b %Y %I:%M %p"),
}


def in_library(table, library):
    """With ``x`` as decimals."""
    if library == "pandas":
        return table
    arrow = pytest.importorskip("pyarrow").Table.from_pandas(
        table.assign(x=[Decimal(f"{v:.3f}") for v in table["x"]]), preserve_index=False
    )
    if library == "arrow":
        return arrow
    if library == "arrow-backed":
        return arrow.to_pandas(types_mapper=pd.ArrowDtype)
    if library == "dask":
        return pytest.importorskip("dask.dataframe").from_pandas(table, npartitions=2)
    polars = pytest.importorskip("polars")
    levels = polars.Enum(list(X["g"].cat.categories))
    return polars.from_arrow(arrow).with_columns(polars.col("g").cast(polars.String).cast(levels))


def results(table, order, time):
    cv, y = RollingOriginSplit("2020-02-01", step="40D", time=time), Y.to_numpy()[order]
    model = make_pipeline(
        CalendarFeatures(time), make("mcd", "g + s(x, k=5) + tod", "z", mean_cv=3)
    )
    found = compare({"m": model}, table, y, cv=cv, metrics={"crps": metrics.crps}, n_resamples=20)
    names = list(model.fit(table, y).summary().coefficients["coefficient"])
    return [order[test] for _, test in cv.split(table)], found, names


@pytest.mark.slow
@pytest.mark.parametrize("library", ["pandas", "arrow-backed", "polars", "arrow", "dask"])
@settings(max_examples=5)
@given(form=st.sampled_from(list(TIMES)), seed=st.integers(0, 9))
def test_any_library_and_form_of_time(library, form, seed):
    order = np.random.default_rng(seed).permutation(len(X))
    times = TIMES[form](X.index).to_series(range(len(X)))
    table = X.reset_index().assign(time=times).iloc[order].reset_index(drop=True)
    splits, found, names = results(in_library(table, library), order, "time")
    usual_splits, usual, usual_names = results(X.iloc[order], order, None)
    np.testing.assert_array_equal(np.concatenate(splits), np.concatenate(usual_splits))
    np.testing.assert_allclose(
        *(each.forecasts["m"].interval() for each in (found, usual)), rtol=1e-6
    )
    np.testing.assert_allclose(found.bootstrap("crps"), usual.bootstrap("crps"), rtol=1e-6)
    assert names == usual_names and "g[low]" in names


@pytest.mark.parametrize("form", [*TIMES, "arrow", "periods"])
def test_an_index_of_any_form_never_trains_on_the_future(form):
    if form == "arrow":
        index = X.index.astype(pd.ArrowDtype(pytest.importorskip("pyarrow").timestamp("us")))
    else:
        index = X.index.to_period("h") if form == "periods" else TIMES[form](X.index)
    train, test = next(RollingOriginSplit(300, step=50).split(X.set_axis(index)[::-1]))
    assert X.index[::-1][train].max() < X.index[::-1][test].min()
    model = AdaptiveRegressor(make("mean"), delay="6h").fit(X.set_axis(index), Y.to_numpy())
    assert model.last_time_ == X.index[-1]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2016/06/01", "2016-06-01"),
        ("1 Jun 2016", "2016-06-01"),
        ("01-JUN-2016 13:30:15", "2016-06-01 13:30:15"),
        ("Wed, June 1st, 2016 12am", "2016-06-01"),
        ("20120101 1:00", "2012-01-01 01:00"),
        ("2016-12-31 24:00", "2017-01-01"),
        ("2016.6.1 7:05 UTC", "2016-06-01 07:05Z"),
    ],
)
def test_text_with_one_reading(text, expected):
    assert as_times([text], "t")[0] == pd.Timestamp(expected)


@pytest.mark.parametrize(
    "text", ["03/04/2019", "1 Jun 16", "2016-06-01 24:30", "2016/02/30", "1 Foo 2016"]
)
def test_text_with_none_or_several(text):
    with pytest.raises(ValueError, match="ambiguous|no such time"):
        as_times([text], "t")


@pytest.mark.parametrize(
    ("zone", "in_winter"),
    [
        (tz.tzoffset(None, 7200), 14),
        (datetime.timezone(datetime.timedelta(hours=2), "CEST"), 14),
        (datetime.timezone(datetime.timedelta(hours=1), "CET"), 13),
        (tz.gettz("Europe/Paris"), 13),
        (zoneinfo.ZoneInfo("Europe/Paris"), 13),
        (tz.tzutc(), 12),
    ],
)
def test_fixed_offsets_stay_fixed(zone, in_winter):
    if isinstance(zone, tz.tzfile) and pd.__version__ < "3":
        pytest.skip("pandas 2 cannot read every system's zone files through dateutil")
    summer = pd.DataFrame(index=pd.date_range("2024-07-01 12:00", periods=2, tz=zone))
    calendar = CalendarFeatures().fit(summer)
    assert calendar.transform(summer)["tod"].iloc[0] == 12
    winter = pd.DataFrame(index=pd.DatetimeIndex(["2025-01-01 12:00"], tz="UTC"))
    assert calendar.transform(winter)["tod"].item() == in_winter
    with pytest.raises(ValueError, match="no zone.*naive_tz"):
        calendar.transform(winter.tz_localize(None))


@pytest.mark.parametrize(
    "step", [pd.Timedelta(days=7), datetime.timedelta(7), np.timedelta64(7, "D")]
)
def test_whole_days_follow_the_local_clock(step):
    table = pd.DataFrame(
        index=pd.date_range("2024-03-01", "2024-04-12", freq="h", tz="Europe/London")
    )
    assert {
        table.index[t[0]].hour for _, t in RollingOriginSplit("2024-03-25", step=step).split(table)
    } == {0}


def test_a_period_is_a_start():
    days = pd.period_range("2024-01-01", periods=60, freq="D")
    assert RollingOriginSplit(days[30], step="7D").get_n_splits(pd.DataFrame(index=days)) == 5


def holidays_found(holidays):
    year = pd.DataFrame(index=pd.date_range("2023-01-01", "2023-12-31", tz="America/New_York"))
    found = CalendarFeatures(holidays=holidays).fit_transform(year)
    return list(found.index[found["daytype"] == "Holiday"].strftime("%m-%d"))


@pytest.mark.parametrize(
    "holidays",
    [
        lambda: (day for day in ["2023-12-25"]),
        lambda: {datetime.date(2023, 12, 25)},
        lambda: datetime.date(2023, 12, 25),
        lambda: np.array(["2023-12-25"], "M8[D]"),
        lambda: pd.Series(["25 Dec 2023"]),
        lambda: [pd.Timestamp("2023-12-25", tz="UTC")],
        lambda: [pd.Timestamp("2023-12-26 03:00", tz="UTC")],
    ],
)
def test_holidays_from_any_iterable(holidays):
    assert holidays_found(holidays()) == ["12-25"]


def test_holidays_that_need_more_said():
    with pytest.raises(ValueError, match="column of dates"):
        holidays_found(pd.DataFrame({"ds": ["2023-12-25"]}))
    pytest.importorskip("holidays")
    assert holidays_found("GB") == holidays_found("GB-ENG")
    assert "04-10" in holidays_found("GB-ENG") and "07-04" in holidays_found("US")
    assert "10-03" in holidays_found("DE")


@pytest.mark.parametrize("first", [CalendarFeatures(), MeanGAMRegressor("z")])
def test_set_output_keeps_columns_by_name(first):
    model = make_pipeline(first, make("mcd", "x", "1")).set_output(transform="pandas").fit(X, Y)
    np.testing.assert_array_equal(model.predict(X.assign(more=1).iloc[:, ::-1]), model.predict(X))
    with pytest.raises(ValueError, match="no column 'x'"):
        model.predict(X.drop(columns="x").assign(price=100.0))


def test_columns_of_two_levels():
    wide = pd.concat({"load": Y, "temp": X[["x", "z", "noise"]].set_axis(list(Y), axis=1)}, axis=1)
    flat = wide["temp"].add_prefix("temp_")
    model = make_pipeline(CalendarFeatures(), make("mcd", "tod + s(temp_{y}, k=5)", "temp_a"))
    expected = model.fit(flat, Y).score(flat, Y)
    assert model.fit(wide[["temp"]], wide["load"]).score(wide[["temp"]], Y) == expected
    clash = pd.DataFrame(
        np.eye(9)[:, :2], columns=pd.MultiIndex.from_tuples([("a_b", "c"), ("a", "b_c")])
    )
    with pytest.raises(ValueError, match="duplicated"):
        MeanGAMRegressor("a_b_c").fit(clash, np.arange(9.0))


def test_a_structured_array_has_names():
    records = X[["x", "z"]].to_records(index=False)
    assert list(MeanGAMRegressor("z").fit(records, Y).feature_names_in_) == ["x", "z"]


@pytest.mark.parametrize("kind", KINDS)
def test_stray_levels_are_named(kind):
    strays = X.assign(g=X["g"].astype(str).mask(X["z"] > 0.5, "Low ").mask(X["z"] < -0.5, "low"))
    with pytest.raises(ValueError, match="'Low ', 'low', which are spelt almost alike"):
        make(kind).fit(strays, Y)


def test_the_responses_that_are_named_for_removal_are_enough():
    y = Y.assign(d=Y["a"], e=0.9 * Y["a"] + Y["b"], f=Y["c"] - Y["b"])
    with pytest.raises(ValueError, match="Leave out 'd', 'e', 'f';"):
        make("mean").fit(X, y)


@pytest.mark.parametrize("kind", KINDS)
def test_predict_can_return_the_standard_deviation(kind):
    model = make_pipeline(make(kind)).fit(X, Y["a"])
    mean, std = model.predict(X, return_std=True)
    np.testing.assert_array_equal(mean, model.predict(X))
    np.testing.assert_array_equal(std, model.predict_dist(X).std()[:, 0])
