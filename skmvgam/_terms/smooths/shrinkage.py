"""``bs="cs"`` and ``bs="ts"``: smooths that can shrink to nothing (Marra and Wood, 2011)."""

from dataclasses import replace

import numpy as np

from skmvgam._terms.smooths.base import Site, Spline
from skmvgam._terms.smooths.cubic_regression import CubicRegression
from skmvgam._terms.smooths.thin_plate import ThinPlate


def shrinkable(spline: Spline, share: float) -> Spline:
    """Penalise the null space too, by this share of the least penalty outside it."""
    roughness = spline.roughness
    _, singular, directions = np.linalg.svd(roughness.root)
    rank = len(directions) - roughness.nullity
    least = singular[rank - 1] if rank else 1.0
    root = np.vstack([roughness.root, np.sqrt(share) * least * directions[rank:]])
    return Spline(spline.basis, replace(roughness, root=root, nullity=0))


class ShrinkingCubic(CubicRegression):
    """mgcv gives 0.1 and 0.01 to null directions that rounding error picks. This is their mean."""

    name = "cs"

    def build(self, site: Site) -> Spline:
        return shrinkable(super().build(site), share=0.055)


class ShrinkingThinPlate(ThinPlate):
    """The share is mgcv's."""

    name = "ts"

    def build(self, site: Site) -> Spline:
        return shrinkable(super().build(site), share=0.1)
