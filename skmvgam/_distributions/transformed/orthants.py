"""An elliptical law of which some variables are known exactly, and others only by a range.

The ranges' probability is the seeded estimate of Geweke, Hajivassiliou and Keane: each variable is
drawn within its range, given those before. With one range and a Gaussian, it is exact.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, log_ndtr, logsumexp, ndtri_exp, softmax
from scipy.stats import qmc

from skmvgam._distributions.core.elliptical import Elliptical
from skmvgam._distributions.core.gaussian import GAUSSIAN_DF, GaussianLaw
from skmvgam._distributions.core.maps import Tabulated
from skmvgam._distributions.core.scales import TriangularScale
from skmvgam._distributions.core.truncated import between
from skmvgam._solver.families.student import log_generator
from skmvgam._utils.arrays import Array, row_blocks

_N_POINTS = 256
_KNOTS = np.linspace(-6, 6, 37)  # standard deviations, at which a conditional margin is tabulated


@lru_cache(maxsize=16)
def _uniform_points(dimension: int) -> Array:
    return qmc.Sobol(dimension, seed=0).random(_N_POINTS).T


class _Draws(NamedTuple):
    """For some rows, weighted points that agree with what is known of the first variables."""

    rows: Array
    log_weights: Array  # (n, points), whose mean exponential is the likelihood
    centres: Array  # (n, others, points), of the other variables
    stretch: Array  # (n, points), of a t; one for a Gaussian
    root: Array  # (n, others, others), of what is left of them


def _draws(law: Elliptical, low: Array, high: Array, rows: Array, n_points: int) -> _Draws:
    """All these rows have the same number of ranges."""
    (n, given), d = low.shape, law.shape[1]
    spread, exact = law.std()[:, :given], int((low[0] == high[0]).sum())
    ends = (np.stack([low, high]) - law.location[:, :given]) / spread
    tightest = np.where(low == high, -np.inf, np.minimum(ends[1], -ends[0]))
    first = np.argsort(tightest, axis=1, kind="stable")
    order = np.hstack([first, np.tile(np.arange(given, d), (n, 1))])
    root = np.take_along_axis(np.broadcast_to(law.scale.root(), (n, d, d)), order[..., None], 1)
    lower = np.swapaxes(np.linalg.qr(root.swapaxes(1, 2), mode="r"), 1, 2)
    lower *= np.where(np.einsum("njj->nj", lower) < 0, -1, 1)[:, None]
    location = np.take_along_axis(law.location, order, axis=1)
    low, high = (np.take_along_axis(end, first, axis=1) for end in (low, high))

    known = TriangularScale(lower[:, :exact, :exact])
    white = known.solve(low[:, :exact] - location[:, :exact])
    distance, df = (white**2).sum(axis=1, keepdims=True), law.row_df
    log_weights = log_generator(distance, exact, df) + np.zeros(n_points)
    log_weights -= np.log(np.einsum("njj->nj", known.lower)).sum(axis=1, keepdims=True)
    uniform, stretch = _uniform_points(given - exact + 1)[:, :n_points], np.ones((n, n_points))
    if (df < GAUSSIAN_DF).any():
        stretch = np.sqrt((df + distance) / 2 / gammaincinv((df + exact) / 2, uniform[-1]))
    centres = location[..., None] + lower[:, :, :exact] @ white[..., None] + np.zeros(n_points)
    for j in range(exact, given):
        unit = lower[:, j, j, None] * stretch
        begin, end = ((each[:, j, None] - centres[:, j]) / unit for each in (low, high))
        drawn, log_mass = between(begin, end, uniform[j - exact])
        log_weights += log_mass
        centres[:, j + 1 :] += lower[:, j + 1 :, j, None] * (drawn * stretch)[:, None]
    return _Draws(rows, log_weights, centres[:, given:], stretch, lower[:, given:, given:])


def _by_count(law: Elliptical, low: Array, high: Array, width: int) -> Iterator[_Draws]:
    """The rows that have any range. ``low`` and ``high`` describe the first variables."""
    counts, is_whole = (low < high).sum(axis=1), low.shape[1] == law.shape[1]
    for count in np.unique(counts[counts > 0]):
        is_exact = count == 1 and is_whole and isinstance(law, GaussianLaw)
        every, n_points = np.flatnonzero(counts == count), 1 if is_exact else _N_POINTS
        for block in row_blocks(len(every), law.shape[1] * (width * n_points + law.shape[1])):
            rows = every[block]
            yield _draws(law.take(rows), low[rows], high[rows], rows, n_points)


def log_likelihood(law: Elliptical, low: Array, high: Array) -> Array:
    """The log density of the exact values, plus the log probability of the ranges given them."""
    total, exact = np.empty(len(law)), np.flatnonzero((low == high).all(axis=1))
    if len(exact):
        total[exact] = law.take(exact).logpdf(low[exact])
    for draws in _by_count(law, low, high, 4):
        total[draws.rows] = logsumexp(draws.log_weights, axis=1) - np.log(draws.stretch.shape[1])
    return total


def given_ranges(law: Elliptical, low: Array, high: Array) -> tuple[GaussianLaw, list[Tabulated]]:
    """The law of the last variables, given the first: a copula, and each variable's own map.

    In a row with a range, that law is a mixture. Its margins and its correlations are kept.
    """
    (n, given), d = low.shape, law.shape[1]
    known = np.where(low == high, low, law.location[:, :given])
    plain = law.condition(list(range(given)), known, list(range(given, d)))
    assert isinstance(plain, Elliptical)
    mean, cov = plain.mean(), plain.cov()
    values = mean[..., None] + plain.std()[..., None] * _KNOTS
    scores = np.stack([plain.normal_scores(values[..., i]) for i in range(len(_KNOTS))], axis=2)
    for rows, log_weights, centres, stretch, root in _by_count(law, low, high, 2 * len(_KNOTS)):
        weights = softmax(log_weights, axis=1)[:, None]
        mean[rows] = (weights * centres).sum(axis=2)
        apart, size = centres - mean[rows, :, None], (weights * stretch[:, None] ** 2).sum(axis=2)
        cov[rows] = weights * apart @ apart.swapaxes(1, 2) + size[..., None] * root @ root.swapaxes(
            1, 2
        )
        values[rows] = (
            mean[rows, :, None] + np.einsum("njj->nj", cov[rows])[..., None] ** 0.5 * _KNOTS
        )
        unit = np.linalg.norm(root, axis=2)[..., None] * stretch[:, None]
        side = np.where(_KNOTS > 0, -1.0, 1.0)  # each knot is measured from the nearer tail
        z = (values[rows][..., None] - centres[:, :, None]) / unit[:, :, None] * side[:, None]
        log_shares = log_weights - logsumexp(log_weights, axis=1, keepdims=True)
        scores[rows] = side * ndtri_exp(logsumexp(log_ndtr(z) + log_shares[:, None, None], axis=3))
    units = 1 / np.sqrt(np.einsum("njj->nj", cov))
    latent = GaussianLaw(np.zeros((n, d - given)), TriangularScale.of_covariance(cov).times(units))
    return latent, [Tabulated(scores[:, j], values[:, j]) for j in range(d - given)]
