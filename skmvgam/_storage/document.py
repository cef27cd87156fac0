"""The tree of JSON values in a model file."""

from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np

#: A JSON object whose ``type`` says how to read it. Other values are scalars.
Node: TypeAlias = dict[str, Any]

# The types of node that are made anew wherever they stand, and so may not be shared.
_PLAIN_TYPES = (
    "array", "list", "tuple", "labels", "dict", "frame", "float", "time", "calendar", "duration",
    "offset", "relative_offset",
)  # fmt: skip


def link(value: Any, earlier: dict[int, Node]) -> Any:
    """Return a copy of a tree in which each reference is replaced by the node that it refers to.

    ``earlier`` collects the complete objects by their ids. A reference can name only one of
    those, so the result has no cycle.
    """
    if isinstance(value, list):
        return [link(item, earlier) for item in value]
    if not isinstance(value, dict):
        return value
    if value.get("type") == "same":
        return earlier[value["id"]]

    node = {key: link(item, earlier) for key, item in value.items()}
    if "arguments" in node and "id" in node:
        if node.get("type") in _PLAIN_TYPES:
            raise ValueError(f"a {node['type']} has an id, which only an object of a class may")
        if node["id"] in earlier:
            raise ValueError("two objects have the same id")
        earlier[node["id"]] = node
    return node


def unshared_size(value: Any, sizes: dict[int, int]) -> int:
    """Count the values in a linked tree, once for each way to reach them.

    ``sizes`` collects the count of each list and dict by its ``id``, so each is visited once.
    """
    if not isinstance(value, list | dict):
        return 1
    if id(value) not in sizes:
        children = value.values() if isinstance(value, dict) else value
        sizes[id(value)] = 1 + sum(unshared_size(child, sizes) for child in children)
    return sizes[id(value)]


def nodes(value: Any, seen: set[int]) -> list[Node]:
    """Return each node in a linked tree, once, and after all that it contains.

    ``seen`` collects the ``id`` of each list and dict that has been visited.
    """
    found = []

    def visit(container: list[Any] | Node) -> None:
        seen.add(id(container))
        children = container.values() if isinstance(container, dict) else container
        for child in children:
            if isinstance(child, list | dict) and id(child) not in seen:
                visit(child)
        if isinstance(container, dict) and "type" in container:
            found.append(container)

    if isinstance(value, list | dict):
        visit(value)
    return found


def objects(value: Any, seen: set[int]) -> Iterator[Node]:
    """Yield those of the `nodes` that are objects of a stored class."""
    return (node for node in nodes(value, seen) if "arguments" in node)


def new_object(kind: str, /, **arguments: Any) -> Node:
    """Return the node of an object. A field that is an array becomes a node too."""
    for name, value in arguments.items():
        if isinstance(value, np.ndarray):
            arguments[name] = {"type": "array", "values": value.copy()}
    return {"type": kind, "arguments": arguments}


def new_tuple(items: Iterable[Any]) -> Node:
    return {"type": "tuple", "items": list(items)}
