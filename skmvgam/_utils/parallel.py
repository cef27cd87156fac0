"""Run tasks through joblib, with BLAS held to one thread in each."""

import ctypes
import os
import socket
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from functools import cache, partial
from typing import Any, TypeVar

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend
from sklearn import config_context, get_config
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

_Result = TypeVar("_Result")
_Warning = tuple[str, type[Warning], str, int]
_this_thread = threading.local()
_MOST_THREADS = 8  # beyond which they mostly wait for the interpreter
_SHOWN: dict[Any, Any] = {}  # so that the default filter shows a worker's warning once


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


_BLAS_LOCK = threading.Lock()


@contextmanager
def blas_threads(threads: int = 1) -> Iterator[None]:
    """Limit BLAS. The outermost call in a thread decides, and that thread undoes it.

    Some libraries have one limit for the whole process. A thread that finds it already in force
    leaves it alone, or it would later restore another thread's limit for good.
    """
    if getattr(_this_thread, "is_limited", False):
        yield
        return
    with ExitStack() as limits:
        with _BLAS_LOCK:
            if any(library.num_threads != threads for library in _blas().lib_controllers):
                limits.enter_context(_blas().limit(limits=threads))
        _this_thread.is_limited = True
        try:
            yield
        finally:
            _this_thread.is_limited = False
            with _BLAS_LOCK:
                limits.close()


def in_place_of_blas(function: Callable[[Any], _Result], tasks: Sequence[Any]) -> list[_Result]:
    """Share array work among as many threads as BLAS may use here, so the user's limit holds."""
    allowed = min((library.num_threads for library in _blas().lib_controllers), default=1)

    def limited(task: Any) -> _Result:
        with blas_threads():
            return function(task)

    with blas_threads():
        if min(allowed, len(tasks)) < 2:
            return [function(task) for task in tasks]
        with ThreadPoolExecutor(min(allowed, _MOST_THREADS)) as pool:
            return list(pool.map(limited, tasks))


class _WarningRecorder:
    """In a worker process, keeps each thread's warnings for the caller, whose filters apply."""

    def __init__(self) -> None:
        self._lock, self._stack = threading.Lock(), ExitStack()
        self._found: dict[int, list[_Warning]] = {}

    def _keep(self, message: Any, category: Any, filename: str, lineno: int, *_: Any) -> None:
        any_task: list[_Warning] = next(iter(self._found.values()), [])  # for a task's own threads
        self._found.get(threading.get_ident(), any_task).append(
            (str(message), category, filename, lineno)
        )

    @contextmanager
    def __call__(self) -> Iterator[list[_Warning]]:
        with self._lock:
            if not self._found:
                self._stack.enter_context(warnings.catch_warnings(action="always"))
                warnings.showwarning = self._keep  # type: ignore[assignment]
            found = self._found[threading.get_ident()] = []
        try:
            yield found
        finally:
            with self._lock:
                del self._found[threading.get_ident()]
                if not self._found:
                    self._stack.close()


_recorded_warnings = _WarningRecorder()


class _Cancelled(Exception):
    """Ends a task whose caller has stopped waiting for it."""


class _Run:
    """Lets the caller stop tasks that run in its own threads, which joblib cannot kill."""

    def __init__(self) -> None:
        self.cancelled = False
        self.running = 0
        self.changed = threading.Condition()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Run, ()

    @contextmanager
    def task(self) -> Iterator[None]:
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
        with self.changed:
            self.cancelled = True
            self.changed.wait_for(lambda: self.running == 0, timeout=30)


def stop_if_cancelled() -> None:
    """End the current task if its caller was interrupted. Long loops call this."""
    run = getattr(_this_thread, "run", None)
    if run is not None and run.cancelled:
        raise _Cancelled


class _Parcel:
    """A value that travels whole. Dask would look inside a tuple for tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _unwrap(parcel: _Parcel) -> Any:
    return parcel.value


def _runs_here(n_jobs: int | None) -> bool:
    """Whether there is one worker, or this thread is already one of several."""
    if getattr(_this_thread, "run", None) is not None:
        return True
    backend, configured = get_active_backend(prefer="threads")
    return backend.effective_n_jobs(configured if n_jobs is None else n_jobs) == 1


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _call(parcel: _Parcel, shared: Any) -> tuple[Any, list[_Warning]]:
    """scikit-learn's own ``Parallel`` would reset the warning filters in every thread."""
    function, task, run, config, caller = parcel.value
    recorder: Any = nullcontext([]) if caller == _this_process() else _recorded_warnings()
    with run.task(), blas_threads(), config_context(**config), recorder as found:
        return function(shared, task), found


def _on_dask(backend: Any, parcels: list[_Parcel], shared: Any) -> Generator[Any, None, None]:
    """Straight to the client, since joblib waits for ever on a task that kills its workers.

    ``shared`` is sent once, as a task that the scheduler can replay if a worker dies.
    """
    submit = partial(backend.client.submit, pure=False, **backend.submit_kwargs)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Sending large graph")
        handle = submit(_unwrap, _Parcel(shared))
        futures = [submit(_call, parcel, handle) for parcel in parcels]
    try:
        with backend.retrieval_context():
            yield from (future.result() for future in futures)
    finally:
        backend.client.cancel(futures)


def release_memory() -> None:
    """Hand back what threads have freed. glibc holds it for each of them alone."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _in_workers(
    parcels: list[_Parcel], shared: Any, n_jobs: int | None
) -> Generator[Any, None, None]:
    backend = get_active_backend(prefer="threads")[0]
    if hasattr(backend, "client") and hasattr(backend, "submit_kwargs"):
        yield from _on_dask(backend, parcels, shared)
        return
    return_as = "generator" if backend.supports_return_generator else "list"
    parallel = Parallel(n_jobs=n_jobs, prefer="threads", batch_size=1, return_as=return_as)
    results = parallel(delayed(_call)(parcel, shared) for parcel in parcels)
    try:
        for result in results:  # noqa: UP028
            yield result
    except GeneratorExit:  # joblib warns of a generator that is merely closed
        if return_as == "generator":
            with suppress(_Cancelled):
                results.throw(_Cancelled())
        raise


@contextmanager
def progress_bar(total: int, label: str | None) -> Iterator[Callable[..., None]]:
    """Yields ``advance(done, **figures)``. Without a label no bar is made, nor its thread."""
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
        run, settings = _Run(), (get_config(), _this_process())
        parcels = [_Parcel((function, task, run, *settings)) for task in tasks]
        try:
            with closing(_in_workers(parcels, shared, n_jobs)) as finished:
                for result, found in finished:
                    for text, category, file, line in found:
                        warnings.warn_explicit(text, category, file, line, registry=_SHOWN)
                    results.append(result)
                    advance(len(results))
        except BaseException:
            run.cancel()
            raise
    return results
