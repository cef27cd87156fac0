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
    limits = []
    for sign, bound, tails in ((-1, bounds.lower, LEVELS), (1, bounds.upper, 1 - LEVELS)):
        is_beyond = np.where(np.isnan(outcomes), np.nan, sign * (outcomes - bound) > 0)
        shares = RowValues(is_beyond, past.start).mean(origins, span)
        limits.append(np.where(tails < 2 * shares[..., None], sign * np.inf, bound[:, None]))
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
        """``is_missing`` flags the rows that lack any covariate."""
        maps, _ = spread.maps(point)
        assert point.calibration is not None
        scores = point.calibration[..., None] * SCORES
        transform = point.transform
        quantiles = [transform.maps[j](own(scores[:, j])) for j, own in enumerate(maps)]
        lower = np.maximum(transform.lower[..., None], limits[0])
        upper = np.minimum(transform.upper[..., None], limits[1])
        return cls(
            quantiles=np.stack(quantiles, axis=1),
            lower=lower,
            upper=upper,
            has_floor=np.isfinite(transform.lower) & (lower[..., -1] == transform.lower),
            has_ceiling=np.isfinite(transform.upper) & (upper[..., 0] == transform.upper),
            is_imputed=is_missing[:, None] & (point.imputation_sds > point.scales / 2),
            is_event=is_event,
        )

    @property
    def at_levels(self) -> Array:
        return self.quantiles[..., _OF_EXPERTS]

    @property
    def is_resting(self) -> Array:
        medians = self.at_levels[..., MEDIAN]
        return (medians < self.lower[..., MEDIAN]) | (medians > self.upper[..., MEDIAN])


def _chances_of_floor(heights: Array) -> Array:
    """Return where quantiles ``(..., levels)``, less their floor, leave it. A tie ends halfway."""
    n_on = (heights <= 0).sum(axis=-1)
    places = np.clip(n_on, 1, len(LEVELS) - 1)[..., None] + [-1, 0]
    below, above = np.moveaxis(np.take_along_axis(heights, places, axis=-1), -1, 0)
    crosses = (below < 0) & (above > 0)
    shares = np.divide(below, below - above, out=np.full(below.shape, 0.5), where=crosses)
    first, last = np.moveaxis(SCORES[_OF_EXPERTS][places], -1, 0)
    between = ndtr(first + shares * (last - first))
    return np.select([n_on == 0, n_on == len(LEVELS)], [0, 1], between)


def _with_point_mass(heights: Array, of_experts: Array, weights: Array) -> Array:
    """Return the pool's ``heights`` above a floor, ``(k, scores)``, with the experts' mean chance.

    Their mean would leave the floor as soon as any expert does. Below the score at which the pool
    leaves it, the heights go on downward in a straight line.
    """
    scores = ndtri(np.clip((weights * _chances_of_floor(of_experts)).sum(axis=0), TINY, 1))[:, None]
    n_on = (scores >= SCORES).sum(axis=1, keepdims=True)
    first_off = np.minimum(n_on, len(SCORES) - 1)
    rise = np.take_along_axis(heights, first_off, axis=1)
    is_moved = (scores >= SCORES) & (rise > 0) & (scores < SCORES[-1])
    scores = np.minimum(scores, SCORES[-1] - 0.5)
    line = rise * (SCORES - scores) / np.maximum(SCORES[first_off] - scores, 0.01)
    return np.where(is_moved, line, heights)


