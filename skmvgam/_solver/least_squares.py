"""The Gaussian mean: the rows are read once, and everything else works on their cross-products."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from skmvgam._solver import linalg
from skmvgam._solver.likelihood import BlockedDesigns
from skmvgam._solver.objective import Design, Expansion
from skmvgam._solver.solver import Solution
from skmvgam._utils.arrays import Array, row_blocks

# Rows that a fold leaves out keep this much of their weight, with a target of zero. A level that
# only they contain is then predicted by the overall mean, rather than making the system singular.
_LEFT_OUT_WEIGHT = 1e-8
# A sparse product copies its dense factor's transpose, which stays in the cache if it is this wide.
_STRIP = 16


@dataclass(frozen=True)
class LeastSquares:
    """An objective whose value is minus half the weighted residual sum of squares.

    ``y`` is measured from the fit at the coefficients ``origin``, which keeps the sums accurate
    for a response that lies far from zero.
    """

    #: ``X'WX``, ``(p, p)``.
    gram: Array
    #: ``X'Wy``, ``(p,)``.
    moment: Array
    #: ``y'Wy``.
    squares: float
    origin: Array
    n_rows: float

    @property
    def n_profiled(self) -> float:
        return self.n_rows

    def value(self, coef: Array) -> float:
        value, _ = self.slope(coef)
        return value

    def slope(self, coef: Array) -> tuple[float, Array]:
        shift = coef - self.origin
        gradient = self.moment - self.gram @ shift
        explained_squares = shift @ (self.moment + gradient)
        value = float(explained_squares - self.squares) / 2
        return value, gradient

    def expand(self, coef: Array, expected: bool) -> Expansion:
        value, gradient = self.slope(coef)
        return Expansion(coef, value, gradient, self.gram)


class DenseDesign(Design, Protocol):
    """A design that can be multiplied by coefficients at less cost than it can be formed."""

    def dots(self, coefs: Array, rows: slice) -> Array:
        """Return ``coefs @ block(rows)``, for ``coefs`` of shape ``(m, size)``."""
        ...


class _Differenced:
    """A design's rows from the second on, each less ``rho`` times the one before."""

    def __init__(self, design: BlockedDesigns, rho: float) -> None:
        self._design = design
        self._rho = rho
        self.size = design.size

    def block(self, rows: slice) -> Array:
        (matrix,) = self._design.matrices(rows)
        (next_row,) = self._design.designs[0].block(slice(rows.stop, rows.stop + 1)).T
        changes = matrix * -self._rho
        changes[:, :-1] += matrix[:, 1:]
        changes[:, -1] += next_row
        return changes

    def dots(self, coefs: Array, rows: slice) -> Array:
        return coefs @ self.block(rows)


