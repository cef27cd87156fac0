"""Cubic splines that are parametrised by their values at the knots."""

import numpy as np
from scipy.interpolate import CubicSpline

from skmvgam._terms.splines.penalties import Roughness
from skmvgam._terms.splines.piecewise import Piecewise
from skmvgam._utils.arrays import Array

# The two-point Gauss-Legendre rule on [-1, 1]. Both of its weights are one.
_GAUSS_NODES = np.array([-1, 1]) / np.sqrt(3)


def even_quantiles(distinct: Array, k: int) -> Array:
    """Return ``k`` evenly spaced quantiles of sorted values, from the least to the greatest."""
    ranks = np.arange(len(distinct))
    wanted = np.linspace(0, len(distinct) - 1, k)
    return np.interp(wanted, ranks, distinct)


def _curvature_root(functions: Piecewise) -> Array:
    """Return ``R`` such that ``sum((R @ b) ** 2)`` is the integrated squared curvature of ``b``.

    It is ``(2 * intervals, p)``. The second derivative of a cubic spline is linear on each
    interval, so two Gauss points there integrate its square exactly.
    """
    starts = functions.breaks[:-1, None]
    half_widths = np.diff(functions.breaks)[:, None] / 2
    points = starts + half_widths * (1 + _GAUSS_NODES)
    weights = np.repeat(half_widths, len(_GAUSS_NODES))
    curvatures = functions(points.ravel(), derivative=2)
    return np.sqrt(weights)[:, None] * curvatures


def interpolating_cubic(
    knots: Array, values: Array, ends: str, nullity: int
) -> tuple[Piecewise, Roughness]:
    """Return the cubic splines through ``values``, and their integrated squared curvature.

    ``values`` is ``(knots, p)``, with a column for each spline. ``ends`` is SciPy's boundary
    condition, and ``nullity`` the dimension of the straight lines that meet it.
    """
    spline = CubicSpline(knots, values, bc_type=ends)
    # SciPy's coefficients are (powers, intervals, p), with the highest power first.
    coefficients = spline.c[::-1].transpose(1, 0, 2)
    functions = Piecewise(knots, np.ascontiguousarray(coefficients))
    root = _curvature_root(functions)
    return functions, Roughness(root, nullity, interpolates=True)


def natural_cubic(candidates: Array, k: int) -> tuple[Piecewise, Roughness]:
    """Return ``k`` natural cubic splines and their penalty. Each is one at its own knot."""
    knots = even_quantiles(candidates, k)
    return interpolating_cubic(knots, np.eye(k), ends="natural", nullity=2)
