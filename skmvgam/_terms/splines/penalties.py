"""Rotate a basis so that its penalties are diagonal.

Every penalty that reaches the solver is diagonal, tensor products and adaptive smooths included.
Determinants and traces of overlapping penalties are then sums, and a huge smoothing parameter
does not spoil a Cholesky factorisation.
"""

from dataclasses import dataclass
from math import prod

import numpy as np
from scipy.linalg import null_space

from skmvgam._terms.splines.canonical import canonical_vectors
from skmvgam._utils.arrays import Array


@dataclass(frozen=True)
class Roughness:
    """The penalties of a smooth: number ``u`` is ``sum(weights[u] * (root @ coef) ** 2)``.

    Parameters
    ----------
    root : ndarray of shape (n_lines, p)
        A square root of the penalty matrix, such as a matrix of differences.
    nullity : int
        The dimension of the unpenalised space.
    weights : ndarray of shape (n_penalties, n_lines), default=None
        By default there is one penalty, with unit weights.
    constant : ndarray of shape (p,), default=None
        The coefficients of the constant function, if they are not all one.
    interpolates : bool, default=False
        Whether the coefficients are values of the function.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvgam.extend import Roughness
    >>> second_differences = Roughness(np.diff(np.eye(5), 2, axis=0), nullity=2)
    >>> second_differences.root @ np.arange(5)  # a straight line is not penalised
    array([0., 0., 0.])
    """

    root: Array
    nullity: int
    weights: Array | None = None
    constant: Array | None = None
    interpolates: bool = False


def diagonalise(roughness: Roughness, means: Array | None = None) -> tuple[Array, Array]:
    """Return the rotation ``(p, q)``, and the rotated penalties' diagonals ``(penalties, q)``.

    Given ``means``, the functions' means over the data, the result spans only combinations with
    mean zero. Otherwise its first function is constant. A single penalty is rotated orthogonally,
    which keeps the meaning of the identity in a tensor product's penalties.
    """
    size = roughness.root.shape[1]
    constant = np.ones(size) if roughness.constant is None else roughness.constant
    constant = constant / np.linalg.norm(constant)
    constraint = constant if means is None else means
    free = null_space(constraint[None])

    rank = min(size - roughness.nullity, size - 1)
    n_unpenalised = size - 1 - rank
    left, singular, right = np.linalg.svd(roughness.root @ free)
    singular = singular[:rank]

    # A smooth probe also keeps a warm start meaningful after the knots move a little.
    probe = np.exp(np.linspace(0, 9, size))
    all_singular = np.pad(singular, (0, n_unpenalised))
    directions = canonical_vectors(all_singular, free @ right.T, probe)

    if roughness.weights is None:
        penalised = directions[:, :rank]
        diagonals = singular[None] ** 2
    else:
        # The pseudo-inverse of the root makes each of its lines a coefficient.
        penalised = free @ right[:rank].T / singular @ left[:, :rank].T
        diagonals = roughness.weights
    rotation = np.hstack([directions[:, rank:], penalised])
    penalties = np.pad(diagonals, ((0, 0), (n_unpenalised, 0)))

    if means is None:
        on_constant = 0.0 if roughness.nullity else np.sum((roughness.root @ constant) ** 2)
        rotation = np.column_stack([constant, rotation])
        penalties = np.insert(penalties, 0, on_constant, axis=1)
    return rotation, penalties[penalties.any(axis=1)]


def tensor_penalties(directions: list[Array]) -> Array:
    """Penalties of a tensor product, in which the first direction's index varies slowest."""
    sizes = [penalties.shape[1] for penalties in directions]
    diagonals = []
    for i, penalties in enumerate(directions):
        n_before = prod(sizes[:i])
        n_after = prod(sizes[i + 1 :])
        for penalty in penalties:
            # The diagonal of kron(I, S, I).
            diagonals.append(np.tile(np.repeat(penalty, n_after), n_before))
    return np.reshape(diagonals, (len(diagonals), prod(sizes))).astype(float)
