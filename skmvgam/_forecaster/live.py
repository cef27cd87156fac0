"""Use a fitted forecaster: take in later rows, and forecast from what is then known."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmvgam._adaptive.notes import stuck_meter_notes
from skmvgam._distributions.public.base import JointDistribution, labelled, with_origins
from skmvgam._forecaster.data.horizon import Horizon
from skmvgam._forecaster.data.issues import Issues
from skmvgam._forecaster.data.notes import absurd_outcome_notes, missing_notes, without_absurd
from skmvgam._forecaster.data.opening import Opening
from skmvgam._forecaster.data.tables import TableLayout, Wide, on_steps
from skmvgam._forecaster.data.timetable import Timetable
from skmvgam._forecaster.model.centre import PointForecast
from skmvgam._forecaster.model.model import ForecastModel
from skmvgam._forecaster.model.run import ForecastRun, first_open
from skmvgam._forecaster.model.state import ForecasterState, Given, RecentRows
from skmvgam._forecaster.model.targets import Prospects
from skmvgam._input.names import listing
from skmvgam._input.time.finding import lost_times
from skmvgam._input.time.strays import check_no_stray
from skmvgam._model.core.transforms import check_outcomes
from skmvgam._utils.arrays import Array, any_observed

# A row further ahead than this many steps has a mistyped time, and would exhaust the memory.
_MOST_STEPS_AHEAD = 1_000_000
# Only a series that has no more than this share of the rows is searched for hours of its own.
_MOST_IF_CLOSED = 0.9


class Forecasts(NamedTuple):
    """Forecasts of ``m`` rows, before they are made a distribution."""

    outlook: PointForecast
    #: The positions of the origins and the targets, and the targets' labels.
    origins: Array
    targets: Array
    index: pd.Index
    #: ``(m, d)``, with NaN unless they were replayed.
    outcomes: Array
    #: What the user is to be warned of.
    notes: list[str]


@dataclass(frozen=True, eq=False)
class LiveForecaster:
    """A fitted forecaster as it stands. No method changes it."""

    model: ForecastModel
    ledger: ForecasterState
    layout: TableLayout

    @property
    def timetable(self) -> Timetable:
        return self.model.foresight.calendar.timetable

    @property
    def last(self) -> int:
        """The position of the newest outcome."""
        return self.ledger.sheet.last

    @property
    def _next(self) -> int:
        """The position of the next row. Without times, rows that had no outcome count too."""
        return self.ledger.sheet.end if self.timetable.step is None else self.last + 1

    @cached_property
    def _horizon(self) -> Horizon:
        """The model's horizon, with the opening hours of the latest rows."""
        sheet = self.ledger.sheet
        positions = np.arange(sheet.start, self.last + 1)
        slots = self.model.foresight.calendar.at(positions).slots
        return self.model.horizon.given(slots, any_observed(sheet.outcomes[: len(positions)]))

    def future(self) -> Array:
        """Return the positions of the next horizon."""
        return self._horizon.after(self._next - 1)

    def _positions(self, table: Wide, what: str) -> Array:
        """Without any times, rows are the next ones."""
        if table.times is None:
            if self.timetable.step is not None and len(table.values):
                raise lost_times(table.values, what)
            return self._next + np.arange(len(table.values))
        positions = self.timetable.positions(table.times, what)
        if positions.max(initial=0) > self.last + _MOST_STEPS_AHEAD:
            raise ValueError(f"{what} has the time {table.times.max()}, which is too far ahead.")
        return positions

    def _covariates(self, X: Wide | None, rows: str) -> tuple[Given | Issues | None, list[str]]:
        if X is None:
            return None, []
        values, notes = self.model.foresight.covariates.read(X.values, rows)
        positions = self._positions(X, "X")
        if X.issues is None:
            return Given(values, positions).take(any_observed(values)), notes
        if X.times is None:
            raise ValueError("X has issue times, but no times of its own.")
        return Issues.of(values, X, self.timetable), notes

    def _outcomes(self, y: Wide) -> tuple[Given, list[str]]:
        """A code such as -999 is no outcome. Any other value may be the first of a new level."""
        foresight = self.model.foresight
        values = y.values.to_numpy(dtype=float)
        values, notes = without_absurd(values, foresight.names, foresight.extents, far=np.inf)
        return Given(values, self._positions(y, "y")), notes

    def _with_rows(
        self, covariates: Given | Issues | None, outcomes: Given | None, end: int = 0
    ) -> RecentRows:
        """Return the sheet with these rows, and with any others up to the position ``end``."""
        foresight = self.model.foresight
        if outcomes is None or not any_observed(outcomes.values).any():
            return self.ledger.sheet.with_covariates(covariates, end, foresight)

        outcomes = outcomes.take(any_observed(outcomes.values))
        positions = outcomes.positions
        sheet = self.ledger.sheet.with_covariates(
            covariates, max(end, positions.max() + 1), foresight
        )
        columns = {}
        if any(transform.columns() for transform in foresight.transforms):
            filled = Prospects(foresight, sheet).filled.take(positions - sheet.start)
            columns = foresight.covariates.columns(filled.values)
        bounds = foresight.transform(columns, len(positions))
        check_outcomes(foresight.transforms, foresight.names, bounds, outcomes.values)
        return sheet.with_outcomes_of(outcomes)

    def with_later_rows(self, X: Wide | None, y: Wide) -> ForecasterState:
        """Return the ledger with the rows of the training tables that follow the last outcome."""
        X, y = on_steps(X, y, self.timetable)
        last = self.last
        end = 0
        if y.times is None:
            has_outcome = any_observed(y.values.to_numpy())
            end = last + 1 + int(has_outcome[::-1].argmax())
        covariates, _ = self._covariates(X, "training row(s)")
        if covariates is not None:
            if y.times is None:
                earlier = self._next - (end - len(y.values))
                covariates = covariates._replace(positions=covariates.positions - earlier)
            covariates = covariates.take(covariates.positions > last)
            self._check_no_stray(covariates, after=last)
        return self.ledger._replace(sheet=self._with_rows(covariates, None, end))

    def _labels(self, table: Wide | None, rows: Array, positions: Array) -> pd.Index:
        """Return the user's labels for some of a table's rows, or else their positions'."""
        if table is not None and table.times is not None:
            return table.times[rows]
        if table is not None and table.labels is not None and self.timetable.step is None:
            return table.labels[rows]
        return self.timetable.labels(positions)

    def _stuck_notes(self, review: ForecastRun, outcomes: Given) -> list[str]:
        """Name the meters that are stuck in any of these rows."""
        sheet = review.sheet
        positions = np.unique(outcomes.positions[any_observed(outcomes.values)])
        readings = sheet.outcomes[positions - sheet.start]
        is_stuck = review.findings.is_stuck(positions, sheet.last) & ~np.isnan(readings)
        return stuck_meter_notes(
            self.layout.names, readings, is_stuck, lambda row: self.timetable.label(positions[row])
        )

    def _check_no_stray(self, given: Given | Issues, after: int) -> None:
        """Refuse a mistyped time among the rows that are newer than the position ``after``."""
        step = self.timetable.step
        positions = given.positions[any_observed(given.values)]
        newer = np.unique(positions[positions > after])
        if step is not None and len(newer):
            check_no_stray(self.timetable.labels(newer), step, self.timetable.label(after))

    def _too_old_notes(self, tables: list[Given | Issues | None], earliest: int) -> list[str]:
        too_old = {
            position
            for given in filter(None, tables)
            for position in given.positions[
                (given.positions < earliest) & any_observed(given.values)
            ]
        }
        note = (
            f"{len(too_old)} row(s) are earlier than {self.timetable.label(earliest)}, which is "
            "too long ago to be changed, and are skipped. To use them, fit again."
        )
        return [note] if too_old else []

    def updated(self, X: Any, y: Any) -> tuple[ForecasterState, list[str]]:
        """Return the ledger once it has taken these rows, and the warnings to give."""
        wide_X, wide_y = on_steps(*self.layout.read(X, y), self.timetable)
        covariates, notes = self._covariates(wide_X, "row(s)")
        counts_rows = self.timetable.step is None
        if wide_y is None and counts_rows:
            raise ValueError("The rows have no times, so an update needs y to say where they are.")
        no_rows = Given(self.ledger.sheet.outcomes[:0], np.zeros(0, dtype=int))
        outcomes, of_outcomes = (no_rows, []) if wide_y is None else self._outcomes(wide_y)
        earliest = int(first_open(self.model, self.ledger, self.last))
        notes += of_outcomes + self._too_old_notes([covariates, outcomes], earliest)

        outcomes = outcomes.take(outcomes.positions >= earliest)
        self._check_no_stray(outcomes, after=self.last)
        newest = outcomes.positions.max(initial=self.ledger.sheet.end - 1)
        if covariates is not None:
            covariates = covariates.take(covariates.positions >= earliest)
            self._check_no_stray(covariates, after=newest)
        sheet = self._with_rows(covariates, outcomes, end=newest + 1 if counts_rows else 0)
        review = ForecastRun(self.model, self.ledger._replace(sheet=sheet))
        ledger, summaries = review.settled()

        positions = np.unique(outcomes.positions[any_observed(outcomes.values)])
        is_missing = np.isnan(sheet.covariates[positions - sheet.start])
        notes += missing_notes(
            is_missing, self.model.foresight.covariates.names, "row(s) with outcomes"
        )
        notes += self._stuck_notes(review, outcomes)
        is_absurd = summaries.is_absurd[positions - summaries.start]
        readings = sheet.outcomes[positions - sheet.start]
        return ledger, notes + absurd_outcome_notes(self.layout.names, readings, is_absurd)

    def _check_later(self, positions: Array, what: str, advice: str) -> None:
        last = self.last
        if not len(positions):
            raise ValueError(f"{what} has no rows (0 samples) to forecast.")
        if positions.min() <= last:
            raise ValueError(
                f"{what} has {(positions <= last).sum()} row(s) at or before the origin, "
                f"last_time_={self.timetable.label(last)}, such as "
                f"{self.timetable.label(positions.min())}. {advice}"
            )

    def _forecasts(
        self, review: ForecastRun, origins: Array, targets: Array, index: pd.Index
    ) -> Forecasts:
        outlook, is_missing = review.outlook(origins, targets)
        covariates = self.model.foresight.covariates
        notes = missing_notes(
            is_missing & ~covariates.is_observed, covariates.names, "row(s) to forecast"
        )
        outcomes = review.sheet.outcomes[targets - review.sheet.start]
        return Forecasts(outlook, origins, targets, index, outcomes, notes)

    def _closed_series_notes(self, targets: Array) -> list[str]:
        """Name the series that have no outcomes at times like these, though others do."""
        sheet, calendar = self.ledger.sheet, self.model.foresight.calendar
        positions = sheet.with_outcomes
        is_known = ~np.isnan(sheet.outcomes[positions - sheet.start])
        gappy = np.flatnonzero(is_known.any(axis=0) & (is_known.mean(axis=0) <= _MOST_IF_CLOSED))
        if not len(gappy) or not len(targets):
            return []
        slots, wanted = calendar.at(positions).slots, calendar.at(targets).slots
        names = []
        for j in gappy:
            # A series that has ended, or not yet begun, is not closed.
            rows = np.flatnonzero(is_known[:, j])
            span = slice(rows[0], rows[-1] + 1)
            opening = Opening.always().after(slots[span], is_known[span, j], len(slots))
            if not opening.is_open(wanted).all():
                names.append(self.layout.names[j])
        note = (
            f"The series {listing(names)} have had no outcomes at some of these times, so those "
            "forecasts are a guess. If they are zero then, say so: y.fillna(0), with "
            "bounds=(0, None)."
        )
        return [note] if names else []

    def _live_notes(self, review: ForecastRun, targets: Array) -> list[str]:
        """Warn of stuck meters, of issues that go unused, and of rows beyond the horizon."""
        notes = []
        is_stuck = ~np.isnan(review.findings.stuck_at(np.array([self.last]))[0])
        if is_stuck.any():
            names = listing(np.array(self.layout.names)[is_stuck])
            notes.append(f"The meter of {names} looks stuck, and is forecast to stay so.")
        issues = review.sheet.issues
        if issues is not None and (n_late := issues.passed_over(self.last, targets)):
            notes.append(
                f"{n_late} row(s) have an issue from after the origin, "
                f"last_time_={self.timetable.label(self.last)}, and are forecast from an earlier "
                "one. To use a later issue, give it alone as X."
            )
        future = self.future()
        is_closed = (targets < future[-1]) & ~np.isin(targets, future) & (targets >= self._next)
        if is_closed.any():
            notes.append(
                f"{is_closed.sum()} row(s), such as {self.timetable.label(targets[is_closed][0])}, "
                "are at times that have had no outcomes, so their forecasts are a guess. To leave "
                "them out of totals, give X.reindex(model.future())."
            )
        notes += self._closed_series_notes(targets[np.isin(targets, future)])
        if n_beyond := (targets > future[-1]).sum():
            notes.append(
                f"{n_beyond} row(s) lie beyond the horizon, which ends at "
                f"{self.timetable.label(future[-1])}. Their forecasts are wider, and less "
                "sharp than those of a model with a longer horizon."
            )
        return notes

    def ahead(self, X: Wide | None) -> Forecasts:
        """Forecast the rows of ``X``, or else the next horizon."""
        targets = self.future() if X is None else self._positions(X, "X")
        advice = (
            "A forecast is for later rows. For those that would have been made in the past, fit to "
            "the rows before them, and use replay."
        )
        self._check_later(targets, "X", advice)
        rows = np.arange(len(targets))
        if X is not None:
            known = self.model.foresight.covariates
            observed = np.array(known.names, dtype=object)[known.is_observed]
            X = X._replace(values=X.values.drop(columns=observed, errors="ignore"))
            if X.issues is not None:
                targets, rows = np.unique(targets, return_index=True)

        covariates, notes = self._covariates(X, "row(s) to forecast")
        if isinstance(covariates, Issues):
            covariates = covariates.in_hand(self.last)
        sheet = self._with_rows(covariates, None, end=targets.max() + 1)
        if sheet.issues is not None:
            sheet = replace(sheet, issues=sheet.issues.in_hand(self.last))
        review = ForecastRun(self.model, self.ledger._replace(sheet=sheet))
        origins = np.full(len(targets), self.last)
        made = self._forecasts(review, origins, targets, self._labels(X, rows, targets))
        return made._replace(notes=notes + made.notes + self._live_notes(review, targets))

    def _origins(self, given: Any, end: int) -> tuple[Array, Array]:
        """Return the origins of a replay up to ``end``, and the last position that each covers."""
        horizon = self._horizon
        if given is None:
            origins = horizon.end_to_end(self.last, end)
            return origins, np.append(origins[1:], end)
        origins = self.timetable.origins(given, self.last, end)
        if not len(origins):
            return origins, origins
        if origins[0] < self.last:
            raise ValueError(
                f"The origin {self.timetable.label(origins[0])} is before last_time_="
                f"{self.timetable.label(self.last)}, whose outcomes the model has already seen."
            )
        return origins, horizon.ends(origins)

    def replayed(self, X: Wide | None, y: Wide, given_origins: Any) -> Forecasts:
        """Forecast the rows of ``y`` from each origin, with the outcomes up to it."""
        X, y = on_steps(X, y, self.timetable)
        covariates, notes = self._covariates(X, "row(s)")
        outcomes, of_outcomes = self._outcomes(y)
        advice = "Only later rows can be replayed, so split by time, as RollingOriginSplit does."
        self._check_later(outcomes.positions, "y", advice)
        last = self.last
        if covariates is not None:
            covariates = covariates.take(covariates.positions > last)

        positions, first_rows = np.unique(outcomes.positions, return_index=True)
        origins, reached = self._origins(given_origins, end=int(positions[-1]))
        firsts, ends = np.searchsorted(positions, [origins + 1, reached + 1])
        if not (ends > firsts).any():
            raise ValueError("No row of y lies within a horizon after any of the origins.")
        rows = np.concatenate(list(map(np.arange, firsts, ends)))

        sheet = self._with_rows(covariates, outcomes, end=positions[-1] + 1)
        review = ForecastRun(self.model, self.ledger._replace(sheet=sheet))
        origins = np.repeat(origins, ends - firsts)
        if given_origins is None:
            as_given = np.argsort(first_rows)
            rows, origins = rows[as_given], origins[as_given]
        targets = positions[rows]
        made = self._forecasts(review, origins, targets, self._labels(y, first_rows[rows], targets))
        notes += of_outcomes + made.notes + self._stuck_notes(review, outcomes)
        return made._replace(notes=notes)

    def distribution(self, made: Forecasts) -> JointDistribution:
        dist = labelled(self.model.law(made.outlook), self.layout.names, made.index)
        origins = self.timetable.labels(made.origins).rename("origin")
        if isinstance(made.index, pd.DatetimeIndex) and made.index.tz is not None:
            origins = origins.tz_convert(made.index.tz)
        return with_origins(dist, origins, self.timetable.lengths(made.targets - made.origins))
