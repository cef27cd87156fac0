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
    is_arrival = np.diff(known, prepend=np.nan) != 0
    values, n_visits = np.unique(known[is_arrival], return_counts=True)
    if len(values) < 2:
        return None

    highest_floor = np.quantile(known, _STRAYS, method="lower")
    place = n_visits[values <= highest_floor].argmax()
    n_below = n_visits[:place].sum()
    visits_above = n_visits[place + 1 :]
    # With only two values, neither can be visited more than the other.
    n_of_next = visits_above[:1].sum() if len(values) > 2 else 1
    if n_visits[place] > _PILED_UP * max(n_of_next, n_below):
        return float(values[place])
    return None


def resting_bounds(outcomes: Array) -> ResponseTransform:
    """Return the floor and the ceiling that one series rests on. Zero is one if it is reached."""
    known = outcomes[~np.isnan(outcomes)]
    lower = _floor(known)
    if lower is None and known.min() == 0 < known.max():
        lower = 0.0
    mirrored = _floor(-known)
    # Subtraction gives a ceiling of 0.0, where negation would give -0.0.
    upper = None if mirrored is None else 0.0 - mirrored

    if lower is not None and upper is not None and lower >= upper:
        # It rests between a few values on either side.
        resting = lower
        lower = resting if resting == known.min() else None
        upper = resting if resting == known.max() else None
    return ResponseTransform(Warp(), lower, upper)


def are_constant(outcomes: Array) -> Array:
    """Flag the series ``(d,)`` that have had one value, for long enough to tell."""
    lowest = np.nanmin(outcomes, axis=0)
    highest = np.nanmax(outcomes, axis=0)
    n_known = np.isfinite(outcomes).sum(axis=0)
    return (lowest == highest) & (n_known >= FEWEST_OUTCOMES)


def inferred_bounds(
    outcomes: Array, transforms: Sequence[ResponseTransform], is_inferred: Array
) -> InferredBounds:
    """Return what later forecasts need, given the transforms that were fitted."""
    lower = np.full(len(transforms), -np.inf)
    upper = -lower
    for j in np.flatnonzero(is_inferred).tolist():
        own = transforms[j]
        if own.lower is not None:
            lower[j] = own.lower
        if own.upper is not None:
            upper[j] = own.upper

    medians = np.nanmedian(outcomes, axis=0)
    is_constant = are_constant(outcomes)
    sds = np.nanstd(outcomes, axis=0)
    near_zero = np.maximum(sds, _NEAR * medians)
    return InferredBounds(
        is_inferred=is_inferred,
        lower=np.where(is_constant, medians, lower),
        upper=np.where(is_constant, medians, upper),
        near_zero=np.where(is_inferred, near_zero, -np.inf),
    )
