"""Run tasks through joblib, with BLAS held to one thread in each."""

import ctypes
import os
import socket
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend
from sklearn import config_context, get_config
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from skmvgam._utils.silence import ignoring_warnings
from skmvgam._utils.worker_warnings import WorkerWarning, recorded_warnings

_Result = TypeVar("_Result")

# Holds `is_limited`, inside `blas_threads`, and `run`, while the thread works on a task.
_this_thread = threading.local()
# Beyond this many, threads mostly wait for the interpreter.
_MAX_THREADS = 8
# The longest wait, in seconds, for running tasks to notice that they are cancelled.
_CANCEL_TIMEOUT = 30
# Makes reading and changing the BLAS limit one step.
_BLAS_LOCK = threading.Lock()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _blas_limits() -> list[int]:
    """Return the number of threads that each BLAS library may use at present."""
    return [library.num_threads for library in _blas().lib_controllers]


@contextmanager
def blas_threads(threads: int = 1) -> Iterator[None]:
    """Limit BLAS to this many threads, within a ``with`` block.

    The outermost call in a thread decides the limit, and that thread undoes it.

    Some libraries have one limit for the whole process. A thread that finds it already in force
    leaves it alone, or it would later restore another thread's limit for good.
    """
    if getattr(_this_thread, "is_limited", False):
        yield
        return
    with ExitStack() as limits:
        with _BLAS_LOCK:
            if any(limit != threads for limit in _blas_limits()):
                limits.enter_context(_blas().limit(limits=threads))
        _this_thread.is_limited = True
        try:
            yield
        finally:
            _this_thread.is_limited = False
            with _BLAS_LOCK:
                limits.close()


def in_place_of_blas(function: Callable[[Any], _Result], tasks: Sequence[Any]) -> list[_Result]:
    """Return ``[function(task) for task in tasks]``, computed by threads in place of BLAS's own.

    There are no more threads than BLAS may use here, so that the user's limit holds.
    """
    allowed = min(_blas_limits(), default=1)

    def limited(task: Any) -> _Result:
        with blas_threads():
            return function(task)

    with blas_threads():
        if min(allowed, len(tasks)) < 2:
            return [function(task) for task in tasks]
        n_threads = min(allowed, _MAX_THREADS)
        with ThreadPoolExecutor(n_threads) as pool:
            return list(pool.map(limited, tasks))


class _Cancelled(Exception):
    """Ends a task whose caller has stopped waiting for it."""


class _Run:
    """Lets the caller stop tasks that run in its own threads, which joblib cannot kill."""

    def __init__(self) -> None:
        self.cancelled = False
        self.running = 0
        self.changed = threading.Condition()

    def __reduce__(self) -> tuple[Any, ...]:
        """Give another process a fresh run, since a lock cannot be pickled."""
        return _Run, ()

    @contextmanager
    def task(self) -> Iterator[None]:
        """Count this thread as running a task, which `stop_if_cancelled` can then end."""
        with self.changed:
            self.running += 1
        _this_thread.run = self
        try:
            stop_if_cancelled()
            yield
        finally:
            _this_thread.run = None
            with self.changed:
                self.running -= 1
                self.changed.notify_all()

    def cancel(self) -> None:
        """Tell the running tasks to stop, and wait until they have."""
        with self.changed:
            self.cancelled = True
            self.changed.wait_for(lambda: self.running == 0, timeout=_CANCEL_TIMEOUT)


def stop_if_cancelled() -> None:
    """End the current task if its caller was interrupted. Long loops call this."""
    run = getattr(_this_thread, "run", None)
    if run is not None and run.cancelled:
        raise _Cancelled


class _Job(NamedTuple):
    """One task, with all else that a worker needs for it but the shared data."""

    function: Callable[[Any, Any], Any]
    task: Any
    run: _Run
    #: scikit-learn's configuration in the calling thread.
    config: dict[str, Any]
    #: The host and the process id of the caller.
    caller: tuple[str, int]


