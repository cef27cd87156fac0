"""The recent states that a forecast may look back to."""

from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Annotated, Any, Self, TypeVar

import numpy as np

from skmvgam._input.time.forecast_times import NEVER, ForecastTimes
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import Shape, floats, require, stored

_State = TypeVar("_State")


@stored("Trail")
@dataclass(frozen=True, eq=False)
class Trail:
    """A state after each of the latest outcomes, so that a forecast can keep to its cutoff.

    It begins with each slot's blank state. Then come each slot's newest state from before the
    latest ones, and then those. Its length therefore stays the same from update to update.
    """

    times: Annotated[Array, floats("entries")]
    slots: Annotated[Array, Shape("i", ("entries",))]
    states: Annotated[Array, floats("entries", "d", "width")]
    n_slots: int

    def _check_stored(self) -> None:
        blank = np.array_equal(self.slots[: self.n_slots], np.arange(self.n_slots))
        require(blank and len(self.times) > 2 * self.n_slots > 0, "a slot has no state")
        require(0 <= self.slots.min() <= self.slots.max() < self.n_slots, "a slot is unknown")
        require(self.times[0] == NEVER and (np.diff(self.times) >= 0).all(), "it is out of order")

    def slots_of(self, ticks: ForecastTimes) -> Array:
        return ticks.slot % self.n_slots

    def _last_before(self, ends: Array | int, slots: Array) -> Array:
        """The position of a slot's last entry among the first ``ends``."""
        size, order = len(self.times) + 1, np.argsort(self.slots, kind="stable")
        return order[np.searchsorted(self.slots[order] * size + order, slots * size + ends) - 1]

    def latest(self) -> Array:
        """A copy of each slot's present state."""
        return self.states[self._last_before(len(self.times), np.arange(self.n_slots))]

    def known(self, ticks: ForecastTimes) -> Array:
        """The state that each row may use."""
        ends = np.searchsorted(self.times, np.maximum(ticks.cutoff, NEVER), side="right")
        blank = ticks.cutoff <= NEVER
        return self.states[
            self._last_before(np.where(blank, self.n_slots, ends), self.slots_of(ticks))
        ]

    @property
    def earliest_cutoff(self) -> float:
        """Between `NEVER` and this, states have been forgotten."""
        return float(self.times[2 * self.n_slots - 1])

    def extended(self, ticks: ForecastTimes, states: Array) -> Self:
        if not len(states):
            return self
        return type(self)(
            np.concatenate([self.times, ticks.time]),
            np.concatenate([self.slots, self.slots_of(ticks)]),
            np.concatenate([self.states, states]),
            self.n_slots,
        )

    def trimmed(self, n_kept: int) -> Self:
        start, each = len(self.times) - n_kept, np.arange(self.n_slots)
        if start <= 2 * self.n_slots:
            return self
        older = np.sort(self._last_before(start, each))
        kept = np.concatenate([each, older, np.arange(start, len(self.times))])
        return type(self)(self.times[kept], self.slots[kept], self.states[kept], self.n_slots)


def trimmed(state: _State, n_kept: int) -> _State:
    """Trim every trail in a state."""
    parts: Any = state
    if isinstance(state, Trail):
        parts = state.trimmed(n_kept)
    elif isinstance(state, tuple):
        parts = tuple(trimmed(part, n_kept) for part in state)
    elif is_dataclass(state):
        own = {field.name: trimmed(getattr(state, field.name), n_kept) for field in fields(parts)}
        parts = replace(parts, **own)
    return parts
