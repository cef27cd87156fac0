"""Use a fitted forecaster: take in later rows, and forecast from what is then known."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmvgam._distributions.public.base import JointDistribution, labelled, with_origins
from skmvgam._forecaster.centre import Given, Outlook
from skmvgam._forecaster.history import missing_notes
from skmvgam._forecaster.ledger import Ledger
from skmvgam._forecaster.model import ForecastModel
from skmvgam._forecaster.tables import TableLayout, Wide, on_grid
from skmvgam._forecaster.timetable import Timetable
from skmvgam._input.time.strays import check_no_stray
from skmvgam._model.core.transforms import check_outcomes
from skmvgam._utils.arrays import Array, any_observed

# A row further ahead than this many steps has a mistyped time, and would exhaust the memory.
_MOST_STEPS_AHEAD = 1_000_000


class Issue(NamedTuple):
    """Forecasts of ``m`` rows, before they are made a distribution."""

    outlook: Outlook
    #: The positions of the origins and the targets, and the targets' labels.
    origins: Array
    targets: Array
    index: pd.Index
    #: ``(m, d)``, with NaN unless they were replayed.
    outcomes: Array
    #: What the user is to be warned of.
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Operation:
    """A fitted forecaster as it stands. No method changes it."""

    model: ForecastModel
    ledger: Ledger
    layout: TableLayout

    @property
    def timetable(self) -> Timetable:
        return self.model.centre.calendar.timetable

    @property
    def _next(self) -> int:
        """The position of the next row. Without times, rows that had no outcome count too."""
        return self.ledger.end if self.timetable.step is None else self.ledger.last + 1

    def future(self) -> Array:
        """Return the positions of the next horizon."""
        return self._next + np.arange(self.model.horizon)

    def _positions(self, table: Wide, what: str) -> Array:
        """Rows without times are the next ones."""
        if table.times is None:
            return self._next + np.arange(len(table.values))
        positions = self.timetable.positions(table.times, what)
        if positions.max(initial=0) > self.ledger.last + _MOST_STEPS_AHEAD:
            raise ValueError(f"{what} has the time {table.times.max()}, which is too far ahead.")
        return positions

    def _given(self, X: Wide | None, y: Wide | None) -> tuple[Given | None, Given | None]:
        covariates = outcomes = None
        if X is not None:
            covariates = Given(self.model.centre.covariates.read(X.values), self._positions(X, "X"))
        if y is not None:
            if y.times is None and self.timetable.step is not None and len(y.values):
                raise ValueError(
                    "Neither X nor y has times, but the training rows had. Give y a "
                    "time index, so that no row is counted twice or in the wrong place."
                )
            outcomes = Given(y.values.to_numpy(dtype=float), self._positions(y, "y"))
        return covariates, outcomes

    def _with_rows(self, covariates: Given | None, outcomes: Given | None, end: int = 0) -> Ledger:
        """Return the ledger with these rows, and with any others up to the position ``end``."""
        centre = self.model.centre
        if covariates is not None:
            covariates = covariates.take(any_observed(covariates.values))
        if outcomes is None or not any_observed(outcomes.values).any():
            return centre.with_covariates(self.ledger, covariates, end)

        outcomes = outcomes.take(any_observed(outcomes.values))
        positions = outcomes.positions
        ledger = centre.with_covariates(self.ledger, covariates, max(end, positions.max() + 1))
        bounds = centre.transform_at(ledger, positions)
        check_outcomes(centre.transforms, centre.names, bounds, outcomes.values)
        merged = on_grid(outcomes.values, positions, ledger.start, ledger.outcomes)
        return replace(ledger, outcomes=merged)

    def with_later_rows(self, X: Wide | None, y: Wide) -> Ledger:
        """Return the ledger with the rows of the training tables that follow the last outcome."""
        last = self.ledger.last
        covariates, _ = self._given(X, None)
        end = 0
        if y.times is None:
            has_outcome = any_observed(y.values.to_numpy())
            end = last + 1 + int(has_outcome[::-1].argmax())
            if covariates is not None:
                covariates = covariates._replace(positions=np.arange(end - len(has_outcome), end))
        if covariates is not None:
            covariates = covariates.take(covariates.positions > last)
            self._check_no_stray(covariates, after=last)
        return self._with_rows(covariates, None, end)

    def _labels(self, table: Wide | None, rows: Array, positions: Array) -> pd.Index:
        """Return the user's labels for some of a table's rows, or else their positions'."""
        if table is not None and table.times is not None:
            return table.times[rows]
        if table is not None and table.labels is not None and self.timetable.step is None:
            return table.labels[rows]
        return self.timetable.labels(positions)

    def _missing_notes(self, ledger: Ledger, positions: Array, rows: str) -> list[str]:
        is_missing = np.isnan(ledger.covariates[np.unique(positions) - ledger.start])
        return missing_notes(is_missing, self.model.centre.covariates.names, rows)

    def _check_no_stray(self, given: Given, after: int) -> None:
        """Refuse a mistyped time among the rows that are newer than the position ``after``."""
        step = self.timetable.step
        positions = given.positions[any_observed(given.values)]
        newer = np.unique(positions[positions > after])
        if step is not None and len(newer):
            check_no_stray(self.timetable.labels(newer), step, self.timetable.label(after))

    def updated(self, X: Any, y: Any) -> tuple[Ledger, list[str]]:
        """Return the ledger once it has taken these rows, and the warnings to give."""
        covariates, outcomes = self._given(*self.layout.read(X, y))
        counts_rows = self.timetable.step is None
        if outcomes is None and counts_rows:
            raise ValueError("The rows have no times, so an update needs y to say where they are.")
        first_open = self.model.first_open(self.ledger)
        too_old = []
        for given in (covariates, outcomes):
            if given is not None:
                too_old += list(
                    given.positions[(given.positions < first_open) & any_observed(given.values)]
                )
        notes = []
        if too_old:
            notes.append(
                f"{len(set(too_old))} row(s) are earlier than {self.timetable.label(first_open)}, "
                "which is too long ago to be changed, and are skipped. To use them, fit again."
            )

        if covariates is not None:
            covariates = covariates.take(covariates.positions >= first_open)
        newest = self.ledger.end - 1
        if outcomes is not None:
            outcomes = outcomes.take(outcomes.positions >= first_open)
            self._check_no_stray(outcomes, after=self.ledger.last)
            newest = outcomes.positions.max(initial=newest)
        if covariates is not None:
            self._check_no_stray(covariates, after=newest)
        ledger = self._with_rows(covariates, outcomes, end=newest + 1 if counts_rows else 0)
        if outcomes is not None:
            with_outcomes = outcomes.positions[any_observed(outcomes.values)]
            notes += self._missing_notes(ledger, with_outcomes, "row(s) with outcomes")
        return self.model.settled(ledger), notes

    def _check_later(self, positions: Array, what: str, advice: str) -> None:
        last = self.ledger.last
        if not len(positions):
            raise ValueError(f"{what} has no rows (0 samples) to forecast.")
        if positions.min() <= last:
            raise ValueError(
                f"{what} has {(positions <= last).sum()} row(s) at or before the origin, "
                f"last_time_={self.timetable.label(last)}, such as "
                f"{self.timetable.label(positions.min())}. {advice}"
            )

    def _issue(self, ledger: Ledger, origins: Array, targets: Array, index: pd.Index) -> Issue:
        outlook = self.model.outlook(ledger, origins, targets)
        notes = self._missing_notes(ledger, targets, "row(s) to forecast")
        return Issue(
            outlook, origins, targets, index, ledger.outcomes[targets - ledger.start], notes
        )

    def ahead(self, X: Wide | None) -> Issue:
        """Forecast the rows of ``X``, or else the next horizon."""
        covariates, _ = self._given(X, None)
        targets = self.future() if covariates is None else covariates.positions
        advice = (
            "A forecast is for later rows. For those that would have been made in the past, fit to "
            "the rows before them, and use replay."
        )
        self._check_later(targets, "X", advice)
        ledger = self._with_rows(covariates, None, end=targets.max() + 1)
        index = self._labels(X, np.arange(len(targets)), targets)
        issue = self._issue(ledger, np.full(len(targets), ledger.last), targets, index)

        n_beyond = (targets > self.future()[-1]).sum()
        if n_beyond:
            issue.notes.append(
                f"{n_beyond} row(s) lie beyond the horizon, which ends at "
                f"{self.timetable.label(self.future()[-1])}. Their forecasts are wider, and less "
                "sharp than those of a model with a longer horizon."
            )
        return issue

    def replayed(self, X: Wide | None, y: Wide, given_origins: Any) -> Issue:
        """Forecast the rows of ``y`` from each origin, with the outcomes up to it."""
        covariates, outcomes = self._given(X, y)
        assert outcomes is not None
        advice = "Only later rows can be replayed, so split by time, as RollingOriginSplit does."
        self._check_later(outcomes.positions, "y", advice)
        last, horizon = self.ledger.last, self.model.horizon
        if covariates is not None:
            covariates = covariates.take(covariates.positions > last)

        positions, first_rows = np.unique(outcomes.positions, return_index=True)
        every = horizon if given_origins is None else given_origins
        origins = self.timetable.origins(every, last, int(positions[-1]))
        if len(origins) and origins[0] < last:
            raise ValueError(
                f"The origin {self.timetable.label(origins[0])} is before last_time_="
                f"{self.timetable.label(last)}, whose outcomes the model has already seen."
            )
        firsts, ends = np.searchsorted(positions, [origins + 1, origins + horizon + 1])
        if not (ends > firsts).any():
            raise ValueError("No row of y lies within a horizon after any of the origins.")
        rows = np.concatenate(list(map(np.arange, firsts, ends)))

        ledger = self._with_rows(covariates, outcomes, end=positions[-1] + 1)
        origins = np.repeat(origins, ends - firsts)
        if given_origins is None:
            as_given = np.argsort(first_rows)
            rows, origins = rows[as_given], origins[as_given]
        targets = positions[rows]
        return self._issue(ledger, origins, targets, self._labels(y, first_rows[rows], targets))

    def distribution(self, issue: Issue) -> JointDistribution:
        dist = labelled(self.model.law(issue.outlook), self.layout.names, issue.index)
        origins = self.timetable.labels(issue.origins).rename("origin")
        if isinstance(issue.index, pd.DatetimeIndex) and issue.index.tz is not None:
            origins = origins.tz_convert(issue.index.tz)
        return with_origins(dist, origins, self.timetable.lengths(issue.targets - issue.origins))
