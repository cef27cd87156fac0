"""Unbiased estimates of scores, from outcomes ``(n, d)`` and independent draws ``(n, d, m)``."""

import numpy as np

from skmvgam._utils.arrays import Array


def crps(y: Array, draws: Array) -> Array:
    """Estimate ``E|X - y| - E|X - X'| / 2`` for each response, ``(n, d)``.

    The second term averages over all pairs of distinct draws.
    """
    m = draws.shape[2]
    outcomes = y[:, :, None]
    errors = np.sort(draws - outcomes, axis=2)
    to_outcome = np.abs(errors).mean(axis=2)

    # Sorted draw i exceeds i others and falls short of m - 1 - i. So the sum of |x_i - x_k| over
    # the m (m - 1) / 2 pairs is the sum of (2 i - m + 1) x_i.
    weights = 2 * np.arange(m) - m + 1
    n_ordered_pairs = m * (m - 1)
    half_between_draws = errors @ weights / n_ordered_pairs
    return to_outcome - half_between_draws


def energy(y: Array, draws: Array, pairings: int) -> Array:
    """Estimate ``E||X - y|| - E||X - X'|| / 2`` for each row, ``(n,)``.

    The second term pairs each draw with the next ``pairings``, so its cost is linear in the draws.
    """
    m = draws.shape[2]
    outcomes = y[:, :, None]
    to_outcome = np.linalg.norm(draws - outcomes, axis=1).mean(axis=1)

    distances = []
    largest_lag = min(pairings, m - 1)
    for lag in range(1, largest_lag + 1):
        later = draws[:, :, lag:]
        earlier = draws[:, :, :-lag]
        distances.append(np.linalg.norm(later - earlier, axis=1))
    between_draws = np.hstack(distances).mean(axis=1)
    return to_outcome - between_draws / 2


def variogram(y: Array, draws: Array, p: float) -> Array:
    """Estimate ``(|y_j - y_k|^p - E|X_j - X_k|^p)^2`` for each pair ``j < k``, ``(n, n_pairs)``."""
    n, d, m = draws.shape
    parts = [np.empty((n, 0))]
    for j in range(d - 1):
        own = slice(j, j + 1)
        later = slice(j + 1, None)
        observed = np.abs(y[:, later] - y[:, own]) ** p
        powers = np.abs(draws[:, later] - draws[:, own]) ** p
        moment = powers.mean(axis=2)

        # The square is too large, on average, by the variance of the estimated moment.
        powers -= moment[:, :, None]
        sum_of_squares = np.einsum("nkm,nkm->nk", powers, powers)
        moment_variance = sum_of_squares / (m * (m - 1))
        parts.append((observed - moment) ** 2 - moment_variance)
    return np.hstack(parts)


def difference_moments(draws: Array, p: float) -> Array:
    """Return the mean of ``|X_j - X_k|^p`` for each pair ``j < k``, ``(n, n_pairs)``."""
    parts = [np.empty((len(draws), 0))]
    for j in range(draws.shape[1] - 1):
        sizes = draws[:, j + 1 :] - draws[:, j, None]
        np.abs(sizes, out=sizes)
        sizes **= p
        parts.append(sizes.mean(axis=2))
    return np.hstack(parts)
