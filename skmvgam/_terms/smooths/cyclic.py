"""``bs="cc"``: the cyclic cubic regression spline."""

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

    period: float | None = None  # by default the width of the training range

    def __post_init__(self) -> None:
        super().__post_init__()
        period = self.period
        if period is None:
            return
        if isinstance(period, str) or not (period > 0 and isfinite(period)):
            raise OptionError("period", "period must be a positive number")

    def axis(self, interval: Interval) -> Interval:
        period = self.period or interval.width
        return replace(interval, period=float(period))

    def largest_k(self, n_distinct: int) -> int:
        # The first and the last knot are the same point of the cycle.
        return n_distinct + 1

    def curves(self, candidates: Array, k: int) -> tuple[Piecewise, Roughness]:
        with_ends = np.union1d(candidates, [0.0, 1.0])
        knots = even_quantiles(with_ends, k)

        # Each function is one at its own knot. The last knot has the values of the first.
        identity = np.eye(k - 1)
        values = np.vstack([identity, identity[0]])
        return interpolating_cubic(knots, values, ends="periodic", nullity=1)
