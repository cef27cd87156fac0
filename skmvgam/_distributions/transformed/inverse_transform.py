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
        """Whether any bound is finite."""
        has_lower = np.isfinite(self.lower).any()
        has_upper = np.isfinite(self.upper).any()
        return bool(has_lower or has_upper)

    def take(self, rows: slice | Array) -> Self:
        """Return the inverse transform of some of the rows."""
        maps = [each.take(rows) for each in self.maps]
        lower = take_rows(self.lower, rows)
        upper = take_rows(self.upper, rows)
        return type(self)(maps, lower, upper)

    def to_user(self, values: Array) -> Array:
        """Take values ``(n, d)`` from the modelled scale to the user's units, within the bounds."""
        columns = []
        for j, each in enumerate(self.maps):
            column = each(values[:, [j]])
            columns.append(column)
        mapped = join_columns(columns)
        return np.clip(mapped, self.lower, self.upper)

    def to_inner(self, y: Array) -> Array:
        """Take outcomes ``(n, d)`` to the modelled scale. NaN and infinities stay as they are."""
        # Meanwhile they are replaced by a value that every map can invert.
        is_finite = np.isfinite(y)
        d = y.shape[1]
        zeros = np.zeros((1, d))
        placeholder = self.to_user(zeros)
        valid = np.clip(y, self.lower, self.upper)
        valid = np.where(is_finite, valid, placeholder)

        columns = []
        for j, each in enumerate(self.maps):
            column, _ = each.inverse(valid[:, [j]])
            columns.append(column)
        return np.where(is_finite, join_columns(columns), y)

    def sides(self, y: Array) -> Array:
        """Return -1 on a lower bound, +1 on an upper one, and 0 between them or where they meet."""
        at_lower, at_upper = on_bounds(y, self.lower, self.upper)
        return at_upper.astype(np.int8) - at_lower

    def apply(self, law: Law) -> Law:
        """Return the law in the user's units, given the law on the modelled scale."""
        # The only affine map that is ever used here is the identity.
        is_identity = all(isinstance(each, Affine) for each in self.maps)
        if is_identity and not self.has_bounds:
            return law

        censored = CensoredLaw.adopt(law)
        if not isinstance(censored, CensoredLaw):
            raise ValueError(
                "A forecast that is known by samples cannot go through a nonlinear map."
            )
        free: MappedLaw = censored.free.then(self.maps)
        if not self.has_bounds and not isinstance(law, CensoredLaw):
            return free

        lower = self._bound_to_user(censored.lower, default=self.lower)
        upper = self._bound_to_user(censored.upper, default=self.upper)
        return CensoredLaw(free, lower, upper)

    def _bound_to_user(self, bound: Array, default: Array) -> Array:
        """Return a law's own bound in the user's units, or ``default`` where it is infinite."""
        is_finite = np.isfinite(bound)
        finite = np.where(is_finite, bound, 0)
        mapped = self.to_user(finite)
        return np.where(is_finite, mapped, default)
