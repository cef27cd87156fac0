"""One choice among the many valid sets of eigenvectors or singular vectors."""

import numpy as np

from skmvgam._utils.arrays import Array

# Two values are tied if they differ by less than this share of their size.
_TIED = 1e-9


def canonical_vectors(values: Array, vectors: Array, probe: Array) -> Array:
    """The same spaces as ``vectors`` ``(p, k)``, in a basis that does not depend on LAPACK.

    A vector's sign is arbitrary, and so is any rotation among vectors whose sorted ``values`` are
    tied. Each tied space gets the basis that Gram-Schmidt makes from its projections of some fixed
    vectors, of which ``probe`` ``(p,)`` is the first. A lone vector then points along ``probe``.
    """
    result = np.where(probe @ vectors < 0, -vectors, vectors)
    is_apart = np.abs(np.diff(values)) > _TIED * np.abs(values[1:])
    for tied in np.split(np.arange(len(values)), np.flatnonzero(is_apart) + 1):
        if len(tied) < 2:
            continue
        # Chirps share no symmetry with a grid of knots, so none is orthogonal to a tied space.
        positions = np.arange(1, len(probe) + 1)
        chirps = np.sin(np.outer(positions**2, np.sqrt(np.arange(1, len(tied)))))
        probes = np.column_stack([probe, chirps])
        rotation, triangle = np.linalg.qr(vectors[:, tied].T @ probes)
        signs = np.where(triangle.diagonal() < 0, -1, 1)
        result[:, tied] = vectors[:, tied] @ (rotation * signs)
    return result
