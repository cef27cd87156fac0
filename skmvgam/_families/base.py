"""What a family must provide."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from skmvgam._arrays import Array

LOG_2PI = float(np.log(2 * np.pi))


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


def outer_product(gradient: list[Array]) -> dict[tuple[int, int], Array]:
    """Products of scores: an estimate of the expected curvature where it has no closed form."""
    size = len(gradient)
    return {(a, b): gradient[a] * gradient[b] for a in range(size) for b in range(a, size)}
