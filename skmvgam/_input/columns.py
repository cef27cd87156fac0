"""Convert one column to numbers or to a factor."""

import re
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Integral, Real
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pandas.api import types

from skmvgam._input.time_text import as_iso
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import Shape, floats, require, stored

_NUMBER_TEXT = re.compile(r"\s*[-+]?(\d[\d ,.']*|[.,]\d+)([eE][-+]?\d+)?\s*(%|[^\W\d]{1,4})?\s*")
_TIME_TEXT = re.compile(r"\s*(\d{4}-\d\d-\d\d|\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4})([ T].*)?")
_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
_TIME_KINDS = {"datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period"}
# More levels than any plausible factor whose labels are decimal numbers.
_MANY_LEVELS = 20
_FEWEST_NUMBERS = 10
# Single precision keeps three decimals of a code below this, and too few of a larger one.
_SHORT_CODES = 1e4
# Integers beyond this do not fit a float64. With few distinct ones, they are taken for codes.
_LARGEST_EXACT = 2**53
_MOST_CODES = 1000


def is_date_text(text: str) -> bool:
    """Whether it starts with a date, even an ambiguous one."""
    if _TIME_TEXT.fullmatch(text):
        return True
    is_whole_number = text.strip().isdigit()
    return not is_whole_number and as_iso(text) is not None


def label_of(value: Any) -> str:
    """A level's label. The codes 1, 1.0 and a categorical 1 all get the same one."""
    if isinstance(value, bool | np.bool_):
        return str(bool(value))
    if isinstance(value, Integral):
        return str(int(value))
    if not isinstance(value, Real | Decimal):
        return str(value)
    number = float(value)
    if number.is_integer():
        return str(int(number))
    # Shortest float32 text, so that a code of 0.1 is the same level at either precision.
    if abs(number) < _SHORT_CODES:
        single = np.float32(number)
        if float(single) == number:
            number = float(str(single))
    return repr(number)


@stored("Factor")
@dataclass(frozen=True, eq=False)
class Factor:
    """A column of labels. The code of a missing value is -1."""

    codes: Annotated[Array, Shape("i", ("n",))]
    levels: tuple[str, ...]
    #: The levels' values, when they are numbers or booleans.
    numbers: Annotated[Array, floats("levels", finite=False)] | None = None
    declared: bool = False  # the user made it categorical

    def _check_stored(self) -> None:
        require((self.codes < len(self.levels)).all(), "a level is unknown")

    def __getitem__(self, rows: Any) -> "Factor":
        return replace(self, codes=self.codes[rows])

    def present(self) -> list[str]:
        """The levels that occur."""
        # The first bin counts the missing values.
        n_bins = len(self.levels) + 1
        counts = np.bincount(self.codes + 1, minlength=n_bins)[1:]
        return [self.levels[i] for i in np.flatnonzero(counts)]

    def is_identifier(self) -> bool:
        """Whether nearly every row has a level of its own."""
        most_levels = max(0.5 * len(self.codes), 8)
        return len(self.present()) > most_levels

    def is_time_text(self) -> bool:
        if self.declared:
            return False
        return all(is_date_text(level) for level in self.levels[:200])

    def number_text(self) -> str | None:
        """An example, if the labels look like measurements that were stored as text."""
        n_levels = len(self.levels)
        if self.numbers is not None or n_levels < _FEWEST_NUMBERS or self.is_time_text():
            return None

        stride = n_levels // 500 + 1
        sample = self.levels[::stride]
        numeric = [level for level in sample if _NUMBER_TEXT.fullmatch(level)]
        if len(numeric) <= 0.8 * len(sample):
            return None

        decimals = [level for level in numeric if "." in level or "," in level]
        if decimals and n_levels > _MANY_LEVELS:
            return decimals[0]

        # Whole numbers may be codes, unless a mark such as "n/a" is what has made them text.
        if self.declared:
            return None
        for level in self.levels:
            has_digit = any(map(str.isdigit, level))
            if not has_digit:
                return level
        return None


def as_factor(values: pd.Series | Array) -> Factor:
    """Levels are in a categorical's own order, and sorted otherwise."""
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    if declared:
        categorical = pd.Categorical(values)
        codes = categorical.codes
        distinct = list(categorical.categories)
    else:
        codes, found = pd.factorize(values)
        distinct = list(found)

    # Values that share a label, as 1 and 1.0 do, become one level.
    labels = [label_of(value) for value in distinct]
    value_of = dict(zip(labels, distinct, strict=True))
    levels = list(value_of)
    numeric = all(isinstance(value, Real | Decimal | np.bool_) for value in distinct)
    if not declared:
        if numeric:
            levels.sort(key=lambda label: float(value_of[label]))
        else:
            levels.sort()

    # The last entry keeps the code -1 for what is missing.
    position = {label: i for i, label in enumerate(levels)}
    new_codes = [position[label] for label in labels]
    recode = np.array([*new_codes, -1], dtype=np.int32)
    numbers = None
    if numeric:
        numbers = np.array([float(value_of[label]) for label in levels])
    return Factor(recode[codes], tuple(levels), numbers, declared)


