"""The scales on which a response can be modelled: each choice of ``warp``."""

from dataclasses import dataclass, replace
from math import ceil
from typing import ClassVar, Self

import numpy as np
from scipy.special import expit, log_ndtr, logit

from skmvgam._distributions.core.maps import Affine, Composed, IncreasingMap
from skmvgam._distributions.core.truncated import censored_moments
from skmvgam._model.parameters import exp
from skmvgam._utils.arrays import MAX_EXPONENT, TINY, Array
from skmvgam._utils.schema import require, stored

# The shares of the range by which a logit may be widened at each end.
_WIDENINGS = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
# The widening is chosen on at most this many rows, to keep the choice quick.
_MAX_ROWS = 1800
# They are cut into groups of about this many, enough for a mean and a variance,
_ROWS_PER_GROUP = 60
# and into no more groups than this.
_MAX_GROUPS = 30
# The largest share whose logit is finite.
_NEAR_ONE = 1 - 1e-16

#: The choices of ``warp``.
WARPS: dict[str | None, type["Warp"]] = {}


@dataclass(frozen=True, eq=False)
class _Exp(IncreasingMap):
    has_heavy_tails = True
    may_explode = True

    def __call__(self, z: Array) -> Array:
        return exp(z)

    def inverse(self, y: Array) -> tuple[Array, Array]:
        z = np.log(np.maximum(y, TINY))
        log_slope = np.where(y > 0, -z, -np.inf)
        return z, log_slope


@dataclass(frozen=True, eq=False)
class _Sinh(IncreasingMap):
    has_heavy_tails = True
    may_explode = True

    def __call__(self, z: Array) -> Array:
        z = np.clip(z, -MAX_EXPONENT, MAX_EXPONENT)
        return np.sinh(z)

    def inverse(self, y: Array) -> tuple[Array, Array]:
        log_slope = -np.log(np.hypot(1, y))
        return np.arcsinh(y), log_slope


@dataclass(frozen=True, eq=False)
class _SignedPower(IncreasingMap):
    power: Array
    has_heavy_tails = True

    def __call__(self, z: Array) -> Array:
        size = np.minimum(np.abs(z), np.exp(MAX_EXPONENT / self.power))
        return np.sign(z) * size**self.power

    def inverse(self, y: Array) -> tuple[Array, Array]:
        z = np.sign(y) * np.abs(y) ** (1 / self.power)
        log_size = np.log(np.maximum(np.abs(y), TINY))
        log_slope = (1 / self.power - 1) * log_size - np.log(self.power)
        return z, log_slope

    def kinks(self) -> list[Array]:
        return [np.zeros((1, 1))]


@dataclass(frozen=True, eq=False)
class _Expit(IncreasingMap):
    def __call__(self, z: Array) -> Array:
        return expit(z)

    def inverse(self, y: Array) -> tuple[Array, Array]:
        share = np.clip(y, TINY, _NEAR_ONE)
        log_slope = -np.log(share * (1 - share))
        return logit(share), log_slope


@stored("Warp")
@dataclass(frozen=True)
class Warp:
    """The scale on which a response is modelled. This base class keeps the response's own."""

    name: ClassVar[str | None] = None
    #: Whether it needs both bounds. It then learns from preliminary means too.
    needs_bounds: ClassVar[bool] = False
    #: Outcomes must be above this.
    lowest: ClassVar[float] = -np.inf

    def __init_subclass__(cls) -> None:
        WARPS[cls.name] = cls

    def __str__(self) -> str:
        return f"the {self.name} warp" if self.name else ""

    def map(self, lower: Array, upper: Array) -> IncreasingMap:
        """Return the map from the warped scale to the user's units.

        The bounds are ``(n, 1)``, or ``(1, 1)`` if they are the same in all rows.
        """
        shift = np.zeros((1, 1))
        factor = np.ones((1, 1))
        return Affine(shift, factor)

    def in_domain(self, means: Array) -> Array:
        """Return means ``(n,)`` in the user's units, moved to where they can be warped."""
        return means

    def fitted(self, y: Array, sides: Array, weights: Array, initial_means: Array) -> Self:
        """Return the warp with whatever it learns from the training rows.

        All arrays are ``(n,)``. If the warp needs bounds, ``y`` and ``initial_means`` are shares
        of the range between them.
        """
        return self


