"""The likelihood of the means and the covariance together.

With residuals ``r = y - mean``, equation ``j`` has the error ``e[j] = (T @ r)[j]`` and the log
variance ``h[j]``. A row's squared Mahalanobis distance is the sum of ``exp(-h[j]) * e[j] ** 2``.
A Student-t is a Gaussian whose precision is multiplied, in each row, by a latent variable.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from skmvgam._solver.likelihood import BlockedDesigns
from skmvgam._solver.linalg import weighted_product
from skmvgam._solver.objective import Design, Expansion
from skmvgam._utils.arrays import Array

# A block of rows costs a product for each pair of designs, so blocks should not be small.
_MIN_BLOCK_ROWS = 2048


@dataclass(frozen=True)
class _Block:
    """The model on a block of ``b`` rows. Arrays are ``(d, b)``, unless noted."""

    #: The transposed model matrix of each design.
    matrices: list[Array]
    #: The row weights, ``(b,)``.
    weights: Array
    observed: Array
    residuals: Array
    #: The unit lower triangular factor T, ``(d, d, b)``.
    t: Array
    #: T times the residuals.
    errors: Array
    #: This and the next two are zero for an equation that is not observed.
    log_variance: Array
    precision: Array
    #: The squared standardised errors.
    squares: Array

    def distance(self) -> Array:
        """Return each row's squared Mahalanobis distance, ``(b,)``."""
        return self.squares.sum(axis=0)

    def dimension(self) -> Array:
        """Return the number of observed equations in each row, ``(b,)``."""
        return self.observed.sum(axis=0)

    def distance_scores(self) -> list[Array]:
        """Return minus half the derivative of `distance` in each predictor, each ``(b,)``."""
        weighted_errors = self.precision * self.errors
        mean_scores = np.einsum("jkb,jb->kb", self.t, weighted_errors)
        scores = list(mean_scores)
        for j, squares in enumerate(self.squares):
            element_scores = -weighted_errors[j] * self.residuals[:j]
            scores.extend(element_scores)
            scores.append(squares / 2)
        return scores


