"""``bs="cr"``."""

from skmvgam._arrays import Array
from skmvgam._smooths.curve import CurveSmooth
from skmvgam._splines.cubic import natural_cubic
from skmvgam._splines.penalties import Roughness
from skmvgam._splines.piecewise import Piecewise


class CubicRegression(CurveSmooth):
    """Natural cubic splines, with knots at quantiles of the distinct values."""

    name = "cr"
    min_k = 3

    def curves(self, candidates: Array, k: int) -> tuple[Piecewise, Roughness]:
        return natural_cubic(candidates, k)
