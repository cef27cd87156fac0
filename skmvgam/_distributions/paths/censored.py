"""Impute censored outcomes from their neighbours in time, so that a spell on a bound stays smooth.

For this purpose, all the normals follow ``u_t = phi u_(t-1) + (1 - phi^2)^(1/2) e_t``, with one
scalar ``phi``. Given its ``m`` neighbours, of which it has 0, 1 or 2, a row is then normal with::

    precision = 1 + m phi^2 / (1 - phi^2)
    mean      = phi / (1 - phi^2) * (the sum of the neighbours) / precision
"""

import numpy as np

from skmvgam._distributions.core.base import Law
from skmvgam._distributions.core.truncated import own_generator, redraw
from skmvgam._utils.arrays import TINY, Array

# Each round of stochastic EM estimates phi, and then draws every censored value once.
_N_ROUNDS = 40
# This limit on phi keeps the conditional precision finite.
_MAX_PERSISTENCE = 0.99
# Normals are clipped at this size, since a larger one says no more.
_MAX_NORMAL = 8.0


def normals_along_time(law: Law, outcomes: Array, follows: Array) -> Array:
    """Map outcomes ``(n, d)`` to independent normals. A row that has a NaN is all NaN."""
    normals = np.full(outcomes.shape, np.nan)
    is_complete = ~np.isnan(outcomes).any(axis=1)
    rows = np.flatnonzero(is_complete)
    if len(rows):
        is_adjacent = np.append(False, np.diff(rows) == 1)
        follows_complete_row = follows[rows] & is_adjacent
        complete_law = law.take(rows)
        normals[rows] = impute_along_time(complete_law, outcomes[rows], follows_complete_row)
    return np.clip(normals, -_MAX_NORMAL, _MAX_NORMAL)


def impute_along_time(law: Law, y: Array, follows: Array) -> Array:
    """Return normals ``(n, d)`` as `Law.to_normals` does, imputing by stochastic EM.

    ``follows`` flags the rows that are one step after the row before.
    """
    normals = law.to_normals(y)
    if not law.has_point_masses:
        return normals
    low, high = law.score_range(y)
    is_censored = low < high
    censored_rows = np.flatnonzero(is_censored.any(axis=1))
    if not len(censored_rows):
        return normals

    # The bounds limit the marginal normal scores, and normals = whitening @ scores.
    whitening = law.take(censored_rows).score_whitening()
    scores = np.linalg.solve(whitening, normals[censored_rows, :, None])
    scores = scores[:, :, 0]

    is_followed = np.append(follows[1:], False)
    has_neighbour = np.array([follows, is_followed])[:, :, None]
    # Even and odd rows take turns, so that neighbours are never drawn together.
    is_even = censored_rows % 2 == 0
    rng = own_generator()
    for _ in range(_N_ROUNDS):
        phi = _first_autocorrelation(normals, follows)
        for turn in (is_even, ~is_even):
            rows = censored_rows[turn]
            root_precision, centre = _given_neighbours(normals, rows, has_neighbour, phi)
            drawn = scores[turn]
            limits = (low[rows], high[rows])
            given_whitening = whitening[turn] * root_precision[..., None]
            redraw(drawn, given_whitening, limits, rng, centre)
            scores[turn] = drawn
            white = whitening[turn] @ drawn[..., None]
            normals[rows] = white[..., 0]
    return normals


def _first_autocorrelation(normals: Array, follows: Array) -> float:
    """Return Burg's estimate of ``phi``, pooled over the responses."""
    later = normals[follows]
    earlier = np.roll(normals, 1, axis=0)[follows]
    sum_of_squares = np.vdot(later, later) + np.vdot(earlier, earlier)
    sum_of_products = np.vdot(later, earlier)
    phi = 2 * sum_of_products / (sum_of_squares + TINY)
    return np.clip(phi, -_MAX_PERSISTENCE, _MAX_PERSISTENCE)


def _given_neighbours(
    normals: Array, rows: Array, has_neighbour: Array, phi: float
) -> tuple[Array, Array]:
    """Return the root of the rows' precision ``(rows, 1)``, and their mean times it ``(rows, d)``.

    So ``root_precision * u - centre`` is standard normal, given the neighbours. ``has_neighbour``
    has shape ``(2, n, 1)``, and flags the rows that have one before, and those that have one after.
    """
    before = rows - 1
    after = (rows + 1) % len(normals)
    is_present = has_neighbour[:, rows]
    neighbours = normals[[before, after]] * is_present
    n_neighbours = is_present.sum(axis=0)

    shock_variance = 1 - phi**2
    precision = 1 + n_neighbours * phi**2 / shock_variance
    root_precision = np.sqrt(precision)
    neighbour_sum = neighbours.sum(axis=0)
    centre = phi / shock_variance * neighbour_sum / root_precision
    return root_precision, centre
