"""Margins as tables in single precision, for sums that need very many points."""

import numpy as np

from skmvgam._arrays import TINY, Array

# Straight lines overstate a heavy tail. At this step that moves a probability by under 1%.
_REACH, _STEP = 9.0, 0.125
_SINGLE = 1e30  # within single precision
#: The normal scores at which a table holds each margin.
SCORES = np.arange(-_REACH, _REACH + _STEP, _STEP)


class TabulatedCopula:
    """From the margins at `SCORES`, ``(n, d, knots)``, and the root of the correlation."""

    def __init__(self, table: Array, root: Array) -> None:
        self._middle = table[..., len(SCORES) // 2, None]
        self._units = np.abs(table[..., len(SCORES) // 2 + 1, None] - self._middle) + TINY
        table = np.clip((table - self._middle) / self._units, -_SINGLE, _SINGLE)
        slopes = np.diff(table, append=table[..., -1:])
        self._intercepts = (table - slopes * np.arange(len(SCORES))).astype(np.float32)
        self._slopes, self._root = slopes.astype(np.float32), (root / _STEP).astype(np.float32)

    def __call__(self, rows: slice, normals: Array) -> tuple[Array, Array, Array]:
        """Some rows' responses, as the three parts of ``value * unit + centre``."""
        place = self._root[rows] @ normals.astype(np.float32, copy=False)
        place += _REACH / _STEP
        line = np.clip(place, 0, len(SCORES) - 1, out=place).astype(np.intp)
        line += len(SCORES) * np.arange(line[..., 0].size).reshape(*line.shape[:2], 1)
        place *= self._slopes[rows].take(line, mode="clip")
        place += self._intercepts[rows].take(line, mode="clip")
        return place, self._units[rows], self._middle[rows]
