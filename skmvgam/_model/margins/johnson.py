"""The unbounded margin of Johnson (1949), whose tails are those of a log-normal.

It is the sinh-arcsinh margin without the last sinh: the angle itself is standard normal. So it
keeps a rounded centre under very heavy tails, much as a t does, and yet has all its moments.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from skmvgam._distributions.core.maps import Composed, IncreasingMap
from skmvgam._model.margins.base import Fitter, Margin, Values
from skmvgam._model.margins.normal import LOCATION, SCALE, location_and_scale
from skmvgam._model.margins.shash import KURTOSIS, SKEW, SinhArcsinh, fit_shash, quick_sinh
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import stored

# ``delta`` at a kurtosis predictor of zero, toward which it is shrunk. The tails are then about
# those of a t with eight degrees of freedom.
_USUAL_DELTA = 2.0
# These limits are far beyond any data's shapes, but they keep a forecast's moments within reach.
_MAX_SKEW = 10.0
_DELTA_RANGE = (0.3, 1e3)


@dataclass(frozen=True, eq=False)
class JohnsonMap(IncreasingMap):
    """The map from a standard normal variable to the family, at location zero and scale one."""

    skew: Array
    delta: Array
    has_heavy_tails = True

    def __call__(self, z: Array) -> Array:
        return self.delta * quick_sinh((z + self.skew) / self.delta)

    def inverse(self, y: Array) -> tuple[Array, Array]:
        standard = y / self.delta
        return self.delta * np.arcsinh(standard) - self.skew, -np.log(np.hypot(1, standard))


@dataclass(frozen=True)
class Johnson(SinhArcsinh):
    """The family whose predictors are the location, log scale, skew and log of ``delta / 2``."""

    usual_delta: ClassVar[float] = _USUAL_DELTA

    def simulate(self, eta: Array, rng: np.random.Generator) -> Array:
        location, log_scale, skew, kurtosis = eta
        standard_map = JohnsonMap(skew, _USUAL_DELTA * np.exp(kurtosis))
        return (location + np.exp(log_scale) * standard_map(rng.standard_normal(len(skew))))[None]

    def _f(self, angle: Array) -> Array:
        return -(angle**2) / 2

    def _f_slopes(self, angle: Array) -> tuple[Array, Array]:
        return -angle, -np.ones_like(angle)

    def _score(self, angle: Array) -> tuple[Array, Array, Array]:
        return angle, np.ones_like(angle), np.zeros_like(angle)


@stored("JohnsonMargin")
class JohnsonMargin(Margin):
    """A skewed shape with heavy tails, then shifted and stretched."""

    name = "johnson"
    parameters = (LOCATION, SCALE, SKEW, KURTOSIS)

    def map(self, values: Values, mean: Array) -> Composed:
        skew = np.clip(values[SKEW], -_MAX_SKEW, _MAX_SKEW)
        delta = np.clip(_USUAL_DELTA * values[KURTOSIS], *_DELTA_RANGE)
        return Composed(JohnsonMap(skew, delta), location_and_scale(values, mean))

    def fit(self, fitter: Fitter) -> Self:
        fit_shash(fitter, Johnson)
        return self
