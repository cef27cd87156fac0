"""Margins as tables in single precision, for sums that need very many points."""

import numpy as np

from skmvgam._distributions.sums.source import ScaledPoints
from skmvgam._utils.arrays import TINY, Array

# A table covers the normal scores up to this size, and holds its end values beyond them.
_LAST_SCORE = 9.0
# The distance between the normal scores of two knots.
_STEP = 0.25
#: The normal scores at which a table holds each margin.
SCORES = np.arange(-_LAST_SCORE, _LAST_SCORE + _STEP, _STEP)
_N_KNOTS = len(SCORES)
# So many look-ups at a time stay in the processor's cache.
_CACHED_ELEMENTS = 2**17
# Values are clipped to this size, which is well within single precision.
_LARGEST_SINGLE = 1e30


def _centre_chords(table: Array) -> None:
    """Move the inner knots, in place, so that the lines between them are on the curve on average.

    Plain chords would overstate a heavy tail. On average, a chord lies above the curve by a twelfth
    of the second difference.
    """
    rises = np.diff(table)
    excess = np.diff(rises) / 12

    # No knot moves more than half way to a neighbour, so that the table still rises.
    rise_before = rises[..., :-1]
    rise_after = rises[..., 1:]
    limit = np.minimum(rise_after, rise_before) / 2
    inner_knots = table[..., 1:-1]
    inner_knots -= np.clip(excess, -limit, limit)


class TabulatedCopula:
    """A Gaussian copula with piecewise linear margins, which serves as a ``QuickColour``.

    ``table`` holds the margins at `SCORES`, ``(n, d, knots)``. ``root`` holds square roots of the
    correlation matrices, ``(n, d, d)``.
    """

    def __init__(self, table: Array, root: Array) -> None:
        """Store each line of each margin as a slope and an intercept in the knots' index."""
        # Each margin is measured from its median, in units of its rise around that.
        middle = _N_KNOTS // 2
        self._centres = table[..., middle, None]
        above = table[..., middle + 1, None]
        below = table[..., middle - 1, None]
        rise = above - below
        # On a point mass there is none, and the whole range serves.
        whole_range = np.ptp(table, axis=-1, keepdims=True)
        self._units = np.where(rise > 0, rise, whole_range) + TINY
        table = (table - self._centres) / self._units
        table = np.clip(table, -_LARGEST_SINGLE, _LARGEST_SINGLE)
        _centre_chords(table)

        last_knot = table[..., -1:]
        slopes = np.diff(table, append=last_knot)
        intercepts = table - slopes * np.arange(_N_KNOTS)
        self._slopes = slopes.astype(np.float32)
        self._intercepts = intercepts.astype(np.float32)
        root_in_steps = root / _STEP
        self._root = root_in_steps.astype(np.float32)

    def __call__(self, rows: slice, normals: Array) -> ScaledPoints:
        """Take independent normals ``(rows, d, m)`` to the responses of these rows."""
        # These begin as normal scores, in steps of the table, and become the responses in place.
        root = self._root[rows]
        points = root @ normals.astype(np.float32, copy=False)
        slopes = self._slopes[rows]
        intercepts = self._intercepts[rows]

        n, d, m = points.shape
        chunk_size = max(_CACHED_ELEMENTS // (d * m), 1)
        n_tables = min(chunk_size, n) * d
        table_numbers = np.arange(n_tables).reshape(-1, d, 1)
        table_starts = _N_KNOTS * table_numbers

        for start in range(0, n, chunk_size):
            chunk = slice(start, start + chunk_size)
            positions = points[chunk]
            positions += _LAST_SCORE / _STEP
            np.clip(positions, 0, _N_KNOTS - 1, out=positions)

            # The index of each point's line, in the chunk's flattened tables.
            lines = positions.astype(np.intp)
            lines += table_starts[: len(positions)]
            positions *= slopes[chunk].take(lines, mode="wrap")
            positions += intercepts[chunk].take(lines, mode="wrap")

        units = self._units[rows]
        centres = self._centres[rows]
        return ScaledPoints(points, units, centres)
