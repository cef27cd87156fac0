"""The times at which a table has no outcomes, such as a shop's nights or its Sundays."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
import pandas as pd
from scipy.special import bdtr

from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import Shape, stored

# Opening hours change, so a slot is judged by the last times that it came round: this many, and
# never fewer than the second. Holidays come in runs that one outage could cover, so they need more.
_PASSES = 14
_FEWEST_PASSES = 2
_FEWEST_HOLIDAYS = 4
# A closed slot has opened once it has this many recent outcomes.
_REOPENING = 2
# A closed slot has outcomes less than this share as often as the others. So an exception does not
# open it, but one late evening a week does.
_RARELY = 1 / 7
# The chance that gaps alone make any slot of a cycle seem closed.
_FALSE_ALARM = 0.01


def _closed_slots(slots: Array, has_outcome: Array, fewest: int) -> Array:
    """Return the slots of one cycle that lack their outcomes more often than gaps explain."""
    if has_outcome.all():
        return slots[:0]
    latest = pd.Series(slots).groupby(slots).cumcount(ascending=False).to_numpy() < _PASSES
    distinct, places, n_passes = np.unique(slots[latest], return_inverse=True, return_counts=True)
    n_outcomes = np.bincount(places, has_outcome[latest])
    usual_share = (n_outcomes.sum() + 1) / (n_passes[n_outcomes > 0].sum() + 2)
    is_rare = (n_outcomes < _RARELY * usual_share * n_passes) & (n_passes >= fewest)
    is_unlikely = bdtr(n_outcomes, n_passes, usual_share) < _FALSE_ALARM / len(distinct)
    return distinct[is_rare & is_unlikely]


@stored("Opening")
@dataclass(frozen=True, eq=False)
class Opening:
    """A *slot* is a place in one of the calendar's cycles, such as Sunday at nine.

    Where there are several cycles, the last tells holidays from other days.
    """

    #: For each closed slot, its cycle and its number.
    cycles: Annotated[Array, Shape("i", ("closed",))]
    slots: Annotated[Array, Shape("i", ("closed",))]

    @classmethod
    def always(cls) -> Self:
        return cls(np.zeros(0, dtype=int), np.zeros(0, dtype=int))

    def after(self, slots: Array, has_outcome: Array, n_recent: int) -> Self:
        """Learn from consecutive rows, whose ``slots`` are ``(n, cycles)``.

        A slot that was closed stays so, unless it has opened in the last ``n_recent`` rows.
        """
        is_open = np.ones(len(slots), dtype=bool)
        closed = []
        for cycle, own in enumerate(slots.T):
            seen, counts = np.unique(own[-n_recent:][has_outcome[-n_recent:]], return_counts=True)
            kept = np.setdiff1d(self.slots[self.cycles == cycle], seen[counts >= _REOPENING])
            is_open &= ~np.isin(own, kept)
            fewest = _FEWEST_HOLIDAYS if 0 < cycle == slots.shape[1] - 1 else _FEWEST_PASSES
            closed.append(
                np.append(kept, _closed_slots(own[is_open], has_outcome[is_open], fewest))
            )
            is_open &= ~np.isin(own, closed[-1])
        cycles = np.repeat(np.arange(len(closed)), list(map(len, closed)))
        return type(self)(cycles, np.concatenate(closed))

    @property
    def is_always(self) -> bool:
        return not len(self.slots)

    def is_open(self, slots: Array) -> Array:
        """Flag the rows, ``(n,)``, that are closed in none of the cycles."""
        is_open = np.ones(len(slots), dtype=bool)
        for cycle, own in enumerate(slots.T):
            is_open &= ~np.isin(own, self.slots[self.cycles == cycle])
        return is_open
