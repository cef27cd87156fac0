"""Rotate a basis so that its penalties are diagonal.

Every penalty that reaches the solver is diagonal, tensor products and adaptive smooths included.
Determinants and traces of overlapping penalties are then sums, and a huge smoothing parameter
does not spoil a Cholesky factorisation.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from skmvgam._utils.arrays import Array


@dataclass(frozen=True)
class Roughness:
    """Penalty ``u`` of coefficients ``b`` is ``sum(weights[u] * (root @ b) ** 2)``."""

    root: Array  # (lines, p)
    nullity: int  # the dimension of the unpenalised space
    weights: Array | None = None  # (penalties, lines); None is one penalty with unit weights
    constant: Array | None = None  # the constant function's coefficients, if they are not all one
    interpolates: bool = False  # whether the coefficients are function values


def diagonalise(roughness: Roughness, means: Array | None = None) -> tuple[Array, Array]:
    """Return the rotation ``(p, q)``, and the rotated penalties' diagonals ``(penalties, q)``.

    Given ``means``, the functions' means over the data, the result spans only combinations with
    mean zero. Otherwise its first function is constant. A single penalty is rotated orthogonally,
    which keeps the meaning of the identity in a tensor product's penalties.
    """
    size = roughness.root.shape[1]
    constant = np.ones(size) if roughness.constant is None else roughness.constant
    constant = constant / np.linalg.norm(constant)
    free = null_space((constant if means is None else means)[None])
    rank = min(size - roughness.nullity, size - 1)
    left, singular, right = np.linalg.svd(roughness.root @ free)
    # Fixed signs keep a warm start meaningful after the knots move a little.
    signs = np.where(np.exp(np.linspace(0, 9, size)) @ free @ right.T < 0, -1.0, 1.0)
    directions = free @ right.T * signs
    if roughness.weights is None:
        penalised, diagonals = directions[:, :rank], singular[None, :rank] ** 2
    else:
        penalised = free @ right[:rank].T / singular[:rank] @ left[:, :rank].T
        diagonals = roughness.weights
    rotation = np.hstack([directions[:, rank:], penalised])
    penalties = np.pad(diagonals, ((0, 0), (size - 1 - rank, 0)))
    if means is None:
        own = 0.0 if roughness.nullity else np.sum((roughness.root @ constant) ** 2)
        rotation = np.column_stack([constant, rotation])
        penalties = np.insert(penalties, 0, own, axis=1)
    return rotation, penalties[penalties.any(axis=1)]


def tensor_penalties(directions: list[Array]) -> Array:
    """Penalties of a tensor product, in which the first direction's index varies slowest."""
    sizes = [each.shape[1] for each in directions]
    rows = [
        np.kron(np.ones(int(np.prod(sizes[:i]))), np.repeat(penalty, np.prod(sizes[i + 1 :] or 1)))
        for i, each in enumerate(directions)
        for penalty in each
    ]
    return np.reshape(rows, (len(rows), int(np.prod(sizes))))
