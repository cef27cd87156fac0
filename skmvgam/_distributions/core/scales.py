"""Covariance (or scale) matrices for ``n`` rows, if possible without an ``(n, d, d)`` array.

Throughout, a leading axis of length one stands for every row.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmvgam._distributions.core.base import NoDensityError
from skmvgam._solver.linalg import any_root
from skmvgam._utils.arrays import Array, row_blocks, take_rows

# A squared pivot below this share of its variance is rounding error.
_SINGULAR = 1e-24


def dependent_responses() -> NoDensityError:
    return NoDensityError(
        "The joint density does not exist: these responses or aggregates are linearly "
        "dependent, like a total beside its parts. Select an independent set."
    )


class Scale(ABC):
    """A positive semi-definite ``(d, d)`` matrix for each row."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """Rows stored (one, if the matrix is constant), and responses."""

    @abstractmethod
    def take(self, rows: Any) -> "Scale": ...

    @abstractmethod
    def root(self) -> Array:
        """Square roots ``R``, with ``R @ R.T`` the matrix. For a block of rows at a time."""

    @abstractmethod
    def whiten(self, residuals: Array) -> tuple[Array, Array]:
        """Squared Mahalanobis distances, and half the log determinants."""

    @abstractmethod
    def times(self, factors: Array) -> "Scale":
        """The scale after multiplying the responses by ``factors``, ``(n, d)``."""

    def roots(self) -> Iterator[Array]:
        n, d = self.shape
        for rows in list(row_blocks(n, 4 * d * d)) or [slice(0, 0)]:
            yield self.take(rows).root()

    def diagonal(self) -> Array:
        return np.concatenate([np.einsum("njk,njk->nj", root, root) for root in self.roots()])

    def matrices(self, n_rows: int) -> Array:
        out, start = np.empty((n_rows, self.shape[1], self.shape[1])), 0
        for root in self.roots():
            stop = n_rows if self.shape[0] == 1 else start + len(root)
            out[start:stop], start = root @ root.transpose(0, 2, 1), stop
        return out

    def linear(self, matrix: Array) -> "TriangularScale":
        """The scale of ``matrix @ y``. A QR factorisation avoids squaring the condition number."""
        parts = []
        for root in self.roots():
            lower = np.swapaxes(np.linalg.qr((matrix @ root).transpose(0, 2, 1), mode="r"), 1, 2)
            parts.append(np.pad(lower, ((0, 0), (0, 0), (0, len(matrix) - lower.shape[2]))))
        return TriangularScale(np.concatenate(parts))


@dataclass(frozen=True, eq=False)
class TriangularScale(Scale):
    """Stored as lower triangular square roots, which may be singular."""

    lower: Array

    @classmethod
    def of_covariance(cls, covariance: Array) -> "TriangularScale":
        return cls(np.swapaxes(np.linalg.qr(any_root(covariance).swapaxes(1, 2), mode="r"), 1, 2))

    @classmethod
    def stack(cls, scales: Sequence[Scale], lengths: Sequence[int]) -> "TriangularScale":
        d = scales[0].shape[1]
        lowers = [(s if isinstance(s, cls) else s.linear(np.eye(d))).lower for s in scales]
        pairs = zip(lowers, lengths, strict=True)
        return cls(np.concatenate([np.broadcast_to(lower, (n, d, d)) for lower, n in pairs]))

    @property
    def shape(self) -> tuple[int, int]:
        return self.lower.shape[0], self.lower.shape[1]

    def take(self, rows: Any) -> "TriangularScale":
        return TriangularScale(take_rows(self.lower, rows))

    def root(self) -> Array:
        return self.lower

    def times(self, factors: Array) -> "TriangularScale":
        return TriangularScale(factors[:, :, None] * self.lower)

    def solve(self, residuals: Array) -> Array:
        pivots = np.einsum("njj->nj", self.lower)
        if (pivots**2 <= _SINGULAR * self.diagonal()).any():
            raise dependent_responses()
        solved = np.empty(residuals.shape)
        for j in range(self.shape[1]):
            known = (self.lower[:, j, :j] * solved[:, :j]).sum(axis=1)
            solved[:, j] = (residuals[:, j] - known) / pivots[:, j]
        return solved

    def whiten(self, residuals: Array) -> tuple[Array, Array]:
        distance = (self.solve(residuals) ** 2).sum(axis=1)
        return distance, np.log(np.abs(np.einsum("njj->nj", self.lower))).sum(axis=1)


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
        lengths = {len(self.log_variance), len(self.varying_t), len(self.factors)} - {1}
        return (lengths.pop() if lengths else 1), len(self.order)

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
        d = len(self.order)
        t = np.tile(self.constant_t, (len(self.varying_t), 1, 1))
        t[:, self.varying_at[:, 0], self.varying_at[:, 1]] = self.varying_t
        inverse = np.tile(np.eye(d), (len(t), 1, 1))
        for j in range(1, d):
            inverse[:, j, :j] = -(t[:, j : j + 1, :j] @ inverse[:, :j, :j])[:, 0]
        return inverse

    def root(self) -> Array:
        inverse = self.inverse_t()[:, np.argsort(self.order)]
        return inverse * np.exp(self.log_variance / 2)[:, None, :] * self.factors[:, :, None]

    def diagonal(self) -> Array:
        if len(self.varying_t) != 1:
            return super().diagonal()
        squares = self.inverse_t()[0, np.argsort(self.order)] ** 2
        return np.exp(self.log_variance) @ squares.T * self.factors**2

    def whiten(self, residuals: Array) -> tuple[Array, Array]:
        ordered = (residuals / self.factors)[:, self.order]
        errors = ordered @ self.constant_t.T
        for (j, k), values in zip(self.varying_at, self.varying_t.T, strict=True):
            errors[:, j] += values * ordered[:, k]
        distance = (errors**2 * np.exp(-self.log_variance)).sum(axis=1)
        return distance, (self.log_variance / 2 + np.log(np.abs(self.factors))).sum(axis=1)
