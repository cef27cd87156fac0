"""What a model file may hold, and who may read it."""

import json
import os
import zipfile

import holidays
import pandas as pd
import pytest

import skmvgam
from skmvgam.preprocessing import CalendarFeatures

MODEL = skmvgam.MeanGAMRegressor("x0").fit([[0], [1], [2], [3]], [0.0, 1.1, 1.9, 3.0])


def year(number):
    return pd.DataFrame({"x": 0.0}, pd.date_range(f"{number}-01-01", f"{number}-12-31"))


def test_a_private_file_is_never_open_to_others(tmp_path, monkeypatch):
    path = tmp_path / "model.skmvgam"
    skmvgam.save(MODEL, path)
    path.chmod(0o600)
    modes = []
    monkeypatch.setattr(os, "fsync", lambda file: modes.append(os.fstat(file).st_mode & 0o777))
    skmvgam.save(MODEL, path)
    assert modes == [0o600]


@pytest.mark.parametrize(
    "calendar",
    [
        holidays.Norway(include_sundays=True),
        holidays.Sweden(include_sundays=False),
        holidays.NYSE(),
    ],
)
def test_a_calendar_keeps_its_own_options(calendar, tmp_path):
    features = CalendarFeatures(holidays=calendar).fit(year(2023))
    skmvgam.save(features, tmp_path / "calendar")
    loaded = skmvgam.load(tmp_path / "calendar")
    assert loaded.transform(year(2025)).equals(features.transform(year(2025)))


def test_a_calendar_whose_rules_were_changed_is_refused(tmp_path):
    calendar = holidays.US()
    calendar.special_public_holidays = {2027: (3, 4, "Jubilee")}
    with pytest.raises(TypeError, match="cannot store"):
        skmvgam.save(CalendarFeatures(holidays=calendar).fit(year(2023)), tmp_path / "calendar")


@pytest.mark.parametrize(("kind", "message"), [("list", "has an id"), ("Pipeline", "max_bytes")])
def test_parts_that_double_at_each_level_are_refused(kind, message, tmp_path):
    path = tmp_path / "model.skmvgam"
    skmvgam.save(MODEL, path)
    with zipfile.ZipFile(path) as archive:
        document, arrays = json.loads(archive.read("model.json")), archive.read("arrays.bin")
    node = 0
    for number in range(1000, 1040):
        items = [node, node and {"type": "same", "id": number - 1}]
        node = {"type": kind, "arguments": {}, "id": number, "items": items}
    document["model"]["extras"]["note"] = node
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("model.json", json.dumps(document))
        archive.writestr("arrays.bin", arrays)
    with pytest.raises(ValueError, match=message):
        skmvgam.load(path)
