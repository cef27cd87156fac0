"""Dense linear algebra shared by the solver and the smoothing loop.

Sums over many rows use ``np.dot`` throughout the engine. The ``@`` operator keeps the interpreter
lock whenever its result is small, and would make threads take turns. Diagonals are written
through ``np.einsum``'s view, since ``np.fill_diagonal`` leaks its matrix in NumPy 2.4.0.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_solve, lapack

from skmvgam._utils.arrays import TINY, Array, row_blocks

# A column is aliased if earlier ones leave less than this share of its sum of squares.
_ALIAS_TOLERANCE = 1e-10
# Sums over many rows carry about this relative error, so a ridge of that size changes nothing but
# lets a matrix that is definite in theory be factorised.
_JITTER = 1e-13
# A negative eigenvalue this small, relative to the diagonal, does not make a matrix indefinite.
_DEFINITE_TOLERANCE = 1e-9


def cholesky(matrix: Array, diagonal: Array) -> Array | None:
    """Lower Cholesky factor of ``matrix + diag(diagonal)``, or None if it has none."""
    total = matrix.copy()
    np.einsum("jj->j", total)[...] += diagonal
    try:
        factor = np.linalg.cholesky(total)
    except np.linalg.LinAlgError:
        return None
    return factor if np.isfinite(factor.diagonal()).all() else None


def penalised_cholesky(hessian: Array, penalty: Array) -> Array | None:
    """As `cholesky`, with an allowance for the rounding error in ``hessian``."""
    return cholesky(hessian, penalty + _JITTER * hessian.diagonal())


def solve(factor: Array, vector: Array) -> Array:
    return cho_solve((factor.T, False), vector, check_finite=False) if len(vector) else vector


def inverse(factor: Array) -> Array:
    """The inverse of the matrix whose Cholesky factor is given."""
    if not len(factor):
        return factor.copy()
    lower = lapack.dpotri(factor.T, lower=False)[0].T
    full = lower + lower.T
    np.einsum("jj->j", full)[...] = lower.diagonal()
    return full


def is_semidefinite(matrix: Array) -> bool:
    return cholesky(matrix, _DEFINITE_TOLERANCE * np.abs(matrix.diagonal()) + TINY) is not None


def independent_columns(gram: Array) -> Array:
    """Flag the columns that are not combinations of earlier ones, given their cross-products."""
    size = len(gram)
    norms = np.sqrt(np.maximum(gram.diagonal(), TINY))
    scaled = gram / norms / norms[:, None]
    whole = cholesky(scaled, np.zeros(size))
    if whole is not None and (whole.diagonal() ** 2 > _ALIAS_TOLERANCE).all():
        return np.ones(size, dtype=bool)
    factor, keep = np.zeros((size, size)), np.zeros(size, dtype=bool)
    for j in range(size):
        column = scaled[j:, j] - factor[j:, :j] @ factor[j, :j]
        keep[j] = column[0] > _ALIAS_TOLERANCE
        if keep[j]:
            factor[j:, j] = column / np.sqrt(column[0])
    return keep


def weighted_product(left: Array, weight: Array, right: Array) -> Array:
    """``left @ diag(weight) @ right.T``, scaling the smaller side and using symmetry if it can."""
    if left is right and len(left) > 16 and weight.min() >= 0:
        scaled = left * np.sqrt(weight)
        return np.dot(scaled, scaled.T)
    if len(left) <= len(right):
        return np.dot(left * weight, right.T)
    return np.dot(right * weight, left.T).T


def cross_products(columns: Array, weights: Array) -> Array:
    """`weighted_product` of a matrix with itself, a block of rows at a time to spare a copy."""
    total = np.zeros((len(columns), len(columns)))
    for rows in row_blocks(len(weights), len(columns)):
        block = columns[:, rows]
        total += weighted_product(block, weights[rows], block)
    return total


def symmetric_function(matrices: Array, function: Callable[[Array], Array]) -> Array:
    """Apply a function to the eigenvalues of each of a stack of symmetric matrices."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * function(values)[..., None, :] @ vectors.swapaxes(-1, -2)


def symmetric_power(matrices: Array, power: float) -> Array:
    """Of matrices whose largest eigenvalues are about one. It favours no variable."""
    least = _JITTER if power < 0 else 0.0
    return symmetric_function(matrices, lambda values: np.maximum(values, least) ** power)


def symmetric_root(covariance: Array) -> Array:
    """``R = diag(std) @ correlation ** 0.5``, so that ``R @ R.T`` is the covariance.

    It is unique, also for a singular covariance. A root made of eigenvectors is not: their signs,
    and their directions among equal eigenvalues, differ from one BLAS kernel to the next.
    """
    variances = np.einsum("...jj->...j", covariance)[..., None]
    std = np.sqrt(np.maximum(variances, TINY))
    # A variance that is zero but for rounding has correlations of any size.
    correlation = np.clip(covariance / std / std.swapaxes(-1, -2), -1, 1)
    varies = variances > 0
    both_vary = varies & varies.swapaxes(-1, -2)
    return std * symmetric_power(correlation * both_vary, 0.5)


def any_root(covariance: Array) -> Array:
    """A matrix ``R`` with ``R @ R.T`` the covariance, which may be singular."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return symmetric_root(covariance)


def polar_factor(loadings: Array) -> Array:
    """The orthonormal lines that are nearest in direction to those of ``(n, k, d)`` matrices."""
    unit = loadings / (np.linalg.norm(loadings, axis=2, keepdims=True) + TINY)
    left, _, right = np.linalg.svd(unit, full_matrices=False)
    return left @ right
