"""Check an object's fields against its schema, when it is saved and when it is loaded."""

import math
from collections.abc import Mapping
from numbers import Integral, Real
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

import numpy as np

from skmvgam._input.names import listing
from skmvgam._utils.schema import OPTIONAL, AnyFloat, Schema, Shape


def _has_shape(value: Any, shape: Shape, lengths: dict[str, int]) -> bool:
    if not isinstance(value, np.ndarray) or value.dtype.kind != shape.kind:
        return False
    if value.ndim != len(shape.axes):
        return False
    if any(lengths.setdefault(a, n) != n for a, n in zip(shape.axes, value.shape, strict=True)):
        return False
    if shape.kind == "O":
        return all(isinstance(item, str) for item in value.flat)
    return not shape.finite or bool(np.isfinite(value).all())


def _is_scalar(value: Any, kind: type) -> bool:
    if kind is bool or isinstance(value, bool | np.bool_):
        return kind is bool and isinstance(value, bool | np.bool_)
    return (
        isinstance(value, Integral)
        if kind is int
        else isinstance(value, Real) and math.isfinite(value)
    )


def conforms(value: Any, hint: Any, lengths: dict[str, int]) -> bool:
    """Whether a value has this type. ``lengths`` collects the lengths of named axes."""
    origin, parts = get_origin(hint), get_args(hint)
    if hint is Any or (hint is AnyFloat and isinstance(value, float)):
        return True
    if origin is Annotated:
        shape = next((mark for mark in parts[1:] if isinstance(mark, Shape)), None)
        return _has_shape(value, shape, lengths) if shape else conforms(value, parts[0], lengths)
    if origin in (Union, UnionType):
        return any(conforms(value, part, lengths) for part in parts)
    if hint in (bool, int, float):
        return _is_scalar(value, hint)
    if origin is None or not isinstance(value, origin):
        return origin is None and isinstance(value, hint)
    if origin is dict:
        return all(conforms(item, tuple[parts], lengths) for item in value.items())  # type: ignore[valid-type]
    hints = parts[:1] * len(value) if origin is list or parts[-1] is ... else parts
    pairs = zip(value, hints, strict=False)
    return len(value) == len(hints) and all(conforms(v, h, lengths) for v, h in pairs)


def check_fields(schema: Schema, values: Mapping[str, Any], hints: Mapping[str, Any]) -> None:
    """Require exactly these fields, with these types."""
    needed = [name for name, hint in hints.items() if OPTIONAL not in get_args(hint)]
    if absent := [name for name in needed if name not in values]:
        raise ValueError(f"a {schema.name} lacks the field(s) {listing(absent)}")
    if unknown := [name for name in values if name not in hints]:
        raise ValueError(f"a {schema.name} has the unknown field(s) {listing(unknown)}")
    lengths: dict[str, int] = {}
    for name, value in values.items():
        if not conforms(value, hints[name], lengths):
            raise ValueError(
                f"the field {name!r} of a {schema.name} has the wrong type, shape or values"
            )


def check_agreement(schema: Schema, value: Any) -> None:
    """Let the object compare its own fields."""
    try:
        getattr(value, "_check_stored", lambda: None)()
    except ValueError as error:
        raise ValueError(f"in a {schema.name}, {error}") from None
