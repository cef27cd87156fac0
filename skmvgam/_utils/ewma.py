"""Exponentially weighted means that skip missing values, and can be resumed at any row.

With ``r = 0.5 ** (1 / halflife)``, the mean after row ``t`` is::

    sum_s r^(t - s) x_s / sum_s r^(t - s)

over the rows ``s <= t`` that have a value. With seasons, each season has a mean of its own, and
``t - s`` counts only that season's rows. A half-life of zero gives the latest value.
"""

from collections.abc import Sequence
from math import prod
from typing import Annotated, NamedTuple, TypeAlias

import numpy as np
from scipy.signal import lfilter

from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import floats, require, stored

_LEAST_WEIGHT = 1e-100


@stored("Average")
class Average(NamedTuple):
    """Which running mean is meant. Its totals are stored under this key."""

    #: The name of what is averaged.
    source: str
    #: In rows, or in turns of the cycle.
    halflife: float
    #: The number of the cycle whose seasons have means of their own, if any.
    cycle: int | None = None

    def _check_stored(self) -> None:
        require(self.halflife >= 0, "a half-life is negative")


@stored("Totals")
class Totals(NamedTuple):
    """Running means and their total weights. The last axis has all that is averaged."""

    means: Annotated[Array, floats("seasons", "columns", finite=False)]
    weights: Annotated[Array, floats("seasons", "columns")]


#: The state of some running means.
AllTotals: TypeAlias = dict[Average, Totals]


class SeasonIndex:
    """Lays out ``n`` rows with a column for each season, and a row for each turn of the cycle."""

    def __init__(self, seasons: Array, n_seasons: int) -> None:
        n_rows = len(seasons)
        self.seasons = seasons
        self.n_seasons = n_seasons
        # Sorted by season and then by row, so that one search counts a season's rows so far.
        rows = np.arange(n_rows)
        self._keys = np.sort(seasons * n_rows + rows)
        counts = np.bincount(seasons, minlength=n_seasons)
        self._firsts = np.cumsum(counts) - counts
        self.n_turns = int(counts.max())
        #: How many earlier rows have each row's season.
        self.own = self.count(rows, seasons) - 1

    @classmethod
    def plain(cls, n_rows: int) -> "SeasonIndex":
        """Return the index of rows that have no cycle."""
        return cls(np.zeros(n_rows, dtype=int), 1)

    def count(self, rows: Array | int, seasons: Array) -> Array:
        """Count the rows of each season up to and including each row, which may be -1."""
        keys = seasons * len(self.seasons) + rows
        ends = np.searchsorted(self._keys, keys, side="right")
        return ends - self._firsts[seasons]

    def latest(self, rows: Array, seasons: Array, n_turns: int) -> Array:
        """Return the last rows ``(m, n_turns)`` of each season up to each row, or else -1."""
        latest_turns = self.count(rows, seasons) - 1
        turns = latest_turns[:, None] - np.arange(n_turns)
        firsts = self._firsts[seasons]
        places = np.maximum(firsts[:, None] + turns, 0)
        # A key is season * n_rows + row.
        found = self._keys[places] % len(self.seasons)
        return np.where(turns >= 0, found, -1)


def forward_filled(values: Array) -> Array:
    """Replace each NaN by the latest number before it along the first axis, if there is one."""
    other_axes = tuple(range(1, values.ndim))
    has_gap = np.atleast_1d(np.isnan(values).any(axis=other_axes))
    if not has_gap[1:].any():
        return values

    # Only the rows that have a gap matter, and the one before each.
    is_before_gap = np.roll(has_gap, -1)
    rows = np.flatnonzero(has_gap | is_before_gap)
    part = values[rows]

    # A NaN gets the place 0, so the running maximum is the place of the latest number.
    places = np.arange(part.size).reshape(part.shape)
    places[1:] *= ~np.isnan(part[1:])
    places = np.maximum.accumulate(places, axis=0)
    filled = values.copy()
    filled[rows] = part.take(places)
    return filled


def decayed_sums(values: Array, halflife: float) -> Array:
    """Return ``sum_s r^(t - s) x_s`` for each ``t`` along the first axis."""
    decay = 0.5 ** (1 / halflife)
    # The filter is the recursion sums[t] = values[t] + decay * sums[t - 1].
    sums = lfilter([1], [1, -decay], values, axis=0)
    return np.asarray(sums)


