"""The benchmark reads a user's untidy CSV file, or says what to do."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

TASKS = runpy.run_path(str(Path(__file__).parents[2] / "examples/benchmarks/tasks.py"))
ZONE = "Europe/Berlin"
HOURS = pd.date_range("2023-10-27", periods=120, freq="h", tz=ZONE)
ZONED = pd.DataFrame({"north": np.arange(120) + 0.5}, HOURS)
UTC = ZONED.tz_convert(None)
DAY_FIRST = "%d/%m/%Y %H:%M"


def read(folder, text, zone=None, is_local=False, form="ISO8601", series="north"):
    path = folder / "load.csv"
    path.write_text(text)
    table = TASKS["read_table"](path, zone, is_local, form)
    return TASKS["task_of"]("load", table, [series], "2023-10-30", 6, 2).y


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (ZONED.to_csv(), {}),
        (ZONED.tz_localize(None).to_csv(), {"is_local": True}),
        (UTC.to_csv(date_format=DAY_FIRST), {"form": DAY_FIRST}),
        (UTC.to_csv(sep=";", decimal=","), {}),
        (UTC.to_csv(sep=";"), {}),
        (pd.concat([UTC, UTC[:2]]).to_csv() + ",\n", {}),
    ],
    ids=["offsets", "local", "day first", "decimal commas", "semicolons", "copies and blanks"],
)
def test_every_row_is_read_at_its_time(tmp_path, text, options):
    y = read(tmp_path, text, ZONE, **options)
    assert list(y.index) == list(HOURS)
    assert list(y["north"]) == list(ZONED["north"])


@pytest.mark.parametrize(
    ("text", "series", "message"),
    [
        (ZONED.to_csv(), "north", "--tz"),
        (ZONED.tz_localize(None).to_csv(), "north", "2023-10-29 02:00.*--local"),
        (UTC.to_csv(date_format=DAY_FIRST), "north", "--format"),
        (UTC.to_csv().replace("22:00", "21:53", 1), "north", "21:53:00, are off"),
        (UTC.to_csv(), "nroth", "--series from .*north"),
    ],
    ids=["offsets", "local", "day first", "off the grid", "typo"],
)
def test_a_refusal_names_its_remedy(tmp_path, text, series, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text, series=series)
