"""Functions of one variable, fixed by the training data. A term is a product of margins."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd

from skmvgam._arrays import Array
from skmvgam._formula.syntax import TRANSFORMS, Variable
from skmvgam._input.columns import Factor, as_factor
from skmvgam._input.names import listing
from skmvgam._input.table import Table
from skmvgam._schema import floats, stored
from skmvgam._splines.piecewise import Piecewise

_FEW_VALUES = 8192
_BOOLEAN_CODES = {"0": "False", "1": "True", "False": "0", "True": "1"}


def values_of(variable: Variable, table: Table) -> Array:
    values = table.numbers(variable.column)
    for transform in variable.transforms:
        with np.errstate(all="ignore"):
            result = TRANSFORMS[transform](values)
        if (bad := ~np.isfinite(result)).any():
            raise ValueError(
                f"{variable} is undefined in {bad.sum()} row(s) of column {variable.column!r}: "
                f"{transform} cannot take a value such as {values[bad][0]:g}."
            )
        values = result
    return values


def factor_of(variable: Variable, table: Table) -> Factor:
    def read() -> Factor:
        if variable.transforms:
            return as_factor(values_of(variable, table))
        return table.factor(variable.column)

    return table.remember(("factor", variable), read)


class Coded(NamedTuple):
    """A variable as ``values[codes]``, or as ``values`` alone if it has many distinct ones."""

    values: Array
    codes: Array | None


def coded_values(variable: Variable, table: Table) -> Coded:
    """Calendar variables have few distinct values, so a basis is evaluated on those alone."""

    def find_codes() -> Coded | None:
        values = values_of(variable, table)
        most = min(_FEW_VALUES, len(values) // 4)
        if len(pd.unique(values[:: len(values) // (2 * most + 1) + 1])) > 0.75 * most:
            return None
        codes, distinct = pd.factorize(values, sort=True)
        return Coded(distinct, codes.astype(np.int16)) if len(distinct) <= most else None

    coded = table.remember(("codes", variable), find_codes)
    return coded or Coded(values_of(variable, table), None)


@stored("NumericMargin")
@dataclass(frozen=True, eq=False)
class NumericMargin:
    """Functions of ``(x - lower) / width``, or ``x - origin`` if ``functions`` is None."""

    variable: Variable
    lower: float
    upper: float
    functions: Piecewise | None = None
    period: float | None = None
    origin: float = 0.0

    @property
    def size(self) -> int:
        return 1 if self.functions is None else self.functions.size

    def read(self, table: Table) -> Coded:
        return coded_values(self.variable, table)

    def to_unit(self, x: Array) -> Array:
        if self.period is not None:
            return np.mod(x - self.lower, self.period) / self.period
        return (x - self.lower) / (self.upper - self.lower)

    def basis(self, x: Array, hold_edges: bool) -> Array:
        """``(size, len(x))``. With ``hold_edges``, the value outside the range is the edge's."""
        if hold_edges and self.period is None:
            x = np.clip(x, self.lower, self.upper)
        return (
            x[None] - self.origin if self.functions is None else self.functions(self.to_unit(x)).T
        )


@stored("FactorMargin")
@dataclass(frozen=True, eq=False)
class FactorMargin:
    """Indicators of the levels. A pooled or unknown one is their average, by ``shares``."""

    variable: Variable
    levels: tuple[str, ...]
    shares: Annotated[Array, floats("levels")]
    pooled: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return len(self.levels)

    def read(self, table: Table) -> Coded:
        """The values are positions in ``levels``; one past the end is an unknown level."""
        factor = factor_of(self.variable, table)
        position = {level: i for i, level in enumerate(self.levels)}
        position |= dict.fromkeys(self.pooled, self.size)
        position = {b: position[a] for a, b in _BOOLEAN_CODES.items() if a in position} | position
        if not table.ignore_unknown:
            unknown = [level for level in factor.present() if level not in position]
            if unknown:
                raise ValueError(
                    f"Column {self.variable.column!r} has the level(s) {listing(unknown)}, not "
                    f"seen in training, which had {listing(self.levels + self.pooled)}. "
                    'Set handle_unknown="ignore" to give them the average effect.'
                )
        positions = [position.get(level, self.size) for level in factor.levels]
        return Coded(np.array(positions, dtype=np.intp), factor.codes)

    def basis(self, x: Array, hold_edges: bool) -> Array:
        return np.column_stack([np.eye(self.size), self.shares]).take(x, axis=1)


Margin = NumericMargin | FactorMargin
