"""Estimate the Student-t degrees of freedom from Mahalanobis distances."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma

from skmvgam._utils.arrays import TINY, Array

# Above two the covariance exists. At a thousand the t is Gaussian for any purpose.
MIN_DF, MAX_DF = 2.1, 1000.0
# On the log scale. Near rounding error, since a fixed-point iteration differences these results.
_PRECISION = 1e-10
_MAX_STEPS = 100


class Distances(NamedTuple):
    """Each row's squared Mahalanobis distance, how many responses it is over, and its weight."""

    distance: Array
    dimension: Array
    weights: Array


def _best_scale(
    distance: Array, dimension: Array, weights: Array, df: float, start: float
) -> float:
    """The log of the factor on the scale matrix that maximises the likelihood."""
    total, target = weights * (df + dimension), weights @ dimension
    log_scale = start
    for _ in range(_MAX_STEPS):
        share = distance / (distance + df * np.exp(log_scale))
        step = (total @ share - target) / max(total @ (share * (1 - share)), TINY)
        log_scale += float(np.clip(step, -1, 1))
        if abs(step) < _PRECISION / 10:
            break
    return log_scale


def fit_degrees_of_freedom(
    distance: Array, dimension: Array, weights: Array, rescale: bool = True
) -> tuple[float, float]:
    """Maximise over the degrees of freedom and, with ``rescale``, a factor on the scale matrix.

    The two trade off strongly, so estimating them together saves most of the sweeps over rows.
    """
    sizes = np.arange(dimension.max() + 1)
    counts = np.bincount(dimension, weights)
    log_scale = 0.0

    def slope(log_df: float) -> float:
        nonlocal log_scale
        df = float(np.exp(log_df))
        if rescale:
            log_scale = _best_scale(distance, dimension, weights, df, log_scale)
        ratio = distance * np.exp(-log_scale) / df
        constant = counts @ (digamma((df + sizes) / 2) - digamma(df / 2) - sizes / df)
        return constant + weights @ ((1 + dimension / df) * ratio / (1 + ratio) - np.log1p(ratio))

    low, high = np.log(MIN_DF), np.log(MAX_DF)
    if slope(high) >= 0:
        log_df = high
    elif slope(low) <= 0:
        log_df = low
    else:
        log_df = brentq(slope, low, high, xtol=_PRECISION)
    return float(np.exp(log_df)), float(np.exp(log_scale))
