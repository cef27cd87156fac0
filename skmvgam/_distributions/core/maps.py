"""Increasing maps, which take one latent variable to one response, and ways to combine them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from skmvgam._distributions.core.interpolation import interpolate_rows, piece_slopes
from skmvgam._utils.arrays import Array, stack_rows, take_rows

_FIRST_ROW = slice(0, 1)


@dataclass(frozen=True, eq=False)
class IncreasingMap(ABC):
    """An increasing function from a latent variable to a response, for each of ``n`` rows.

    A margin describes its forecast by such a map of a standard normal variable ``z``. The
    quantiles, density, moments and draws all follow from it.

    Notes
    -----
    Arguments have the shape ``(n, points)``, or ``(1, points)`` if they are the same in all rows.
    Results need only broadcast to ``(n, points)``.

    A subclass must provide ``__call__`` and ``inverse``. If it has parameters, it is a dataclass.
    Each field is another map, or an array of shape ``(n, 1)``, or of shape ``(1, 1)`` if it is the
    same in all rows. Taking and joining rows then need no code.

    Moments are found by quadrature. To keep them accurate, override ``kinks`` if the map is not
    smooth, ``has_heavy_tails`` if it grows fast, and ``may_explode`` if a mean or a variance can be
    infinite.

    Examples
    --------
    A log-normal response, with its own ``sigma`` in each of two rows:

    >>> from dataclasses import dataclass
    >>> import numpy as np
    >>> from skmvgam.extend import IncreasingMap
    >>> @dataclass(frozen=True, eq=False)
    ... class LogNormal(IncreasingMap):
    ...     sigma: np.ndarray
    ...     has_heavy_tails = True
    ...
    ...     def __call__(self, z):
    ...         return np.exp(self.sigma * z)
    ...
    ...     def inverse(self, y):
    ...         return np.log(y) / self.sigma, -np.log(self.sigma * y)
    >>> log_normal = LogNormal(sigma=np.array([[1.0], [2.0]]))
    >>> log_normal(np.array([[0.0, 1.0]])).round(2)
    array([[1.  , 2.72],
           [1.  , 7.39]])
    >>> log_normal.take(slice(1, 2)).sigma
    array([[2.]])
    """

    @abstractmethod
    def __call__(self, z: Array) -> Array:
        """Return the response at these values of the latent variable."""

    @abstractmethod
    def inverse(self, y: Array) -> tuple[Array, Array]:
        """Return the latent values ``z`` that give ``y``, and ``log(dz / dy)`` there."""

    def preimage(self, y: Array) -> tuple[Array, Array]:
        """Return the least and greatest latent values that give ``y``. They differ on a flat."""
        z, _ = self.inverse(y)
        return z, z

    def kinks(self) -> list[Array]:
        """Return the latent values, each ``(n, 1)``, at which the map is not smooth."""
        return []

    @property
    def has_heavy_tails(self) -> bool:
        """Whether moments depend on latent values more than nine standard deviations out."""
        return any(part.has_heavy_tails for part in self._inner_maps())

    @property
    def may_explode(self) -> bool:
        """Whether it can grow so fast that a mean or a variance is infinite."""
        return any(part.may_explode for part in self._inner_maps())

    @property
    def is_table(self) -> bool:
        """Whether it interpolates many quantiles, so that another table of it loses little."""
        return any(part.is_table for part in self._inner_maps())

    def _parts(self) -> list[Any]:
        """Return the values of the dataclass's fields, in order."""
        return [getattr(self, field.name) for field in fields(self)]

    def _inner_maps(self) -> list["IncreasingMap"]:
        return [part for part in self._parts() if isinstance(part, IncreasingMap)]

    @classmethod
    def stacked(cls, maps: Sequence[Self], lengths: Sequence[int]) -> Self:
        """Join maps of this class, which have the given numbers of rows, into one."""
        parts_by_map = [each._parts() for each in maps]
        joined: list[Any] = []
        for parts in zip(*parts_by_map, strict=True):
            if isinstance(parts[0], IncreasingMap):
                joined.append(stack_maps(parts, lengths))
            else:
                joined.append(stack_rows(parts, lengths))
        return cls(*joined)

    def take(self, rows: slice | Array) -> Self:
        """Return the map of some of the rows."""
        taken: list[Any] = []
        for part in self._parts():
            if isinstance(part, IncreasingMap):
                taken.append(part.take(rows))
            else:
                taken.append(take_rows(part, rows))
        return type(self)(*taken)


