"""The covariates that a model uses, converted once, in a form that is cheap to send to workers."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import numpy as np

from skmvgam._input.columns import Factor, as_factor, as_numbers, convert_column, find_missing
from skmvgam._input.frames import Columns
from skmvgam._utils.arrays import Array

_Value = TypeVar("_Value")


class Table:
    """Named columns and row weights. A subset of rows copies a column only when it is read."""

    def __init__(
        self,
        columns: dict[str, Array | Factor],
        weights: Array,
        ignore_unknown: bool = False,
        rows: Array | None = None,
    ) -> None:
        self._columns = columns
        self._rows = rows
        self.weights = weights
        self.ignore_unknown = ignore_unknown
        self._memo: dict[Hashable, Any] = {}

    @classmethod
    def read(
        cls,
        columns: Columns,
        names: Iterable[str],
        *,
        weights: Array | None = None,
        allow_missing: bool = False,
        advice: str = "",
        ignore_unknown: bool = False,
    ) -> "Table":
        """Convert the named columns, and refuse missing values unless they are allowed."""
        converted = {name: convert_column(columns[name], name) for name in dict.fromkeys(names)}
        for name, column in converted.items():
            find_missing(column, f"Column {name!r}", allow_missing, advice)
        weights = np.ones(len(columns.frame)) if weights is None else weights
        return cls(converted, weights, ignore_unknown)

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self._columns, self.weights, self.ignore_unknown, self._rows)

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, rows: Array) -> "Table":
        """Some rows, by position or by mask."""
        if rows.dtype == bool:
            if rows.all():
                return self
            key = ("rows", np.packbits(rows).tobytes())
            return self.remember(key, lambda: self.take(np.flatnonzero(rows)))
        original = rows if self._rows is None else self._rows[rows]
        return Table(self._columns, self.weights[rows], self.ignore_unknown, original)

    def with_columns(self, new: dict[str, Array]) -> "Table":
        """These rows, with more columns."""
        own = {name: self[name] for name in self._columns}
        return Table(own | new, self.weights, self.ignore_unknown) if new else self

    def with_weights(self, weights: Array) -> "Table":
        return Table(self._columns, weights, self.ignore_unknown, self._rows)

    def remember(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        """Compute something about these rows once, for all the responses that need it."""
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]

    def __getitem__(self, name: str) -> Array | Factor:
        column = self._columns[name]
        return column if self._rows is None else column[self._rows]

    def is_factor(self, name: str) -> bool:
        return isinstance(self._columns[name], Factor)

    def numbers(self, name: str) -> Array:
        return as_numbers(self[name], name)

    def factor(self, name: str) -> Factor:
        column = self[name]
        return column if isinstance(column, Factor) else as_factor(column)

    def complete(self, names: Iterable[str]) -> Array:
        """Flag the rows in which none of these columns is missing."""
        complete = np.ones(len(self), dtype=bool)
        for name in set(names):
            complete &= ~find_missing(self[name], name, allow=True)
        return complete
