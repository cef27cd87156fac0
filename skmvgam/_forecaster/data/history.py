"""The training rows of a forecaster, checked and laid on consecutive steps."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from skmvgam._adaptive.correction.summaries import TimeScales
from skmvgam._adaptive.faults.stuck import RunLimits
from skmvgam._adaptive.notes import stuck_meter_notes
from skmvgam._forecaster.data.calendar import Dates, Named, RowCalendar
from skmvgam._forecaster.data.covariates import Covariates, source_of
from skmvgam._forecaster.data.horizon import Horizon
from skmvgam._forecaster.data.issues import Issues
from skmvgam._forecaster.data.notes import missing_notes, without_absurd
from skmvgam._forecaster.data.tables import Wide, clash_notes, on_grid, on_steps
from skmvgam._forecaster.data.timetable import Timetable
from skmvgam._input.copies import copies_of
from skmvgam._input.extremes import Extent
from skmvgam._input.frames import other_spelling
from skmvgam._input.names import listing
from skmvgam._input.responses import MAX_RESPONSES
from skmvgam._input.time.long import owner_of
from skmvgam._input.time.stamps import repeat_advice
from skmvgam._input.time.strays import check_no_stray
from skmvgam._utils.arrays import Array, any_observed

#: A series needs this many outcomes.
FEWEST_OUTCOMES = 8
# A history is short if it has fewer cycles or horizons than this.
_ENOUGH_CYCLES = 3
_ENOUGH_HORIZONS = 5
# A training outcome is absurd beyond a gap of this many times the range of the others.
_FAR_OUTCOME = 10.0
# A history may span this many steps for each one that has an outcome, or this many in all.
_MOST_STEPS_PER_OUTCOME = 100
_MOST_STEPS_IF_SPARSE = 100_000
# Beyond these numbers of values, in the tables and in one forecast, a fit would need over 10 GB.
_MOST_IN_TABLES = 50_000_000
_MOST_IN_FORECAST = 200_000


def _check_outcomes(outcomes: Array, names: tuple[str, ...]) -> None:
    if not 1 <= len(names) <= MAX_RESPONSES:
        raise ValueError(f"y has {len(names)} series; the limit is 1 to {MAX_RESPONSES}.")
    counts = (~np.isnan(outcomes)).sum(axis=0)
    is_short = counts < FEWEST_OUTCOMES
    if is_short.any():
        raise ValueError(
            f"There is too little history: {listing(np.array(names)[is_short])} has "
            f"n_samples={counts.min()}, and a series needs at least {FEWEST_OUTCOMES} outcomes. "
            f"Good forecasts need {_ENOUGH_CYCLES} cycles and {_ENOUGH_HORIZONS} horizons."
        )
    is_constant = np.nanmin(outcomes, axis=0) == np.nanmax(outcomes, axis=0)
    if is_constant.any():
        raise ValueError(
            f"The series {listing(np.array(names)[is_constant])} are constant, so there is nothing "
            "to learn of their errors. Leave them out."
        )


def _check_size(n_rows: int, d: int, n_covariates: int, horizon: int) -> None:
    if n_rows * (d + n_covariates) > _MOST_IN_TABLES:
        raise ValueError(
            f"The tables have {n_rows} steps of {d + n_covariates} columns; the limit is "
            f"{_MOST_IN_TABLES:,} values. Give the latest years alone, or a longer step."
        )
    if horizon * d > _MOST_IN_FORECAST:
        raise ValueError(
            f"The horizon has {horizon} steps of {d} series; the limit is {_MOST_IN_FORECAST:,} "
            "values. Resample to a longer step, or forecast fewer series together."
        )


def _timetable_of(y: Wide, tz: Any) -> Timetable:
    """Return the timetable of the rows that have outcomes. It starts at the first."""
    if y.times is None:
        return Timetable(None)
    known = y.times[any_observed(y.values.to_numpy())].unique().sort_values()
    if len(known) < FEWEST_OUTCOMES:
        raise ValueError(
            f"y has only {len(known)} distinct time(s), and needs {FEWEST_OUTCOMES}. If it "
            f"is a long table, name the column of its series with series=.{repeat_advice(known)}"
        )
    timetable = Timetable.of(known, tz)
    if timetable.is_between_steps(known, "y").any():
        # Readings that keep no step of their own stay on that of the table.
        timetable = Timetable.of(y.times[y.times >= known[0]], tz)
    assert timetable.step is not None
    check_no_stray(known, timetable.step)
    n_steps = timetable.positions(known, "y").max() + 1
    if n_steps > max(_MOST_STEPS_PER_OUTCOME * len(known), _MOST_STEPS_IF_SPARSE):
        raise ValueError(
            f"y has {len(known)} times from {known[0]} to {known[-1]}, which is {n_steps} steps of "
            f"{timetable.step}. Correct any mistyped time, or resample to a longer step."
        )
    return timetable


def _laid_out(values: Array, positions: Array, n_rows: int) -> Array:
    is_inside = (positions >= 0) & (positions < n_rows)
    empty = np.full((n_rows, values.shape[1]), np.nan)
    return on_grid(values[is_inside], positions[is_inside], 0, empty)


def _sound_outcomes(y: Wide) -> tuple[Wide, list[str]]:
    """Return the outcomes with NaN for the absurd ones, and the warnings."""
    names = tuple(y.values.columns)
    values = y.values.to_numpy(dtype=float)
    _check_outcomes(values, names)
    clashes = clash_notes(values, y, "y")
    extents = [Extent.of_sound(own, _FAR_OUTCOME) for own in values.T]
    values, absurd = without_absurd(values, names, extents, _FAR_OUTCOME)
    return y._replace(values=pd.DataFrame(values)), clashes + absurd


def _positions_of(y: Wide, timetable: Timetable) -> tuple[Array, int]:
    """Return each row's position, and the number of steps up to the last outcome."""
    has_outcome = any_observed(y.values.to_numpy())
    if y.times is None:
        positions = np.arange(len(has_outcome)) - has_outcome.argmax()
    else:
        positions = timetable.positions(y.times, "y")
    return positions, int(positions[has_outcome].max()) + 1


