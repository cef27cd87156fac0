"""``bs="cc"``."""

from dataclasses import dataclass, replace
from math import isfinite

import numpy as np

from skmvgam._terms.bases.axes import Interval
from skmvgam._terms.smooths.base import OptionError
from skmvgam._terms.smooths.curve import CurveSmooth
from skmvgam._terms.splines.cubic import even_quantiles, interpolating_cubic
from skmvgam._terms.splines.penalties import Roughness
from skmvgam._terms.splines.piecewise import Piecewise
from skmvgam._utils.arrays import Array


@dataclass(frozen=True)
class CyclicCubic(CurveSmooth):
    """Cubic splines that join smoothly after a period. ``k`` knots give ``k - 1`` functions."""

    name = "cc"
    min_k = 4

    period: float | None = None  # by default the training range

    def __post_init__(self) -> None:
        super().__post_init__()
        period = 1 if self.period is None else self.period
        if isinstance(period, str) or not (period > 0 and isfinite(period)):
            raise OptionError("period", "period must be a positive number")

    def axis(self, interval: Interval) -> Interval:
        return replace(interval, period=float(self.period or interval.width))

    def largest_k(self, n_distinct: int) -> int:
        return n_distinct + 1

    def curves(self, candidates: Array, k: int) -> tuple[Piecewise, Roughness]:
        values = np.eye(k - 1)[np.arange(k) % (k - 1)]
        knots = even_quantiles(np.union1d(candidates, [0.0, 1.0]), k)
        return interpolating_cubic(knots, values, "periodic", nullity=1)
