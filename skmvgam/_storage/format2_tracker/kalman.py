"""Kalman filters, in which the weights of a few terms follow a random walk."""

from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np

from skmvgam._input.time.forecast_times import NEVER, ForecastTimes
from skmvgam._storage.format2_tracker.trail import Trail
from skmvgam._utils.arrays import Array, any_observed
from skmvgam._utils.schema import floats, require, stored

# However long a gap is, it adds no more than this to a weight's variance.
_MOST_DOUBT = 100.0


@stored("KalmanBank")
@dataclass(frozen=True, eq=False)
class KalmanBank:
    """One filter for each series, slot and rate. It uses the first ``p`` of the terms given."""

    rates: Annotated[Array, floats("rates")]  # the variance that a weight gains in a `visit`
    visit: float
    weights: Trail  # (d, rates * p)
    covariance: Annotated[Array, floats("slots", "d", "rates", "p", "p")]
    times: Annotated[Array, floats("slots")]  # of the covariances

    def _check_stored(self) -> None:
        n_slots, d, n_rates, p, _ = self.covariance.shape
        fits = self.weights.states.shape[1:] == (d, n_rates * p) and self.weights.n_slots == n_slots
        require(fits and self.visit > 0, "the weights do not fit their covariance")

    def absorb(self, ticks: ForecastTimes, values: Array, noise: Array, terms: Array) -> Self:
        """``values`` and their standard deviations are ``(n, d)``, and ``terms`` ``(n, d, p)``."""
        rows = np.flatnonzero(any_observed(values))
        if not len(rows):
            return self
        covariances, times = self.covariance.copy(), self.times.copy()
        present = self.weights.latest().reshape(covariances.shape[:-1])[..., None]
        diagonals = np.einsum("sdrpp->sdrp", covariances)
        ticks, states = ticks.take(rows), np.empty((len(rows), *present.shape[1:]))
        seen = ~np.isnan(values[rows])
        columns = (terms[rows, :, : present.shape[3]] * seen[..., None])[:, :, None, :, None]
        outcomes = np.where(seen, values[rows], 0)[..., None, None, None]
        variances = noise[rows, :, None, None, None] ** 2
        rates = self.rates[:, None] / self.visit
        for i, slot in enumerate(self.weights.slots_of(ticks).tolist()):
            if times[slot] > NEVER:
                diagonals[slot] += np.minimum(rates * (ticks.time[i] - times[slot]), _MOST_DOUBT)
            times[slot], x = ticks.time[i], columns[i].swapaxes(2, 3)
            spread = covariances[slot] @ columns[i]
            total = x @ spread + variances[i]
            present[slot] += spread * ((outcomes[i] - x @ present[slot]) / total)
            spread /= np.sqrt(total)  # which keeps the covariance exactly symmetric
            covariances[slot] -= spread * spread.swapaxes(2, 3)
            states[i] = present[slot]
        weights = self.weights.extended(ticks, states.reshape(len(rows), len(values.T), -1))
        return replace(self, weights=weights, covariance=covariances, times=times)

    def predict(self, ticks: ForecastTimes, terms: Array) -> Array:
        """Each filter's forecast of each row, from what the row may know: ``(n, d, rates)``."""
        _, d, n_rates, p, _ = self.covariance.shape
        weights = self.weights.known(ticks).reshape(-1, d, n_rates, p)
        return np.einsum("ndrp,ndp->ndr", weights, terms[:, :, :p])