@dataclass(frozen=True, eq=False)
class Affine(IncreasingMap):
    """The map ``shift + factor * z``, which gives a variable its location and scale.

    If every response has an affine map, a Gaussian or Student-t forecast stays in its family, and
    keeps its closed forms.

    Parameters
    ----------
    shift : ndarray of shape (n, 1) or (1, 1)
        The value at ``z = 0``. A single row stands for all.
    factor : ndarray of shape (n, 1) or (1, 1)
        The slope, which must be positive.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvgam.extend import Affine
    >>> affine = Affine(shift=np.array([[10.0], [20.0]]), factor=np.array([[2.0]]))
    >>> affine(np.array([[-1.0, 0.0, 1.0]]))
    array([[ 8., 10., 12.],
           [18., 20., 22.]])
    >>> z, log_slope = affine.inverse(np.array([[14.0], [14.0]]))
    >>> z.ravel(), np.exp(log_slope)
    (array([ 2., -3.]), array([[0.5]]))
    """

    shift: Array
    factor: Array

    def __call__(self, z: Array) -> Array:
        return self.shift + self.factor * z

    def inverse(self, y: Array) -> tuple[Array, Array]:
        z = (y - self.shift) / self.factor
        log_slope = -np.log(self.factor)
        return z, log_slope


@dataclass(frozen=True, eq=False)
class Composed(IncreasingMap):
    """The map ``second(first(z))``, which applies two increasing maps in turn.

    A margin is often a map that sets the shape, followed by an ``Affine`` one. The inverse, the
    kinks and the flags for heavy tails all follow from those of the two parts.

    Parameters
    ----------
    first : IncreasingMap
        The map that is applied to the latent variable, of shape ``(n, points)``.
    second : IncreasingMap
        The map that is applied to the result. Each of the two has ``n`` rows, or one for all.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvgam.extend import Affine, Composed
    >>> double = Affine(shift=np.zeros((1, 1)), factor=np.full((1, 1), 2.0))
    >>> add_ten = Affine(shift=np.full((1, 1), 10.0), factor=np.ones((1, 1)))
    >>> z = np.array([[0.0, 1.0]])
    >>> Composed(double, add_ten)(z)
    array([[10., 12.]])
    >>> Composed(add_ten, double)(z)
    array([[20., 22.]])
    """

    first: IncreasingMap
    second: IncreasingMap

    def __call__(self, z: Array) -> Array:
        return self.second(self.first(z))

    def inverse(self, y: Array) -> tuple[Array, Array]:
        intermediate, second_log_slope = self.second.inverse(y)
        z, first_log_slope = self.first.inverse(intermediate)
        return z, first_log_slope + second_log_slope

    def preimage(self, y: Array) -> tuple[Array, Array]:
        low, high = self.second.preimage(y)
        if low is high:
            return self.first.preimage(low)
        least, _ = self.first.preimage(low)
        _, greatest = self.first.preimage(high)
        return least, greatest

    def kinks(self) -> list[Array]:
        kinks = list(self.first.kinks())
        for kink in self.second.kinks():
            z, _ = self.first.inverse(kink)
            kinks.append(z)
        return kinks


@dataclass(frozen=True, eq=False)
class Mirrored(IncreasingMap):
    """``-original(-z)``: the map of minus a response, from minus its latent variable."""

    original: IncreasingMap

    def __call__(self, z: Array) -> Array:
        return -self.original(-z)

    def inverse(self, y: Array) -> tuple[Array, Array]:
        z, log_slope = self.original.inverse(-y)
        return -z, log_slope

    def preimage(self, y: Array) -> tuple[Array, Array]:
        low, high = self.original.preimage(-y)
        return -high, -low

    def kinks(self) -> list[Array]:
        return [-kink for kink in self.original.kinks()]


