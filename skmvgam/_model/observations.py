"""The rows that a model is fitted to."""

from dataclasses import dataclass
from typing import Any

from skmvgam._arrays import Array
from skmvgam._input.splits import take_rows_of
from skmvgam._input.table import Table


@dataclass(frozen=True)
class Observations:
    """Rows to fit. ``X`` is kept only if a foreign regressor or a splitter has to see it."""

    X: Any
    table: Table
    y: Array  # (n, d), with NaN for what is missing
    names: tuple[str, ...]

    def take(self, rows: Array) -> "Observations":
        X = None if self.X is None else take_rows_of(self.X, rows)
        return Observations(X, self.table.take(rows), self.y[rows], self.names)
