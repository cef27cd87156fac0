"""Read the arguments ``warp`` and ``bounds``."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from skmvgam._estimators.arguments import FitArguments
from skmvgam._input.names import position_of, suggestion
from skmvgam._model.core.transforms import ResponseTransform
from skmvgam._model.margins.warps import WARPS


def _per_response(given: Any, data: FitArguments) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(data.names, given)
    chosen = {data.names[position_of(name, data.names)]: own for name, own in given.items()}
    return dict.fromkeys(data.names) | chosen


def _read_bound(bound: Any, far: float, name: str, data: FitArguments) -> float | str | None:
    if isinstance(bound, str):
        if (column := bound.replace("{y}", name)) not in data.columns:
            advice = suggestion(column, data.columns.names)
            raise ValueError(f"X has no column {column!r}, which bounds names. {advice}")
        return column
    if bound is None or (isinstance(bound, Real) and bound == far):
        return None
    if not isinstance(bound, Real) or not np.isfinite(float(bound)):
        raise ValueError(f"A bound must be a number, the name of a column or None; got {bound!r}.")
    return float(bound)


def _read_transform(warp: Any, pair: Any, name: str, data: FitArguments) -> ResponseTransform:
    if not isinstance(warp, str | None) or warp not in WARPS:
        raise ValueError(f"warp must be one of {', '.join(map(repr, WARPS))}; got {warp!r}.")
    pair = (None, None) if pair is None else pair
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise ValueError(f"bounds must be (lower, upper), or a dict of such pairs; got {pair!r}.")
    lower, upper = (
        _read_bound(pair[0], -np.inf, name, data),
        _read_bound(pair[1], np.inf, name, data),
    )
    if isinstance(lower, float) and isinstance(upper, float) and lower >= upper:
        raise ValueError(f"The lower bound of {name!r} must be below its upper one; got {pair!r}.")
    if WARPS[warp].needs_bounds and None in (lower, upper):
        raise ValueError(
            f"warp={warp!r} needs both bounds of {name!r}, as in "
            f"GaussianCopulaMarginals(warp={warp!r}, bounds=(0, 1))."
        )
    return ResponseTransform(WARPS[warp](), lower, upper)


def read_transforms(warp: Any, bounds: Any, data: FitArguments) -> tuple[ResponseTransform, ...]:
    warps, pairs = _per_response(warp, data), _per_response(bounds, data)
    return tuple(_read_transform(warps[name], pairs[name], name, data) for name in data.names)
