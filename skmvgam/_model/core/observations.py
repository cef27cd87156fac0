"""The rows that a model is fitted to."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from skmvgam._distributions.transformed.inverse_transform import InverseTransform
from skmvgam._input.columns import Factor
from skmvgam._input.frames import take_rows_of
from skmvgam._input.table import Table
from skmvgam._model.core.transforms import ResponseTransform, check_outcomes, inverse_transform_of
from skmvgam._utils.arrays import Array


def _take_optional(values: Array | None, rows: Array) -> Array | None:
    return None if values is None else values[rows]


class Guide(NamedTuple):
    """A column that a mean cannot extrapolate in, of which no fold may hold out a wide range."""

    values: Array | Factor
    #: The basis dimension of its smooth. The finer the basis, the shorter the gap that it bridges.
    k: int = 1


@dataclass(frozen=True)
class Observations:
    """The covariates and outcomes of ``n`` rows and ``d`` responses."""

    #: As the user gave it. It is kept only if an external regressor or a splitter has to see it.
    X: Any
    table: Table
    #: ``(n, d)``, with NaN for what is missing.
    y: Array
    names: tuple[str, ...]
    #: ``(n,)``, as integers.
    times: Array | None = None
    #: For a mean with a number of folds.
    guides: tuple[Guide, ...] = ()
    #: The ``mean__`` columns that formulas use but ``X`` lacks, with their responses' positions.
    mean_columns: Mapping[str, int] = field(default_factory=dict)
    #: Means as a tracker would have corrected them. If given, no other mean is fitted.
    tracked: Array | None = None
    #: Once ``y`` is warped, each response's warp and bounds.
    transforms: tuple[ResponseTransform, ...] = ()
    #: Once ``y`` is warped, the way back to the user's units.
    inverse_transform: InverseTransform | None = None
    #: Once ``y`` is warped, ``(n, d)``: -1 on a lower bound, +1 on an upper one, and otherwise 0.
    sides: Array | None = None

    def take(self, rows: Array) -> "Observations":
        """Return some of the rows."""
        X = self.X
        if X is not None:
            X = take_rows_of(X, rows)

        inverse_transform = self.inverse_transform
        if inverse_transform is not None:
            inverse_transform = inverse_transform.take(rows)

        guides = tuple(guide._replace(values=guide.values[rows]) for guide in self.guides)
        return replace(
            self,
            X=X,
            table=self.table.take(rows),
            y=self.y[rows],
            times=_take_optional(self.times, rows),
            tracked=_take_optional(self.tracked, rows),
            guides=guides,
            inverse_transform=inverse_transform,
            sides=_take_optional(self.sides, rows),
        )

    def sides_of(self, j: int) -> Array:
        """Return the `sides` of response ``j``, ``(n,)``. Without bounds, they are all zero."""
        if self.sides is None:
            return np.zeros(len(self.y), np.int8)
        return self.sides[:, j]

    def limits_of(self, j: int) -> tuple[Array, Array]:
        """Return the lower and upper bounds of response ``j`` on the warped scale, ``(n,)``."""
        n_rows = len(self.y)
        inverse_transform = self.inverse_transform
        if inverse_transform is None:
            lower = np.full(n_rows, -np.inf)
            upper = np.full(n_rows, np.inf)
            return lower, upper

        lower = inverse_transform.to_inner(inverse_transform.lower)[:, j]
        upper = inverse_transform.to_inner(inverse_transform.upper)[:, j]
        return np.broadcast_to(lower, n_rows), np.broadcast_to(upper, n_rows)

    def warped(self, transforms: tuple[ResponseTransform, ...]) -> "Observations":
        """Return these rows with ``y`` on the warped scale, after checking it against the bounds.

        An outcome says nothing where a bound is missing, or where the two bounds meet, so there
        it becomes NaN.
        """
        if all(transform.is_plain for transform in transforms):
            return self

        inverse_transform = inverse_transform_of(transforms, self.names, self.table)
        has_weight = self.table.weights[:, None] > 0
        counted = np.where(has_weight, self.y, np.nan)
        check_outcomes(transforms, self.names, inverse_transform, counted)

        has_range = inverse_transform.lower < inverse_transform.upper
        y = np.where(has_range, inverse_transform.to_inner(self.y), np.nan)
        sides = inverse_transform.sides(self.y)
        return replace(
            self, y=y, transforms=transforms, inverse_transform=inverse_transform, sides=sides
        )

    def with_means(self, means: Array) -> "Observations":
        """Return these rows with the ``mean__`` columns that other formulas use.

        ``means`` is ``(n, d)``, on the warped scale. The columns are in the user's units.
        """
        if self.inverse_transform is not None and self.mean_columns:
            means = self.inverse_transform.to_user(means)

        columns = {}
        for name, j in self.mean_columns.items():
            columns[name] = np.ascontiguousarray(means[:, j])
        table = self.table.with_columns(columns)
        return replace(self, table=table, mean_columns={})
