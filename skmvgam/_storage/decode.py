"""Rebuild a model from its JSON document. Only classes with a schema can be made."""

from math import prod
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset
from sklearn import config_context

from skmvgam._storage.calendars import calendar_from
from skmvgam._storage.checks import check_agreement, check_fields
from skmvgam._storage.document import Node, nodes
from skmvgam._utils.schema import SCHEMAS, Schema

# The only types that arrays are stored in.
_DTYPES = ("|b1", "<i8", "<f8")


def read_arrays(tree: Node, array_bytes: bytes) -> None:
    """Give each array's node its ``values``, in place, so that a migration can change them."""
    n_unread = len(array_bytes)
    for node in nodes(tree, seen=set()):
        if node["type"] != "array":
            continue
        if node["dtype"] not in _DTYPES or min(node["shape"], default=0) < 0:
            raise ValueError("an array has an unknown type or shape")
        dtype, count = np.dtype(node["dtype"]), prod(node["shape"])

        # Without this limit, arrays that overlap could take far more memory than the file has.
        n_unread -= count * dtype.itemsize
        if n_unread < 0:
            raise ValueError("the arrays are larger than the data stored for them")
        flat = np.frombuffer(array_bytes, dtype, count, node["offset"])
        node["values"] = flat.reshape(node["shape"]).copy()


class Decoder:
    """Reads a linked document of the current format, and checks each object as it is made."""

    def __init__(self) -> None:
        # By the id of its node, so that an object which was shared is shared again.
        self._objects: dict[int, Any] = {}

    def _decode_values(self, named: dict[str, Any]) -> dict[str, Any]:
        return {name: self.decode(node) for name, node in named.items()}

    def _decode_items(self, node: Node) -> list[Any]:
        return [self.decode(item) for item in node["items"]]

    def _object(self, node: Node, schema: Schema) -> Any:
        """Return the object of a stored class that a node describes, once it passes its checks."""
        arguments = self._decode_values(node["arguments"])
        check_fields(schema, arguments, schema.arguments)
        keywords = {schema.attribute(name): item for name, item in arguments.items()}
        value = schema.build(**keywords)
        if schema.is_estimator:
            self._restore_attributes(value, node, schema)
        else:
            check_agreement(schema, value)
        return value

    def _restore_attributes(self, estimator: Any, node: Node, schema: Schema) -> None:
        """Give a new estimator its fitted state, its other attributes and its metadata requests."""
        attributes = vars(estimator)
        if node["state"] is not None:
            state = self._decode_values(node["state"])
            check_fields(schema, state, schema.state)
            attributes.update(state)
            check_agreement(schema, estimator)

        # Extras are not checked, so they may not replace a method or anything that is checked.
        extras = self._decode_values(node["extras"])
        for name, value in extras.items():
            is_declared = name in schema.arguments or name in schema.state
            if is_declared or hasattr(type(estimator), name):
                raise ValueError(f"{name!r} is not an attribute that a {schema.name} may be given")
            attributes[name] = value

        with config_context(enable_metadata_routing=True):
            for method in ("fit", "score"):
                requests = node["requests"].get(method)
                if requests:
                    set_request = getattr(estimator, f"set_{method}_request")
                    set_request(**requests)

    def decode(self, node: Any) -> Any:
        """Return the value that a JSON scalar or a node stands for."""
        if isinstance(node, list):
            raise ValueError("it has a list without a type")
        if not isinstance(node, dict):
            return node

        match node["type"]:
            case name if name in SCHEMAS:
                key = id(node)
                if key not in self._objects:
                    self._objects[key] = self._object(node, SCHEMAS[name])
                return self._objects[key]
            case "array":
                return node["values"]
            case "list":
                return self._decode_items(node)
            case "tuple":
                return tuple(self._decode_items(node))
            case "labels":
                labels = self._decode_items(node)
                return np.array(labels, dtype=object)
            case "dict":
                return {self.decode(key): self.decode(value) for key, value in node["items"]}
            case "frame":
                columns = self._decode_values(node["columns"])
                return pd.DataFrame(columns)
            case "float":
                return float(node["text"])
            case "time":
                time = pd.Timestamp(node["text"])
                zone = node["zone"]
                return time if zone is None else time.tz_convert(zone)
            case "calendar":
                return calendar_from(node)
            case "duration":
                return pd.Timedelta(node["text"])
            case "offset":
                return to_offset(node["text"])
            case "relative_offset":
                arguments = self._decode_values(node["arguments"])
                return pd.DateOffset(**arguments)
        raise ValueError(f"it has an object of the unknown type {node['type']!r}")
