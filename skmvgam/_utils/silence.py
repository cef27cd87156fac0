"""Ignore warnings in one thread.

``warnings.catch_warnings`` swaps the filters of the whole process. Two threads that overlap in it
restore each other's, and the user's warnings may then stay silent for good.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


class _InThisThread:
    """Stands in for a filter's compiled pattern, and matches only in the thread that made it."""

    # Code that copies the filters to a worker reads this. It matches nothing.
    pattern = "(?!)"

    def __init__(self, start: str) -> None:
        self.start = start
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self.thread and message.startswith(self.start)


@contextmanager
def ignoring_warnings(category: type[Warning] = Warning, start: str = "") -> Iterator[None]:
    """Ignore this thread's warnings of a category, whose message begins with ``start``."""
    matcher = _InThisThread(start)
    entry = ("ignore", matcher, category, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        # Someone may have copied the filters meanwhile, so the entry is also made harmless.
        matcher.thread = None
        with suppress(ValueError):
            filters.remove(entry)
