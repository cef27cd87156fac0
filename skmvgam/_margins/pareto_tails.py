"""A sinh-arcsinh margin whose far tails are generalised Pareto."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, log_ndtr, ndtri, ndtri_exp

from skmvgam._arrays import MAX_EXPONENT, Array
from skmvgam._families.base import LOG_2PI, Derivatives, Family
from skmvgam._laws.maps import IncreasingMap
from skmvgam._margins.base import Fitter, Margin, Values
from skmvgam._margins.shash import ShashMargin, fit_shash
from skmvgam._parameters import Parameter, Role, declare, exp
from skmvgam._schema import require, stored

# A positive shape leaves no value impossible. A shape under one half keeps the variance finite.
MIN_SHAPE, MAX_SHAPE = 0.001, 0.49
_MIN_TAIL_POINTS, _POINTS_PER_COEFFICIENT = 20, 5
# A tail starts from a shape of about 0.1, whose scale is this share of the mean excess.
_FIRST_SHAPE_PREDICTOR, _FIRST_SCALE_SHARE = -1.5, 0.9


def pareto_shape(eta: Array) -> Array:
    """The shape parameter that a value of its predictor stands for."""
    return MIN_SHAPE + (MAX_SHAPE - MIN_SHAPE) * expit(eta)


class _Tail(NamedTuple):
    side: str
    sign: int
    scale: Parameter
    shape: Parameter


_TAILS = [
    _Tail(
        side,
        sign,
        declare(f"{side}_tail_scale", Role.TAIL, exp, argument="tail_scale"),
        declare(f"{side}_tail_shape", Role.TAIL, pareto_shape),
    )
    for side, sign in (("lower", -1), ("upper", 1))
]


class GeneralisedPareto(Family):
    """Predictors: the log scale, and the logit of the shape's place between its bounds."""

    n_predictors = 2
    prior_precision = (0.0, 0.003)

    def simulate(self, eta: Array, rng: np.random.Generator) -> Array:
        shape = pareto_shape(eta[1])
        return (np.exp(eta[0]) * np.expm1(shape * rng.exponential(size=len(shape))) / shape)[None]

    def log_density(self, y: Array, eta: Array) -> Array:
        shape = pareto_shape(eta[1])
        return -eta[0] - (1 + 1 / shape) * np.log1p(shape * y[0] * np.exp(-eta[0]))

    def derivatives(self, y: Array, eta: Array, expected: bool) -> Derivatives:
        shape, share = pareto_shape(eta[1]), expit(eta[1])
        link = (MAX_SHAPE - MIN_SHAPE) * share * (1 - share)
        z = y[0] * np.exp(-eta[0])
        log = np.log1p(shape * z)
        ratio = z / (1 + shape * z)
        d_shape = log / shape**2 - (1 + 1 / shape) * ratio
        if expected:
            common = 1 / ((1 + shape) * (1 + 2 * shape))
            curvature = {
                (0, 0): (1 + shape) * common,
                (0, 1): link * common,
                (1, 1): 2 * link**2 * common,
            }
        else:
            d2_shape = 2 * (ratio - log / shape) / shape**2 + (1 + 1 / shape) * ratio**2
            curvature = {
                (0, 0): (1 + shape) * ratio / (1 + shape * z),
                (0, 1): link * ratio * ((1 + shape) * ratio - 1),
                (1, 1): -link * (link * d2_shape + (1 - 2 * share) * d_shape),
            }
        value = -eta[0] - (1 + 1 / shape) * log
        return Derivatives(value, [(1 + shape) * ratio - 1, link * d_shape], curvature)


