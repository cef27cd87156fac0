"""Covariance (or scale) matrices for ``n`` rows, if possible without an ``(n, d, d)`` array.

Throughout, a leading axis of length one stands for every row.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmvgam._distributions.core.base import NoDensityError
from skmvgam._distributions.core.matrices import diagonals, transposed, triangular_root
from skmvgam._solver.linalg import any_root
from skmvgam._utils.arrays import Array, row_blocks, take_rows

# A squared pivot below this share of its variance is rounding error.
_SINGULAR = 1e-24


def dependent_responses() -> NoDensityError:
    """Return the error to raise when a singular scale is asked for a density."""
    return NoDensityError(
        "The joint density does not exist: these responses or aggregates are linearly "
        "dependent, like a total beside its parts. Select an independent set."
    )


class Scale(ABC):
    """A positive semi-definite ``(d, d)`` matrix for each row."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of rows stored (one, if the matrix is constant) and of responses."""

    @abstractmethod
    def take(self, rows: Any) -> "Scale":
        """Return the scale of some of the rows."""

    @abstractmethod
    def root(self) -> Array:
        """Return square roots ``R``, ``(n, d, d)``, such that ``R @ R.T`` is the matrix.

        They can be large, so call this for a block of rows at a time.
        """

    @abstractmethod
    def whiten(self, residuals: Array) -> tuple[Array, Array]:
        """Return the squared Mahalanobis distances and half the log determinants, both ``(n,)``."""

    @abstractmethod
    def times(self, factors: Array) -> "Scale":
        """Return the scale after multiplying the responses by ``factors``, ``(n, d)``."""

    def roots(self) -> Iterator[Array]:
        """Yield `root` for one block of rows after another, or one empty block for no rows."""
        n, d = self.shape
        width = 4 * d * d
        blocks = list(row_blocks(n, width))
        if not blocks:
            blocks = [slice(0, 0)]
        for rows in blocks:
            yield self.take(rows).root()

    def diagonal(self) -> Array:
        """Return the diagonals of the matrices, ``(n, d)``."""
        blocks = []
        for root in self.roots():
            blocks.append(np.einsum("njk,njk->nj", root, root))
        return np.concatenate(blocks)

    def matrices(self, n_rows: int) -> Array:
        """Return the matrices as a new array, ``(n_rows, d, d)``. A constant one is repeated."""
        n_stored, d = self.shape
        matrices = np.empty((n_rows, d, d))
        start = 0
        for root in self.roots():
            stop = n_rows if n_stored == 1 else start + len(root)
            matrices[start:stop] = root @ transposed(root)
            start = stop
        return matrices

    def linear(self, matrix: Array) -> "TriangularScale":
        """Return the scale of ``matrix @ y``, for one matrix ``(k, d)``."""
        blocks = []
        for root in self.roots():
            lower = triangular_root(matrix @ root)
            # With more sums than responses, columns of zeros make the roots square.
            n_missing = len(matrix) - lower.shape[2]
            padding = ((0, 0), (0, 0), (0, n_missing))
            blocks.append(np.pad(lower, padding))
        return TriangularScale(np.concatenate(blocks))


@dataclass(frozen=True, eq=False)
class TriangularScale(Scale):
    """A scale that is stored as lower triangular square roots, which may be singular."""

    lower: Array  # (n, d, d)

    @classmethod
    def of_covariance(cls, covariance: Array) -> "TriangularScale":
        """Factorise matrices ``(n, d, d)``, which may be singular."""
        root = any_root(covariance)
        return cls(triangular_root(root))

    @classmethod
    def stack(cls, scales: Sequence[Scale], lengths: Sequence[int]) -> "TriangularScale":
        """Join scales of any class, which stand for these numbers of rows, into one."""
        _, d = scales[0].shape
        blocks = []
        for scale, n in zip(scales, lengths, strict=True):
            if not isinstance(scale, TriangularScale):
                scale = scale.linear(np.eye(d))
            lower = np.broadcast_to(scale.lower, (n, d, d))
            blocks.append(lower)
        return cls(np.concatenate(blocks))

    @property
    def shape(self) -> tuple[int, int]:
        n, d, _ = self.lower.shape
        return n, d

    def take(self, rows: Any) -> "TriangularScale":
        return TriangularScale(take_rows(self.lower, rows))

    def root(self) -> Array:
        return self.lower

    def times(self, factors: Array) -> "TriangularScale":
        lower = factors[:, :, None] * self.lower
        return TriangularScale(lower)

    def solve(self, residuals: Array) -> Array:
        """Return ``inv(lower) @ residuals`` for each row, ``(n, d)``, by forward substitution."""
        pivots = diagonals(self.lower)
        is_singular = pivots**2 <= _SINGULAR * self.diagonal()
        if is_singular.any():
            raise dependent_responses()

        _, d = self.shape
        solved = np.empty(residuals.shape)
        for j in range(d):
            loadings = self.lower[:, j, :j]
            earlier = solved[:, :j]
            explained = (loadings * earlier).sum(axis=1)
            remainder = residuals[:, j] - explained
            solved[:, j] = remainder / pivots[:, j]
        return solved

    def whiten(self, residuals: Array) -> tuple[Array, Array]:
        white = self.solve(residuals)
        distance = (white**2).sum(axis=1)
        pivots = diagonals(self.lower)
        log_pivots = np.log(np.abs(pivots))
        half_log_det = log_pivots.sum(axis=1)
        return distance, half_log_det


