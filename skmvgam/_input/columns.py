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
    return not text.strip().isdigit() and as_iso(text) is not None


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
    if abs(number) < _SHORT_CODES and float(np.float32(number)) == number:
        return repr(float(str(np.float32(number))))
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
        counts = np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]
        return [self.levels[i] for i in np.flatnonzero(counts)]

    def is_identifier(self) -> bool:
        """Whether nearly every row has a level of its own."""
        return len(self.present()) > max(0.5 * len(self.codes), 8)

    def is_time_text(self) -> bool:
        return not self.declared and all(map(is_date_text, self.levels[:200]))

    def number_text(self) -> str | None:
        """An example, if the labels look like measurements that were stored as text."""
        if self.numbers is not None or len(self.levels) < _FEWEST_NUMBERS or self.is_time_text():
            return None
        sample = self.levels[:: len(self.levels) // 500 + 1]
        numeric = [level for level in sample if _NUMBER_TEXT.fullmatch(level)]
        if len(numeric) <= 0.8 * len(sample):
            return None
        decimals = [level for level in numeric if "." in level or "," in level]
        if decimals and len(self.levels) > _MANY_LEVELS:
            return decimals[0]
        # Whole numbers may be codes, unless a mark such as "n/a" is what has made them text.
        marks = [level for level in self.levels if not any(map(str.isdigit, level))]
        return marks[0] if marks and not self.declared else None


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
        levels.sort(key=lambda label: float(value_of[label]) if numeric else label)

    # The last entry keeps the code -1 for what is missing.
    position = {label: i for i, label in enumerate(levels)}
    recode = np.array([position[label] for label in labels] + [-1], dtype=np.int32)
    numbers = None
    if numeric:
        numbers = np.array([float(value_of[label]) for label in levels])
    return Factor(recode[codes], tuple(levels), numbers, declared)


def is_time(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    return column.dtype.kind in "mM" or types.infer_dtype(column, skipna=True) in _TIME_KINDS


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
    kind = types.infer_dtype(column, skipna=True) if column.dtype == object else None
    is_long = column.dtype.kind in "iu" and (column.abs() > _LARGEST_EXACT).any()
    if is_long and column.nunique() <= _MOST_CODES:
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
        raise ValueError(
            f"Column {name!r} must be numeric here, but holds text such as {(odd or labels)[0]!r}. "
            "Convert it with pandas.to_numeric, or read the file with the right decimal= mark."
        )
    return np.append(column.numbers, np.nan)[column.codes]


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
    parts = [part if isinstance(part, Factor) else as_factor(part) for part in (first, second)]
    labels = np.concatenate([np.array(part.levels, dtype=object)[part.codes] for part in parts])
    levels, places, codes = np.unique(labels, return_index=True, return_inverse=True)
    numbers = [part.numbers[part.codes] for part in parts if part.numbers is not None]
    of_levels = np.concatenate(numbers)[places] if len(numbers) == 2 else None
    return Factor(codes, tuple(levels), of_levels, parts[0].declared)
