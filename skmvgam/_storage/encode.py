"""Turn a model into a JSON document and a run of array bytes."""

import datetime
import math
import os
from collections import OrderedDict, defaultdict
from collections.abc import Set
from contextlib import suppress
from inspect import signature
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset
from sklearn.utils import Bunch

from skmvgam._input.time.stamps import zone_name
from skmvgam._storage.calendars import calendar_node, is_calendar
from skmvgam._storage.checks import check_agreement, check_fields
from skmvgam._storage.document import Node
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import SCHEMAS, Schema

# Arrays are stored as booleans, or as little-endian 64-bit numbers, by NumPy's kind of data.
_STORED_DTYPES = {"b": "|b1", "i": "<i8", "u": "<i8", "f": "<f8"}
# The only kinds of dict that can be stored. Each comes back as a plain dict.
_DICT_TYPES = (dict, OrderedDict, defaultdict, Bunch)


class _Written(NamedTuple):
    """An object that the document has already, so that any other use is a reference to it."""

    id_in_file: int
    #: Kept alive, so that Python cannot give its ``id`` to another object.
    value: Any


def _metadata_requests(estimator: Any) -> dict[str, Any]:
    """Return what ``set_fit_request`` and ``set_score_request`` have set, by method."""
    routing = estimator.get_metadata_routing()
    if not hasattr(routing, "fit"):
        return {}
    return {"fit": routing.fit.requests, "score": routing.score.requests}


def _encode_zone(zone: Any) -> str | None:
    """Return the name of a time zone, or None if pandas cannot make the zone from it."""
    with suppress(KeyError, ValueError):
        name = zone_name(zone)
        if pd.Timestamp(0, tz=name).tz:
            return name
    return None


def _encode_instant(value: Any) -> Node:
    """Return the node of a date, a time, or the start of a period."""
    time = value.start_time if isinstance(value, pd.Period) else pd.Timestamp(value)

    # A fixed offset from UTC is part of the text, so only other zones need a name.
    zone = None
    if not isinstance(time.tz, datetime.timezone | None):
        zone = _encode_zone(time.tz)
    return {"type": "time", "text": time.isoformat(), "zone": zone}


def _encode_frequency(offset: Any) -> Node | None:
    """Return the node of a pandas offset, or None if its text does not describe it in full."""
    with suppress(ValueError):
        text = offset.freqstr
        if to_offset(text) == offset:
            return {"type": "offset", "text": text}
    return None


class Encoder:
    """Turns one model into JSON values, and collects its numeric arrays in ``arrays``."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self._n_array_bytes = 0
        self._schemas = {schema.cls: schema for schema in SCHEMAS.values()}
        self._written: dict[int, _Written] = {}

    def encode(self, value: Any) -> Any:
        """Return a value as a JSON scalar, or as a node whose ``type`` says how to read it."""
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"type": "float", "text": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value

        schema = self._schemas.get(type(value))
        if schema is None:
            return self._without_schema(value)
        written = self._written.get(id(value))
        if written is not None:
            return {"type": "same", "id": written.id_in_file}

        # An object is numbered after those inside it.
        node = self._object(value, schema)
        id_in_file = len(self._written)
        self._written[id(value)] = _Written(id_in_file, value)
        return node | {"id": id_in_file}

    def _encode_values(self, values: dict[str, Any]) -> dict[str, Any]:
        return {name: self.encode(value) for name, value in values.items()}

    def _object(self, value: Any, schema: Schema) -> Node:
        """Return the node of an object of a stored class.

        It is checked as loading will check it, so that it is refused while still at hand.
        """
        arguments = {}
        for name in schema.arguments:
            arguments[name] = getattr(value, schema.attribute(name))
        node = {"type": schema.name, "arguments": self._encode_values(arguments)}
        check_fields(schema, arguments, schema.arguments)

        if schema.is_estimator:
            return node | self._attributes(value, schema)
        check_agreement(schema, value)
        return node

    def _attributes(self, estimator: Any, schema: Schema) -> Node:
        """Return the entries of an estimator's node for all but its parameters.

        ``state`` is what fitting set, or None if nothing was. ``requests`` is for metadata
        routing. ``extras`` is whatever else scikit-learn's options or a user have added.
        """
        parameters = signature(schema.cls).parameters
        attributes = vars(estimator)
        extras = {name: attributes[name] for name in attributes if name not in parameters}
        state = {}
        for name in schema.state:
            if name in extras:
                state[name] = extras.pop(name)

        requests = {}
        if extras.pop("_metadata_request", None) is not None:
            requests = _metadata_requests(estimator)

        node = {
            "state": self._encode_values(state) or None,
            "extras": self._encode_values(extras),
            "requests": requests,
        }
        if state:
            check_fields(schema, state, schema.state)
            check_agreement(schema, estimator)
        return node

    def _array(self, array: Array) -> Node:
        """Return the node of an array. Numbers go to ``arrays``, but text and times are inline."""
        kind = array.dtype.kind
        if kind in "OU":
            labels = [self.encode(item) for item in array.tolist()]
            return {"type": "labels", "items": labels}
        if kind == "M":
            times = list(pd.DatetimeIndex(array))
            return self._without_schema(times)

        dtype = _STORED_DTYPES[kind]
        contiguous = np.ascontiguousarray(array, dtype=dtype)
        offset = self._n_array_bytes
        self.arrays.append(contiguous)
        self._n_array_bytes += contiguous.nbytes
        return {"type": "array", "dtype": dtype, "shape": array.shape, "offset": offset}

    def _time(self, value: Any) -> Node | str | None:
        """Encode a time, a time zone, a duration or an offset.

        The result is None for anything else, and for a value that would come back changed.
        """
        if isinstance(value, datetime.date | np.datetime64 | pd.Period):
            return _encode_instant(value)
        if isinstance(value, datetime.tzinfo):
            return _encode_zone(value)
        if isinstance(value, datetime.timedelta | np.timedelta64):
            text = pd.Timedelta(value).isoformat()
            return {"type": "duration", "text": text}
        if type(value) is pd.DateOffset:
            arguments = {"n": value.n, "normalize": value.normalize, **value.kwds}
            return {"type": "relative_offset", "arguments": self._encode_values(arguments)}
        if isinstance(value, pd.offsets.BaseOffset):
            return _encode_frequency(value)
        return None

    def _without_schema(self, value: Any) -> Any:
        """Encode a container, a calendar, a time or a path. Raise TypeError for anything else."""
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufOUM":
            return self._array(value)
        if isinstance(value, pd.DataFrame):
            columns = {name: self._array(value[name].to_numpy()) for name in value}
            return {"type": "frame", "columns": columns}
        if is_calendar(value):
            calendar = calendar_node(value)
            if calendar is not None:
                return calendar
        if type(value) in _DICT_TYPES:
            pairs = [[self.encode(key), self.encode(item)] for key, item in value.items()]
            return {"type": "dict", "items": pairs}
        if isinstance(value, tuple | list | range | Set | pd.Index | pd.Series):
            kind = "tuple" if isinstance(value, tuple) else "list"
            items = [self.encode(item) for item in value]
            return {"type": kind, "items": items}

        time = self._time(value)
        if time is not None:
            return time
        if isinstance(value, joblib.Memory):
            return self.encode(value.location)
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        raise TypeError(
            f"skmvgam.save cannot store a {type(value).__name__}: it stores skmvgam's own "
            "estimators, and pipelines of them. Save this model with joblib.dump instead, or "
            "declare a class of your own with skmvgam.extend.stored."
        )
