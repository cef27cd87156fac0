"""A family's log-likelihood as a function of the coefficients, summed over blocks of rows."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from skmvgam._solver.families.base import Family
from skmvgam._solver.linalg import weighted_product
from skmvgam._solver.objective import Design, Expansion
from skmvgam._solver.wide import WIDE, KeptProduct, SharedProducts
from skmvgam._utils.arrays import Array, consecutive_slices, row_blocks

#: How many numbers of a model matrix one fit may keep between passes (200 MB). Later blocks are
#: built again on every pass, so memory stops growing with the rows.
CACHE_ELEMENTS = 25_000_000
_MIN_ROWS = 1024  # in a block


class BlockedDesigns:
    """Several designs over the same rows, read together in blocks."""

    def __init__(self, designs: Sequence[Design], n_rows: int, min_rows: int = _MIN_ROWS) -> None:
        self.designs = designs
        self.slices = consecutive_slices([design.size for design in designs])
        self.size = sum(design.size for design in designs)
        self._blocks = list(row_blocks(n_rows, self.size, min_rows))
        self._cache: dict[int, list[Array]] = {}
        self._last: dict[tuple[int, int], tuple[Array, Array]] = {}

    def __iter__(self) -> Iterator[tuple[slice, list[Array]]]:
        for rows in self._blocks:
            matrices = self._cache.get(rows.start)
            if matrices is None:
                matrices = [design.block(rows) for design in self.designs]
                if rows.stop * self.size <= CACHE_ELEMENTS:
                    self._cache[rows.start] = matrices
            yield rows, matrices

    def products(self, rows: slice, matrices: list[Array], coef: Array) -> Array:
        """Each design's matrix times its coefficients: ``(designs, rows)``.

        A step's value is followed by its derivatives, so a wide design keeps its last result.
        """
        products = np.empty((len(matrices), rows.stop - rows.start))
        for a, (at, matrix) in enumerate(zip(self.slices, matrices, strict=True)):
            last = self._last.get((rows.start, a))
            if last is None or not np.array_equal(last[0], coef[at]):
                last = coef[at].copy(), np.dot(coef[at], matrix)
                if len(matrix) >= WIDE:
                    self._last[rows.start, a] = last
            products[a] = last[1]
        return products


class Regressors:
    """The design of an equation's location: each element's basis times its predecessor.

    An element that is a constant has None for its basis.
    """

    def __init__(self, elements: Sequence[Design | None], predecessors: Array) -> None:
        self._elements = elements
        self._predecessors = predecessors
        sizes = [1 if element is None else element.size for element in elements]
        self._slices, self.size = consecutive_slices(sizes), sum(sizes)

    def block(self, rows: slice) -> Array:
        if not any(self._elements):
            return np.ascontiguousarray(self._predecessors[:, rows])
        matrix = np.empty((self.size, rows.stop - rows.start))
        for element, at, values in zip(
            self._elements, self._slices, self._predecessors, strict=True
        ):
            np.multiply(1 if element is None else element.block(rows), values[rows], out=matrix[at])
        return matrix


class Fence(NamedTuple):
    """A prior on one predictor in every row: flat between the bounds, and normal outside them."""

    predictor: int
    precision: float
    low: float = 0.0
    high: float = 0.0

    def beyond(self, eta: Array) -> Array:
        return eta[self.predictor] - np.clip(eta[self.predictor], self.low, self.high)


class Likelihood:
    """A family whose predictors are designs times coefficients, plus offsets ``(q, n)``.

    ``shared`` may have the first design's product with itself.
    """

    n_profiled: float | None = None

    def __init__(
        self,
        family: Family,
        y: Array,
        designs: Sequence[Design],
        offsets: Array,
        weights: Array,
        fences: Sequence[Fence] = (),
        shared: SharedProducts | None = None,
    ) -> None:
        self._family, self._y, self._offsets, self._weights = family, y, offsets, weights
        # Shared products need no work array, and columns that are read whole need no copy.
        fits = len(weights) * designs[0].size <= CACHE_ELEMENTS
        least = len(weights) if shared and fits else _MIN_ROWS
        self._designs = BlockedDesigns(designs, len(weights), least)
        self.n_rows = float(weights.sum())
        weak = [Fence(a, p / self.n_rows) for a, p in enumerate(family.prior_precision) if p]
        self._fences = [*weak, *fences]
        self._shared = shared
        self._kept: dict[tuple[int, int, int], KeptProduct] = {}

    def _eta(self, rows: slice, matrices: list[Array], coef: Array) -> Array:
        return self._designs.products(rows, matrices, coef) + self._offsets[:, rows]

    def predictors(self, coef: Array) -> Array:
        """The linear predictors, ``(q, n)``."""
        return np.hstack([self._eta(rows, matrices, coef) for rows, matrices in self._designs])

    def scores(self, coef: Array) -> list[Array]:
        """Each row's gradient in each predictor."""
        return self._family.derivatives(self._y, self.predictors(coef), expected=True).gradient

    def value(self, coef: Array) -> float:
        total = 0.0
        for rows, matrices in self._designs:
            eta = self._eta(rows, matrices, coef)
            value = self._family.log_density(self._y[:, rows], eta)
            for fence in self._fences:
                value = value - fence.precision * fence.beyond(eta) ** 2 / 2
            total += self._weights[rows] @ value
        return float(total)

    def _product(self, rows: slice, matrices: list[Array], a: int, b: int, weights: Array) -> Array:
        left, right, key = matrices[a], matrices[b], (rows.start, a, b)
        if max(len(left), len(right)) < WIDE or rows.stop * self._designs.size > CACHE_ELEMENTS:
            return weighted_product(left, weights, right)
        if key not in self._kept or (product := self._kept[key].at(weights)) is None:
            product = weighted_product(left, weights, right)
            self._kept[key] = KeptProduct(weights, product, a == b)
        return product

    def _accumulate(
        self, coef: Array, expected: bool, hessian: Array | None, put_off: list[Array] | None = None
    ) -> tuple[float, Array]:
        """``put_off`` takes the weights of the first design's own product, which is left out."""
        at, total, gradient = self._designs.slices, 0.0, np.zeros(len(coef))
        for rows, matrices in self._designs:
            weights = self._weights[rows]
            eta = self._eta(rows, matrices, coef)
            value, scores, curvature = self._family.derivatives(self._y[:, rows], eta, expected)
            for fence in self._fences:
                a, beyond = fence.predictor, fence.beyond(eta)
                value = value - fence.precision * beyond**2 / 2
                scores[a] = scores[a] - fence.precision * beyond
                outside = 1.0 if fence.low == fence.high else beyond != 0
                curvature[a, a] = curvature[a, a] + fence.precision * outside
            total += weights @ value
            for a, score in enumerate(scores):
                gradient[at[a]] += np.dot(matrices[a], weights * score)
            if hessian is None:
                continue
            if put_off is not None:
                put_off.append(weights * curvature.pop((0, 0)))
            for (a, b), values in curvature.items():
                product = self._product(rows, matrices, a, b, weights * values)
                hessian[at[a], at[b]] += product
                if a != b:
                    hessian[at[b], at[a]] += product.T
        return float(total), gradient

    def slope(self, coef: Array) -> tuple[float, Array]:
        return self._accumulate(coef, True, None)

    def expand(self, coef: Array, expected: bool) -> Expansion:
        hessian, first = np.zeros((len(coef), len(coef))), self._designs.slices[0]
        if self._shared is None:
            return Expansion(coef, *self._accumulate(coef, expected, hessian), hessian)
        put_off: list[Array] = []
        value, gradient = self._accumulate(coef, expected, hessian, put_off)
        if (product := self._shared.at(np.concatenate(put_off), first.stop)) is None:
            self._shared = None
            return self.expand(coef, expected)
        hessian[first, first] = product
        return Expansion(coef, value, gradient, hessian)
