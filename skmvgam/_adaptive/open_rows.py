"""The latest rows that a tracker has absorbed, kept so that it can absorb them again.

A late or corrected value changes the forecasts of the rows after it, and so their errors too.
"""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from skmvgam._input.columns import Factor, joined_columns
from skmvgam._input.time.forecast_times import ForecastTimes
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import floats, require, stored

# A pipeline's results may differ by this share, when a row comes among other rows.
_ROUNDING = 1e-9


@stored("ModelRows")
@dataclass(frozen=True, eq=False)
class ModelRows:
    """All that a model's forecast of ``n`` rows is made of, and their outcomes."""

    timing: ForecastTimes
    #: The columns that the last estimator uses.
    columns: dict[str, Annotated[Array, floats("n")] | Factor]
    #: The first stage's means, on the warped scale.
    means: Annotated[Array, floats("n", "d")]
    #: The parts of all the means side by side, and how many each response has.
    terms: Annotated[Array, floats("n", "terms")]
    n_terms: tuple[int, ...]
    y: Annotated[Array, floats("n", "d", finite=False)]

    def _check_stored(self) -> None:
        require(len(self.timing.time) == len(self.y), "the rows differ")
        require(sum(self.n_terms) == self.terms.shape[1], "the terms differ")

    def __len__(self) -> int:
        return len(self.y)

    def terms_by_response(self) -> list[Array]:
        """Return each response's parts, ``(its own number, n)``."""
        boundaries = np.cumsum(self.n_terms[:-1], dtype=int)
        return np.split(self.terms.T, boundaries)

    def take(self, rows: Array) -> Self:
        """Return the rows with these numbers."""
        return type(self)(
            timing=self.timing.take(rows),
            columns={name: column[rows] for name, column in self.columns.items()},
            means=self.means[rows],
            terms=self.terms[rows],
            n_terms=self.n_terms,
            y=self.y[rows],
        )

    def _followed_by(self, later: Self) -> Self:
        """Return these rows and then the later ones, in new arrays."""
        timings = zip(self.timing, later.timing, strict=True)
        timing_parts = [np.concatenate(pair) for pair in timings]

        columns = {}
        for name, column in self.columns.items():
            columns[name] = joined_columns(column, later.columns[name])

        return type(self)(
            timing=ForecastTimes(*timing_parts),
            columns=columns,
            means=np.vstack([self.means, later.means]),
            terms=np.vstack([self.terms, later.terms]),
            n_terms=self.n_terms,
            y=np.vstack([self.y, later.y]),
        )

    def _are_alike(self, rows: Array, others: Array) -> Array:
        """Flag the pairs of rows that have one cutoff, and differ only by rounding."""
        columns = []
        for column in self.columns.values():
            numbers = column.codes if isinstance(column, Factor) else column
            columns.append(numbers)
        inputs = np.column_stack([*columns, self.means, self.y])

        are_close = np.isclose(
            inputs[rows],
            inputs[others],
            rtol=_ROUNDING,
            atol=0,
            equal_nan=True,
        )
        cutoffs = self.timing.cutoff
        have_same_cutoff = cutoffs[rows] == cutoffs[others]
        return are_close.all(axis=1) & have_same_cutoff

    def merged(self, given: Self) -> tuple[Self, Array]:
        """Return the rows with those ``given``, and flags for the ones that are new or changed.

        An outcome that is NaN replaces nothing.
        """
        both = self._followed_by(given)
        # The rows that come twice are found, as places in ``both``.
        _, old, new = np.intersect1d(self.timing.time, given.timing.time, return_indices=True)
        new += len(self)
        old_y = both.y[old]
        new_y = both.y[new]
        both.y[new] = np.where(np.isnan(new_y), old_y, new_y)

        # Of a row that comes twice, the old version stays unless the new one differs.
        are_alike = both._are_alike(old, new)
        dropped = np.where(are_alike, new, old)
        rows = np.delete(np.arange(len(both)), dropped)

        by_time = np.argsort(both.timing.time[rows])
        rows = rows[by_time]
        is_changed = rows >= len(self)
        return both.take(rows), is_changed


@stored("OpenRows")
@dataclass(frozen=True, eq=False)
class OpenRows:
    #: Rows up to this time can no longer be given.
    closed: float
    rows: ModelRows | None

    def __len__(self) -> int:
        return len(self.times)

    @property
    def times(self) -> Array:
        return self.rows.timing.time if self.rows else np.zeros(0)

    def keeping(self, rows: ModelRows, n_most: int) -> Self:
        """Return the latest of these rows."""
        n_closed = max(len(rows) - n_most, 0)
        closed_times = rows.timing.time[:n_closed]
        closed = float(closed_times.max(initial=self.closed))
        kept = rows.take(np.arange(n_closed, len(rows)))
        return type(self)(closed, kept or None)
