"""Estimates of a correlation matrix that each assume a simple structure.

All take the weighted sample correlation, which may be singular, and give a positive definite one.
"""

from collections.abc import Iterator

import numpy as np

from skmvgam._utils.arrays import Array

_N_FACTORS = (1, 2, 3, 5, 8, 12, 18, 27)
_N_NEIGHBOURS = (1, 2, 4, 8)
_N_EM_STEPS = 30
# No response is explained by more than one minus this share.
_LEAST_UNEXPLAINED = 1e-4


def _of_factors(sample: Array, values: Array, vectors: Array, k: int) -> Array:
    """Fit ``k`` common factors by EM, from the ``k`` principal components."""
    loadings = vectors[:, -k:] * np.sqrt(np.maximum(values[-k:] - values[:-k].mean(), 0))
    own = np.maximum(1 - (loadings**2).sum(axis=1), _LEAST_UNEXPLAINED)
    for _ in range(_N_EM_STEPS):
        # Given a row, the factors have the mean weights @ row, and the covariance left.
        scaled = loadings.T / own
        left = np.linalg.inv(np.eye(k) + scaled @ loadings)
        weights = left @ scaled
        cross = sample @ weights.T
        loadings = np.linalg.solve(left + weights @ cross, cross.T).T
        own = np.maximum(1 - (loadings * cross).sum(axis=1), _LEAST_UNEXPLAINED)
    return loadings @ loadings.T + np.diag(own)


def _nearest_first(sample: Array) -> list[int]:
    """Order the responses so that each is the one most correlated with any earlier one."""
    strengths = np.abs(sample)
    order = [int(strengths.sum(axis=1).argmax())]
    nearest = strengths[order[0]].copy()
    while len(order) < len(sample):
        nearest[order] = -1
        order.append(int(nearest.argmax()))
        nearest = np.maximum(nearest, strengths[order[-1]])
    return order


def _of_neighbours(sample: Array, order: list[int], k: int) -> Array:
    """Regress each response on the ``k`` earlier ones that it is most correlated with.

    With one neighbour this is Chow and Liu's tree, which holds any chain.
    """
    d = len(sample)
    whitening = np.eye(d)
    for place, j in enumerate(order[1:], start=1):
        earlier = np.array(order[:place])
        near = earlier[np.argsort(-np.abs(sample[j, earlier]), kind="stable")[:k]]
        gram = sample[np.ix_(near, near)] + _LEAST_UNEXPLAINED * np.eye(len(near))
        slopes = np.linalg.solve(gram, sample[near, j])
        whitening[j, near] = -slopes
        whitening[j] /= np.sqrt(max(1 - slopes @ sample[near, j], _LEAST_UNEXPLAINED))
    root = np.linalg.inv(whitening)
    return root @ root.T


def structures(sample: Array, n_rows: float) -> Iterator[Array]:
    """Yield the sample itself, and then every structure that so many rows can support."""
    d = len(sample)
    identity = np.eye(d)
    yield sample + _LEAST_UNEXPLAINED**2 * identity
    yield identity
    average = max((sample.sum() - d) / (d * (d - 1)), 0)
    yield average + max(1 - average, _LEAST_UNEXPLAINED) * identity

    values, vectors = np.linalg.eigh(sample)
    most = min(d / 2, n_rows / 3)
    yield from (_of_factors(sample, values, vectors, k) for k in _N_FACTORS if k <= most)
    order = _nearest_first(sample)
    yield from (_of_neighbours(sample, order, k) for k in _N_NEIGHBOURS if k <= most)
