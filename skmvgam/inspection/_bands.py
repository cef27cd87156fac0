"""The table that every effect is returned in."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from skmvgam._utils.arrays import Array


def with_bands(grid: dict[str, Any], effect: Array, variance: Array, level: float) -> pd.DataFrame:
    """Return the grid's columns, the effect, its standard error and a pointwise normal band."""
    # Rounding can leave a variance slightly below zero.
    se = np.sqrt(np.maximum(variance, 0))
    half_width = ndtri((1 + level) / 2) * se
    lower = effect - half_width
    upper = effect + half_width
    return pd.DataFrame(grid | {"effect": effect, "se": se, "lower": lower, "upper": upper})
