"""The rows that a model is fitted to."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skmvgam._distributions.transformed.inverse_transform import InverseTransform
from skmvgam._input.columns import Factor
from skmvgam._input.frames import take_rows_of
from skmvgam._input.table import Table
from skmvgam._model.core.transforms import ResponseTransform, check_outcomes, inverse_transform_of
from skmvgam._utils.arrays import Array


@dataclass(frozen=True)
class Observations:
    """Rows to fit. ``X`` is kept only if a foreign regressor or a splitter has to see it."""

    X: Any
    table: Table
    y: Array  # (n, d), with NaN for what is missing
    names: tuple[str, ...]
    times: Array | None = None  # as integers
    #: For a mean with a number of folds, the columns that it cannot extrapolate in.
    guides: tuple[Array | Factor, ...] = ()
    #: The ``mean__`` columns that formulas use but ``X`` lacks, with their responses' positions.
    mean_columns: Mapping[str, int] = field(default_factory=dict)
    #: Means as a tracker would have corrected them. If given, no other mean is fitted.
    tracked: Array | None = None
    #: Once ``y`` is warped: how, the way back, and -1 or +1 for each outcome on a bound.
    transforms: tuple[ResponseTransform, ...] = ()
    inverse_transform: InverseTransform | None = None
    sides: Array | None = None

    def take(self, rows: Array) -> "Observations":
        return replace(
            self,
            X=None if self.X is None else take_rows_of(self.X, rows),
            table=self.table.take(rows),
            y=self.y[rows],
            times=None if self.times is None else self.times[rows],
            tracked=None if self.tracked is None else self.tracked[rows],
            guides=tuple(guide[rows] for guide in self.guides),
            inverse_transform=self.inverse_transform and self.inverse_transform.take(rows),
            sides=None if self.sides is None else self.sides[rows],
        )

    def sides_of(self, j: int) -> Array:
        return np.zeros(len(self.y), np.int8) if self.sides is None else self.sides[:, j]

    def limits_of(self, j: int) -> tuple[Array, Array]:
        """The bounds on the warped scale."""
        if self.inverse_transform is None:
            return np.full(len(self.y), -np.inf), np.full(len(self.y), np.inf)
        ends = (
            self.inverse_transform.to_inner(end)[:, j]
            for end in (self.inverse_transform.lower, self.inverse_transform.upper)
        )
        lower, upper = (np.broadcast_to(end, len(self.y)) for end in ends)
        return lower, upper

    def warped(self, transforms: tuple[ResponseTransform, ...]) -> "Observations":
        """An outcome says nothing where a bound is missing, or where the two bounds meet."""
        if all(transform.is_plain for transform in transforms):
            return self
        inverse_transform = inverse_transform_of(transforms, self.names, self.table)
        counted = np.where(self.table.weights[:, None] > 0, self.y, np.nan)
        check_outcomes(transforms, self.names, inverse_transform, counted)
        y = np.where(
            inverse_transform.lower < inverse_transform.upper,
            inverse_transform.to_inner(self.y),
            np.nan,
        )
        return replace(
            self,
            y=y,
            transforms=transforms,
            inverse_transform=inverse_transform,
            sides=inverse_transform.sides(self.y),
        )

    def with_means(self, means: Array) -> "Observations":
        """Once the means are fitted, other formulas can use them, in the user's units."""
        means = (
            self.inverse_transform.to_user(means)
            if self.inverse_transform and self.mean_columns
            else means
        )
        columns = {name: np.ascontiguousarray(means[:, j]) for name, j in self.mean_columns.items()}
        return replace(self, table=self.table.with_columns(columns), mean_columns={})
