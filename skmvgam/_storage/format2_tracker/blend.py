"""Weights for several forecasts of an error, by least squares that forgets the distant past."""

from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np

from skmvgam._input.time.forecast_times import ForecastTimes
from skmvgam._storage.format2_tracker.trail import Trail
from skmvgam._utils.arrays import Array, any_observed
from skmvgam._utils.schema import floats, require, stored


def _products(forecasts: Array, values: Array, whitener: Array) -> Array:
    """Cross-products of ``[forecasts, values]``: all series' together, then each one's own."""
    seen = ~np.isnan(values)[..., None]
    columns = np.where(seen, np.concatenate([forecasts, values[..., None]], axis=2), 0)
    white, width = whitener @ columns, columns.shape[2]
    products = np.zeros((len(values), len(whitener) + 1, width, width))
    np.matmul(white.swapaxes(1, 2), white, out=products[:, 0])
    np.multiply(columns[..., None], columns[:, :, None], out=products[:, 1:])
    # The square of the values is of no use, so that corner counts them instead.
    products[:, 0, -1, -1], products[:, 1:, -1, -1] = seen.sum(axis=(1, 2)), seen[..., 0]
    return products


def _ridge_step(sums: Array, start: Array, penalty: Array) -> Array:
    gram, moment = sums[..., :-1, :-1].copy(), sums[..., :-1, -1:]
    slope = moment - gram @ start
    np.einsum("...kk->...k", gram)[...] += penalty
    return start + np.linalg.solve(gram, slope)


@stored("Blend")
@dataclass(frozen=True, eq=False)
class Blend:
    """Each series' weights are shrunk toward those of all the series, and those toward zero."""

    decay: float  # in a row
    ridge: float
    own_ridge: float
    prior_rows: float
    information: Annotated[Array, floats("series", "k")]  # in a usual row, as in `sums`
    whitener: Annotated[Array, floats("d", "d")]
    sums: Annotated[Array, floats("series", "columns", "columns")]
    weights: Trail  # (d, k)

    def _check_stored(self) -> None:
        d, k = self.weights.states.shape[1:]
        sizes = len(self.whitener), self.information.shape, self.sums.shape
        require(sizes == (d, (d + 1, k), (d + 1, k + 1, k + 1)), "the sums do not fit the weights")
        require(min(self.ridge, self.own_ridge, self.information.min()) > 0, "a ridge is zero")

    def _solve(self, sums: Array) -> Array:
        counts, d = sums[:, :, -1, -1:], len(self.whitener)
        shared = (self.ridge * counts[:, :1] + d * self.prior_rows) * self.information[0]
        own = (self.own_ridge * counts[:, 1:] + d * self.prior_rows) * self.information[1:]
        zeros = np.zeros((len(self.information[0]), 1))
        return _ridge_step(sums[:, 1:], _ridge_step(sums[:, :1], zeros, shared), own)[..., 0]

    def absorb(self, ticks: ForecastTimes, forecasts: Array, values: Array) -> Self:
        """``forecasts`` are ``(n, d, k)``. They and the values are in units of their noise."""
        rows = np.flatnonzero(any_observed(values))
        sums, last = _products(forecasts[rows], values[rows], self.whitener), self.sums
        for row in sums:
            row += self.decay * last
            last = row
        weights = self.weights.extended(ticks.take(rows), self._solve(sums))
        return replace(self, sums=last.copy(), weights=weights)
