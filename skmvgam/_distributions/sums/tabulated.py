"""Margins as tables in single precision, for sums that need very many points."""

import numpy as np

from skmvgam._utils.arrays import TINY, Array

_REACH, _STEP = 9.0, 0.25
_NEAR_ELEMENTS = 2**17  # so many look-ups at a time stay in the processor's cache
_SINGLE = 1e30  # within single precision
#: The normal scores at which a table holds each margin.
SCORES = np.arange(-_REACH, _REACH + _STEP, _STEP)


class TabulatedCopula:
    """From the margins at `SCORES`, ``(n, d, knots)``, and the root of the correlation."""

    def __init__(self, table: Array, root: Array) -> None:
        self._middle = table[..., len(SCORES) // 2, None]
        self._units = np.abs(table[..., len(SCORES) // 2 + 1, None] - self._middle) + TINY
        table = np.clip((table - self._middle) / self._units, -_SINGLE, _SINGLE)
        # Chords would overstate a heavy tail. This puts them on the curve on average.
        rises = np.diff(table)
        limit = np.minimum(rises[..., 1:], rises[..., :-1]) / 2  # so that the table still rises
        table[..., 1:-1] -= np.clip(np.diff(rises) / 12, -limit, limit)
        slopes = np.diff(table, append=table[..., -1:])
        self._intercepts = (table - slopes * np.arange(len(SCORES))).astype(np.float32)
        self._slopes, self._root = slopes.astype(np.float32), (root / _STEP).astype(np.float32)

    def __call__(self, rows: slice, normals: Array) -> tuple[Array, Array, Array]:
        """Some rows' responses, as the three parts of ``value * unit + centre``."""
        place = self._root[rows] @ normals.astype(np.float32, copy=False)
        slopes, intercepts, (n, d, m) = self._slopes[rows], self._intercepts[rows], place.shape
        size = max(_NEAR_ELEMENTS // (d * m), 1)
        firsts = len(SCORES) * np.arange(min(size, n) * d).reshape(-1, d, 1)
        for at in (slice(i, i + size) for i in range(0, n, size)):
            part = place[at]
            part += _REACH / _STEP
            line = np.clip(part, 0, len(SCORES) - 1, out=part).astype(np.intp)
            line += firsts[: len(part)]
            part *= slopes[at].take(line, mode="clip")
            part += intercepts[at].take(line, mode="clip")
        return place, self._units[rows], self._middle[rows]
