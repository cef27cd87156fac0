"""Each response's warp and bounds, and the rows on the scale that the model is fitted on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skmvgam._distributions.transformed.censored import beyond_bounds
from skmvgam._distributions.transformed.inverse_transform import InverseTransform
from skmvgam._input.table import Table
from skmvgam._model.margins.warps import Warp
from skmvgam._utils.arrays import Array, join_columns
from skmvgam._utils.schema import require, stored


@stored("Extent")
@dataclass(frozen=True)
class ResponseTransform:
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


PLAIN = ResponseTransform(Warp())


def inverse_transform_of(
    transforms: Sequence[ResponseTransform], names: Sequence[str], table: Table
) -> InverseTransform:
    bounds = [transform.bounds(table) for transform in transforms]
    for name, transform, (lower, upper) in zip(names, transforms, bounds, strict=True):
        if crossed := int((lower > upper).sum()):
            raise ValueError(
                f"The lower bound of {name!r}, {transform.lower!r}, is above its upper bound, "
                f"{transform.upper!r}, in {crossed} row(s)."
            )
    maps = [transform.warp.map(*own) for transform, own in zip(transforms, bounds, strict=True)]
    lower, upper = (join_columns(ends) for ends in zip(*bounds, strict=True))
    return InverseTransform(maps, lower, upper)


def warped_means(
    transforms: Sequence[ResponseTransform], inverse_transform: InverseTransform, means: Array
) -> Array:
    """Means that come in the user's units, as ``mean__`` columns do."""
    inside = [
        transform.warp.in_domain(own) for transform, own in zip(transforms, means.T, strict=True)
    ]
    lower = np.where(
        [bool(transform.warp.name) for transform in transforms], inverse_transform.lower, -np.inf
    )
    upper = np.where(
        [bool(transform.warp.name) for transform in transforms], inverse_transform.upper, np.inf
    )
    return InverseTransform(inverse_transform.maps, lower, upper).to_inner(np.column_stack(inside))


def check_outcomes(
    transforms: Sequence[ResponseTransform],
    names: Sequence[str],
    inverse_transform: InverseTransform,
    y: Array,
) -> None:
    below, above = beyond_bounds(y, inverse_transform.lower, inverse_transform.upper)
    for j, (name, transform) in enumerate(zip(names, transforms, strict=True)):
        for flags, where, bound in (
            (below[:, j], "below its lower", transform.lower),
            (above[:, j], "above its upper", transform.upper),
        ):
            if flags.any():
                raise ValueError(
                    f"Response {name!r} has {flags.sum()} outcome(s) {where} bound, {bound!r}, "
                    f"such as {y[flags, j][0]:g}. Widen bounds, or clip y to them if those are "
                    "errors of measurement."
                )
        if count := int((y[:, j] <= transform.warp.lowest).sum()):
            raise ValueError(
                f"Response {name!r} has {count} outcome(s) that are zero or negative, which have "
                f'no {transform.warp.name}. Use warp="asinh"; or for a mass on zero, '
                "GaussianCopulaMarginals with bounds=(0, None)."
            )