def _covariate_rows(
    X: Wide | None, covariates: Covariates, timetable: Timetable, positions: Array, n_rows: int
) -> tuple[Array, Issues | None, list[str]]:
    """Return the covariates ``(n, c)`` on the steps, any issues of them, and the warnings."""
    if X is None or not covariates.names:
        return np.zeros((n_rows, 0)), None, []
    numbers, notes = covariates.read(X.values, "training row(s)")
    notes += clash_notes(numbers, X, "X")
    if X.issues is not None:
        issues = Issues.of(numbers, X, timetable)
        return issues.newest(0, n_rows, np.inf, covariates.is_observed), issues, notes
    if X.times is not None:
        positions = timetable.positions(X.times, "X")
    return _laid_out(numbers, positions, n_rows), None, notes


class TableSetting(NamedTuple):
    """The forecaster's arguments that say how its tables are to be understood."""

    horizon: Any
    holidays: Any
    tz: Any
    #: The names of the covariates that are known only up to the origin.
    observed: list[str]


@dataclass(frozen=True, eq=False)
class History:
    """``n`` rows, from the first outcome to the last."""

    names: tuple[str, ...]
    #: ``(n, d)``: the meters' readings, and those of them that are neither stuck nor absurd.
    readings: Array
    outcomes: Array
    run_limits: RunLimits
    horizon: Horizon
    #: The longest lead within the horizon, in steps.
    n_leads: int
    calendar: RowCalendar
    dates: Dates
    scales: TimeScales
    covariates: Covariates
    #: The covariates as they were given, ``(n, c)``.
    given: Array
    issues: Issues | None
    #: The calendar, the covariates with their gaps filled, and their running means.
    columns: Named
    notes: list[str]

    @classmethod
    def read(cls, X: Wide | None, y: Wide, setting: TableSetting) -> Self:
        """Check the tables, lay them on the steps, and add the calendar."""
        names = tuple(y.values.columns)
        y, of_outcomes = _sound_outcomes(y)
        timetable = _timetable_of(y, setting.tz)
        X, y = on_steps(X, y, timetable)
        frame = pd.DataFrame() if X is None else X.values
        positions, n_rows = _positions_of(y, timetable)
        _check_size(n_rows, len(names), frame.shape[1], timetable.count(setting.horizon))

        readings = _laid_out(y.values.to_numpy(), positions, n_rows)
        run_limits = RunLimits.of(readings, timetable.day)
        is_stuck = run_limits.faults_in(readings)
        stuck = stuck_meter_notes(names, readings, is_stuck, timetable.label)
        outcomes = np.where(is_stuck, np.nan, readings)
        _check_outcomes(outcomes, names)

        calendar = RowCalendar.fit(
            timetable, outcomes, setting.holidays, setting.tz, taken=frame.columns
        )
        dates = calendar.at(np.arange(n_rows))
        has_outcome = any_observed(readings)
        horizon = Horizon.of(setting.horizon, calendar).given(dates.slots, has_outcome)
        scales = TimeScales.of(n_rows, calendar.cycle, calendar.n_seasons)

        covariates = Covariates.fit(frame, scales.time_unit, setting.observed)
        given, issues, of_covariates = _covariate_rows(X, covariates, timetable, positions, n_rows)
        layout = calendar.layout(dates.seasons)
        covariates = covariates.with_imputation(given, layout, calendar.year)
        filled = covariates.derive(given, layout, 0).filled
        return cls(
            names=names,
            readings=readings,
            outcomes=outcomes,
            run_limits=run_limits,
            horizon=horizon,
            n_leads=horizon.longest_lead(np.flatnonzero(has_outcome)),
            calendar=calendar,
            dates=dates,
            scales=scales,
            covariates=covariates,
            given=given,
            issues=issues,
            columns=dates.columns | covariates.columns(filled.values),
            notes=of_outcomes + stuck + of_covariates,
        )

    @property
    def day(self) -> float:
        return self.calendar.timetable.day

    def is_observed(self, column: str) -> bool:
        """Tell whether a column is made from a covariate that is known only up to the origin."""
        return bool((self.sources_of([column]) & self.covariates.is_observed).any())

    def __len__(self) -> int:
        return len(self.outcomes)

    @cached_property
    def _owners(self) -> list[str | None]:
        spellings = [other_spelling(name) or name for name in self.covariates.names]
        return [owner_of(name, list(self.names)) for name in spellings]

    def covariates_of(self, series: str) -> list[str]:
        """Return the covariates that belong to this series, or to all."""
        owned = zip(self.covariates.names, self._owners, strict=True)
        return [name for name, owner in owned if owner in (series, None)]

    @cached_property
    def copies(self) -> list[str]:
        """The covariates that are made of the outcomes, and so cannot be known ahead."""
        covariates = self.covariates
        known_ahead = {
            name: self.given[:, j]
            for j, name in enumerate(covariates.names)
            if name not in covariates.levels and not covariates.is_observed[j]
        }
        return copies_of(self.readings, known_ahead, are_measured=True)

    def sources_of(self, columns: list[str]) -> Array:
        """Flag the covariates, ``(c,)``, from which any of these columns is made."""
        names = self.covariates.names
        aliases = self.covariates.aliases
        sources = {source_of(aliases.get(column, column), names) for column in columns}
        return np.array([name in sources for name in names], dtype=bool)

    def shortness_notes(self) -> list[str]:
        """Warn of the series that have too little history for the whole model."""
        needed = max(_ENOUGH_CYCLES * self.calendar.cycle, _ENOUGH_HORIZONS * self.horizon.n_steps)
        counts = (~np.isnan(self.outcomes)).sum(axis=0)
        short = np.array(self.names)[counts < needed]
        if not len(short):
            return []
        return [
            f"The history of {listing(short)} is short, with only {counts.min()} outcomes. The "
            f"model is a simpler one, and its intervals are rough. It needs {needed} outcomes for "
            "this step and horizon."
        ]

    def gap_notes(self, used: Array) -> list[str]:
        """Warn of the flagged covariates that are missing where there are outcomes."""
        is_missing = np.isnan(self.given[any_observed(self.outcomes)]) & used
        return missing_notes(is_missing, self.covariates.names, "training row(s)")
