"""``bs="tp"``: the thin-plate regression spline of Wood (2003), of one or more variables."""

from dataclasses import dataclass, replace
from itertools import product
from math import comb, gamma
from typing import Annotated, Self

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.linalg import eigsh
from scipy.spatial.distance import cdist
from scipy.special import binom

from skmvgam._terms.bases.axes import Dropped, Interval
from skmvgam._terms.bases.base import SplineBasis
from skmvgam._terms.smooths.base import Site, Spline, check_whole
from skmvgam._terms.smooths.curve import CurveSmooth, note_reduced
from skmvgam._terms.splines.canonical import canonical_vectors
from skmvgam._terms.splines.cubic import even_quantiles
from skmvgam._terms.splines.penalties import Roughness
from skmvgam._terms.splines.piecewise import Piecewise
from skmvgam._utils.arrays import TINY, Array
from skmvgam._utils.parallel import stop_if_cancelled
from skmvgam._utils.schema import floats, require, stored

# Up to this many distinct points are all knots. Beyond it half as many are drawn from them, or two
# for each function if that is more.
_MAX_KNOTS = 2000
# How many penalised functions there are by default, for one variable, two, and more; as in mgcv.
_DEFAULT_RANKS = (8, 27, 100)
_MAX_ORDER = 4
# Lanczos iterations pay when there are this many knots for each eigenvector that is wanted.
_KNOTS_PER_LANCZOS_VECTOR = 10
# The most eigenvalues that the symmetry of a grid can tie, by its number of variables.
_MOST_TIED = {1: 1, 2: 2, 3: 3, 4: 8}
_KERNEL_BLOCK = 2**16  # numbers: these work arrays stay in the cache
_LEAST_PENALTY = 1e-15  # of the largest, below which it is rounding error, and may be negative


def _exponents(n_variables: int, order: int) -> Array:
    """Of the monomials that the penalty ignores, the constant first: ``(monomials, variables)``."""
    candidates = product(range(order), repeat=n_variables)
    return np.array([powers for powers in candidates if sum(powers) < order])


