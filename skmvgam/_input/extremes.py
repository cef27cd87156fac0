"""Tell values that are absurd for a column, such as a temperature of -999, from rare ones."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from skmvgam._input.frames import Columns
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import require, stored

# A covariate is absurd beyond this many widths of its range.
_FAR = 3.0
# Feeds write these for "no value", so they are absurd from this many widths on.
_NINES = [10.0**digits - last for digits in range(2, 10) for last in (1, 0.1, 0.01)]
_OTHER_DIGITS = [777, 888, 997, 998, 7777, 8888, 9997, 9998, 77_777, 88_888]
_INTEGER_LIMITS = [2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1]
_CODES = np.outer([-1, 1], [*_NINES, *_OTHER_DIGITS, *_INTEGER_LIMITS]).round(3).ravel()
# So are the fill values of scientific formats, which start here.
_FILL = 1e20
_CLEAR = 0.25
# A column of fewer distinct values than this may have any gaps between them.
_FEWEST_VALUES = 20


def _are_codes(values: Array) -> Array:
    """Single precision moves a code such as 99.9 a little."""
    clipped = np.clip(values, -_FILL, _FILL)
    is_listed = np.isin(np.round(clipped, 3), _CODES)
    is_fill = np.abs(values) >= _FILL
    return is_listed | is_fill


@stored("ValueRange")
class Extent(NamedTuple):
    """The least and the greatest value of a column in training."""

    lower: float
    upper: float

    def _check_stored(self) -> None:
        require(self.lower <= self.upper, "the range is reversed")

    @classmethod
    def of(cls, values: Array) -> "Extent":
        known = values[np.isfinite(values)]
        if not len(known):
            return cls(0.0, 0.0)
        return cls(float(known.min()), float(known.max()))

    @classmethod
    def of_sound(cls, values: Array, far: float = _FAR) -> "Extent":
        """Return the range without the values that are themselves absurd for the rest.

        It grows outward from the median, and stops at a gap of ``far`` times its width so far.
        """
        values = values[np.isfinite(values)]
        values = values[~find_codes(values)]
        distinct = np.unique(values)
        if len(distinct) < _FEWEST_VALUES:
            return cls.of(values)

        # It starts with the quartiles, and with the distinct values that are nearest the median.
        middle = int(np.searchsorted(distinct, np.median(values)))
        first = max(middle - _FEWEST_VALUES // 2, 0)
        first = min(first, len(distinct) - _FEWEST_VALUES)
        last = first + _FEWEST_VALUES - 2
        quartiles = np.quantile(values, [0.25, 0.75])
        lower = min(*quartiles, distinct[first])
        upper = max(*quartiles, distinct[last])
        extent = cls(float(lower), float(upper))

        while True:
            is_near = extent.beyond(distinct) <= far
            grown = cls.of(distinct[is_near])
            if grown == extent:
                return grown
            extent = grown

    def beyond(self, values: Array) -> Array:
        """Return how many widths outside each value lies. A constant has no outside."""
        distances = np.maximum(self.lower - values, values - self.upper)
        width = self.upper - self.lower
        return distances / (width or np.inf)

    def absurd(self, values: Array, far: float = _FAR) -> Array:
        """Flag the values that lie ``far`` widths outside, and the codes that lie well outside."""
        widths = self.beyond(values)
        # However wide its range, a column that is never negative has no -999.
        is_outside = (widths > _CLEAR) | ((values < 0) & (self.lower >= 0) & (widths > 0))
        if not is_outside.any():
            return is_outside
        return is_outside & ((widths > far) | _are_codes(values))

    def codes(self, values: Array) -> Array:
        """Flag the codes that lie well outside."""
        return self.absurd(values, far=np.inf)

    def __str__(self) -> str:
        return f"{self.lower:.4g} to {self.upper:.4g}"


def later_codes(values: Array, extent: Extent, recent: Array) -> Array:
    """Flag the codes among later values of a column, which may since have left its ``extent``."""
    if not extent.codes(values).any():
        return np.zeros(len(values), dtype=bool)

    for own in (values, recent):
        is_ordinary = np.isfinite(own) & ~_are_codes(own)
        others = np.sort(own[is_ordinary])
        # The outer twentieths, rounded up, may be spikes.
        n_outer = (len(others) + 19) // 20
        bulk = others[n_outer : len(others) - n_outer]
        extent = Extent.of(np.append(bulk, extent))
    return extent.codes(values)


def find_codes(values: Array) -> Array:
    """Flag the codes for "no value" that lie well outside the range of the other values."""
    # If there are any, one is the least or the greatest value.
    ends = Extent.of(values)
    has_code = any(abs(end) >= _FILL or round(end, 3) in _CODES for end in ends)
    if not has_code:
        return np.zeros(len(values), dtype=bool)

    is_code = _are_codes(values)
    others = values[~is_code]
    extent = Extent.of(others)
    is_outside = extent.codes(values)
    distinct = np.unique(others[np.isfinite(others)])
    if len(distinct) < _FEWEST_VALUES:
        # Among a few values, such as prices, 99.99 may be one more.
        is_negative = values < 0
        is_far = extent.beyond(values) > _FAR
        return is_outside & (is_negative | is_far)
    return is_outside


def without_codes(values: Array, what: str, table: str, allow: bool) -> tuple[Array, list[str]]:
    """Treat codes as NaN is treated: refuse them, or with ``allow`` return NaN and a warning."""
    is_code = find_codes(values)
    if not is_code.any():
        return values, []

    code = float(values[is_code][0])
    problem = (
        f"{what} has {is_code.sum()} code(s) for a missing value, such as {code:.12g}, beside "
        f"values from {Extent.of(values[~is_code])}."
    )
    if not allow:
        raise ValueError(
            f"{problem} Make it NaN, with {table}.mask({table} == {code:.12g}), and fit with "
            f'missing="drop". If it is a true value, move it a little with {table}.replace.'
        )
    cleaned = np.where(is_code, np.nan, values)
    return cleaned, [f"{problem} They are taken as missing."]


def numeric_columns(frame: pd.DataFrame, names: Iterable[str]) -> dict[str, Array]:
    """Return those of the named columns that the frame has, and that hold numbers."""
    columns = Columns(frame)
    numeric = {}
    for name in names:
        if name not in columns:
            continue
        values = columns[name]
        if values.dtype.kind in "iuf":
            numeric[name] = values.to_numpy(dtype=float, na_value=np.nan)
    return numeric
