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

# A positive shape leaves no value impossible.
MIN_SHAPE = 0.001
# A shape under one half keeps the variance finite.
MAX_SHAPE = 0.49
_SHAPE_RANGE = MAX_SHAPE - MIN_SHAPE
# No tail is fitted to fewer points than this.
_MIN_TAIL_POINTS = 20
# With fewer points than this for each unpenalised coefficient, a tail's scale is constant.
_POINTS_PER_COEFFICIENT = 5
# A tail that is left out starts at this normal score, which is never reached.
_UNREACHED_SCORE = 35.0
# A fit starts from this predictor, which gives a shape of about 0.1.
_INITIAL_SHAPE_PREDICTOR = -1.5
# At that shape, the scale is this share of the mean excess.
_INITIAL_SCALE_SHARE = 0.9


def pareto_shape(eta: Array) -> Array:
    """Return the shape parameter that a value of its predictor stands for."""
    return MIN_SHAPE + _SHAPE_RANGE * expit(eta)


class _Tail(NamedTuple):
    """The lower or the upper tail, and its two parameters."""

    side: str
    sign: int
    scale: Parameter
    shape: Parameter


def _declare_tail(side: str, sign: int) -> _Tail:
    scale = declare(f"{side}_tail_scale", Role.TAIL, exp, argument="tail_scale")
    shape = declare(f"{side}_tail_shape", Role.TAIL, pareto_shape)
    return _Tail(side, sign, scale, shape)


_LOWER = _declare_tail("lower", sign=-1)
_UPPER = _declare_tail("upper", sign=1)
_TAILS = (_LOWER, _UPPER)


class _ParetoTerms:
    """The row-wise quantities, each ``(n,)``, that the density and its tail are made of."""

    def __init__(self, y: Array, eta: Array) -> None:
        """``growth`` is ``1 + shape * z``, where ``z`` is the excess over its scale."""
        log_scale, shape_predictor = eta
        self.shape = pareto_shape(shape_predictor)
        self._share = expit(shape_predictor)
        # The derivative of the shape in its predictor.
        self.link_slope = _SHAPE_RANGE * self._share * (1 - self._share)

        z = y[0] * np.exp(-log_scale)
        self.growth = 1 + self.shape * z
        self.log_growth = np.log1p(self.shape * z)
        # The derivative of the log growth in the shape.
        self.ratio = z / self.growth

    def shape_curvature(self, d_shape: Array, d2_shape: Array) -> Array:
        """Return minus the second derivative in the predictor, from the two in the shape."""
        # The link's second derivative is this many times its first.
        bend = 1 - 2 * self._share
        return -self.link_slope * (self.link_slope * d2_shape + bend * d_shape)


class GeneralisedPareto(Family):
    """The distribution of an excess, which exceeds ``y`` with probability ``growth^(-1/shape)``.

    Here ``growth = 1 + shape * y / scale``. The predictors are the log scale, and the logit of the
    shape's place between its bounds. An excess is only ever censored from above.
    """

    n_predictors = 2
    prior_precision = (0.0, 0.003)

    def simulate(self, eta: Array, rng: np.random.Generator) -> Array:
        scale = np.exp(eta[0])
        shape = pareto_shape(eta[1])
        exponential = rng.exponential(size=len(shape))
        excess = scale * np.expm1(shape * exponential) / shape
        return excess[None]

    def log_density(self, y: Array, eta: Array) -> Array:
        log_scale = eta[0]
        shape = pareto_shape(eta[1])
        log_growth = np.log1p(shape * y[0] * np.exp(-log_scale))
        return -log_scale - (1 + 1 / shape) * log_growth

    def derivatives(self, y: Array, eta: Array, expected: bool) -> Derivatives:
        """Return the log density and its derivatives. The expected curvature is exact."""
        terms = _ParetoTerms(y, eta)
        shape = terms.shape
        ratio = terms.ratio
        log_growth = terms.log_growth
        link_slope = terms.link_slope

        exponent = 1 + 1 / shape
        value = -eta[0] - exponent * log_growth
        d_log_scale = (1 + shape) * ratio - 1
        d_shape = log_growth / shape**2 - exponent * ratio
        gradient = [d_log_scale, link_slope * d_shape]

        if expected:
            cross_information = 1 / ((1 + shape) * (1 + 2 * shape))
            curvature = {
                (0, 0): (1 + shape) * cross_information,
                (0, 1): link_slope * cross_information,
                (1, 1): 2 * link_slope**2 * cross_information,
            }
        else:
            d2_shape = 2 * (ratio - log_growth / shape) / shape**2 + exponent * ratio**2
            curvature = {
                (0, 0): (1 + shape) * ratio / terms.growth,
                (0, 1): link_slope * ratio * d_log_scale,
                (1, 1): terms.shape_curvature(d_shape, d2_shape),
            }
        return Derivatives(value, gradient, curvature)

    def log_tail(self, y: Array, eta: Array, sides: Array) -> Array:
        log_scale = eta[0]
        shape = pareto_shape(eta[1])
        log_growth = np.log1p(shape * y[0] * np.exp(-log_scale))
        return -log_growth / shape

    def tail_derivatives(self, y: Array, eta: Array, sides: Array, expected: bool) -> Derivatives:
        """Return the log probability of exceeding ``y``, and its derivatives."""
        terms = _ParetoTerms(y, eta)
        shape = terms.shape
        ratio = terms.ratio

        value = -terms.log_growth / shape
        d_shape = (terms.log_growth / shape - ratio) / shape
        gradient = [ratio, terms.link_slope * d_shape]
        if expected:
            return Derivatives(value, gradient, outer_product(gradient))

        d2_shape = (ratio**2 - 2 * d_shape) / shape
        curvature = {
            (0, 0): ratio / terms.growth,
            (0, 1): terms.link_slope * ratio**2,
            (1, 1): terms.shape_curvature(d_shape, d2_shape),
        }
        return Derivatives(value, gradient, curvature)


