"""The latest absorbed rows as plain data, on consecutive steps."""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np

from skmvgam._adaptive.correction.summaries import KnownAhead, OriginPairs, TimeScales
from skmvgam._adaptive.faults.screen import Readings
from skmvgam._adaptive.tracking.base import Outcomes
from skmvgam._input.time.forecast_times import ForecastTimes
from skmvgam._utils.arrays import Array, any_observed
from skmvgam._utils.schema import floats, require, stored


@stored("WindowCells")
class WindowCells(NamedTuple):
    """What is kept of ``n`` rows. It is NaN where no row was absorbed."""

    #: As in `ForecastTimes`.
    times: Annotated[Array, floats("n", finite=False)]
    steps: Annotated[Array, floats("n", finite=False)]
    #: As in `Outcomes`, and the model's own means.
    given: Annotated[Array, floats("n", "d", finite=False)]
    values: Annotated[Array, floats("n", "d", finite=False)]
    means: Annotated[Array, floats("n", "d", finite=False)]
    #: The origin of the row's own forecast, and what `spread` and `correlations` see of its error.
    origins: Annotated[Array, floats("n", finite=False)]
    scores: Annotated[Array, floats("n", "d", finite=False)]
    whitened: Annotated[Array, floats("n", "d", finite=False)]

    @classmethod
    def empty(cls, n: int, d: int) -> "WindowCells":
        """Return ``n`` rows of ``d`` responses, all NaN."""
        return cls(
            times=np.full(n, np.nan),
            steps=np.full(n, np.nan),
            given=np.full((n, d), np.nan),
            values=np.full((n, d), np.nan),
            means=np.full((n, d), np.nan),
            origins=np.full(n, np.nan),
            scores=np.full((n, d), np.nan),
            whitened=np.full((n, d), np.nan),
        )

    def take(self, rows: slice) -> "WindowCells":
        return WindowCells(*(part[rows] for part in self))

    def followed_by(self, later: "WindowCells") -> "WindowCells":
        parts = [np.concatenate(pair) for pair in zip(self, later, strict=True)]
        return WindowCells(*parts)


@stored("Window")
@dataclass(frozen=True, eq=False)
class Window:
    """Rows from the position ``start``. The last of them has been absorbed, unless none has."""

    start: int
    cells: WindowCells
    ahead: KnownAhead
    #: A longer gap takes only this many positions, so that sparse rows need little memory.
    longest_gap: int
    #: How many of the latest absorbed rows can still be the origin of a forecast.
    n_open: int
    scales: TimeScales

    def _check_stored(self) -> None:
        n_rows_and_series = self.ahead.components.shape[:2]
        n_cycles = len(self.scales.n_seasons)
        require(n_rows_and_series == self.cells.means.shape, "the rows differ")
        require(n_cycles == self.ahead.seasons.shape[1], "the cycles differ")
        require(min(self.longest_gap, self.n_open) > 0, "a size is not positive")
        require(len(self.absorbed), "there is no outcome")

    @property
    def end(self) -> int:
        return self.start + len(self.cells.times)

    @property
    def absorbed(self) -> Array:
        """The positions of the absorbed rows."""
        is_absorbed = ~np.isnan(self.cells.times)
        return self.start + np.flatnonzero(is_absorbed)

    @property
    def first_open(self) -> int:
        """The earliest position that a later forecast may have as its origin."""
        absorbed = self.absorbed[-self.n_open :]
        n_lacking = self.n_open - len(absorbed)
        return int(absorbed[0]) - n_lacking

    def rows(self, first: int, last: int) -> slice:
        return slice(first - self.start, last + 1 - self.start)

    def readings(self) -> Readings:
        """Return the rows as the screen reads them. No error is inflated."""
        cells = self.cells
        return Readings(
            start=self.start,
            given=cells.given,
            values=cells.values,
            means=cells.means,
            inflation=np.ones(cells.means.shape),
        )

    def _gaps_before(self, steps: Array) -> Array:
        """Return how many positions each new row lies after the one before it.

        Each is at least one, so irregular times never share a position.
        """
        is_empty = not len(self.cells.steps)
        previous = steps[:1] if is_empty else self.cells.steps[-1:]
        gaps = np.rint(np.diff(steps, prepend=previous))
        return np.clip(gaps, 1, self.longest_gap).astype(int)

    def extended(
        self, timing: ForecastTimes, ahead: KnownAhead, outcomes: Outcomes, means: Array
    ) -> Self:
        """Return the window with those of the rows that have an outcome."""
        rows = np.flatnonzero(any_observed(outcomes.given))
        steps = timing.steps[rows]
        gaps = self._gaps_before(steps)
        places = np.cumsum(gaps) - 1
        n_new = gaps.sum()

        new = WindowCells.empty(n_new, means.shape[1])
        new.times[places] = timing.time[rows]
        new.steps[places] = steps
        new.given[places] = outcomes.given[rows]
        new.values[places] = outcomes.values[rows]
        new.means[places] = means[rows]

        # The seasons go round through a gap, up to the row that ends it.
        ending_rows = np.repeat(rows, gaps)
        ending_places = np.repeat(places, gaps)
        to_go = ending_places - np.arange(n_new)
        filled = ahead.take(ending_rows)
        seasons = (filled.seasons - to_go[:, None]) % self.scales.n_seasons
        filled = filled._replace(seasons=seasons)
        return replace(
            self,
            cells=self.cells.followed_by(new),
            ahead=self.ahead.followed_by(filled),
        )

    def before(self, time: float) -> Self:
        """Return it up to the last row that was absorbed before this time."""
        earlier_rows = np.flatnonzero(self.cells.times < time)
        rows = slice(earlier_rows[-1] + 1)
        cells = self.cells.take(rows)
        ahead = self.ahead.take(rows)
        return replace(self, cells=cells, ahead=ahead)

    def starting_at(self, start: int) -> Self:
        """Return the rows from ``start`` on, of which any before the first are empty."""
        n_empty = max(self.start - start, 0)
        n_dropped = max(start - self.start, 0)
        rows = slice(n_dropped, None)

        d = self.cells.means.shape[1]
        empty = WindowCells.empty(n_empty, d)
        first_row_repeated = np.zeros(n_empty, dtype=int)
        before = self.ahead.take(first_row_repeated)
        return replace(
            self,
            start=start,
            cells=empty.followed_by(self.cells.take(rows)),
            ahead=before.followed_by(self.ahead.take(rows)),
        )

    def pairs(
        self, timing: ForecastTimes, ahead: KnownAhead, first: int
    ) -> tuple[OriginPairs, Array]:
        """Pair each row with the last absorbed one that it may know, from position ``first`` on.

        The second result flags the rows that have none. The earliest stands in as their origin.
        """
        absorbed = self.absorbed
        rows = absorbed[absorbed >= first] - self.start
        times = self.cells.times[rows]
        n_known = np.searchsorted(times, timing.cutoff, side="right")
        is_blind = n_known == 0

        latest = rows[np.maximum(n_known - 1, 0)]
        origins = self.start + latest
        elapsed = timing.steps - self.cells.steps[latest]
        leads = np.maximum(np.rint(elapsed), 1)
        return OriginPairs(origins, leads, ahead), is_blind
