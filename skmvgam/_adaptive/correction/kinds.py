"""The kinds of feature from which the error at a later target is forecast.

Every feature is a difference, so a shift of all the errors moves the forecast by just that shift.
A half-life is in steps, or in turns of its cycle. Stored models hold these records, so a kind never
changes its meaning, and stays when no fit uses it any longer.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from skmvgam._adaptive.correction.summaries import OriginPairs, Summaries
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import stored


class OriginFeature(ABC):
    """One column, which is known at the origin. A gap holds it as it was."""

    @abstractmethod
    def after_rows(self, summaries: Summaries) -> Array:
        """Return its value ``(n, d)`` once each row is known."""

    def factors(self, summaries: Summaries, pairs: OriginPairs) -> Array | None:
        """Return what it is multiplied by at each target, ``(m, d)``, if by anything."""
        return None


@stored("Band")
@dataclass(frozen=True)
class Band(OriginFeature):
    """The part of the latest error that lasts from the first half-life to the second."""

    faster: float
    slower: float

    def after_rows(self, summaries: Summaries) -> Array:
        faster_level = summaries.level(self.faster).after
        slower_level = summaries.level(self.slower).after
        return summaries.where_known(faster_level - slower_level)


@stored("BandOfOthers")
@dataclass(frozen=True)
class BandOfOthers(Band):
    """The mean of the other series' bands, in which one without an outcome counts as zero."""

    def after_rows(self, summaries: Summaries) -> Array:
        bands = np.nan_to_num(super().after_rows(summaries))
        n_others = max(bands.shape[1] - 1, 1)
        total = bands.sum(axis=1, keepdims=True)
        return (total - bands) / n_others


@stored("SameDayBand")
@dataclass(frozen=True)
class SameDayBand(Band):
    """A band that ends with the origin's day."""

    def factors(self, summaries: Summaries, pairs: OriginPairs) -> Array:
        return summaries.is_same_day(pairs)[:, None]


@stored("Spike")
@dataclass(frozen=True)
class Spike(OriginFeature):
    """What the damping took off the latest error."""

    largest: float

    def after_rows(self, summaries: Summaries) -> Array:
        spikes = summaries.errors - summaries.damped
        return np.clip(spikes, -self.largest, self.largest)


@stored("LatestChange")
@dataclass(frozen=True)
class LatestChange(OriginFeature):
    """The latest error, less the one before."""

    def after_rows(self, summaries: Summaries) -> Array:
        return summaries.changes


@stored("OriginSeason")
@dataclass(frozen=True)
class OriginSeason(OriginFeature):
    """The mean deviation in the origin's season, which says how much of its error was seasonal."""

    halflife: float
    cycle: int

    def after_rows(self, summaries: Summaries) -> Array:
        return summaries.seasonal(self.halflife, self.cycle).before


@stored("Proportion")
@dataclass(frozen=True)
class Proportion(OriginFeature):
    """The slope of the deviations on their seasonal size, which carries an error in proportion."""

    halflife: float

    def after_rows(self, summaries: Summaries) -> Array:
        size = summaries.size_in_own_season()
        squares = summaries.where_known(size**2)
        products = np.stack([summaries.deviations * size, squares], axis=-1)
        means = summaries.average("products with size", products, self.halflife).after
        mean_products = means[..., 0]
        mean_squares = means[..., 1]
        return mean_products / mean_squares

    def factors(self, summaries: Summaries, pairs: OriginPairs) -> Array:
        return summaries.size_in_season(pairs)


class TargetFeature(ABC):
    """One or more columns that depend on the target too."""

    @abstractmethod
    def of_pairs(self, summaries: Summaries, pairs: OriginPairs) -> Array:
        """Return its values, ``(m, d, columns)``."""


@stored("TargetSeason")
@dataclass(frozen=True)
class TargetSeason(TargetFeature):
    """The mean deviation in the target's season."""

    halflife: float
    cycle: int

    def of_pairs(self, summaries: Summaries, pairs: OriginPairs) -> Array:
        mean = summaries.seasonal(self.halflife, self.cycle)
        return summaries.at_targets(mean, pairs, self.cycle)[..., None]


@stored("ComponentChange")
@dataclass(frozen=True)
class ComponentChange(TargetFeature):
    """Each component of the mean at the target, less a running mean of it.

    The errors say what the components' past values were worth, so only their changes matter.
    """

    halflife: float
    cycle: int | None

    def of_pairs(self, summaries: Summaries, pairs: OriginPairs) -> Array:
        mean = summaries.average("components", summaries.components, self.halflife, self.cycle)
        return pairs.targets.components - summaries.at_targets(mean, pairs, self.cycle)


@stored("NowcastChange")
@dataclass(frozen=True)
class NowcastChange(TargetFeature):
    """A running mean of what the observed covariates add to the mean, less a slower one."""

    halflife: float
    cycle: int | None
    slower: float

    def of_pairs(self, summaries: Summaries, pairs: OriginPairs) -> Array:
        mean = summaries.average("nowcasts", summaries.nowcasts, self.halflife, self.cycle)
        level = summaries.average("nowcasts", summaries.nowcasts, self.slower)
        recent = summaries.at_targets(mean, pairs, self.cycle)
        return recent - summaries.at_targets(level, pairs, cycle=None)
