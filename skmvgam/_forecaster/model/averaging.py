"""Average the experts' quantiles.

A weighted mean of quantiles is again a set of quantiles. So the pool is only another margin, and
the copula that joins the series and the leads stays as it is.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from skmvgam._adaptive.correction.regression import evenly_spread
from skmvgam._distributions.core.quantile_map import QuantileMap
from skmvgam._forecaster.experts.base import LEVELS, MEDIAN, Past, RowValues
from skmvgam._forecaster.model.centre import PointForecast
from skmvgam._forecaster.model.constraints import InferredBounds
from skmvgam._forecaster.model.spread import Spread
from skmvgam._forecaster.model.weights import PARTS
from skmvgam._utils.arrays import TINY, Array, or_else

#: The normal scores of the pool's quantiles: the experts' own, and two more in each tail.
SCORES = np.concatenate([[-4, -3], ndtri(LEVELS), [3, 4]])
_OF_EXPERTS = slice(2, -2)
_ROUNDING = 1e-9


def resting_limits(past: Past, origins: Array, bounds: InferredBounds, span: int) -> Array:
    """Return the floors and the ceilings ``(2, m, d, levels)`` that the series still rest on.

    A few outcomes beyond a bound move it, but not its point mass. So it still holds the quantiles,
    but for a tail of twice their share among the last ``span`` rows.
    """
    outcomes = past.present.applied(past.outcomes)
    is_missing = np.isnan(outcomes)
    floor = (-1, bounds.lower, LEVELS)
    ceiling = (1, bounds.upper, 1 - LEVELS)

    limits = []
    for sign, bound, tails in (floor, ceiling):
        is_beyond = sign * (outcomes - bound) > 0
        is_beyond = np.where(is_missing, np.nan, is_beyond)
        shares = RowValues(is_beyond, past.start).mean(origins, span)
        is_free = tails < 2 * shares[..., None]
        limits.append(np.where(is_free, sign * np.inf, bound[:, None]))
    return np.array(limits)


class Additive(NamedTuple):
    """The additive model's forecasts of ``m`` rows, in the user's units."""

    #: ``(m, d, scores)``, before the bounds.
    quantiles: Array
    #: ``(m, d, levels)``: the limits of the experts' quantiles.
    lower: Array
    upper: Array
    #: ``(m, d)``: flags for those that are the forecast's bounds,
    has_floor: Array
    has_ceiling: Array
    #: and for the targets at which a covariate that matters is missing, or has a rare effect.
    is_imputed: Array
    is_event: Array

    @classmethod
    def of(
        cls, spread: Spread, point: PointForecast, limits: Array, is_missing: Array, is_event: Array
    ) -> Self:
        """Return those of a point forecast. ``is_missing`` flags rows that lack any covariate."""
        maps, _ = spread.maps(point)
        assert point.calibration is not None
        scores = point.calibration[..., None] * SCORES
        transform = point.transform
        quantiles = []
        for j, to_warped in enumerate(maps):
            warped = to_warped(scores[:, j])
            quantiles.append(transform.maps[j](warped))

        floors, ceilings = limits
        lower = np.maximum(transform.lower[..., None], floors)
        upper = np.minimum(transform.upper[..., None], ceilings)
        lower_is_bound = lower[..., -1] == transform.lower
        upper_is_bound = upper[..., 0] == transform.upper
        imputation_matters = point.imputation_sds > point.scales / 2
        return cls(
            quantiles=np.stack(quantiles, axis=1),
            lower=lower,
            upper=upper,
            has_floor=np.isfinite(transform.lower) & lower_is_bound,
            has_ceiling=np.isfinite(transform.upper) & upper_is_bound,
            is_imputed=is_missing[:, None] & imputation_matters,
            is_event=is_event,
        )

    @property
    def at_levels(self) -> Array:
        return self.quantiles[..., _OF_EXPERTS]

    @property
    def is_resting(self) -> Array:
        """Flags ``(m, d)`` for the medians that are beyond a limit, and so rest on it."""
        medians = self.at_levels[..., MEDIAN]
        on_floor = medians < self.lower[..., MEDIAN]
        on_ceiling = medians > self.upper[..., MEDIAN]
        return on_floor | on_ceiling


def _chances_of_floor(heights: Array) -> Array:
    """Return where quantiles ``(..., levels)``, less their floor, leave it. A tie ends halfway."""
    n_levels = len(LEVELS)
    n_on = (heights <= 0).sum(axis=-1)
    first_off = np.clip(n_on, 1, n_levels - 1)
    neighbours = first_off[..., None] + [-1, 0]

    # Between the last level on the floor and the first off it, the height is linear in the score.
    neighbour_heights = np.take_along_axis(heights, neighbours, axis=-1)
    below, above = np.moveaxis(neighbour_heights, -1, 0)
    crosses = (below < 0) & (above > 0)
    halfway = np.full(below.shape, 0.5)
    shares = np.divide(below, below - above, out=halfway, where=crosses)
    neighbour_scores = SCORES[_OF_EXPERTS][neighbours]
    first, last = np.moveaxis(neighbour_scores, -1, 0)
    chances = ndtr(first + shares * (last - first))

    is_never_on = n_on == 0
    is_always_on = n_on == n_levels
    return np.select([is_never_on, is_always_on], [0, 1], chances)


def _with_point_mass(heights: Array, of_experts: Array, weights: Array) -> Array:
    """Return the pool's ``heights`` above a floor, ``(k, scores)``, with the experts' mean chance.

    Their mean would leave the floor as soon as any expert does. Below the score at which the pool
    leaves it, the heights go on downward in a straight line.
    """
    chances = (weights * _chances_of_floor(of_experts)).sum(axis=0)
    chances = np.clip(chances, TINY, 1)
    leaving_scores = ndtri(chances)[:, None]

    is_on = leaving_scores >= SCORES
    n_on = is_on.sum(axis=1, keepdims=True)
    first_off = np.minimum(n_on, len(SCORES) - 1)
    rise = np.take_along_axis(heights, first_off, axis=1)
    does_leave = leaving_scores < SCORES[-1]
    is_moved = is_on & (rise > 0) & does_leave

    # The line is zero at the leaving score, and goes through the first height off the floor.
    leaving_scores = np.minimum(leaving_scores, SCORES[-1] - 0.5)
    run = np.maximum(SCORES[first_off] - leaving_scores, 0.01)
    line = rise * (SCORES - leaving_scores) / run
    return np.where(is_moved, line, heights)


class Answers:
    """The quantiles ``(experts, m, d, levels)`` that the experts gave, with NaN for none."""

    def __init__(self, quantiles: Array, additive: Additive) -> None:
        """Keep the quantiles both before and after they are clipped to the limits."""
        lower, upper = additive.lower, additive.upper
        # An expert that works in other units gives a bound only up to rounding.
        widths = np.ptp(additive.at_levels, axis=-1, keepdims=True)
        tolerance = _ROUNDING * widths

        # Most bounds are far from every quantile, and then nothing need be done.
        least = np.fmin.reduce(quantiles, axis=0)
        greatest = np.fmax.reduce(quantiles, axis=0)
        is_near_lower = least < lower + tolerance
        is_near_upper = greatest > upper - tolerance
        self._given = quantiles
        self.quantiles = quantiles
        if (is_near_lower | is_near_upper).any():
            for bound in (lower, upper):
                is_on_bound = np.abs(quantiles - bound) < tolerance
                quantiles = np.where(is_on_bound, bound, quantiles)
            self._given = quantiles
            self.quantiles = np.clip(quantiles, lower, upper)

        self._additive = additive
        self.is_given = ~np.isnan(quantiles[..., 0])

    def losses(self, outcomes: Array) -> Array:
        """Return the pinball losses ``(m, d, parts, experts)``. No answer has the additive one."""
        misses = outcomes[..., None] - self.quantiles
        flat = misses.reshape(-1, len(LEVELS))
        # The pinball loss of a miss u at the level q is q u - min(u, 0).
        losses = flat @ (LEVELS[:, None] * PARTS)
        negative_misses = np.minimum(flat, 0, out=flat)
        losses -= negative_misses @ PARTS
        losses = np.maximum(losses, 0) / len(LEVELS)
        losses = losses.reshape(*misses.shape[:-1], -1)

        of_additive = losses[0]
        losses = np.where(self.is_given[..., None], losses, of_additive)
        experts_last = np.moveaxis(losses, 0, -1)
        return or_else(experts_last, 0)

    def _tail(self, means: Array, of_additive: Array, end: int, far: slice) -> Array:
        """Return the pool's quantiles ``(m, d, 2)`` at the ``far`` scores, past the level ``end``.

        They are the additive model's, stretched as the pool is from its median to that level.
        """
        additive = self._additive
        edge = means[..., [end]]
        reach = edge - means[..., [MEDIAN]]
        additive_edge = additive.at_levels[..., [end]]
        additive_reach = additive_edge - additive.at_levels[..., [MEDIAN]]

        ratios = np.zeros(reach.shape)
        np.divide(reach, additive_reach, out=ratios, where=additive_reach != 0)
        # A pool that is flat out to here still has the tail of its additive share.
        ratios = np.maximum(ratios, of_additive[..., [end]])
        further = additive.quantiles[..., far] - additive_edge
        return edge + ratios * further

    def _with_tails(self, means: Array, of_additive: Array) -> Array:
        """Beyond the experts' levels, the pool has the shape of the additive model's tails."""
        lower_tail = self._tail(means, of_additive, end=0, far=slice(None, 2))
        upper_tail = self._tail(means, of_additive, end=-1, far=slice(-2, None))
        return np.concatenate([lower_tail, means, upper_tail], axis=-1)

    def _level_weights(self, weights: Array) -> Array:
        """Return weights ``(experts, m, d, levels)`` that sum to one over those who answered."""
        experts_first = np.moveaxis(weights, -1, 0)
        weights = experts_first * self.is_given[..., None]

        # Where no expert with any weight has answered, the additive model takes it all.
        is_unanswered = ~weights.any(axis=0)
        weights[0] += is_unanswered
        by_part = weights / weights.sum(axis=0)
        return by_part @ PARTS.T

    def _mean(self, weights: Array) -> Array:
        """Return the weighted mean of the experts' quantiles, ``(m, d, levels)``."""
        # Summing the differences keeps a value that all the experts give, and so its point mass.
        leaders = weights.argmax(axis=0)[None]
        leading = np.take_along_axis(self.quantiles, leaders, axis=0)[0]
        differences = or_else(self.quantiles - leading, 0)
        return leading + np.einsum("emdl,emdl->mdl", weights, differences)

    def _put_point_mass(
        self, pooled: Array, weights: Array, sign: int, bound: Array, is_bound: Array
    ) -> None:
        """Give ``pooled``, in place, the experts' mean chance of a bound ``(m, d, 1)``.

        ``sign`` is 1 for a floor. It is -1 for a ceiling, the floor of the mirrored quantiles.
        """
        outermost = self._given[..., ::sign][..., 0]
        is_reached = sign * (outermost - bound[..., 0]) <= 0
        cells = is_bound & is_reached.any(axis=0)
        bound = bound[cells]
        quantiles = pooled[cells][:, ::sign]

        heights = sign * (quantiles - bound)
        expert_heights = sign * (self._given[:, cells] - bound)
        expert_heights = np.nan_to_num(expert_heights)[..., ::sign]
        expert_weights = weights[:, cells].mean(axis=-1)
        moved = _with_point_mass(heights, expert_heights, expert_weights)

        quantiles = np.where(moved == heights, quantiles, bound + sign * moved)
        pooled[cells] = quantiles[:, ::sign]

    def pooled(self, weights: Array) -> Array:
        """Return the mean ``(m, d, scores)``, under weights ``(m, d, parts, experts)``."""
        weights = self._level_weights(weights)
        means = np.sort(self._mean(weights), axis=-1)
        pooled = self._with_tails(means, of_additive=weights[0])

        additive = self._additive
        self._put_point_mass(
            pooled,
            weights,
            sign=1,
            bound=additive.lower[..., -1:],
            is_bound=additive.has_floor,
        )
        self._put_point_mass(
            pooled,
            weights,
            sign=-1,
            bound=additive.upper[..., :1],
            is_bound=additive.has_ceiling,
        )
        return np.maximum.accumulate(pooled, axis=-1)

    def scores(self, pooled: Array, outcomes: Array, positions: Array) -> Array:
        """Return the outcomes' normal scores ``(m, d)``. On a point mass they spread over it."""
        # A missing outcome has a stand-in, whose score is dropped at the end.
        is_missing = np.isnan(outcomes)
        y = np.where(is_missing, pooled[..., 0], outcomes)
        quantiles = pooled.reshape(-1, len(SCORES))
        table = QuantileMap.through(SCORES, quantiles)
        score_range = table.preimage(y.reshape(-1, 1))
        low, high = ndtr(score_range).reshape(2, *y.shape)

        additive = self._additive
        floor = additive.lower[..., -1]
        ceiling = additive.upper[..., 0]
        on_floor = additive.has_floor & (y <= floor)
        on_ceiling = additive.has_ceiling & (y >= ceiling)
        low = np.where(on_floor, 0, low)
        high = np.where(on_ceiling, 1, high)

        shares = evenly_spread(positions)[:, None]
        levels = low + shares * (high - low)
        return np.where(is_missing, np.nan, ndtri(levels))
