"""The likelihood of the means and the covariance together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skmvgam._solver.likelihood import BlockedDesigns
from skmvgam._solver.linalg import weighted_product
from skmvgam._solver.objective import Design, Expansion
from skmvgam._utils.arrays import Array


@dataclass(frozen=True)
class _State:
    """The model on a block of ``b`` rows."""

    residuals: Array  # (d, b)
    t: Array  # (d, d, b), the unit lower triangular factor
    errors: Array  # (d, b), T times the residuals
    log_variance: Array  # (d, b)
    precision: Array  # (d, b), zero for an equation that is not observed
    squares: Array  # (d, b), standardised errors

    def pulls(self) -> list[Array]:
        """Minus half the gradient of the squared distance, in each predictor."""
        pull = self.precision * self.errors
        pulls = list(np.einsum("jkb,jb->kb", self.t, pull))
        for j, squares in enumerate(self.squares):
            pulls += [*(-pull[j] * self.residuals[:j]), squares / 2]
        return pulls


class JointLikelihood:
    """Multivariate Gaussian or, given ``df``, Student-t. Constant terms are left out.

    The designs are the ``d`` means, then for each equation its elements of T and its log
    variance. Equation ``j`` counts where ``observed[j]`` is true.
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
        self._y, self._observed, self._weights, self._floors = y, observed, weights, floors
        self._offsets = [np.broadcast_to(offset, weights.shape) for offset in offsets]
        self._designs = BlockedDesigns(designs, len(weights), min_rows=2048)
        d, self.n_rows = len(y), float(weights.sum())
        self._first = [d + j * (j + 1) // 2 for j in range(d)]  # each equation's first design
        self.df: float | None = None

    def _state(self, rows: slice, matrices: list[Array], coef: Array) -> _State:
        d = len(self._y)
        eta = self._designs.products(rows, matrices, coef)
        eta += [offset[rows] for offset in self._offsets]
        observed = self._observed[:, rows]
        residuals = np.where(observed, self._y[:, rows] - eta[:d], 0)
        t = np.zeros((d, *residuals.shape))
        for j, first in enumerate(self._first):
            t[j, :j], t[j, j] = eta[first : first + j], 1
        log_variance = eta[[first + j for j, first in enumerate(self._first)]]
        errors = np.einsum("jkb,kb->jb", t, residuals)
        precision = np.exp(-log_variance) * observed
        squares = (errors**2 + self._floors[:, None]) * precision
        return _State(residuals, t, errors, log_variance * observed, precision, squares)

    def squares(self, coef: Array) -> Array:
        """Squared standardised errors, ``(d, n)``."""
        return np.hstack([self._state(*block, coef).squares for block in self._designs])

    def _log_density(self, state: _State, rows: slice) -> Array:
        distance = state.squares.sum(axis=0)
        if self.df is not None:
            dimension = self._observed[:, rows].sum(axis=0)
            distance = (self.df + dimension) * np.log1p(distance / self.df)
        return -(state.log_variance.sum(axis=0) + distance) / 2

    def value(self, coef: Array) -> float:
        return sum(
            float(self._weights[rows] @ self._log_density(self._state(rows, matrices, coef), rows))
            for rows, matrices in self._designs
        )

    def _accumulate(
        self, coef: Array, expected: bool, hessian: Array | None
    ) -> tuple[float, Array]:
        at, total, gradient = self._designs.slices, 0.0, np.zeros(len(coef))
        for rows, matrices in self._designs:
            state, weights = self._state(rows, matrices, coef), self._weights[rows]
            total += weights @ self._log_density(state, rows)
            latent, pulls = self._latent(state, rows), state.pulls()
            scores = [latent * values for values in pulls]
            for j, first in enumerate(self._first):
                scores[first + j] -= weights * self._observed[j, rows] / 2
            for a, score in enumerate(scores):
                gradient[at[a]] += np.dot(matrices[a], score)
            if hessian is not None:
                self._add_curvature(rows, matrices, state, expected, hessian)
            if hessian is not None and self.df is not None and not expected:
                root = np.sqrt(2 * latent / (self.df + state.squares.sum(axis=0)))
                outer = np.vstack([x * (root * p) for x, p in zip(matrices, pulls, strict=True)])
                hessian -= outer @ outer.T
        return float(total), gradient

    def slope(self, coef: Array) -> tuple[float, Array]:
        return self._accumulate(coef, True, None)

    def expand(self, coef: Array, expected: bool) -> Expansion:
        hessian = np.zeros((len(coef), len(coef)))
        value, gradient = self._accumulate(coef, expected, hessian)
        hessian = np.triu(hessian)
        hessian += np.triu(hessian, 1).T
        return Expansion(coef, value, gradient, hessian)

    def _latent(self, state: _State, rows: slice) -> Array:
        """The row weights, times the t's latent precisions."""
        if self.df is None:
            return self._weights[rows]
        dimension = self._observed[:, rows].sum(axis=0)
        return self._weights[rows] * (self.df + dimension) / (self.df + state.squares.sum(axis=0))

    def _add_curvature(
        self, rows: slice, matrices: list[Array], state: _State, expected: bool, hessian: Array
    ) -> None:
        """Add a block of rows to the Hessian's upper triangle, with the latent precisions fixed."""
        d, at = len(self._y), self._designs.slices
        weights, observed = self._weights[rows], self._observed[:, rows]
        latent, pull = self._latent(state, rows), state.precision * state.errors
        inverse = np.einsum("jkb,jlb->klb", state.t * (state.precision * latent)[:, None], state.t)
        for k in range(d):
            for m in range(k, d):
                hessian[at[k], at[m]] += weighted_product(matrices[k], inverse[k, m], matrices[m])
        for j, first in enumerate(self._first):
            variance, to_variance = matrices[first + j], at[first + j]
            scaled = [matrices[first + k] * state.residuals[k] for k in range(j)]
            regressors = np.vstack([variance[:0], *scaled])
            to_t = slice(at[first].start, to_variance.start)
            strength = latent * state.precision[j]
            hessian[to_t, to_t] += weighted_product(regressors, strength, regressors)
            spreads = weights * observed[j] if expected else latent * state.squares[j]
            hessian[to_variance, to_variance] += weighted_product(variance, spreads / 2, variance)
            if expected:
                continue
            hessian[to_t, to_variance] -= weighted_product(regressors, latent * pull[j], variance)
            for k in range(j + 1):
                mean, through = matrices[k], latent * state.t[j, k]
                hessian[at[k], to_variance] += weighted_product(mean, through * pull[j], variance)
                hessian[at[k], to_t] -= weighted_product(
                    mean, through * state.precision[j], regressors
                )
                if k < j:
                    hessian[at[k], at[first + k]] -= weighted_product(
                        mean, latent * pull[j], matrices[first + k]
                    )
