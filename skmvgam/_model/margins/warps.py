"""The scales on which a response can be modelled: each choice of ``warp``."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import expit, log_ndtr, logit

from skmvgam._distributions.core.maps import Affine, Composed, IncreasingMap
from skmvgam._distributions.core.truncated import censored_moments
from skmvgam._model.parameters import exp
from skmvgam._utils.arrays import MAX_EXPONENT, TINY, Array
from skmvgam._utils.schema import require, stored

# The shares of the range by which a logit may be widened at each end.
_WIDENINGS = np.array([0.003, 0.01, 0.03, 0.1, 0.3, 1.0])
_ROWS_PER_GROUP, _MOST_GROUPS, _MOST_ROWS = 60, 30, 1800
_NEAR_ONE = 1 - 1e-16

#: The choices of ``warp``.
WARPS: dict[str | None, type["Warp"]] = {}


@dataclass(frozen=True, eq=False)
class _Exp(IncreasingMap):
    has_heavy_tails = may_explode = True

    def __call__(self, z: Array) -> Array:
        return exp(z)

    def inverse(self, y: Array) -> tuple[Array, Array]:
        z = np.log(np.maximum(y, TINY))
        return z, np.where(y > 0, -z, -np.inf)


@dataclass(frozen=True, eq=False)
class _Sinh(IncreasingMap):
    has_heavy_tails = may_explode = True

    def __call__(self, z: Array) -> Array:
        return np.sinh(np.clip(z, -MAX_EXPONENT, MAX_EXPONENT))

    def inverse(self, y: Array) -> tuple[Array, Array]:
        return np.arcsinh(y), -np.log(np.hypot(1, y))


@dataclass(frozen=True, eq=False)
class _Expit(IncreasingMap):
    def __call__(self, z: Array) -> Array:
        return expit(z)

    def inverse(self, y: Array) -> tuple[Array, Array]:
        share = np.clip(y, TINY, _NEAR_ONE)
        return logit(share), -np.log(share * (1 - share))


@stored("Warp")
@dataclass(frozen=True)
class Warp:
    """The response's own scale. Bounds are columns, and other arrays have a value for each row."""

    name: ClassVar[str | None] = None
    needs_bounds: ClassVar[bool] = False  # both of them; it then learns from a pilot's means too
    lowest: ClassVar[float] = -np.inf  # outcomes must be above this

    def __init_subclass__(cls) -> None:
        WARPS[cls.name] = cls

    def __str__(self) -> str:
        return f"the {self.name} warp" if self.name else ""

    def map(self, lower: Array, upper: Array) -> IncreasingMap:
        """From the warped scale to the user's units."""
        return Affine(np.zeros((1, 1)), np.ones((1, 1)))

    def in_domain(self, means: Array) -> Array:
        """Means that were made in the user's units, moved to where they can be warped."""
        return means

    def fitted(self, y: Array, sides: Array, weights: Array, pilot: Array) -> Self:
        """With bounds needed, ``y`` and the pilot's means are shares of the range."""
        return self


WARPS[None] = Warp


@stored("LogWarp")
@dataclass(frozen=True)
class LogWarp(Warp):
    name, lowest = "log", 0.0
    least: float = 1.0  # of the training outcomes

    def _check_stored(self) -> None:
        require(self.least > 0, "the least outcome is not positive")

    def map(self, lower: Array, upper: Array) -> IncreasingMap:
        return _Exp()

    def in_domain(self, means: Array) -> Array:
        return np.where(means <= 0, self.least, means)

    def fitted(self, y: Array, sides: Array, weights: Array, pilot: Array) -> Self:
        return replace(self, least=float(y.min()))


@stored("AsinhWarp")
class AsinhWarp(Warp):
    name = "asinh"

    def map(self, lower: Array, upper: Array) -> IncreasingMap:
        return _Sinh()


@stored("LogitWarp")
@dataclass(frozen=True)
class LogitWarp(Warp):
    """The logit of a range that is wider than the bounds, which so keep their point masses."""

    name, needs_bounds = "logit", True
    widening: float = 0.1

    def _check_stored(self) -> None:
        require(self.widening > 0, "the widening is not positive")

    def map(self, lower: Array, upper: Array) -> IncreasingMap:
        width = np.where(upper > lower, upper - lower, 1)
        return Composed(
            _Expit(), Affine(lower - self.widening * width, (1 + 2 * self.widening) * width)
        )

    def __str__(self) -> str:
        return f"a logit warp, widened by {self.widening:.1%}"

    def _profile(self, y: Array, sides: Array, weights: Array, groups: Array) -> float:
        """The log-likelihood, if each group of like rows is a censored normal on this scale."""
        z, log_slope = (v[:, 0] for v in self.map(np.zeros(1), np.ones(1)).inverse(y[:, None]))
        mean, spread = (each[groups] for each in censored_moments(z, sides, weights, groups))
        errors = (z - mean) / spread
        inside = log_slope - np.log(spread) - errors**2 / 2
        return float(weights @ np.where(sides, log_ndtr(-sides * errors), inside))

    def fitted(self, y: Array, sides: Array, weights: Array, pilot: Array) -> Self:
        rows = np.argsort(pilot, kind="stable")[:: -(-len(y) // _MOST_ROWS)]
        n_groups = np.clip(len(rows) // _ROWS_PER_GROUP, 1, _MOST_GROUPS)
        groups = np.arange(len(rows)) * n_groups // len(rows)
        warps = [replace(self, widening=float(each)) for each in _WIDENINGS]
        return max(
            warps, key=lambda warp: warp._profile(y[rows], sides[rows], weights[rows], groups)
        )
