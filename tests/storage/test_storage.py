"""Stored models."""

import json
import math
import os
import pickle
import struct
import subprocess
import sys
import tracemalloc
import warnings
import zipfile
from datetime import timedelta, timezone
from pathlib import Path
from zoneinfo import ZoneInfo

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmvgam import MCDCovarianceRegressor, load, predict_dist, save
from skmvgam._storage import files, migrations
from skmvgam.model_selection import RollingOriginSplit
from skmvgam.preprocessing import CalendarFeatures
from tests.data import make
from tests.releases.record import numbers_of
from tests.stored_models.behaviour import STANDARD, X, Y, behaviour_of
from tests.stored_models.make_fixtures import fitted, models

FOLDER = Path(__file__).parents[1] / "stored_models"
FIXTURES = sorted(FOLDER.glob("format*/*.skmvgam"))
KALMAN_TRACKERS = [
    FOLDER / "format2" / "adaptive.skmvgam",
    FOLDER / "format3" / "adaptive_of_format2.skmvgam",
]


@pytest.fixture
def path(tmp_path):
    save(make("mean").fit(X, Y), tmp_path / "model")
    return tmp_path / "model"


def rewrite(path, edit):
    with zipfile.ZipFile(path) as archive:
        text, data = archive.read("model.json").decode(), archive.read("arrays.bin")
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("model.json", edit(text))
        archive.writestr("arrays.bin", data)


@pytest.mark.parametrize("name", models())
def test_a_model_comes_back_whole(name, tmp_path):
    model, later = fitted(name), X.shift(freq="800D")
    save(model, tmp_path / "model")
    joblib.dump(model, tmp_path / "dump")
    for copy in (
        load(tmp_path / "model"),
        joblib.load(tmp_path / "dump"),
        pickle.loads(pickle.dumps(model)),
    ):
        np.testing.assert_array_equal(
            *(predict_dist(each, later).logpdf(Y.to_numpy()) for each in (copy, model))
        )
        assert (repr(copy), str(copy.summary())) == (repr(model), str(model.summary()))
        assert vars(copy).keys() == vars(model).keys()
        if name == "pipeline":
            pd.testing.assert_frame_equal(copy[-1].path_, model[-1].path_)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        refitted = clone(load(tmp_path / "model")).fit(X, Y)
    assert refitted.score(later, Y.to_numpy()) == model.score(later, Y.to_numpy())


def assert_holds(found, expected, where):
    """Everything recorded is still there. A later release may add to it."""
    if isinstance(expected, dict):
        for name, value in expected.items():
            assert_holds(found[name], value, f"{where}: {name}")
        return
    close = [pytest.approx(v, rel=1e-8, abs=1e-10) if type(v) is float else v for v in expected]
    assert found == close, where


def with_shapes_on_their_own_scale(table):
    """Release 0.1 showed the logit of a Pareto shape, and tested that against zero."""
    for i in (i for i, name in enumerate(table["parameter"]) if name.endswith("tail_shape")):
        share = 1 / (1 + math.exp(-table["estimate"][i]))
        table["estimate"][i] = 0.001 + 0.489 * share
        table["se"][i] *= 0.489 * share * (1 - share)
        table["z"][i] = table["p"][i] = None


def without_corrections(found, expected):
    """Release 0.2's tracker comes back close to what it was, and its fitted model exactly so."""
    distances = np.subtract(found["mean"], expected["mean"]) / expected["std"]
    assert np.abs(distances).mean() < 0.15
    np.testing.assert_allclose(found["std"], expected["std"], rtol=0.1)
    corrected = [*numbers_of(STANDARD[:3], Y[:3]), "replay", "notes"]
    return {name: value for name, value in expected.items() if name not in corrected}


