"""The code in the README and the manual runs, and so do the examples."""

import io
import os
import re
import runpy
import subprocess
import sys
from contextlib import chdir, redirect_stdout
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest

pytestmark = pytest.mark.slow
pytest.importorskip("matplotlib")
ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.S | re.M)
PAGES = [
    pytest.param(
        page,
        id=page.name,
        marks=[pytest.mark.shared] if "fetch_" in page.read_text("utf-8") else [],
    )
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]


def numbers(text):
    return [float(number) for number in re.findall(r"\d+\.?\d*", text)]


@pytest.mark.parametrize("page", PAGES)
def test_a_pages_code_runs_and_writes_its_pictures(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    code = "\n".join(BLOCK.findall(text))
    assert "skmvgam._" not in code
    if "skmvgam.extend" in code:  # it registers classes, which other tests must not meet
        subprocess.run([sys.executable, "-W", "error", "-c", code], check=True)
    else:
        exec(compile(code, page.name, "exec"), {})
    if shown := re.search(r"^```\n\n```text\n(.*?)^```", text, re.S | re.M):
        assert numbers(capsys.readouterr().out) == pytest.approx(numbers(shown[1]), rel=0.005)
    assert {path.name for path in tmp_path.glob("*.png")} == set(
        re.findall(r"\((?:docs/)?images/(\w+\.png)", text)
    )


def launch(script, folder, *arguments):
    """Return what an example prints in a process of its own."""
    command = [sys.executable, str(ROOT / "examples" / script), *arguments]
    environment = os.environ | {"PYTHONUTF8": "1"}
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, encoding="utf-8", check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def run(script, folder, *arguments):
    """As `launch`, in this process, which saves the seconds of importing."""
    argv = mock.patch.object(sys, "argv", [script, *arguments])
    with chdir(folder), argv, redirect_stdout(io.StringIO()) as output:
        runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")
    return output.getvalue()


def test_regional_forecast_beats_a_constant_covariance(tmp_path):
    output = run("regional_forecast.py", tmp_path)
    assert float(re.search(r"interval \S+ to (\S+)\)", output)[1]) < 0
    assert len(list(tmp_path.rglob("*.png"))) == 8


def test_a_raw_table_is_plotted_in_under_ten_lines(tmp_path):
    run("raw_table.py", tmp_path)
    assert (tmp_path / "raw_table.png").exists()
    assert len((ROOT / "examples" / "raw_table.py").read_text("utf-8").splitlines()) < 10


@pytest.mark.shared
def test_explain_us14(tmp_path):
    assert "+5 °C" in run("explain_us14.py", tmp_path)
    assert len(list(tmp_path.rglob("*.png"))) == 3


@pytest.mark.shared
def test_the_daily_job_can_run_twice_and_after_a_missed_day(tmp_path):
    launch("daily_forecast.py", tmp_path, "fit", "2018-03-01")
    days = "2018-03-02", "2018-03-04", "2018-03-04"
    lines = launch("daily_forecast.py", tmp_path, "morning", *days).splitlines()
    assert len(lines) == 3 and lines[1] == lines[2]
    table = pd.read_csv(next(tmp_path.rglob("*03-04.csv")), header=[0, 1], index_col=0)
    assert table.shape == (35, 55) and table.notna().all(axis=None)


def test_dask_cluster(tmp_path):
    pytest.importorskip("distributed")
    assert "Backtest log score" in launch("dask_cluster.py", tmp_path)


@pytest.mark.filterwarnings("ignore::UserWarning")  # 70 days are too few for the paper's formula
def test_the_study_resumes(tmp_path, monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # workers would each spend seconds on imports
    arguments = ["--days", "70", "--regions", "2", "--steps", "20"]
    run("paper_study.py", tmp_path, *arguments)
    folder = tmp_path / "output" / "paper_study" / "simulated"
    table = pd.read_csv(folder / "regions.csv")
    assert len(table) == 13 and table.notna().all(axis=None)
    shapes = pd.read_csv(folder / "pareto_shapes.csv", index_col=0)
    assert (
        shapes.shape == (2, 2) and 0.001 <= shapes.min(axis=None) < 0.05
    )  # most errors are normal
    lost = next(folder.rglob("Full t *.joblib"))
    kept = {path: path.stat().st_mtime_ns for path in folder.rglob("*.joblib") if path != lost}
    lost.unlink()
    run("paper_study.py", tmp_path, *arguments)
    assert lost.exists() and kept == {path: path.stat().st_mtime_ns for path in kept}
    pd.testing.assert_frame_equal(pd.read_csv(folder / "regions.csv"), table)


def test_the_benchmark_reports_a_missing_peer(tmp_path, monkeypatch):
    pytest.importorskip("resource")
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "missing: not installed" in launch(
        "benchmarks/run.py", tmp_path, "paper-mean", "--skip", "skmvgam"
    )
