"""Give a tracker values for censored outcomes, by drawing them from their forecast."""

import numpy as np

from skmvgam._distributions.core.base import Correlated
from skmvgam._distributions.transformed.imputation import impute_scores, is_surely_censored
from skmvgam._distributions.transformed.inverse_transform import InverseTransform
from skmvgam._utils.arrays import Array

# Odd multipliers, as in SplitMix64, which spread each bit of a counter over the higher bits.
_MULTIPLIERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)
# Before each multiplication, a shift by this much folds the high bits into the low ones.
_FOLD = np.uint64(31)
# A float holds this many bits exactly, with a half added.
_KEPT_BITS = 52


def uniforms_at(times: Array, n_responses: int) -> Array:
    """Return a uniform number, strictly between 0 and 1, for each time and response: ``(n, d)``.

    Each is a hash of the two, so that a draw does not depend on how rows are batched.
    """
    unsigned_times = times.astype(np.int64).view(np.uint64)
    responses = np.arange(n_responses, dtype=np.uint64)
    bits = unsigned_times[:, None] * np.uint64(n_responses) + responses
    for multiplier in _MULTIPLIERS:
        bits ^= bits >> _FOLD
        bits *= multiplier

    bits = bits >> np.uint64(64 - _KEPT_BITS)
    return (bits + 0.5) / 2**_KEPT_BITS


def uncovered(
    law: Correlated, inverse_transform: InverseTransform, y: Array, times: Array
) -> Array:
    """Return the outcomes on the law's own scale, ``(n, d)``, with draws for the censored ones.

    An outcome is NaN if it was all but certain to be on a bound, or if its bounds meet.
    """
    warped = inverse_transform.to_inner(y)
    if not inverse_transform.has_bounds or np.isnan(y).all():
        return warped

    def normal_scores_of(bound: Array) -> Array:
        """A bound that is infinite or missing stays as it is."""
        bound = inverse_transform.to_inner(bound)
        bound = np.broadcast_to(bound, y.shape)
        is_finite = np.isfinite(bound)
        finite_bound = np.where(is_finite, bound, np.nan)
        finite_bound = law.filled_with_median(finite_bound)
        scores = law.normal_scores(finite_bound)
        return np.where(is_finite, scores, bound)

    lower = normal_scores_of(inverse_transform.lower)
    upper = normal_scores_of(inverse_transform.upper)
    sides = inverse_transform.sides(y)

    # The scores of uncensored outcomes are not needed, so zero stands in for them.
    scores = np.where(sides > 0, upper, 0)
    scores = np.where(sides < 0, lower, scores)
    n_responses = y.shape[1]
    uniforms = uniforms_at(times, n_responses)
    scores = impute_scores(scores, sides, uniforms)
    drawn = law.at_scores(scores)
    imputed = np.where(sides, drawn, warped)

    has_range = lower < upper
    is_informative = has_range & ~is_surely_censored(lower, upper)
    return np.where(is_informative, imputed, np.nan)
