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


def _bound_values(bound: float | str | None, table: Table, default: float) -> Array:
    """Return a bound as a column: ``(n, 1)`` if it is one of the table's, and else ``(1, 1)``."""
    if isinstance(bound, str):
        return table.numbers(bound)[:, None]
    value = default if bound is None else bound
    return np.full((1, 1), value)


@stored("Extent")
@dataclass(frozen=True)
class ResponseTransform:
    """The warp and bounds of one response. A bound is a number, the name of a column, or None."""

    warp: Warp
    lower: float | str | None = None
    upper: float | str | None = None

    def _check_stored(self) -> None:
        if self.warp.needs_bounds:
            require(None not in (self.lower, self.upper), "no bounds")

    @property
    def is_plain(self) -> bool:
        """Whether there is neither a warp nor a bound."""
        return self == PLAIN

    @property
    def n_bounds(self) -> int:
        return (self.lower is not None) + (self.upper is not None)

    def columns(self) -> list[str]:
        """Return the names of the columns that hold bounds."""
        bounds = (self.lower, self.upper)
        return [bound for bound in bounds if isinstance(bound, str)]

    def bounds(self, table: Table) -> list[Array]:
        """Return the lower and the upper bound, ``(n, 1)`` or ``(1, 1)``. None is infinite."""
        lower = _bound_values(self.lower, table, default=-np.inf)
        upper = _bound_values(self.upper, table, default=np.inf)
        return [lower, upper]

    def __str__(self) -> str:
        """Describe the bounds and the warp for a summary. A plain transform has no text."""
        parts = []
        bounds = (self.lower, self.upper)
        if bounds != (None, None):
            parts.append(f"bounds {bounds}")
        warp = str(self.warp)
        if warp:
            parts.append(warp)
        return " and ".join(parts)


PLAIN = ResponseTransform(Warp())


def inverse_transform_of(
    transforms: Sequence[ResponseTransform], names: Sequence[str], table: Table
) -> InverseTransform:
    """Return what takes the table's rows to the user's units. Refuse bounds that cross."""
    bounds = [transform.bounds(table) for transform in transforms]

    maps = []
    for name, transform, (lower, upper) in zip(names, transforms, bounds, strict=True):
        n_crossed = int((lower > upper).sum())
        if n_crossed:
            raise ValueError(
                f"The lower bound of {name!r}, {transform.lower!r}, is above its upper bound, "
                f"{transform.upper!r}, in {n_crossed} row(s)."
            )
        maps.append(transform.warp.map(lower, upper))

    lowers, uppers = zip(*bounds, strict=True)
    return InverseTransform(maps, join_columns(lowers), join_columns(uppers))


def warped_means(
    transforms: Sequence[ResponseTransform], inverse_transform: InverseTransform, means: Array
) -> Array:
    """Warp means, ``(n, d)``, that come in the user's units, as ``mean__`` columns do.

    Only the mean of a response that has a warp is first clipped to its bounds.
    """
    warps = [transform.warp for transform in transforms]
    in_domain = []
    for warp, column in zip(warps, means.T, strict=True):
        in_domain.append(warp.in_domain(column))

    is_warped = [bool(warp.name) for warp in warps]
    lower = np.where(is_warped, inverse_transform.lower, -np.inf)
    upper = np.where(is_warped, inverse_transform.upper, np.inf)
    for_means = InverseTransform(inverse_transform.maps, lower, upper)
    return for_means.to_inner(np.column_stack(in_domain))


def _refuse_beyond(name: str, outcomes: Array, where: str, bound: float | str | None) -> None:
    """Raise ValueError if there are any ``outcomes``, which are those beyond one bound."""
    if len(outcomes):
        raise ValueError(
            f"Response {name!r} has {len(outcomes)} outcome(s) {where} bound, {bound!r}, "
            f"such as {outcomes[0]:g}. Widen bounds, or clip y to them if those are "
            "errors of measurement."
        )


def check_outcomes(
    transforms: Sequence[ResponseTransform],
    names: Sequence[str],
    inverse_transform: InverseTransform,
    y: Array,
) -> None:
    """Refuse outcomes, ``(n, d)``, that lie beyond their bounds or that cannot be warped."""
    below, above = beyond_bounds(y, inverse_transform.lower, inverse_transform.upper)
    for j, (name, transform) in enumerate(zip(names, transforms, strict=True)):
        outcomes = y[:, j]
        _refuse_beyond(name, outcomes[below[:, j]], "below its lower", transform.lower)
        _refuse_beyond(name, outcomes[above[:, j]], "above its upper", transform.upper)

        warp = transform.warp
        n_outside = int((outcomes <= warp.lowest).sum())
        if n_outside:
            raise ValueError(
                f"Response {name!r} has {n_outside} outcome(s) that are zero or negative, which "
                f'have no {warp.name}. Use warp="asinh"; or for a mass on zero, '
                "GaussianCopulaMarginals with bounds=(0, None)."
            )
