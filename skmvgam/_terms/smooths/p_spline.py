"""``bs="ps"``: B-splines with a difference penalty."""

from math import factorial

import numpy as np
from scipy.interpolate import BSpline

from skmvgam._terms.smooths.curve import CurveSmooth
from skmvgam._terms.splines.penalties import Roughness
from skmvgam._terms.splines.piecewise import Piecewise
from skmvgam._utils.arrays import Array

#: The degree of a cubic spline.
CUBIC = 3
# The breaks reach this share of the range beyond each end, as in mgcv.
_OVERHANG = 0.001


def b_splines(k: int, degree: int) -> Piecewise:
    """Make B-splines on evenly spaced knots that cover [0, 1].

    Parameters
    ----------
    k : int
        The number of functions. It must be greater than ``degree``.
    degree : int
        The degree of their polynomial pieces: 1 for broken lines, 3 for cubic splines.

    Returns
    -------
    Piecewise
        ``k`` functions on ``k - degree`` intervals. They sum to one at every point.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvgam.extend import b_splines
    >>> functions = b_splines(4, degree=3)
    >>> functions(np.array([0.5])).round(3)
    array([[0.021, 0.479, 0.479, 0.021]])
    """
    n_intervals = k - degree
    spacing = (1 + 2 * _OVERHANG) / n_intervals
    knots = -_OVERHANG + spacing * np.arange(-degree, k + 1)
    spline = BSpline(knots, np.eye(k), degree)

    # On each interval, the coefficients are those of the Taylor series at its start.
    breaks = knots[degree : k + 1]
    starts = breaks[:-1]
    taylor = []
    for order in range(degree + 1):
        derivatives = spline(starts, nu=order)
        taylor.append(derivatives / factorial(order))
    return Piecewise(breaks, np.stack(taylor, axis=1))


class PSpline(CurveSmooth):
    """Cubic B-splines with a penalty on the second differences of their coefficients."""

    name = "ps"
    min_k = 4

    def curves(self, candidates: Array, k: int) -> tuple[Piecewise, Roughness]:
        functions = b_splines(k, degree=CUBIC)
        second_differences = np.diff(np.eye(k), n=2, axis=0)
        return functions, Roughness(second_differences, nullity=2)
