"""What a family must provide."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import erfcx, log_ndtr

from skmvgam._utils.arrays import Array

LOG_2PI = float(np.log(2 * np.pi))
_TRACE = 1e-7
_FLAT = 20.0  # beyond this a normal hazard underflows


class Derivatives(NamedTuple):
    """Row-wise derivatives of the log density in ``q`` predictors. Every array is ``(n,)``."""

    value: Array
    gradient: list[Array]
    curvature: dict[tuple[int, int], Array]  # minus the second derivative, a <= b; absent is zero


class Family(ABC):
    """A log density. It sees only ``y``, ``(columns, n)``, and the predictors, ``(q, n)``.

    A subclass can be made without arguments.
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
        """A ``y`` from this density, with which the shared tests check the other two methods."""

    @abstractmethod
    def log_density(self, y: Array, eta: Array) -> Array:
        """The log density of each row."""

    @abstractmethod
    def derivatives(self, y: Array, eta: Array, expected: bool) -> Derivatives:
        """Derivatives. With ``expected``, the curvature is a positive semi-definite estimate."""

    def log_tail(self, y: Array, eta: Array, sides: Array) -> Array:
        """The log probability of at most ``y`` where the side is -1, and of at least where +1."""
        raise ValueError(f"The {type(self).__name__} family has no tails, so it takes no bounds.")

    def tail_derivatives(self, y: Array, eta: Array, sides: Array, expected: bool) -> Derivatives:
        raise ValueError(f"The {type(self).__name__} family has no tails, so it takes no bounds.")


def log_normal_tail(depth: Array) -> Array:
    """``log Phi(depth)``, less a trace that stops it from rising for ever.

    Where every outcome is on a bound, as at night, the fit then has a finite optimum.
    """
    return log_ndtr(depth) - _TRACE * np.hypot(1, depth)


def normal_tail_derivatives(depth: Derivatives, expected: bool) -> Derivatives:
    """Those of `log_normal_tail`, from those of its argument."""
    z, length = depth.value, np.hypot(1, depth.value)
    hazard = np.sqrt(2 / np.pi) / erfcx(np.maximum(-z / np.sqrt(2), -_FLAT))
    slope = hazard - _TRACE * z / length
    bend = np.clip(hazard * (hazard + z), 0, 1) + _TRACE / length**3
    curvature = {pair: bend * value for pair, value in outer_product(depth.gradient).items()}
    for pair, value in ({} if expected else depth.curvature).items():
        curvature[pair] += slope * value
    return Derivatives(log_normal_tail(z), [slope * each for each in depth.gradient], curvature)


def outer_product(gradient: list[Array]) -> dict[tuple[int, int], Array]:
    """Products of scores: an estimate of the expected curvature where it has no closed form."""
    size = len(gradient)
    return {(a, b): gradient[a] * gradient[b] for a in range(size) for b in range(a, size)}
