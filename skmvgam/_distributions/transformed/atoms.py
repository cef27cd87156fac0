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
    return ndtri_exp(np.minimum(log_ndtr(z) + log_factor, -TINY))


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
        value = np.where(chance > 0, value, original(np.zeros((1, 1))))
        z, _ = original.inverse(value)
        log_rest = np.log1p(-chance)
        first = _with_tail_times(z, log_rest)
        last = np.where(chance > 0, -_with_tail_times(-z, log_rest), first)
        return cls(original, value, log_rest, first, last)

    def __call__(self, z: Array) -> Array:
        signs = np.where(z < self.first, 1, -1)
        own = self.original(signs * _with_tail_times(signs * z, -self.log_rest))
        below = np.where(z < self.first, np.minimum(own, self.value), self.value)
        return np.where(z > self.last, np.maximum(own, self.value), below)

    def inverse(self, y: Array) -> tuple[Array, Array]:
        own, log_slope = self.original.inverse(y)
        signs = np.where(y < self.value, 1, -1)
        z = signs * _with_tail_times(signs * own, self.log_rest)
        # The density is 1 - p times the original's: phi(z) dz = (1 - p) phi(own) d own.
        return z, log_slope + self.log_rest + (z**2 - own**2) / 2

    def preimage(self, y: Array) -> tuple[Array, Array]:
        z, _ = self.inverse(y)
        at_most, at_least = on_bounds(y, self.value, self.value)
        is_on = at_most & at_least
        return np.where(is_on, self.first, z), np.where(is_on, self.last, z)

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
    for j in np.flatnonzero(chances.any(axis=0)):
        maps[j] = WithAtom.of(maps[j], values[:, [j]], chances[:, [j]])
    return replace(censored, free=replace(censored.free, maps=tuple(maps)))
