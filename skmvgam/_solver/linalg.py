"""Dense linear algebra shared by the solver and the smoothing loop.

Sums over many rows use ``np.dot`` throughout the solver. The ``@`` operator keeps the interpreter
lock whenever its result is small, and would make threads take turns. Diagonals are written
through ``np.einsum``'s view, since ``np.fill_diagonal`` leaks its matrix in NumPy 2.4.0.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs

from skmvgam._utils.arrays import TINY, Array, row_blocks

# A column is aliased if earlier ones leave less than this share of its sum of squares.
_ALIAS_TOLERANCE = 1e-10
# Sums over many rows carry about this relative error, so a ridge of that size changes nothing but
# lets a matrix that is definite in theory be factorised.
_JITTER = 1e-13
# A negative eigenvalue this small, relative to the diagonal, does not make a matrix indefinite.
_DEFINITE_TOLERANCE = 1e-9
# With more columns than this, using a product's symmetry repays the square roots of the weights.
_FEW_COLUMNS = 16


def _writable_diagonal(matrix: Array) -> Array:
    return np.einsum("jj->j", matrix)


@lru_cache(maxsize=2)
def _is_lower(size: int) -> Array:
    """Flag the lower triangle. For a small matrix, making this mask is most of ``numpy.tril``."""
    return np.tri(size, dtype=bool)


def cholesky(matrix: Array, diagonal: Array) -> Array | None:
    """Return the lower Cholesky factor of ``matrix + diag(diagonal)``, or None if it has none."""
    factor = np.ascontiguousarray(np.where(_is_lower(len(matrix)), matrix, 0), dtype=float)
    _writable_diagonal(factor)[...] += diagonal
    # The transpose is an upper triangle in Fortran order, which LAPACK overwrites without a copy.
    upper, status = dpotrf(factor.T, overwrite_a=True, clean=False)
    is_definite = status == 0 and np.isfinite(upper.diagonal()).all()
    return upper.T if is_definite else None


def penalised_cholesky(hessian: Array, penalty: Array) -> Array | None:
    """As `cholesky`, with an allowance for the rounding error in ``hessian``."""
    return cholesky(hessian, penalty + _JITTER * hessian.diagonal())


class ScaledGram(NamedTuple):
    """The cross-products of ``p`` columns, once each column is scaled to unit norm."""

    #: The norms that the columns were divided by, ``(p,)``.
    norms: Array
    #: The scaled cross-products, ``(p, p)``.
    matrix: Array
    #: The lower Cholesky factor of ``matrix``, or None if the columns are nearly collinear.
    factor: Array | None


def scale_and_factorise(gram: Array, min_pivot: float) -> ScaledGram:
    """Return a Gram matrix, scaled to a unit diagonal, with its Cholesky factor.

    A pivot, or diagonal entry of the factor, is the share of a column's norm that its regression on
    the earlier columns leaves. The factor is None unless every pivot exceeds ``min_pivot``.
    """
    norms = np.sqrt(gram.diagonal()) + TINY
    scaled = gram / norms / norms[:, None]
    factor = cholesky(scaled, np.zeros(len(gram)))
    if factor is not None and (factor.diagonal() <= min_pivot).any():
        factor = None
    return ScaledGram(norms, scaled, factor)


def solve(factor: Array, vector: Array) -> Array:
    """Solve ``factor @ factor.T @ x = vector``, given a lower Cholesky factor."""
    if not len(vector):
        return vector
    # The transpose is an upper factor in Fortran order, which LAPACK reads without a copy.
    solution, _ = dpotrs(factor.T, vector, lower=False)
    return solution


def inverse(factor: Array) -> Array:
    """Return the inverse of the matrix whose lower Cholesky factor is given."""
    if not len(factor):
        return factor
    upper, _ = dpotri(factor.T)
    full = np.add(upper.T, upper, order="C")
    _writable_diagonal(full)[...] = upper.diagonal()
    return full


def is_semidefinite(matrix: Array) -> bool:
    ridge = _DEFINITE_TOLERANCE * np.abs(matrix.diagonal()) + TINY
    return cholesky(matrix, ridge) is not None


def independent_columns(gram: Array) -> Array:
    """Flag the columns that are not combinations of earlier ones, given their cross-products."""
    size = len(gram)
    sums_of_squares = np.maximum(gram.diagonal(), TINY)
    norms = np.sqrt(sums_of_squares)
    scaled = gram / norms / norms[:, None]

    # Usually all are independent, which one call of LAPACK shows.
    factor = cholesky(scaled, np.zeros(size))
    if factor is not None:
        unexplained_shares = factor.diagonal() ** 2
        if (unexplained_shares > _ALIAS_TOLERANCE).all():
            return np.ones(size, dtype=bool)

    # Otherwise factorise column by column, and skip each whose pivot vanishes.
    factor = np.zeros((size, size))
    independent = np.zeros(size, dtype=bool)
    for j in range(size):
        explained = factor[j:, :j] @ factor[j, :j]
        column = scaled[j:, j] - explained
        unexplained_share = column[0]
        if unexplained_share > _ALIAS_TOLERANCE:
            independent[j] = True
            factor[j:, j] = column / np.sqrt(unexplained_share)
    return independent


def weighted_product(left: Array, weight: Array, right: Array) -> Array:
    """Return ``left @ diag(weight) @ right.T``, by symmetry or by scaling the smaller side."""
    is_symmetric = left is right
    if is_symmetric and len(left) > _FEW_COLUMNS:
        scaled = left * np.sqrt(np.abs(weight))
        product = np.dot(scaled, scaled.T)
        # Negative weights, such as an outlier's under a t, are few. They were added in error.
        if weight.min(initial=0) < 0:
            negative = scaled.compress(weight < 0, axis=1)
            product -= 2 * np.dot(negative, negative.T)
        return product
    if len(left) <= len(right):
        return np.dot(left * weight, right.T)
    return np.dot(right * weight, left.T).T


def cross_products(columns: Array, weights: Array) -> Array:
    """Return the `weighted_product` of ``(p, n)`` columns with themselves, ``(p, p)``.

    It takes a block of rows at a time, which spares a copy of the whole matrix.
    """
    size = len(columns)
    total = np.zeros((size, size))
    for rows in row_blocks(len(weights), size):
        block = columns[:, rows]
        total += weighted_product(block, weights[rows], block)
    return total


def symmetric_function(matrices: Array, function: Callable[[Array], Array]) -> Array:
    """Apply a function to the eigenvalues of each of a stack of symmetric matrices."""
    values, vectors = np.linalg.eigh(matrices)
    new_values = function(values)
    return (vectors * new_values[..., None, :]) @ vectors.swapaxes(-1, -2)


def symmetric_power(matrices: Array, power: float) -> Array:
    """Raise symmetric matrices, whose largest eigenvalues are about one, to a power.

    Unlike a Cholesky factor, the result does not depend on the order of the variables.
    """
    min_eigenvalue = _JITTER if power < 0 else 0.0

    def raised(values: Array) -> Array:
        return np.maximum(values, min_eigenvalue) ** power

    return symmetric_function(matrices, raised)


def symmetric_root(covariance: Array) -> Array:
    """Return ``R = diag(std) @ correlation ** 0.5``, so that ``R @ R.T`` is the covariance.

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
    """Return a matrix ``R`` such that ``R @ R.T`` is the covariance, which may be singular."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return symmetric_root(covariance)


def polar_factor(loadings: Array) -> Array:
    """Replace the ``k`` vectors in each of ``(n, k, d)`` matrices by orthonormal ones.

    The result has the same shape, and its vectors are the nearest in direction to the given ones.
    """
    norms = np.linalg.norm(loadings, axis=2, keepdims=True)
    directions = loadings / (norms + TINY)
    left, _, right = np.linalg.svd(directions, full_matrices=False)
    return left @ right
