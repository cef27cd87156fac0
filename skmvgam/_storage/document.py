"""The tree of JSON values in a model file."""

from collections.abc import Iterator
from typing import Any, TypeAlias

#: A JSON object whose ``type`` says how to read it. Other values are scalars.
Node: TypeAlias = dict[str, Any]


def link(value: Any, earlier: dict[int, Node]) -> Any:
    """Replace each reference by the node that it refers to, which must be complete by then."""
    if isinstance(value, list):
        return [link(item, earlier) for item in value]
    if not isinstance(value, dict):
        return value
    if value.get("type") == "same":
        return earlier[value["id"]]
    node = {key: link(item, earlier) for key, item in value.items()}
    if "arguments" in node and "id" in node and earlier.setdefault(node["id"], node) is not node:
        raise ValueError("two objects have the same id")
    return node


def objects(value: Any, seen: set[int]) -> Iterator[Node]:
    """Each object of a stored class in a linked tree, once, and after all that it contains."""
    if isinstance(value, list | dict) and id(value) not in seen:
        seen.add(id(value))
        for item in value.values() if isinstance(value, dict) else value:
            yield from objects(item, seen)
        if isinstance(value, dict) and "type" in value and "arguments" in value:
            yield value
