"""Calendar covariates."""

import pandas as pd
import pytest

from skmvgam.preprocessing import CalendarFeatures

UTC = pd.DataFrame(
    {"load": 1.0}, index=pd.date_range("2021-10-30 23:00", periods=4, freq="h", tz="UTC")
)


def test_the_clock_is_local_across_a_change():
    features = CalendarFeatures(tz="Europe/London").fit_transform(UTC)
    assert list(features["tod"]) == [0, 1, 1, 2]
    assert set(features["dow"]) == {"Sun"} and set(features["doy"]) == {304}
    naive = CalendarFeatures(tz="Europe/London", naive_tz="UTC").fit_transform(
        UTC.tz_localize(None)
    )
    assert list(naive["tod"]) == [0, 1, 1, 2]


def test_new_rows_keep_the_training_zone_and_origin():
    calendar = CalendarFeatures().fit(UTC.tz_convert("Asia/Kolkata"))
    later = calendar.transform(UTC.shift(1461, freq="D"))
    assert later["tod"].iloc[0] == 4.5
    assert later["trend"].iloc[0] == pytest.approx(4)
    assert list(later.columns) == list(calendar.get_feature_names_out())


def test_polars_times_keep_their_zone():
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame({"time": list(UTC.index.to_pydatetime())})
    frame = frame.with_columns(polars.col("time").dt.convert_time_zone("Europe/London"))
    assert list(CalendarFeatures("time").fit_transform(frame)["tod"]) == [0, 1, 1, 2]


def test_holidays_by_country_and_subdivision():
    pytest.importorskip("holidays")
    days = pd.DataFrame({"day": ["2024-01-01", "2024-01-02", "2024-01-03"]})
    for code, expected in (("GB-ENG", "Tue"), ("GB-SCT", "Holiday")):
        assert list(CalendarFeatures("day", holidays=code).fit_transform(days)["daytype"]) == [
            "Holiday",
            expected,
            "Wed",
        ]
    with pytest.raises(ValueError, match="No holidays are known"):
        CalendarFeatures("day", holidays="Atlantis").fit(days)


def test_bad_input():
    with pytest.raises(ValueError, match="Unknown time zone"):
        CalendarFeatures(tz="Europe/Londn").fit(UTC)
    with pytest.raises(ValueError, match="already has.*'tod'"):
        CalendarFeatures().fit_transform(UTC.assign(tod=0))
    with pytest.raises(ValueError, match="ambiguous"):
        CalendarFeatures(holidays=["03/04/2019"]).fit(UTC)


def test_text_with_offsets_needs_a_zone():
    text = pd.DataFrame({"t": ["2024-07-04T22:30-04:00"]})
    with pytest.raises(ValueError, match="Set tz"):
        CalendarFeatures("t").fit(text)
    assert CalendarFeatures("t", tz="America/New_York").fit_transform(text)["tod"][0] == 22.5


def test_a_holidays_object_and_a_dateutil_zone():
    calendar = CalendarFeatures(holidays=pytest.importorskip("holidays").US())
    days = pd.date_range("2024-07-03", periods=2, tz="dateutil/America/New_York")
    assert list(calendar.fit_transform(pd.DataFrame(index=days))["daytype"]) == ["Wed", "Holiday"]
