"""Draw what bounds hide from its neighbours in time, so that a spell on a bound stays smooth."""

import numpy as np

from skmvgam._distributions.core.base import Law
from skmvgam._distributions.core.truncated import own_generator, redraw
from skmvgam._utils.arrays import TINY, Array

_ROUNDS = 20
_MOST_PERSISTENCE = 0.99


def impute_along_time(law: Law, y: Array, follows: Array) -> Array:
    """As `Law.to_normals`, by stochastic EM under one first-order autoregression.

    ``follows`` flags the rows that are one step after the row before.
    """
    normals = law.to_normals(y)
    if not law.has_point_masses:
        return normals
    low, high = law.score_range(y)
    if not len(hidden := np.flatnonzero((low < high).any(axis=1))):
        return normals
    whitening, rng = law.take(hidden).score_whitening(), own_generator()
    scores = np.linalg.solve(whitening, normals[hidden, :, None])[:, :, 0]
    links = np.array([follows, np.append(follows[1:], False)])[:, :, None]
    for _ in range(_ROUNDS):
        later, earlier = normals[follows], np.roll(normals, 1, axis=0)[follows]
        ratio = (
            2 * np.vdot(later, earlier) / (np.vdot(later, later) + np.vdot(earlier, earlier) + TINY)
        )
        phi = np.clip(ratio, -_MOST_PERSISTENCE, _MOST_PERSISTENCE)
        for own in (hidden % 2 == 0, hidden % 2 == 1):  # neighbours are never drawn together
            rows = hidden[own]
            around = normals[[rows - 1, (rows + 1) % len(y)]] * links[:, rows]
            root = np.sqrt(1 + links[:, rows].sum(axis=0) * phi**2 / (1 - phi**2))
            centre, values = phi / (1 - phi**2) * around.sum(axis=0) / root, scores[own]
            redraw(values, whitening[own] * root[..., None], (low[rows], high[rows]), rng, centre)
            scores[own], normals[rows] = values, (whitening[own] @ values[..., None])[..., 0]
    return normals
