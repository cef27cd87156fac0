"""Infer the bounds of a series from its history."""

from collections.abc import Sequence

import numpy as np

from skmvgam._forecaster.data.history import FEWEST_OUTCOMES
from skmvgam._forecaster.model.constraints import InferredBounds
from skmvgam._model.core.transforms import ResponseTransform
from skmvgam._model.margins.warps import Warp
from skmvgam._utils.arrays import Array

# A series rests on an extreme that it comes to over this many times as often as to the next value.
_PILED_UP = 2
# This share of its readings may lie beyond that.
_STRAYS = 0.01
# It has come near zero within a standard deviation of it, or within this share of its median.
_NEAR = 0.2


def _floor(known: Array) -> float | None:
    """Return the value that a series rests on, with no more than a few strays below it."""
    arrivals = known[np.diff(known, prepend=np.nan) != 0]
    values, n_visits = np.unique(arrivals, return_counts=True)
    if len(values) < 2:
        return None
    place = n_visits[values <= np.quantile(known, _STRAYS, method="lower")].argmax()
    # With only two values, neither can be visited more than the other.
    n_of_next = n_visits[place + 1 :][:1].sum() if len(values) > 2 else 1
    rests = n_visits[place] > _PILED_UP * max(n_of_next, n_visits[:place].sum())
    return float(values[place]) if rests else None


def resting_bounds(outcomes: Array) -> ResponseTransform:
    """Return the floor and the ceiling that one series rests on. Zero is one if it is reached."""
    known = outcomes[~np.isnan(outcomes)]
    lower, mirrored = _floor(known), _floor(-known)
    if lower is None and known.min() == 0 < known.max():
        lower = 0.0
    if lower is not None and mirrored is not None and lower >= -mirrored:
        # It rests between a few values on either side.
        return ResponseTransform(
            Warp(), lower if lower == known.min() else None, lower if lower == known.max() else None
        )
    return ResponseTransform(Warp(), lower, None if mirrored is None else 0.0 - mirrored)


def are_constant(outcomes: Array) -> Array:
    """Flag the series ``(d,)`` that have had one value, for long enough to tell."""
    is_flat = np.nanmin(outcomes, axis=0) == np.nanmax(outcomes, axis=0)
    return is_flat & (np.isfinite(outcomes).sum(axis=0) >= FEWEST_OUTCOMES)


def inferred_bounds(
    outcomes: Array, transforms: Sequence[ResponseTransform], is_inferred: Array
) -> InferredBounds:
    """Return what later forecasts need, given the transforms that were fitted."""
    lower = np.full(len(transforms), -np.inf)
    upper = -lower
    for j in np.flatnonzero(is_inferred).tolist():
        own = transforms[j]
        lower[j] = lower[j] if own.lower is None else own.lower
        upper[j] = upper[j] if own.upper is None else own.upper

    medians = np.nanmedian(outcomes, axis=0)
    is_constant = are_constant(outcomes)
    near_zero = np.maximum(np.nanstd(outcomes, axis=0), _NEAR * medians)
    return InferredBounds(
        is_inferred=is_inferred,
        lower=np.where(is_constant, medians, lower),
        upper=np.where(is_constant, medians, upper),
        near_zero=np.where(is_inferred, near_zero, -np.inf),
    )