def _kernel(points: Array, knots: Array, order: int, unit: float) -> Array:
    """The radial function, up to a positive factor. A distance of one stands for ``unit``.

    At distance ``r`` in ``d`` variables it is ``r ** (2 * order - d)``, times ``log(r)`` if ``d``
    is even, with the sign that makes the penalty positive.
    """
    d = knots.shape[1]
    squares = cdist(points, knots, "sqeuclidean")
    if d % 2:
        sign = np.sign(gamma(d / 2 - order))
        whole_power = order - (d + 1) // 2
        return sign * np.sqrt(squares) * squares**whole_power
    values = np.log(squares + TINY)
    values += 2 * np.log(unit)
    values *= squares ** (order - d // 2)
    is_positive = (order + d // 2) % 2
    return values if is_positive else -values


def _functions(points: Array, knots: Array, order: int, unit: float, coefficients: Array) -> Array:
    """Combine the monomials and the radial functions, a few points at a time: ``(n, size)``."""
    exponents = _exponents(knots.shape[1], order)
    polynomial, radial = np.split(coefficients, [len(exponents)])
    out = np.prod(points[:, None] ** exponents, axis=2) @ polynomial
    block_size = max(_KERNEL_BLOCK // len(knots), 1)
    for start in range(0, len(points), block_size):
        stop_if_cancelled()
        rows = slice(start, start + block_size)
        out[rows] += np.dot(_kernel(points[rows], knots, order, unit), radial)
    return out


def _choose_knots(distinct: Array, k: int) -> Array:
    """``distinct`` is sorted, so the choice depends on no order or weight of the rows."""
    if len(distinct) <= _MAX_KNOTS:
        return distinct
    count = max(_MAX_KNOTS // 2, 2 * k)
    if distinct.shape[1] == 1:
        return even_quantiles(distinct[:, 0], count)[:, None]
    chosen = np.random.default_rng(0).choice(len(distinct), count, replace=False)
    return distinct[chosen]


def _leading_eigenvectors(matrix: Array, k: int, n_spare: int) -> tuple[Array, Array]:
    """The ``k`` eigenvalues that are largest in size, in ascending order, and their vectors.

    Knots on a grid give tied eigenvalues. ``n_spare`` more are found, so that a tie across the cut
    is seen whole, and the same vectors of it are kept on any machine.
    """
    start = np.random.default_rng(0).standard_normal(len(matrix))
    if len(matrix) > _KNOTS_PER_LANCZOS_VECTOR * k:
        values, vectors = eigsh(matrix, k + n_spare, v0=start)
    else:
        values, vectors = np.linalg.eigh(matrix)

    # Sorting by size keeps tied values together, since no two that differ in sign are tied.
    by_size = np.argsort(np.abs(values))[-(k + n_spare) :]
    values = values[by_size]
    vectors = canonical_vectors(values, vectors[:, by_size], start)

    values = values[-k:]
    vectors = vectors[:, -k:]
    negative = np.flatnonzero(values < 0)
    ascending = np.concatenate([negative[::-1], np.flatnonzero(values >= 0)])
    return values[ascending], vectors[:, ascending]


def _truncate(knots: Array, order: int, unit: float, k: int) -> tuple[Array, Roughness]:
    """The best ``k`` functions, each of mean square one, as `_functions` combines them."""
    n_knots, n_variables = knots.shape
    exponents = _exponents(n_variables, order)
    nullity = len(exponents)
    monomials = np.prod(knots[:, None] ** exponents, axis=2)
    kernel = _kernel(knots, knots, order, unit)
    values, vectors = _leading_eigenvectors(kernel, k, n_spare=_MOST_TIED[n_variables] - 1)

    # The radial part must be orthogonal to the monomials, or its penalty would be infinite.
    orthogonal, _ = np.linalg.qr(vectors.T @ monomials, mode="complete")
    free = orthogonal[:, nullity:]
    free /= np.linalg.norm(values[:, None] * free, axis=0) / np.sqrt(n_knots)

    penalties, directions = np.linalg.eigh(free.T @ (values[:, None] * free))
    penalties = np.maximum(penalties, _LEAST_PENALTY * penalties[-1])
    root = np.sqrt(penalties)[:, None] * directions.T
    root = np.pad(root, ((0, 0), (nullity, 0)))

    scales = np.sqrt(np.mean(monomials**2, axis=0))
    scales = np.where(scales > 0, scales, 1)
    coefficients = block_diag(np.diag(1 / scales), vectors @ free)
    return coefficients, Roughness(root, nullity, constant=np.eye(k)[0])


def _as_piecewise(knots: Array, centre: float, order: int, coefficients: Array) -> Piecewise:
    """In one variable the functions are polynomials between knots, which are far faster."""
    breaks = np.concatenate([[-1], knots, [2]])
    starts = breaks[:-1, None]
    degrees = np.arange(order)

    # On each piece, |x - knot| ** power is (x - knot) ** power or its negative.
    power = 2 * order - 1
    sign = np.sign(gamma(0.5 - order))
    sides = np.where(starts >= knots, sign, -sign)

    taylor = []
    for j in range(power + 1):
        radial = comb(power, j) * sides * (starts - knots) ** (power - j)
        polynomial = binom(degrees, j) * (starts - centre) ** np.maximum(degrees - j, 0)
        taylor.append(np.hstack([polynomial, radial]) @ coefficients)
    return Piecewise(breaks, np.stack(taylor, axis=1))


@stored("ThinPlateBasis")
@dataclass(frozen=True, eq=False)
class ThinPlateBasis(SplineBasis):
    """Functions of ``(x - centre) / unit``. One unit serves all variables, so distances keep."""

    intervals: tuple[Interval, ...]
    centre: Annotated[Array, floats("variables")]
    unit: float
    order: int
    knots: Annotated[Array, floats("knots", "variables")]
    coefficients: Annotated[Array, floats("monomials + knots", "p")]
    is_costly = True

    def _check_stored(self) -> None:
        d = len(self.intervals)
        require(len(self.centre) == d and self.unit > 0, "the centre or the unit does not fit")
        require(d < 2 * self.order <= 2 * _MAX_ORDER, "the order does not fit the variables")
        size = comb(self.order + d - 1, d) + len(self.knots)
        require(len(self.knots) and len(self.coefficients) == size, "the knots do not fit")

    @property
    def axes(self) -> tuple[Interval, ...]:
        return self.intervals

    @property
    def size(self) -> int:
        return self.coefficients.shape[1]

    def evaluate(self, values: Array, hold_edges: bool) -> Array:
        if hold_edges:
            columns = zip(self.axes, values.T, strict=True)
            values = self.points([axis.held(column) for axis, column in columns])
        points = (values - self.centre) / self.unit
        return _functions(points, self.knots, self.order, self.unit, self.coefficients).T

    def combine(self, matrix: Array) -> Self:
        return replace(self, coefficients=self.coefficients @ matrix)


@dataclass(frozen=True)
class ThinPlate(CurveSmooth):
    """Equally smooth in every direction, with a penalty on derivatives of order ``m``."""

    name = "tp"
    arity = range(1, 5)

    m: int | None = None  # by default the least that gives a visually smooth surface

    def __post_init__(self) -> None:
        check_whole("m", self._order, self.n_variables // 2 + 1, _MAX_ORDER)
        super().__post_init__()

    @property
    def _order(self) -> int:
        return (self.n_variables + 3) // 2 if self.m is None else self.m

    @property
    def min_k(self) -> int:
        return comb(self._order + self.n_variables - 1, self.n_variables) + 1

    @property
    def default_k(self) -> int:
        return self.min_k - 1 + _DEFAULT_RANKS[: self.n_variables][-1]

    def curves(self, candidates: Array, k: int) -> tuple[Piecewise, Roughness]:
        knots = _choose_knots(candidates[:, None], k)
        coefficients, roughness = _truncate(knots - knots.mean(), self._order, 1.0, k)
        return _as_piecewise(knots[:, 0], knots.mean(), self._order, coefficients), roughness

    def build(self, site: Site) -> Spline:
        """Place knots at the distinct points of the data, and truncate their basis."""
        if self.n_variables == 1:
            return super().build(site)
        axes = site.intervals()
        columns = [axis.held(axis.per_row(site.table)) for axis in axes]
        distinct = np.unique(np.column_stack(columns), axis=0)
        k = min(self.dimension, len(distinct))
        if k < self.min_k:
            raise Dropped(f"its columns have {k} distinct points, and it needs {self.min_k}")
        if k < self.dimension:
            note_reduced(site, k, len(distinct))

        knots = _choose_knots(distinct, k)
        unit = max(axis.width for axis in axes)
        centre = knots.mean(axis=0)
        knots = (knots - centre) / unit
        coefficients, roughness = _truncate(knots, self._order, unit, k)
        basis = ThinPlateBasis(axes, centre, unit, self._order, knots, coefficients)
        return Spline(basis, roughness)