@pytest.mark.parametrize("file", FIXTURES, ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_a_file_of_any_format_gives_the_same_forecasts_summary_and_plots(file):
    expected = json.loads((file.parent / "behaviour.json").read_text("utf-8"))[file.stem]
    found = behaviour_of(load(file))
    if file.parent.name == "format1":
        found["notes"] = [note for note in found["notes"] if "raise n_steps" not in note]
        with_shapes_on_their_own_scale(expected["coefficients"])
    if file in KALMAN_TRACKERS:
        expected = without_corrections(found, expected)
    assert_holds(found, expected, file.stem)


def test_the_current_format_has_fixtures():
    current = {f.stem for f in FIXTURES if f.parent.name == f"format{files.FORMAT_VERSION}"}
    others = {
        "along_time",
        "forecaster",
        "forecaster_of_regressor",
        "forecaster_of_forest",
        "forecaster_of_own_expert",
        "chronos",
        "forecaster_of_flat_series",
        "adaptive_of_format2",
        "slow_and_joined",
    }
    assert current == {*models(), *others}


def test_migrations_run_in_order_from_the_files_own_version(path, monkeypatch):
    def append(text):
        def migration(node):
            if node["type"] == "MeanGAMRegressor":
                assert "extras" in node  # which format 1 does not have
                node["arguments"]["formula"] += text

        return migration

    now, oldest = migrations.FORMAT_VERSION, FIXTURES[0].with_stem("mean")
    formulas = load(path).formula, load(oldest).formula
    later = {now + 1: append(" + second"), now: append(" + first")}
    monkeypatch.setattr(migrations, "MIGRATIONS", later | migrations.MIGRATIONS)
    for module in (migrations, files):
        monkeypatch.setattr(module, "FORMAT_VERSION", now + 2)
    assert (load(path).formula, load(oldest).formula) == tuple(
        f"{f} + first + second" for f in formulas
    )
    rewrite(path, lambda text: json.dumps(json.loads(text) | {"format_version": now + 1}))
    assert load(path).formula == f"{formulas[0]} + second"


def test_routing_requests_are_kept(tmp_path):
    with config_context(enable_metadata_routing=True):
        save(make("mcd").set_fit_request(sample_weight="w").fit(X, Y), tmp_path / "model")
    assert load(tmp_path / "model").get_metadata_routing().fit.requests == {"sample_weight": "w"}


@pytest.mark.slow
def test_another_process_predicts_identically(path):
    X.to_pickle(path.with_name("X"))
    code = "import skmvgam, numpy, pandas\n"
    code += "numpy.save('p', skmvgam.load('model').predict(pandas.read_pickle('X')))"
    subprocess.run([sys.executable, "-c", code], cwd=path.parent, check=True)
    np.testing.assert_array_equal(
        np.load(path.with_name("p.npy")), make("mean").fit(X, Y).predict(X)
    )


def test_what_cannot_be_saved_leaves_the_old_file(path):
    before, numbers = path.read_bytes(), X[["x"]]
    for foreign in (
        MCDCovarianceRegressor(Ridge()),
        make_pipeline(StandardScaler(), MCDCovarianceRegressor()),
    ):
        with pytest.raises(TypeError, match="(Ridge|StandardScaler).*joblib"):
            save(foreign.fit(numbers, Y), path)
    with pytest.raises(NotFittedError):
        save(make("mcd"), path)
    assert path.read_bytes() == before


def test_an_interrupted_save_leaves_the_old_file_and_no_litter(path, monkeypatch):
    def interrupt(descriptor):
        raise KeyboardInterrupt

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        save(make("mcd").fit(X, Y), path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_damage_anywhere_is_noticed_or_harmless(path):
    whole, expected = path.read_bytes(), load(path).predict(X[:3])
    for size in (0, 3, 100, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="truncated|not a skmvgam"):
            load(path)
    path.write_bytes(whole + b"more")
    with pytest.raises(ValueError, match="extra bytes"):
        load(path)
    for at in [*range(0, len(whole), 211), *range(len(whole) - 140, len(whole))]:
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            model = load(path)
        except ValueError as error:
            assert str(path) in str(error)
        else:
            np.testing.assert_array_equal(model.predict(X[:3]), expected)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: json.dumps(json.loads(text) | {"format_version": 99}), "version 99.*newer"),
        (lambda text: text + " " * 2_000_000, "too large.*max_bytes"),
        (
            lambda text: text.replace('"shape": [', '"shape": [1000000000000, '),
            "larger than the data",
        ),
        (
            lambda text: text.replace('"MeanGAMRegressor"', '"os.system"'),
            "unknown type 'os.system'",
        ),
        (lambda text: text.replace('"<f8"', '"O"'), "unknown type or shape"),
        (lambda text: text.replace('"edf_"', '"predict"'), "lacks the field.*edf_"),
        (lambda text: text.replace('"extras": {', '"extras": {"predict": 1'), "'predict' is not"),
        (lambda text: "[" * 100_000, "damaged"),
    ],
)
def test_bad_files_are_refused(path, edit, message):
    rewrite(path, edit)
    with pytest.raises(ValueError, match=message):
        load(path, max_bytes=1_000_000)


