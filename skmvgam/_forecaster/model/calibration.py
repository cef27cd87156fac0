"""Widen or narrow each series' forecast by how its intervals have lately done.

Each settled row is forecast once more, from one lead, and gives a normal score ``z``. The running
mean of ``clip(|z|, 1, 2)`` says how the usual intervals, of 68% to 95%, have held. The forecast's
own scores are then stretched by the factor that would have made it that of a standard normal.
"""

from typing import Annotated, NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtr, ndtri

from skmvgam._adaptive.correction.regression import evenly_spread
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import floats, stored

_BAND = (1.0, 2.0)
# The half-life of the running mean, and the weight of the training rows in it, in paces.
_MEMORY = 21
_PRIOR = 7
# The stretches that can be made.
_FACTORS = np.geomspace(0.5, 2, 61)


def _mean_excess(limit: float) -> Array:
    """Return ``E max(|c Z| - limit, 0)`` for each factor ``c``."""
    edge = limit / _FACTORS
    density = np.exp(-(edge**2) / 2) / np.sqrt(2 * np.pi)
    return 2 * (_FACTORS * density - limit * ndtr(-edge))


_EXPECTED = _BAND[0] + _mean_excess(_BAND[0]) - _mean_excess(_BAND[1])


def banded(scores: Array, sides: Array, positions: Array) -> Array:
    """Return ``clip(|z|, 1, 2)`` for scores ``(m, d)``. One on a bound is put beyond it."""
    shares = 1 - evenly_spread(positions)[:, None]
    beyond = ndtri(shares * ndtr(-sides * scores))
    return np.clip(np.abs(np.where(sides, beyond, scores)), *_BAND)


def expected_after_training(values: Array, n_horizons: Array) -> Array:
    """Return the mean of `banded` that later rows should give, from its values in training.

    A history of ``n`` horizons has about that many independent errors. The spread and the choices
    of the fit are uncertain accordingly, so later scores are taken to be ``1 + 2 / n`` times as
    large.
    """
    in_training = np.interp(np.nanmean(values, axis=0), _EXPECTED, _FACTORS)
    return np.interp(in_training * (1 + 2 / np.maximum(n_horizons, 3)), _FACTORS, _EXPECTED)


@stored("Record")
class CalibrationSums(NamedTuple):
    """The sums of `banded` over the settled rows, and of their weights. Both fade with age."""

    sums: Annotated[Array, floats("d")]
    weights: Annotated[Array, floats("d")]

    def continued(self, values: Array, pace: float) -> "CalibrationSums":
        """Return the record before and after each of the next rows, as arrays ``(1 + n, d)``."""
        recursion = [1, -(0.5 ** (1 / (_MEMORY * pace)))]
        is_known = ~np.isnan(values)
        added = (np.where(is_known, values, 0), is_known)
        stacked = (np.vstack([own, new]) for own, new in zip(self, added, strict=True))
        return CalibrationSums(*(lfilter([1], recursion, each, axis=0) for each in stacked))

    def at(self, rows: Array | int) -> "CalibrationSums":
        return CalibrationSums(self.sums[rows], self.weights[rows])

    def stretch(self, in_training: Array, pace: float) -> Array:
        """Return the factors for the normal scores, given `expected_after_training`."""
        prior_weight = _PRIOR * pace
        means = (self.sums + prior_weight * in_training) / (self.weights + prior_weight)
        return np.interp(means, _EXPECTED, _FACTORS)
