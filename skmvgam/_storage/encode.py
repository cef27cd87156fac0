"""Turn a model into a JSON document and a run of array bytes."""

import datetime
import math
import os
from collections import OrderedDict, defaultdict
from collections.abc import Set
from contextlib import suppress
from inspect import signature
from typing import Any

import joblib
import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset
from sklearn.utils import Bunch

from skmvgam._input.time.times import zone_name
from skmvgam._storage.calendars import calendar_node, is_calendar
from skmvgam._storage.checks import check_agreement, check_fields
from skmvgam._storage.document import Node
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import SCHEMAS, Schema


class Encoder:
    """A value is a JSON scalar, or an object whose ``type`` says how to read it."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self._offset = 0
        self._schemas = {schema.cls: schema for schema in SCHEMAS.values()}
        self._seen: dict[int, tuple[int, Any]] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"type": "float", "text": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if type(value) not in self._schemas:
            return self._container(value)
        if id(value) in self._seen:
            return {"type": "same", "id": self._seen[id(value)][0]}
        node = self._object(value, self._schemas[type(value)])
        self._seen[id(value)] = len(self._seen), value
        return node | {"id": len(self._seen) - 1}

    def _each(self, values: dict[str, Any]) -> dict[str, Any]:
        return {name: self.encode(value) for name, value in values.items()}

    def _object(self, value: Any, schema: Schema) -> Node:
        """What would not load is refused now, while the model is still at hand."""
        arguments = {name: getattr(value, schema.attribute(name)) for name in schema.arguments}
        node = {"type": schema.name, "arguments": self._each(arguments)}
        check_fields(schema, arguments, schema.arguments)
        if schema.is_estimator:
            return node | self._attributes(value, schema)
        check_agreement(schema, value)
        return node

    def _attributes(self, estimator: Any, schema: Schema) -> Node:
        """What fitting set, and what scikit-learn's options or a user have added."""
        extras = {
            k: v for k, v in vars(estimator).items() if k not in signature(schema.cls).parameters
        }
        state = {name: extras.pop(name) for name in schema.state if name in extras}
        requests = {}
        if extras.pop("_metadata_request", None) is not None:
            routing = estimator.get_metadata_routing()
            if hasattr(routing, "fit"):
                requests = {m: getattr(routing, m).requests for m in ("fit", "score")}
        node = {
            "state": self._each(state) or None,
            "extras": self._each(extras),
            "requests": requests,
        }
        if state:
            check_fields(schema, state, schema.state)
            check_agreement(schema, estimator)
        return node

    def _array(self, array: Array) -> dict[str, Any]:
        if array.dtype.kind in "OU":
            return {"type": "labels", "items": [self.encode(item) for item in array.tolist()]}
        if array.dtype.kind == "M":
            return self._container(list(pd.DatetimeIndex(array)))
        dtype = {"b": "|b1", "i": "<i8", "u": "<i8", "f": "<f8"}[array.dtype.kind]
        self.arrays.append(np.ascontiguousarray(array, dtype=dtype))
        node = {"type": "array", "dtype": dtype, "shape": array.shape, "offset": self._offset}
        self._offset += self.arrays[-1].nbytes
        return node

    def _time(self, value: Any) -> Any:
        """Times, lengths and zones. None for anything else, or if it would come back changed."""
        if isinstance(value, datetime.date | np.datetime64 | pd.Period):
            time = value.start_time if isinstance(value, pd.Period) else pd.Timestamp(value)
            zone = None if isinstance(time.tz, datetime.timezone | None) else self._time(time.tz)
            return {"type": "time", "text": time.isoformat(), "zone": zone}
        if isinstance(value, datetime.tzinfo):
            with suppress(KeyError, ValueError):
                return pd.Timestamp(0, tz=zone_name(value)).tz and zone_name(value)
        if isinstance(value, datetime.timedelta | np.timedelta64):
            return {"type": "duration", "text": pd.Timedelta(value).isoformat()}
        if type(value) is pd.DateOffset:
            arguments = {"n": value.n, "normalize": value.normalize, **value.kwds}
            return {"type": "relative_offset", "arguments": self._each(arguments)}
        if isinstance(value, pd.offsets.BaseOffset):
            with suppress(ValueError):
                return (
                    {"type": "offset", "text": value.freqstr}
                    if to_offset(value.freqstr) == value
                    else None
                )
        return None

    def _container(self, value: Any) -> Any:
        node: Any
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufOUM":
            return self._array(value)
        if isinstance(value, pd.DataFrame):
            return {
                "type": "frame",
                "columns": {c: self._array(value[c].to_numpy()) for c in value},
            }
        if is_calendar(value) and (node := calendar_node(value)):
            return node
        if type(value) in (dict, OrderedDict, defaultdict, Bunch):
            return {
                "type": "dict",
                "items": [[self.encode(k), self.encode(v)] for k, v in value.items()],
            }
        if isinstance(value, tuple | list | range | Set | pd.Index | pd.Series):
            kind = "tuple" if isinstance(value, tuple) else "list"
            return {"type": kind, "items": [self.encode(item) for item in value]}
        if (node := self._time(value)) is not None:
            return node
        if isinstance(value, joblib.Memory):
            return self.encode(value.location)
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        raise TypeError(
            f"skmvgam.save cannot store a {type(value).__name__}: it stores skmvgam's own "
            "estimators, and pipelines of them. Save this model with joblib.dump instead."
        )
