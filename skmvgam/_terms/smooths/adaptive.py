"""``bs="ad"``."""

from dataclasses import dataclass, replace

import numpy as np

from skmvgam._terms.smooths.base import check_whole
from skmvgam._terms.smooths.p_spline import PSpline, b_splines
from skmvgam._terms.splines.penalties import Roughness
from skmvgam._terms.splines.piecewise import Piecewise
from skmvgam._utils.arrays import Array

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
        check_whole("m", self.m, 2, _MAX_PENALTIES)

    def curves(self, candidates: Array, k: int) -> tuple[Piecewise, Roughness]:
        functions, roughness = super().curves(candidates, k)
        m = min(self.m, k - 2)
        weights = b_splines(m, min(3, m - 1))(np.linspace(0, 1, k - 2)).T
        return functions, replace(roughness, weights=np.maximum(weights, 0))
