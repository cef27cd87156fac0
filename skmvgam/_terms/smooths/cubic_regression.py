"""``bs="cr"``: the cubic regression spline, which is the default for one variable."""

from skmvgam._terms.smooths.curve import CurveSmooth
from skmvgam._terms.splines.cubic import natural_cubic
from skmvgam._terms.splines.penalties import Roughness
from skmvgam._terms.splines.piecewise import Piecewise
from skmvgam._utils.arrays import Array


class CubicRegression(CurveSmooth):
    """Natural cubic splines, with knots at quantiles of the distinct values."""

    name = "cr"
    min_k = 3

    def curves(self, candidates: Array, k: int) -> tuple[Piecewise, Roughness]:
        return natural_cubic(candidates, k)
