"""Mix a law's margins with point masses, as for a meter that may stay where it is stuck."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from skmvgam._distributions.core.base import Law
from skmvgam._distributions.core.maps import IncreasingMap
from skmvgam._distributions.transformed.censored import CensoredLaw, on_bounds
from skmvgam._utils.arrays import TINY, Array


def _with_tail_times(z: Array, log_factor: Array) -> Array:
    """Return the normal score whose lower tail has a multiple of the probability of ``z``'s."""
    log_tail = log_ndtr(z) + log_factor
    log_tail = np.minimum(log_tail, -TINY)
    return ndtri_exp(log_tail)


@dataclass(frozen=True, eq=False)
class WithAtom(IncreasingMap):
    """The margin that is ``value`` with a probability ``p``, and otherwise that of ``original``."""

    original: IncreasingMap
    value: Array
    #: ``log(1 - p)``, by which both of the original's tails are thinned.
    log_rest: Array
    #: The normal scores between which the map is flat.
    first: Array
    last: Array

    @classmethod
    def of(cls, original: IncreasingMap, value: Array, chance: Array) -> Self:
        """A row whose chance is zero gets its empty flat at the median."""
        has_atom = chance > 0
        median = original(np.zeros((1, 1)))
        value = np.where(has_atom, value, median)
        z, _ = original.inverse(value)

        log_rest = np.log1p(-chance)
        first = _with_tail_times(z, log_rest)
        last = -_with_tail_times(-z, log_rest)
        last = np.where(has_atom, last, first)
        return cls(original, value, log_rest, first, last)

    def __call__(self, z: Array) -> Array:
        # Each side of the flat is measured by its own tail.
        is_below = z < self.first
        is_above = z > self.last
        signs = np.where(is_below, 1, -1)
        # The scores are replaced by the original's, and those by its values.
        own = signs * _with_tail_times(signs * z, -self.log_rest)
        own = self.original(own)

        y = np.where(is_below, np.minimum(own, self.value), self.value)
        return np.where(is_above, np.maximum(own, self.value), y)

    def inverse(self, y: Array) -> tuple[Array, Array]:
        own, log_slope = self.original.inverse(y)
        signs = np.where(y < self.value, 1, -1)
        z = signs * _with_tail_times(signs * own, self.log_rest)
        # The density is 1 - p times the original's: phi(z) dz = (1 - p) phi(own) d own.
        log_phi_ratio = (z**2 - own**2) / 2
        return z, log_slope + self.log_rest + log_phi_ratio

    def preimage(self, y: Array) -> tuple[Array, Array]:
        z, _ = self.inverse(y)
        at_most, at_least = on_bounds(y, self.value, self.value)
        is_on = at_most & at_least
        low = np.where(is_on, self.first, z)
        high = np.where(is_on, self.last, z)
        return low, high

    def kinks(self) -> list[Array]:
        return [self.first, self.last]


def with_atoms(law: Law, values: Array, chances: Array) -> Law:
    """Return the law in which each response is at its value with its chance. Both are ``(n, d)``.

    The copula stays as it is, and must be Gaussian.
    """
    if not chances.any():
        return law
    censored = CensoredLaw.adopt(law)
    assert isinstance(censored, CensoredLaw) and censored.free.standard
    maps = list(censored.free.maps)
    has_atom = chances.any(axis=0)
    for j in np.flatnonzero(has_atom):
        value = values[:, [j]]
        chance = chances[:, [j]]
        maps[j] = WithAtom.of(maps[j], value, chance)
    free = replace(censored.free, maps=tuple(maps))
    return replace(censored, free=free)
