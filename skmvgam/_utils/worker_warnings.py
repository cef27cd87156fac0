"""Carry the warnings of a worker process to its caller."""

import pickle
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, Self

# A registry of warnings, so that the default filter shows a worker's warning only once.
_SHOWN: dict[Any, Any] = {}


def _portable(value: Any) -> Any:
    """The value itself if it can cross between processes, and otherwise its text."""
    try:
        pickle.loads(pickle.dumps(value))
    except Exception:
        return str(value)
    return value


class WorkerWarning(NamedTuple):
    """A warning in parts, since pickle cannot rebuild one whose constructor takes keywords."""

    category: type[Warning]
    args: tuple[Any, ...]
    attributes: dict[str, Any]
    filename: str
    lineno: int

    @classmethod
    def of(cls, message: Warning, filename: str, lineno: int) -> Self:
        args = tuple(map(_portable, message.args))
        attributes = {name: _portable(value) for name, value in vars(message).items()}
        return cls(type(message), args, attributes, filename, lineno)

    def give(self) -> None:
        """Give it again in this process, under its filters."""
        message = self.category.__new__(self.category)
        message.args = self.args
        vars(message).update(self.attributes)
        warnings.warn_explicit(message, self.category, self.filename, self.lineno, registry=_SHOWN)


class _WarningRecorder:
    """In a worker process, keeps each thread's warnings for the caller, whose filters apply."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._stack = ExitStack()
        # By the identifier of each thread that is running a task.
        self._found: dict[int, list[WorkerWarning]] = {}

    def _keep(self, message: Any, category: Any, filename: str, lineno: int, *_: Any) -> None:
        """Record a warning, in place of ``warnings.showwarning``."""
        # A thread that a task has started has no list, so it uses that of any running task.
        fallback: list[WorkerWarning] = next(iter(self._found.values()), [])
        found = self._found.get(threading.get_ident(), fallback)
        found.append(WorkerWarning.of(message, filename, lineno))

    @contextmanager
    def __call__(self) -> Iterator[list[WorkerWarning]]:
        """Yield the list that collects this thread's warnings.

        Warning filters belong to the whole process, so the first task to start changes them, and
        the last to end restores them.
        """
        thread = threading.get_ident()
        found: list[WorkerWarning] = []
        with self._lock:
            if not self._found:
                self._stack.enter_context(warnings.catch_warnings(action="always"))
                warnings.showwarning = self._keep  # type: ignore[assignment]
            self._found[thread] = found
        try:
            yield found
        finally:
            with self._lock:
                del self._found[thread]
                if not self._found:
                    self._stack.close()


recorded_warnings = _WarningRecorder()
