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
_KERNEL_BLOCK = 2**16  # numbers: these work arrays stay in the cache
_LEAST_PENALTY = 1e-15  # of the largest, below which it is rounding error, and may be negative


def _exponents(n_variables: int, order: int) -> Array:
    """Of the monomials that the penalty ignores, the constant first: ``(monomials, variables)``."""
    return np.array([e for e in product(range(order), repeat=n_variables) if sum(e) < order])


def _kernel(points: Array, knots: Array, order: int, unit: float) -> Array:
    """The radial function, up to a positive factor. A distance of one stands for ``unit``."""
    d, squares = knots.shape[1], cdist(points, knots, "sqeuclidean")
    if d % 2:
        return np.sign(gamma(d / 2 - order)) * np.sqrt(squares) * squares ** (order - (d + 1) // 2)
    logs = np.log(squares + TINY)
    logs += 2 * np.log(unit)
    logs *= squares ** (order - d // 2)
    return logs if (order + d // 2) % 2 else -logs


def _functions(points: Array, knots: Array, order: int, unit: float, coefficients: Array) -> Array:
    """Combine the monomials and the radial functions, a few points at a time: ``(n, size)``."""
    exponents, size = _exponents(knots.shape[1], order), max(_KERNEL_BLOCK // len(knots), 1)
    polynomial, radial = np.split(coefficients, [len(exponents)])
    out = np.prod(points[:, None] ** exponents, axis=2) @ polynomial
    for start in range(0, len(points), size):
        stop_if_cancelled()
        rows = slice(start, start + size)
        out[rows] += np.dot(_kernel(points[rows], knots, order, unit), radial)
    return out


def _choose_knots(distinct: Array, k: int) -> Array:
    """``distinct`` is sorted, so the choice depends on no order or weight of the rows."""
    if len(distinct) <= _MAX_KNOTS:
        return distinct
    count = max(_MAX_KNOTS // 2, 2 * k)
    if distinct.shape[1] == 1:
        return even_quantiles(distinct[:, 0], count)[:, None]
    return distinct[np.random.default_rng(0).choice(len(distinct), count, replace=False)]


def _leading_eigenvectors(matrix: Array, k: int) -> tuple[Array, Array]:
    """Those of the ``k`` eigenvalues that are largest in size, in ascending order."""
    start = np.random.default_rng(0).standard_normal(len(matrix))
    if len(matrix) > _KNOTS_PER_LANCZOS_VECTOR * k:
        values, vectors = eigsh(matrix, k, v0=start)
    else:
        values, vectors = np.linalg.eigh(matrix)
    kept = np.argsort(np.abs(values))[-k:]
    kept = kept[np.argsort(values[kept])]
    return values[kept], vectors[:, kept] * np.where(start @ vectors[:, kept] < 0, -1, 1)


def _truncate(knots: Array, order: int, unit: float, k: int) -> tuple[Array, Roughness]:
    """The best ``k`` functions, each of mean square one, as `_functions` combines them."""
    exponents = _exponents(knots.shape[1], order)
    nullity, monomials = len(exponents), np.prod(knots[:, None] ** exponents, axis=2)
    values, vectors = _leading_eigenvectors(_kernel(knots, knots, order, unit), k)
    # The radial part must be orthogonal to the monomials, or its penalty would be infinite.
    free = np.linalg.qr(vectors.T @ monomials, mode="complete")[0][:, nullity:]
    free /= np.linalg.norm(values[:, None] * free, axis=0) / np.sqrt(len(knots))
    penalties, directions = np.linalg.eigh(free.T @ (values[:, None] * free))
    root = np.sqrt(np.maximum(penalties, _LEAST_PENALTY * penalties[-1]))[:, None] * directions.T
    scales = np.sqrt(np.mean(monomials**2, axis=0))
    coefficients = block_diag(np.diag(1 / np.where(scales > 0, scales, 1)), vectors @ free)
    return coefficients, Roughness(
        np.pad(root, ((0, 0), (nullity, 0))), nullity, constant=np.eye(k)[0]
    )


def _as_piecewise(knots: Array, centre: float, order: int, coefficients: Array) -> Piecewise:
    """In one variable the functions are polynomials between knots, which are far faster."""
    breaks, power = np.concatenate([[-1], knots, [2]]), 2 * order - 1
    starts, sign = breaks[:-1, None], np.sign(gamma(0.5 - order))
    sides, degrees = np.where(starts >= knots, sign, -sign), np.arange(order)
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
            values = self.points([a.held(x) for a, x in zip(self.axes, values.T, strict=True)])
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
        if self.n_variables == 1:
            return super().build(site)
        axes = site.intervals()
        distinct = np.unique(np.column_stack([a.held(a.per_row(site.table)) for a in axes]), axis=0)
        k = min(self.dimension, len(distinct))
        if k < self.min_k:
            raise Dropped(f"its columns have {k} distinct points, and it needs {self.min_k}")
        if k < self.dimension:
            note_reduced(site, k, len(distinct))
        knots, unit = _choose_knots(distinct, k), max(axis.width for axis in axes)
        centre = knots.mean(axis=0)
        knots = (knots - centre) / unit
        coefficients, roughness = _truncate(knots, self._order, unit, k)
        return Spline(
            ThinPlateBasis(axes, centre, unit, self._order, knots, coefficients), roughness
        )
