"""Time, peak memory and test score of skmvgam and its peers, on the same work in the same run.

Each job has a process of its own, whose peak memory includes Python and the data. Needs Unix.
"""

import argparse
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

sys.path.insert(1, str(Path(__file__).resolve().parent.parent))

from jobs import SECTIONS
from work import CACHE, Missing, Result

from skmvgam.inspection import calibration
from skmvgam.metrics import log_score
from skmvgam.model_selection import compare

EARLIER = "SKMVGAM_BENCHMARK_EARLIER"


def work(section: str, job: str, path: Path) -> None:
    try:
        result = SECTIONS[section][job]()
    except (Missing, FileNotFoundError) as error:
        path.write_bytes(pickle.dumps(f"missing: {getattr(error, 'filename', 'not installed')}"))
        return
    if result.forecast is not None:
        result.log_score = log_score(result.y, result.forecast)
    if EARLIER in os.environ:  # the present code could not read another commit's forecast
        result.forecast = None
    path.write_bytes(pickle.dumps(result))


def measure(
    section: str, job: str, limit: float, source: str | None = None
) -> tuple[Result | str, float]:
    """A job's result, or why there is none, and its peak memory in GB.

    ``source`` is a folder that holds another version of skmvgam to run it with.
    """
    environment = os.environ | ({"PYTHONPATH": source, EARLIER: "1"} if source else {})
    with tempfile.TemporaryDirectory() as folder:
        path, log = Path(folder, "result"), Path(folder, "log")
        command = [sys.executable, __file__, "--job", section, job, str(path)]
        with log.open("w") as output:
            process = subprocess.Popen(
                command, stdout=output, stderr=output, start_new_session=True, env=environment
            )
        deadline, finished = time.monotonic() + limit, 0
        try:
            while not finished and time.monotonic() < deadline:
                time.sleep(0.2)
                finished, _, usage = os.wait4(process.pid, os.WNOHANG)
        finally:
            if not finished:
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        if not finished:
            return f"did not finish in {limit:.0f} s", float("nan")
        gigabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
        if not path.exists():
            return f"failed: {(log.read_text().splitlines() or ['killed'])[-1][:150]}", gigabytes
        return pickle.loads(path.read_bytes()), gigabytes


def kept(section: str, job: str, limit: float, folder: Path | None) -> tuple[Result | str, float]:
    """As `measure`, unless the folder has that job's result already."""
    path = folder and folder / f"{section}, {job}.pickle"
    if path and path.exists():
        return pickle.loads(path.read_bytes())
    measured = measure(section, job, limit)
    if path and isinstance(measured[0], Result):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(measured))
    return measured


def run_section(section: str, limit: float, skip: list[str], keep: Path | None) -> None:
    rows: dict[str, dict[str, Any]] = {}
    forecasts = {}
    for job in (job for job in SECTIONS[section] if job not in skip):
        print(f"{section}: {job}", file=sys.stderr)
        result, gigabytes = kept(section, job, limit, keep)
        if isinstance(result, str):
            rows[job] = {"note": result}
            continue
        rows[job] = {"seconds": result.seconds, "peak GB": gigabytes, "note": result.note}
        rows[job]["test log score"] = result.log_score
        rows[job] |= result.figures
        if result.forecast is not None:
            forecasts[job], y = result.forecast, result.y
    columns = ["seconds", "ratio to first", "peak GB", "test log score"]
    table = pd.DataFrame.from_dict(rows, orient="index")
    table = table.reindex(columns=list(dict.fromkeys([*columns, *table])))
    table["ratio to first"] = table["seconds"] / table["seconds"].iloc[0]
    table = table.dropna(axis=1, how="all")
    print(f"\n{section}\n{table.to_string(float_format='%.6g', na_rep='')}", flush=True)
    if (
        section.startswith(("contest", "tracking"))
        and "skmvgam" in forecasts
        and len(forecasts) > 1
    ):
        comparison = compare(forecasts, y, y, n_jobs=2)
        covered = {job: calibration(y, dist) for job, dist in forecasts.items()}
        for job, table in covered.items():
            comparison.table.loc[job, ["least_0.9", "most_0.9", "coverage_0.99"]] = (
                *table["coverage_0.9"].agg(["min", "max"]),
                table["coverage_0.99"].mean(),
            )
        print(f"\n{comparison}\n\nLog score minus skmvgam's, with 95% intervals")
        print(
            comparison.differences(baseline="skmvgam").round(3).to_string(index=False), flush=True
        )


def run_against(
    commit: str, sections: list[str], limit: float, skip: list[str], repeats: int
) -> None:
    """Each job with an earlier commit's code and the present one, in turn. The best run counts."""
    root, runs = Path(__file__).resolve().parents[2], []
    with tempfile.TemporaryDirectory() as source:
        archive = subprocess.check_output(["git", "-C", root, "archive", commit, "skmvgam"])
        subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
        jobs = [(s, job) for s in sections for job in SECTIONS[s] if job not in skip]
        for (section, job), _, code in product(jobs, range(repeats), (commit, "now")):
            print(f"{section}: {job}, {code}", file=sys.stderr)
            result, gigabytes = measure(section, job, limit, None if code == "now" else source)
            if note := result if isinstance(result, str) else result.note:
                print(f"  {note}", file=sys.stderr)
            figures = (
                [None] * 3
                if isinstance(result, str)
                else [result.seconds, gigabytes, result.log_score]
            )
            runs.append([section, job, code, *figures])
    columns = ["section", "job", "code", "seconds", "peak GB", "test log score"]
    table = (
        pd.DataFrame(runs, columns=columns)
        .groupby(columns[:3], sort=False)
        .min()
        .unstack(sort=False)
    )
    table["seconds", "ratio"] = table["seconds", "now"] / table["seconds", commit]
    print(table[columns[3:]].to_string(float_format="%.3f", na_rep=""))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"by default all of: {', '.join(SECTIONS)}")
    parser.add_argument("--limit", type=float, default=3600, help="seconds allowed for each job")
    parser.add_argument("--skip", nargs="*", default=[], help="jobs to leave out")
    parser.add_argument("--keep", type=Path, help="a folder of results, so that a run can resume")
    parser.add_argument(
        "--against", metavar="COMMIT", help="run each job beside this commit's code"
    )
    parser.add_argument("--repeats", type=int, default=3, help="runs of each job, with --against")
    parser.add_argument("--job", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        work(arguments.job[0], arguments.job[1], Path(arguments.job[2]))
    elif unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    elif arguments.against:
        sections = arguments.sections or list(SECTIONS)
        run_against(arguments.against, sections, arguments.limit, arguments.skip, arguments.repeats)
    else:
        with tempfile.TemporaryDirectory() as folder:
            os.environ.setdefault(CACHE, folder)
            for section in arguments.sections or SECTIONS:
                run_section(section, arguments.limit, arguments.skip, arguments.keep)


if __name__ == "__main__":
    main()
