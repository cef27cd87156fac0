"""A sinh-arcsinh margin whose far tails are generalised Pareto."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, log_ndtr, ndtri, ndtri_exp

from skmvgam._distributions.core.maps import IncreasingMap
from skmvgam._model.margins.base import Fitter, Margin, Values
from skmvgam._model.margins.shash import ShashMargin, fit_shash
from skmvgam._model.parameters import Parameter, Role, declare, exp
from skmvgam._solver.families.base import LOG_2PI, Derivatives, Family, outer_product
from skmvgam._utils.arrays import MAX_EXPONENT, Array
from skmvgam._utils.schema import require, stored

# A positive shape leaves no value impossible. A shape under one half keeps the variance finite.
MIN_SHAPE, MAX_SHAPE = 0.001, 0.49
_MIN_TAIL_POINTS, _POINTS_PER_COEFFICIENT = 20, 5
_NEVER = 35.0  # the normal score at which a tail that is left out starts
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

    def log_tail(self, y: Array, eta: Array, sides: Array) -> Array:
        """An excess is only ever censored from above."""
        shape = pareto_shape(eta[1])
        return -np.log1p(shape * y[0] * np.exp(-eta[0])) / shape

    def tail_derivatives(self, y: Array, eta: Array, sides: Array, expected: bool) -> Derivatives:
        shape, share = pareto_shape(eta[1]), expit(eta[1])
        link, z = (MAX_SHAPE - MIN_SHAPE) * share * (1 - share), y[0] * np.exp(-eta[0])
        log, ratio = np.log1p(shape * z), z / (1 + shape * z)
        d_shape = (log / shape - ratio) / shape
        d2_shape = (ratio**2 - 2 * d_shape) / shape
        curvature = {
            (0, 0): ratio / (1 + shape * z),
            (0, 1): link * ratio**2,
            (1, 1): -link * (link * d2_shape + (1 - 2 * share) * d_shape),
        }
        gradient = [ratio, link * d_shape]
        return Derivatives(
            -log / shape, gradient, outer_product(gradient) if expected else curvature
        )


@dataclass(frozen=True, eq=False)
class ParetoTailsMap(IncreasingMap):
    """``body``, until ``splice`` standard deviations out. Each tail keeps its probability."""

    body: IncreasingMap
    splice: Array
    lower_scale: Array
    lower_shape: Array
    upper_scale: Array
    upper_shape: Array
    only: Array = field(default_factory=lambda: np.zeros((1, 1)))  # the sign of a lone tail

    @property
    def has_heavy_tails(self) -> bool:
        return True

    def _start(self, side: int) -> Array:
        return np.where(self.only == -side, _NEVER, self.splice)

    def kinks(self) -> list[Array]:
        return [-self._start(-1), self._start(1)]

    def _tails(self) -> list[tuple[int, Array, Array, Array]]:
        return [
            (-1, self._start(-1), self.lower_scale, self.lower_shape),
            (1, self._start(1), self.upper_scale, self.upper_shape),
        ]

    def __call__(self, z: Array) -> Array:
        held = self.body(np.clip(z, *self.kinks()))
        y = held + np.zeros(
            np.broadcast_shapes(*(own.shape for tail in self._tails() for own in tail[1:]))
        )
        for side, start, scale, shape in self._tails():
            is_far = np.broadcast_to(side * z > start, y.shape)
            beyond = np.unravel_index(np.flatnonzero(is_far), y.shape)  # quicker than nonzero
            far, edge, scale, shape = (
                np.broadcast_to(each, y.shape)[beyond]
                for each in (z, log_ndtr(-start), scale, shape)
            )
            growth = np.clip(shape * (edge - log_ndtr(-side * far)), 0, MAX_EXPONENT)
            y[beyond] += side * scale * (np.expm1(growth) / shape)
        return y

    def inverse(self, y: Array) -> tuple[Array, Array]:
        z, log_slope = self.body.inverse(y)
        for side, start, scale, shape in self._tails():
            excess = side * (y - self.body(side * start))
            growth = np.log1p(shape * np.maximum(excess, 0) / scale)
            log_tail = log_ndtr(-start) - growth / shape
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
    fitter.fit(GeneralisedPareto(), excess[None], starts, rows, constant=few, sign=tail.sign)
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
    only: int = 0  # the sign of the one tail that is fitted, if a bound hides the other

    def _check_stored(self) -> None:
        require(0 <= self.tail_probability < 0.5, "tail_probability is out of range")
        require(abs(self.only) <= 1, "only is not a sign")

    @property
    def _tails(self) -> list[_Tail]:
        return [tail for tail in _TAILS if self.tail_probability and tail.sign != -self.only]

    @property
    def _splice(self) -> Array:
        return -ndtri(np.full((1, 1), float(self.tail_probability)))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return *ShashMargin.parameters, *(p for t in self._tails for p in (t.scale, t.shape))

    def map(self, values: Values, mean: Array) -> IncreasingMap:
        body = ShashMargin().map(values, mean)
        one = np.ones((1, 1))
        lower_scale, lower_shape, upper_scale, upper_shape = (
            values.get(p, one) for tail in _TAILS for p in (tail.scale, tail.shape)
        )
        tails = lower_scale, lower_shape, upper_scale, upper_shape, self.only * one
        return ParetoTailsMap(body, self._splice, *tails) if self._tails else body

    def fit(self, fitter: Fitter) -> Self:
        body = ShashMargin().map(fit_shash(fitter), np.zeros((1, 1)))
        excesses = []
        for tail, other_bound in zip(_TAILS, fitter.limits[::-1], strict=True):
            start = body(tail.sign * self._splice)[:, 0]
            # A tail that starts beyond the other bound, as it does at night, is not seen whole.
            seen = tail.sign * (start - (other_bound - fitter.mean)) > 0
            excesses.append(seen * tail.sign * (fitter.y - fitter.mean - start))
        counts = np.array([fitter.weights[excess > 0].sum() for excess in excesses])
        hidden = [(fitter.sides == tail.sign).any() for tail in _TAILS] & (
            counts < _MIN_TAIL_POINTS
        )
        margin = replace(self, only=int(hidden[0]) - int(hidden[1]))
        if hidden.all():
            return replace(self, tail_probability=0.0)
        if (fewest := counts[~hidden].min()) < _MIN_TAIL_POINTS:
            fitter.note(
                f"Response {fitter.response!r} has too few tail points ({fewest:g} of the "
                f"{_MIN_TAIL_POINTS} needed on each side), so it keeps its sinh-arcsinh tails."
            )
            return replace(self, tail_probability=0.0)
        for tail in margin._tails:
            _fit_tail(fitter, tail, excesses[_TAILS.index(tail)])
        return margin