class SplitDesign:
    """A model matrix in two parts: tabulated columns, with few distinct rows, and dense ones.

    Calendar terms, factor-``by`` smooths above all, are most of a demand model's columns. Held as
    a small table and a code for each row, their cross-products cost next to nothing.

    ``table`` is ``(tabulated columns, distinct rows)``, and ``codes``, ``(n,)``, gives each row's
    place in it. ``tabulated``, ``(p,)``, flags the columns that it holds. ``dense`` has the rest.
    """

    def __init__(self, table: Array, codes: Array, tabulated: Array, dense: DenseDesign) -> None:
        self._table = table
        self._codes = codes
        self._tabulated = tabulated
        self._dense_design = dense
        self._dense = BlockedDesigns([dense], len(codes))
        self._n_codes = table.shape[1]
        # The place of each column, once the tabulated ones stand first.
        self._order = np.argsort(np.argsort(~tabulated, kind="stable"))
        self._is_interleaved = (np.diff(self._order) != 1).any()

    def dot(self, coefs: Array) -> Array:
        """Return the fitted values, ``(m, n)``, of ``m`` coefficient vectors, ``(m, p)``."""
        fitted_by_code = coefs[:, self._tabulated] @ self._table
        fitted = fitted_by_code[:, self._codes]
        dense_coefs = coefs[:, ~self._tabulated]
        n_rows = len(self._codes)
        if self._dense.is_cached(slice(0, n_rows)):
            for rows, (matrix,) in self._dense:
                fitted[:, rows] += dense_coefs @ matrix
        else:
            for rows in row_blocks(n_rows, self._dense.size):
                fitted[:, rows] += self._dense_design.dots(dense_coefs, rows)
        return fitted

    def moments(self, weighted: Array) -> Array:
        """Return ``X'Wy``, ``(p, m)``, from ``Wy`` for ``m`` responses, ``(m, n)``."""
        by_code = [np.bincount(self._codes, each, minlength=self._n_codes) for each in weighted]
        moments = np.zeros((len(self._tabulated), len(weighted)))
        moments[self._tabulated] = self._table @ np.transpose(by_code)
        for rows, (matrix,) in self._dense:
            moments[~self._tabulated] += matrix @ weighted[:, rows].T
        return moments

    def differenced(self, rho: float) -> "SplitDesign":
        """Return the ``n - 1`` rows ``x_t - rho x_(t-1)``. Pairs of codes are few, as codes are."""
        pairs = self._codes[1:] * self._n_codes + self._codes[:-1]
        distinct, codes = np.unique(pairs, return_inverse=True)
        later, earlier = np.divmod(distinct, self._n_codes)
        table = self._table[:, later] - rho * self._table[:, earlier]
        return SplitDesign(table, codes, self._tabulated, _Differenced(self._dense, rho))

    def products(self, y: Array, weights: Array) -> tuple[Array, Array]:
        """Return ``X'WX``, ``(p, p)``, and ``X'Wy``, ``(p,)``. Rows of weight zero cost nothing."""
        dense = self._dense_sums(y, weights)

        # For the tabulated columns, the rows that share a code act as one row.
        used = slice(None) if weights.all() else np.flatnonzero(weights > 0)
        codes, weights = self._codes[used], weights[used]
        weight_by_code = np.bincount(codes, weights, minlength=self._n_codes)
        y_by_code = np.bincount(codes, weights * y[used], minlength=self._n_codes)
        # A fold has only some of the codes.
        present = np.flatnonzero(weight_by_code)
        table = self._table.take(present, axis=1)
        table_gram = np.zeros((len(table), len(table)))
        if len(present):
            table_gram = linalg.weighted_product(table, weight_by_code[present], table)
        table_moment = self._table @ y_by_code
        cross = self._table @ dense.by_code

        p, split = len(self._tabulated), len(table)
        gram = np.empty((p, p))
        gram[:split, :split] = table_gram
        gram[:split, split:] = cross
        gram[split:, :split] = cross.T
        gram[split:, split:] = dense.gram
        moment = np.concatenate([table_moment, dense.moment])

        # These have the tabulated columns first, so the model's order must be restored.
        order = self._order
        if self._is_interleaved:
            gram = gram.take(order, axis=0).take(order, axis=1)
        return gram, moment[order]

    def _dense_sums(self, y: Array, weights: Array) -> "_DenseSums":
        """Return the sums that involve the dense columns, in one pass over the rows."""
        codes = self._codes
        sums = _DenseSums(self._dense.size, self._n_codes)
        for rows, (matrix,) in self._dense if self._dense.size else ():
            if weights[rows].all():
                sums.add(matrix, y[rows], weights[rows], codes[rows])
                continue

            within_block = np.flatnonzero(weights[rows] > 0)
            if within_block.size:
                used = rows.start + within_block
                matrix = matrix.take(within_block, axis=1)
                sums.add(matrix, y[used], weights[used], codes[used])
        return sums


class _DenseSums:
    """Running sums over the rows, for the dense columns ``X`` of a `SplitDesign`.

    ``gram`` is ``X'WX`` and ``moment`` is ``X'Wy``. ``by_code``, ``(codes, columns)``, has the
    weighted sum of the rows of ``X`` that have each code.
    """

    def __init__(self, size: int, n_codes: int) -> None:
        self.gram = np.zeros((size, size))
        self.moment = np.zeros(size)
        self.by_code = np.zeros((n_codes, size))

    def add(self, matrix: Array, y: Array, weights: Array, codes: Array) -> None:
        """Add a block of ``b`` rows. ``matrix`` is ``(columns, b)``, and the others ``(b,)``."""
        if (weights == 1).all():
            self.gram += matrix @ matrix.T
        else:
            self.gram += linalg.weighted_product(matrix, weights, matrix)
        self.moment += np.dot(matrix, weights * y)

        n_codes = len(self.by_code)
        if n_codes == 1:
            # The table is the intercept alone, which needs no transposed copy of the matrix.
            self.by_code += np.dot(matrix, weights)
        else:
            # Each column of this sparse matrix holds one row's weight, at that row's code.
            n_rows = len(weights)
            column_starts = np.arange(n_rows + 1)
            membership = sparse.csc_array((weights, codes, column_starts), shape=(n_codes, n_rows))
            for start in range(0, len(matrix), _STRIP):
                strip = slice(start, start + _STRIP)
                self.by_code[:, strip] += membership @ matrix[strip].T


def refit_without(
    whole: LeastSquares, left_out: tuple[Array, Array], penalties: Array, solution: Solution
) -> Array:
    """Return the coefficients, ``(p,)``, of the fit without some rows.

    ``left_out`` has those rows' ``X'WX`` and ``X'Wy``. The smoothing parameters, and the aliased
    coefficients, are those of the ``solution`` on all rows.
    """
    left_out_gram, left_out_moment = left_out
    kept = ~solution.aliased
    penalty = np.exp(solution.log_smoothing) @ penalties
    gram = whole.gram - (1 - _LEFT_OUT_WEIGHT) * left_out_gram
    if not kept.all():
        gram = gram[np.ix_(kept, kept)]
    moment = whole.moment - left_out_moment

    factor = linalg.penalised_cholesky(gram, penalty[kept])
    if factor is None:
        raise ValueError("a cross-fitting fold leaves too few rows to fit the mean")
    coef = whole.origin.copy()
    coef[kept] += linalg.solve(factor, moment[kept])
    return coef