@dataclass(frozen=True, eq=False)
class ModifiedCholesky(Scale):
    """``S inv(T) D^2 inv(T)' S``, with ``T`` and ``D`` in Cholesky order and ``S`` diagonal."""

    log_variance: Array  # (n, d), log D^2
    constant_t: Array  # (d, d), unit lower triangular, zero where an element varies
    varying_at: Array  # (m, 2), the row and column of each element of T that varies
    varying_t: Array  # (n, m)
    order: Array  # (d,), the response in each Cholesky position
    factors: Array  # (n, d), the diagonal of S, in the responses' own order

    @property
    def shape(self) -> tuple[int, int]:
        d = len(self.order)
        for part in (self.log_variance, self.varying_t, self.factors):
            if len(part) != 1:
                return len(part), d
        return 1, d

    def take(self, rows: Any) -> "ModifiedCholesky":
        return replace(
            self,
            log_variance=take_rows(self.log_variance, rows),
            varying_t=take_rows(self.varying_t, rows),
            factors=take_rows(self.factors, rows),
        )

    def times(self, factors: Array) -> "ModifiedCholesky":
        return replace(self, factors=self.factors * factors)

    def inverse_t(self) -> Array:
        """Return ``inv(T)`` in Cholesky order, ``(n, d, d)``, by forward substitution."""
        n = len(self.varying_t)
        d = len(self.order)
        t = np.tile(self.constant_t, (n, 1, 1))
        equations, predecessors = self.varying_at.T
        t[:, equations, predecessors] = self.varying_t

        inverse = np.tile(np.eye(d), (n, 1, 1))
        for j in range(1, d):
            equation = t[:, j : j + 1, :j]
            product = equation @ inverse[:, :j, :j]
            inverse[:, j, :j] = -product[:, 0]
        return inverse

    def root(self) -> Array:
        positions = np.argsort(self.order)
        inverse = self.inverse_t()[:, positions]
        innovation_std = np.exp(self.log_variance / 2)
        factors = self.factors[:, :, None]
        return inverse * innovation_std[:, None, :] * factors

    def diagonal(self) -> Array:
        """Return the diagonals, ``(n, d)``. If ``T`` is constant, one product gives them all."""
        if len(self.varying_t) != 1:
            return super().diagonal()
        positions = np.argsort(self.order)
        squares = self.inverse_t()[0, positions] ** 2
        variances = np.exp(self.log_variance) @ squares.T
        return variances * self.factors**2

    def whiten(self, residuals: Array) -> tuple[Array, Array]:
        """Use that the innovations ``T inv(S) residuals`` are uncorrelated, with variances D^2."""
        ordered = (residuals / self.factors)[:, self.order]
        innovations = ordered @ self.constant_t.T
        for (j, k), element in zip(self.varying_at, self.varying_t.T, strict=True):
            innovations[:, j] += element * ordered[:, k]
        precisions = np.exp(-self.log_variance)
        distance = (innovations**2 * precisions).sum(axis=1)

        log_factors = np.log(np.abs(self.factors))
        log_pivots = self.log_variance / 2 + log_factors
        half_log_det = log_pivots.sum(axis=1)
        return distance, half_log_det
