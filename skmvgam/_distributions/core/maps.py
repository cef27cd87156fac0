"""Increasing maps, which take one latent variable to one response, and ways to combine them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from skmvgam._utils.arrays import Array, stack_rows, take_rows

_FIRST_ROW = slice(0, 1)


@dataclass(frozen=True, eq=False)
class IncreasingMap(ABC):
    """A function for each row. Arguments are ``(n, points)``.

    A subclass is a dataclass. Each field is another map, or an array of shape ``(n, 1)``, or of
    shape ``(1, 1)`` if it is the same in all rows. Taking and joining rows then need no code.
    """

    @abstractmethod
    def __call__(self, z: Array) -> Array:
        """The response at these values of the latent variable."""

    @abstractmethod
    def inverse(self, y: Array) -> tuple[Array, Array]:
        """The latent values, and the log of their derivative in ``y``."""

    def kinks(self) -> list[Array]:
        """Latent values, each ``(n, 1)``, at which the map is not smooth."""
        return []

    @property
    def has_heavy_tails(self) -> bool:
        """Whether moments depend on latent values more than nine standard deviations out."""
        return any(
            part.has_heavy_tails for part in self._parts() if isinstance(part, IncreasingMap)
        )

    @property
    def may_explode(self) -> bool:
        """Whether it can grow so fast that a mean or a variance is infinite."""
        return any(part.may_explode for part in self._parts() if isinstance(part, IncreasingMap))

    def _parts(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)]

    @classmethod
    def stacked(cls, maps: Sequence[Self], lengths: Sequence[int]) -> Self:
        """Join maps of this class, with the given numbers of rows."""
        return cls(
            *(
                (stack_maps if isinstance(parts[0], IncreasingMap) else stack_rows)(parts, lengths)
                for parts in zip(*(each._parts() for each in maps), strict=True)
            )
        )

    def take(self, rows: slice | Array) -> Self:
        """The maps of some rows."""
        parts = self._parts()
        return type(self)(
            *(p.take(rows) if isinstance(p, IncreasingMap) else take_rows(p, rows) for p in parts)
        )


@dataclass(frozen=True, eq=False)
class Affine(IncreasingMap):
    """``shift + factor * z``."""

    shift: Array
    factor: Array

    def __call__(self, z: Array) -> Array:
        return self.shift + self.factor * z

    def inverse(self, y: Array) -> tuple[Array, Array]:
        return (y - self.shift) / self.factor, -np.log(self.factor)


@dataclass(frozen=True, eq=False)
class Composed(IncreasingMap):
    """``second(first(z))``."""

    first: IncreasingMap
    second: IncreasingMap

    def __call__(self, z: Array) -> Array:
        return self.second(self.first(z))

    def inverse(self, y: Array) -> tuple[Array, Array]:
        between, outer_slope = self.second.inverse(y)
        z, inner_slope = self.first.inverse(between)
        return z, inner_slope + outer_slope

    def kinks(self) -> list[Array]:
        return [*self.first.kinks(), *(self.first.inverse(k)[0] for k in self.second.kinks())]


@dataclass(frozen=True, eq=False)
class Mirrored(IncreasingMap):
    """``-original(-z)``: the map of minus a response, from minus its latent variable."""

    original: IncreasingMap

    def __call__(self, z: Array) -> Array:
        return -self.original(-z)

    def inverse(self, y: Array) -> tuple[Array, Array]:
        z, log_slope = self.original.inverse(-y)
        return -z, log_slope

    def kinks(self) -> list[Array]:
        return [-kink for kink in self.original.kinks()]


@dataclass(frozen=True, eq=False)
class Clamped(IncreasingMap):
    """``original``, held between two values. It has no true inverse there, and serves moments."""

    original: IncreasingMap
    lower: Array
    upper: Array

    def __call__(self, z: Array) -> Array:
        return np.clip(self.original(z), self.lower, self.upper)

    def inverse(self, y: Array) -> tuple[Array, Array]:
        return self.original.inverse(np.clip(y, self.lower, self.upper))

    def kinks(self) -> list[Array]:
        ends = [end for end in (self.lower, self.upper) if np.isfinite(end).any()]
        middle = self.original(np.zeros((1, 1)))
        finite = (np.where(np.isfinite(end), end, middle) for end in ends)
        return [*self.original.kinks(), *(self.original.inverse(end)[0] for end in finite)]


def _along_lines(x: Array, knots: Array, values: Array) -> tuple[Array, Array]:
    """Each row's piecewise linear function, and its slope."""
    (n,) = np.broadcast_shapes(x.shape[:1], knots.shape[:1])
    piece = np.zeros((n, x.shape[1]), dtype=int)
    for knot in knots.T[1:-1]:
        piece += x > knot[:, None]
    slopes = np.take_along_axis(np.diff(values) / np.diff(knots), piece, axis=1)
    start, first = (np.take_along_axis(each, piece, axis=1) for each in (knots, values))
    return first + slopes * (x - start), slopes


@dataclass(frozen=True, eq=False)
class Tabulated(IncreasingMap):
    """Straight lines through each row's own points, which are ``(n, knots)``."""

    knots: Array
    values: Array

    def __call__(self, z: Array) -> Array:
        return _along_lines(z, self.knots, self.values)[0]

    def inverse(self, y: Array) -> tuple[Array, Array]:
        z, slopes = _along_lines(y, self.values, self.knots)
        return z, np.log(slopes)


@dataclass(frozen=True, eq=False)
class Either(IncreasingMap):
    """One kind of map in some rows and another in the rest, as when a backtest's folds differ."""

    use_first: Array
    first: IncreasingMap
    second: IncreasingMap

    def __call__(self, z: Array) -> Array:
        return np.where(self.use_first, self.first(z), self.second(z))

    def inverse(self, y: Array) -> tuple[Array, Array]:
        pairs = zip(self.first.inverse(y), self.second.inverse(y), strict=True)
        z, log_slope = (np.where(self.use_first, *pair) for pair in pairs)
        return z, log_slope

    def kinks(self) -> list[Array]:
        return [*self.first.kinks(), *self.second.kinks()]


def _as_either(part: IncreasingMap, first: IncreasingMap, second: IncreasingMap) -> Either:
    """``part`` on the side of its kind. The other side, which no row uses, is filled in."""
    if isinstance(part, Either):
        return part
    if type(part) is type(first):
        return Either(np.ones((1, 1), bool), part, second.take(_FIRST_ROW))
    return Either(np.zeros((1, 1), bool), first.take(_FIRST_ROW), part)


def stack_maps(maps: Sequence[IncreasingMap], lengths: Sequence[int]) -> IncreasingMap:
    """Join maps of the given numbers of rows, none of them zero."""
    if other := next((each for each in maps if type(each) is not type(maps[0])), None):
        mixed = next((each for each in maps if isinstance(each, Either)), None)
        sides = (maps[0], other) if mixed is None else (mixed.first, mixed.second)
        maps = [_as_either(each, *sides) for each in maps]
    return maps[0].stacked(maps, lengths)
