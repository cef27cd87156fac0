"""Increasing maps that are known only by calling them, as another library's transformers are."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from skmvgam._distributions.core.maps import IncreasingMap
from skmvgam._distributions.core.quadrature import HUGE
from skmvgam._utils.arrays import TINY, Array, stack_rows, take_rows

# In spreads of the forecast: where a function is first tried, and the step of its derivative.
_DISTANCES, _STEP = np.append(0, np.geomspace(1e-2, 1e9, 255)), 1e-5
_REFINEMENTS, _FINER = 6, 128
# A function has a pole, and not a bound, where it ends this many times its usual range away.
_POLE = 1e4
_NEARLY_ZERO = 1e-12  # of that range


def _last_rising(function: Callable[[Array], Array], centre: float, reach: float) -> float:
    """How far a function stays finite and strictly monotone, in the direction of ``reach``."""
    points = centre + reach * _DISTANCES
    for round_ in range(_REFINEMENTS):
        values = np.clip(function(points) * np.sign(reach), -HUGE, HUGE)
        good = np.append((np.diff(values) > 0) & (np.abs(values[1:]) < HUGE), False)
        last = int(good.argmin())
        if last == len(points) - 1:
            return reach * np.inf if round_ == 0 else float(points[-2])
        points = np.linspace(points[max(last - 1, 0)], points[last + 1], _FINER)
    return float(points[0])


@dataclass(frozen=True, eq=False)
class Probed:
    """A function and its inverse, on flat arrays, with the range in which they are sound."""

    function: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    ends: Array  # (2,), in the latent variable; infinite where there is none
    values: Array  # there
    is_pole: Array
    bounds: Array  # in the response, which has a point mass on any that the latent can pass
    step: float

    @classmethod
    def of(
        cls,
        function: Callable[[Array], Array],
        inverse: Callable[[Array], Array],
        centre: float,
        spread: float,
    ) -> Self:
        ends = np.array([_last_rising(function, centre, side * spread) for side in (-1, 1)])
        if not ends[0] < centre < ends[1]:
            raise ValueError("it does not increase")
        near = np.clip(centre + spread * np.array([-1, 0, 1]), *(centre + (ends - centre) / 2))
        low, middle, high = function(near)
        finite = np.isfinite(ends)
        values = np.where(finite, function(np.where(finite, ends, centre)), ends)
        is_pole = finite & (np.abs(values - middle) > _POLE * (high - low))
        bounds = np.where(np.abs(values) < _NEARLY_ZERO * (high - low), 0, values)
        bounds = np.where(is_pole, [-np.inf, np.inf], bounds)
        return cls(function, inverse, ends, values, is_pole, bounds, _STEP * spread)

    def forward(self, z: Array) -> Array:
        """Beyond a bound it goes on with slope one, so that it can be censored there."""
        held = np.clip(z, *self.ends)
        y = self.function(held) + (z - held)
        is_lost = np.where(z < held, self.is_pole[0], self.is_pole[1] & (z > held))
        return np.where(is_lost, np.sign(z - held) * HUGE, y)

    def backward(self, y: Array) -> tuple[Array, Array]:
        held = np.clip(y, *self.values)
        z = np.clip(self.inverse(held), *self.ends)
        step = np.minimum(self.step, np.minimum(z - self.ends[0], self.ends[1] - z) / 1000)
        rise = np.subtract(*(self.function(z + side * step) for side in (1, -1)))
        return z + (y - held), np.log((2 * step + TINY) / (np.maximum(rise, 0) + TINY))


@dataclass(frozen=True, eq=False)
class ProbedMap(IncreasingMap):
    """Each row names its function, since a backtest's folds have their own."""

    which: Array
    functions: tuple[Probed, ...]
    has_heavy_tails = may_explode = True

    def _each(self, x: Array, apply: Callable[[Probed, Array], Sequence[Array]]) -> Array:
        x, which = np.broadcast_arrays(x, self.which)
        out = np.empty((2, *x.shape))
        for i in np.unique(self.which):
            out[:, which == i] = apply(self.functions[i], x[which == i])
        return out

    def __call__(self, z: Array) -> Array:
        return self._each(z, lambda probed, own: [probed.forward(own)])[0]

    def inverse(self, y: Array) -> tuple[Array, Array]:
        z, log_slope = self._each(y, Probed.backward)
        return z, log_slope

    def take(self, rows: slice | Array) -> Self:
        return type(self)(take_rows(self.which, rows), self.functions)

    @classmethod
    def stacked(cls, maps: Sequence[Self], lengths: Sequence[int]) -> Self:
        starts = np.cumsum([0, *(len(each.functions) for each in maps)])
        which = [each.which + start for each, start in zip(maps, starts, strict=False)]
        return cls(stack_rows(which, lengths), tuple(f for each in maps for f in each.functions))
