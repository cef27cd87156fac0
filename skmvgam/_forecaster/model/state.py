"""What a forecaster remembers: its latest rows as plain data, and totals of all the earlier ones.

Rows stay *open* to late and corrected values for a while. Once no open row can show them to be
faulty, they are *settled*: the regression learns from them for good. They leave the ledger when no
later row can be forecast from them. So a forecast is a pure function of the fit and the values
given, in whatever order those came.
"""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np

from skmvgam._adaptive.correction.corrector import NormalEquations
from skmvgam._adaptive.faults.screen import FaultState
from skmvgam._forecaster.data.issues import Issues
from skmvgam._forecaster.data.tables import on_grid
from skmvgam._forecaster.model.calibration import CalibrationSums
from skmvgam._forecaster.model.means import MeanModel, Means
from skmvgam._utils.arrays import Array, any_observed
from skmvgam._utils.ewma import Totals
from skmvgam._utils.schema import Shape, floats, require, stored


class Given(NamedTuple):
    """Rows of a user's table as numbers, and their positions."""

    values: Array
    positions: Array

    def take(self, rows: Array) -> "Given":
        return Given(self.values[rows], self.positions[rows])


@stored("Memory")
class CorrectionState(NamedTuple):
    """What the errors have taught: their running means before ``start``, and the settled rows."""

    start: int
    totals: dict[str, Totals]
    learnt: NormalEquations
    record: CalibrationSums


def _lengthened(values: Array, n_rows: int) -> Array:
    absent = np.full((n_rows - len(values), values.shape[1]), np.nan)
    return np.vstack([values, absent])


@stored("Sheet")
@dataclass(frozen=True, eq=False)
class RecentRows:
    """``n`` consecutive rows from the position ``start``, with NaN for what has not been given."""

    start: int
    outcomes: Annotated[Array, floats("n", "d", finite=False)]
    #: With issues, each row has the newest that was in time for it.
    covariates: Annotated[Array, floats("n", "c", finite=False)]
    issues: Issues | None
    #: The covariates' running means, as they stood before the first row.
    totals: dict[str, Totals]
    #: These follow from the rest, and are kept because they are costly.
    seasons: Annotated[Array, Shape("i", ("n", "cycles"))]
    days: Annotated[Array, Shape("i", ("n",))]
    foreseen: Means

    def _check_stored(self) -> None:
        require(self.foreseen.means.shape == self.outcomes.shape, "the rows differ")
        require(any_observed(self.outcomes).any(), "there is no outcome")
        n_columns = self.covariates.shape[1]
        require(not self.issues or self.issues.values.shape[1] == n_columns, "the columns differ")

    @property
    def end(self) -> int:
        """The position after the last row."""
        return self.start + len(self.outcomes)

    @property
    def with_outcomes(self) -> Array:
        """The positions of the rows that have any outcome."""
        return self.start + np.flatnonzero(any_observed(self.outcomes))

    @property
    def last(self) -> int:
        """The position of the newest outcome."""
        return int(self.with_outcomes[-1])

    def _reaching(self, end: int, foresight: MeanModel) -> Self:
        if end <= self.end:
            return self
        dates = foresight.calendar.at(np.arange(self.end, end))
        parts = zip(self.foreseen, foresight.unforeseen(end - self.end), strict=True)
        return replace(
            self,
            outcomes=_lengthened(self.outcomes, end - self.start),
            covariates=_lengthened(self.covariates, end - self.start),
            seasons=np.vstack([self.seasons, dates.seasons]),
            days=np.append(self.days, dates.days),
            foreseen=Means(*map(np.concatenate, parts)),
        )

    def with_covariates(self, given: Given | Issues | None, end: int, foresight: MeanModel) -> Self:
        """Return the sheet with these covariates, and with rows up to the position ``end``."""
        if given is None or not len(given.positions):
            return self._reaching(end, foresight)
        sheet = self._reaching(max(end, int(given.positions.max()) + 1), foresight)
        issues = sheet.issues
        if isinstance(given, Issues):
            issues = given if issues is None else issues.merged(given)
            is_observed = foresight.covariates.is_observed
            covariates = issues.newest(sheet.start, sheet.end, np.inf, is_observed)
        else:
            covariates = on_grid(given.values, given.positions, sheet.start, sheet.covariates)

        # A covariate enters running means, so a change reaches every later row.
        is_changed = ((covariates != sheet.covariates) & ~np.isnan(covariates)).any(axis=1)
        is_stale = np.logical_or.accumulate(is_changed)[:, None]
        foreseen = sheet.foreseen._replace(means=np.where(is_stale, np.nan, sheet.foreseen.means))
        return replace(sheet, covariates=covariates, issues=issues, foreseen=foreseen)

    def with_outcomes_of(self, given: Given) -> Self:
        return replace(self, outcomes=on_grid(*given, self.start, self.outcomes))

    def starting_at(self, start: int, totals: dict[str, Totals]) -> Self:
        """Return the rows from ``start`` on, before which the running means had these totals."""
        rows = np.arange(start - self.start, len(self.outcomes))
        return replace(
            self,
            start=start,
            outcomes=self.outcomes[rows],
            covariates=self.covariates[rows],
            issues=self.issues and self.issues.take(self.issues.positions >= start),
            totals=totals,
            seasons=self.seasons[rows],
            days=self.days[rows],
            foreseen=self.foreseen.take(rows),
        )


@stored("Ledger")
class ForecasterState(NamedTuple):
    """All that an update changes."""

    sheet: RecentRows
    noticed: FaultState
    memory: CorrectionState

    def _check_stored(self) -> None:
        sheet, memory = self.sheet, self.memory
        is_whole = sheet.start == memory.start <= memory.learnt.end <= sheet.last
        require(is_whole, "settled rows are missing")
        require(len(self.noticed.levels) == sheet.outcomes.shape[1], "the series differ")
