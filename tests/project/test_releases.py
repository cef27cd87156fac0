"""A program written for an earlier release keeps working, with the same results."""

import json
from functools import cache

import numpy as np
import pytest

from tests.releases import record
from tests.releases.record import FOLDER, signatures

CURRENT = signatures()
#: The tracker of 0.2 ignored the lead, and a new fit no longer makes one. What "auto" chooses may
#: be corrected, and a tracker leaves more training rows open than that of 0.3 did.
#: Stored models are held to their exact forecasts in tests/storage.
MAY_DIFFER = {"0.3.0-tracked", "0.2.0-tracked", "0.3.0-shrunk", "0.3.0-forecaster"}
#: The defaults that were wrong. The changelog says how to have each one back.
NEW_DEFAULTS = {
    "skmvgam.GaussianCopulaMarginals.__init__": "shrinkage",
    "skmvgam.MCDCovarianceRegressor.__init__": "shrinkage",
    "skmvgam.Forecaster.__init__": "bounds",
    "skmvgam.MeanGAMRegressor.__init__": "cv",
    "skmvgam.TemporalCopula.__init__": "dependence",
    "skmvgam.preprocessing.make_lags": "delay",
}


@cache
def forecast_of(name):
    """After the changelog's steps: None for each "auto" that gained folds or shrinkage in 0.4."""
    endings = {"foreign mean": ("shrinkage",), "shrunk": ("cv",)}.get(name, ("cv", "shrinkage"))
    given = record.models()[name].get_params().items()
    steps = {k: None for k, v in given if k.endswith(endings) and v == "auto"}
    return record.forecast_of(name, steps | {k: "additive" for k, _ in given if k == "experts"})


def assert_much_the_same(found, released):
    """The means differ by a small part of the spread, and the spreads by a small share."""
    spread = np.array(released["std"])
    assert (np.abs(np.ravel(found["mean"]) - released["mean"]) < 0.25 * spread).all()
    np.testing.assert_allclose(np.ravel(found["std"]), spread, rtol=0.15)
    np.testing.assert_allclose(np.ravel(found["corr"]), released["corr"], atol=0.15)


def recorded(file):
    return [
        pytest.param(name, value, id=f"{path.parent.name}-{name}")
        for path in sorted(FOLDER.glob(f"*/{file}.json"))
        for name, value in json.loads(path.read_text("utf-8")).items()
    ]


@pytest.mark.parametrize(("name", "released"), recorded("signatures"))
def test_a_released_call_still_means_the_same(name, released):
    """Parameters keep their names, places and defaults. A new one has a default, and a
    required one may gain one."""
    assert name in CURRENT
    current, released = CURRENT[name] or [], released or []
    defaults = {p[0]: p for p in current if p[0] == NEW_DEFAULTS.get(name)}
    defaults |= {p[0]: p for p in current if [*p[:2], None] in released}
    released = [[*p[:2], defaults.get(p[0], p)[2]] for p in released]
    positional = [p for p in released if p[1] != "KEYWORD_ONLY" and p[1] != "VAR_KEYWORD"]
    assert current[: len(positional)] == positional
    assert all(parameter in current for parameter in released)
    assert all(parameter[2] is not None for parameter in current if parameter not in released)


@pytest.mark.parametrize(("name", "released"), recorded("forecasts"))
def test_a_released_model_still_gives_its_forecast(name, released, request):
    case = request.node.callspec.id
    found = forecast_of(name) if case < "0.4" else record.forecast_of(name)
    if case in MAY_DIFFER:
        assert_much_the_same(found, released)
        return
    for quantity, values in found.items():
        np.testing.assert_allclose(
            np.ravel(values), released[quantity], 1e-7, 1e-7, err_msg=quantity
        )
