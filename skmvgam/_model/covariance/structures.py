"""Estimates of a correlation matrix that each assume a simple structure.

They take weighted sample correlations ``(m, d, d)``, which may be singular, and give positive
definite ones. All ``m`` are estimated at once, since small matrices cost mostly in calls.
"""

import numpy as np

from skmvgam._distributions.core.matrices import transposed
from skmvgam._utils.arrays import Array

_N_FACTORS = (1, 2, 3, 5, 8, 12, 18, 27)
_N_NEIGHBOURS = (1, 2, 4, 8)
_N_EM_STEPS = 3
# No response is explained by more than one minus this share.
_LEAST_UNEXPLAINED = 1e-4


def _of_factors(samples: Array, values: Array, vectors: Array, k: int) -> Array:
    """Fit ``k`` common factors by EM, from the ``k`` principal components."""
    noise = values[:, :-k].mean(axis=1, keepdims=True)
    loadings = vectors[..., -k:] * np.sqrt(np.maximum(values[:, -k:] - noise, 0))[:, None]
    own = np.maximum(1 - (loadings**2).sum(axis=2, keepdims=True), _LEAST_UNEXPLAINED)
    identity = np.eye(k)
    for _ in range(_N_EM_STEPS):
        # Given a row, the factors have the mean row @ weights, and the covariance left.
        scaled = loadings / own
        left = np.linalg.inv(identity + transposed(scaled) @ loadings)
        weights = scaled @ left
        cross = samples @ weights
        loadings = cross @ np.linalg.inv(left + transposed(weights) @ cross)
        own = np.maximum(1 - (loadings * cross).sum(axis=2, keepdims=True), _LEAST_UNEXPLAINED)
    return loadings @ transposed(loadings) + own * np.eye(samples.shape[1])


def _nearest_first(samples: Array) -> Array:
    """Order the responses, ``(m, d)``, so that each is the most correlated with any earlier one."""
    strengths = np.abs(samples)
    m, d, _ = samples.shape
    each = np.arange(m)
    order = np.empty((m, d), dtype=int)
    is_placed = np.zeros((m, d), dtype=bool)
    nearest = np.zeros((m, d))
    order[:, 0] = strengths.sum(axis=2).argmax(axis=1)
    for place in range(1, d):
        latest = order[:, place - 1]
        is_placed[each, latest] = True
        nearest = np.maximum(nearest, strengths[each, latest])
        order[:, place] = np.where(is_placed, -1, nearest).argmax(axis=1)
    return order


def _earlier_neighbours(samples: Array) -> tuple[Array, Array]:
    """Return each response's others, ``(m, d, d)``: earlier ones first, and by their correlation.

    The second result flags those that are earlier.
    """
    places = np.argsort(_nearest_first(samples), axis=1)
    is_earlier = places[:, None, :] < places[:, :, None]
    others = np.argsort(np.where(is_earlier, -np.abs(samples), 1), axis=2, kind="stable")
    return others, np.take_along_axis(is_earlier, others, axis=2)


def _of_neighbours(samples: Array, near: Array, is_used: Array) -> Array:
    """Regress each response on those of its neighbours ``near``, ``(m, d, k)``, that are flagged.

    With one neighbour this is Chow and Liu's tree, which holds any chain.
    """
    m, d, k = near.shape
    each = np.arange(m)[:, None, None, None]
    gram = samples[each, near[..., None], near[..., None, :]]
    gram = gram * (is_used[..., None] & is_used[..., None, :]) + _LEAST_UNEXPLAINED * np.eye(k)
    moments = np.take_along_axis(samples, near, axis=2) * is_used
    slopes = np.linalg.solve(gram, moments[..., None])[..., 0]
    unexplained = np.maximum(1 - (slopes * moments).sum(axis=2), _LEAST_UNEXPLAINED)

    regressions = np.zeros((m, d, d))
    np.put_along_axis(regressions, near, slopes, axis=2)
    root = np.linalg.inv(np.eye(d) - regressions) * np.sqrt(unexplained)[:, None]
    return root @ transposed(root)


def structures(samples: Array, n_rows: float) -> Array:
    """Return ``(m, s, d, d)``: the sample itself, and each structure that the rows can support."""
    d = samples.shape[1]
    identity = np.eye(d)
    average = np.maximum((samples.sum(axis=(1, 2), keepdims=True) - d) / (d * (d - 1)), 0)
    estimates = [
        samples + _LEAST_UNEXPLAINED**2 * identity,
        np.broadcast_to(identity, samples.shape),
        average + np.maximum(1 - average, _LEAST_UNEXPLAINED) * identity,
    ]

    most = min(d / 2, n_rows / 3)
    values, vectors = np.linalg.eigh(samples)
    estimates += [_of_factors(samples, values, vectors, k) for k in _N_FACTORS if k <= most]
    others, is_earlier = _earlier_neighbours(samples)
    for k in (k for k in _N_NEIGHBOURS if k <= most):
        estimates.append(_of_neighbours(samples, others[..., :k], is_earlier[..., :k]))
    return np.stack(estimates, axis=1)
