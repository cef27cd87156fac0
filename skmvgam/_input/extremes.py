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
_CODES = np.outer([-1, 1], [99, 999, 9999, 99_999, 999_999, 99.9, 999.9, 9999.9, 99.99, 999.99])
_CLEAR = 0.25
# A column of fewer distinct values than this may have any gaps between them.
_FEWEST_VALUES = 20


def _are_codes(values: Array) -> Array:
    """Single precision moves a code such as 99.9 a little."""
    return np.isin(np.round(np.clip(values, 2 * _CODES.min(), 2 * _CODES.max()), 3), _CODES)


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
        return cls(float(known.min()), float(known.max())) if len(known) else cls(0.0, 0.0)

    @classmethod
    def of_sound(cls, values: Array, far: float = _FAR) -> "Extent":
        """Return the range without the values that are themselves absurd for the rest.

        It grows outward from the median, and stops at a gap of ``far`` times its width so far.
        """
        values = values[np.isfinite(values)]
        is_code = _are_codes(values)
        plain = values[~is_code]
        values = values[~(is_code & cls.of(plain).absurd(values))]
        distinct = np.unique(values)
        if len(distinct) < _FEWEST_VALUES:
            return cls.of(values)

        middle = np.searchsorted(distinct, np.median(values))
        first = min(max(middle - _FEWEST_VALUES // 2, 0), len(distinct) - _FEWEST_VALUES)
        core = [*np.quantile(values, [0.25, 0.75]), *distinct[[first, first + _FEWEST_VALUES - 2]]]
        extent, grown = None, cls(float(min(core[:3])), float(max(core[:2] + core[3:])))
        while grown != extent:
            extent, grown = grown, cls.of(distinct[grown.beyond(distinct) <= far])
        return grown

    def beyond(self, values: Array) -> Array:
        """Return how many widths outside each value lies. A constant has no outside."""
        distances = np.maximum(self.lower - values, values - self.upper)
        return distances / ((self.upper - self.lower) or np.inf)

    def absurd(self, values: Array, far: float = _FAR) -> Array:
        """Flag the values that lie ``far`` widths outside, and the codes that lie well outside."""
        widths = self.beyond(values)
        is_outside = widths > _CLEAR
        if not is_outside.any():
            return is_outside
        return is_outside & ((widths > far) | _are_codes(values))

    def __str__(self) -> str:
        return f"{self.lower:.4g} to {self.upper:.4g}"


def numeric_columns(frame: pd.DataFrame, names: Iterable[str]) -> dict[str, Array]:
    """Return those of the named columns that the frame has, and that hold numbers."""
    columns = Columns(frame)
    found = {name: columns[name] for name in names if name in columns}
    return {
        name: values.to_numpy(dtype=float, na_value=np.nan)
        for name, values in found.items()
        if values.dtype.kind in "iuf"
    }
