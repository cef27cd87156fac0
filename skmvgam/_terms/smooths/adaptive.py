"""``bs="ad"``: a P-spline whose smoothness varies along its range."""

from dataclasses import dataclass, replace

import numpy as np

from skmvgam._terms.smooths.base import check_whole
from skmvgam._terms.smooths.p_spline import CUBIC, PSpline, b_splines
from skmvgam._terms.splines.penalties import Roughness
from skmvgam._terms.splines.piecewise import Piecewise
from skmvgam._utils.arrays import Array

# Each penalty has a smoothing parameter to estimate.
_MAX_PENALTIES = 50


@dataclass(frozen=True)
class AdaptivePSpline(PSpline):
    """A P-spline whose penalty weight is itself a combination of ``m`` B-splines."""

    name = "ad"
    min_k = 5
    tensor_ready = False

    m: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_whole("m", self.m, low=2, high=_MAX_PENALTIES)

    def curves(self, candidates: Array, k: int) -> tuple[Piecewise, Roughness]:
        """Return a P-spline with several penalties, each on the differences in one region."""
        functions, roughness = super().curves(candidates, k)
        n_differences = k - 2
        n_penalties = min(self.m, n_differences)

        # Penalty u weights each squared second difference by B-spline u at that one's position.
        degree = min(CUBIC, n_penalties - 1)
        weight_functions = b_splines(n_penalties, degree)
        positions = np.linspace(0, 1, n_differences)
        # Rounding can leave a B-spline just below zero.
        weights = np.maximum(weight_functions(positions).T, 0)
        return functions, replace(roughness, weights=weights)
