"""The tree of JSON values in a model file."""

from collections.abc import Iterator
from typing import Any, TypeAlias

#: A JSON object whose ``type`` says how to read it. Other values are scalars.
Node: TypeAlias = dict[str, Any]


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
        if node["id"] in earlier:
            raise ValueError("two objects have the same id")
        earlier[node["id"]] = node
    return node


def objects(value: Any, seen: set[int]) -> Iterator[Node]:
    """Yield each object of a stored class in a linked tree, once, and after all that it contains.

    ``seen`` collects the ``id`` of each list and dict that has been visited.
    """
    if not isinstance(value, list | dict) or id(value) in seen:
        return
    seen.add(id(value))

    children = value.values() if isinstance(value, dict) else value
    for child in children:
        yield from objects(child, seen)
    if isinstance(value, dict) and "type" in value and "arguments" in value:
        yield value
