"""Lags go by time, and use only what was known."""

import numpy as np
import pandas as pd
import pytest

from skmvgam.preprocessing import make_lags

HOURS = pd.date_range("2021-03-26", periods=120, freq="h", tz="Europe/Berlin")
FRAME = pd.DataFrame({"a": np.arange(120.0), "b c": np.arange(120.0) ** 2}, HOURS)


def test_lags_are_elapsed_time_across_gaps_clock_changes_and_any_order():
    gappy = FRAME.drop(HOURS[10:13]).sample(frac=1, random_state=0)
    lagged = make_lags(gappy, ["24h", pd.Timedelta("90min")])
    assert list(lagged) == ["lag24h_a", "lag24h_b c", "lag90min_a", "lag90min_b c"]
    expected = (gappy["a"] - 24).where(lambda v: v.isin(gappy["a"]))
    pd.testing.assert_series_equal(lagged["lag24h_a"], expected, check_names=False)
    assert lagged["lag90min_a"].isna().all()


def test_future_rows_use_what_their_issue_knew():
    gappy, at = FRAME.drop(HOURS[60:70]), HOURS[-1] + pd.to_timedelta([1, 7], "h")
    gappy.iloc[-9, 0] = np.nan
    issue = HOURS[-3]
    made = make_lags(gappy["a"], "1D", "6h", at=at, issued=issue, delay="2h")
    known = gappy["a"][: issue - pd.Timedelta("2h")].dropna()
    weights = 0.5 ** ((issue - known.index) / pd.Timedelta("6h"))
    np.testing.assert_allclose(made["ewm6h_a"], np.average(known, weights=weights))
    assert made["lag1D_a"].tolist() == [96, 102] and made.index.equals(at)
    rows = pd.DataFrame({"when": issue}, at)
    for issued in ("when", rows["when"], [issue] * 2):
        other = make_lags(gappy["a"], "1D", "6h", at=rows, issued=issued, delay=2)
        pd.testing.assert_frame_equal(other, made)


def test_times_may_be_a_column():
    table = FRAME.reset_index(names="time")
    made = make_lags(table, "2h", "1h", delay="1h")
    assert made.index.equals(table.index)
    np.testing.assert_array_equal(made, make_lags(FRAME, "2h", "1h", delay="1h"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lags": ["1h"], "delay": "2h"}, "lag 1h would not have been known.*is 2h"),
        ({"lags": ["24h"], "issued": HOURS[0]}, "lag 24h would not have been known in 95"),
        ({"lags": [24]}, "positive duration"),
        ({"lags": ["0h"]}, "positive duration"),
        ({}, "at least one"),
        ({"lags": ["1h", "1h"]}, "duplicated names"),
        ({"lags": "1h", "issued": HOURS[5]}, "issue time after"),
        ({"lags": "1h", "issued": HOURS[:5]}, "issued has 5 times"),
        ({"lags": "1h", "at": HOURS.tz_localize(None)}, "no time zone"),
        ({"lags": "1h", "frame": FRAME.iloc[[0, 1, 1]]}, "is repeated"),
        ({"lags": "1h", "frame": FRAME.reset_index(drop=True)}, "no DatetimeIndex"),
        ({"lags": "1h", "frame": FRAME.assign(a="x")}, "'a' must be numeric"),
    ],
)
def test_what_cannot_be_known_or_read_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        make_lags(**{"frame": FRAME} | arguments)


def test_a_running_mean_has_the_rows_own_value_only_if_that_is_asked_for():
    changed = FRAME.copy()
    changed.iloc[50] += 1
    for delay, first_moved in (None, 51), (0, 50), (3, 53):
        before, after = (make_lags(each, halflives="3h", delay=delay) for each in (FRAME, changed))
        assert np.flatnonzero((before - after).abs().max(axis=1) > 0)[0] == first_moved


def test_a_day_follows_the_local_clock_and_24_hours_do_not():
    noon = pd.DatetimeIndex(["2021-03-28 12:00"], tz=HOURS.tz)  # clocks went forward that night
    now = FRAME["a"][noon].item()
    lags = make_lags(FRAME["a"], ["1D", "24h"], at=noon)
    assert (now - lags).to_numpy().tolist() == [[23, 24]]
    for delay, age in ("1D", 23), ("24h", 24):
        latest = make_lags(FRAME["a"], halflives="1s", at=noon, delay=delay)
        assert now - latest.to_numpy().item() == pytest.approx(age)


def test_a_bare_m_is_not_taken_for_minutes_between_daily_rows():
    with pytest.raises(ValueError, match="For months, write 'MS'"):
        make_lags(FRAME.resample("D").mean(), "1m")


def test_a_code_is_a_gap():
    coded, blank = (FRAME.mask(FRAME == 50, value) for value in (-999, np.nan))
    with pytest.warns(UserWarning, match="'a' has 1 code"):
        pd.testing.assert_frame_equal(make_lags(coded, "1h", "6h"), make_lags(blank, "1h", "6h"))
