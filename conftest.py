"""Set-up that the tests and the docstring examples share."""

import os
import socket
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from skmvgam._utils.schema import SCHEMAS

#: Real data and reference results that may not be redistributed. Tests that need them skip.
SHARED = Path(os.environ.get("SKMVGAM_SHARED", Path(__file__).parent.parent / "shared"))
RAW = sorted(SHARED.glob("data/*/raw/*.csv"))

#: The quick tier: the core claims of the package, without the slow tests of these files.
QUICK = {
    "test_calendar",
    "test_correction",
    "test_derivatives",
    "test_distributions",
    "test_formula",
    "test_input",
    "test_labels",
    "test_lags",
    "test_layout",
    "test_linalg",
    "test_margins",
    "test_mean",
    "test_metrics",
    "test_mgcv_agreement",
    "test_model_selection",
    "test_path_arrays",
    "test_releases",
    "test_selection",
    "test_step_control",
}

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=15,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)  # before -m selects by marker
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.stem in QUICK and not item.get_closest_marker("slow"):
            item.add_marker(pytest.mark.quick)
        if item.get_closest_marker("shared") or ".fetch_" in item.name:
            item.add_marker(pytest.mark.skipif(not RAW, reason="needs the real data"))
        if item.get_closest_marker("explain") or item.name.endswith("_explain.explain"):
            missing = find_spec("interpret_community") is None
            item.add_marker(pytest.mark.skipif(missing, reason="needs the explain extra"))


@pytest.fixture(autouse=True, scope="session")
def _filled_cache(tmp_path_factory):
    """One folder with the raw files of every data set, as a user's cache would have."""
    folder = tmp_path_factory.mktemp("cache")
    for file in RAW:
        (folder / file.name).symlink_to(file.resolve())
    os.environ["SKMVGAM_DATA"] = str(folder)


@pytest.fixture(autouse=True)
def _loopback_only(monkeypatch):
    """No test may reach the internet."""
    resolve = socket.getaddrinfo

    def local_only(host, *args, **kwargs):
        if host not in (None, "", "localhost", "127.0.0.1", "::1"):
            raise OSError(f"tests may not reach {host}")
        return resolve(host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", local_only)


@pytest.fixture(autouse=True)
def _forget_example_classes():
    """A docstring's class would otherwise count as one that the package stores."""
    yield
    for name in [name for name in SCHEMAS if name.startswith("example.")]:
        del SCHEMAS[name]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