WARPS[None] = Warp


@stored("LogWarp")
@dataclass(frozen=True)
class LogWarp(Warp):
    """The logarithm, for positive responses."""

    name = "log"
    lowest = 0.0
    #: The least training outcome, which stands in for a mean that is not positive.
    least: float = 1.0

    def _check_stored(self) -> None:
        require(self.least > 0, "the least outcome is not positive")

    def map(self, lower: Array, upper: Array) -> IncreasingMap:
        return _Exp()

    def in_domain(self, means: Array) -> Array:
        return np.where(means <= 0, self.least, means)

    def fitted(self, y: Array, sides: Array, weights: Array, initial_means: Array) -> Self:
        least = float(y.min())
        return replace(self, least=least)


@stored("AsinhWarp")
class AsinhWarp(Warp):
    """The inverse hyperbolic sine, which is like a logarithm but takes either sign."""

    name = "asinh"

    def map(self, lower: Array, upper: Array) -> IncreasingMap:
        return _Sinh()


@stored("RootWarp")
@dataclass(frozen=True)
class RootWarp(Warp):
    """A root that keeps the sign. Unlike a logarithm, it takes zeros and leaves moments finite."""

    name = "sqrt"
    degree: int = 2

    def _check_stored(self) -> None:
        require(self.degree > 1, "the degree is not above one")

    def __str__(self) -> str:
        return f"a warp by the power 1/{self.degree}"

    def map(self, lower: Array, upper: Array) -> IncreasingMap:
        return _SignedPower(np.full((1, 1), float(self.degree)))


@stored("LogitWarp")
@dataclass(frozen=True)
class LogitWarp(Warp):
    """The logit of a range that is wider than the bounds, which so keep their point masses."""

    name = "logit"
    needs_bounds = True
    #: The share of the range that is added at each end.
    widening: float = 0.1

    def _check_stored(self) -> None:
        require(self.widening > 0, "the widening is not positive")

    def map(self, lower: Array, upper: Array) -> IncreasingMap:
        # Where the bounds meet, any width will do.
        width = np.where(upper > lower, upper - lower, 1)
        widened_lower = lower - self.widening * width
        widened_width = (1 + 2 * self.widening) * width
        to_range = Affine(widened_lower, widened_width)
        return Composed(_Expit(), to_range)

    def __str__(self) -> str:
        return f"a logit warp, widened by {self.widening:.1%}"

    def _profile_log_likelihood(
        self, y: Array, sides: Array, weights: Array, groups: Array
    ) -> float:
        """Return the log-likelihood if each group of rows is a censored normal on this scale.

        All arrays are ``(n,)``. The normal density's constant is left out.
        """
        to_share = self.map(lower=np.zeros(1), upper=np.ones(1))
        z, log_slope = to_share.inverse(y[:, None])
        z = z[:, 0]
        log_slope = log_slope[:, 0]

        means, spreads = censored_moments(z, sides, weights, groups)
        spread = spreads[groups]
        errors = (z - means[groups]) / spread

        log_density = log_slope - np.log(spread) - errors**2 / 2
        log_tail = log_ndtr(-sides * errors)
        log_likelihoods = np.where(sides, log_tail, log_density)
        return float(weights @ log_likelihoods)

    def fitted(self, y: Array, sides: Array, weights: Array, initial_means: Array) -> Self:
        """Return the warp whose widening best makes rows with similar means look normal."""
        stride = ceil(len(y) / _MAX_ROWS)
        by_mean = np.argsort(initial_means, kind="stable")
        rows = by_mean[::stride]

        n_rows = len(rows)
        n_groups = np.clip(n_rows // _ROWS_PER_GROUP, 1, _MAX_GROUPS)
        groups = np.arange(n_rows) * n_groups // n_rows

        y = y[rows]
        sides = sides[rows]
        weights = weights[rows]

        def log_likelihood(warp: LogitWarp) -> float:
            return warp._profile_log_likelihood(y, sides, weights, groups)

        candidates = [replace(self, widening=widening) for widening in _WIDENINGS]
        return max(candidates, key=log_likelihood)
