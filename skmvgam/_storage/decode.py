"""Rebuild a model from its JSON document. Only classes with a schema can be made."""

from math import prod
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset
from sklearn import config_context

from skmvgam._storage.calendars import calendar_from
from skmvgam._storage.checks import check_agreement, check_fields
from skmvgam._storage.document import Node
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import SCHEMAS, Schema


class Decoder:
    """Reads a linked document of the current format, and checks each object as it is made."""

    def __init__(self, data: bytes) -> None:
        self._data, self._unread = data, len(data)
        self._made: dict[int, Any] = {}

    def _each(self, nodes: dict[str, Any]) -> dict[str, Any]:
        return {name: self.decode(node) for name, node in nodes.items()}

    def _array(self, node: Node) -> Array:
        if node["dtype"] not in ("|b1", "<i8", "<f8") or min(node["shape"], default=0) < 0:
            raise ValueError("an array has an unknown type or shape")
        dtype, count = np.dtype(node["dtype"]), prod(node["shape"])
        self._unread -= count * dtype.itemsize
        if self._unread < 0:
            raise ValueError("the arrays are larger than the data stored for them")
        return np.frombuffer(self._data, dtype, count, node["offset"]).reshape(node["shape"]).copy()

    def _object(self, node: Node, schema: Schema) -> Any:
        arguments = self._each(node["arguments"])
        check_fields(schema, arguments, schema.arguments)
        value = schema.build(**{schema.attribute(name): item for name, item in arguments.items()})
        if schema.is_estimator:
            self._restore(value, node, schema)
        else:
            check_agreement(schema, value)
        return value

    def _restore(self, estimator: Any, node: Node, schema: Schema) -> None:
        if node["state"] is not None:
            state = self._each(node["state"])
            check_fields(schema, state, schema.state)
            vars(estimator).update(state)
            check_agreement(schema, estimator)
        for name, value in self._each(node["extras"]).items():
            if hasattr(type(estimator), name) or name in schema.arguments or name in schema.state:
                raise ValueError(f"{name!r} is not an attribute that a {schema.name} may be given")
            vars(estimator)[name] = value
        with config_context(enable_metadata_routing=True):
            for method in ("fit", "score"):
                if requests := node["requests"].get(method):
                    getattr(estimator, f"set_{method}_request")(**requests)

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            raise ValueError("it has a list without a type")
        if not isinstance(node, dict):
            return node
        match node["type"]:
            case name if name in SCHEMAS:
                if id(node) not in self._made:
                    self._made[id(node)] = self._object(node, SCHEMAS[name])
                return self._made[id(node)]
            case "array":
                return self._array(node)
            case "list":
                return [self.decode(item) for item in node["items"]]
            case "tuple":
                return tuple(self.decode(item) for item in node["items"])
            case "labels":
                return np.array([self.decode(item) for item in node["items"]], dtype=object)
            case "dict":
                return {self.decode(key): self.decode(value) for key, value in node["items"]}
            case "frame":
                return pd.DataFrame(self._each(node["columns"]))
            case "float":
                return float(node["text"])
            case "time":
                time = pd.Timestamp(node["text"])
                return time if node["zone"] is None else time.tz_convert(node["zone"])
            case "calendar":
                return calendar_from(node)
            case "duration":
                return pd.Timedelta(node["text"])
            case "offset":
                return to_offset(node["text"])
            case "relative_offset":
                return pd.DateOffset(**self._each(node["arguments"]))
        raise ValueError(f"it has an object of the unknown type {node['type']!r}")
