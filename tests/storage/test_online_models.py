"""A stored forecaster or tracker goes on learning as it would have in the release that saved it."""

import json

import pytest

from skmvgam import load
from tests.storage.test_storage import assert_holds
from tests.stored_models.month import CASES, FOLDER, month_of

MONTHS = json.loads((FOLDER / "months.json").read_text("utf-8"))


@pytest.mark.parametrize("name", CASES)
def test_a_month_of_updates_gives_the_forecasts_of_release_0_3(name):
    file, rows = CASES[name]
    assert_holds(month_of(load(file), *rows), MONTHS[name], name)
