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

#: The functions that a formula may apply to a column.
TRANSFORMS: dict[str, Callable[[Array], Array]] = {
    "sqrt": np.sqrt,
    "log": np.log,
    "log1p": np.log1p,
    "asinh": np.arcsinh,
    "abs": np.abs,
}
#: A column name that needs no backticks. It may hold the placeholders ``{y}`` and ``{prev}``.
NAME = re.compile(r"(?:[^\W\d]|\{y\}|\{prev\})(?:[\w.\u0300-\u036f]|\{y\}|\{prev\})*")

# A variable is coded only if it has at most this many distinct values. The codes fit in 16 bits.
_MAX_CODES = 8192
# Codes pay only if the average distinct value serves this many rows.
_ROWS_PER_CODE = 4
# On too few rows for this many codes, they save nothing.
_FEWEST_CODES = 64
# If a sample of the rows already needs this share of the codes, the other rows are not looked at.
_SHARE_IN_SAMPLE = 0.75


def quote(name: str) -> str:
    """Write a column name as a formula would: in backticks, unless it is a plain name."""
    if NAME.fullmatch(name) and name != "auto":
        return name
    escaped = name.replace("`", "``")
    return f"`{escaped}`"


@stored("Variable")
@dataclass(frozen=True)
class Variable:
    """A column, after zero or more transforms.

    Parameters
    ----------
    column : str
        The column's name.
    transforms : tuple of str, default=()
        The functions that are applied to it, innermost first.

    Examples
    --------
    >>> from skmvgam.extend import Variable
    >>> str(Variable("wind", ("abs", "sqrt")))
    'sqrt(abs(wind))'
    """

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
    """Return a numeric variable in each row, ``(n,)``. Every transform must give finite values."""
    values = table.numbers(variable.column)
    for transform in variable.transforms:
        with np.errstate(all="ignore"):
            result = TRANSFORMS[transform](values)
        undefined = ~np.isfinite(result)
        if undefined.any():
            raise ValueError(
                f"{variable} is undefined in {undefined.sum()} row(s) of column "
                f"{variable.column!r}: {transform} cannot take a value such as "
                f"{values[undefined][0]:g}."
            )
        values = result
    return values


def factor_of(variable: Variable, table: Table) -> Factor:
    """Return the variable as a factor, in which each distinct value is a level."""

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
        """Return the value in each row, ``(n,)``."""
        if self.codes is None:
            return self.values
        return self.values[self.codes]

    def totals(self, weights: Array) -> Array:
        """Return the total weight of the rows at each of ``values``."""
        if self.codes is None:
            return weights
        return np.bincount(self.codes, weights, minlength=len(self.values))


def _encode(values: Array) -> Coded | None:
    """Return the sorted distinct values and each row's code, or None if that would not pay."""
    max_codes = min(_MAX_CODES, len(values) // _ROWS_PER_CODE)
    if max_codes < _FEWEST_CODES:
        return None

    # A sample of about twice as many rows as codes rules out a continuous variable cheaply.
    stride = len(values) // (2 * max_codes + 1) + 1
    n_in_sample = len(pd.unique(values[::stride]))
    if n_in_sample > _SHARE_IN_SAMPLE * max_codes:
        return None

    codes, distinct = pd.factorize(values, sort=True)
    if len(distinct) > max_codes:
        return None
    return Coded(distinct, codes.astype(np.int16))


def coded_values(variable: Variable, table: Table) -> Coded:
    """Return a numeric variable, with codes if it has few distinct values.

    Calendar variables have few, so that a basis need only be evaluated at those.
    """
    coded = table.remember(("codes", variable), lambda: _encode(values_of(variable, table)))
    if coded is None:
        return Coded(values_of(variable, table), codes=None)
    return coded


class LevelWeights(NamedTuple):
    """The levels of a factor that occur, and the total weight of the rows at each."""

    levels: Array
    totals: Array


def level_weights(variable: Variable, table: Table) -> LevelWeights:
    """Return the levels that have some weight in these rows, and the weight of each."""
    factor = factor_of(variable, table)
    levels = np.array(factor.levels, dtype=object)
    totals = np.bincount(factor.codes, table.weights, minlength=len(levels))
    occurs = totals > 0
    return LevelWeights(levels[occurs], totals[occurs])
