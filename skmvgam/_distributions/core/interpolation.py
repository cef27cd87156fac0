"""Linear interpolation in which each row has its own table."""

from typing import NamedTuple

import numpy as np

from skmvgam._utils.arrays import TINY, Array


class Interpolated(NamedTuple):
    """The result of `interpolate_rows`. Both arrays are ``(n, points)``."""

    values: Array
    pieces: Array  # the line that each point is on: piece i joins the knots i and i + 1


def interpolate_rows(
    x: Array, knots: Array, values: Array, *, hold_ends: bool = False
) -> Interpolated:
    """Evaluate each row's piecewise linear function at ``x``, which is ``(n, points)``.

    ``knots`` and ``values`` are ``(n, knots)``, and the knots rise along each row. The first and
    last lines continue beyond the ends. With ``hold_ends`` the function is constant there instead,
    and knots may coincide.
    """
    inner_knots = knots[:, 1:-1]
    pieces = find_pieces(x, inner_knots)
    start = gather(knots, pieces)
    start_value = gather(values, pieces)

    if hold_ends:
        width = gather(knots, pieces + 1) - start
        rise = gather(values, pieces + 1) - start_value
        fraction = (x - start) / (width + TINY)
        change = rise * np.clip(fraction, 0, 1)
    else:
        slopes = piece_slopes(knots, values, pieces)
        change = slopes * (x - start)
    return Interpolated(start_value + change, pieces)


def piece_slopes(knots: Array, values: Array, pieces: Array) -> Array:
    """Return the slopes of these pieces of each row's function, ``(n, points)``."""
    slopes = np.diff(values) / np.diff(knots)
    return gather(slopes, pieces)


def find_pieces(x: Array, knots: Array) -> Array:
    """Count the knots below each point, ``(n, points)``."""
    n_points = x.shape[1]
    if n_points == 1:
        return (knots < x).sum(axis=1, keepdims=True)

    # Going knot by knot avoids an array of shape (n, points, knots), and small integers are quick.
    (n_rows,) = np.broadcast_shapes(x.shape[:1], knots.shape[:1])
    small_integer = np.min_scalar_type(knots.shape[1])
    pieces = np.zeros((n_rows, n_points), dtype=small_integer)
    for knot in knots.T:
        pieces += (x > knot[:, None]).view(np.uint8)
    return pieces.astype(np.intp)


def gather(table: Array, columns: Array) -> Array:
    """As ``np.take_along_axis``, by one flat index, which is quicker."""
    n_rows = len(table)
    if n_rows > 1:
        row_starts = table.shape[1] * np.arange(n_rows)
        columns = columns + row_starts[:, None]
    return table.ravel().take(columns, mode="wrap")
