"""Increasing maps that are known only by calling them, as another library's transformers are."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from skmvgam._distributions.core.maps import IncreasingMap
from skmvgam._distributions.core.quadrature import HUGE
from skmvgam._utils.arrays import TINY, Array, stack_rows, take_rows

# A function is first tried this far from the centre, in spreads of the forecast.
_DISTANCES = np.append(0, np.geomspace(1e-2, 1e9, 255))
# The end of its valid range is found in this many rounds, each on a finer grid.
_ROUNDS = 6
# The grid of each round after the first has this many points, over two steps of the one before.
_FINER_POINTS = 128
# The step of a numerical derivative, in spreads of the forecast.
_STEP = 1e-5
# Near an end of the valid range, at least this many steps must fit before the end.
_STEPS_TO_END = 1000
# A function has a pole, and not a bound, where it ends this many times its usual range away.
_POLE = 1e4
# A bound that is smaller than this share of the usual range is taken to be zero.
_NEARLY_ZERO = 1e-12

_Function = Callable[[Array], Array]


def _end_of_valid_range(function: _Function, centre: float, signed_spread: float) -> float:
    """Return the last point up to which a function stays finite and strictly increasing.

    The search starts at ``centre``, and goes down if ``signed_spread`` is negative. The result is
    infinite if the function never fails.
    """
    direction = np.sign(signed_spread)
    points = centre + signed_spread * _DISTANCES
    for round_ in range(_ROUNDS):
        values = function(points) * direction
        values = np.clip(values, -HUGE, HUGE)
        rises = np.diff(values) > 0
        stays_finite = np.abs(values[1:]) < HUGE
        is_valid_step = rises & stays_finite
        if is_valid_step.all():
            if round_ == 0:
                return signed_spread * np.inf
            return float(points[-2])

        last_valid = int(is_valid_step.argmin())
        start = points[max(last_valid - 1, 0)]
        stop = points[last_valid + 1]
        points = np.linspace(start, stop, _FINER_POINTS)
    return float(points[0])


@dataclass(frozen=True, eq=False)
class Probed:
    """A function and its inverse, on flat arrays, with the range in which they are valid.

    Each array has two elements, for the lower and the upper end of that range.
    """

    function: _Function
    inverse: _Function
    ends: Array  # in the latent variable; infinite where there is no end
    values: Array  # of the function, at the ends
    is_pole: Array  # whether the function goes to infinity there
    bounds: Array  # of the response, which has a point mass on any that the latent can pass
    step: float  # of the numerical derivative

    @classmethod
    def of(cls, function: _Function, inverse: _Function, centre: float, spread: float) -> Self:
        """Probe a function outwards from the centre of a forecast that has this spread."""
        lower_end = _end_of_valid_range(function, centre, -spread)
        upper_end = _end_of_valid_range(function, centre, spread)
        if not lower_end < centre < upper_end:
            raise ValueError("it does not increase")
        ends = np.array([lower_end, upper_end])

        # The usual range covers one spread on each side, but at most half the way to an end.
        halfway = centre + (ends - centre) / 2
        near = centre + spread * np.array([-1, 0, 1])
        near = np.clip(near, *halfway)
        low, middle, high = function(near)
        usual_range = high - low

        is_finite = np.isfinite(ends)
        finite_ends = np.where(is_finite, ends, centre)
        values = np.where(is_finite, function(finite_ends), ends)
        is_far = np.abs(values - middle) > _POLE * usual_range
        is_pole = is_finite & is_far

        is_zero = np.abs(values) < _NEARLY_ZERO * usual_range
        bounds = np.where(is_zero, 0, values)
        bounds = np.where(is_pole, [-np.inf, np.inf], bounds)
        step = _STEP * spread
        return cls(function, inverse, ends, values, is_pole, bounds, step)

    def forward(self, z: Array) -> Array:
        """Return the function's values, for any ``z``.

        Beyond a bound it goes on with slope one, so that it can be censored there. Beyond a pole
        it is ``HUGE`` or ``-HUGE``.
        """
        clipped = np.clip(z, *self.ends)
        excess = z - clipped
        y = self.function(clipped) + excess

        pole_below, pole_above = self.is_pole
        past_lower_pole = pole_below & (z < clipped)
        past_upper_pole = pole_above & (z > clipped)
        past_pole = past_lower_pole | past_upper_pole
        overflow = np.sign(excess) * HUGE
        return np.where(past_pole, overflow, y)

    def backward(self, y: Array) -> tuple[Array, Array]:
        """Return the inverse of `forward`, and its log slope by a central difference."""
        lower_end, upper_end = self.ends
        clipped = np.clip(y, *self.values)
        z = self.inverse(clipped)
        z = np.clip(z, lower_end, upper_end)

        to_nearer_end = np.minimum(z - lower_end, upper_end - z)
        step = np.minimum(self.step, to_nearer_end / _STEPS_TO_END)
        above = self.function(z + step)
        below = self.function(z - step)
        rise = above - below
        rise = np.maximum(rise, 0) + TINY
        run = 2 * step + TINY
        log_slope = np.log(run / rise)

        excess = y - clipped
        return z + excess, log_slope


@dataclass(frozen=True, eq=False)
class ProbedMap(IncreasingMap):
    """A probed function for each row. There can be several, as each fold of a backtest has one."""

    which: Array  # (n, 1), each row's position in functions
    functions: tuple[Probed, ...]

    # Nothing is known of how fast the functions grow.
    has_heavy_tails = True
    may_explode = True

    def _by_function(self, shape: tuple[int, ...]) -> Iterator[tuple[Probed, Array]]:
        """Yield each function that is in use, with a mask of this shape for where it applies."""
        which = np.broadcast_to(self.which, shape)
        for position in np.unique(self.which):
            yield self.functions[position], which == position

    def __call__(self, z: Array) -> Array:
        z, _ = np.broadcast_arrays(z, self.which)
        y = np.empty(z.shape)
        for probed, mask in self._by_function(z.shape):
            y[mask] = probed.forward(z[mask])
        return y

    def inverse(self, y: Array) -> tuple[Array, Array]:
        y, _ = np.broadcast_arrays(y, self.which)
        z = np.empty(y.shape)
        log_slope = np.empty(y.shape)
        for probed, mask in self._by_function(y.shape):
            z[mask], log_slope[mask] = probed.backward(y[mask])
        return z, log_slope

    def take(self, rows: slice | Array) -> Self:
        which = take_rows(self.which, rows)
        return type(self)(which, self.functions)

    @classmethod
    def stacked(cls, maps: Sequence[Self], lengths: Sequence[int]) -> Self:
        """Put all the functions in one tuple, and renumber the rows to match."""
        functions: list[Probed] = []
        positions = []
        for each in maps:
            positions.append(each.which + len(functions))
            functions.extend(each.functions)
        which = stack_rows(positions, lengths)
        return cls(which, tuple(functions))
