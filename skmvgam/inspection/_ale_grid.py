"""The grid of an accumulated local effect, and the pairs of rows that span each of its bins."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from skmvgam._input.columns import Factor, convert_column, find_missing
from skmvgam._utils.arrays import Array


@dataclass(frozen=True)
class Grid:
    """Row ``rows[i]`` is moved across bin ``bins[i]``, from one grid point to the next."""

    examples: Array  # for each grid point, a row that has its value
    rows: Array
    bins: Array
    mass: Array  # the share of the data at each grid point, for centring
    is_factor: bool

    @classmethod
    def of(cls, column: pd.Series, name: str, n_bins: int) -> "Grid":
        values = convert_column(column, name)
        find_missing(values, f"Column {name!r}", allow=False)
        return (
            cls._of_levels(values.codes)
            if isinstance(values, Factor)
            else cls._of_numbers(values, n_bins)
        )

    @classmethod
    def _of_levels(cls, codes: Array) -> "Grid":
        """The step between two neighbouring levels is averaged over the rows of both."""
        _, examples, level, counts = np.unique(codes, True, True, True)
        up, down = np.flatnonzero(level < len(counts) - 1), np.flatnonzero(level > 0)
        bins = np.concatenate([level[up], level[down] - 1])
        return cls(examples, np.concatenate([up, down]), bins, counts / len(codes), True)

    @classmethod
    def _of_numbers(cls, values: Array, n_bins: int) -> "Grid":
        distinct, examples = np.unique(values, return_index=True)
        edges = distinct
        if len(distinct) > n_bins + 1:
            levels = np.linspace(0, 1, n_bins + 1)
            edges = np.unique(np.quantile(values, levels, method="inverted_cdf"))
            if len(edges) <= n_bins // 2:  # one value dominates, so spread the bins over the rest
                edges = np.union1d(edges, np.quantile(distinct, levels, method="inverted_cdf"))
        examples = examples[np.searchsorted(distinct, edges)]
        if len(edges) == 1:
            return cls(examples, examples[:0], examples[:0], np.ones(1), False)
        bins = np.maximum(np.searchsorted(edges, values) - 1, 0)
        along = (values - edges[bins]) / np.diff(edges)[bins]
        mass = np.bincount(bins, 1 - along, len(edges)) + np.bincount(bins + 1, along, len(edges))
        return cls(examples, np.arange(len(values)), bins, mass / len(values), False)

    def thinned(self, per_bin: int) -> "Grid":
        """At most ``per_bin`` evenly spread rows in each bin."""
        members = [np.flatnonzero(self.bins == b) for b in range(len(self.examples) - 1)]
        kept = np.concatenate([m[:: -(-len(m) // per_bin)] for m in members])
        return Grid(self.examples, self.rows[kept], self.bins[kept], self.mass, self.is_factor)

    def moved(self, frame: pd.DataFrame, position: int) -> pd.DataFrame:
        """The rows at their bins' upper ends, and then at their lower ends."""
        moved = frame.iloc[np.tile(self.rows, 2)]
        ends = self.examples[np.concatenate([self.bins + 1, self.bins])]
        moved = moved.copy(deep=False)
        moved.isetitem(position, frame.iloc[:, position].array[ends])
        return moved

    def differences(self) -> sparse.csc_array:
        """The matrix that takes values on the moved rows to each bin's mean difference."""
        shares = 1 / np.bincount(self.bins)[self.bins]
        entries = (
            np.concatenate([shares, -shares]),
            np.tile(self.bins, 2),
            np.arange(2 * len(shares) + 1),
        )
        return sparse.csc_array(entries, shape=(len(self.examples) - 1, 2 * len(shares)))

    def accumulation(self, centred: bool) -> Array:
        """The matrix that takes the bins' differences to the effect at the grid points."""
        matrix = np.tri(len(self.examples), len(self.examples) - 1, -1)
        return matrix - self.mass @ matrix if centred else matrix
