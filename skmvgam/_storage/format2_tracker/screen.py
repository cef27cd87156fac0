"""Keep one gross error from throwing the trackers, without hiding a lasting step from them."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from skmvgam._utils.arrays import Array, any_observed
from skmvgam._utils.schema import floats, require, stored

# A value is pulled in to this many typical surprises from the recent level. Beyond the second
# number it is set aside, unless the last value, or its slot's, was far out on the same side.
_LIMIT, _GROSS = 5.0, 8.0
# The shares of each new value in the recent level, its slot's, and the typical squared surprise.
_LEVEL_SHARE, _SLOT_SHARE, _SQUARE_SHARE = 0.25, 0.15, 0.02
_LEAST_SQUARE = 0.01  # so that a series that was stuck can be followed when it moves again


@stored("Screen")
@dataclass(frozen=True, eq=False)
class Screen:
    """Each series' recent level, how far values fall from it, and where the last ones fell."""

    level: Annotated[Array, floats("d")]
    square: Annotated[Array, floats("d")]
    side: Annotated[Array, floats("d")]  # 1 or -1 after a value beyond the limit, or else 0
    slot_levels: Annotated[Array, floats("slots", "d")]  # above the level
    slot_sides: Annotated[Array, floats("slots", "d")]

    def _check_stored(self) -> None:
        require((self.square > 0).all() and len(self.slot_levels), "a variance is not positive")

    def run(self, slots: Array, values: Array, noise: Array) -> tuple[Self, Array]:
        """The values, ``(n, d)``, with far ones pulled in and lone gross ones made NaN."""
        level, square, side, screened = self.level, self.square, self.side, values.copy()
        slot_levels, slot_sides = self.slot_levels.copy(), self.slot_sides.copy()
        shares = _LEVEL_SHARE / (_LEVEL_SHARE + (1 - _LEVEL_SHARE) * noise**2)
        slot_shares = shares * (_SLOT_SHARE / _LEVEL_SHARE) * (len(slot_levels) > 1)
        for i in np.flatnonzero(any_observed(values)):
            slot_level, slot_side = slot_levels[slots[i]], slot_sides[slots[i]]
            unit, expected = noise[i] * np.sqrt(square), level + slot_level
            surprise = (values[i] - expected) / unit
            held = np.minimum(np.maximum(surprise, -_LIMIT), _LIMIT)
            own_side, seen = np.sign(surprise - held), surprise == surprise
            usable = (np.abs(surprise) <= _GROSS) | (own_side == side) | (own_side == slot_side)
            move = np.where(usable, held * unit, 0)
            screened[i] = np.where(usable, expected + move, np.nan)
            level = level + shares[i] * move
            slot_level += slot_shares[i] * (1 - shares[i]) * move
            grown = np.maximum(square * (1 + _SQUARE_SHARE * (held * held - 1)), _LEAST_SQUARE)
            square, side = np.where(seen, grown, square), np.where(seen, own_side, side)
            slot_side[seen] = own_side[seen]
        return type(self)(level, square, side, slot_levels, slot_sides), screened
