"""The time layer: steps, durations, periods and cutoffs, over zones, clock changes and gaps."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skmvgam._input.time.cutoffs import cutoffs_of
from skmvgam._input.time.cycle import Seasons
from skmvgam._input.time.durations import Duration, read_duration
from skmvgam._input.time.finding import find_times, read_times
from skmvgam._input.time.frequencies import period_labels, read_frequency
from skmvgam._input.time.stamps import HOUR, microseconds
from skmvgam._input.time.steps import Step

ZONES = [None, "UTC", "Europe/London", "America/New_York", "Australia/Sydney", "Asia/Kolkata"]
FREQUENCIES = ["5min", "15min", "h", "3h", "D", "B", "W-MON", "14D", "MS", "ME", "QS", "QE", "YS"]


@st.composite
def grids(draw, frequencies=FREQUENCIES):
    """A regular run of times, which starts near a clock change, and the positions that are kept."""
    start = draw(st.sampled_from(["2021-03-12", "2021-03-27", "2021-10-02", "2021-10-30"]))
    frequency = draw(st.sampled_from(frequencies))
    times = pd.date_range(start, periods=80, freq=frequency, tz=draw(st.sampled_from(ZONES)))
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    kept = np.flatnonzero(rng.uniform(size=80) > draw(st.sampled_from([0, 0.1, 0.3])))
    return times, kept


@settings(max_examples=150)
@given(grids())
def test_the_step_is_found_in_spite_of_gaps_and_order(grid):
    times, kept = grid
    step = Step.of(times[kept][::-1])
    counts, are_uneven = step.between(times[kept])
    assert (counts == np.diff(kept)).all()
    assert not are_uneven.any()
    assert (step.shift(times[:1], np.arange(80)) == times).all()


@settings(max_examples=60)
@given(grids(), st.integers(1, 5))
def test_a_whole_number_as_the_delay_counts_steps_with_or_without_rows(grid, delay):
    times, kept = grid
    cutoffs = cutoffs_of(times[kept], times[kept], delay, Step.of(times))
    latest = np.searchsorted(microseconds(times), cutoffs, side="right") - 1
    assert (latest == np.maximum(kept - delay, -1)).all()


@settings(max_examples=60)
@given(grids(["15min", "h", "3h", "D"]), st.sampled_from(["1h", "6h", "1D", "W", "MS", "QS"]))
def test_periods_are_those_of_resample(grid, by):
    times, kept = grid
    times = times[kept]
    counts = pd.Series(1, times).resample(by).sum()
    labels = period_labels(times, read_frequency("by", by, anchored=True))
    assert labels.value_counts().to_dict() == counts[counts > 0].to_dict()


@given(grids(["h"]))
def test_seasons_follow_the_local_clock(grid):
    times, _ = grid
    seasons = Seasons.of(Duration(days=1), Step.of(times), 24)
    assert (seasons.at(times) == times.hour).all()


@pytest.mark.parametrize(
    ("spellings", "expected"),
    [
        (["2MS", "2 months", "2ME", "P2M", pd.DateOffset(months=2)], Duration(months=2)),
        (["1Y", "4QS", "1 year", pd.offsets.YearBegin()], Duration(months=12)),
        (["7D", "1W", "7 days", pd.Timedelta(days=7), datetime.timedelta(7)], Duration(days=7)),
        (["2B", "2 business days", pd.offsets.BusinessDay(2)], Duration(business_days=2)),
        (["90min", "1.5h", "1h30min", "01:30:00", "PT1H30M"], Duration(microseconds=1.5 * HOUR)),
        (["2ms"], Duration(microseconds=2000)),
    ],
)
def test_spellings_of_a_duration(spellings, expected):
    assert [read_duration("delay", each) for each in spellings] == [expected] * len(spellings)


@pytest.mark.parametrize("value", ["24", "-1h", "soon", "1.5B", 2.5, None, "2Ms", pd.NaT])
def test_what_is_no_duration_is_named(value):
    with pytest.raises(ValueError, match="delay must be a positive duration"):
        read_duration("delay", value)


@given(grids(["h"]), st.integers(1, 9))
def test_days_keep_the_hour_and_hours_keep_their_length(grid, n_days):
    times, _ = grid
    noons = times[times.hour == 12]
    assert (Duration(days=n_days).shift(noons).hour == 12).all()
    later = read_duration("lag", f"{24 * n_days}h").shift(noons)
    assert (later - noons == pd.Timedelta(days=n_days)).all()


HOURS = pd.date_range("2024-03-30", periods=60, freq="h", tz="Europe/Paris")
TABLES = {
    "index": pd.DataFrame({"x": 1.0}, HOURS),
    "column": pd.DataFrame({"when": HOURS, "x": 1.0}),
    "text with offsets": pd.DataFrame({"when": HOURS.astype(str), "x": 1.0}),
    "objects": pd.DataFrame({"when": pd.Series(HOURS.to_pydatetime(), dtype=object)}),
    "level": pd.DataFrame({"when": HOURS, "site": "a", "x": 1.0}).set_index(["site", "when"]),
    "polars": pl.DataFrame({"when": HOURS.to_pydatetime().tolist(), "x": np.ones(60)}),
}


@pytest.mark.parametrize("name", TABLES)
def test_times_are_found_wherever_they_are(name):
    assert (read_times(TABLES[name]) == HOURS).all()


def test_issue_times_are_never_the_rows_own():
    table = pd.DataFrame({"target": HOURS.astype(str), "issued": HOURS - pd.Timedelta("6h")})
    assert (read_times(table, issued="issued") == HOURS).all()
    assert find_times(table[["issued"]], issued="issued") is None


def test_two_columns_of_times_are_named():
    with pytest.raises(ValueError, match="'start' and 'end'|'start', 'end'"):
        read_times(pd.DataFrame({"start": HOURS, "end": HOURS}))
