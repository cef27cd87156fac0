"""Run tasks through joblib, with BLAS held to one thread in each."""

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

_Result = TypeVar("_Result")
_this_thread = threading.local()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


class _BlasLimit:
    """Limits BLAS threads while any thread is inside, and restores them when the last leaves.

    The setting belongs to the process, so plain nested ``threadpool_limits`` in concurrent
    threads could restore one another's values and leave the limit in place for good.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limiter: Any = None

    @contextmanager
    def __call__(self, threads: int = 1) -> Iterator[None]:
        with self._lock:
            if self._holders == 0:
                self._limiter = _controller().limit(limits=threads, user_api="blas")
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    self._limiter.restore_original_limits()


blas_threads = _BlasLimit()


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
    """A value that travels whole, inside a task.

    joblib's Dask backend scatters large arguments, and scattered data dies with its worker.
    It leaves alone an object that, like this one, cannot be weakly referenced.
    """

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value


def _unwrap(parcel: _Parcel) -> Any:
    return parcel.value


def _share(shared: Any) -> Any:
    """On Dask, send ``shared`` once, as a task that the scheduler can replay if a worker dies."""
    client = getattr(get_active_backend()[0], "client", None)
    if client is None:
        return shared
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Sending large graph")
        return client.submit(_unwrap, _Parcel(shared), pure=False)


def _runs_here(n_jobs: int | None) -> bool:
    """Whether there is one worker, or this thread is already one of several."""
    if getattr(_this_thread, "run", None) is not None:
        return True
    backend, configured = get_active_backend(prefer="threads")
    return backend.effective_n_jobs(configured if n_jobs is None else n_jobs) == 1


def _call(parcel: _Parcel, shared: Any) -> Any:
    function, task, run = parcel.value
    with run.task(), blas_threads():
        return function(shared, task)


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
        run, handle = _Run(), _share(shared)
        parallel = Parallel(n_jobs=n_jobs, prefer="threads", batch_size=1, return_as="generator")
        calls = (delayed(_call)(_Parcel((function, task, run)), handle) for task in tasks)
        try:
            for result in parallel(calls):
                results.append(result)
                advance(len(results))
        except BaseException:
            run.cancel()
            raise
    return results
