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


def _finite_or_none(bound: float) -> float | None:
    return float(bound) if np.isfinite(bound) else None


class LiveForecaster(Intake):
    """A fitted forecaster as it stands, with all that is asked of it."""

    @cached_property
    def _horizon(self) -> Horizon:
        """The model's horizon, with the opening hours of the latest rows."""
        recent = self.state.rows
        positions = np.arange(recent.start, self.last + 1)
        slots = self.mean_model.calendar.at(positions).slots
        has_outcome = any_observed(recent.outcomes[: len(positions)])
        return self.model.horizon.given(slots, has_outcome)

    def future(self) -> Array:
        """Return the positions of the next horizon."""
        return self._horizon.after(self._next - 1)

    def _labels(self, table: Wide | None, rows: Array, positions: Array) -> pd.Index:
        """Return the user's labels for some of a table's rows, or else their positions'."""
        if table is not None:
            if table.times is not None:
                return table.times[rows]
            if table.labels is not None and self.timetable.step is None:
                return table.labels[rows]
        return self.timetable.labels(positions)

    def weights(self) -> pd.DataFrame:
        """Return each expert's weight for each series."""
        pool = self.model.pool
        run = ForecastRun(self.model, self.state)
        by_forecast = pd.DataFrame(
            run.pool.weights().T,
            index=list(pool.owners),
            columns=list(self.layout.names),
        )
        # An expert may give several forecasts.
        by_expert = by_forecast.groupby(level=0).sum()
        experts = pd.Index(pool.names, name="expert")
        return by_expert.reindex(experts, fill_value=0.0)

    def bounds(self) -> dict[str, tuple[Any, Any]]:
        """Return each series' bounds as they now stand, in the form that the argument takes."""
        inferred = self.model.bounds
        run = ForecastRun(self.model, self.state)
        extremes = run.extremes().at(-1)
        lower, upper = inferred.given(extremes)

        bounds: dict[str, tuple[Any, Any]] = {}
        for j, name in enumerate(self.layout.names):
            if inferred.is_inferred[j]:
                floor = _finite_or_none(lower[j])
                ceiling = _finite_or_none(upper[j])
                bounds[name] = (floor, ceiling)
            else:
                own = self.mean_model.transforms[j]
                bounds[name] = (own.lower, own.upper)
        return bounds

    def _check_later(self, positions: Array, what: str, advice: str) -> None:
        """Refuse a table without rows, or with any that is not after the newest outcome."""
        last = self.last
        if not len(positions):
            raise ValueError(f"{what} has no rows (0 samples) to forecast.")
        n_early = (positions <= last).sum()
        if n_early:
            raise ValueError(
                f"{what} has {n_early} row(s) at or before the origin, "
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
        """Forecast each pair of an origin and a target, once for each member of any ensemble."""
        n_members = None
        if later is not None and later.members is not None:
            n_members = len(later.members)
        n_copies = n_members or 1
        m = len(targets)
        members, rows = np.divmod(np.arange(n_copies * m), m)
        point, is_missing = run.forecast(
            origins=origins[rows],
            positions=targets[rows],
            later=later,
            members=members,
        )

        covariates = self.mean_model.covariates
        by_member = is_missing.reshape(n_copies, m, len(covariates.names))
        is_missing = by_member.sum(axis=0) > 0
        is_missing &= ~covariates.is_observed
        notes = missing_notes(is_missing, covariates.names, "row(s) to forecast")
        notes += cautions.of_experts(run)
        return Forecasts(
            point=point,
            origins=origins,
            targets=targets,
            index=index,
            outcomes=run.rows.outcomes_at(targets),
            notes=notes,
            n_members=n_members,
        )

    def _without_observed(self, X: Wide) -> Wide:
        """Return the table without the columns that are known only up to the origin."""
        covariates = self.mean_model.covariates
        names = np.array(covariates.names, dtype=object)
        observed = names[covariates.is_observed]
        known_ahead = X.values.drop(columns=observed, errors="ignore")
        return X._replace(values=known_ahead)

    def _in_hand(self, covariates: Given | Issues | None, end: int) -> ForecasterState:
        """Return the state from which to forecast the rows before ``end``."""
        if isinstance(covariates, Issues):
            covariates = covariates.in_hand(self.last)
        state = self._with_rows(covariates, None, end)
        if state.rows.issues is None:
            return state
        issues = state.rows.issues.in_hand(self.last)
        return state.with_rows(replace(state.rows, issues=issues))

    def _with_members(self, X: Wide, end: int) -> tuple[ForecasterState, KnownLater, list[str]]:
        """Return the state with the last member's covariates, those of all, and the warnings."""
        assert X.members is not None
        model = self.mean_model.covariates
        values, codes = model.read(X.values, self.state.rows.covariates)
        check_no_clash(values, X, "X")
        positions = self._positions(X, "X")

        members = []
        own: Given | Issues
        for rows in rows_by_member(X.members):
            if X.issues is None:
                own = Given(values[rows], positions[rows])
            else:
                own = Issues.of(values[rows], X.take(rows), self.timetable)
            state = self._in_hand(own, end)
            known_ahead = state.rows.known_after(self.last, end, model.is_observed)
            members.append(known_ahead)
        later = KnownLater(members=np.array(members))
        notes = code_notes(model.names, codes, "row(s) to forecast")
        return state, later, notes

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
            # Several issues or members may be for one target, which is forecast once.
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
        origins = np.full(len(targets), self.last)
        made = self._forecasts(run, origins, targets, index, later)
        notes += made.notes
        notes += cautions.of_origin(self.model, run, made.point, targets)
        notes += cautions.of_skipped_rows(self.mean_model, run.rows, targets, future)
        notes += cautions.of_times(
            model=self.model,
            rows=self.state.rows,
            targets=targets,
            future=future,
            first=self._next,
        )
        return made._replace(notes=notes)

    def _issued(self, given: Any, end: int) -> tuple[Issued, Array]:
        """Return the forecasts of a replay up to ``end``, and how far their horizons reach."""
        horizon = self._horizon
        if given is None:
            # Each horizon reaches to the next origin.
            origins = horizon.end_to_end(self.last, end)
            reached = np.append(origins[1:], end)
            return Issued(origins, firsts=origins + 1), reached

        issued = read_origins(
            given,
            timetable=self.timetable,
            zone=self.mean_model.calendar.zone,
            last=self.last,
            end=end,
        )
        if not len(issued.origins):
            return issued, issued.origins
        return issued, horizon.ends(issued.origins)

    def replayed(self, X: Wide | None, y: Wide, given_origins: Any) -> Forecasts:
        """Forecast the rows of ``y`` from each origin, with the outcomes up to it."""
        X, y = on_steps(X, y, self.timetable)
        covariates, _, notes = self._covariates(X, "row(s)")
        outcomes, _, outcome_notes = self._outcomes(y)
        advice = "Only later rows can be replayed, so split by time, as RollingOriginSplit does."
        self._check_later(outcomes.positions, "y", advice)
        if covariates is not None:
            covariates = covariates.take(covariates.positions > self.last)

        positions, first_rows = np.unique(outcomes.positions, return_index=True)
        last_position = int(positions[-1])
        issued, reached = self._issued(given_origins, end=last_position)
        check_reached(issued, reached, self.timetable)
        origins, rows = issued.pairs(positions, reached)
        if not len(rows):
            raise NoTargetsError

        end = positions[rows].max() + 1
        outcomes = outcomes.take(outcomes.positions < end)
        if covariates is not None:
            covariates = covariates.take(covariates.positions < end)
        state = self._with_rows(covariates, outcomes, end)
        run = ForecastRun(self.model, state)
        later = None
        if run.rows.issues is not None and issued.times is not None:
            known = run.rows.issues.known_by(issued.origins, issued.times)
            later = KnownLater(known)

        if given_origins is None:
            # Each row is forecast once, so the forecasts can keep the table's order.
            as_given = np.argsort(first_rows)
            rows = rows[as_given]
            origins = origins[as_given]
        targets = positions[rows]
        index = self._labels(y, first_rows[rows], targets)
        made = self._forecasts(run, origins, targets, index, later)

        with_outcomes = np.unique(outcomes.observed().positions)
        notes += outcome_notes + made.notes
        notes += cautions.stuck_meters(self.mean_model, run, with_outcomes)
        return made._replace(notes=notes)

    def distribution(self, made: Forecasts) -> JointDistribution:
        """Return the forecasts' joint law, with its names, row labels, origins and leads."""
        law = self.model.law(made.point)
        if made.n_members:
            law = MixtureLaw.of(law, made.n_members)
        dist = labelled(law, self.layout.names, made.index)

        origins = self.timetable.labels(made.origins).rename("origin")
        if isinstance(made.index, pd.DatetimeIndex) and made.index.tz is not None:
            origins = origins.tz_convert(made.index.tz)
        leads = self.timetable.lengths(made.targets - made.origins)
        return with_origins(dist, origins, leads)

    def paths(self, made: Forecasts, rows: Array) -> LinkablePaths:
        """Join some rows of one origin's forecast, whose leads increase."""
        # The point forecast has all the targets for one member after another.
        n_copies = made.n_members or 1
        firsts = len(made.targets) * np.arange(n_copies)
        rows_of_members = firsts[:, None] + rows
        members = self.model.paths(made.point, made.targets[rows], rows_of_members)
        return MixedPaths.of(members) if made.n_members else members[0]

    def as_of(self, origin: Any) -> "LiveForecaster":
        """Return it without the outcomes after a time among its open rows."""
        if pd.api.types.is_list_like(origin):
            raise ValueError(f"origin must be one time; got {origin!r}.")
        (position,) = self.timetable.origins([origin], self.last, self.last)

        rows = self.state.rows
        last_in_training = self.model.centre.n_training_rows - 1
        first = max(self.state.faults.checked, last_in_training)
        possible_origins = rows.with_outcomes[rows.with_outcomes >= first]
        earliest = min(possible_origins, default=self.last)
        if not earliest <= position <= self.last:
            raise ValueError(
                f"The origin {origin} is not among the latest rows since the fit, which run from "
                f"{self.timetable.label(earliest)} to {self.timetable.label(self.last)}. "
                "For an earlier one, load a model that was saved by then."
            )

        later = np.arange(position + 1, rows.end)
        all_series = np.arange(len(self.layout.names))
        rows = rows.without_outcomes(later, all_series)
        state = self.state.with_rows(rows)
        return replace(self, state=state, is_rewound=True)

    def recent_outcomes(self, n_rows: int) -> tuple[pd.Index, Array]:
        """Return the labels and the outcomes of up to so many of the latest steps."""
        rows = self.state.rows
        end = rows.last + 1
        first = max(end - n_rows, rows.start)
        positions = np.arange(first, end)
        return self.timetable.labels(positions), rows.outcomes_at(positions)

    def columns_of(self, X: Wide) -> Named:
        """Return the columns of any rows, with the trend held where training left it."""
        if X.times is None:
            positions = np.arange(len(X.values))
        else:
            positions = self.timetable.positions(X.times, "X")
        values, _ = self.mean_model.covariates.read(X.values)
        columns = self.mean_model.columns_alone(values, positions)

        calendar = self.mean_model.calendar
        trend = calendar.names["trend"]
        last_in_training = self.model.centre.n_training_rows - 1
        held = np.minimum(positions, last_in_training)
        held_trend = calendar.at(held).columns[trend]
        return columns | {trend: held_trend}
