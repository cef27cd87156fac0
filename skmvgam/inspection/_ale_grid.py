"""The grid of an accumulated local effect, and the pairs of rows that span each of its bins."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from skmvgam._input.columns import Factor, convert_column, find_missing
from skmvgam._utils.arrays import Array


def _bin_edges(values: Array, distinct: Array, n_bins: int) -> Array:
    """Return increasing edges for about ``n_bins`` quantile bins. Each is one of the values."""
    if len(distinct) <= n_bins + 1:
        return distinct

    levels = np.linspace(0, 1, n_bins + 1)
    quantiles = np.quantile(values, levels, method="inverted_cdf")
    edges = np.unique(quantiles)
    if len(edges) > n_bins // 2:
        return edges

    # One value dominates, so the bins are spread over the rest.
    spread_out = np.quantile(distinct, levels, method="inverted_cdf")
    return np.union1d(edges, spread_out)


@dataclass(frozen=True)
class AleGrid:
    """Points along a feature, and the moves of rows between them.

    Bin ``b`` lies between points ``b`` and ``b + 1``. Move ``i`` takes row ``rows[i]`` of the data
    across bin ``bins[i]``, with its other features unchanged.
    """

    point_rows: Array  # (n_points,), for each point a row of the data that has its value
    rows: Array  # (n_moves,)
    bins: Array  # (n_moves,)
    mass: Array  # (n_points,), the share of the data at each point, for centring
    is_factor: bool

    @property
    def n_bins(self) -> int:
        return len(self.point_rows) - 1

    @classmethod
    def of(cls, column: pd.Series, name: str, n_bins: int) -> "AleGrid":
        """Make the grid of a factor's levels, or of a numeric feature's quantiles."""
        values = convert_column(column, name)
        find_missing(values, f"Column {name!r}", allow=False)
        if isinstance(values, Factor):
            return cls._of_levels(values.codes)
        return cls._of_numbers(values, n_bins)

    @classmethod
    def _of_levels(cls, codes: Array) -> "AleGrid":
        """Make a point of each level that occurs.

        The step between two neighbouring levels is averaged over the rows of both.
        """
        _, point_rows, level, counts = np.unique(
            codes, return_index=True, return_inverse=True, return_counts=True
        )
        last_level = len(counts) - 1
        moved_up = np.flatnonzero(level < last_level)
        moved_down = np.flatnonzero(level > 0)
        rows = np.concatenate([moved_up, moved_down])
        bins_above = level[moved_up]
        bins_below = level[moved_down] - 1
        bins = np.concatenate([bins_above, bins_below])
        mass = counts / len(codes)
        return cls(point_rows, rows, bins, mass, is_factor=True)

    @classmethod
    def _of_numbers(cls, values: Array, n_bins: int) -> "AleGrid":
        """Make points at quantiles of the values. Each row is moved across the bin it is in."""
        distinct, first_rows = np.unique(values, return_index=True)
        edges = _bin_edges(values, distinct, n_bins)
        n_points = len(edges)
        point_rows = first_rows[np.searchsorted(distinct, edges)]
        if n_points == 1:
            empty = point_rows[:0]
            return cls(point_rows, rows=empty, bins=empty, mass=np.ones(1), is_factor=False)

        # A bin holds its upper edge. The first holds its lower edge too.
        upper_points = np.searchsorted(edges, values)
        bins = np.maximum(upper_points - 1, 0)

        # A row's mass is shared between its bin's ends, as in linear interpolation.
        widths = np.diff(edges)
        fraction = (values - edges[bins]) / widths[bins]
        at_lower = np.bincount(bins, weights=1 - fraction, minlength=n_points)
        at_upper = np.bincount(bins + 1, weights=fraction, minlength=n_points)
        mass = (at_lower + at_upper) / len(values)
        rows = np.arange(len(values))
        return cls(point_rows, rows, bins, mass, is_factor=False)

    def thinned(self, per_bin: int) -> "AleGrid":
        """Return the same points, with at most ``per_bin`` evenly spread moves in each bin."""
        chosen = []
        for bin_number in range(self.n_bins):
            moves = np.flatnonzero(self.bins == bin_number)
            stride = math.ceil(len(moves) / per_bin)
            chosen.append(moves[::stride])
        kept = np.concatenate(chosen)
        rows = self.rows[kept]
        bins = self.bins[kept]
        return replace(self, rows=rows, bins=bins)

    def moved(self, frame: pd.DataFrame, position: int) -> pd.DataFrame:
        """Return ``2 * n_moves`` rows: first at their bins' upper ends, and then at the lower.

        ``position`` is that of the feature among the columns of ``frame``.
        """
        lower_ends = self.bins
        upper_ends = self.bins + 1
        points = np.concatenate([upper_ends, lower_ends])
        feature = frame.iloc[:, position].array
        moved = frame.iloc[np.tile(self.rows, 2)]
        moved = moved.copy(deep=False)
        moved.isetitem(position, feature[self.point_rows[points]])
        return moved

    def differences(self) -> sparse.csc_array:
        """Return the matrix that takes values on the `moved` rows to each bin's mean difference.

        It is ``(n_bins, 2 * n_moves)``, with one entry in each column.
        """
        counts = np.bincount(self.bins)
        shares = 1 / counts[self.bins]
        entries = np.concatenate([shares, -shares])
        entry_rows = np.tile(self.bins, 2)
        column_starts = np.arange(len(entries) + 1)
        shape = (self.n_bins, len(entries))
        return sparse.csc_array((entries, entry_rows, column_starts), shape=shape)

    def accumulation(self, centred: bool) -> Array:
        """Return the ``(n_points, n_bins)`` matrix that adds up the bins' differences."""
        n_points = len(self.point_rows)
        matrix = np.tri(n_points, self.n_bins, k=-1)
        if centred:
            return matrix - self.mass @ matrix
        return matrix
