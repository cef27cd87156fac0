"""Array types, and the one rule for cutting rows into blocks."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]

#: Stands in for zero under a logarithm or a division.
TINY = 1e-300
#: ``exp`` of no more than this is finite, and so is its square.
MAX_EXPONENT = 300.0

# 16 MB of float64: large enough to hide Python's overhead, small enough to stay near the cache.
_BLOCK_ELEMENTS = 2**21
_MAX_BLOCK_ROWS = 2**16


def row_blocks(n_rows: int, width: int, min_rows: int = 1) -> Iterator[slice]:
    """Cut ``n_rows`` into slices whose work arrays, ``width`` numbers a row, stay small."""
    size = min(max(_BLOCK_ELEMENTS // max(width, 1), min_rows), _MAX_BLOCK_ROWS)
    for start in range(0, n_rows, size):
        yield slice(start, min(start + size, n_rows))


def take_rows(values: Array, rows: Any) -> Array:
    """Index the first axis, unless it has length one and so stands for every row."""
    return values if len(values) == 1 else values[rows]


def consecutive_slices(sizes: list[int]) -> list[slice]:
    """Slices that lay pieces of the given sizes end to end."""
    ends = list(accumulate(sizes, initial=0))
    return list(map(slice, ends, ends[1:]))


def scatter(values: Array, rows: Array, fill: float = np.nan) -> Array:
    """Spread the last axis of ``values`` over the rows flagged in the mask ``rows``."""
    if rows.all():
        return values
    out = np.full((*values.shape[:-1], len(rows)), fill, dtype=float)
    out[..., rows] = values
    return out


def average_rows(values: Array, weights: Array) -> float:
    """The weighted mean of row scores, without the rows in which nothing was observed (NaN)."""
    scored = ~np.isnan(values) & (weights > 0)
    if not scored.any():
        raise ValueError("There is no observed outcome to score.")
    return float(np.average(values[scored], weights=weights[scored]))


def stack_rows(parts: Sequence[Array], lengths: Sequence[int]) -> Array:
    """Join arrays of these numbers of rows. One row stands for all, in the result too."""
    if all(len(part) == 1 and np.array_equal(part, parts[0]) for part in parts):
        return parts[0]
    pairs = zip(parts, lengths, strict=True)
    return np.concatenate([np.broadcast_to(part, (n, *part.shape[1:])) for part, n in pairs])


def join_columns(parts: Sequence[Array]) -> Array:
    """Put matrices side by side. One row stands for all."""
    (n_rows,) = np.broadcast_shapes(*(part.shape[:1] for part in parts))
    return np.hstack([np.broadcast_to(part, (n_rows, part.shape[1])) for part in parts])


def any_observed(values: Array) -> Array:
    """Flag the rows of a matrix that are not all NaN."""
    return np.asarray(~np.isnan(values).all(axis=1))