class _TailValues(NamedTuple):
    """One tail of a map. It takes over where ``sign * z`` exceeds ``start``."""

    sign: int
    start: Array
    scale: Array
    shape: Array


def _add_excess(y: Array, z: Array, tail: _TailValues) -> None:
    """Add the Pareto excess to ``y``, in place, wherever the latent value ``z`` is in the tail."""
    in_tail = np.broadcast_to(tail.sign * z > tail.start, y.shape)
    # This is quicker than np.nonzero.
    positions = np.unravel_index(np.flatnonzero(in_tail), y.shape)

    def select(values: Array) -> Array:
        return np.broadcast_to(values, y.shape)[positions]

    scale = select(tail.scale)
    shape = select(tail.shape)
    log_tail_mass = select(log_ndtr(-tail.start))
    log_beyond = log_ndtr(-tail.sign * select(z))

    # Solve growth^(-1/shape) = P(beyond z) / P(in the tail) for the excess.
    log_growth = np.clip(shape * (log_tail_mass - log_beyond), 0, MAX_EXPONENT)
    standard_excess = np.expm1(log_growth) / shape
    y[positions] += tail.sign * scale * standard_excess


@dataclass(frozen=True, eq=False)
class ParetoTailsMap(IncreasingMap):
    """The map ``body`` up to ``splice`` standard deviations out, and Pareto tails beyond.

    Each tail keeps its probability.
    """

    body: IncreasingMap
    splice: Array
    lower_scale: Array
    lower_shape: Array
    upper_scale: Array
    upper_shape: Array
    #: The sign of the only tail, or zero if there are both.
    only: Array = field(default_factory=lambda: np.zeros((1, 1)))

    @property
    def has_heavy_tails(self) -> bool:
        return True

    def _start(self, sign: int) -> Array:
        """Return how many standard deviations out the tail of this sign starts."""
        is_left_out = self.only == -sign
        return np.where(is_left_out, _UNREACHED_SCORE, self.splice)

    def kinks(self) -> list[Array]:
        lower = -self._start(sign=-1)
        upper = self._start(sign=1)
        return [lower, upper]

    def _tails(self) -> list[_TailValues]:
        lower = _TailValues(-1, self._start(sign=-1), self.lower_scale, self.lower_shape)
        upper = _TailValues(1, self._start(sign=1), self.upper_scale, self.upper_shape)
        return [lower, upper]

    def __call__(self, z: Array) -> Array:
        """Return the body's value, held at the splices, plus any excess beyond them."""
        tails = self._tails()
        # The tails may differ between rows even where the body does not.
        shapes = []
        for tail in tails:
            shapes += [tail.start.shape, tail.scale.shape, tail.shape.shape]
        zeros = np.zeros(np.broadcast_shapes(*shapes))

        lower, upper = self.kinks()
        y = self.body(np.clip(z, lower, upper)) + zeros
        for tail in tails:
            _add_excess(y, z, tail)
        return y

    def inverse(self, y: Array) -> tuple[Array, Array]:
        """Return the latent values, and the log of their derivative in ``y``."""
        z, log_slope = self.body.inverse(y)
        for sign, start, scale, shape in self._tails():
            threshold = self.body(sign * start)
            excess = sign * (y - threshold)
            in_tail = excess > 0

            log_growth = np.log1p(shape * np.maximum(excess, 0) / scale)
            log_beyond = log_ndtr(-start) - log_growth / shape
            score = -sign * ndtri_exp(log_beyond)
            z = np.where(in_tail, score, z)

            # The slope is the density of y over the normal density of its score.
            log_density = log_beyond - log_growth - np.log(scale)
            log_slope = np.where(in_tail, log_density + (LOG_2PI + score**2) / 2, log_slope)
        return z, log_slope


