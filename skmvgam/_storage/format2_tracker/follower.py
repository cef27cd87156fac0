"""Follow ``d`` series that should be zero: many filters, their blend, and an alarm for steps."""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np

from skmvgam._input.time.forecast_times import ForecastTimes
from skmvgam._storage.format2_tracker.blend import Blend
from skmvgam._storage.format2_tracker.kalman import KalmanBank
from skmvgam._storage.format2_tracker.screen import Screen
from skmvgam._storage.format2_tracker.staleness import at_ages
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import floats, require, stored

# The first bank has levels alone. One of them shows a step within days, and one is the lasting
# level that the others fade to. Those two and the one between them can raise an alarm.
_QUICK, _LASTING = 2, 4


class Series(NamedTuple):
    """What a follower sees of some rows. Arrays are ``(n, d)``, but for the terms."""

    ticks: ForecastTimes
    values: Array  # NaN where not observed
    noise: Array  # how much they scatter, relative to an average row
    terms: Array  # (n, d, p): a constant, then standardised terms
    staleness: Array  # how many rows older than it might be the last known outcome is


def _forecasts(banks: tuple[KalmanBank, ...], rows: Series) -> Array:
    """Every filter's, ``(n, d, k)``."""
    return np.concatenate([bank.predict(rows.ticks, rows.terms) for bank in banks], axis=2)


def _deviations(forecasts: Array) -> Array:
    return forecasts - forecasts[..., _LASTING, None]


def _faded(forecasts: Array, shares: Array) -> Array:
    return forecasts - (1 - shares) * _deviations(forecasts)


@stored("Follower")
@dataclass(frozen=True, eq=False)
class Follower:
    """Forecasts a series from its own past, at whatever rates have lately served it best."""

    screen: Screen
    banks: tuple[KalmanBank, ...]
    blend: Blend
    #: For each staleness, how much of a filter's departure from the lasting level is left.
    fading: Annotated[Array, floats("ages", "k")]
    alarm: Annotated[Array, floats("d", "levels")]  # gaps from the blend that mean a step

    def _check_stored(self) -> None:
        sizes = [len(bank.rates) for bank in self.banks]
        require(sizes and sizes[0] > _LASTING, "the levels are missing")
        require(self.alarm.shape[1] == 1 + _LASTING - _QUICK, "an alarm is missing")
        shape = len(self.alarm), sum(sizes)
        series = {len(self.screen.level), *(bank.covariance.shape[1] for bank in self.banks)}
        fits = self.blend.weights.states.shape[1:] == shape and self.fading.shape[1] == shape[1]
        require(fits and series == {shape[0]}, "the filters do not fit the blend")

    @property
    def n_terms(self) -> int:
        return max(bank.covariance.shape[-1] for bank in self.banks)

    def _correction(self, forecasts: Array, faded: Array, weights: Array) -> Array:
        """The blend, pulled toward each level that is alarmingly far from it, the slowest first."""
        blended, quick = (weights * faded).sum(axis=2), forecasts[..., _QUICK]
        # A gap that no move of the level explains is a slot's own shape, or a term's.
        moves = np.array([0 * quick, quick, quick - forecasts[..., _LASTING]])
        lowest, highest = blended + moves.min(axis=0), blended + moves.max(axis=0)
        for level in range(_LASTING, _QUICK - 1, -1):
            gap, alarm = forecasts[..., level] - blended, self.alarm[:, level - _QUICK]
            pulled = blended + gap * (1 - (alarm / np.maximum(np.abs(gap), alarm)) ** 4)
            # A slow level may not pull back from a step.
            blended = np.clip(pulled, np.minimum(blended, quick), np.maximum(blended, quick))
        return np.clip(blended, lowest, highest)

    def run(self, rows: Series, widening: Array | float = 1.0) -> tuple[Self, Array, Array]:
        """Absorb the rows. Also returns the forecast of each, and the values as screened.

        ``widening`` is how much more a value scatters about its forecast for being stale.
        """
        screen, values = self.screen.run(rows.ticks.slot, rows.values, rows.noise * widening)
        banks = tuple(b.absorb(rows.ticks, values, rows.noise, rows.terms) for b in self.banks)
        forecasts, noise = _forecasts(banks, rows), rows.noise * widening
        faded = _faded(forecasts, at_ages(self.fading, rows.staleness))
        blend = self.blend.absorb(rows.ticks, faded / noise[..., None], values / noise)
        correction = self._correction(forecasts, faded, blend.weights.known(rows.ticks))
        return replace(self, screen=screen, banks=banks, blend=blend), correction, values
