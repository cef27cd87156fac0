"""One stage of a normalised lattice filter.

At each lag, a row has a forward error, which earlier rows do not explain, and a backward error,
which later ones do not. Both have the identity as their covariance. A stage rotates them into those
of the next lag, so whatever its partial correlation is, no row's covariance changes.
"""

import numpy as np

from skmvgam._utils.arrays import Array

#: Of a partial correlation's singular values.
LARGEST = 1 - 5e-7


def flipped(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def rotations(fisher: Array) -> Array:
    """From partial correlations ``(..., d, d)`` on Fisher's scale, orthogonal ``(..., 2d, 2d)``.

    They take this lag's forward error, and the last row's backward error of the lag below, to the
    forward error of the lag below and this lag's backward error.
    """
    left, values, right = np.linalg.svd(fisher)
    sines = np.minimum(np.tanh(values), LARGEST)[..., None, :]
    partial, cosines = left * sines @ right, np.sqrt(1 - sines**2)
    ahead, behind = left * cosines @ flipped(left), flipped(right) * cosines @ right
    return np.block([[ahead, partial], [-flipped(partial), behind]])


def next_errors(rotation: Array, forward: Array, backward: Array) -> tuple[Array, Array]:
    """Undo a stage: the errors ``(..., d, m)`` of the next lag, from those of this one."""
    d = forward.shape[-2]
    higher = np.linalg.solve(rotation[..., :d, :d], forward - rotation[..., :d, d:] @ backward)
    return higher, rotation[..., d:, :d] @ higher + rotation[..., d:, d:] @ backward
