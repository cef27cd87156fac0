"""The rows that a model is fitted to."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skmvgam._arrays import Array
from skmvgam._input.columns import Factor
from skmvgam._input.splits import take_rows_of
from skmvgam._input.table import Table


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

    def take(self, rows: Array) -> "Observations":
        return replace(
            self,
            X=None if self.X is None else take_rows_of(self.X, rows),
            table=self.table.take(rows),
            y=self.y[rows],
            times=None if self.times is None else self.times[rows],
            tracked=None if self.tracked is None else self.tracked[rows],
            guides=tuple(guide[rows] for guide in self.guides),
        )

    def with_means(self, means: Array) -> "Observations":
        """Once the means are fitted, other formulas can use them."""
        columns = {name: np.ascontiguousarray(means[:, j]) for name, j in self.mean_columns.items()}
        return replace(self, table=self.table.with_columns(columns), mean_columns={})
