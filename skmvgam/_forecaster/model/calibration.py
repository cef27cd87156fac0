"""Widen or narrow each series' forecast by how its intervals have lately done.

Each settled row is forecast once more, from one lead, and gives a normal score ``z``. The running
mean of ``clip(|z|, 1, 2)`` says how the usual intervals, of 68% to 95%, have held. The forecast's
own scores are then multiplied by the factor that would have made it that of a standard normal.
"""

from typing import Annotated, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from skmvgam._adaptive.correction.regression import evenly_spread
from skmvgam._utils.arrays import Array
from skmvgam._utils.ewma import decayed_sums
from skmvgam._utils.schema import floats, require, stored


def _mean_excess(factors: Array, limit: float) -> Array:
    """Return ``E max(|c Z| - limit, 0)`` for each factor ``c``."""
    edge = limit / factors
    density = np.exp(-(edge**2) / 2) / np.sqrt(2 * np.pi)
    return 2 * (factors * density - limit * ndtr(-edge))


def optimism(n_independent: Array) -> Array:
    """Return how many times larger later errors are taken to be than those of training.

    The spread and the choices of the fit have seen all ``n`` of those, so it is ``1 + 2 / n``.
    """
    return 1 + 2 / np.maximum(n_independent, 3)


@stored("CalibrationSettings")
class CalibrationSettings(NamedTuple):
    #: In steps.
    time_unit: float
    #: The half-life of the running mean, and the weight of the training rows in it, in time units.
    halflife: float = 21.0
    prior: float = 7.0
    #: The sizes of the scores are clipped to these.
    lowest: float = 1.0
    highest: float = 2.0
    #: The factors are interpolated among this many, between this one and its inverse.
    n_factors: int = 61
    largest_factor: float = 2.0

    def _check_stored(self) -> None:
        require(min(self) > 0, "a size is not positive")

    def table(self) -> tuple[Array, Array]:
        """Return the mean of `clipped` for normal scores of several sizes, and those sizes."""
        largest = self.largest_factor
        factors = np.geomspace(1 / largest, largest, self.n_factors)
        # clip(x, a, b) = a + max(x - a, 0) - max(x - b, 0)
        above_lowest = _mean_excess(factors, self.lowest)
        above_highest = _mean_excess(factors, self.highest)
        within = above_lowest - above_highest
        return self.lowest + within, factors

    def clipped(self, scores: Array, sides: Array, positions: Array) -> Array:
        """Return ``clip(|z|, 1, 2)`` for scores ``(m, d)``. One on a bound is put beyond it."""
        shares = 1 - evenly_spread(positions)[:, None]
        mass_of_bound = ndtr(-sides * scores)
        beyond = ndtri(shares * mass_of_bound)
        sizes = np.abs(np.where(sides, beyond, scores))
        return np.clip(sizes, self.lowest, self.highest)


@stored("CalibrationSums")
class CalibrationSums(NamedTuple):
    """The sums of the settled rows' clipped scores, and of their weights. Both fade with age.

    They are kept as they stood after each of the latest ``n`` settled rows, since the origin goes
    back if the newest outcomes are withdrawn.
    """

    sums: Annotated[Array, floats("n", "d")]
    weights: Annotated[Array, floats("n", "d")]

    def _check_stored(self) -> None:
        require(len(self.sums), "the sums are missing")

    def at(self, rows: Array | slice) -> "CalibrationSums":
        return CalibrationSums(self.sums[rows], self.weights[rows])


@stored("Calibration")
class Calibration(NamedTuple):
    settings: CalibrationSettings
    #: The mean clipped score that the training rows lead one to expect.
    in_training: Annotated[Array, floats("d")]

    @classmethod
    def fit(cls, scores: Array, sides: Array, time_unit: float) -> "Calibration":
        """Learn from the scores of training rows, out of fold."""
        settings = CalibrationSettings(time_unit)
        positions = np.arange(len(scores))
        clipped = settings.clipped(scores, sides, positions)

        # A series without scores is taken to be calibrated, with a factor of one.
        expected, factors = settings.table()
        has_no_scores = np.isnan(clipped).all(axis=0)
        clipped[:, has_no_scores] = np.interp(1, factors, expected)
        return cls(settings, np.nanmean(clipped, axis=0))

    def allowing_for(self, n_independent: Array) -> "Calibration":
        """Return it widened for the uncertainty of the fit."""
        expected, factors = self.settings.table()
        training_factors = np.interp(self.in_training, expected, factors)
        later_factors = training_factors * optimism(n_independent)
        expected_later = np.interp(later_factors, factors, expected)
        return self._replace(in_training=expected_later)

    def continued(self, earlier: CalibrationSums, clipped: Array) -> CalibrationSums:
        """Return the earlier sums, followed by those after each of the next rows."""
        halflife = self.settings.halflife * self.settings.time_unit

        def extended(totals: Array, new: Array) -> Array:
            from_last = np.vstack([totals[-1], new])
            later = decayed_sums(from_last, halflife)
            return np.vstack([totals[:-1], later])

        return CalibrationSums(
            sums=extended(earlier.sums, np.nan_to_num(clipped)),
            weights=extended(earlier.weights, ~np.isnan(clipped)),
        )

    def factors(self, recent: CalibrationSums) -> Array:
        """Return the factors for the normal scores."""
        prior_weight = self.settings.prior * self.settings.time_unit
        sums = recent.sums + prior_weight * self.in_training
        weights = recent.weights + prior_weight
        expected, factors = self.settings.table()
        return np.interp(sums / weights, expected, factors)