def test_a_pickle_is_not_opened(path):
    path.write_bytes(pickle.dumps(make("mean")))
    with pytest.raises(ValueError, match="not a skmvgam model file"):
        load(path)


def calendars():
    holidays = pytest.importorskip("holidays")
    changed = holidays.US(subdiv="CA", observed=False, years=2020)
    changed.pop("2020-07-04")
    changed.append({"2031-05-05": "Works outing"})
    return [holidays.US(), changed, holidays.FR() + holidays.NL(), holidays.NYSE(), "GB-SCT"]


@pytest.mark.slow
@settings(max_examples=12)
@given(
    number=st.integers(0, 4),
    zone=st.sampled_from(
        ["Europe/Paris", ZoneInfo("Asia/Tokyo"), timezone(timedelta(hours=2), "CEST")]
    ),
    step=st.sampled_from(
        [
            "30D",
            timedelta(30),
            pd.DateOffset(months=1, normalize=True),
            pd.offsets.MonthBegin(),
            pd.offsets.BDay(20),
        ]
    ),
)
def test_whatever_is_saved_behaves_the_same_in_later_years(tmp_path_factory, number, zone, step):
    cv = RollingOriginSplit(pd.Period("2020-04-01"), step=step, gap=np.timedelta64(1, "D"))
    calendar, X_zoned = (
        CalendarFeatures(tz=zone, holidays=calendars()[number]),
        X.tz_localize("UTC"),
    )
    model = make_pipeline(calendar, make("selector", cv=cv)).fit(X_zoned, Y.to_numpy())
    save(model, file := tmp_path_factory.mktemp("saved") / "model")
    back, days = load(file), pd.date_range("2020", "2032", tz="UTC")
    later = X.iloc[np.arange(len(days)) % len(X)].set_axis(days)
    pd.testing.assert_frame_equal(back[0].transform(later), model[0].transform(later))
    np.testing.assert_array_equal(back.predict(later), model.predict(later))
    for ours, theirs in zip(back[1].cv.split(X_zoned), cv.split(X_zoned), strict=True):
        np.testing.assert_array_equal(ours[1], theirs[1])


def test_what_would_come_back_changed_is_refused(path):
    class Fridays(dict):
        def __contains__(self, day):
            return day.weekday() == 4

    model = make("mean").fit(X, Y)
    for value in (Fridays(), pd.offsets.CustomBusinessDay(holidays=["2020-05-01"])):
        model.note = value
        with pytest.raises(TypeError, match="cannot store"):
            save(model, path)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs pipes")
def test_only_a_regular_file_is_replaced(path):
    os.mkfifo(pipe := path.with_name("pipe"))
    for target in (pipe, path.parent):
        with pytest.raises(OSError, match="not a regular file"):
            save(load(path), target)
    assert pipe.is_fifo()


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2])
def test_a_stated_size_is_not_taken_on_trust(path, method):
    with zipfile.ZipFile(path, "w", method) as archive:
        archive.writestr("model.json", bytes(20_000_000))
    data = bytearray(path.read_bytes())
    struct.pack_into("<I", data, data.rfind(b"PK\x01\x02") + 24, 100)
    path.write_bytes(data)
    tracemalloc.start()
    with pytest.raises(ValueError, match="damaged"):
        load(path, max_bytes=10_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1_000_000


@settings(max_examples=150)
@given(
    st.sampled_from(FIXTURES),
    st.lists(st.tuples(st.floats(-0.02, 0.999), st.integers(1, 255)), min_size=1, max_size=3),
)
def test_random_bytes_load_the_same_or_are_refused(tmp_path_factory, file, changes):
    data, copy = bytearray(file.read_bytes()), tmp_path_factory.getbasetemp() / "changed"
    for place, bits in changes:
        data[int(place * len(data))] ^= bits
    copy.write_bytes(data)
    try:
        model = load(copy, max_bytes=len(data))
    except ValueError as error:
        assert str(copy) in str(error)
    else:
        assert joblib.hash(model) == joblib.hash(load(file))
