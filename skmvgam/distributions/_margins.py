"""Non-Gaussian margins, as increasing maps to and from a standard normal variable."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from skmvgam._arrays import Array, take_rows
from skmvgam._families.base import LOG_2PI
from skmvgam._families.shash import log_cosh

_MAX_ANGLE = 300.0  # keeps a normal score's square finite


@dataclass(frozen=True, eq=False)
class Margins:
    """Sinh-arcsinh margins, with generalised Pareto tails where ``tail_probability`` is positive.

    Every parameter has shape ``(n, d, 1)``, or ``(1, d, 1)`` if it is the same in all rows. The
    last axis of an argument runs over points.
    """

    location: Array
    scale: Array
    skew: Array
    delta: Array
    tail_probability: Array
    lower_scale: Array
    lower_shape: Array
    upper_scale: Array
    upper_shape: Array

    @classmethod
    def body(cls, location: Array, scale: Array, skew: Array, delta: Array) -> "Margins":
        """Margins without Pareto tails."""
        ones = np.ones((1, location.shape[1], 1))
        return cls(location, scale, skew, delta, 0 * ones, ones, ones, ones, ones)

    def _map(self, function: Callable[[Array], Array]) -> "Margins":
        return Margins(*(function(getattr(self, field.name)) for field in fields(self)))

    def take(self, rows: Any) -> "Margins":
        return self._map(lambda values: take_rows(values, rows))

    def select(self, columns: Sequence[int] | Array) -> "Margins":
        return self._map(lambda values: values[:, columns])

    @classmethod
    def stack(cls, parts: Sequence["Margins"], lengths: Sequence[int]) -> "Margins":
        def joined(name: str) -> Array:
            pairs = zip((getattr(part, name) for part in parts), lengths, strict=True)
            return np.concatenate([np.broadcast_to(v, (n, *v.shape[1:])) for v, n in pairs])

        return cls(*(joined(field.name) for field in fields(cls)))

    def affine(self, factors: Array, shift: Array) -> "Margins":
        """The margins of ``factors * y + shift``. A negative factor mirrors its margin."""
        size, flipped = np.abs(factors)[:, None], (factors < 0)[:, None]
        return replace(
            self,
            location=factors[:, None] * self.location + shift[:, None],
            scale=size * self.scale,
            skew=np.where(flipped, -self.skew, self.skew),
            lower_scale=size * np.where(flipped, self.upper_scale, self.lower_scale),
            upper_scale=size * np.where(flipped, self.lower_scale, self.upper_scale),
            lower_shape=np.where(flipped, self.upper_shape, self.lower_shape),
            upper_shape=np.where(flipped, self.lower_shape, self.upper_shape),
        )

    @property
    def has_tails(self) -> bool:
        return bool(self.tail_probability.any())

    def splice_score(self) -> Array:
        """The normal score beyond which, on either side, a tail takes over."""
        return -ndtri(np.maximum(self.tail_probability, 1e-300))

    def _tails(self) -> list[tuple[int, Array, Array]]:
        return [(-1, self.lower_scale, self.lower_shape), (1, self.upper_scale, self.upper_shape)]

    def body_from_normal(self, z: Array) -> Array:
        angle = np.clip((np.arcsinh(z) + self.skew) / self.delta, -_MAX_ANGLE, _MAX_ANGLE)
        return self.location + self.scale * (self.delta * np.sinh(angle))

    def from_normal(self, z: Array) -> Array:
        if not self.has_tails:
            return self.body_from_normal(z)
        splice = self.splice_score()
        y = self.body_from_normal(np.clip(z, -splice, splice))
        for side, scale, shape in self._tails():
            beyond = side * z > splice
            depth = np.zeros(beyond.shape)
            depth[beyond] = -log_ndtr(-side * np.broadcast_to(z, beyond.shape)[beyond])
            depth = np.maximum(depth + log_ndtr(-splice), 0)
            y += side * scale * (np.expm1(np.minimum(shape * depth, _MAX_ANGLE)) / shape)
        return y

    def to_normal(self, y: Array) -> tuple[Array, Array]:
        """Normal scores, and the log of their derivative in ``y``."""
        standard = (y - self.location) / (self.scale * self.delta)
        angle = np.clip(self.delta * np.arcsinh(standard) - self.skew, -_MAX_ANGLE, _MAX_ANGLE)
        z = np.sinh(angle)
        log_slope = log_cosh(angle) - np.log(self.scale * np.hypot(1, standard))
        if not self.has_tails:
            return z, log_slope
        splice = self.splice_score()
        for side, scale, shape in self._tails():
            excess = side * (y - self.body_from_normal(side * splice))
            growth = np.log1p(shape * np.maximum(excess, 0) / scale)
            log_tail = log_ndtr(-splice) - growth / shape
            score = -side * ndtri_exp(log_tail)
            log_density = log_tail - growth - np.log(scale)
            z = np.where(excess > 0, score, z)
            log_slope = np.where(excess > 0, log_density + (LOG_2PI + score**2) / 2, log_slope)
        return z, log_slope
