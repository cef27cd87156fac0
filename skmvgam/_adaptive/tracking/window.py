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
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(cls._fields, (n, d))
        shapes |= {"times": (n,), "steps": (n,), "origins": (n,)}
        return cls(*(np.full(shape, np.nan) for shape in shapes.values()))

    def take(self, rows: slice) -> "WindowCells":
        return WindowCells(*(part[rows] for part in self))

    def followed_by(self, later: "WindowCells") -> "WindowCells":
        return WindowCells(*map(np.concatenate, zip(self, later, strict=True)))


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
        require(self.ahead.components.shape[:2] == self.cells.means.shape, "the rows differ")
        require(len(self.scales.n_seasons) == self.ahead.seasons.shape[1], "the cycles differ")
        require(min(self.longest_gap, self.n_open) > 0, "a size is not positive")
        require(len(self.absorbed), "there is no outcome")

    @property
    def end(self) -> int:
        return self.start + len(self.cells.times)

    @property
    def absorbed(self) -> Array:
        """The positions of the absorbed rows."""
        return self.start + np.flatnonzero(~np.isnan(self.cells.times))

    @property
    def first_open(self) -> int:
        """The earliest position that a later forecast may have as its origin."""
        absorbed = self.absorbed[-self.n_open :]
        return int(absorbed[0]) - (self.n_open - len(absorbed))

    def rows(self, first: int, last: int) -> slice:
        return slice(first - self.start, last + 1 - self.start)

    def readings(self) -> Readings:
        cells = self.cells
        inflation = np.ones(cells.means.shape)
        return Readings(self.start, cells.given, cells.values, cells.means, inflation)

    def extended(
        self, timing: ForecastTimes, ahead: KnownAhead, outcomes: Outcomes, means: Array
    ) -> Self:
        """Return the window with those of the rows that have an outcome."""
        rows = np.flatnonzero(any_observed(outcomes.given))
        steps = timing.steps[rows]
        # Each row is placed from the one before, so irregular times never share a position.
        before = self.cells.steps[-1:] if len(self.cells.steps) else steps[:1]
        gaps = np.rint(np.diff(steps, prepend=before))
        gaps = np.clip(gaps, 1, self.longest_gap).astype(int)
        places = np.cumsum(gaps) - 1

        new = WindowCells.empty(gaps.sum(), means.shape[1])
        new.times[places] = timing.time[rows]
        new.steps[places] = steps
        new.given[places] = outcomes.given[rows]
        new.values[places] = outcomes.values[rows]
        new.means[places] = means[rows]

        # The seasons go round through a gap, up to the row that ends it.
        filled = ahead.take(np.repeat(rows, gaps))
        to_go = np.repeat(places, gaps) - np.arange(gaps.sum())
        seasons = (filled.seasons - to_go[:, None]) % self.scales.n_seasons
        return replace(
            self,
            cells=self.cells.followed_by(new),
            ahead=self.ahead.followed_by(filled._replace(seasons=seasons)),
        )

    def before(self, time: float) -> Self:
        """Return it up to the last row that was absorbed before this time."""
        rows = slice(np.flatnonzero(self.cells.times < time)[-1] + 1)
        return replace(self, cells=self.cells.take(rows), ahead=self.ahead.take(rows))

    def starting_at(self, start: int) -> Self:
        """Return the rows from ``start`` on, of which any before the first are empty."""
        n_empty = max(self.start - start, 0)
        rows = slice(max(start - self.start, 0), None)
        empty = WindowCells.empty(n_empty, self.cells.means.shape[1])
        before = self.ahead.take(np.zeros(n_empty, dtype=int))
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
        n_known = np.searchsorted(self.cells.times[rows], timing.cutoff, side="right")
        latest = rows[np.maximum(n_known - 1, 0)]
        leads = np.maximum(np.rint(timing.steps - self.cells.steps[latest]), 1)
        return OriginPairs(self.start + latest, leads, ahead), n_known == 0