@dataclass(frozen=True, eq=False)
class Clamped(IncreasingMap):
    """The map ``original``, clipped to two bounds, which may be infinite.

    It has no true inverse on a bound, and so serves only to compute moments and the CRPS.
    """

    original: IncreasingMap
    lower: Array
    upper: Array

    def __call__(self, z: Array) -> Array:
        y = self.original(z)
        return np.clip(y, self.lower, self.upper)

    def inverse(self, y: Array) -> tuple[Array, Array]:
        clipped = np.clip(y, self.lower, self.upper)
        return self.original.inverse(clipped)

    def kinks(self) -> list[Array]:
        """Return the original's kinks, and the latent values at which it meets the bounds."""
        kinks = list(self.original.kinks())
        zero = np.zeros((1, 1))
        at_zero = self.original(zero)
        for bound in (self.lower, self.upper):
            is_finite = np.isfinite(bound)
            if is_finite.any():
                # A row without this bound gets a harmless kink at zero.
                y = np.where(is_finite, bound, at_zero)
                z, _ = self.original.inverse(y)
                kinks.append(z)
        return kinks


@dataclass(frozen=True, eq=False)
class Tabulated(IncreasingMap):
    """Straight lines through each row's own points, which are ``(n, knots)``."""

    knots: Array
    values: Array

    def __call__(self, z: Array) -> Array:
        return interpolate_rows(z, self.knots, self.values).values

    def inverse(self, y: Array) -> tuple[Array, Array]:
        z, pieces = interpolate_rows(y, self.values, self.knots)
        slopes = piece_slopes(self.values, self.knots, pieces)
        return z, np.log(slopes)


@dataclass(frozen=True, eq=False)
class Either(IncreasingMap):
    """One kind of map in some rows and another in the rest, as when a backtest's folds differ."""

    use_first: Array
    first: IncreasingMap
    second: IncreasingMap

    def __call__(self, z: Array) -> Array:
        first_y = self.first(z)
        second_y = self.second(z)
        return np.where(self.use_first, first_y, second_y)

    def inverse(self, y: Array) -> tuple[Array, Array]:
        first_z, first_log_slope = self.first.inverse(y)
        second_z, second_log_slope = self.second.inverse(y)
        z = np.where(self.use_first, first_z, second_z)
        log_slope = np.where(self.use_first, first_log_slope, second_log_slope)
        return z, log_slope

    def preimage(self, y: Array) -> tuple[Array, Array]:
        first_ends = self.first.preimage(y)
        second_ends = self.second.preimage(y)
        low, high = np.where(self.use_first, first_ends, second_ends)
        return low, high

    def kinks(self) -> list[Array]:
        return [*self.first.kinks(), *self.second.kinks()]


def _as_either(part: IncreasingMap, first: IncreasingMap, second: IncreasingMap) -> Either:
    """Wrap ``part`` in an `Either`, as its first side if it has the class of ``first``.

    No row uses the other side, which is filled with one row of ``first`` or ``second``.
    """
    if isinstance(part, Either):
        return part
    is_first = type(part) is type(first)
    use_first = np.full((1, 1), is_first)
    if is_first:
        return Either(use_first, part, second.take(_FIRST_ROW))
    return Either(use_first, first.take(_FIRST_ROW), part)


def stack_maps(maps: Sequence[IncreasingMap], lengths: Sequence[int]) -> IncreasingMap:
    """Join maps of any classes into one. They have these numbers of rows, none of them zero."""
    first = maps[0]
    of_other_classes = [each for each in maps if type(each) is not type(first)]
    if not of_other_classes:
        return first.stacked(maps, lengths)

    # A map that is already an Either decides which class goes on which side.
    second = of_other_classes[0]
    for each in maps:
        if isinstance(each, Either):
            first = each.first
            second = each.second
            break
    wrapped = [_as_either(each, first, second) for each in maps]
    return wrapped[0].stacked(wrapped, lengths)
