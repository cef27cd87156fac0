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
        require((np.diff(self.positions) >= 0).all(), "it is out of order")

    @classmethod
    def of(cls, values: Array, table: Wide, timetable: Timetable) -> "Issues":
        """``values`` are those of the user's ``table``, as numbers."""
        assert table.times is not None and table.issues is not None
        positions = timetable.positions(table.times, "X")
        known_from = timetable.first_positions(table.issues, "X's issue times")
        given = cls(values, positions, microseconds(table.issues), known_from)
        return given.take(any_observed(values))._distinct()

    def take(self, rows: slice | Array) -> "Issues":
        return Issues(*(part[rows] for part in self))

    def _distinct(self) -> "Issues":
        """Sort the rows. Where an issue repeats, its last value that is not NaN counts."""
        keys = [self.positions, self.stamps]
        frame = pd.DataFrame(np.column_stack([self.known_from, self.values]))
        latest = frame.groupby(keys).last()
        table = latest.to_numpy(dtype=float)
        return Issues(
            values=table[:, 1:],
            positions=latest.index.get_level_values(0).to_numpy(int),
            stamps=latest.index.get_level_values(1).to_numpy(float),
            known_from=table[:, 0].astype(int),
        )

    def merged(self, later: "Issues") -> "Issues":
        return Issues(*map(np.concatenate, zip(self, later, strict=True)))._distinct()

    def first_change(self, earlier: "Issues | None") -> float:
        """Return the first position whose issues differ from the ``earlier`` ones, or infinity."""
        old = earlier or self.take(slice(0))
        n_both = min(len(old.positions), len(self.positions))
        ours, theirs = (np.column_stack(each)[:n_both] for each in (self, old))
        is_same = ((ours == theirs) | (np.isnan(ours) & np.isnan(theirs))).all(axis=1)
        n_same = np.logical_and.accumulate(is_same).sum()
        return float(self.positions[n_same]) if n_same < len(self.positions) else np.inf

    def between(self, first: int, end: int) -> "Issues":
        return self.take(slice(*np.searchsorted(self.positions, [first, end])))

    def newest(self, first: int, end: int, origin: float, is_observed: Array) -> Array:
        """Return the covariates from ``first`` to before ``end``, as they were known at ``origin``.

        No row takes an issue that is later than itself, but for the columns that are measured.
        """
        own = self.between(first, end)
        is_known = own.known_from <= np.minimum(own.positions, origin)
        values = np.where(is_known[:, None] | is_observed, own.values, np.nan)
        empty = np.full((end - first, values.shape[1]), np.nan)
        return on_grid(values, own.positions, first, empty)

    def vintages(self, origins: Array) -> Array:
        """Return a number that origins share if no issue comes between them."""
        return np.searchsorted(np.unique(self.known_from), origins, side="right")

    def in_hand(self, origin: int) -> "Issues":
        """Let a live forecast use issues from after its origin, where there is no earlier one."""
        has_earlier = np.isin(self.positions, self.positions[self.known_from <= origin])
        is_usable = ~has_earlier & (self.known_from <= self.positions)
        return self._replace(known_from=np.where(is_usable, origin, self.known_from))

    def known_by(self, origins: Array, times: pd.DatetimeIndex) -> "Issues":
        """Let the forecasts from these origins use the issues up to these later times."""
        origins, places = np.unique(origins, return_index=True)
        first_to_know = np.searchsorted(microseconds(times)[places], self.stamps)
        is_moved = (first_to_know < len(origins)) & (self.known_from <= self.positions)
        earlier = np.minimum(origins.take(first_to_know, mode="clip"), self.known_from)
        return self._replace(known_from=np.where(is_moved, earlier, self.known_from))

    def passed_over(self, origin: int, targets: Array) -> int:
        """Count the targets whose newest issue is too late for a forecast from ``origin``."""
        is_timely = self.known_from <= self.positions
        timely = self.take(is_timely & np.isin(self.positions, targets))
        is_newest = np.diff(timely.positions, append=np.inf) > 0
        return int((timely.known_from[is_newest] > origin).sum())
