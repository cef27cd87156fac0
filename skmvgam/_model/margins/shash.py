"""The sinh-arcsinh margin of Jones and Pewsey (2009)."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from skmvgam._distributions.core.maps import Composed, IncreasingMap
from skmvgam._model.margins.base import Fitter, Margin, Values
from skmvgam._model.margins.normal import LOCATION, SCALE, location_and_scale, residual_moments
from skmvgam._model.parameters import Role, declare, exp
from skmvgam._solver.families.base import (
    LOG_2PI,
    Derivatives,
    Family,
    log_normal_tail,
    normal_tail_derivatives,
    outer_product,
)
from skmvgam._solver.families.gaussian import Gaussian
from skmvgam._utils.arrays import MAX_EXPONENT, Array
from skmvgam._utils.schema import stored

SKEW = declare("skew", Role.SHAPE, argument="skew")
KURTOSIS = declare("kurtosis", Role.SHAPE, exp, argument="kurtosis")
# Far beyond any data's shapes, but they keep a forecast's moments finite.
_MAX_SKEW, _DELTA_RANGE = 10.0, (0.05, 1e3)
# A varying shape can sharpen its peak onto a point mass, so it gets this many times the floor.
_VARYING_SHAPE_FLOOR = 100


def log_cosh(x: Array) -> Array:
    size = np.abs(x)
    return size + np.log1p(np.exp(-2 * size)) - np.log(2)


@dataclass(frozen=True)
class SinhArcsinh(Family):
    """Predictors: location, log scale, skewness and log kurtosis parameter, as in mgcv.

    With ``delta = exp(kurtosis)`` and ``z = (y - location) / (scale * delta)``, the variable
    ``sinh(delta * arcsinh(z) - skew)`` is standard normal. ``floor`` is as in `Gaussian`.
    """

    floor: float = 0.0
    n_predictors = 4
    prior_precision = (0.0, 0.0, 4.0, 4.0)
    usual_ranges: ClassVar = {2: (-1.0, 1.0), 3: (-0.7, 0.7)}

    def simulate(self, eta: Array, rng: np.random.Generator) -> Array:
        standard = SinhArcsinhMap(eta[2], np.exp(eta[3]))(rng.standard_normal(eta.shape[1]))
        return (eta[0] + np.exp(eta[1]) * standard)[None]

    def log_density(self, y: Array, eta: Array) -> Array:
        delta = np.exp(eta[3])
        z = (y[0] - eta[0]) * np.exp(-eta[1]) / delta
        return self._value(eta, z, delta * np.arcsinh(z) - eta[2])

    def _value(self, eta: Array, z: Array, angle: Array) -> Array:
        square = np.sinh(angle) ** 2 + self.floor * np.exp(-2 * eta[1])
        return log_cosh(angle) - eta[1] - 0.5 * (LOG_2PI + np.log1p(z**2) + square)

    def derivatives(self, y: Array, eta: Array, expected: bool) -> Derivatives:
        delta = np.exp(eta[3])
        rate = np.exp(-eta[1]) / delta
        z = (y[0] - eta[0]) * rate
        stretched = delta * np.arcsinh(z)
        angle = stretched - eta[2]
        # The density is f(angle) + g(z) - log scale. Differentiate first in z, skew and kurtosis
        # as if they were separate, then carry z's dependence on the predictors through.
        tanh, inverse = np.tanh(angle), 1 / (1 + z**2)
        f1 = tanh - np.sinh(2 * angle) / 2
        f2 = 1 - tanh**2 - np.cosh(2 * angle)
        slope = delta * np.sqrt(inverse)
        d_z = f1 * slope - z * inverse
        barrier = self.floor * np.exp(-2 * eta[1])
        gradient = [-rate * d_z, -z * d_z - 1 + barrier, -f1, f1 * stretched - z * d_z]
        value = self._value(eta, z, angle)
        if expected:
            return Derivatives(value, gradient, outer_product(gradient))
        d_zz = f2 * slope**2 - f1 * slope * z * inverse - (1 - z**2) * inverse**2
        curvature = _curvature(z, rate, stretched, slope, (f1, f2), (d_z, d_zz))
        curvature[1, 1] += 2 * barrier
        return Derivatives(value, gradient, curvature)

    def log_tail(self, y: Array, eta: Array, sides: Array) -> Array:
        delta = np.exp(eta[3])
        angle = delta * np.arcsinh((y[0] - eta[0]) * np.exp(-eta[1]) / delta) - eta[2]
        return log_normal_tail(-sides * np.sinh(angle))

    def tail_derivatives(self, y: Array, eta: Array, sides: Array, expected: bool) -> Derivatives:
        delta = np.exp(eta[3])
        rate = np.exp(-eta[1]) / delta
        z = (y[0] - eta[0]) * rate
        stretched, inverse = delta * np.arcsinh(z), 1 / (1 + z**2)
        depth, f1 = -sides * np.sinh(stretched - eta[2]), -sides * np.cosh(stretched - eta[2])
        slope = delta * np.sqrt(inverse)
        in_z = f1 * slope, depth * slope**2 - f1 * slope * z * inverse
        gradient = [-rate * in_z[0], -z * in_z[0], -f1, f1 * stretched - z * in_z[0]]
        curvature = {} if expected else _curvature(z, rate, stretched, slope, (f1, depth), in_z)
        return normal_tail_derivatives(Derivatives(depth, gradient, curvature), expected)


def _curvature(
    z: Array,
    rate: Array,
    stretched: Array,
    slope: Array,
    in_angle: tuple[Array, Array],
    in_z: tuple[Array, Array],
) -> dict[tuple[int, int], Array]:
    """Of a function of the angle and ``z``, from its first two derivatives in each."""
    (f1, f2), (d_z, d_zz) = in_angle, in_z
    d_z_skew, d_z_kurtosis = -f2 * slope, (f2 * stretched + f1) * slope
    radial = z * d_zz + d_z
    return {
        (0, 0): -(rate**2) * d_zz,
        (0, 1): -rate * radial,
        (0, 2): rate * d_z_skew,
        (0, 3): rate * (d_z_kurtosis - radial),
        (1, 1): -z * radial,
        (1, 2): z * d_z_skew,
        (1, 3): z * (d_z_kurtosis - radial),
        (2, 2): -f2,
        (2, 3): f2 * stretched + z * d_z_skew,
        (3, 3): z * (2 * d_z_kurtosis - radial) - stretched * (f2 * stretched + f1),
    }


@dataclass(frozen=True, eq=False)
class SinhArcsinhMap(IncreasingMap):
    """The family's map at location zero and scale one."""

    skew: Array
    delta: Array

    def __call__(self, z: Array) -> Array:
        angle = np.clip((np.arcsinh(z) + self.skew) / self.delta, -MAX_EXPONENT, MAX_EXPONENT)
        return self.delta * np.sinh(angle)

    def inverse(self, y: Array) -> tuple[Array, Array]:
        standard = y / self.delta
        angle = np.clip(self.delta * np.arcsinh(standard) - self.skew, -MAX_EXPONENT, MAX_EXPONENT)
        return np.sinh(angle), log_cosh(angle) - np.log(np.hypot(1, standard))


def fit_shash(fitter: Fitter) -> Values:
    """The Gaussian fit is a safe place to start from."""
    residuals, starts = (fitter.y - fitter.mean)[None], residual_moments(fitter)
    fitter.start_from(Gaussian(fitter.floor, power=1), residuals, starts)
    floor = fitter.floor * (_VARYING_SHAPE_FLOOR if fitter.varies([SKEW, KURTOSIS]) else 1)
    return fitter.fit(SinhArcsinh(floor), residuals, starts | {SKEW: 0, KURTOSIS: 0})


@stored("ShashMargin")
class ShashMargin(Margin):
    """A skewed shape with light or heavy tails, then shifted and stretched."""

    name = "shash"
    parameters = (LOCATION, SCALE, SKEW, KURTOSIS)

    def map(self, values: Values, mean: Array) -> Composed:
        skew = np.clip(values[SKEW], -_MAX_SKEW, _MAX_SKEW)
        shape = SinhArcsinhMap(skew, np.clip(values[KURTOSIS], *_DELTA_RANGE))
        return Composed(shape, location_and_scale(values, mean))

    def fit(self, fitter: Fitter) -> Self:
        fit_shash(fitter)
        return self
