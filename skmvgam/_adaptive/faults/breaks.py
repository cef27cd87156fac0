"""Lasting steps in a series, and how one is estimated from the rows since it.

From a *break* on, a value is ``offset + gain * (mean + error)``. So the errors can go on as if
there had been none.
"""

from typing import NamedTuple

import numpy as np

from skmvgam._utils.arrays import TINY, Array
from skmvgam._utils.schema import require, stored


@stored("BreakSettings")
class BreakSettings(NamedTuple):
    """How a break is estimated, and when it is believed."""

    #: What it costs to change both the gain and the offset, in nats a row.
    cost_of_both: float = 0.5
    #: A line would pass through much of any fewer rows than this.
    fewest_for_both: int = 12
    n_reweightings: int = 8
    #: A break must leave errors of no more than this many times their usual size,
    usual_misses: float = 1.5
    #: or this share of itself.
    unexplained: float = 0.2
    #: It is taken back if the latest rows favour that by this many nats.
    returning: float = 7.0
    #: Errors that scatter this many times as far as a break must move them are garbage.
    widest: float = 10.0


@stored("Break")
class Break(NamedTuple):
    """A series' offset and gain from the position ``start`` on, as known from ``found`` on."""

    series: int
    start: int
    found: int
    offset: float
    gain: float
    #: Whether it only takes back the break before it.
    is_return: bool = False

    def _check_stored(self) -> None:
        require(self.series >= 0 and self.gain > 0, "a size is not positive")


class Regime(NamedTuple):
    """The offsets and gains of some rows, or one of each for all."""

    offsets: Array
    gains: Array

    @classmethod
    def of(cls, breaks: list[Break], positions: Array) -> "Regime":
        """Return them under one series' breaks, which are in the order of their finding."""
        offsets = np.zeros(len(positions))
        gains = np.ones(len(positions))
        for each in breaks:
            is_after = positions >= each.start
            offsets[is_after] = each.offset
            gains[is_after] = each.gain
        return cls(offsets, gains)

    def take(self, rows: slice | int) -> "Regime":
        return Regime(self.offsets[rows], self.gains[rows])

    def applied(self, values: Array) -> Array:
        return self.offsets + self.gains * values

    def lowers(self, means: Array) -> Array:
        """Tell where it takes a series so far down that readings near zero are no fault."""
        moved_means = self.applied(means)
        return np.abs(moved_means) < np.abs(means) / 2

    def undone(self, values: Array) -> Array:
        return (values - self.offsets) / self.gains


def _least_absolute(design: Array, response: Array, n_rounds: int) -> Array:
    """Return the coefficients that minimise the absolute residuals, by reweighting."""
    residuals = response - np.median(response)
    for _ in range(n_rounds):
        sizes = np.abs(residuals)
        # A row's weight is one over its residual's size, or over the median size if that is more.
        least_size = np.median(sizes) + TINY
        root_weights = np.maximum(sizes, least_size) ** -0.5
        weighted_design = design * root_weights[:, None]
        weighted_response = response * root_weights
        coefficients = np.linalg.lstsq(weighted_design, weighted_response, rcond=None)[0]
        residuals = response - design @ coefficients
    return coefficients


class Evidence(NamedTuple):
    """The latest values of one series, without gaps. Each array is ``(n,)``."""

    positions: Array
    values: Array
    #: What they would have been without any break, and how far from that as a rule.
    expected: Array
    usual_misses: Array
    #: Flags the values that may be those of a dead meter.
    is_near_zero: Array

    def since(self, position: int) -> "Evidence":
        is_kept = self.positions >= position
        return Evidence(*(part[is_kept] for part in self))

    def misses(self, regime: Regime) -> Array:
        """Return the sizes of the errors under a regime, over their usual ones."""
        errors = regime.undone(self.values) - self.expected
        return np.abs(errors) / self.usual_misses

    def costs(self, regime: Regime) -> Array:
        """Return each row's negative log density, under a heavy-tailed law of the errors."""
        # The density is proportional to (1 + miss / 2)^-3, over the gain.
        misses = self.misses(regime)
        return np.log(regime.gains) + 3 * np.log1p(misses / 2)

    def best_change(self, old: Regime, settings: BreakSettings) -> Regime:
        """Return the likeliest result of adding to the series, of multiplying it, or of both."""
        n_rounds = settings.n_reweightings
        before = old.applied(self.expected)
        added = np.median(self.values - before)
        (factor,) = _least_absolute(before[:, None], self.values, n_rounds)
        shifted = Regime(old.offsets + added, old.gains)
        scaled = Regime(factor * old.offsets, factor * old.gains)
        penalties = {shifted: 0.0, scaled: 0.0}

        if len(before) >= settings.fewest_for_both:
            centre = self.expected.mean()
            ones = np.ones(len(before))
            design = np.column_stack([ones, self.expected - centre])
            level, slope = _least_absolute(design, self.values, n_rounds)
            both = Regime(offsets=level - slope * centre, gains=slope)
            penalties[both] = settings.cost_of_both

        costs = {}
        for regime, penalty in penalties.items():
            if regime.gains > 0:
                costs[regime] = self.costs(regime).mean() + penalty
        return min(costs, key=costs.__getitem__)

    def start_of(self, new: Regime, old: Regime) -> int:
        """Return the position from which the rows gain most by the new regime."""
        gains = self.costs(old) - self.costs(new)
        from_each_row = np.cumsum(gains[::-1])[::-1]
        return int(self.positions[from_each_row.argmax()])

    def favours(self, new: Regime, old: Regime) -> float:
        """Return how much likelier the new regime is, in nats."""
        log_ratios = self.costs(old) - self.costs(new)
        return float(log_ratios.sum())
