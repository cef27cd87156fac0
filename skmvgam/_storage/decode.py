"""Rebuild a model from its JSON document. Only the classes in the registry can be made."""

from math import prod
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset
from sklearn import config_context

from skmvgam._arrays import Array
from skmvgam._storage.registry import ESTIMATORS, RECORDS, SPLITTERS

_CLASSES = RECORDS | ESTIMATORS | SPLITTERS


class Decoder:
    def __init__(self, data: bytes) -> None:
        self._data, self._unread = data, len(data)
        self._seen: dict[int, Any] = {}

    def _each(self, nodes: dict[str, Any]) -> dict[str, Any]:
        return {name: self.decode(node) for name, node in nodes.items()}

    def _array(self, node: dict[str, Any]) -> Array:
        if node["dtype"] not in ("|b1", "<i8", "<f8") or min(node["shape"], default=0) < 0:
            raise ValueError("an array has an unknown type or shape")
        dtype, count = np.dtype(node["dtype"]), prod(node["shape"])
        self._unread -= count * dtype.itemsize
        if self._unread < 0:
            raise ValueError("the arrays are larger than the data stored for them")
        return np.frombuffer(self._data, dtype, count, node["offset"]).reshape(node["shape"]).copy()

    def _registered(self, node: dict[str, Any]) -> Any:
        cls = _CLASSES[node["type"]]
        value = cls(**self._each(node["arguments"]))
        if node["type"] in ESTIMATORS:
            state = self._each(node["state"])
            if clashes := [name for name in state if hasattr(cls, name)]:
                raise ValueError(f"{clashes[0]!r} is not a fitted attribute")
            vars(value).update(state)
            with config_context(enable_metadata_routing=True):
                for method in ("fit", "score"):
                    if requests := node.get("requests", {}).get(method):
                        getattr(value, f"set_{method}_request")(**requests)
        self._seen[node["id"]] = value
        return value

    def decode(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        match node["type"]:
            case name if name in _CLASSES:
                return self._registered(node)
            case "same":
                return self._seen[node["id"]]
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
            case "duration":
                return pd.Timedelta(node["text"])
            case "offset":
                return to_offset(node["text"])
            case "relative_offset":
                return pd.DateOffset(**self._each(node["arguments"]))
        raise ValueError(f"it has an object of the unknown type {node['type']!r}")
