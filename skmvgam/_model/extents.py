"""Each response's warp and bounds, and the rows on the scale that the model is fitted on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skmvgam._arrays import Array, join_columns
from skmvgam._input.table import Table
from skmvgam._laws.censored import beyond_bounds
from skmvgam._laws.outer import Outer
from skmvgam._margins.warps import Warp
from skmvgam._schema import require, stored


@stored("Extent")
@dataclass(frozen=True)
class Extent:
    """A bound is a number, the name of a column, or None."""

    warp: Warp
    lower: float | str | None = None
    upper: float | str | None = None

    def _check_stored(self) -> None:
        require(not self.warp.needs_bounds or None not in (self.lower, self.upper), "no bounds")

    @property
    def is_plain(self) -> bool:
        return self == PLAIN

    def columns(self) -> list[str]:
        return [end for end in (self.lower, self.upper) if isinstance(end, str)]

    def bounds(self, table: Table) -> list[Array]:
        return [
            table.numbers(end)[:, None]
            if isinstance(end, str)
            else np.full((1, 1), far if end is None else end)
            for end, far in ((self.lower, -np.inf), (self.upper, np.inf))
        ]

    def __str__(self) -> str:
        bounds = f"bounds {(self.lower, self.upper)}" * ((self.lower, self.upper) != (None, None))
        return " and ".join(filter(None, [bounds, str(self.warp)]))


PLAIN = Extent(Warp())


def outer_of(extents: Sequence[Extent], names: Sequence[str], table: Table) -> Outer:
    bounds = [extent.bounds(table) for extent in extents]
    for name, extent, (lower, upper) in zip(names, extents, bounds, strict=True):
        if crossed := int((lower > upper).sum()):
            raise ValueError(
                f"The lower bound of {name!r}, {extent.lower!r}, is above its upper bound, "
                f"{extent.upper!r}, in {crossed} row(s)."
            )
    maps = [extent.warp.map(*own) for extent, own in zip(extents, bounds, strict=True)]
    lower, upper = (join_columns(ends) for ends in zip(*bounds, strict=True))
    return Outer(maps, lower, upper)


def warped_means(extents: Sequence[Extent], outer: Outer, means: Array) -> Array:
    """Means that come in the user's units, as ``mean__`` columns do."""
    inside = [extent.warp.in_domain(own) for extent, own in zip(extents, means.T, strict=True)]
    lower = np.where([bool(extent.warp.name) for extent in extents], outer.lower, -np.inf)
    upper = np.where([bool(extent.warp.name) for extent in extents], outer.upper, np.inf)
    return Outer(outer.maps, lower, upper).to_inner(np.column_stack(inside))


def check_outcomes(extents: Sequence[Extent], names: Sequence[str], outer: Outer, y: Array) -> None:
    below, above = beyond_bounds(y, outer.lower, outer.upper)
    for j, (name, extent) in enumerate(zip(names, extents, strict=True)):
        for flags, where, bound in (
            (below[:, j], "below its lower", extent.lower),
            (above[:, j], "above its upper", extent.upper),
        ):
            if flags.any():
                raise ValueError(
                    f"Response {name!r} has {flags.sum()} outcome(s) {where} bound, {bound!r}, "
                    f"such as {y[flags, j][0]:g}. Widen bounds, or clip y to them if those are "
                    "errors of measurement."
                )
        if count := int((y[:, j] <= extent.warp.lowest).sum()):
            raise ValueError(
                f"Response {name!r} has {count} outcome(s) that are zero or negative, which have "
                f'no {extent.warp.name}. Use warp="asinh"; or for a mass on zero, '
                "GaussianCopulaMarginals with bounds=(0, None)."
            )
