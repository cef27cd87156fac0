"""One stage of a normalised lattice filter.

Let ``u_t`` be the ``d`` normals at time ``t``. At each lag ``l`` there are two prediction errors,
both scaled to have the identity as their covariance:

- the forward error ``f_l(t)``, the part of ``u_t`` that the ``l`` rows before it do not explain;
- the backward error ``b_l(t)``, the part of ``u_(t-l)`` that the ``l`` rows after it do not.

So ``f_0(t) = b_0(t) = u_t``. The partial correlation at lag ``l`` is the ``(d, d)`` matrix
``P = cov(f_(l-1)(t), b_(l-1)(t-1))``, which may depend on ``t``. The stage for that lag is::

    f_(l-1)(t) =   C f_l(t) + P b_(l-1)(t-1),      C = (I - P P')^(1/2)
    b_l(t)     = -P' f_l(t) + D b_(l-1)(t-1),      D = (I - P' P)^(1/2)

The matrix ``[[C, P], [-P', D]]`` is orthogonal, and is called the stage's rotation. So whatever
the partial correlations are, no row's covariance changes.

A partial correlation is held on Fisher's scale, where any matrix is valid. The matrix
``U diag(z) V'`` there, as a singular value decomposition, stands for ``P = U diag(tanh z) V'``.
"""

import numpy as np
from scipy.linalg.blas import drot

from skmvgam._distributions.core.matrices import transposed
from skmvgam._utils.arrays import Array

#: The largest singular value of a partial correlation. Below one, every stage can be undone.
MAX_CORRELATION = 1 - 5e-7


def rotations(fisher: Array) -> Array:
    """Return the rotations ``[[C, P], [-P', D]]``, of shape ``(..., 2d, 2d)``.

    ``fisher`` holds the partial correlations on Fisher's scale, and has shape ``(..., d, d)``.
    """
    left, singular_values, right = np.linalg.svd(fisher)
    sines = np.minimum(np.tanh(singular_values), MAX_CORRELATION)
    sines = sines[..., None, :]
    cosines = np.sqrt(1 - sines**2)

    partial = left * sines @ right
    forward_root = left * cosines @ transposed(left)
    backward_root = transposed(right) * cosines @ right
    forward_equation = [forward_root, partial]
    backward_equation = [-transposed(partial), backward_root]
    return np.block([forward_equation, backward_equation])


def rotated(rotation: Array, forward: Array, backward: Array) -> tuple[Array, Array]:
    """Apply a stage: return ``f_(l-1)(t)`` and ``b_l(t)``, from ``f_l(t)`` and ``b_(l-1)(t-1)``.

    All four have shape ``(d, m)``, for ``m`` cases.
    """
    d = len(forward)
    both = np.dot(rotation, np.concatenate([forward, backward]))
    return both[:d], both[d:]


def rotated_alike(rotation: Array, forward: Array, backward: Array) -> tuple[Array, Array]:
    """As `rotated`, but in place, where ``P`` is a multiple of the identity.

    Most far lags are so. They turn each response's own plane alike, which is far cheaper.
    """
    d = len(forward)
    cosine = rotation[0, 0]
    sine = rotation[0, d]
    new_forward, new_backward = drot(
        forward.ravel(), backward.ravel(), cosine, sine, overwrite_x=True, overwrite_y=True
    )
    return new_forward.reshape(forward.shape), new_backward.reshape(forward.shape)


def next_errors(rotation: Array, forward: Array, backward: Array) -> tuple[Array, Array]:
    """Undo a stage: return ``f_l(t)`` and ``b_l(t)``, from ``f_(l-1)(t)`` and ``b_(l-1)(t-1)``.

    All four have shape ``(..., d, m)``, for ``m`` cases.
    """
    d = forward.shape[-2]
    forward_root = rotation[..., :d, :d]
    partial = rotation[..., :d, d:]
    minus_partial_transposed = rotation[..., d:, :d]
    backward_root = rotation[..., d:, d:]

    residual = forward - partial @ backward
    next_forward = np.linalg.solve(forward_root, residual)
    next_backward = minus_partial_transposed @ next_forward + backward_root @ backward
    return next_forward, next_backward