class Answers:
    """The quantiles ``(experts, m, d, levels)`` that the experts gave, with NaN for none."""

    def __init__(self, quantiles: Array, additive: Additive) -> None:
        # An expert that works in other units gives a bound only up to rounding.
        tolerance = _ROUNDING * np.ptp(additive.at_levels, axis=-1, keepdims=True)
        # Most bounds are far from every quantile, and then nothing need be done.
        least = np.fmin.reduce(quantiles, axis=0)
        greatest = np.fmax.reduce(quantiles, axis=0)
        is_near = (least < additive.lower + tolerance) | (greatest > additive.upper - tolerance)
        self._given = self.quantiles = quantiles
        if is_near.any():
            for bound in (additive.lower, additive.upper):
                quantiles = np.where(np.abs(quantiles - bound) < tolerance, bound, quantiles)
            self._given = quantiles
            self.quantiles = np.clip(quantiles, additive.lower, additive.upper)
        self._additive = additive
        self.is_given = ~np.isnan(quantiles[..., 0])

    def losses(self, outcomes: Array) -> Array:
        """Return the pinball losses ``(m, d, parts, experts)``. No answer has the additive one."""
        misses = outcomes[..., None] - self.quantiles
        flat = misses.reshape(-1, len(LEVELS))
        # The pinball loss of a miss u at the level q is q u - min(u, 0).
        losses = flat @ (LEVELS[:, None] * PARTS)
        losses -= np.minimum(flat, 0, out=flat) @ PARTS
        losses = np.maximum(losses, 0).reshape(*misses.shape[:-1], -1) / len(LEVELS)
        losses = np.where(self.is_given[..., None], losses, losses[0])
        return or_else(np.moveaxis(losses, 0, -1), 0)

    def _with_tails(self, means: Array, of_additive: Array) -> Array:
        """Beyond the experts' levels, the pool has the shape of the additive model's tails."""
        additive = self._additive
        own = additive.at_levels
        tails = []
        for end, far in ((0, slice(None, 2)), (-1, slice(-2, None))):
            reach, own_reach = (each[..., [end]] - each[..., [MEDIAN]] for each in (means, own))
            ratios = np.divide(reach, own_reach, out=np.zeros(reach.shape), where=own_reach != 0)
            # A pool that is flat out to here still has the tail of its additive share.
            ratios = np.maximum(ratios, of_additive[..., [end]])
            further = additive.quantiles[..., far] - own[..., [end]]
            tails.append(means[..., [end]] + ratios * further)
        return np.concatenate([tails[0], means, tails[1]], axis=-1)

    def pooled(self, weights: Array) -> Array:
        """Return the mean ``(m, d, scores)``, under weights ``(m, d, parts, experts)``."""
        weights = np.moveaxis(weights, -1, 0) * self.is_given[..., None]
        weights[0] += ~weights.any(axis=0)
        weights = (weights / weights.sum(axis=0)) @ PARTS.T
        # Summing the differences keeps a value that all the experts give, and so its point mass.
        leaders = weights.argmax(axis=0)[None]
        leading = np.take_along_axis(self.quantiles, leaders, axis=0)[0]
        differences = or_else(self.quantiles - leading, 0)
        means = leading + np.einsum("emdl,emdl->mdl", weights, differences)
        pooled = self._with_tails(np.sort(means, axis=-1), weights[0])

        additive = self._additive
        for sign, bound, is_bound in (
            (1, additive.lower[..., -1:], additive.has_floor),
            (-1, additive.upper[..., :1], additive.has_ceiling),
        ):
            # A ceiling is the floor of the mirrored quantiles.
            cells = is_bound & (sign * (self._given[..., ::sign][..., 0] - bound[..., 0]) <= 0).any(
                axis=0
            )
            of_experts = np.nan_to_num(sign * (self._given[:, cells] - bound[cells]))[..., ::sign]
            heights = sign * (pooled[cells] - bound[cells])[:, ::sign]
            moved = _with_point_mass(heights, of_experts, weights[:, cells].mean(axis=-1))
            pooled[cells] = np.where(
                moved == heights, pooled[cells][:, ::sign], bound[cells] + sign * moved
            )[:, ::sign]
        return np.maximum.accumulate(pooled, axis=-1)

    def scores(self, pooled: Array, outcomes: Array, positions: Array) -> Array:
        """Return the outcomes' normal scores ``(m, d)``. On a point mass they spread over it."""
        additive = self._additive
        y = np.where(np.isnan(outcomes), pooled[..., 0], outcomes)
        table = QuantileMap.through(SCORES, pooled.reshape(-1, len(SCORES)))
        low, high = ndtr(table.preimage(y.reshape(-1, 1))).reshape(2, *y.shape)
        low = np.where(additive.has_floor & (y <= additive.lower[..., -1]), 0, low)
        high = np.where(additive.has_ceiling & (y >= additive.upper[..., 0]), 1, high)
        levels = low + evenly_spread(positions)[:, None] * (high - low)
        return np.where(np.isnan(outcomes), np.nan, ndtri(levels))
