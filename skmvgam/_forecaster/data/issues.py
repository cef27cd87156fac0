"""Covariates that are themselves forecasts, of which one time may have several issues."""

from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd

from skmvgam._forecaster.data.tables import Wide, on_grid
from skmvgam._forecaster.data.timetable import Timetable
from skmvgam._input.time.stamps import microseconds
from skmvgam._utils.arrays import Array, any_observed
from skmvgam._utils.schema import Shape, floats, require, stored


@stored("Issues")
class Issues(NamedTuple):
    """``m`` rows of covariates, in order of their positions and then of their issue times."""

    values: Annotated[Array, floats("m", "c", finite=False)]
    positions: Annotated[Array, Shape("i", ("m",))]
    #: The issue times, in microseconds, and the first origins that may use them.
    stamps: Annotated[Array, floats("m")]
    known_from: Annotated[Array, Shape("i", ("m",))]

    def _check_stored(self) -> None:
        is_sorted = (np.diff(self.positions) >= 0).all()
        require(is_sorted, "it is out of order")

    @classmethod
    def of(cls, values: Array, table: Wide, timetable: Timetable) -> "Issues":
        """``values`` are those of the user's ``table``, as numbers."""
        assert table.times is not None and table.issues is not None
        given = cls(
            values=values,
            positions=timetable.positions(table.times, "X"),
            known_from=timetable.first_positions(table.issues, "X's issue times"),
            stamps=microseconds(table.issues),
        )
        has_value = any_observed(values)
        return given.take(has_value)._distinct()

    def take(self, rows: slice | Array) -> "Issues":
        return Issues(
            values=self.values[rows],
            positions=self.positions[rows],
            stamps=self.stamps[rows],
            known_from=self.known_from[rows],
        )

    def _distinct(self) -> "Issues":
        """Sort the rows. Where an issue repeats, its last value that is not NaN counts."""
        keys = [self.positions, self.stamps]
        columns = np.column_stack([self.known_from, self.values])
        latest = pd.DataFrame(columns).groupby(keys).last()
        table = latest.to_numpy(dtype=float)
        return Issues(
            values=table[:, 1:],
            positions=latest.index.get_level_values(0).to_numpy(int),
            stamps=latest.index.get_level_values(1).to_numpy(float),
            known_from=table[:, 0].astype(int),
        )

    def merged(self, later: "Issues") -> "Issues":
        joined = Issues(
            values=np.concatenate([self.values, later.values]),
            positions=np.concatenate([self.positions, later.positions]),
            stamps=np.concatenate([self.stamps, later.stamps]),
            known_from=np.concatenate([self.known_from, later.known_from]),
        )
        return joined._distinct()

    def first_change(self, earlier: "Issues | None") -> float:
        """Return the first position whose issues differ from the ``earlier`` ones, or infinity."""
        old = earlier
        if old is None:
            old = self.take(slice(0))
        n_both = min(len(old.positions), len(self.positions))
        ours = np.column_stack(self)[:n_both]
        theirs = np.column_stack(old)[:n_both]
        both_missing = np.isnan(ours) & np.isnan(theirs)
        is_same = ((ours == theirs) | both_missing).all(axis=1)

        n_same = np.logical_and.accumulate(is_same).sum()
        if n_same < len(self.positions):
            return float(self.positions[n_same])
        return np.inf

    def between(self, first: int, end: int) -> "Issues":
        start, stop = np.searchsorted(self.positions, [first, end])
        return self.take(slice(start, stop))

    def newest(self, first: int, end: int, origin: float, is_observed: Array) -> Array:
        """Return the covariates from ``first`` to before ``end``, as they were known at ``origin``.

        No row takes an issue that is later than itself, but for the columns that are measured.
        """
        own = self.between(first, end)
        latest_origins = np.minimum(own.positions, origin)
        is_known = own.known_from <= latest_origins
        is_usable = is_known[:, None] | is_observed
        values = np.where(is_usable, own.values, np.nan)
        n_covariates = values.shape[1]
        empty = np.full((end - first, n_covariates), np.nan)
        return on_grid(values, own.positions, first, empty)

    def vintages(self, origins: Array) -> Array:
        """Return a number that origins share if no issue comes between them."""
        arrivals = np.unique(self.known_from)
        return np.searchsorted(arrivals, origins, side="right")

    def _is_timely(self) -> Array:
        """Flag the issues, ``(m,)``, that are no later than the rows that they are for."""
        return self.known_from <= self.positions

    def in_hand(self, origin: int) -> "Issues":
        """Let a live forecast use issues from after its origin, where there is no earlier one."""
        covered = self.positions[self.known_from <= origin]
        has_earlier = np.isin(self.positions, covered)
        is_usable = ~has_earlier & self._is_timely()
        known_from = np.where(is_usable, origin, self.known_from)
        return self._replace(known_from=known_from)

    def known_by(self, origins: Array, times: pd.DatetimeIndex) -> "Issues":
        """Let the forecasts from these origins use the issues up to these later times."""
        origins, places = np.unique(origins, return_index=True)
        cutoffs = microseconds(times)[places]
        first_to_know = np.searchsorted(cutoffs, self.stamps)
        is_ever_known = first_to_know < len(origins)
        is_moved = is_ever_known & self._is_timely()

        first_origins = origins.take(first_to_know, mode="clip")
        earlier = np.minimum(first_origins, self.known_from)
        known_from = np.where(is_moved, earlier, self.known_from)
        return self._replace(known_from=known_from)

    def passed_over(self, origin: int, targets: Array) -> int:
        """Count the targets whose newest issue is too late for a forecast from ``origin``."""
        is_target = np.isin(self.positions, targets)
        timely = self.take(self._is_timely() & is_target)
        # The rows are sorted, so a position's newest issue is its last.
        is_newest = np.diff(timely.positions, append=np.inf) > 0
        is_late = timely.known_from[is_newest] > origin
        return int(is_late.sum())
