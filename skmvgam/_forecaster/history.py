"""The training rows of a forecaster, checked and laid on consecutive steps."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from skmvgam._adaptive.correction.averages import Turns
from skmvgam._adaptive.correction.summaries import Rhythm
from skmvgam._forecaster.calendar import Dates, Named, RowCalendar
from skmvgam._forecaster.covariates import Covariates, source_of
from skmvgam._forecaster.tables import Wide, clash_notes, on_grid
from skmvgam._forecaster.timetable import Timetable
from skmvgam._input.names import listing
from skmvgam._input.responses import MAX_RESPONSES
from skmvgam._input.time.long import owner_of
from skmvgam._input.time.strays import check_no_stray
from skmvgam._utils.arrays import Array, any_observed

#: A series needs this many outcomes.
FEWEST_OUTCOMES = 8
# A history is short if it has fewer cycles or horizons than this.
_ENOUGH_CYCLES = 3
_ENOUGH_HORIZONS = 5
# Rows that have no cycle, or a very short one, are summarised at this pace, in steps.
_PLAIN_PACE = 7
# The pace is cut until the history holds this many.
_PACES_IN_HISTORY = 28
# A history may span this many steps for each one that has an outcome, or this many in all.
_MOST_STEPS_PER_OUTCOME = 100
_MOST_STEPS_IF_SPARSE = 100_000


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


def _timetable_and_positions(y: Wide, has_outcome: Array, tz: Any) -> tuple[Timetable, Array]:
    """Return the timetable, which starts at the first outcome, and the positions of y's rows."""
    if y.times is None:
        return Timetable(None), np.arange(len(has_outcome)) - has_outcome.argmax()
    known = y.times[has_outcome].unique().sort_values()
    if len(known) < FEWEST_OUTCOMES:
        raise ValueError(
            f"y has only {len(known)} distinct time(s), and needs {FEWEST_OUTCOMES}. If it "
            "is a long table, name the column of its series with series=."
        )
    timetable = Timetable.of(y.times[y.times >= known[0]], tz)
    assert timetable.step is not None
    check_no_stray(known, timetable.step)
    positions = timetable.positions(y.times, "y")
    n_steps = positions[has_outcome].max() + 1
    if n_steps > max(_MOST_STEPS_PER_OUTCOME * len(known), _MOST_STEPS_IF_SPARSE):
        raise ValueError(
            f"y has {len(known)} times from {known[0]} to {known[-1]}, which is {n_steps} steps of "
            f"{timetable.step}. Correct any mistyped time, or resample to a longer step."
        )
    return timetable, positions


def _laid_out(values: Array, positions: Array, n_rows: int) -> Array:
    is_inside = (positions >= 0) & (positions < n_rows)
    empty = np.full((n_rows, values.shape[1]), np.nan)
    return on_grid(values[is_inside], positions[is_inside], 0, empty)


@dataclass(frozen=True, eq=False)
class History:
    """``n`` rows, from the first outcome to the last."""

    names: tuple[str, ...]
    outcomes: Array
    #: In steps.
    horizon: int
    calendar: RowCalendar
    dates: Dates
    rhythm: Rhythm
    covariates: Covariates
    #: The covariates as they were given, ``(n, c)``.
    given: Array
    #: The calendar, the covariates with their gaps filled, and their running means.
    columns: Named
    notes: list[str]

    @classmethod
    def read(cls, X: Wide | None, y: Wide, horizon: Any, holidays: Any, tz: Any) -> Self:
        names = tuple(y.values.columns)
        values = y.values.to_numpy(dtype=float)
        _check_outcomes(values, names)
        notes = clash_notes(values, y, "y")
        has_outcome = any_observed(values)
        timetable, positions = _timetable_and_positions(y, has_outcome, tz)
        n_rows = int(positions[has_outcome].max()) + 1
        outcomes = _laid_out(values, positions, n_rows)
        _check_outcomes(outcomes, names)

        frame = pd.DataFrame() if X is None else X.values
        known = np.flatnonzero(any_observed(outcomes))
        calendar = RowCalendar.fit(timetable, known, holidays, tz, taken=frame.columns)
        dates = calendar.at(np.arange(n_rows))
        pace = calendar.cycle if calendar.cycle >= 4 else _PLAIN_PACE
        rhythm = Rhythm(max(min(pace, n_rows / _PACES_IN_HISTORY), 1), calendar.n_seasons)

        covariates = Covariates.fit(frame, rhythm.pace)
        given = np.full((n_rows, frame.shape[1]), np.nan)
        if X is not None and frame.shape[1]:
            numbers = covariates.read(frame)
            notes += clash_notes(numbers, X, "X")
            where = positions if X.times is None else timetable.positions(X.times, "X")
            given = _laid_out(numbers, where, n_rows)
        turns = Turns(dates.seasons[:, 0], rhythm.n_seasons[0])
        columns = dates.columns | covariates.derive(given, turns, 0, {}).columns

        n_steps = timetable.count(horizon)
        return cls(
            names, outcomes, n_steps, calendar, dates, rhythm, covariates, given, columns, notes
        )

    def __len__(self) -> int:
        return len(self.outcomes)

    def covariates_of(self, series: str) -> list[str]:
        """Return the covariates that belong to this series, or to all."""
        names = list(self.names)
        return [name for name in self.covariates.names if owner_of(name, names) in (series, None)]

    def sources_of(self, columns: list[str]) -> Array:
        """Flag the covariates, ``(c,)``, from which any of these columns is made."""
        names = self.covariates.names
        sources = {source_of(column, names) for column in columns}
        return np.array([name in sources for name in names], dtype=bool)

    def shortness_notes(self) -> list[str]:
        """Warn of the series that have too little history for the whole model."""
        needed = max(_ENOUGH_CYCLES * self.calendar.cycle, _ENOUGH_HORIZONS * self.horizon)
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


def missing_notes(is_missing: Array, names: tuple[str, ...], rows: str) -> list[str]:
    """Name the covariates that are flagged in any row of ``is_missing``, ``(n, c)``."""
    if not is_missing.any():
        return []
    lacking = np.array(names)[is_missing.any(axis=0)]
    n_lacking = is_missing.any(axis=1).sum()
    return [
        f"The covariate(s) {listing(lacking)} are missing or unknown in {n_lacking} "
        f"of {len(is_missing)} {rows}, and are forecast there from their earlier values."
    ]
