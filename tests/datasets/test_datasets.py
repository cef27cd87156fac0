"""The simulator, and the download and cache of the real data."""

import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pytest

from conftest import SHARED
from skmvgam.datasets import _cache, fetch_nyiso_load, fetch_us_demand, make_net_demand
from skmvgam.inspection import calibration


def test_the_simulator_is_seeded_and_draws_from_its_truth():
    data = make_net_demand(400, n_regions=4, random_state=1)
    pd.testing.assert_frame_equal(data.y, make_net_demand(400, n_regions=4, random_state=1).y)
    assert not data.y.equals(make_net_demand(400, n_regions=4, random_state=2).y)
    np.testing.assert_array_equal(data.X["lag_R02"][48:], data.y["R02"][:-48])
    white = np.linalg.solve(
        np.linalg.cholesky(data.truth.cov()), (data.y.to_numpy() - data.truth.mean())[..., None]
    )
    np.testing.assert_allclose(np.cov(white[..., 0].T), np.eye(4), atol=0.03)
    assert calibration(data.y, data.truth)["ks"].max() < 0.015
    assert np.ptp(data.truth.corr()[:, 0, 1]) > 0.4


@pytest.mark.shared
def test_the_real_table_is_rebuilt_from_a_read_only_cache():
    expected = pd.read_csv(SHARED / "data" / "us14" / "table.csv.gz")
    frame = fetch_us_demand(SHARED / "data" / "us14" / "raw").frame
    assert list(frame["time"]) == list(pd.to_datetime(expected["time"]))
    frame = frame.astype({"dow": str, "daytype": str})
    pd.testing.assert_frame_equal(frame.iloc[:, 1:], expected.iloc[:, 1:], check_dtype=False)


@pytest.mark.shared
def test_new_york_has_each_hour_once_with_a_forecast_from_the_day_before():
    data = fetch_nyiso_load(SHARED / "data" / "nyiso11" / "raw", download_if_missing=False)
    hours = pd.date_range("2018-01-01 06:00", "2020-01-01 04:00", freq="h", tz="UTC")
    assert list(data.X.index) == list(data.y.index) == list(hours)
    lead = (data.X.index - data.X["issued"]) / pd.Timedelta("1h")
    assert (lead.min(), lead.max()) == (12, 35) and data.frame.shape == (17519, 28)
    assert (data.y["N.Y.C."].iloc[0], data.X["forecast_N.Y.C."].iloc[0]) == (5905.7, 5540)
    assert data.X[["tod", "daytype"]].iloc[0].tolist() == [1, "Holiday"]


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A loopback server with one good file, and one that does not match its checksum."""
    (tmp_path / "good.csv").write_text("a,b")
    (tmp_path / "bad.csv").write_text("changed")
    checksums = dict.fromkeys(["good.csv", "bad.csv"], hashlib.sha256(b"a,b").hexdigest())
    monkeypatch.setattr(_cache, "_checksums", lambda: checksums)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
    ) as http:
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{http.server_port}/"
        http.shutdown()


def test_downloads_are_checked_and_cached(server, tmp_path):
    cache = tmp_path / "new" / "cache"
    assert _cache.cached_file("good.csv", server, cache, True).read_text() == "a,b"
    with pytest.raises(OSError, match="checksum"):
        _cache.cached_file("bad.csv", server, cache, True)
    (tmp_path / "good.csv").unlink()
    assert list(cache.iterdir()) == [_cache.cached_file("good.csv", server, cache, True)]
    (cache / "good.csv").write_text("edited")
    with pytest.raises(OSError, match="Delete it"):
        _cache.cached_file("good.csv", server, cache, True)


def test_offline_with_no_cache_says_what_to_do(tmp_path, monkeypatch):
    def offline(*args, **kwargs):
        raise OSError("no network")

    monkeypatch.setattr(_cache, "fetch_file", offline)
    monkeypatch.setenv("SKMVGAM_DATA", str(tmp_path))
    with pytest.raises(OSError, match="no network.*ISNE.csv.*SKMVGAM_DATA.*make_net_demand"):
        fetch_us_demand()
    with pytest.raises(OSError, match="no network.*PGscen/306500d.*/Actual/load_actual"):
        fetch_nyiso_load()
