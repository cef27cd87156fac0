"""What a family must provide, and the normal tail that the censored families share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from itertools import combinations_with_replacement
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import erfcx, log_ndtr

from skmvgam._utils.arrays import Array

LOG_2PI = float(np.log(2 * np.pi))
# The weight of the tiny penalty that gives `log_normal_tail` a finite maximum.
_TAIL_PENALTY = 1e-7
# For arguments of `erfcx` below this, the normal hazard underflows.
_MIN_ERFCX_ARGUMENT = -20.0


class Derivatives(NamedTuple):
    """Row-wise derivatives of the log density in ``q`` predictors. Every array is ``(n,)``.

    Attributes
    ----------
    value : ndarray of shape (n,)
        The log density.
    gradient : list of ndarray
        Its derivative in each predictor.
    curvature : dict
        Minus its second derivative in predictors ``(a, b)``, with ``a <= b``. Others are zero.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvgam.extend import Derivatives
    >>> error = np.array([1.0, -2.0])  # of a normal density with unit variance
    >>> Derivatives(-(error**2) / 2, [error], {(0, 0): np.ones(2)}).value
    array([-0.5, -2. ])
    """

    value: Array
    gradient: list[Array]
    curvature: dict[tuple[int, int], Array]


class Family(ABC):
    """A log density. It sees only ``y``, ``(columns, n)``, and the predictors ``eta``, ``(q, n)``.

    A subclass can be made without arguments.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvgam.extend import LOG_2PI, Derivatives, Family
    >>> class UnitNormal(Family):
    ...     n_predictors = 1
    ...     def simulate(self, eta, rng):
    ...         return rng.normal(eta)
    ...     def log_density(self, y, eta):
    ...         return -(LOG_2PI + (y[0] - eta[0]) ** 2) / 2
    ...     def derivatives(self, y, eta, expected):
    ...         curvature = {(0, 0): np.ones(y.shape[1])}
    ...         return Derivatives(self.log_density(y, eta), [y[0] - eta[0]], curvature)
    >>> UnitNormal().derivatives(np.ones((1, 1)), np.zeros((1, 1)), expected=True).gradient
    [array([1.])]
    """

    n_predictors: ClassVar[int]
    #: For each predictor, the precision of a weak prior on its mean square. It keeps a shape
    #: parameter finite when the data would push it to a limit.
    prior_precision: tuple[float, ...] = ()
    #: For a predictor that varies, by position, the range that it is softly kept in. A varying
    #: shape can otherwise run off after a spike in the data, and more rows only push it further.
    usual_ranges: ClassVar[Mapping[int, tuple[float, float]]] = {}

    @abstractmethod
    def simulate(self, eta: Array, rng: np.random.Generator) -> Array:
        """Draw a ``y`` from this density. The shared tests check the other methods with it."""

    @abstractmethod
    def log_density(self, y: Array, eta: Array) -> Array:
        """Return the log density of each row, ``(n,)``."""

    @abstractmethod
    def derivatives(self, y: Array, eta: Array, expected: bool) -> Derivatives:
        """Differentiate `log_density`.

        With ``expected``, the curvature is a positive semi-definite estimate, such as the Fisher
        information. Otherwise it is the observed one.
        """

    def log_tail(self, y: Array, eta: Array, sides: Array) -> Array:
        """Return ``log P(Y <= y)`` where the side is -1, and ``log P(Y >= y)`` where it is +1."""
        raise ValueError(f"The {type(self).__name__} family has no tails, so it takes no bounds.")

    def tail_derivatives(self, y: Array, eta: Array, sides: Array, expected: bool) -> Derivatives:
        """Differentiate `log_tail`, as `derivatives` does the log density."""
        raise ValueError(f"The {type(self).__name__} family has no tails, so it takes no bounds.")


def log_normal_tail(depth: Array) -> Array:
    """Return ``log Phi(depth)``, less a tiny penalty that stops it from rising for ever.

    ``depth`` is how far the centre lies inside the censored region, in standard deviations. Where
    every outcome is on a bound, as at night, the penalty gives the fit a finite optimum.
    """
    return log_ndtr(depth) - _TAIL_PENALTY * np.hypot(1, depth)


def normal_tail_derivatives(depth: Derivatives, expected: bool) -> Derivatives:
    """Return the derivatives of `log_normal_tail` from those of its argument, by the chain rule.

    The expected curvature leaves out the argument's own curvature, which may have either sign.
    """
    z = depth.value
    smooth_abs = np.hypot(1, z)
    # The hazard is phi(z) / Phi(z), in a form that is accurate far into the lower tail.
    argument = np.maximum(-z / np.sqrt(2), _MIN_ERFCX_ARGUMENT)
    hazard = np.sqrt(2 / np.pi) / erfcx(argument)
    penalty_slope = _TAIL_PENALTY * z / smooth_abs
    slope_in_z = hazard - penalty_slope
    # Minus the second derivative of log Phi lies between zero and one, but for rounding.
    log_cdf_curvature = np.clip(hazard * (hazard + z), 0, 1)
    penalty_curvature = _TAIL_PENALTY / smooth_abs**3
    curvature_in_z = log_cdf_curvature + penalty_curvature

    gradient = [slope_in_z * derivative for derivative in depth.gradient]
    curvature = outer_product(depth.gradient)
    for pair, product in curvature.items():
        curvature[pair] = curvature_in_z * product
    if not expected:
        for pair, values in depth.curvature.items():
            curvature[pair] += slope_in_z * values
    return Derivatives(log_normal_tail(z), gradient, curvature)


def outer_product(gradient: list[Array]) -> dict[tuple[int, int], Array]:
    """Return the products of scores, which estimate an expected curvature with no closed form.

    Parameters
    ----------
    gradient : list of ndarray of shape (n,)
        The derivative of the log density in each predictor.

    Returns
    -------
    dict
        For each pair of predictors ``(a, b)`` with ``a <= b``, an array of shape ``(n,)``.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvgam.extend import outer_product
    >>> outer_product([np.array([2.0]), np.array([3.0])])
    {(0, 0): array([4.]), (0, 1): array([6.]), (1, 1): array([9.])}
    """
    pairs = combinations_with_replacement(range(len(gradient)), 2)
    return {(a, b): gradient[a] * gradient[b] for a, b in pairs}
