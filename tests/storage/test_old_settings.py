"""A stored model keeps the settings that it was fitted with, though the defaults have changed."""

from pathlib import Path

import pandas as pd
import pytest
from sklearn.base import clone

from skmvgam import load
from tests.data import assert_same_forecast
from tests.stored_models.behaviour import X, Y

FOLDER = Path(__file__).parents[1] / "stored_models"
#: Written by release 0.3, with default arguments.
DEFAULTS = FOLDER / "defaults_of_0.3"


@pytest.mark.parametrize("name", ["mean", "shash", "smooths", "selector"])
def test_a_clone_fits_the_same_model_again(name):
    stored = load(FOLDER / "format3" / f"{name}.skmvgam")
    assert_same_forecast(clone(stored).fit(X, Y).predict_dist(X), stored.predict_dist(X), rtol=1e-4)


def test_a_trackers_day_stays_elapsed_time_and_its_default_estimator_is_written_out():
    tracker = load(DEFAULTS / "tracker.skmvgam")
    assert tracker.delay == "24h"
    assert (tracker.estimator.mean_cv, tracker.estimator.shrinkage) == (None, None)


@pytest.mark.parametrize(
    ("country", "day", "column", "stored", "now"),
    [
        ("GB", "2023-04-10", "daytype", "Mon", "Holiday"),
        ("IL", "2023-12-31", "christmas", 0, 1),  # a Sunday
    ],
)
def test_a_calendar_keeps_the_days_that_its_model_learnt_from(country, day, column, stored, now):
    pytest.importorskip("holidays")
    calendar = load(DEFAULTS / f"{country}.skmvgam")
    days = pd.DataFrame(index=pd.date_range("2023-01-01", "2023-12-31"))
    assert calendar.transform(days).loc[day, column] == stored
    assert clone(calendar).fit_transform(days).loc[day, column] == now