@dataclass(frozen=True, eq=False)
class ParetoTailsMap(IncreasingMap):
    """``body``, until ``splice`` standard deviations out. Each tail keeps its probability."""

    body: IncreasingMap
    splice: Array
    lower_scale: Array
    lower_shape: Array
    upper_scale: Array
    upper_shape: Array

    @property
    def has_heavy_tails(self) -> bool:
        return True

    def kinks(self) -> list[Array]:
        return [-self.splice, self.splice]

    def _tails(self) -> list[tuple[int, Array, Array]]:
        return [(-1, self.lower_scale, self.lower_shape), (1, self.upper_scale, self.upper_shape)]

    def __call__(self, z: Array) -> Array:
        y = self.body(np.clip(z, -self.splice, self.splice))
        for side, scale, shape in self._tails():
            beyond = side * z > self.splice
            depth = np.zeros(beyond.shape)
            depth[beyond] = -log_ndtr(-side * np.broadcast_to(z, beyond.shape)[beyond])
            depth = np.maximum(depth + log_ndtr(-self.splice), 0)
            y = y + side * scale * (np.expm1(np.minimum(shape * depth, MAX_EXPONENT)) / shape)
        return y

    def inverse(self, y: Array) -> tuple[Array, Array]:
        z, log_slope = self.body.inverse(y)
        for side, scale, shape in self._tails():
            excess = side * (y - self.body(side * self.splice))
            growth = np.log1p(shape * np.maximum(excess, 0) / scale)
            log_tail = log_ndtr(-self.splice) - growth / shape
            score = -side * ndtri_exp(log_tail)
            log_density = log_tail - growth - np.log(scale)
            z = np.where(excess > 0, score, z)
            log_slope = np.where(excess > 0, log_density + (LOG_2PI + score**2) / 2, log_slope)
        return z, log_slope


def _fit_tail(fitter: Fitter, tail: _Tail, excess: Array) -> None:
    rows = excess > 0
    scale = _FIRST_SCALE_SHARE * np.average(excess[rows], weights=fitter.weights[rows])
    starts = {tail.scale: np.log(scale), tail.shape: _FIRST_SHAPE_PREDICTOR}
    few = fitter.weights[rows].sum() < _POINTS_PER_COEFFICIENT * fitter.n_unpenalised(starts)
    fitter.fit(GeneralisedPareto(), excess[None], starts, rows, constant=few)
    if few:
        fitter.note(
            f"Response {fitter.response!r} has too few {tail.side} tail points ({rows.sum()}) for "
            "tail_scale, so that tail's scale is constant."
        )


@stored("ParetoTailsMargin")
@dataclass(frozen=True)
class ParetoTailsMargin(Margin):
    """The tails are fitted to what exceeds the body's quantiles."""

    name = "shash-gpd"
    tail_probability: float  # zero for a response that had too few points for tails

    def _check_stored(self) -> None:
        require(0 <= self.tail_probability < 0.5, "tail_probability is out of range")

    @property
    def _tails(self) -> list[_Tail]:
        return _TAILS if self.tail_probability else []

    @property
    def _splice(self) -> Array:
        return -ndtri(np.full((1, 1), float(self.tail_probability)))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return *ShashMargin.parameters, *(p for t in self._tails for p in (t.scale, t.shape))

    def map(self, values: Values, mean: Array) -> IncreasingMap:
        body = ShashMargin().map(values, mean)
        tails = [values[p] for tail in self._tails for p in (tail.scale, tail.shape)]
        return ParetoTailsMap(body, self._splice, *tails) if tails else body

    def fit(self, fitter: Fitter) -> Self:
        body = ShashMargin().map(fit_shash(fitter), np.zeros((1, 1)))
        residuals = fitter.y - fitter.mean
        excesses = [t.sign * (residuals - body(t.sign * self._splice)[:, 0]) for t in _TAILS]
        fewest = min(fitter.weights[excess > 0].sum() for excess in excesses)
        if fewest < _MIN_TAIL_POINTS:
            fitter.note(
                f"Response {fitter.response!r} has too few tail points ({fewest:g} of the "
                f"{_MIN_TAIL_POINTS} needed on each side), so it keeps its sinh-arcsinh tails."
            )
            return replace(self, tail_probability=0.0)
        for tail, excess in zip(_TAILS, excesses, strict=True):
            _fit_tail(fitter, tail, excess)
        return self
