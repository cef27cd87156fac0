"""``bs="ps"``."""

from math import factorial

import numpy as np
from scipy.interpolate import BSpline

from skmvgam._terms.smooths.curve import CurveSmooth
from skmvgam._terms.splines.penalties import Roughness
from skmvgam._terms.splines.piecewise import Piecewise
from skmvgam._utils.arrays import Array

_SPARE = 0.001  # of the range, beyond each end, as in mgcv


def b_splines(k: int, degree: int) -> Piecewise:
    """``k`` B-splines on even knots that cover [0, 1]."""
    spacing = (1 + 2 * _SPARE) / (k - degree)
    knots = -_SPARE + spacing * np.arange(-degree, k + 1)
    breaks = knots[degree : k + 1]
    spline = BSpline(knots, np.eye(k), degree)
    taylor = [spline(breaks[:-1], nu=order) / factorial(order) for order in range(degree + 1)]
    return Piecewise(breaks, np.stack(taylor, axis=1))


class PSpline(CurveSmooth):
    """Cubic B-splines with a penalty on second differences."""

    name = "ps"
    min_k = 4

    def curves(self, candidates: Array, k: int) -> tuple[Piecewise, Roughness]:
        return b_splines(k, 3), Roughness(np.diff(np.eye(k), 2, axis=0), nullity=2)
