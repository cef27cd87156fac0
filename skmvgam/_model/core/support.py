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
# This share is added to the diagonal of X'WX, for columns that are aliased.
_RIDGE = 1e-9


def _balanced_penalty(predictor: Predictor, gram: Array) -> Array:
    """Return the diagonal, ``(p,)``, of a penalty that weighs as much as ``gram = X'WX``."""
    total = _RIDGE * gram.diagonal() + TINY
    for term, at in zip(predictor.terms, predictor.slices(), strict=True):
        if term.n_penalties:
            penalties = term.penalties()
            log_smoothing = balanced_log_smoothing(gram[at, at], penalties)
            total[at] += np.exp(log_smoothing) @ penalties
    return total


class Support:
    """A predictor's design, as a linear smoother whose penalties weigh as much as the data.

    The leverage of a row ``x`` is ``x' (X'WX + S)^-1 x``, where ``S`` is the penalty. It is one
    over the number of rows that the fitted value rests on. A row is *thin* if that number is below
    `MOST_ROWS`. ``thin`` has the positions of those rows, and ``leverage`` has their leverages.
    """

    def __init__(self, predictor: Predictor, table: Table) -> None:
        """Pass over the rows twice: for the cross-products, and then for the leverages."""
        self.weights = table.weights
        self._design = design_of(predictor, table)

        size = predictor.size
        gram = np.zeros((size, size))
        sums = np.zeros(size)
        for rows, x in self._blocks():
            weights = self.weights[rows]
            gram += weighted_product(x, weights, x)
            sums += np.dot(x, weights)
        self._column_means = sums / self.weights.sum()

        # With L L' = X'WX + S, the whitening matrix is the inverse of L.
        penalty = _balanced_penalty(predictor, gram)
        factor = np.linalg.cholesky(gram + np.diag(penalty))
        self._whitening = solve_triangular(factor, np.eye(size), lower=True)

        leverage = self._leverages()
        is_thin = leverage * MOST_ROWS > 1
        self.thin = np.flatnonzero(is_thin)
        self.leverage = leverage[self.thin]

    @classmethod
    def of(
        cls, predictor: Predictor, table: Table, even_constant: bool = False
    ) -> "Support | None":
        """Return the predictor's support, or None if it has no coefficient but an intercept.

        With ``even_constant``, an intercept is enough. The table keeps the result, since many
        predictors have the same terms.
        """
        n_ignored = 1 if predictor.has_intercept and not even_constant else 0
        if predictor.size <= n_ignored:
            return None
        key = ("support", predictor.terms)
        return table.remember(key, lambda: cls(predictor, table))

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        """Yield each block of ``m`` rows, with its transposed model matrix ``(p, m)``."""
        n_rows = len(self.weights)
        for rows in row_blocks(n_rows, self._design.size):
            yield rows, self._design.block(rows)

    def _leverages(self) -> Array:
        """Return the leverage of every row, ``(n,)``."""
        leverages = []
        for _, x in self._blocks():
            squares = np.square(np.dot(self._whitening, x))
            leverages.append(squares.sum(axis=0))
        return np.concatenate(leverages)

    def smoother(self) -> Callable[[Array], Array]:
        """Return a function that takes values ``(n,)`` to a quick preliminary fit of them.

        The model matrix is kept for as long as the function is.
        """
        n_rows = len(self.weights)
        blocks = BlockedDesigns([self._design], n_rows)

        def smooth(values: Array) -> Array:
            """Return the fitted values, ``(n,)``, of a penalised regression about the mean."""
            centre = np.average(values, weights=self.weights)
            weighted = self.weights * (values - centre)
            moment = sum(np.dot(x, weighted[rows]) for rows, (x,) in blocks)
            whitened = self._whitening @ moment
            coef = self._whitening.T @ whitened
            fitted = [coef @ x for _, (x,) in blocks]
            return centre + np.concatenate(fitted)

        return smooth

    def products(self, weights: Array, values: Array, about_zero: bool) -> tuple[Array, Array]:
        """Return ``X'WX``, ``(p, p)``, and ``X'Wy``, ``(p,)``, over the thin rows.

        ``weights`` and ``values`` have an element for each thin row. The columns of ``X`` are
        centred on their means over all rows, unless ``about_zero``.
        """
        n_rows = len(self.weights)
        all_weights = np.zeros(n_rows)
        all_weights[self.thin] = weights
        all_values = np.zeros(n_rows)
        all_values[self.thin] = values

        size = len(self._whitening)
        origin = np.zeros(size) if about_zero else self._column_means
        gram = np.zeros((size, size))
        moment = np.zeros(size)
        for rows, x in self._blocks():
            used = np.flatnonzero(all_weights[rows])
            if not len(used):
                continue
            centred = x[:, used] - origin[:, None]
            w = all_weights[rows][used]
            y = all_values[rows][used]
            gram += weighted_product(centred, w, centred)
            moment += np.dot(centred, w * y)
        return gram, moment
