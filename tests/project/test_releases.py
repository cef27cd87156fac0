"""A program written for an earlier release keeps working, with the same results."""

import json

import numpy as np
import pytest

from tests.releases.record import FOLDER, forecast_of, signatures

CURRENT = signatures()


def recorded(file):
    return [
        pytest.param(name, value, id=f"{path.parent.name}-{name}")
        for path in sorted(FOLDER.glob(f"*/{file}.json"))
        for name, value in json.loads(path.read_text("utf-8")).items()
    ]


@pytest.mark.parametrize(("name", "released"), recorded("signatures"))
def test_a_released_call_still_means_the_same(name, released):
    """Parameters keep their names, places and defaults. A new one has a default."""
    assert name in CURRENT
    current, released = CURRENT[name] or [], released or []
    positional = [p for p in released if p[1] != "KEYWORD_ONLY" and p[1] != "VAR_KEYWORD"]
    assert current[: len(positional)] == positional
    assert all(parameter in current for parameter in released)
    assert all(parameter[2] is not None for parameter in current if parameter not in released)


@pytest.mark.parametrize(("name", "released"), recorded("forecasts"))
def test_a_released_model_still_gives_its_forecast(name, released):
    for quantity, values in forecast_of(name).items():
        np.testing.assert_allclose(
            np.ravel(values), released[quantity], 1e-7, 1e-7, err_msg=quantity
        )
