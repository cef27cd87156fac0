"""A column after its transforms, and its values in a table."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from skmvgam._input.columns import Factor, as_factor
from skmvgam._input.table import Table
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import require, stored

TRANSFORMS: dict[str, Callable[[Array], Array]] = {
    "sqrt": np.sqrt,
    "log": np.log,
    "log1p": np.log1p,
    "asinh": np.arcsinh,
    "abs": np.abs,
}
NAME = re.compile(r"(?:[^\W\d]|\{y\}|\{prev\})(?:[\w.\u0300-\u036f]|\{y\}|\{prev\})*")
_FEW_VALUES = 8192
_FEWEST_CODES = 16  # on fewer than four times as many rows, codes save nothing


def quote(name: str) -> str:
    """Write a column name as a formula would."""
    plain = NAME.fullmatch(name) and name != "auto"
    return name if plain else "`" + name.replace("`", "``") + "`"


@stored("Variable")
@dataclass(frozen=True)
class Variable:
    """A column, after zero or more transforms (innermost first)."""

    column: str
    transforms: tuple[str, ...] = ()

    def _check_stored(self) -> None:
        require(set(self.transforms) <= set(TRANSFORMS), "a transform is unknown")

    def __str__(self) -> str:
        text = quote(self.column)
        for transform in self.transforms:
            text = f"{transform}({text})"
        return text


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

    def expand(self) -> Array:
        """The value in each row."""
        return self.values if self.codes is None else self.values[self.codes]

    def totals(self, weights: Array) -> Array:
        """The rows' weight at each of ``values``."""
        return weights if self.codes is None else np.bincount(self.codes, weights, len(self.values))


def coded_values(variable: Variable, table: Table) -> Coded:
    """Calendar variables have few distinct values, so a basis is evaluated on those alone."""

    def find_codes() -> Coded | None:
        values = values_of(variable, table)
        most = min(_FEW_VALUES, len(values) // 4)
        if (
            most < _FEWEST_CODES
            or len(pd.unique(values[:: len(values) // (2 * most + 1) + 1])) > 0.75 * most
        ):
            return None
        codes, distinct = pd.factorize(values, sort=True)
        return Coded(distinct, codes.astype(np.int16)) if len(distinct) <= most else None

    coded = table.remember(("codes", variable), find_codes)
    return coded or Coded(values_of(variable, table), None)


def level_weights(variable: Variable, table: Table) -> tuple[Array, Array]:
    """The levels that occur, and the weight of each."""
    factor = factor_of(variable, table)
    totals = np.bincount(factor.codes, table.weights, len(factor.levels))
    return np.array(factor.levels, dtype=object)[totals > 0], totals[totals > 0]
