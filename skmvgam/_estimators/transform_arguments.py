"""Read the arguments ``warp`` and ``bounds``."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from skmvgam._input.frames import Columns
from skmvgam._input.names import position_of, suggestion
from skmvgam._model.core.transforms import ResponseTransform
from skmvgam._model.margins.warps import WARPS


def _per_response(given: Any, names: Sequence[str]) -> dict[str, Any]:
    """Return an argument's value for each response. One that a dict leaves out gets None."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    chosen = {names[position_of(name, names)]: value for name, value in given.items()}
    return dict.fromkeys(names) | chosen


def _read_bound(bound: Any, name: str, columns: Columns, unbounded: float) -> float | str | None:
    """Return one bound of the response ``name``, as a number, a column's name or None.

    ``unbounded`` is the infinity that means the same as None on this side.
    """
    if isinstance(bound, str):
        column = bound.replace("{y}", name)
        if column not in columns:
            advice = suggestion(column, columns.names)
            raise ValueError(f"X has no column {column!r}, which bounds names. {advice}")
        return column

    if bound is None:
        return None
    if isinstance(bound, Real) and bound == unbounded:
        return None
    if not isinstance(bound, Real) or not np.isfinite(float(bound)):
        raise ValueError(f"A bound must be a number, the name of a column or None; got {bound!r}.")
    return float(bound)


def _read_transform(warp: Any, pair: Any, name: str, columns: Columns) -> ResponseTransform:
    """Check one response's warp and pair of bounds, and return them as an unfitted transform."""
    if not isinstance(warp, str | None) or warp not in WARPS:
        choices = ", ".join(map(repr, WARPS))
        raise ValueError(f"warp must be one of {choices}; got {warp!r}.")
    warp_type = WARPS[warp]

    if pair is None:
        pair = (None, None)
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise ValueError(f"bounds must be (lower, upper), or a dict of such pairs; got {pair!r}.")
    lower = _read_bound(pair[0], name, columns, unbounded=-np.inf)
    upper = _read_bound(pair[1], name, columns, unbounded=np.inf)

    if isinstance(lower, float) and isinstance(upper, float) and lower >= upper:
        raise ValueError(f"The lower bound of {name!r} must be below its upper one; got {pair!r}.")
    if warp_type.needs_bounds and None in (lower, upper):
        raise ValueError(
            f"warp={warp!r} needs both bounds of {name!r}, as in "
            f"GaussianCopulaMarginals(warp={warp!r}, bounds=(0, 1))."
        )
    return ResponseTransform(warp_type(), lower, upper)


def read_transforms(
    warp: Any, bounds: Any, names: Sequence[str], columns: Columns
) -> tuple[ResponseTransform, ...]:
    """Return an unfitted transform for each of the responses ``names``."""
    warps = _per_response(warp, names)
    pairs = _per_response(bounds, names)
    return tuple(_read_transform(warps[name], pairs[name], name, columns) for name in names)
