"""The extra columns of CalendarFeatures."""

import pandas as pd
import pytest

from skmvgam.preprocessing import CalendarFeatures

HOLIDAYS = ["2024-11-28", "2024-12-25", "2025-01-01", "2025-01-07"]


def features(times, **options):
    calendar = CalendarFeatures(holidays=HOLIDAYS, extra="all", **options)
    return calendar.fit_transform(pd.DataFrame(index=times))


@pytest.mark.parametrize(
    ("column", "days"),
    [
        ("bridge", ["11-29", "01-06"]),
        ("before_holiday", ["11-27", "12-24", "12-31", "01-06"]),
        ("after_holiday", ["11-29", "12-26", "01-02", "01-08"]),
        ("christmas", ["12-24", "12-26", "12-27", "12-30", "12-31", "01-02"]),
    ],
)
def test_the_days_that_are_marked(column, days):
    table = features(pd.date_range("2024-11-20", "2025-01-15", freq="h", tz="America/Chicago"))
    assert table.index[table[column] == 1].strftime("%m-%d").unique().tolist() == days


@pytest.mark.parametrize("frequency", ["MS", "ME"])
def test_holidays_are_counted_in_each_month(frequency):
    table = features(pd.date_range("2024-10-01", periods=5, freq=frequency))
    assert table["n_holidays"].tolist() == [0, 1, 1, 2, 0]


def test_a_week_may_be_stamped_by_either_end():
    sundays = pd.date_range("2024-11-24", periods=3, freq="W")
    assert features(sundays, stamp="start")["n_holidays"].tolist() == [1, 0, 0]
    assert features(sundays)["n_holidays"].tolist() == [0, 1, 0]
    assert features(sundays, stamp="end")["n_holidays"].tolist() == [0, 1, 0]
