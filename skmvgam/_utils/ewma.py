"""Exponentially weighted means that skip missing values, and can be resumed at any row.

With ``r = 0.5 ** (1 / halflife)``, the mean after row ``t`` is::

    sum_s r^(t - s) x_s / sum_s r^(t - s)

over the rows ``s <= t`` that have a value. With seasons, each season has a mean of its own, and
``t - s`` counts only that season's rows. A half-life of zero gives the latest value.
"""

from math import prod
from typing import Annotated, NamedTuple

import numpy as np
from scipy.signal import lfilter

from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import floats, stored


@stored("Totals")
class Totals(NamedTuple):
    """Running means and their total weights. The last axis has all that is averaged."""

    means: Annotated[Array, floats("seasons", "columns", finite=False)]
    weights: Annotated[Array, floats("seasons", "columns")]


class SeasonIndex:
    """Arranges ``n`` rows as a table, with a column for each season and a row for each turn."""

    def __init__(self, seasons: Array, n_seasons: int) -> None:
        n_rows = len(seasons)
        self.seasons = seasons
        self.n_seasons = n_seasons
        # Sorted by season and then by row, so that one search counts a season's rows so far.
        self._keys = np.sort(seasons * n_rows + np.arange(n_rows))
        counts = np.bincount(seasons, minlength=n_seasons)
        self._firsts = np.cumsum(counts) - counts
        self.n_turns = int(counts.max())
        #: How many earlier rows have each row's season.
        self.own = self.count(np.arange(n_rows), seasons) - 1

    def count(self, rows: Array | int, seasons: Array) -> Array:
        """Count the rows of each season up to and including each row, which may be -1."""
        keys = seasons * len(self.seasons) + rows
        return np.searchsorted(self._keys, keys, side="right") - self._firsts[seasons]


def forward_filled(values: Array) -> Array:
    """Replace each NaN by the latest number before it along the first axis, if there is one."""
    is_missing = np.isnan(values)
    if not is_missing[1:].any():
        return values
    places = np.arange(values.size).reshape(values.shape)
    places[1:] *= ~is_missing[1:]
    return values.take(np.maximum.accumulate(places, axis=0))


class RunningMean(NamedTuple):
    """The means of some values ``(n, ...)`` after any row. They are NaN before the first value."""

    turns: SeasonIndex
    #: ``(1 + turns, seasons, ...)``, starting with the means from before the first row.
    means: Array
    weights: Array

    @classmethod
    def of(
        cls, values: Array, halflife: float, turns: SeasonIndex, start: Totals | None
    ) -> "RunningMean":
        """Average ``values``, going on from the `Totals` ``start`` if there are any."""
        n_columns = prod(values.shape[1:])
        table = np.full((1 + turns.n_turns, turns.n_seasons, n_columns), np.nan)
        places = (slice(1, None), 0) if turns.n_seasons == 1 else (1 + turns.own, turns.seasons)
        table[places] = values.reshape(len(values), n_columns)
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
            recursion = [1, -(0.5 ** (1 / halflife))]
            sums = lfilter([1], recursion, sums, axis=0)
            weights = lfilter([1], recursion, weights, axis=0)
            # A mean stays as it is through a gap, in which its weight may underflow.
            np.divide(sums[1:], weights[1:], out=table[1:], where=has_value[1:])
        shape = (*table.shape[:2], *values.shape[1:])
        return cls(turns, forward_filled(table).reshape(shape), weights.reshape(shape))

    @property
    def after(self) -> Array:
        """For each row, the mean of its own season once that row is counted."""
        if self.turns.n_seasons == 1:
            return self.means[1:, 0]
        return self.means[self.turns.own + 1, self.turns.seasons]

    @property
    def before(self) -> Array:
        """For each row, the mean of its own season's earlier rows."""
        if self.turns.n_seasons == 1:
            return self.means[:-1, 0]
        return self.means[self.turns.own, self.turns.seasons]

    def at(self, rows: Array, seasons: Array) -> Array:
        """Return the mean of each of ``seasons``, as it stood after each of ``rows``."""
        n_turns, n_seasons, *shape = self.means.shape
        places = self.turns.count(rows, seasons) * n_seasons + seasons
        return self.means.reshape(n_turns * n_seasons, *shape).take(places, axis=0)

    def totals_before(self, row: int) -> Totals:
        """Return the `Totals` from which the rows from ``row`` on can be averaged again."""
        seasons = np.arange(self.turns.n_seasons)
        turns = self.turns.count(row - 1, seasons)
        means, weights = self.means[turns, seasons], self.weights[turns, seasons]
        shape = (len(seasons), means[0].size)
        return Totals(means.reshape(shape), weights.reshape(shape))


class Averager:
    """Makes the named running means of one stretch of rows, each resumed from earlier totals."""

    def __init__(self, n_rows: int, earlier: dict[str, Totals]) -> None:
        self._earlier = earlier
        self._one_season = SeasonIndex(np.zeros(n_rows, dtype=int), 1)
        self._made: dict[str, RunningMean] = {}

    def __call__(
        self, name: str, values: Array, halflife: float, turns: SeasonIndex | None = None
    ) -> RunningMean:
        turns = turns or self._one_season
        self._made[name] = RunningMean.of(values, halflife, turns, self._earlier.get(name))
        return self._made[name]

    def totals_before(self, row: int) -> dict[str, Totals]:
        """Return what a stretch that starts at ``row`` needs as ``earlier``."""
        return {name: mean.totals_before(row) for name, mean in self._made.items()}
