"""Bring a file of an earlier format up to date."""

from collections.abc import Callable

from skmvgam._storage import from_format1, from_format2, from_format3
from skmvgam._storage.document import Node, objects

FORMAT_VERSION = 4

#: ``MIGRATIONS[v]`` rewrites one object of version ``v``, in place, as version ``v + 1``. The
#: objects inside it have been rewritten already.
MIGRATIONS: dict[int, Callable[[Node], None]] = {
    1: from_format1.migrate,
    2: from_format2.migrate,
    3: from_format3.migrate,
}


def migrate(model: Node, version: int) -> None:
    """Rewrite a linked tree of format ``version``, in place, as the current format."""
    for old in range(version, FORMAT_VERSION):
        # The objects are listed first, since a migration changes the tree.
        nodes = list(objects(model, seen=set()))
        for node in nodes:
            MIGRATIONS[old](node)
