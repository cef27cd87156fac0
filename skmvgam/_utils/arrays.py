"""Array types, and the one rule for cutting rows into blocks."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
_Rows = TypeVar("_Rows", bound=Any)

#: Stands in for zero under a logarithm or a division.
TINY = 1e-300
#: ``exp`` of no more than this is finite, and so is its square.
MAX_EXPONENT = 300.0

# 16 MB of float64: large enough to hide Python's overhead, small enough to stay near the cache.
_BLOCK_ELEMENTS = 2**21
# However narrow the work arrays are, a block has no more rows than this.
_MAX_BLOCK_ROWS = 2**14


def row_blocks(n_rows: int, width: int, min_rows: int = 1) -> Iterator[slice]:
    """Cut ``n_rows`` into slices whose work arrays, ``width`` numbers a row, stay small."""
    size = _BLOCK_ELEMENTS // max(width, 1)
    size = max(size, min_rows)
    size = min(size, _MAX_BLOCK_ROWS)
    for start in range(0, n_rows, size):
        stop = min(start + size, n_rows)
        yield slice(start, stop)


def take_rows(values: Array, rows: Any) -> Array:
    """Index the first axis, unless it has length one and so stands for every row."""
    return values if len(values) == 1 else values[rows]


def consecutive_slices(sizes: list[int]) -> list[slice]:
    """Return slices that lay pieces of the given sizes end to end."""
    edges = accumulate(sizes, initial=0)
    return [slice(start, stop) for start, stop in pairwise(edges)]


def scatter(values: Array, rows: Array, fill: float = np.nan) -> Array:
    """Spread the last axis of ``values`` over the rows flagged in the mask ``rows``.

    The last axis of the result is as long as the mask, and has ``fill`` in the other rows. If
    there are no others, the result is ``values`` itself.
    """
    if rows.all():
        return values
    shape = (*values.shape[:-1], len(rows))
    out = np.full(shape, fill, dtype=float)
    out[..., rows] = values
    return out


def average_rows(values: Array, weights: Array) -> float:
    """Return the weighted mean of row scores, without rows in which nothing was observed (NaN)."""
    scored = ~np.isnan(values) & (weights > 0)
    if not scored.any():
        raise ValueError("There is no observed outcome to score.")
    average = np.average(values[scored], weights=weights[scored])
    return float(average)


def stack_rows(parts: Sequence[Array], lengths: Sequence[int]) -> Array:
    """Join arrays along their first axis, where each stands for the number of rows in ``lengths``.

    A part with a single row stands for that row repeated. If every part is the same single row,
    so is the result.
    """
    first = parts[0]
    are_single = all(len(part) == 1 for part in parts)
    if are_single and all(np.array_equal(part, first) for part in parts):
        return first

    expanded = []
    for part, n_rows in zip(parts, lengths, strict=True):
        shape = (n_rows, *part.shape[1:])
        expanded.append(np.broadcast_to(part, shape))
    return np.concatenate(expanded)


def join_columns(parts: Sequence[Array]) -> Array:
    """Put matrices side by side. A matrix with a single row stands for that row repeated."""
    row_shapes = [part.shape[:1] for part in parts]
    (n_rows,) = np.broadcast_shapes(*row_shapes)
    expanded = []
    for part in parts:
        shape = (n_rows, part.shape[1])
        expanded.append(np.broadcast_to(part, shape))
    return np.hstack(expanded)


def any_observed(values: Array) -> Array:
    """Flag the rows of a matrix that are not all NaN."""
    all_missing = np.isnan(values).all(axis=1)
    return np.asarray(~all_missing)


def grouped(keys: Array) -> list[Array]:
    """Return the places of each distinct key, in the keys' order."""
    order = np.argsort(keys, kind="stable")
    changes = np.diff(keys[order])
    starts = np.flatnonzero(changes) + 1
    return np.split(order, starts)


def rejoined(parts: Sequence[_Rows], groups: Sequence[Array]) -> _Rows:
    """Undo `grouped`, for arrays or named tuples of them, each of which has one group's rows."""
    first = parts[0]
    if isinstance(first, tuple):
        parts_by_field = zip(*parts, strict=True)
        fields = [rejoined(field_parts, groups) for field_parts in parts_by_field]
        return type(first)(*fields)

    places = np.concatenate(groups)
    stacked = np.concatenate(parts)
    return cast(_Rows, stacked[np.argsort(places)])


def or_else(values: Array, others: Array | float) -> Array:
    """Return the values, with ``others`` in place of NaN."""
    return np.where(np.isnan(values), others, values)


def known_mean(values: Array, axis: int) -> Array:
    """Return the mean of the values that are not NaN, or NaN if there are none."""
    is_missing = np.isnan(values)
    if values.size and not is_missing.any():
        return np.asarray(values.mean(axis=axis))

    n_missing = np.count_nonzero(is_missing, axis=axis)
    n_known = values.shape[axis] - n_missing
    sums = np.where(is_missing, 0, values).sum(axis=axis)
    return sums / np.where(n_known, n_known, np.nan)


def known_quantiles(values: Array, levels: Array | Sequence[float]) -> Array:
    """Return quantiles along the last axis, without its NaN. This is far quicker than NumPy's.

    Of ``n`` values, the ``i``-th has the level ``(i + 1/2) / n``.
    """
    ordered = np.sort(values, axis=-1)
    levels = np.asarray(levels)
    # NaN is sorted last. Without any, all the lines have their quantiles in the same places.
    greatest = ordered[..., -1:]
    is_plain = levels.ndim == 1 and not np.isnan(greatest).any()
    take: Any = np.take if is_plain else np.take_along_axis
    counts: Array | int = values.shape[-1]
    if not is_plain:
        is_known = ~np.isnan(values)
        counts = is_known.sum(axis=-1, keepdims=True)

    last = np.maximum(counts - 1, 0)
    places = np.clip(counts * levels - 0.5, 0, last)
    below = places.astype(int)
    above = np.minimum(below + 1, last)
    low = take(ordered, below, axis=-1)
    high = take(ordered, above, axis=-1)
    fractions = places - below
    return low + fractions * (high - low)


def next_flagged(flags: Array) -> Array:
    """Return the first flagged row at or after each, along the first axis, or infinity."""
    row_numbers = np.arange(len(flags))
    flagged_rows = np.where(flags.T, row_numbers, np.inf).T
    from_end = np.minimum.accumulate(flagged_rows[::-1], axis=0)
    return from_end[::-1]


def n_same_rows(old: Array, new: Array) -> int:
    """Count the first rows of a matrix that are as they were."""
    n_shared = min(len(old), len(new))
    old = old[:n_shared]
    new = new[:n_shared]
    are_both_missing = np.isnan(new) & np.isnan(old)
    is_same = (new == old) | are_both_missing
    is_same_so_far = np.logical_and.accumulate(is_same.all(axis=1))
    return int(is_same_so_far.sum())
