"""The sinh-arcsinh margin of Jones and Pewsey (2009)."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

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

# These three limits are far beyond any data's shapes, but they keep a forecast's moments finite.
_MAX_SKEW = 10.0
_MIN_DELTA = 0.05
_MAX_DELTA = 1e3
# A varying shape can sharpen its peak onto a point mass, so it gets this many times the floor.
_VARYING_SHAPE_FLOOR = 100


def log_cosh(x: Array) -> Array:
    """Return ``log(cosh(x))`` without overflow."""
    size = np.abs(x)
    return size + np.log1p(np.exp(-2 * size)) - np.log(2)


def quick_sinh(x: Array) -> Array:
    """Return ``sinh(x)``, held below overflow, in a third of NumPy's time.

    This and `_quick_arcsinh` are most of the cost of a draw. Near zero their rounding errors are
    absolute and not relative, which a standardised variable can bear.
    """
    growing = np.exp(np.clip(x, -MAX_EXPONENT, MAX_EXPONENT))
    return 0.5 * (growing - 1 / growing)


def _quick_arcsinh(x: Array) -> Array:
    with np.errstate(over="ignore"):
        size = np.log(np.abs(x) + np.sqrt(1 + x * x))
        return np.copysign(size, x)


class _Standardised(NamedTuple):
    """The steps from an outcome to its angle, whose sinh is standard normal. Each is ``(n,)``."""

    #: ``1 / (scale * delta)``, which is minus the derivative of ``z`` in the location.
    rate: Array
    z: Array
    #: ``1 / (1 + z^2)``.
    damping: Array
    #: ``delta * arcsinh(z)``.
    stretched: Array
    #: ``stretched - skew``.
    angle: Array
    #: The derivative of the angle in ``z``.
    slope: Array


def _standardise(y: Array, eta: Array, usual_delta: float) -> _Standardised:
    """Return the steps from the outcomes ``(1, n)`` to their angles, at predictors ``(4, n)``."""
    location, log_scale, skew, log_delta = eta
    delta = usual_delta * np.exp(log_delta)
    rate = np.exp(-log_scale) / delta
    z = (y[0] - location) * rate
    damping = 1 / (1 + z**2)
    stretched = delta * np.arcsinh(z)
    angle = stretched - skew
    slope = delta * np.sqrt(damping)
    return _Standardised(rate, z, damping, stretched, angle, slope)


def _z_and_angle(y: Array, eta: Array, usual_delta: float) -> tuple[Array, Array]:
    """Return only ``z`` and the angle, each ``(n,)``, for when no derivative is needed."""
    location, log_scale, skew, log_delta = eta
    delta = usual_delta * np.exp(log_delta)
    z = (y[0] - location) * np.exp(-log_scale) / delta
    angle = delta * np.arcsinh(z) - skew
    return z, angle


# The next two functions differentiate f(angle) + g(z). They are given the derivatives of f in the
# angle, and the total derivatives in z with skew and delta held. They then carry through the
# dependence of z on the predictors: its derivative is -rate in the location, and -z in both the
# log scale and the log delta.


def _gradient(at: _Standardised, d_angle: Array, d_z: Array) -> list[Array]:
    """Return the derivatives in the four predictors, each ``(n,)``."""
    d_location = -at.rate * d_z
    d_log_scale = -at.z * d_z
    d_skew = -d_angle
    d_log_delta = d_angle * at.stretched - at.z * d_z
    return [d_location, d_log_scale, d_skew, d_log_delta]


def _curvature(
    at: _Standardised, d_angle: Array, d2_angle: Array, d_z: Array, d2_z: Array
) -> dict[tuple[int, int], Array]:
    """Return minus the second derivatives, ``(n,)``, for each pair of the four predictors."""
    z = at.z
    rate = at.rate
    stretched = at.stretched

    # With z held: the derivative in the angle of d_angle * stretched, and then those of d_z in
    # the skew and the log delta.
    stretching = d2_angle * stretched + d_angle
    d_z_skew = -d2_angle * at.slope
    d_z_delta = stretching * at.slope

    # The derivative of z * d_z in z.
    radial = z * d2_z + d_z
    # The derivative of d_z in the log delta once z moves too, less d_z.
    net_delta = d_z_delta - radial
    return {
        (0, 0): -(rate**2) * d2_z,
        (0, 1): -rate * radial,
        (0, 2): rate * d_z_skew,
        (0, 3): rate * net_delta,
        (1, 1): -z * radial,
        (1, 2): z * d_z_skew,
        (1, 3): z * net_delta,
        (2, 2): -d2_angle,
        (2, 3): d2_angle * stretched + z * d_z_skew,
        (3, 3): z * (2 * d_z_delta - radial) - stretched * stretching,
    }


@dataclass(frozen=True)
class SinhArcsinh(Family):
    """The family whose predictors are the location, log scale, skew and log delta, as in mgcv.

    ``delta`` is the kurtosis parameter. With ``z = (y - location) / (scale * delta)`` and
    ``angle = delta * arcsinh(z) - skew``, the variable ``sinh(angle)`` is standard normal.
    ``floor`` is as in `Gaussian`.
    """

    floor: float = 0.0
    n_predictors = 4
    #: ``delta`` where its predictor is zero.
    usual_delta: ClassVar[float] = 1.0
    prior_precision = (0.0, 0.0, 4.0, 4.0)
    usual_ranges: ClassVar = {2: (-1.0, 1.0), 3: (-0.7, 0.7)}

    def simulate(self, eta: Array, rng: np.random.Generator) -> Array:
        location, log_scale, skew, log_delta = eta
        normals = rng.standard_normal(len(location))
        standard_map = SinhArcsinhMap(skew, np.exp(log_delta))
        scale = np.exp(log_scale)
        y = location + scale * standard_map(normals)
        return y[None]

    def log_density(self, y: Array, eta: Array) -> Array:
        z, angle = _z_and_angle(y, eta, self.usual_delta)
        return self._log_density_at(z, angle, log_scale=eta[1])

    def _relative_floor(self, log_scale: Array) -> Array:
        """Return the floor in units of the squared scale."""
        return self.floor * np.exp(-2 * log_scale)

    def _f(self, angle: Array) -> Array:
        """Return the angle's own log density, without its constant."""
        return log_cosh(angle) - np.sinh(angle) ** 2 / 2

    def _f_slopes(self, angle: Array) -> tuple[Array, Array]:
        """Return the first and the second derivative of `_f`."""
        tanh = np.tanh(angle)
        first = tanh - np.sinh(2 * angle) / 2
        second = 1 - tanh**2 - np.cosh(2 * angle)
        return first, second

    def _score(self, angle: Array) -> tuple[Array, Array, Array]:
        """Return the normal score, and its first and second derivatives in the angle."""
        score = np.sinh(angle)
        return score, np.cosh(angle), score

    def _log_density_at(self, z: Array, angle: Array, log_scale: Array) -> Array:
        relative_floor = self._relative_floor(log_scale)
        deviance = LOG_2PI + np.log1p(z**2) + relative_floor
        return self._f(angle) - log_scale - 0.5 * deviance

    def derivatives(self, y: Array, eta: Array, expected: bool) -> Derivatives:
        """Return the log density and its derivatives.

        Up to a constant it is ``f(angle) + g(z) - log(scale) - floor / (2 scale^2)``, where
        ``f = log(cosh) - sinh^2 / 2`` and ``g(z) = -log(1 + z^2) / 2``.
        """
        log_scale = eta[1]
        at = _standardise(y, eta, self.usual_delta)
        z = at.z
        angle = at.angle
        damping = at.damping
        value = self._log_density_at(z, angle, log_scale)

        # d_angle is the derivative of f in the angle. d_f and d_g are derivatives in z.
        d_angle, d2_angle = self._f_slopes(angle)
        d_f = d_angle * at.slope
        d_g = -z * damping
        d_z = d_f + d_g

        relative_floor = self._relative_floor(log_scale)
        gradient = _gradient(at, d_angle, d_z)
        gradient[1] = gradient[1] - 1 + relative_floor
        if expected:
            return Derivatives(value, gradient, outer_product(gradient))

        d2_f = d2_angle * at.slope**2 - d_f * z * damping
        d2_g = -(1 - z**2) * damping**2
        d2_z = d2_f + d2_g
        curvature = _curvature(at, d_angle, d2_angle, d_z, d2_z)
        curvature[1, 1] += 2 * relative_floor
        return Derivatives(value, gradient, curvature)

    def log_tail(self, y: Array, eta: Array, sides: Array) -> Array:
        _, angle = _z_and_angle(y, eta, self.usual_delta)
        score, _, _ = self._score(angle)
        depth = -sides * score
        return log_normal_tail(depth)

    def tail_derivatives(self, y: Array, eta: Array, sides: Array, expected: bool) -> Derivatives:
        """Return ``log Phi(depth)`` and its derivatives, where ``depth = -side * score``."""
        at = _standardise(y, eta, self.usual_delta)
        score, d_score, d2_score = self._score(at.angle)
        depth = -sides * score
        d_angle = -sides * d_score
        d2_angle = -sides * d2_score
        d_z = d_angle * at.slope
        gradient = _gradient(at, d_angle, d_z)

        curvature = {}
        if not expected:
            d2_z = d2_angle * at.slope**2 - d_z * at.z * at.damping
            curvature = _curvature(at, d_angle, d2_angle, d_z, d2_z)

        of_depth = Derivatives(depth, gradient, curvature)
        return normal_tail_derivatives(of_depth, expected)


