"""Give a tracker the outcomes that a bound hides, by drawing them from their forecast."""

import numpy as np

from skmvgam._distributions.core.base import Correlated
from skmvgam._distributions.core.truncated import CERTAIN, filled, ranges
from skmvgam._distributions.transformed.inverse_transform import InverseTransform
from skmvgam._utils.arrays import Array

_MIXERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], dtype=np.uint64)


def _uniform_at(times: Array, d: int) -> Array:
    """A hash of each time and response, so a draw does not depend on how rows are batched."""
    bits = times.astype(np.int64).view(np.uint64)[:, None] * np.uint64(d) + np.arange(
        d, dtype=np.uint64
    )
    for mixer in _MIXERS:
        bits = (bits ^ (bits >> np.uint64(31))) * mixer
    return ((bits >> np.uint64(12)) + 0.5) / 2**52


def uncovered(
    law: Correlated, inverse_transform: InverseTransform, y: Array, times: Array
) -> Array:
    """Outcomes on the law's own scale. Rows all but certain to be on a bound are NaN."""
    inner = inverse_transform.to_inner(y)
    if not inverse_transform.has_bounds or np.isnan(y).all():
        return inner

    def scores_of(values: Array) -> Array:
        values = np.broadcast_to(values, y.shape)
        known = np.isfinite(values)
        return np.where(
            known, law.normal_scores(law.usual(np.where(known, values, np.nan))), values
        )

    lower, upper = (
        scores_of(inverse_transform.to_inner(end))
        for end in (inverse_transform.lower, inverse_transform.upper)
    )
    sides = inverse_transform.sides(y)
    at_bound = np.where(sides < 0, lower, np.where(sides > 0, upper, 0))
    drawn = law.at_scores(filled(*ranges(at_bound, sides), _uniform_at(times, y.shape[1])))
    telling = (np.maximum(lower, -upper) < CERTAIN) & (lower < upper)
    return np.where(telling, np.where(sides, drawn, inner), np.nan)
