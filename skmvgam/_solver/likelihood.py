"""A family's log-likelihood as a function of the coefficients, summed over blocks of rows."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from skmvgam._solver.families.base import Derivatives, Family
from skmvgam._solver.linalg import weighted_product
from skmvgam._solver.objective import Design, Expansion
from skmvgam._solver.wide import WIDE, CachedProduct
from skmvgam._utils.arrays import Array, consecutive_slices, row_blocks

#: How many numbers of a model matrix one fit may keep between passes (200 MB). Later blocks are
#: built again on every pass, so memory stops growing with the rows.
CACHE_ELEMENTS = 25_000_000
# A block has at least this many rows, however many columns the designs have.
_MIN_ROWS = 1024


class _LastPredictor(NamedTuple):
    """The coefficients that a design was last multiplied by on a block of rows, and the result."""

    coef: Array
    values: Array


class BlockedDesigns:
    """Several designs over the same rows, read together in blocks.

    Iteration gives each block's rows, and the transposed model matrix of each design there.
    ``slices`` says where each design's coefficients lie among all ``size`` of them.
    """

    def __init__(self, designs: Sequence[Design], n_rows: int, min_rows: int = _MIN_ROWS) -> None:
        """Cut the rows into blocks. No matrix is built until it is read."""
        sizes = [design.size for design in designs]
        self.designs = designs
        self.slices = consecutive_slices(sizes)
        self.size = sum(sizes)
        self._blocks = list(row_blocks(n_rows, self.size, min_rows))
        # The caches are keyed by a block's first row, and the second also by the design.
        self._matrices: dict[int, list[Array]] = {}
        self._last_predictors: dict[tuple[int, int], _LastPredictor] = {}

    def is_cached(self, rows: slice) -> bool:
        """Return whether this block's matrices are kept between passes."""
        return rows.stop * self.size <= CACHE_ELEMENTS

    def matrices(self, rows: slice) -> list[Array]:
        """Return the matrices of a block or of its first rows. Keep them while there is room."""
        kept = self._matrices.get(rows.start)
        if kept is not None:
            return [matrix[:, : rows.stop - rows.start] for matrix in kept]
        matrices = [design.block(rows) for design in self.designs]
        if self.is_cached(rows) and rows in self._blocks:
            self._matrices[rows.start] = matrices
        return matrices

    def __iter__(self) -> Iterator[tuple[slice, list[Array]]]:
        """Yield each block's rows and matrices."""
        for rows in self._blocks:
            yield rows, self.matrices(rows)

    def products(self, rows: slice, matrices: list[Array], coef: Array) -> Array:
        """Return each design's matrix times its coefficients, ``(designs, rows)``.

        The solver asks for the value at a step and then for the derivatives at the same point, so
        a wide design keeps its last result.
        """
        n_rows = rows.stop - rows.start
        products = np.empty((len(matrices), n_rows))
        for a, matrix in enumerate(matrices):
            own_coef = coef[self.slices[a]]
            key = (rows.start, a)
            last = self._last_predictors.get(key)
            if last is None or not np.array_equal(last.coef, own_coef):
                values = np.dot(own_coef, matrix)
                last = _LastPredictor(own_coef.copy(), values)
                if len(matrix) >= WIDE:
                    self._last_predictors[key] = last
            products[a] = last.values
        return products


class Regressors:
    """The design of an equation's location: the basis of each element of T, times its predecessor.

    An element that is a constant has None for its basis. ``predecessors`` has the residuals of the
    earlier responses, ``(elements, n)``.
    """

    def __init__(self, elements: Sequence[Design | None], predecessors: Array) -> None:
        self._elements = elements
        self._predecessors = predecessors
        self._all_constant = all(element is None for element in elements)
        sizes = [1 if element is None else element.size for element in elements]
        self._slices = consecutive_slices(sizes)
        self.size = sum(sizes)

    def block(self, rows: slice) -> Array:
        """Return the transposed model matrix of these rows, ``(size, rows)``."""
        predecessors = self._predecessors[:, rows]
        if self._all_constant:
            return np.ascontiguousarray(predecessors)

        n_rows = rows.stop - rows.start
        matrix = np.empty((self.size, n_rows))
        for element, at, residual in zip(self._elements, self._slices, predecessors, strict=True):
            if element is None:
                matrix[at] = residual
            else:
                np.multiply(element.block(rows), residual, out=matrix[at])
        return matrix


class Fence(NamedTuple):
    """A soft bound on one predictor: a prior in every row, flat between the bounds, normal outside.

    With the default bounds it is a plain normal prior around zero.
    """

    predictor: int
    precision: float
    low: float = 0.0
    high: float = 0.0

    def excess(self, eta: Array) -> Array:
        """Return how far the predictor is above ``high`` or, negatively, below ``low``."""
        values = eta[self.predictor]
        return values - np.clip(values, self.low, self.high)

    def penalty(self, excess: Array) -> Array:
        """Return minus the log prior of each row."""
        return self.precision * excess**2 / 2


