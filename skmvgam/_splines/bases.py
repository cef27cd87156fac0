"""The bases, on a covariate that has been mapped to [0, 1].

A builder takes the sorted distinct covariate values, the dimension ``k`` and the number of
penalties ``m`` (which only the adaptive smooth uses), and returns a `Basis`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import factorial

import numpy as np
from scipy.interpolate import BSpline, CubicSpline

from skmvgam._arrays import Array
from skmvgam._splines.piecewise import Piecewise


@dataclass(frozen=True)
class Basis:
    """Functions that sum to one, and how wiggly a combination of them is.

    Penalty ``u`` of coefficients ``b`` is ``sum(weights[u] * (root @ b) ** 2)``.
    """

    functions: Piecewise
    root: Array  # (rows, p)
    nullity: int  # the dimension of the unpenalised space
    weights: Array | None = None  # (penalties, rows); None is one penalty with unit weights


def _interpolating(knots: Array, values: Array, ends: str, nullity: int) -> Basis:
    """Cubic splines through ``values``, penalised by their integrated squared curvature."""
    spline = CubicSpline(knots, values, bc_type=ends)
    functions = Piecewise(knots, np.ascontiguousarray(spline.c[::-1].transpose(1, 0, 2)))
    # Curvature is linear on each interval, so two Gauss points integrate its square exactly.
    half = np.diff(knots)[:, None] / 2
    points = knots[:-1, None] + half * (1 + np.array([-1, 1]) / np.sqrt(3))
    root = np.sqrt(np.repeat(half, 2))[:, None] * functions(points.ravel(), derivative=2)
    return Basis(functions, root, nullity)


def _even_quantiles(distinct: Array, k: int) -> Array:
    return np.interp(np.linspace(0, len(distinct) - 1, k), np.arange(len(distinct)), distinct)


def cubic_regression(distinct: Array, k: int, m: int) -> Basis:
    """Natural cubic splines, parametrised by their values at quantiles of the distinct values."""
    return _interpolating(_even_quantiles(distinct, k), np.eye(k), "natural", nullity=2)


def cyclic_cubic(distinct: Array, k: int, m: int) -> Basis:
    """Cubic splines that join smoothly at 0 and 1. ``k`` knots give ``k - 1`` functions."""
    values = np.eye(k - 1)[np.arange(k) % (k - 1)]
    knots = _even_quantiles(np.union1d(distinct, [0.0, 1.0]), k)
    return _interpolating(knots, values, "periodic", nullity=1)


def _b_splines(k: int, degree: int) -> Piecewise:
    """``k`` B-splines on even knots that cover [0, 1] with 0.1% to spare, as in mgcv."""
    spacing = 1.002 / (k - degree)
    knots = -0.001 + spacing * np.arange(-degree, k + 1)
    breaks = knots[degree : k + 1]
    spline = BSpline(knots, np.eye(k), degree)
    taylor = [spline(breaks[:-1], nu=order) / factorial(order) for order in range(degree + 1)]
    return Piecewise(breaks, np.stack(taylor, axis=1))


def p_spline(distinct: Array, k: int, m: int) -> Basis:
    """Cubic B-splines with a penalty on second differences."""
    return Basis(_b_splines(k, 3), np.diff(np.eye(k), 2, axis=0), nullity=2)


def adaptive_p_spline(distinct: Array, k: int, m: int) -> Basis:
    """A P-spline whose penalty weight is itself a combination of ``m`` B-splines."""
    basis = p_spline(distinct, k, m)
    m = min(m, k - 2)
    weights = _b_splines(m, min(3, m - 1))(np.linspace(0, 1, k - 2)).T
    return replace(basis, weights=np.maximum(weights, 0))


def in_function_values(basis: Basis) -> Basis:
    """Reparametrise by the values at even points, as a margin of a tensor product needs."""
    to_coefficients = np.linalg.inv(basis.functions(np.linspace(0, 1, basis.functions.size)))
    return replace(
        basis, functions=basis.functions.combine(to_coefficients), root=basis.root @ to_coefficients
    )


@dataclass(frozen=True)
class BasisType:
    build: Callable[[Array, int, int], Basis]
    min_k: int
    cyclic: bool = False
    interpolates: bool = False  # its coefficients are function values


BASES = {
    "cr": BasisType(cubic_regression, min_k=3, interpolates=True),
    "cc": BasisType(cyclic_cubic, min_k=4, cyclic=True, interpolates=True),
    "ps": BasisType(p_spline, min_k=4),
    "ad": BasisType(adaptive_p_spline, min_k=5),
}


def orthogonal_polynomials(distinct: Array, weights: Array, degree: int) -> Piecewise:
    """Polynomials of degrees 1 to ``degree``, with weighted mean zero and covariance one."""
    design = np.vander(distinct, degree + 1, increasing=True)
    upper = np.linalg.qr(design * np.sqrt(weights / weights.sum())[:, None], mode="r")
    coefficients = np.linalg.inv(upper * np.sign(np.diag(upper))[:, None])
    return Piecewise(np.array([0.0, 1.0]), coefficients[None, :, 1:])
