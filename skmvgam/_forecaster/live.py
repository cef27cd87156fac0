"""Forecast from what a fitted forecaster knows, or knew at earlier origins."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmvgam._distributions.paths.base import LinkablePaths
from skmvgam._distributions.paths.mixed import MixedPaths
from skmvgam._distributions.public.base import JointDistribution, labelled, with_origins
from skmvgam._distributions.transformed.mixture import MixtureLaw
from skmvgam._forecaster import cautions
from skmvgam._forecaster.data.calendar import Named
from skmvgam._forecaster.data.horizon import Horizon
from skmvgam._forecaster.data.issues import Issues
from skmvgam._forecaster.data.notes import code_notes, missing_notes
from skmvgam._forecaster.data.rows import Given, KnownLater
from skmvgam._forecaster.data.schedule import Issued, NoTargetsError, check_reached, read_origins
from skmvgam._forecaster.data.tables import Wide, check_no_clash, on_steps
from skmvgam._forecaster.intake import Intake
from skmvgam._forecaster.model.centre import PointForecast
from skmvgam._forecaster.model.run import ForecastRun
from skmvgam._forecaster.model.state import ForecasterState
from skmvgam._input.time.ensemble import check_complete, rows_by_member
from skmvgam._utils.arrays import Array, any_observed


class Forecasts(NamedTuple):
    """Forecasts of ``m`` rows, before they are made a distribution."""

    point: PointForecast
    #: The positions of the origins and the targets, and the targets' labels.
    origins: Array
    targets: Array
    index: pd.Index
    #: ``(m, d)``, with NaN unless they were replayed.
    outcomes: Array
    #: What the user is to be warned of.
    notes: list[str]
    #: For an ensemble, the point forecast has all the targets for one member after another.
    n_members: int | None = None


class LiveForecaster(Intake):
    """A fitted forecaster as it stands, with all that is asked of it."""

    @cached_property
    def _horizon(self) -> Horizon:
        """The model's horizon, with the opening hours of the latest rows."""
        recent = self.state.rows
        positions = np.arange(recent.start, self.last + 1)
        slots = self.mean_model.calendar.at(positions).slots
        return self.model.horizon.given(slots, any_observed(recent.outcomes[: len(positions)]))

    def future(self) -> Array:
        """Return the positions of the next horizon."""
        return self._horizon.after(self._next - 1)

    def _labels(self, table: Wide | None, rows: Array, positions: Array) -> pd.Index:
        """Return the user's labels for some of a table's rows, or else their positions'."""
        if table is not None and table.times is not None:
            return table.times[rows]
        if table is not None and table.labels is not None and self.timetable.step is None:
            return table.labels[rows]
        return self.timetable.labels(positions)

    def weights(self) -> pd.DataFrame:
        """Return each expert's weight for each series."""
        names = list(self.layout.names)
        pool = self.model.pool
        run = ForecastRun(self.model, self.state).pool
        table = pd.DataFrame(run.weights().T, list(pool.owners), names)
        return (
            table.groupby(level=0)
            .sum()
            .reindex(pd.Index(pool.names, name="expert"), fill_value=0.0)
        )

    def bounds(self) -> dict[str, tuple[Any, Any]]:
        """Return each series' bounds as they now stand, in the form that the argument takes."""
        inferred = self.model.bounds
        now = inferred.given(ForecastRun(self.model, self.state).extremes().at(-1))
        bounds: dict[str, Any] = {}
        for j, name in enumerate(self.layout.names):
            own = self.mean_model.transforms[j]
            found = tuple(float(side[j]) if np.isfinite(side[j]) else None for side in now)
            bounds[name] = found if inferred.is_inferred[j] else (own.lower, own.upper)
        return bounds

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
        self,
        run: ForecastRun,
        origins: Array,
        targets: Array,
        index: pd.Index,
        later: KnownLater | None,
    ) -> Forecasts:
        n_members = None if later is None or later.members is None else len(later.members)
        members, rows = np.divmod(np.arange((n_members or 1) * len(targets)), len(targets))
        point, is_missing = run.forecast(origins[rows], targets[rows], later, members)

        covariates = self.mean_model.covariates
        by_member = is_missing.reshape(n_members or 1, len(targets), len(covariates.names))
        is_missing = by_member.sum(axis=0) > 0
        is_missing &= ~covariates.is_observed
        notes = missing_notes(is_missing, covariates.names, "row(s) to forecast")
        notes += cautions.of_experts(run)
        outcomes = run.rows.outcomes_at(targets)
        return Forecasts(point, origins, targets, index, outcomes, notes, n_members)

    def _without_observed(self, X: Wide) -> Wide:
        covariates = self.mean_model.covariates
        observed = np.array(covariates.names, dtype=object)[covariates.is_observed]
        return X._replace(values=X.values.drop(columns=observed, errors="ignore"))

    def _in_hand(self, covariates: Given | Issues | None, end: int) -> ForecasterState:
        """Return the state from which to forecast the rows before ``end``."""
        if isinstance(covariates, Issues):
            covariates = covariates.in_hand(self.last)
        state = self._with_rows(covariates, None, end)
        if state.rows.issues is None:
            return state
        return state.with_rows(replace(state.rows, issues=state.rows.issues.in_hand(self.last)))

    def _with_members(self, X: Wide, end: int) -> tuple[ForecasterState, KnownLater, list[str]]:
        """Return the state with the last member's covariates, those of all, and the warnings."""
        assert X.members is not None
        model = self.mean_model.covariates
        values, codes = model.read(X.values, self.state.rows.covariates)
        check_no_clash(values, X, "X")
        positions = self._positions(X, "X")
        members = []
        for rows in rows_by_member(X.members):
            own: Given | Issues = Given(values[rows], positions[rows])
            if X.issues is not None:
                own = Issues.of(values[rows], X.take(rows), self.timetable)
            state = self._in_hand(own, end)
            members.append(state.rows.known_after(self.last, end, model.is_observed))
        notes = code_notes(model.names, codes, "row(s) to forecast")
        return state, KnownLater(members=np.array(members)), notes

    def ahead(self, X: Wide | None) -> Forecasts:
        """Forecast the rows of ``X``, or else the next horizon."""
        future = self.future()
        targets = future if X is None else self._positions(X, "X")
        advice = (
            "A forecast is for later rows. For those that would have been made in the past, fit to "
            "the rows before them, and use replay."
        )
        self._check_later(targets, "X", advice)
        places = np.arange(len(targets))
        if X is not None:
            X = self._without_observed(X)
            if X.issues is not None or X.members is not None:
                targets, places = np.unique(targets, return_index=True)
        index = self._labels(X, places, targets)

        end = targets.max() + 1
        later = None
        if X is not None and X.members is not None:
            check_complete(X.members, self._positions(X, "X"), index)
            state, later, notes = self._with_members(X, end)
        else:
            covariates, _, notes = self._covariates(X, "row(s) to forecast")
            state = self._in_hand(covariates, end)
        run = ForecastRun(self.model, state)
        made = self._forecasts(run, np.full(len(targets), self.last), targets, index, later)
        notes += made.notes
        notes += cautions.of_origin(self.model, run, made.point, targets)
        notes += cautions.of_skipped_rows(self.mean_model, run.rows, targets, future)
        notes += cautions.of_times(self.model, self.state.rows, targets, future, self._next)
        return made._replace(notes=notes)

    def _issued(self, given: Any, end: int) -> tuple[Issued, Array]:
        """Return the forecasts of a replay up to ``end``, and how far their horizons reach."""
        horizon = self._horizon
        if given is None:
            origins = horizon.end_to_end(self.last, end)
            return Issued(origins, origins + 1), np.append(origins[1:], end)
        issued = read_origins(given, self.timetable, self.mean_model.calendar.zone, self.last, end)
        reached = horizon.ends(issued.origins) if len(issued.origins) else issued.origins
        return issued, reached

    def replayed(self, X: Wide | None, y: Wide, given_origins: Any) -> Forecasts:
        """Forecast the rows of ``y`` from each origin, with the outcomes up to it."""
        X, y = on_steps(X, y, self.timetable)
        covariates, _, notes = self._covariates(X, "row(s)")
        outcomes, _, of_outcomes = self._outcomes(y)
        advice = "Only later rows can be replayed, so split by time, as RollingOriginSplit does."
        self._check_later(outcomes.positions, "y", advice)
        last = self.last
        if covariates is not None:
            covariates = covariates.take(covariates.positions > last)

        positions, first_rows = np.unique(outcomes.positions, return_index=True)
        issued, reached = self._issued(given_origins, end=int(positions[-1]))
        check_reached(issued, reached, self.timetable)
        origins, rows = issued.pairs(positions, reached)
        if not len(rows):
            raise NoTargetsError

        end = positions[rows].max() + 1
        outcomes = outcomes.take(outcomes.positions < end)
        covariates = covariates and covariates.take(covariates.positions < end)
        run = ForecastRun(self.model, self._with_rows(covariates, outcomes, end))
        later = None
        if run.rows.issues is not None and issued.times is not None:
            later = KnownLater(run.rows.issues.known_by(issued.origins, issued.times))
        if given_origins is None:
            as_given = np.argsort(first_rows)
            rows = rows[as_given]
            origins = origins[as_given]
        targets = positions[rows]
        index = self._labels(y, first_rows[rows], targets)
        made = self._forecasts(run, origins, targets, index, later)
        notes += of_outcomes + made.notes
        notes += cautions.stuck_meters(
            self.mean_model, run, np.unique(outcomes.observed().positions)
        )
        return made._replace(notes=notes)

    def distribution(self, made: Forecasts) -> JointDistribution:
        law = self.model.law(made.point)
        if made.n_members:
            law = MixtureLaw.of(law, made.n_members)
        dist = labelled(law, self.layout.names, made.index)
        origins = self.timetable.labels(made.origins).rename("origin")
        if isinstance(made.index, pd.DatetimeIndex) and made.index.tz is not None:
            origins = origins.tz_convert(made.index.tz)
        return with_origins(dist, origins, self.timetable.lengths(made.targets - made.origins))

    def paths(self, made: Forecasts, rows: Array) -> LinkablePaths:
        """Join some rows of one origin's forecast, whose leads increase."""
        firsts = len(made.targets) * np.arange(made.n_members or 1)
        members = self.model.paths(made.point, made.targets[rows], firsts[:, None] + rows)
        return MixedPaths.of(members) if made.n_members else members[0]

    def as_of(self, origin: Any) -> "LiveForecaster":
        """Return it without the outcomes after a time among its open rows."""
        if pd.api.types.is_list_like(origin):
            raise ValueError(f"origin must be one time; got {origin!r}.")
        (position,) = self.timetable.origins([origin], self.last, self.last)
        rows = self.state.rows
        first = max(self.state.faults.checked, self.model.centre.n_training_rows - 1)
        earliest = min(rows.with_outcomes[rows.with_outcomes >= first], default=self.last)
        if not earliest <= position <= self.last:
            raise ValueError(
                f"The origin {origin} is not among the latest rows since the fit, which run from "
                f"{self.timetable.label(earliest)} to {self.timetable.label(self.last)}. "
                "For an earlier one, load a model that was saved by then."
            )
        later = np.arange(position + 1, rows.end)
        rows = rows.without_outcomes(later, np.arange(len(self.layout.names)))
        return replace(self, state=self.state.with_rows(rows), is_rewound=True)

    def recent_outcomes(self, n_rows: int) -> tuple[pd.Index, Array]:
        """Return the labels and the outcomes of up to so many of the latest steps."""
        rows = self.state.rows
        end = rows.last + 1
        positions = np.arange(max(end - n_rows, rows.start), end)
        return self.timetable.labels(positions), rows.outcomes_at(positions)

    def columns_of(self, X: Wide) -> Named:
        """Return the columns of any rows, with the trend held where training left it."""
        positions = np.arange(len(X.values))
        if X.times is not None:
            positions = self.timetable.positions(X.times, "X")
        values, _ = self.mean_model.covariates.read(X.values)
        columns = self.mean_model.columns_alone(values, positions)
        calendar = self.mean_model.calendar
        trend = calendar.names["trend"]
        held = np.minimum(positions, self.model.centre.n_training_rows - 1)
        return columns | {trend: calendar.at(held).columns[trend]}
