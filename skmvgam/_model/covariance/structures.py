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


def _unexplained(explained: Array) -> Array:
    """Return what is left of a unit variance, but no less than the floor."""
    return np.maximum(1 - explained, _LEAST_UNEXPLAINED)


def _of_factors(samples: Array, eigenvalues: Array, eigenvectors: Array, k: int) -> Array:
    """Fit ``k`` common factors by EM, from the ``k`` principal components."""
    # The eigenvalues ascend, so the principal components are the last.
    leading = eigenvalues[:, -k:]
    trailing = eigenvalues[:, :-k]
    noise = trailing.mean(axis=1, keepdims=True)
    factor_variances = np.maximum(leading - noise, 0)
    factor_sds = np.sqrt(factor_variances)
    loadings = eigenvectors[..., -k:] * factor_sds[:, None]
    communality = (loadings**2).sum(axis=2, keepdims=True)
    uniqueness = _unexplained(communality)

    identity = np.eye(k)
    for _ in range(_N_EM_STEPS):
        # E step: given a row, the factors have the mean row @ weights, and this covariance.
        scaled = loadings / uniqueness
        precision = identity + transposed(scaled) @ loadings
        covariance = np.linalg.inv(precision)
        weights = scaled @ covariance

        # M step: regress the responses on the factors.
        cross_moments = samples @ weights
        factor_moments = covariance + transposed(weights) @ cross_moments
        loadings = cross_moments @ np.linalg.inv(factor_moments)
        communality = (loadings * cross_moments).sum(axis=2, keepdims=True)
        uniqueness = _unexplained(communality)

    d = samples.shape[1]
    common = loadings @ transposed(loadings)
    return common + uniqueness * np.eye(d)


def _nearest_first(samples: Array) -> Array:
    """Order the responses, ``(m, d)``, so that each is the most correlated with any earlier one."""
    strengths = np.abs(samples)
    m, d, _ = samples.shape
    each = np.arange(m)
    order = np.empty((m, d), dtype=int)
    is_placed = np.zeros((m, d), dtype=bool)
    nearest = np.zeros((m, d))

    total_strengths = strengths.sum(axis=2)
    order[:, 0] = total_strengths.argmax(axis=1)
    for place in range(1, d):
        latest = order[:, place - 1]
        is_placed[each, latest] = True
        nearest = np.maximum(nearest, strengths[each, latest])
        candidates = np.where(is_placed, -1, nearest)
        order[:, place] = candidates.argmax(axis=1)
    return order


def _earlier_neighbours(samples: Array) -> tuple[Array, Array]:
    """Return each response's others, ``(m, d, d)``: earlier ones first, and by their correlation.

    The second result flags those that are earlier.
    """
    order = _nearest_first(samples)
    places = np.argsort(order, axis=1)
    is_earlier = places[:, None, :] < places[:, :, None]
    sort_keys = np.where(is_earlier, -np.abs(samples), 1)
    others = np.argsort(sort_keys, axis=2, kind="stable")
    return others, np.take_along_axis(is_earlier, others, axis=2)


def _of_neighbours(samples: Array, near: Array, is_used: Array) -> Array:
    """Regress each response on those of its neighbours ``near``, ``(m, d, k)``, that are flagged.

    With one neighbour this is Chow and Liu's tree, which holds any chain.
    """
    m, d, k = near.shape
    each = np.arange(m)[:, None, None, None]
    rows = near[..., None]
    columns = near[..., None, :]
    gram = samples[each, rows, columns]
    are_both_used = is_used[..., None] & is_used[..., None, :]
    ridge = _LEAST_UNEXPLAINED * np.eye(k)
    gram = gram * are_both_used + ridge

    moments = np.take_along_axis(samples, near, axis=2) * is_used
    slopes = np.linalg.solve(gram, moments[..., None])[..., 0]
    explained = (slopes * moments).sum(axis=2)
    error_sds = np.sqrt(_unexplained(explained))

    # If y = B y + errors, then y = (I - B)^-1 errors.
    regressions = np.zeros((m, d, d))
    np.put_along_axis(regressions, near, slopes, axis=2)
    from_errors = np.linalg.inv(np.eye(d) - regressions)
    root = from_errors * error_sds[:, None]
    return root @ transposed(root)


def structures(samples: Array, n_rows: float) -> Array:
    """Return ``(m, s, d, d)``: the sample itself, and each structure that the rows can support."""
    d = samples.shape[1]
    identity = np.eye(d)
    off_diagonal_sums = samples.sum(axis=(1, 2), keepdims=True) - d
    n_off_diagonal = d * (d - 1)
    average = np.maximum(off_diagonal_sums / n_off_diagonal, 0)

    unstructured = samples + _LEAST_UNEXPLAINED**2 * identity
    independent = np.broadcast_to(identity, samples.shape)
    equicorrelated = average + _unexplained(average) * identity
    estimates = [unstructured, independent, equicorrelated]

    largest_k = min(d / 2, n_rows / 3)
    eigenvalues, eigenvectors = np.linalg.eigh(samples)
    for k in _N_FACTORS:
        if k <= largest_k:
            estimates.append(_of_factors(samples, eigenvalues, eigenvectors, k))

    others, is_earlier = _earlier_neighbours(samples)
    for k in _N_NEIGHBOURS:
        if k <= largest_k:
            near = others[..., :k]
            is_used = is_earlier[..., :k]
            estimates.append(_of_neighbours(samples, near, is_used))
    return np.stack(estimates, axis=1)