class Likelihood:
    """The objective of a family whose predictors are designs times coefficients, plus offsets.

    ``offsets`` is ``(q, n)``, with one design for each of the ``q`` predictors.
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
    ) -> None:
        """Choose the blocks of rows, and add the family's weak priors to the soft bounds."""
        self._family = family
        self._y = y
        self._offsets = offsets
        self._weights = weights
        self.n_rows = float(weights.sum())
        # This is keyed by a block's first row and a pair of designs.
        self._cached_products: dict[tuple[int, int, int], CachedProduct] = {}
        self._designs = BlockedDesigns(designs, len(weights))

        # A weak prior is on a predictor's mean square, so each row bears a share of it.
        self._fences = []
        for predictor, precision in enumerate(family.prior_precision):
            if precision:
                precision_per_row = precision / self.n_rows
                self._fences.append(Fence(predictor, precision_per_row))
        self._fences.extend(fences)

    def predictors(self, coef: Array) -> Array:
        """Return the linear predictors, ``(q, n)``."""
        blocks = [self._eta(rows, matrices, coef) for rows, matrices in self._designs]
        return np.hstack(blocks)

    def scores(self, coef: Array) -> list[Array]:
        """Return the log density's derivative in each predictor, each ``(n,)``."""
        eta = self.predictors(coef)
        derivatives = self._family.derivatives(self._y, eta, expected=True)
        return derivatives.gradient

    def value(self, coef: Array) -> float:
        """Return the weighted log-likelihood, less the penalties of the soft bounds."""
        total = 0.0
        for rows, matrices in self._designs:
            eta = self._eta(rows, matrices, coef)
            y = self._y[:, rows]
            value = self._family.log_density(y, eta)
            for fence in self._fences:
                excess = fence.excess(eta)
                value = value - fence.penalty(excess)
            total += self._weights[rows] @ value
        return float(total)

    def slope(self, coef: Array) -> tuple[float, Array]:
        return self._accumulate(coef, expected=True, hessian=None)

    def expand(self, coef: Array, expected: bool) -> Expansion:
        """Return the expansion at ``coef``, with the expected or the observed Hessian."""
        size = len(coef)
        hessian = np.zeros((size, size))
        value, gradient = self._accumulate(coef, expected, hessian)
        return Expansion(coef, value, gradient, hessian)

    def _eta(self, rows: slice, matrices: list[Array], coef: Array) -> Array:
        offsets = self._offsets[:, rows]
        return self._designs.products(rows, matrices, coef) + offsets

    def _derivatives(self, rows: slice, eta: Array, expected: bool) -> Derivatives:
        """Return the family's derivatives on a block of rows, with the soft bounds added."""
        y = self._y[:, rows]
        value, scores, curvature = self._family.derivatives(y, eta, expected)
        for fence in self._fences:
            a = fence.predictor
            excess = fence.excess(eta)
            value = value - fence.penalty(excess)
            scores[a] = scores[a] - fence.precision * excess
            if fence.low == fence.high:
                curvature[a, a] = curvature[a, a] + fence.precision
            else:
                is_outside = excess != 0
                curvature[a, a] = curvature[a, a] + np.where(is_outside, fence.precision, 0.0)
        return Derivatives(value, scores, curvature)

    def _accumulate(
        self, coef: Array, expected: bool, hessian: Array | None
    ) -> tuple[float, Array]:
        """Return the value and the gradient, and add the curvature to any ``hessian`` in place."""
        at = self._designs.slices
        total = 0.0
        gradient = np.zeros(len(coef))
        for rows, matrices in self._designs:
            weights = self._weights[rows]
            eta = self._eta(rows, matrices, coef)
            value, scores, curvature = self._derivatives(rows, eta, expected)
            total += weights @ value
            for a, score in enumerate(scores):
                gradient[at[a]] += np.dot(matrices[a], weights * score)
            if hessian is None:
                continue

            for (a, b), values in curvature.items():
                product = self._product(rows, matrices, a, b, weights * values)
                hessian[at[a], at[b]] += product
                if a != b:
                    hessian[at[b], at[a]] += product.T
        return float(total), gradient

    def _product(self, rows: slice, matrices: list[Array], a: int, b: int, weights: Array) -> Array:
        """Return the weighted product of designs ``a`` and ``b`` on a block of rows.

        If either is wide, an earlier product stands in while its weights are nearly these.
        """
        left = matrices[a]
        right = matrices[b]
        is_wide = max(len(left), len(right)) >= WIDE
        if not (is_wide and self._designs.is_cached(rows)):
            return weighted_product(left, weights, right)

        key = (rows.start, a, b)
        product = None
        if key in self._cached_products:
            product = self._cached_products[key].at(weights)
        if product is None:
            product = weighted_product(left, weights, right)
            is_symmetric = a == b
            self._cached_products[key] = CachedProduct(weights, product, is_symmetric)
        return product
