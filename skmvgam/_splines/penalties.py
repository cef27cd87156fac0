"""Rotate a basis so that its penalties are diagonal.

Every penalty that reaches the solver is diagonal, tensor products and adaptive smooths included.
Determinants and traces of overlapping penalties are then sums, and a huge smoothing parameter
does not spoil a Cholesky factorisation.
"""

import numpy as np
from scipy.linalg import null_space

from skmvgam._arrays import Array
from skmvgam._splines.bases import Basis
from skmvgam._splines.piecewise import Piecewise


def diagonalise(basis: Basis, means: Array | None = None) -> tuple[Piecewise, Array]:
    """Return the rotated functions and their penalties' diagonals, ``(penalties, p)``.

    Given ``means``, the functions' means over the data, the result spans only combinations with
    mean zero. Otherwise its first function is constant. A single penalty is rotated orthogonally,
    which keeps the meaning of the identity in a tensor product's penalties.
    """
    size = basis.functions.size
    constant = np.full((size, 1), size**-0.5)
    free = null_space(constant.T if means is None else means[None, :])
    rank = size - basis.nullity
    left, singular, right = np.linalg.svd(basis.root @ free)
    # Fixed signs keep a warm start meaningful after the knots move a little.
    signs = np.where(np.exp(np.linspace(0, 9, size)) @ free @ right.T < 0, -1.0, 1.0)
    directions = free @ right.T * signs
    if basis.weights is None:
        penalised, diagonals = directions[:, :rank], singular[None, :rank] ** 2
    else:
        penalised = free @ right[:rank].T / singular[:rank] @ left[:, :rank].T
        diagonals = basis.weights
    unpenalised = directions[:, rank:]
    if means is None:
        unpenalised = np.hstack([constant, unpenalised])
    penalties = np.hstack([np.zeros((len(diagonals), unpenalised.shape[1])), diagonals])
    functions = basis.functions.combine(np.hstack([unpenalised, penalised]))
    return functions, penalties[penalties.any(axis=1)]


def tensor_penalties(margins: list[Array]) -> Array:
    """Penalties of a tensor product, in which the first margin's index varies slowest."""
    sizes = [margin.shape[1] for margin in margins]
    rows = [
        np.kron(np.ones(int(np.prod(sizes[:i]))), np.repeat(penalty, np.prod(sizes[i + 1 :] or 1)))
        for i, margin in enumerate(margins)
        for penalty in margin
    ]
    return np.reshape(rows, (len(rows), int(np.prod(sizes))))
