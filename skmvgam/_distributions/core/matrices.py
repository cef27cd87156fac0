"""Operations on a stack of matrices, with one matrix for each row of a forecast."""

import numpy as np

from skmvgam._utils.arrays import Array


def transposed(matrices: Array) -> Array:
    """Return a view of ``(n, j, k)`` matrices in which each is transposed, ``(n, k, j)``."""
    return matrices.swapaxes(1, 2)


def diagonals(matrices: Array) -> Array:
    """Return the diagonals of ``(n, d, d)`` matrices, as an ``(n, d)`` view that can be written."""
    return np.einsum("njj->nj", matrices)


def triangular_root(root: Array) -> Array:
    """Return lower triangular matrices ``L`` with ``L @ L.T`` equal to ``root @ root.T``.

    ``root`` is ``(n, k, d)``, and the result ``(n, k, min(k, d))``. Its diagonal may have either
    sign. A QR factorisation avoids squaring the condition number.
    """
    upper = np.linalg.qr(transposed(root), mode="r")
    return np.swapaxes(upper, 1, 2)
