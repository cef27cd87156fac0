"""How many rows each fitted value of a predictor rests on."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import solve_triangular

from skmvgam._input.table import Table
from skmvgam._solver.likelihood import BlockedDesigns
from skmvgam._solver.linalg import weighted_product
from skmvgam._solver.smoothing import balanced_log_smoothing
from skmvgam._terms.formula.design import design_of
from skmvgam._terms.formula.terms import Predictor
from skmvgam._utils.arrays import TINY, Array, row_blocks

#: No fitted value is asked to rest on more rows than this.
MOST_ROWS = 600.0
_RIDGE = 1e-9  # of the diagonal, for columns that are aliased


class Support:
    """A predictor's design, as a linear smoother whose penalties weigh as much as the data.

    A row's leverage is one over the number of rows that its fitted value rests on. ``thin`` has the
    positions of the rows that might ever be short of them, and ``leverage`` has theirs.
    """

    def __init__(self, predictor: Predictor, table: Table) -> None:
        self.weights = table.weights
        self._design = design_of(predictor, table)
        gram, sums = np.zeros((predictor.size,) * 2), np.zeros(predictor.size)
        for rows, x in self._blocks():
            gram += weighted_product(x, self.weights[rows], x)
            sums += np.dot(x, self.weights[rows])
        self._means = sums / self.weights.sum()
        penalty = _RIDGE * gram.diagonal() + TINY
        for term, at in zip(predictor.terms, predictor.slices(), strict=True):
            if term.n_penalties:
                own = term.penalties()
                penalty[at] += np.exp(balanced_log_smoothing(gram[at, at], own)) @ own
        factor = np.linalg.cholesky(gram + np.diag(penalty))
        self._whiten = solve_triangular(factor, np.eye(len(gram)), lower=True)
        leverage = np.concatenate(
            [np.square(np.dot(self._whiten, x)).sum(axis=0) for _, x in self._blocks()]
        )
        self.thin = np.flatnonzero(leverage * MOST_ROWS > 1)
        self.leverage = leverage[self.thin]

    @classmethod
    def of(
        cls, predictor: Predictor, table: Table, even_constant: bool = False
    ) -> "Support | None":
        """None for a predictor that cannot vary. Many predictors share the same terms."""
        if predictor.size <= predictor.has_intercept and not (even_constant and predictor.size):
            return None
        return table.remember(("support", predictor.terms), lambda: cls(predictor, table))

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        for rows in row_blocks(len(self.weights), self._design.size):
            yield rows, self._design.block(rows)

    def smoother(self) -> Callable[[Array], Array]:
        """A quick pilot fit. The design is kept for as long as the function is."""
        blocks = BlockedDesigns([self._design], len(self.weights))

        def smooth(values: Array) -> Array:
            centre = np.average(values, weights=self.weights)
            weighted = self.weights * (values - centre)
            coef = self._whiten.T @ (
                self._whiten @ sum(np.dot(x, weighted[rows]) for rows, (x,) in blocks)
            )
            return centre + np.concatenate([coef @ x for _, (x,) in blocks])

        return smooth

    def products(self, weights: Array, values: Array, about_zero: bool) -> tuple[Array, Array]:
        """``X'WX`` and ``X'Wy`` over the thin rows, with ``X`` taken from its mean or from zero."""
        spread, origin = np.zeros((2, len(self.weights))), self._means[:, None] * (not about_zero)
        spread[:, self.thin] = weights, values
        gram, moment = np.zeros(self._whiten.shape), np.zeros(len(self._whiten))
        for rows, x in self._blocks():
            if len(used := np.flatnonzero(spread[0, rows])):
                centred, (w, y) = x[:, used] - origin, spread[:, rows][:, used]
                gram += weighted_product(centred, w, centred)
                moment += np.dot(centred, w * y)
        return gram, moment
