"""``bs="cs"`` and ``bs="ts"``: smooths that can shrink to nothing (Marra and Wood, 2011)."""

from dataclasses import replace

import numpy as np

from skmvgam._terms.smooths.base import Site, Spline
from skmvgam._terms.smooths.cubic_regression import CubicRegression
from skmvgam._terms.smooths.thin_plate import ThinPlate

# The null space of a thin-plate spline gets this share of the least penalty outside it, as in mgcv.
_THIN_PLATE_SHARE = 0.1
# For a cubic spline, mgcv gives 0.1 and 0.01 to two null directions that rounding error picks.
# This is their mean.
_CUBIC_SHARE = 0.055


def shrinkable(spline: Spline, share: float) -> Spline:
    """Return the spline with its null space penalised, by ``share`` of the least other penalty."""
    roughness = spline.roughness
    _, singular_values, directions = np.linalg.svd(roughness.root)
    rank = len(directions) - roughness.nullity
    null_space = directions[rank:]

    # The eigenvalues of the penalty are the squares of the singular values of its root.
    least = singular_values[rank - 1] if rank else 1.0
    null_root = np.sqrt(share) * least * null_space
    root = np.vstack([roughness.root, null_root])
    full_rank = replace(roughness, root=root, nullity=0)
    return Spline(spline.basis, full_rank)


class ShrinkingCubic(CubicRegression):
    """A cubic regression spline whose straight line is penalised too."""

    name = "cs"

    def build(self, site: Site) -> Spline:
        spline = super().build(site)
        return shrinkable(spline, share=_CUBIC_SHARE)


class ShrinkingThinPlate(ThinPlate):
    """A thin-plate spline whose polynomial part is penalised too."""

    name = "ts"

    def build(self, site: Site) -> Spline:
        spline = super().build(site)
        return shrinkable(spline, share=_THIN_PLATE_SHARE)