def is_time(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    if column.dtype.kind in "mM":
        return True
    return types.infer_dtype(column, skipna=True) in _TIME_KINDS


def _off_arrow(column: pd.Series) -> pd.Series:
    """Arrow's decimals, nulls and dictionaries have no NumPy kind to be known by."""
    kind = getattr(column.dtype, "pyarrow_dtype", None)
    if kind is None or column.dtype.kind in "iufmM":
        return column
    if hasattr(kind, "ordered"):
        categorical = column.array.__arrow_array__().to_pandas()
        return pd.Series(categorical.array, column.index)
    return column.astype(object)


def convert_column(column: pd.Series, name: str) -> Array | Factor:
    """Float64 with NaN for what is missing, or a factor for text, categoricals and booleans."""
    if column.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: column {name!r} holds complex numbers.")
    column = _off_arrow(column)
    kind = None
    if column.dtype == object:
        kind = types.infer_dtype(column, skipna=True)

    if column.dtype.kind in "iu":
        is_too_long = column.abs() > _LARGEST_EXACT
        if is_too_long.any() and column.nunique() <= _MOST_CODES:
            return as_factor(column)

    if column.dtype.kind in "iuf" or kind in _NUMBER_KINDS:
        if kind is not None:
            column = column.mask(column.isna(), np.nan)
        numbers = column.to_numpy(dtype=np.float64, na_value=np.nan)
        return np.ascontiguousarray(numbers)

    if is_time(column):
        raise ValueError(
            f"Column {name!r} holds times, and the model needs numbers or levels. "
            "skmvgam.preprocessing.CalendarFeatures derives them from timestamps."
        )
    try:
        return as_factor(column)
    except TypeError as error:
        raise TypeError(
            f"Each value of the argument must be a string, a boolean or a number, "
            f"but column {name!r} holds something else ({error})."
        ) from None


def as_numbers(column: Array | Factor, name: str) -> Array:
    """The values of a column that has to be numeric."""
    if not isinstance(column, Factor):
        return column
    if column.numbers is None:
        labels = column.present() or column.levels
        odd = [label for label in labels[:5000] if not re.fullmatch(r"[-+]?[\d.]+", label)]
        example = (odd or labels)[0]
        raise ValueError(
            f"Column {name!r} must be numeric here, but holds text such as {example!r}. "
            "Convert it with pandas.to_numeric, or read the file with the right decimal= mark."
        )

    # The code -1 picks the NaN at the end.
    by_code = np.append(column.numbers, np.nan)
    return by_code[column.codes]


def find_missing(column: Array | Factor, name: str, allow: bool, advice: str = "") -> Array:
    """Flag missing values. Infinities are always an error, and NaN is unless ``allow``."""
    if isinstance(column, Factor):
        missing = column.codes < 0
    else:
        missing = ~np.isfinite(column)
        infinite = int(np.isinf(column[missing]).sum())
        if infinite:
            undefined = int(missing.sum()) - infinite
            also = f" and {undefined} NaN" if undefined else ""
            raise ValueError(f"{name} has {infinite} infinite (inf){also} value(s).")
    if not allow and missing.any():
        raise ValueError(f"{name} has {missing.sum()} missing (NaN) value(s). {advice}".strip())
    return missing


def joined_columns(first: Array | Factor, second: Array | Factor) -> Array | Factor:
    """Return two parts of a column end to end. Neither has a missing value."""
    if not isinstance(first, Factor) and not isinstance(second, Factor):
        return np.concatenate([first, second])

    if not isinstance(first, Factor):
        first = as_factor(first)
    if not isinstance(second, Factor):
        second = as_factor(second)

    labels = []
    numbers = []
    for part in (first, second):
        own_levels = np.array(part.levels, dtype=object)
        labels.append(own_levels[part.codes])
        if part.numbers is not None:
            numbers.append(part.numbers[part.codes])

    all_labels = np.concatenate(labels)
    levels, first_rows, codes = np.unique(all_labels, return_index=True, return_inverse=True)
    level_numbers = None
    if len(numbers) == 2:
        level_numbers = np.concatenate(numbers)[first_rows]
    return Factor(codes, tuple(levels), level_numbers, first.declared)
