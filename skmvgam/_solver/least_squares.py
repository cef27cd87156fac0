"""The Gaussian mean: the rows are read once, and everything else works on their cross-products."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skmvgam._solver import linalg
from skmvgam._solver.likelihood import BlockedDesigns
from skmvgam._solver.objective import Design, Expansion
from skmvgam._solver.solver import Solution
from skmvgam._utils.arrays import Array

# Rows that a fold leaves out keep this much of their weight, with a target of zero. A level that
# only they contain is then predicted by the overall mean, rather than making the system singular.
_TRACE = 1e-8


@dataclass(frozen=True)
class LeastSquares:
    """Minus half the weighted residual sum of squares, from ``X'WX``, ``X'Wy`` and ``y'Wy``.

    ``y`` is measured from the fit at the coefficients ``origin``, which keeps the sums accurate
    for a response that lies far from zero.
    """

    gram: Array
    moment: Array
    squares: float
    origin: Array
    n_rows: float

    @property
    def n_profiled(self) -> float:
        return self.n_rows

    def value(self, coef: Array) -> float:
        return self.slope(coef)[0]

    def slope(self, coef: Array) -> tuple[float, Array]:
        shift = coef - self.origin
        gradient = self.moment - self.gram @ shift
        return float(shift @ (self.moment + gradient) - self.squares) / 2, gradient

    def expand(self, coef: Array, expected: bool) -> Expansion:
        return Expansion(coef, *self.slope(coef), self.gram)


class SplitDesign:
    """A model matrix in two parts: columns with few distinct rows, and the others.

    Calendar terms, factor-``by`` smooths above all, are most of a demand model's columns. Held as
    a small ``table`` and a code for each row, their cross-products cost next to nothing.
    """

    def __init__(self, table: Array, codes: Array, tabulated: Array, dense: Design) -> None:
        self._table, self._codes = table, codes  # (columns, distinct rows) and (n,)
        self._tabulated = tabulated  # (p,), which columns the table holds
        self._dense = BlockedDesigns([dense], len(codes))

    def dot(self, coefs: Array) -> Array:
        """The model matrix times each of ``coefs``, ``(m, p)``: ``(m, n)``."""
        out = (coefs[:, self._tabulated] @ self._table)[:, self._codes]
        for rows, (matrix,) in self._dense:
            out[:, rows] += coefs[:, ~self._tabulated] @ matrix
        return out

    def products(self, y: Array, weights: Array) -> tuple[Array, Array]:
        """``X'WX`` and ``X'Wy``. Rows of weight zero cost nothing."""
        size, groups = self._dense.size, self._table.shape[1]
        dense_gram, dense_moment = np.zeros((size, size)), np.zeros(size)
        group_sums = np.zeros((groups, size))
        for rows, (matrix,) in self._dense:
            w, codes, target = weights[rows], self._codes[rows], y[rows]
            if not w.all():
                used = np.flatnonzero(w)
                if not used.size:
                    continue
                matrix, w, codes, target = matrix.take(used, 1), w[used], codes[used], target[used]
            dense_gram += (
                matrix @ matrix.T if (w == 1).all() else linalg.weighted_product(matrix, w, matrix)
            )
            dense_moment += np.dot(matrix, w * target)
            if groups == 1:  # the intercept alone, which needs no transposed copy
                group_sums += np.dot(matrix, w)
                continue
            members = sparse.csc_array((w, codes, np.arange(len(w) + 1)), shape=(groups, len(w)))
            group_sums += members @ matrix.T
        counts = np.bincount(self._codes, weights, groups)
        cross = self._table @ group_sums
        table_gram = linalg.weighted_product(self._table, counts, self._table)
        gram = np.block([[table_gram, cross], [cross.T, dense_gram]])
        table_moment = self._table @ np.bincount(self._codes, weights * y, groups)
        order = np.argsort(np.argsort(~self._tabulated, kind="stable"))
        return gram[order][:, order], np.concatenate([table_moment, dense_moment])[order]


def refit_without(
    whole: LeastSquares, left_out: tuple[Array, Array], penalties: Array, solution: Solution
) -> Array:
    """Coefficients without some rows, given their products, at the same smoothing parameters."""
    kept = ~solution.aliased
    penalty = (np.exp(solution.log_smoothing) @ penalties)[kept]
    gram = (whole.gram - (1 - _TRACE) * left_out[0])[kept][:, kept]
    factor = linalg.penalised_cholesky(gram, penalty)
    if factor is None:
        raise ValueError("a cross-fitting fold leaves too few rows to fit the mean")
    coef = whole.origin.copy()
    coef[kept] += linalg.solve(factor, (whole.moment - left_out[1])[kept])
    return coef
