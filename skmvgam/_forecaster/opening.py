"""The times at which a table has no outcomes, such as a shop's nights or its Sundays."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
import pandas as pd
from scipy.stats import binom

from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import Shape, stored

# Opening hours change, so a slot is judged by the last times that it came round: this many, and
# never fewer than the second.
_PASSES = 14
_FEWEST_PASSES = 3
# A closed slot has outcomes less than this share as often as the others. So an exception does not
# open it, but one late evening a week does.
_RARELY = 1 / 7
# The chance that gaps alone make any slot of a cycle seem closed.
_FALSE_ALARM = 0.01


def _closed_slots(slots: Array, has_outcome: Array) -> Array:
    """Return the slots of one cycle that lack their outcomes more often than gaps explain."""
    latest = pd.Series(has_outcome, slots).groupby(level=0).tail(_PASSES).groupby(level=0)
    n_outcomes, n_passes = latest.sum(), latest.size()
    is_seen = n_outcomes > 0
    usual_share = (n_outcomes[is_seen].sum() + 1) / (n_passes[is_seen].sum() + 2)
    is_rare = (n_outcomes < _RARELY * usual_share * n_passes) & (n_passes >= _FEWEST_PASSES)
    is_unlikely = binom.cdf(n_outcomes, n_passes, usual_share) < _FALSE_ALARM / len(n_passes)
    return n_passes.index[is_rare & is_unlikely].to_numpy(dtype=int)


@stored("Opening")
@dataclass(frozen=True, eq=False)
class Opening:
    """A *slot* is a place in one of the calendar's cycles, such as Sunday at nine."""

    #: For each closed slot, its cycle and its number.
    cycles: Annotated[Array, Shape("i", ("closed",))]
    slots: Annotated[Array, Shape("i", ("closed",))]

    @classmethod
    def of(cls, slots: Array, has_outcome: Array) -> Self:
        """Learn from consecutive rows, whose ``slots`` are ``(n, cycles)``."""
        is_open = np.ones(len(slots), dtype=bool)
        closed = []
        for own in slots.T:
            closed.append(_closed_slots(own[is_open], has_outcome[is_open]))
            is_open &= ~np.isin(own, closed[-1])
        cycles = np.repeat(np.arange(len(closed)), list(map(len, closed)))
        return cls(cycles, np.concatenate(closed))

    @property
    def is_always(self) -> bool:
        return not len(self.slots)

    def is_open(self, slots: Array) -> Array:
        """Flag the rows, ``(n,)``, that are closed in none of the cycles."""
        is_open = np.ones(len(slots), dtype=bool)
        for cycle, own in enumerate(slots.T):
            is_open &= ~np.isin(own, self.slots[self.cycles == cycle])
        return is_open