def _excess_over(threshold: Array, tail: _Tail, fitter: Fitter) -> Array:
    """Return how far each residual lies beyond the tail's threshold, ``(n,)``.

    Only the rows in which that is positive are tail points.
    """
    residuals = fitter.y - fitter.mean
    excess = tail.sign * (residuals - threshold)

    # A tail that starts beyond the other bound, as for solar power at night, is not seen whole.
    lower, upper = fitter.limits
    other_bound = upper if tail is _LOWER else lower
    other_limit = other_bound - fitter.mean
    is_seen_whole = tail.sign * (threshold - other_limit) > 0
    return np.where(is_seen_whole, excess, 0.0)


def _fit_tail(fitter: Fitter, tail: _Tail, excess: Array) -> None:
    """Fit one tail to the positive excesses. If they are few, its scale is constant."""
    rows = excess > 0
    weights = fitter.weights[rows]
    mean_excess = np.average(excess[rows], weights=weights)
    log_scale = np.log(_INITIAL_SCALE_SHARE * mean_excess)
    starts = {tail.scale: log_scale, tail.shape: _INITIAL_SHAPE_PREDICTOR}

    n_needed = _POINTS_PER_COEFFICIENT * fitter.n_unpenalised(starts)
    too_few = weights.sum() < n_needed
    family = GeneralisedPareto()
    fitter.fit(family, excess[None], starts, rows, constant=too_few, sign=tail.sign)
    if too_few:
        fitter.note(
            f"Response {fitter.response!r} has too few {tail.side} tail points ({rows.sum()}) for "
            "tail_scale, so that tail's scale is constant."
        )


@stored("ParetoTailsMargin")
@dataclass(frozen=True)
class ParetoTailsMargin(Margin):
    """A sinh-arcsinh body, with Pareto tails that are fitted to what exceeds its quantiles."""

    name = "shash-gpd"
    #: The probability of each tail. It is zero for a response that had too few points for tails.
    tail_probability: float
    #: The sign of the one tail that is fitted, if the other is censored. Zero if both are fitted.
    only: int = 0

    def _check_stored(self) -> None:
        require(0 <= self.tail_probability < 0.5, "tail_probability is out of range")
        require(abs(self.only) <= 1, "only is not a sign")

    @property
    def _tails(self) -> list[_Tail]:
        """The tails that are Pareto."""
        if not self.tail_probability:
            return []
        return [tail for tail in _TAILS if tail.sign != -self.only]

    @property
    def _splice(self) -> Array:
        """The normal score at which the upper tail starts, ``(1, 1)``."""
        probability = float(self.tail_probability)
        return -ndtri(np.full((1, 1), probability))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        parameters = list(ShashMargin.parameters)
        for tail in self._tails:
            parameters += [tail.scale, tail.shape]
        return tuple(parameters)

    def map(self, values: Values, mean: Array) -> IncreasingMap:
        """Return the body's map, with whichever tails were fitted."""
        body = ShashMargin().map(values, mean)
        if not self._tails:
            return body

        # A tail that is left out is never reached, so any value will do for its parameters.
        one = np.ones((1, 1))
        return ParetoTailsMap(
            body,
            self._splice,
            lower_scale=values.get(_LOWER.scale, one),
            lower_shape=values.get(_LOWER.shape, one),
            upper_scale=values.get(_UPPER.scale, one),
            upper_shape=values.get(_UPPER.shape, one),
            only=self.only * one,
        )

    def fit(self, fitter: Fitter) -> Self:
        """Fit the body and then the tails. Returns a margin with the tails that could be fitted.

        A tail that a bound leaves with too few points is left out, and the other is still fitted.
        If a tail has too few points for any other reason, neither is fitted.
        """
        body_values = fit_shash(fitter)
        body = ShashMargin().map(body_values, mean=np.zeros((1, 1)))

        excesses = {}
        counts = []
        for tail in _TAILS:
            threshold = body(tail.sign * self._splice)[:, 0]
            excess = _excess_over(threshold, tail, fitter)
            n_points = fitter.weights[excess > 0].sum()
            is_censored = (fitter.sides == tail.sign).any()
            if is_censored and n_points < _MIN_TAIL_POINTS:
                continue
            excesses[tail] = excess
            counts.append(n_points)

        without_tails = replace(self, tail_probability=0.0)
        if not excesses:
            return without_tails
        fewest = min(counts)
        if fewest < _MIN_TAIL_POINTS:
            fitter.note(
                f"Response {fitter.response!r} has too few tail points ({fewest:g} of the "
                f"{_MIN_TAIL_POINTS} needed on each side), so it keeps its sinh-arcsinh tails."
            )
            return without_tails

        signs = [tail.sign for tail in excesses]
        only = signs[0] if len(signs) == 1 else 0
        margin = replace(self, only=only)
        for tail in margin._tails:
            _fit_tail(fitter, tail, excesses[tail])
        return margin
