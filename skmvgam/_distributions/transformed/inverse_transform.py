"""The last step of a forecast: from the scale on which it is modelled to the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from skmvgam._distributions.core.base import Law
from skmvgam._distributions.core.maps import Affine, IncreasingMap
from skmvgam._distributions.transformed.censored import CensoredLaw, on_bounds
from skmvgam._distributions.transformed.mapped import MappedLaw
from skmvgam._utils.arrays import Array, join_columns, take_rows


@dataclass(frozen=True, eq=False)
class InverseTransform:
    """An increasing map for each response, and then bounds ``(n, d)``, which may be infinite."""

    maps: Sequence[IncreasingMap]
    lower: Array
    upper: Array

    @property
    def has_bounds(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def take(self, rows: slice | Array) -> Self:
        maps = [each.take(rows) for each in self.maps]
        return type(self)(maps, take_rows(self.lower, rows), take_rows(self.upper, rows))

    def to_user(self, values: Array) -> Array:
        mapped = join_columns([each(values[:, [j]]) for j, each in enumerate(self.maps)])
        return np.clip(mapped, self.lower, self.upper)

    def to_inner(self, y: Array) -> Array:
        """NaN and infinities stay as they are."""
        finite, middle = np.isfinite(y), self.to_user(np.zeros((1, y.shape[1])))
        held = np.where(finite, np.clip(y, self.lower, self.upper), middle)
        inner = join_columns([each.inverse(held[:, [j]])[0] for j, each in enumerate(self.maps)])
        return np.where(finite, inner, y)

    def sides(self, y: Array) -> Array:
        """-1 on a lower bound, +1 on an upper one, and 0 between them or where they meet."""
        at_lower, at_upper = on_bounds(y, self.lower, self.upper)
        return at_upper.astype(np.int8) - at_lower

    def apply(self, law: Law) -> Law:
        if not self.has_bounds and all(isinstance(each, Affine) for each in self.maps):
            return law  # only the identity is affine here
        if not isinstance(held := CensoredLaw.adopt(law), CensoredLaw):
            raise ValueError(
                "A forecast that is known by samples cannot go through a nonlinear map."
            )
        free: MappedLaw = held.free.then(self.maps)
        if not self.has_bounds and not isinstance(law, CensoredLaw):
            return free
        lower, upper = (
            np.where(np.isfinite(own), self.to_user(np.where(np.isfinite(own), own, 0)), new)
            for own, new in ((held.lower, self.lower), (held.upper, self.upper))
        )
        return CensoredLaw(free, lower, upper)
