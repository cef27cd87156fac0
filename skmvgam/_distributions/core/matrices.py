"""Operations on a stack of matrices, with one matrix for each row of a forecast."""

import numpy as np

from skmvgam._utils.arrays import TINY, Array


def transposed(matrices: Array) -> Array:
    """Return a view of ``(..., j, k)`` matrices in which each is transposed, ``(..., k, j)``."""
    return matrices.swapaxes(-1, -2)


def diagonals(matrices: Array) -> Array:
    """Return the diagonals of ``(n, d, d)`` matrices, as an ``(n, d)`` view that can be written."""
    return np.einsum("njj->nj", matrices)


def distinct_matrices(matrices: Array) -> tuple[Array, Array]:
    """Return the distinct ones among ``n`` matrices, and the place ``(n,)`` of each among those."""
    n, j, k = matrices.shape
    flat = np.ascontiguousarray(matrices).reshape(n, j * k)
    # Each matrix is compared as one string of bytes.
    n_bytes = flat.itemsize * j * k
    as_bytes = flat.view(np.dtype((np.void, n_bytes))).ravel()
    _, firsts, places = np.unique(as_bytes, return_index=True, return_inverse=True)
    return matrices[firsts], places


def triangular_root(root: Array) -> Array:
    """Return lower triangular matrices ``L`` with ``L @ L.T`` equal to ``root @ root.T``.

    ``root`` is ``(n, k, d)``, and the result ``(n, k, min(k, d))``. Its diagonal may have either
    sign. A QR factorisation avoids squaring the condition number.
    """
    upper = np.linalg.qr(transposed(root), mode="r")
    return np.swapaxes(upper, 1, 2)


def shrunk_correlation(values: Array) -> Array:
    """Return the correlation about zero of ``(n, d)`` values, shrunk as by ``d`` more rows.

    NaN counts as zero.
    """
    n, d = values.shape
    filled = np.nan_to_num(values)
    sums_of_squares = (filled**2).sum(axis=0)
    filled = filled / np.sqrt(sums_of_squares + TINY)
    unshrunk = filled.T @ filled
    correlation = unshrunk * n / (n + d)
    np.fill_diagonal(correlation, 1)
    return correlation


def with_added_part(roots: Array, sizes: Array, correlation: Array) -> Array:
    """Return triangular roots ``(n, d, d)`` of the correlations of a sum of independent parts.

    The first part has unit variances and the triangular ``roots``. The second has the standard
    deviations ``sizes``, ``(n, d)``, and one ``correlation``.
    """
    rows = np.flatnonzero(sizes.any(axis=1))
    added = sizes[rows, :, None] * np.linalg.cholesky(correlation)
    # Roots that stand side by side are a root of the sum of their covariances.
    side_by_side = np.concatenate([roots[rows], added], axis=2)
    covariance_roots = triangular_root(side_by_side)
    mixed = roots.copy()
    mixed[rows] = unit_rows(covariance_roots)
    return mixed


def unit_rows(roots: Array) -> Array:
    """Return the roots of the correlations, from roots ``(n, d, d)`` of the covariances."""
    variances = (roots * roots).sum(axis=2, keepdims=True)
    return roots / np.sqrt(variances)
