"""The times at which a table has no outcomes, such as a shop's nights or its Sundays."""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np
from scipy.special import bdtr

from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import Shape, stored


@stored("OpeningSettings")
class OpeningSettings(NamedTuple):
    #: Opening hours change, so a slot is judged by the last so many times that it came round,
    n_passes: int = 14
    #: and never by fewer than this. One outage could cover a run of holidays, so they need more.
    fewest_passes: int = 2
    fewest_holidays: int = 4
    #: A closed slot has opened once it has this many recent outcomes.
    reopening: int = 2
    #: A closed slot has outcomes less than this share as often as the others. So an exception does
    #: not open it, but one late evening a week does.
    rarely: float = 1 / 7
    #: The chance that gaps alone make any slot of a cycle seem closed.
    false_alarm: float = 0.01


def _closed_slots(
    slots: Array, has_outcome: Array, fewest: int, settings: OpeningSettings
) -> Array:
    """Return the slots of one cycle that lack their outcomes more often than gaps explain."""
    if (~has_outcome).sum() < fewest:
        return slots[:0]

    # Keep only the latest passes of each slot. The very latest has the rank 1.
    order = np.argsort(slots, kind="stable")
    sorted_slots = slots[order]
    ends = np.searchsorted(sorted_slots, sorted_slots, side="right")
    rank_from_end = ends - np.arange(len(slots))
    latest = order[rank_from_end <= settings.n_passes]
    distinct, places = np.unique(slots[latest], return_inverse=True)
    n_passes = np.bincount(places)
    n_outcomes = np.bincount(places, has_outcome[latest])

    # The share of passes with an outcome, in the slots that have any, by Laplace's rule.
    n_open_passes = n_passes[n_outcomes > 0].sum()
    usual_share = (n_outcomes.sum() + 1) / (n_open_passes + 2)
    is_rare = n_outcomes < settings.rarely * usual_share * n_passes

    # A one-sided binomial test of each slot, with Bonferroni's correction.
    chances = bdtr(n_outcomes, n_passes, usual_share)
    is_unlikely = chances < settings.false_alarm / len(distinct)
    has_enough_passes = n_passes >= fewest
    return distinct[is_rare & is_unlikely & has_enough_passes]


@stored("Opening")
@dataclass(frozen=True, eq=False)
class Opening:
    """A *slot* is a place in one of the calendar's cycles, such as Sunday at nine.

    Where there are several cycles, the last tells holidays from other days.
    """

    #: For each closed slot, its cycle and its number.
    cycles: Annotated[Array, Shape("i", ("closed",))]
    slots: Annotated[Array, Shape("i", ("closed",))]
    settings: OpeningSettings

    @classmethod
    def always(cls, settings: OpeningSettings | None = None) -> Self:
        nothing = np.zeros(0, dtype=int)
        return cls(nothing, nothing, settings or OpeningSettings())

    def after(self, slots: Array, has_outcome: Array, n_recent: int) -> Self:
        """Learn from consecutive rows, whose ``slots`` are ``(n, cycles)``.

        A slot that was closed stays so, unless it has opened in the last ``n_recent`` rows.
        """
        settings = self.settings
        last_cycle = slots.shape[1] - 1
        has_recent_outcome = has_outcome[-n_recent:]
        is_open = np.ones(len(slots), dtype=bool)
        closed = []
        for cycle, own in enumerate(slots.T):
            recent = own[-n_recent:][has_recent_outcome]
            seen, counts = np.unique(recent, return_counts=True)
            reopened = seen[counts >= settings.reopening]
            kept = np.setdiff1d(self._closed_in(cycle), reopened)
            is_open &= ~np.isin(own, kept)

            is_of_holidays = cycle > 0 and cycle == last_cycle
            fewest = settings.fewest_holidays if is_of_holidays else settings.fewest_passes
            new = _closed_slots(own[is_open], has_outcome[is_open], fewest, settings)
            is_open &= ~np.isin(own, new)
            closed.append(np.append(kept, new))

        n_closed = [len(of_cycle) for of_cycle in closed]
        cycles = np.repeat(np.arange(len(closed)), n_closed)
        return replace(self, cycles=cycles, slots=np.concatenate(closed))

    def _closed_in(self, cycle: int) -> Array:
        return self.slots[self.cycles == cycle]

    @property
    def is_always(self) -> bool:
        return not len(self.slots)

    def is_open(self, slots: Array) -> Array:
        """Flag the rows, ``(n,)``, that are closed in none of the cycles."""
        is_open = np.ones(len(slots), dtype=bool)
        for cycle, own in enumerate(slots.T):
            is_open &= ~np.isin(own, self._closed_in(cycle))
        return is_open