class RunningMean(NamedTuple):
    """The means of some values ``(n, ...)`` after any row. They are NaN before the first value."""

    layout: SeasonIndex
    #: ``(1 + turns, seasons, ...)``, starting with the means from before the first row.
    means: Array
    weights: Array

    @classmethod
    def of(
        cls,
        values: Array,
        halflife: float,
        layout: SeasonIndex | None = None,
        start: Totals | None = None,
    ) -> "RunningMean":
        """Average ``values``, going on from the `Totals` ``start`` if there are any."""
        layout = layout or SeasonIndex.plain(len(values))
        n_columns = prod(values.shape[1:])
        turns_and_seasons = (1 + layout.n_turns, layout.n_seasons)
        table = np.full((*turns_and_seasons, n_columns), np.nan)
        flat = values.reshape(len(values), n_columns)
        if layout.n_seasons == 1:
            table[1:, 0] = flat
        else:
            table[1 + layout.own, layout.seasons] = flat
        if start is not None:
            table[0] = start.means

        # The earlier mean enters as one value, with the weight of all that it stands for.
        has_value = ~np.isnan(table)
        weights = has_value.astype(float)
        if start is not None:
            weights[0] = start.weights
        if halflife and n_columns:
            sums = np.where(has_value, table, 0)
            sums[0] *= weights[0]
            sums = decayed_sums(sums, halflife)
            weights = decayed_sums(weights, halflife)
            # A mean stays as it is through a gap, and is filled in where its weight underflows.
            has_weight = weights[1:] > _LEAST_WEIGHT
            np.divide(sums[1:], weights[1:], out=table[1:], where=has_weight)

        shape = (*turns_and_seasons, *values.shape[1:])
        means = forward_filled(table).reshape(shape)
        return cls(layout, means, weights.reshape(shape))

    @property
    def after(self) -> Array:
        """For each row, the mean of its own season once that row is counted."""
        if self.layout.n_seasons == 1:
            return self.means[1:, 0]
        return self.means[self.layout.own + 1, self.layout.seasons]

    @property
    def before(self) -> Array:
        """For each row, the mean of its own season's earlier rows."""
        if self.layout.n_seasons == 1:
            return self.means[:-1, 0]
        return self.means[self.layout.own, self.layout.seasons]

    def at(self, rows: Array, seasons: Array) -> Array:
        """Return the mean of each of ``seasons``, as it stood after each of ``rows``."""
        n_turns, n_seasons, *shape = self.means.shape
        turns = self.layout.count(rows, seasons)
        flat = self.means.reshape(n_turns * n_seasons, *shape)
        return flat.take(turns * n_seasons + seasons, axis=0)

    def totals_before(self, row: int) -> Totals:
        """Return the `Totals` from which the rows from ``row`` on can be averaged again."""
        seasons = np.arange(self.layout.n_seasons)
        turns = self.layout.count(row - 1, seasons)
        means = self.means[turns, seasons]
        weights = self.weights[turns, seasons]
        shape = (len(seasons), means[0].size)
        return Totals(means.reshape(shape), weights.reshape(shape))


class Averager:
    """Makes the running means of consecutive rows, each once, and each from its earlier totals."""

    def __init__(
        self,
        n_rows: int,
        earlier: AllTotals | None = None,
        cycles: Sequence[SeasonIndex] = (),
    ) -> None:
        """Without ``earlier``, all the means start afresh."""
        self._earlier = earlier
        self._layouts: dict[int | None, SeasonIndex] = dict(enumerate(cycles))
        self._layouts[None] = SeasonIndex.plain(n_rows)
        self._made: dict[Average, RunningMean] = {}

    def __call__(
        self, source: str, values: Array, halflife: float, cycle: int | None = None
    ) -> RunningMean:
        """Return a running mean of ``values``, for which ``source`` is the name."""
        key = Average(source, halflife, cycle)
        if key not in self._made:
            layout = self._layouts[cycle]
            start = self._start_of(key)
            self._made[key] = RunningMean.of(values, halflife, layout, start)
        return self._made[key]

    def _start_of(self, key: Average) -> Totals | None:
        if self._earlier is None:
            return None
        if key not in self._earlier:
            raise ValueError(f"the model lacks the running mean {key}")
        return self._earlier[key]

    def totals_before(self, row: int) -> AllTotals:
        """Return what the rows from ``row`` on need as ``earlier``."""
        return {key: mean.totals_before(row) for key, mean in self._made.items()}
