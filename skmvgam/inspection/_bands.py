"""The table that every effect is returned in."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from skmvgam._utils.arrays import Array


def with_bands(grid: dict[str, Any], effect: Array, variance: Array, level: float) -> pd.DataFrame:
    se = np.sqrt(np.maximum(variance, 0))
    half = ndtri((1 + level) / 2) * se
    return pd.DataFrame(
        grid | {"effect": effect, "se": se, "lower": effect - half, "upper": effect + half}
    )
