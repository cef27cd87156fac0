"""Check an object's fields against its schema, when it is saved and when it is loaded."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

import numpy as np

from skmvgam._input.names import listing
from skmvgam._utils.schema import OPTIONAL, AnyFloat, Schema, Shape


def _has_shape(value: Any, shape: Shape, lengths: dict[str, int]) -> bool:
    """Tell whether a value is an array as ``shape`` describes it.

    The first array with an axis of some name sets its length in ``lengths``, for all later ones.
    """
    if not isinstance(value, np.ndarray):
        return False
    if value.dtype.kind != shape.kind or value.ndim != len(shape.axes):
        return False
    for axis, length in zip(shape.axes, value.shape, strict=True):
        expected = lengths.setdefault(axis, length)
        if length != expected:
            return False

    if shape.kind == "O":
        return all(isinstance(item, str) for item in value.flat)
    if shape.finite:
        return bool(np.isfinite(value).all())
    return True


def _is_scalar(value: Any, kind: type) -> bool:
    """Tell whether a value is a ``bool``, an ``int`` or a finite ``float``, as ``kind`` asks.

    An integer passes for a float, but a boolean does not pass for a number.
    """
    is_bool = isinstance(value, bool | np.bool_)
    if kind is bool:
        return is_bool
    if is_bool:
        return False
    if kind is int:
        return isinstance(value, Integral)
    return isinstance(value, Real) and math.isfinite(value)


def _all_conform(values: Sequence[Any], hints: Sequence[Any], lengths: dict[str, int]) -> bool:
    """Tell whether there is one value for each type, and each value has its type."""
    if len(values) != len(hints):
        return False
    pairs = zip(values, hints, strict=True)
    return all(conforms(value, hint, lengths) for value, hint in pairs)


def conforms(value: Any, hint: Any, lengths: dict[str, int]) -> bool:
    """Tell whether a value has the type ``hint``. ``lengths`` collects those of named axes."""
    if hint is Any:
        return True
    if hint is AnyFloat and isinstance(value, float):
        return True

    # For list[int], the origin is list and the parts are (int,).
    origin = get_origin(hint)
    parts = get_args(hint)
    if origin is Annotated:
        plain_hint, *marks = parts
        for mark in marks:
            if isinstance(mark, Shape):
                return _has_shape(value, mark, lengths)
        return conforms(value, plain_hint, lengths)
    if origin in (Union, UnionType):
        return any(conforms(value, part, lengths) for part in parts)
    if hint in (bool, int, float):
        return _is_scalar(value, hint)
    if origin is None:
        return isinstance(value, hint)

    # What remains is a dict, a list or a tuple, whose items have types of their own.
    if not isinstance(value, origin):
        return False
    if origin is dict:
        return all(_all_conform(item, parts, lengths) for item in value.items())
    has_one_item_type = origin is list or parts[-1] is ...
    if has_one_item_type:
        return all(conforms(item, parts[0], lengths) for item in value)
    return _all_conform(value, parts, lengths)


def check_fields(schema: Schema, values: Mapping[str, Any], hints: Mapping[str, Any]) -> None:
    """Raise ValueError unless ``values`` has the fields of ``hints``, with their types.

    It may lack those that are marked optional, but may have no others.
    """
    required = [name for name, hint in hints.items() if OPTIONAL not in get_args(hint)]
    absent = [name for name in required if name not in values]
    if absent:
        raise ValueError(f"a {schema.name} lacks the field(s) {listing(absent)}")
    unknown = [name for name in values if name not in hints]
    if unknown:
        raise ValueError(f"a {schema.name} has the unknown field(s) {listing(unknown)}")

    lengths: dict[str, int] = {}
    for name, value in values.items():
        if not conforms(value, hints[name], lengths):
            raise ValueError(
                f"the field {name!r} of a {schema.name} has the wrong type, shape or values"
            )


def check_agreement(schema: Schema, value: Any) -> None:
    """Let an object compare its fields with one another, if it has a ``_check_stored`` method."""
    check = getattr(value, "_check_stored", None)
    if check is None:
        return
    try:
        check()
    except ValueError as error:
        raise ValueError(f"in a {schema.name}, {error}") from None
