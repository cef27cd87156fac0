"""Cubic splines that are parametrised by their values at the knots."""

import numpy as np
from scipy.interpolate import CubicSpline

from skmvgam._terms.splines.penalties import Roughness
from skmvgam._terms.splines.piecewise import Piecewise
from skmvgam._utils.arrays import Array


def even_quantiles(distinct: Array, k: int) -> Array:
    return np.interp(np.linspace(0, len(distinct) - 1, k), np.arange(len(distinct)), distinct)


def interpolating_cubic(
    knots: Array, values: Array, ends: str, nullity: int
) -> tuple[Piecewise, Roughness]:
    """Cubic splines through ``values``, penalised by their integrated squared curvature."""
    spline = CubicSpline(knots, values, bc_type=ends)
    functions = Piecewise(knots, np.ascontiguousarray(spline.c[::-1].transpose(1, 0, 2)))
    # Curvature is linear on each interval, so two Gauss points integrate its square exactly.
    half = np.diff(knots)[:, None] / 2
    points = knots[:-1, None] + half * (1 + np.array([-1, 1]) / np.sqrt(3))
    root = np.sqrt(np.repeat(half, 2))[:, None] * functions(points.ravel(), derivative=2)
    return functions, Roughness(root, nullity, interpolates=True)


def natural_cubic(candidates: Array, k: int) -> tuple[Piecewise, Roughness]:
    return interpolating_cubic(even_quantiles(candidates, k), np.eye(k), "natural", nullity=2)