class _Parcel:
    """Hides a value from Dask, which would look inside a tuple for tasks of its own."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _unwrap(parcel: _Parcel) -> Any:
    return parcel.value


def _runs_here(n_jobs: int | None) -> bool:
    """Tell whether there is one worker, or this thread is already one of several."""
    if getattr(_this_thread, "run", None) is not None:
        return True
    backend, configured_n_jobs = get_active_backend(prefer="threads")
    if n_jobs is None:
        n_jobs = configured_n_jobs
    return backend.effective_n_jobs(n_jobs) == 1


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _call(parcel: _Parcel, shared: Any) -> tuple[Any, list[WorkerWarning]]:
    """Run one job under the caller's configuration, and return its result and its warnings.

    This stands in for scikit-learn's own ``Parallel``, which would reset the warning filters in
    every thread.
    """
    job: _Job = parcel.value

    # In the caller's own process, warnings reach its filters directly.
    is_local = job.caller == _this_process()
    recorder: Any = nullcontext([]) if is_local else recorded_warnings()
    with job.run.task(), blas_threads(), config_context(**job.config), recorder as found:
        result = job.function(shared, job.task)
        return result, found


def _on_dask(backend: Any, parcels: list[_Parcel], shared: Any) -> Generator[Any, None, None]:
    """Yield what `_call` returns for each parcel, in order, from a Dask cluster.

    The jobs go straight to the client, since joblib waits for ever on a task that kills its
    workers. ``shared`` is sent once, as a task that the scheduler can replay if a worker dies.
    """
    submit = partial(backend.client.submit, pure=False, **backend.submit_kwargs)
    with ignoring_warnings(start="Sending large graph"):
        handle = submit(_unwrap, _Parcel(shared))
        futures = [submit(_call, parcel, handle) for parcel in parcels]
    try:
        with backend.retrieval_context():
            yield from (future.result() for future in futures)
    finally:
        backend.client.cancel(futures)


def release_memory() -> None:
    """Return freed memory to the system. glibc would keep it for the thread that freed it."""
    if sys.platform == "linux":
        trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
        if trim:
            trim(0)


def _in_workers(
    parcels: list[_Parcel], shared: Any, n_jobs: int | None
) -> Generator[Any, None, None]:
    """Yield what `_call` returns for each parcel, in order, from the active joblib backend."""
    backend, _ = get_active_backend(prefer="threads")
    is_dask = hasattr(backend, "client") and hasattr(backend, "submit_kwargs")
    if is_dask:
        yield from _on_dask(backend, parcels, shared)
        return

    return_as = "generator" if backend.supports_return_generator else "list"
    parallel = Parallel(n_jobs=n_jobs, prefer="threads", batch_size=1, return_as=return_as)
    results = parallel(delayed(_call)(parcel, shared) for parcel in parcels)

    # joblib warns of a generator that is merely closed, as `yield from` would close it. So it is
    # ended with an exception instead.
    try:
        for result in results:  # noqa: UP028
            yield result
    except GeneratorExit:
        if return_as == "generator":
            with suppress(_Cancelled):
                results.throw(_Cancelled())
        raise


@contextmanager
def progress_bar(total: int, label: str | None) -> Iterator[Callable[..., None]]:
    """Yield a function ``advance(done, **figures)``, which moves a progress bar to ``done``.

    Without a label it does nothing. No bar is made then, nor the thread that a bar starts.
    """
    if label is None:
        yield lambda done, **figures: None
        return
    with tqdm(total=total, desc=label) as bar:

        def advance(done: int, **figures: str) -> None:
            bar.set_postfix(figures, refresh=False)
            bar.update(done - bar.n)

        yield advance


def run_tasks(
    function: Callable[[Any, Any], _Result],
    shared: Any,
    tasks: Sequence[Any],
    *,
    n_jobs: int | None,
    progress: str | None = None,
) -> list[_Result]:
    """Return ``[function(shared, task) for task in tasks]``, computed by joblib workers.

    Threads are preferred: NumPy releases the interpreter lock, and they need no start-up and no
    copy of the table. A call made by one of several workers runs its own tasks one after another.
    """
    results = []
    with progress_bar(len(tasks), progress) as advance, blas_threads():
        if not tasks or _runs_here(n_jobs):
            for task in tasks:
                stop_if_cancelled()
                results.append(function(shared, task))
                advance(len(results))
            return results

        run = _Run()
        config = get_config()
        caller = _this_process()
        jobs = [_Job(function, task, run, config, caller) for task in tasks]
        parcels = [_Parcel(job) for job in jobs]
        try:
            with closing(_in_workers(parcels, shared, n_jobs)) as finished:
                for result, found in finished:
                    for warning in found:
                        warning.give()
                    results.append(result)
                    advance(len(results))
        except BaseException:
            run.cancel()
            raise
    return results