@dataclass(frozen=True, eq=False)
class SinhArcsinhMap(IncreasingMap):
    """The map from a standard normal variable to the family, at location zero and scale one."""

    skew: Array
    delta: Array

    def __call__(self, z: Array) -> Array:
        return self.delta * quick_sinh((_quick_arcsinh(z) + self.skew) / self.delta)

    def inverse(self, y: Array) -> tuple[Array, Array]:
        standard = y / self.delta
        angle = self.delta * np.arcsinh(standard) - self.skew
        angle = np.clip(angle, -MAX_EXPONENT, MAX_EXPONENT)
        log_slope = log_cosh(angle) - np.log(np.hypot(1, standard))
        return np.sinh(angle), log_slope


def fit_shash(fitter: Fitter, family: type[SinhArcsinh] = SinhArcsinh) -> Values:
    """Fit the family to the residuals, and return the values of its four parameters."""
    residuals = (fitter.y - fitter.mean)[None]
    starts = residual_moments(fitter)

    # The Gaussian fit is a safe place to start from.
    gaussian = Gaussian(fitter.floor, power=1)
    fitter.start_from(gaussian, residuals, starts)

    floor = fitter.floor
    if fitter.varies([SKEW, KURTOSIS]):
        floor = floor * _VARYING_SHAPE_FLOOR
    starts = starts | {SKEW: 0, KURTOSIS: 0}
    return fitter.fit(family(floor), residuals, starts)


@stored("ShashMargin")
class ShashMargin(Margin):
    """A skewed shape with light or heavy tails, then shifted and stretched."""

    name = "shash"
    parameters = (LOCATION, SCALE, SKEW, KURTOSIS)

    def map(self, values: Values, mean: Array) -> Composed:
        skew = np.clip(values[SKEW], -_MAX_SKEW, _MAX_SKEW)
        delta = np.clip(values[KURTOSIS], _MIN_DELTA, _MAX_DELTA)
        shape = SinhArcsinhMap(skew, delta)
        return Composed(shape, location_and_scale(values, mean))

    def fit(self, fitter: Fitter) -> Self:
        fit_shash(fitter)
        return self