class JointLikelihood:
    """A multivariate Gaussian or, once ``df`` is set, Student-t. Constant terms are left out.

    ``y`` and ``observed`` are ``(d, n)``, and equation ``j`` counts where ``observed[j]`` is true.
    The designs and their offsets are those of the ``d`` means, and then, for each equation, of its
    elements of T and its log variance. ``floors``, ``(d,)``, are added to the squared errors.
    """

    n_profiled: float | None = None

    def __init__(
        self,
        y: Array,
        observed: Array,
        designs: Sequence[Design],
        offsets: Sequence[Array | float],
        weights: Array,
        floors: Array,
    ) -> None:
        """Keep the data, and find each equation's place among the designs."""
        self._y = y
        self._observed = observed
        self._weights = weights
        self._floors = floors
        self._offsets = [np.broadcast_to(offset, weights.shape) for offset in offsets]
        self._designs = BlockedDesigns(designs, len(weights), min_rows=_MIN_BLOCK_ROWS)
        self.n_rows = float(weights.sum())
        self.df: float | None = None

        # After the d means come each equation's designs: j elements of T, then a log variance.
        d = len(y)
        self._first_design = []
        self._variance_design = []
        first = d
        for j in range(d):
            self._first_design.append(first)
            self._variance_design.append(first + j)
            first += j + 1

    def squares(self, coef: Array) -> Array:
        """Return the squared standardised errors, ``(d, n)``."""
        return np.hstack([block.squares for block in self._blocks(coef)])

    def value(self, coef: Array) -> float:
        return sum(self._log_likelihood(block) for block in self._blocks(coef))

    def slope(self, coef: Array) -> tuple[float, Array]:
        return self._accumulate(coef, expected=True, hessian=None)

    def expand(self, coef: Array, expected: bool) -> Expansion:
        """Return the expansion at ``coef``, with the expected or the observed Hessian."""
        size = len(coef)
        hessian = np.zeros((size, size))
        value, gradient = self._accumulate(coef, expected, hessian)
        # Only the upper triangle is complete, so it is mirrored.
        hessian = np.triu(hessian)
        hessian += np.triu(hessian, 1).T
        return Expansion(coef, value, gradient, hessian)

    def _blocks(self, coef: Array) -> Iterator[_Block]:
        for rows, matrices in self._designs:
            yield self._evaluate(rows, matrices, coef)

    def _evaluate(self, rows: slice, matrices: list[Array], coef: Array) -> _Block:
        """Return the model on one block of rows, at these coefficients."""
        eta = self._designs.products(rows, matrices, coef)
        eta += [offset[rows] for offset in self._offsets]

        d = len(self._y)
        means = eta[:d]
        observed = self._observed[:, rows]
        y = self._y[:, rows]
        residuals = np.where(observed, y - means, 0)

        t = np.zeros((d, *residuals.shape))
        for j, first in enumerate(self._first_design):
            t[j, :j] = eta[first : first + j]
            t[j, j] = 1
        errors = np.einsum("jkb,kb->jb", t, residuals)

        log_variance = eta[self._variance_design]
        precision = np.exp(-log_variance) * observed
        floors = self._floors[:, None]
        squares = (errors**2 + floors) * precision
        return _Block(
            matrices=matrices,
            weights=self._weights[rows],
            observed=observed,
            residuals=residuals,
            t=t,
            errors=errors,
            log_variance=log_variance * observed,
            precision=precision,
            squares=squares,
        )

    def _log_likelihood(self, block: _Block) -> float:
        """Return the weighted sum of a block's log densities."""
        if self.df is None:
            deviance = block.distance()
        else:
            df_plus_dimension = self.df + block.dimension()
            deviance = df_plus_dimension * np.log1p(block.distance() / self.df)
        log_determinant = block.log_variance.sum(axis=0)
        log_density = -(log_determinant + deviance) / 2
        return float(block.weights @ log_density)

    def _em_weights(self, block: _Block) -> Array:
        """Return the row weights, times the posterior means of a t's latent precisions."""
        if self.df is None:
            return block.weights
        df_plus_dimension = self.df + block.dimension()
        df_plus_distance = self.df + block.distance()
        return block.weights * df_plus_dimension / df_plus_distance

    def _accumulate(
        self, coef: Array, expected: bool, hessian: Array | None
    ) -> tuple[float, Array]:
        """Return the value and the gradient, and add to the upper triangle of any ``hessian``."""
        total = 0.0
        gradient = np.zeros(len(coef))
        for block in self._blocks(coef):
            total += self._log_likelihood(block)
            em_weights = self._em_weights(block)
            distance_scores = block.distance_scores()
            self._add_gradient(gradient, block, em_weights, distance_scores)
            if hessian is None:
                continue

            # These two steps give the curvature with a t's latent precisions held fixed.
            self._add_mean_curvature(hessian, block, em_weights)
            for j in range(len(self._y)):
                self._add_equation_curvature(hessian, block, em_weights, j, expected)

            if self.df is not None and not expected:
                _subtract_weight_curvature(hessian, block, em_weights, distance_scores, self.df)
        return total, gradient

    def _add_gradient(
        self, gradient: Array, block: _Block, em_weights: Array, distance_scores: list[Array]
    ) -> None:
        """Add a block's part of the gradient, in place."""
        scores = [em_weights * score for score in distance_scores]
        # The log variances also enter through the log determinant.
        for j, design in enumerate(self._variance_design):
            scores[design] -= block.weights * block.observed[j] / 2
        slices = self._designs.slices
        for at, matrix, score in zip(slices, block.matrices, scores, strict=True):
            gradient[at] += np.dot(matrix, score)

    def _add_mean_curvature(self, hessian: Array, block: _Block, em_weights: Array) -> None:
        """Add the curvature between each pair of means, in place."""
        # Each row's inverse covariance is T' diag(precision) T. This is weighted, (d, d, b).
        precision = block.precision * em_weights
        inverse_covariance = np.einsum("jkb,jlb->klb", block.t * precision[:, None], block.t)

        d = len(self._y)
        at = self._designs.slices
        matrices = block.matrices
        for k in range(d):
            for m in range(k, d):
                weights = inverse_covariance[k, m]
                product = weighted_product(matrices[k], weights, matrices[m])
                hessian[at[k], at[m]] += product

    def _add_equation_curvature(
        self, hessian: Array, block: _Block, em_weights: Array, j: int, expected: bool
    ) -> None:
        """Add the curvature in equation ``j``'s coefficients and with the means, in place."""
        at = self._designs.slices
        matrices = block.matrices
        first = self._first_design[j]
        variance = matrices[first + j]
        at_variance = at[first + j]
        at_t = slice(at[first].start, at_variance.start)

        # The error's derivative in the coefficients of T[j, k] is their basis times residual k.
        # The empty matrix gives the first equation, which has no elements, the right shape.
        elements = [matrices[first + k] * block.residuals[k] for k in range(j)]
        regressors = np.vstack([variance[:0], *elements])
        precision = block.precision[j]
        weighted_precision = em_weights * precision
        hessian[at_t, at_t] += weighted_product(regressors, weighted_precision, regressors)

        if expected:
            # A squared standardised error, times its latent precision, has expectation one.
            curvature = block.weights * block.observed[j] / 2
        else:
            curvature = em_weights * block.squares[j] / 2
        hessian[at_variance, at_variance] += weighted_product(variance, curvature, variance)

        # The other blocks have expectation zero.
        if expected:
            return
        weighted_error = precision * block.errors[j]
        error_score = em_weights * weighted_error
        hessian[at_t, at_variance] -= weighted_product(regressors, error_score, variance)

        # The error depends on means 0 to j, with derivative -T[j, k] in mean k.
        for k in range(j + 1):
            mean = matrices[k]
            at_mean = at[k]
            loading = em_weights * block.t[j, k]
            with_variance = weighted_product(mean, loading * weighted_error, variance)
            hessian[at_mean, at_variance] += with_variance
            with_t = weighted_product(mean, loading * precision, regressors)
            hessian[at_mean, at_t] -= with_t
            if k < j:
                # The regressors of T[j, k] themselves depend on mean k.
                element = first + k
                with_element = weighted_product(mean, error_score, matrices[element])
                hessian[at_mean, at[element]] -= with_element


def _subtract_weight_curvature(
    hessian: Array, block: _Block, em_weights: Array, distance_scores: list[Array], df: float
) -> None:
    """Take off, in place, the curvature that a t loses because its weights fall with the distance.

    Each row takes off the outer product of its `distance_scores` in the coefficients, times
    ``2 * em_weight / (df + distance)``.
    """
    df_plus_distance = df + block.distance()
    root = np.sqrt(2 * em_weights / df_plus_distance)
    pairs = zip(block.matrices, distance_scores, strict=True)
    row_scores = np.vstack([matrix * (root * score) for matrix, score in pairs])
    hessian -= row_scores @ row_scores.T
