"""A stored forecaster or tracker goes on learning as it would have in the release that saved it."""

import dataclasses
import json
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from conftest import SHARED
from skmvgam import Forecaster, load, save
from skmvgam._utils.schema import SCHEMAS
from skmvgam.inspection import screened
from skmvgam.metrics import crps
from tests.data import stream
from tests.storage.test_storage import assert_holds
from tests.storage.test_stored_format import CURRENT, objects, read, write
from tests.stored_models.month import CASES, FOLDER, N_DAYS, hours, month_of

MONTHS = json.loads((FOLDER / "months.json").read_text("utf-8"))
ONLINE = ("skmvgam._adaptive", "skmvgam._forecaster")
#: These say what the stored numbers mean, or guard against rounding. They are no defaults.
DEFINITIONS = {
    *("CHANGES", "COVARIATES", "DAYS", "HOLIDAY", "LEVEL", "REST", "SEASON", "SUNDAY"),
    *("DAY", "_KIND_OF_DAY", "_YEAR"),
    *("_LEVELS", "_SCORES"),  # the 90% interval, by which a scale is measured
    *("_IRRATIONALS", "_FOLD", "_KEPT_BITS", "_MULTIPLIERS"),  # which rows and draws are taken
    *("LEVELS", "MEDIAN", "SCORES", "_N_POINTS"),  # at which the experts give their quantiles
    *("_MOST_SEASONS", "_DAYS_IN_YEAR", "_ZERO", "PARTS", "N_PERIODS", "_EDGE"),
    *("MAX_SCORE", "TINY", "NEVER", "_LEAST_LOSS", "_RIDGE", "_ROUNDING"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_month_of_updates_gives_the_forecasts_of_release_0_3(name):
    """That release took a stuck meter to stay so for certain. With bounds, it learnt from that."""
    file, rows = CASES[name]
    found = month_of(load(file), *rows)
    when_stuck = {"hourly": [6, 7], "capped": range(6, N_DAYS)}.get(name, [])
    for day in np.delete(np.arange(N_DAYS), when_stuck):
        assert_holds(found[f"day {day}"], MONTHS[name][f"day {day}"], name)
    if not when_stuck:
        assert_holds(found["replay"], MONTHS[name]["replay"], name)


@pytest.mark.filterwarnings("ignore:The (meter|series|covariate)")
def test_a_forecaster_of_release_0_3_gains_the_screens():
    file, (X, y) = CASES["hourly"]
    flat = y[:24].copy()
    flat.iloc[-10:, 0], flat.iloc[3, 1] = 0, -999
    model = load(file).update(X[:24], flat)
    assert screened(model)["reason"].value_counts().to_dict() == {"stuck": 10, "code": 1}
    low, high = model.predict_dist(X[24:48]).select(["a"]).interval(0.9)
    assert (low == 0).all() and (high > 80).all()
    assert (model.withdraw(flat.index[-10:], "a").predict(X[24:48]) > 80).all()


def test_a_tracker_of_release_0_3_takes_late_values_of_the_rows_that_follow():
    file, (X, y) = CASES["adaptive"]
    late = load(file).update(X[:40], y[:40].assign(b=np.nan)).update(X[:40], y[:40])
    assert_allclose(late.predict(X[40:44]), load(file).update(X[:40], y[:40]).predict(X[40:44]))


def changed(value):
    """Another value for a number, or for an array or a tuple of them. Others stay as they are."""
    if isinstance(value, tuple):
        items = map(changed, value)
        return value._make(items) if hasattr(value, "_make") else tuple(items)
    if isinstance(value, bool):
        return not value
    if isinstance(value, int):
        return value + 1 + value // 4
    return value * 0.75 if isinstance(value, float | np.ndarray) else value


@pytest.fixture
def other_defaults(monkeypatch):
    """Change every constant of the two packages, and the default of every field that they store."""
    modules = [module for name, module in sys.modules.items() if name.startswith(ONLINE)]
    for module in modules:
        for name, value in list(vars(module).items()):
            if name.isupper() and name not in DEFINITIONS:
                monkeypatch.setattr(module, name, changed(value))
    for cls in (schema.cls for schema in SCHEMAS.values() if not schema.is_estimator):
        if cls.__module__.startswith(ONLINE):
            function = cls.__init__ if dataclasses.is_dataclass(cls) else cls.__new__
            monkeypatch.setattr(function, "__defaults__", changed(function.__defaults__))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_no_default_reaches_a_stored_model(name, tmp_path, request):
    file, rows = CASES[name]
    save(load(file), tmp_path / "model")
    before = month_of(load(tmp_path / "model"), *rows)
    request.getfixturevalue("other_defaults")
    assert_holds(month_of(load(tmp_path / "model"), *rows), before, name)


@pytest.mark.filterwarnings("ignore:The (meter|series|covariate)")
@pytest.mark.parametrize("experts", ["auto", "forest"])
def test_no_default_reaches_a_stored_pool(experts, tmp_path, request):
    X, y = (table[:500] for table in hours())
    save(Forecaster(3, experts=experts).fit(X[:300], y[:300]), tmp_path / "model")

    def outcome():
        return load(tmp_path / "model").replay(X[300:], y[300:]).quantile([0.1, 0.5])

    before = outcome()
    request.getfixturevalue("other_defaults")
    assert_allclose(outcome(), before, rtol=1e-9)


def test_a_forecaster_of_release_0_3_is_a_pool_of_one():
    model = load(CASES["hourly"][0])
    assert model.experts == "additive" and list(model.weights_.index) == ["additive"]
    assert (model.weights_ == 1).all(axis=None)


def test_other_defaults_do_reach_a_new_fit_but_no_migration(tmp_path, request):
    X, y = (table[:250] for table in hours())
    file, _ = CASES["issued"]

    def outcome():
        save(load(file), tmp_path / "model")
        return Forecaster(3).fit(X[:-3], y[:-3]).predict(X[-3:]), read(tmp_path / "model")

    fitted, migrated = outcome()
    request.getfixturevalue("other_defaults")
    refitted, migrated_again = outcome()
    assert np.abs(refitted - fitted).min() > 1e-6
    assert migrated_again == migrated


@pytest.mark.parametrize(
    ("kind", "edit", "message"),
    [
        ("CorrectionState", lambda a: a["totals"]["items"].pop(), "lacks the running mean"),
        ("FeatureSet", lambda a: a["at_target"]["items"].pop(0), "features differ"),
        ("FeatureSet", lambda a: a["components"]["items"].insert(0, "other"), "is damaged"),
    ],
)
def test_a_state_that_does_not_fit_its_features_is_refused(kind, edit, message, tmp_path):
    document, data = read(CURRENT / "forecaster.skmvgam")
    edit(next(node for node in objects(document, set()) if node["type"] == kind)["arguments"])
    write(tmp_path / "model", document, data)
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "model")


IN_RELEASE_0_2 = """
import pandas as pd, skmvgam
X, y, n, formulas, delay = pd.read_pickle("tables")
model = skmvgam.AdaptiveRegressor(skmvgam.MCDCovarianceRegressor(**formulas), delay=delay)
skmvgam.save(model.fit(X[:n], y[:n]), "model")
dist = model.replay(X[n:], y[n:])
found = (skmvgam.__version__, dist.mean(), dist.std(), skmvgam.metrics.crps(y[n:], dist))
pd.to_pickle(found, "found")
"""


def beside_release_0_2(folder, X, y, n, formulas, delay=1):
    """Fit there, and replay both there and here. Return the means' distances and the CRPS ratio."""
    command = ["git", "archive", "-o", folder / "release", "fef9acd", "skmvgam"]
    if subprocess.run(command, cwd=Path(__file__).parents[2]).returncode:
        pytest.skip("needs the history of the repository")
    with tarfile.open(folder / "release") as archive:
        archive.extractall(folder, filter="data")
    pd.to_pickle((X, y, n, formulas, delay), folder / "tables")
    subprocess.run([sys.executable, "-c", IN_RELEASE_0_2], cwd=folder, check=True)

    version, means, stds, old_crps = pd.read_pickle(folder / "found")
    assert version.startswith("0.2")
    dist = load(folder / "model").replay(X[n:], y[n:])
    return np.abs(dist.mean() - means) / stds, crps(y[n:], dist) / old_crps


@pytest.mark.shared
@pytest.mark.slow
def test_the_tracker_of_release_0_2_keeps_its_first_day_and_its_month_on_real_demand(tmp_path):
    table = pd.read_csv(SHARED / "data" / "us14" / "table.csv.gz", parse_dates=["time"])
    table = table.set_index("time")["2018-06":"2019-06"]
    y = table[["ISNE", "MISO", "SOCO"]]
    formulas = {
        "mean": "daytype + s(tod, k=12) + s(doy, k=8) + s(temp_{y}) + s(temps_{y})",
        "variance": "s(tod, k=6)",
    }
    X, n = table.drop(columns=y.columns), len(table[:"2019-05"])
    distances, ratio = beside_release_0_2(tmp_path, X, y, n, formulas, delay="24h")
    assert distances[:24].mean() < 0.15
    assert ratio < 1.08


@pytest.mark.slow
@pytest.mark.parametrize(("step", "n"), [("D", 365), ("MS", 120), ("h", 30)])
def test_it_gains_no_bias_on_long_steps_and_learns_on_from_few_rows(step, n, tmp_path):
    X, y = stream(n + 100, step, d=6, persistence=0.9)
    _, ratio = beside_release_0_2(tmp_path, X, y, n, {"mean": "s(x, k=5)", "variance": "1"})
    assert ratio < 1.12
