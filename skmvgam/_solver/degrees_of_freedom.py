"""Estimate the Student-t degrees of freedom from Mahalanobis distances."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, fdtrc, gammainc

from skmvgam._utils.arrays import TINY, Array

#: Above two degrees of freedom the covariance exists.
MIN_DF = 2.1
#: With this many, the t is Gaussian for any purpose.
MAX_DF = 1000.0
# The tolerance on the log scale. It is near rounding error, because a fixed-point iteration takes
# differences of these estimates.
_PRECISION = 1e-10
# The most Newton steps for the scale.
_MAX_STEPS = 100
# The far tail holds this share of a t.
_FAR_TAIL = 0.001
# It clearly has too many rows if so many would fall there with less than this chance.
_CLEAR = 1e-3


class Distances(NamedTuple):
    """Each row's squared Mahalanobis distance, how many responses it is over, and its weight."""

    distance: Array
    dimension: Array
    weights: Array


def _best_log_scale(rows: Distances, df: float, start: float) -> float:
    """Return the log of the factor on the scale matrix that maximises the likelihood.

    With ``share = distance / (distance + df * scale)``, Newton's method finds the scale at which
    ``(df + dimension) * share`` and ``dimension`` have the same weighted sum.
    """
    distance, dimension, weights = rows
    multipliers = weights * (df + dimension)
    target = weights @ dimension

    log_scale = start
    for _ in range(_MAX_STEPS):
        share = distance / (distance + df * np.exp(log_scale))
        score = multipliers @ share - target
        information = multipliers @ (share * (1 - share))
        step = score / max(information, TINY)
        log_scale += float(np.clip(step, -1, 1))
        if abs(step) < _PRECISION / 10:
            break
    return log_scale


def fit_degrees_of_freedom(
    distance: Array, dimension: Array, weights: Array, rescale: bool = True
) -> tuple[float, float]:
    """Return the maximum likelihood degrees of freedom, and a factor on the scale matrix.

    The arrays are ``(n,)``, as in `Distances`. Without ``rescale`` the factor is held at one. The
    two trade off strongly, so estimating them together saves most of the sweeps over the rows.
    """
    rows = Distances(distance, dimension, weights)
    # The normalising constant depends on a row only through its dimension.
    dimensions = np.arange(dimension.max() + 1)
    weight_by_dimension = np.bincount(dimension, weights)
    log_scale = 0.0

    def profile_score(log_df: float) -> float:
        """Return twice the log-likelihood's derivative in ``df``, and update ``log_scale``."""
        nonlocal log_scale
        df = float(np.exp(log_df))
        if rescale:
            log_scale = _best_log_scale(rows, df, start=log_scale)

        from_constant = digamma((df + dimensions) / 2) - digamma(df / 2) - dimensions / df
        ratio = distance * np.exp(-log_scale) / df
        from_kernel = (1 + dimension / df) * ratio / (1 + ratio) - np.log1p(ratio)
        return weight_by_dimension @ from_constant + weights @ from_kernel

    low = np.log(MIN_DF)
    high = np.log(MAX_DF)
    if profile_score(high) >= 0:
        log_df = high
    elif profile_score(low) <= 0:
        log_df = low
    else:
        log_df = brentq(profile_score, low, high, xtol=_PRECISION)

    df = float(np.exp(log_df))
    scale = float(np.exp(log_scale))
    return df, scale


def is_held_by_floor(rows: Distances, df: float) -> bool:
    """Tell whether the estimate ``df`` is on its floor, and the rows' tail is clearly heavier.

    The likelihood cannot tell, since a sharp centre draws it to few degrees of freedom too.
    """
    if not np.isclose(df, MIN_DF):
        return False
    distance, dimension, weights = (values[rows.dimension > 0] for values in rows)
    is_far = fdtrc(dimension, df, distance / dimension) < _FAR_TAIL
    n_far = weights @ is_far
    n_expected = _FAR_TAIL * weights.sum()
    # This is the chance that a Poisson count reaches `n_far`.
    return bool(gammainc(n_far, n_expected) < _CLEAR)
