"""Dask clusters, and interrupts."""

import os
import signal
import subprocess
import sys
import threading
import time

import joblib
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skmvgam import Forecaster, load
from skmvgam._model.covariance import equations
from skmvgam._utils import parallel as _parallel
from skmvgam.model_selection import backtest
from tests.data import assert_same_forecast, make, simulate

pytestmark = pytest.mark.slow
X, Y = simulate(1200)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


JOBS = {
    "fit": lambda: make("mcd", family="t", mean_cv=3).fit(X, Y).predict_dist(X),
    "selection": lambda: make("selector", cv=3).fit(X, Y).predict_dist(X),
    "forecaster": lambda: Forecaster(6).fit(X[:-6], Y[:-6]).predict_dist(X[-6:]),
    "backtest": lambda: backtest(make("copula"), X, Y, cv=6),
}


def tasks_run(client):
    """How many tasks of each kind the scheduler has seen."""
    return client.run_on_scheduler(
        lambda dask_scheduler: {
            k: v.state_counts["memory"] for k, v in dask_scheduler.task_prefixes.items()
        }
    )


@pytest.mark.parametrize("job", JOBS)
def test_dask_agrees_with_one_process(client, job):
    before = sum(tasks_run(client).values())
    with joblib.parallel_config(backend="dask"):
        spread = JOBS[job]()
    assert sum(tasks_run(client).values()) > before + 5
    assert_same_forecast(spread, JOBS[job](), rtol=1e-9)


class Counted:
    """Stands for a large table, and counts how often this process sends it."""

    sent = 0

    def __reduce__(self):
        Counted.sent += 1
        return bytes, (bytes(100_000),)


def size_plus(shared, task):
    return len(shared) + task


def test_the_table_is_not_sent_again_for_every_task(client):
    counts = []
    for n_tasks in (1, 30):
        Counted.sent = 0
        with joblib.parallel_config(backend="dask"):
            results = _parallel.run_tasks(size_plus, Counted(), range(n_tasks), n_jobs=None)
        assert results == [100_000 + task for task in range(n_tasks)]
        counts.append(Counted.sent)
    assert counts[0] == counts[1]


def die_once(X, marker, parent):
    """A pipeline step that kills the first worker to run it, which then holds the only table."""
    if os.getpid() != parent and not marker.exists():
        try:
            marker.touch(exist_ok=False)
        except FileExistsError:
            return X
        os.kill(os.getpid(), signal.SIGKILL)
    return X


def test_killing_a_worker_does_not_change_the_result(client, tmp_path):
    step = FunctionTransformer(
        die_once, kw_args={"marker": tmp_path / "killed", "parent": os.getpid()}
    )
    model = make_pipeline(step, make("mcd"))
    with joblib.parallel_config(backend="dask"):
        survived = backtest(model, X, Y, cv=6)
    assert (tmp_path / "killed").exists()
    assert_same_forecast(survived, backtest(model, X, Y, cv=6), rtol=1e-9)


@pytest.fixture
def interruptible():
    """A background job ignores Ctrl-C, and so would the processes that it starts."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


def test_an_interrupt_stops_the_worker_threads(monkeypatch, interruptible):
    running, threads = [], set(threading.enumerate())

    def endless(shared, task):
        running.append(task)
        try:
            if len(running) == 2:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            for _ in range(3000):
                _parallel.stop_if_cancelled()
                time.sleep(0.01)
        finally:
            running.remove(task)

    model = make("mcd", n_jobs=2).fit(X, Y)
    before = model.predict_dist(X)
    monkeypatch.setattr(equations, "_fit_equation", endless)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, 2 * Y)
    assert not running
    for thread in set(threading.enumerate()) - threads:
        thread.join(5)
        assert not thread.is_alive()
    assert_same_forecast(model.predict_dist(X), before, rtol=0)


FIT_FOREVER = """
import joblib, skmvgam
data = skmvgam.datasets.make_net_demand(30, n_regions=4)
model = skmvgam.MCDCovarianceRegressor("s(tod)", variance="s(tod)", n_jobs=2)
with joblib.parallel_config(backend="loky"):
    for _ in range(2000):
        skmvgam.save(model.fit(data.X, data.y), "model")
        print(flush=True)
"""


def test_ctrl_c_leaves_a_whole_file_and_no_worker_processes(tmp_path, interruptible):
    psutil = pytest.importorskip("psutil")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", FIT_FOREVER], cwd=tmp_path, **pipes) as process:
        process.stdout.readline()
        workers = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) != 0
    alive = psutil.wait_procs(workers, timeout=10)[1]
    assert workers and all(worker.status() == psutil.STATUS_ZOMBIE for worker in alive)
    assert load(tmp_path / "model").converged_ and len(list(tmp_path.iterdir())) == 1


def test_a_cluster_of_one_thread():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "processes": False,
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.Client(
            host="127.0.0.1", protocol="tcp", set_as_default=False, **options
        ) as small,
        joblib.parallel_config(backend="dask", client=small),
    ):
        assert _parallel.run_tasks(size_plus, "abc", [0, 1], n_jobs=None) == [3, 4]


def test_inner_jobs_apply_only_when_the_outer_loop_has_none():
    def inner_threads(shared, task):
        idents = _parallel.run_tasks(lambda *_: threading.get_ident(), None, [0, 1], n_jobs=2)
        return set(idents) != {threading.get_ident()}

    assert _parallel.run_tasks(inner_threads, None, [0], n_jobs=None) == [True]
    assert _parallel.run_tasks(inner_threads, None, [0], n_jobs=2) == [False]


def die(shared, task):
    os._exit(1)


def test_a_task_that_kills_every_worker_raises(client):
    killed = pytest.importorskip("distributed").KilledWorker
    client.run_on_scheduler(lambda dask_scheduler: setattr(dask_scheduler, "allowed_failures", 0))
    with joblib.parallel_config(backend="dask", client=client), pytest.raises(killed):
        _parallel.run_tasks(die, None, [0], n_jobs=None)
