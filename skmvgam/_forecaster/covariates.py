"""A forecaster's covariates: read as numbers, filled where they are missing, and smoothed."""

from collections.abc import Container
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

import numpy as np
import pandas as pd

from skmvgam._adaptive.correction.averages import Averager, Totals, Turns
from skmvgam._forecaster.calendar import Named
from skmvgam._input.columns import Factor, as_factor, as_numbers, convert_column
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import floats, require, stored

#: The endings of a covariate's running means, and their half-lives in paces. Buildings, water and
#: habits all answer to the weather of the last hours and of the last day.
SMOOTHED = {"__fast": 1 / 8, "__slow": 1.0}
#: The level of a factor whose value is missing, or was not seen in training.
UNKNOWN = "(unknown)"
# A missing value is its season's mean, with this half-life in turns, plus the latest departure from
# that mean, which fades with this half-life in paces.
_SEASONAL_TURNS = 3
_FADING = 1.0


def source_of(column: str, names: Container[str]) -> str | None:
    """Return the covariate among ``names`` that a column is, or is a running mean of."""
    candidates = [column, *(column.removesuffix(ending) for ending in SMOOTHED)]
    return next((name for name in candidates if name in names), None)


class Derived(NamedTuple):
    """The columns that formulas may use, and the running means that made them."""

    columns: Named
    averager: Averager


@stored("Covariates")
@dataclass(frozen=True, eq=False)
class Covariates:
    """``c`` columns, each held as floats: a factor as the codes of its levels."""

    names: tuple[str, ...]
    levels: dict[str, tuple[str, ...]]
    #: The training medians, which stand in until a covariate has had a value.
    usual: Annotated[Array, floats("c")]
    pace: float

    def _check_stored(self) -> None:
        require(len(self.names) == len(self.usual), "the numbers of columns differ")
        require(self.pace > 0, "a size is not positive")

    @classmethod
    def fit(cls, frame: pd.DataFrame, pace: float) -> Self:
        levels = {}
        usual = np.zeros(frame.shape[1])
        for j, (name, values) in enumerate(frame.items()):
            column = convert_column(values, name)
            if isinstance(column, Factor) and (column.declared or column.numbers is None):
                if example := column.number_text():
                    raise ValueError(
                        f"Column {name!r} holds numbers as text, such as {example!r}. Convert it "
                        "with pandas.to_numeric, or read the file with the right decimal= mark."
                    )
                levels[name] = tuple(column.present())
                continue
            numbers = as_numbers(column, name)
            if np.isfinite(numbers).any():
                usual[j] = np.median(numbers[np.isfinite(numbers)])
        return cls(tuple(frame.columns), levels, usual, pace)

    def only(self, kept: Array) -> Self:
        """Return the covariates that the mask flags."""
        names = tuple(name for name, is_kept in zip(self.names, kept, strict=True) if is_kept)
        levels = {name: each for name, each in self.levels.items() if name in names}
        return type(self)(names, levels, self.usual[kept], self.pace)

    def read(self, frame: pd.DataFrame) -> Array:
        """Return the values ``(n, c)``. An absent column, an infinity and a new level are NaN."""
        values = np.full((len(frame), len(self.names)), np.nan)
        for j, name in enumerate(self.names):
            if name not in frame.columns:
                continue
            column = convert_column(frame[name], name)
            if name in self.levels:
                factor = column if isinstance(column, Factor) else as_factor(column)
                codes = pd.Index(self.levels[name]).get_indexer(list(factor.levels))
                codes = np.append(codes, -1)[factor.codes]
                values[:, j] = np.where(codes < 0, np.nan, codes)
            else:
                values[:, j] = as_numbers(column, name)
        values[np.isinf(values)] = np.nan
        return values

    def _filled(self, values: Array, turns: Turns, first: int, average: Averager) -> Array:
        """Forecast each missing value from the earlier ones. The rows begin at ``first``."""
        seasonal = average("seasonal", values, _SEASONAL_TURNS, turns).before
        latest = average("latest", values, 0).before
        # Until a season has had a value, the latest one stands in for its mean.
        expected = np.where(np.isnan(seasonal), latest, seasonal)
        expected = np.where(np.isnan(expected), self.usual, expected)

        positions = first + np.arange(len(values))[:, None]
        departure = average("departure", values - expected, 0).after
        seen_at = average("seen at", np.where(np.isnan(values), np.nan, positions), 0).after
        fading = 0.5 ** ((positions - seen_at) / (_FADING * self.pace))
        return np.where(np.isnan(values), expected + np.nan_to_num(departure * fading), values)

    def derive(
        self, values: Array, turns: Turns, first: int, earlier: dict[str, Totals]
    ) -> Derived:
        """Return the columns of consecutive rows, going on from the totals ``earlier``."""
        average = Averager(len(values), earlier)
        if not self.names:
            return Derived({}, average)
        filled = self._filled(values, turns, first, average)
        variants = {"": filled}
        for ending, halflife in SMOOTHED.items():
            variants[ending] = average(ending, filled, halflife * self.pace).after

        columns: Named = {}
        for ending, matrix in reversed(variants.items()):
            for j, name in enumerate(self.names):
                if name not in self.levels:
                    columns[name + ending] = np.ascontiguousarray(matrix[:, j])
        for name, levels in self.levels.items():
            codes = np.nan_to_num(values[:, self.names.index(name)], nan=len(levels))
            columns[name] = Factor(codes.astype(int), (*levels, UNKNOWN), declared=True)
        return Derived(columns, average)
