"""Unbiased estimates of scores, from outcomes ``(n, d)`` and independent draws ``(n, d, m)``."""

import numpy as np

from skmvgam._utils.arrays import Array


def crps(y: Array, draws: Array) -> Array:
    """For each response, ``(n, d)``. The spread term averages over all pairs of distinct draws."""
    m = draws.shape[2]
    errors = np.sort(draws - y[:, :, None], axis=2)
    return np.abs(errors).mean(axis=2) - errors @ (2 * np.arange(m) - m + 1) / (m * (m - 1))


def energy(y: Array, draws: Array, pairings: int) -> Array:
    """The spread term pairs each draw with the next few, so its cost is linear in the draws."""
    to_outcome = np.linalg.norm(draws - y[:, :, None], axis=1).mean(axis=1)
    apart = [
        np.linalg.norm(draws[:, :, lag:] - draws[:, :, :-lag], axis=1)
        for lag in range(1, min(pairings + 1, draws.shape[2]))
    ]
    return to_outcome - np.hstack(apart).mean(axis=1) / 2


def variogram(y: Array, draws: Array, p: float) -> Array:
    """For each pair ``j < k``, ``(n, pairs)``, less the variance of the estimated moment."""
    n, d, m = draws.shape
    parts = [np.empty((n, 0))]
    for j in range(d - 1):
        powers = np.abs(draws[:, j + 1 :] - draws[:, j : j + 1]) ** p
        moment = powers.mean(axis=2)
        powers -= moment[:, :, None]
        noise = np.einsum("nkm,nkm->nk", powers, powers) / (m * (m - 1))
        parts.append((np.abs(y[:, j + 1 :] - y[:, j : j + 1]) ** p - moment) ** 2 - noise)
    return np.hstack(parts)
