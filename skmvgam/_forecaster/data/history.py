"""The training rows of a forecaster, checked and laid on consecutive steps."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from skmvgam._adaptive.correction.summaries import TimeScales
from skmvgam._adaptive.correction.training import PERSISTENCE
from skmvgam._adaptive.faults.stuck import n_before_start
from skmvgam._forecaster.data.calendar import Dates, Named, RowCalendar
from skmvgam._forecaster.data.covariates import Covariates, source_of
from skmvgam._forecaster.data.horizon import Horizon
from skmvgam._forecaster.data.issues import Issues
from skmvgam._forecaster.data.notes import absurd_outcome_notes, code_notes, missing_notes
from skmvgam._forecaster.data.set_aside import CODE, PADDING, Decoded, SetAside, set_aside
from skmvgam._forecaster.data.tables import Wide, check_no_clash, on_grid, on_steps
from skmvgam._forecaster.data.timetable import Timetable
from skmvgam._input.copies import copies_of
from skmvgam._input.extremes import find_codes
from skmvgam._input.frames import other_spelling
from skmvgam._input.names import listing
from skmvgam._input.responses import MAX_RESPONSES
from skmvgam._input.time.long import owner_of
from skmvgam._input.time.stamps import repeat_advice
from skmvgam._input.time.strays import check_no_stray
from skmvgam._utils.arrays import Array, any_observed

#: A table needs this many rows, and a series this many outcomes for more than a level.
FEWEST_OUTCOMES = 8
# A history is short if it has fewer cycles or horizons than this.
_ENOUGH_CYCLES = 3
_ENOUGH_HORIZONS = 5
# A history may span this many steps for each one that has an outcome, or this many in all.
_MOST_STEPS_PER_OUTCOME = 100
_MOST_STEPS_IF_SPARSE = 100_000
# Beyond these numbers of values, in the tables and in one forecast, a fit would need over 10 GB.
_MOST_IN_TABLES = 50_000_000
_MOST_IN_FORECAST = 200_000


def _check_outcomes(outcomes: Array, names: tuple[str, ...]) -> None:
    """Refuse too many series, or too few outcomes. ``outcomes`` is ``(n, d)``."""
    if not 1 <= len(names) <= MAX_RESPONSES:
        raise ValueError(f"y has {len(names)} series; the limit is 1 to {MAX_RESPONSES}.")
    counts = (~np.isnan(outcomes)).sum(axis=0)
    if counts.max() < FEWEST_OUTCOMES:
        raise ValueError(
            f"There is too little history: {listing(names)} has n_samples={counts.max()}, and a "
            f"series needs at least {FEWEST_OUTCOMES} outcomes. Good forecasts need "
            f"{_ENOUGH_CYCLES} cycles and {_ENOUGH_HORIZONS} horizons."
        )
    if not counts.all():
        empty_series = np.array(names)[counts == 0]
        raise ValueError(
            f"There is too little history: {listing(empty_series)} has no outcome "
            'at all. Leave it out until it has one: y.dropna(axis=1, how="all").'
        )


def _check_size(n_rows: int, d: int, n_covariates: int, horizon: int) -> None:
    """Refuse tables, or a forecast, too large to be held in memory."""
    n_columns = d + n_covariates
    if n_rows * n_columns > _MOST_IN_TABLES:
        raise ValueError(
            f"The tables have {n_rows} steps of {n_columns} columns; the limit is "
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
    has_outcome = any_observed(y.values.to_numpy())
    known = y.times[has_outcome].unique().sort_values()
    if len(known) < FEWEST_OUTCOMES:
        raise ValueError(
            f"y has only {len(known)} distinct time(s), and needs {FEWEST_OUTCOMES}. If it "
            f"is a long table, name the column of its series with series=.{repeat_advice(known)}"
        )

    timetable = Timetable.of(known, tz)
    if timetable.is_between_steps(known, "y").any():
        # Readings that keep no step of their own stay on that of the table.
        from_first_outcome = y.times[y.times >= known[0]]
        timetable = Timetable.of(from_first_outcome, tz)
    assert timetable.step is not None
    check_no_stray(known, timetable.step)

    n_steps = timetable.positions(known, "y").max() + 1
    most_steps = max(_MOST_STEPS_PER_OUTCOME * len(known), _MOST_STEPS_IF_SPARSE)
    if n_steps > most_steps:
        raise ValueError(
            f"y has {len(known)} times from {known[0]} to {known[-1]}, which is {n_steps} steps of "
            f"{timetable.step}. Correct any mistyped time, or resample to a longer step."
        )
    return timetable


def _laid_out(values: Array, positions: Array, n_rows: int) -> Array:
    is_inside = (positions >= 0) & (positions < n_rows)
    n_columns = values.shape[1]
    empty = np.full((n_rows, n_columns), np.nan)
    return on_grid(values[is_inside], positions[is_inside], 0, empty)


def _without_codes(y: Wide, screens: bool) -> tuple[Wide, Wide]:
    """Return the outcomes with NaN for the codes for "no value", and those codes."""
    values = y.values.to_numpy(dtype=float)
    _check_outcomes(values, tuple(y.values.columns))
    by_series = [find_codes(own) & screens for own in values.T]
    is_code = np.column_stack(by_series)
    values, codes = Decoded.of(values, is_code)
    check_no_clash(values, y, "y")
    outcome_table = y._replace(values=pd.DataFrame(values))
    code_table = y._replace(values=pd.DataFrame(codes))
    return outcome_table, code_table


def _padding(readings: Array, time_unit: float) -> Array:
    """Flag the readings ``(n, d)`` from before each series began."""
    is_known = ~np.isnan(readings)
    n_before = []
    for of_series in readings.T:
        known = of_series[~np.isnan(of_series)]
        n_before.append(n_before_start(known, time_unit))
    n_so_far = np.cumsum(is_known, axis=0)
    return is_known & (n_so_far <= n_before)


def _codes_of(
    names: tuple[str, ...], codes: Array, table: Wide, timetable: Timetable, positions: Array
) -> list[SetAside]:
    """Return the records of a table's codes. Rows without times have these ``positions``."""
    if np.isnan(codes).all():
        return []
    if table.times is not None:
        positions = timetable.latest_positions(table.times, "The table")
    records = set_aside(CODE, names, codes)

    # The records number the table's rows, which need not be consecutive steps.
    placed = []
    for record in records:
        rows = record.positions
        placed.append(record._replace(positions=positions[rows]))
    return placed


def _positions_of(y: Wide, timetable: Timetable) -> tuple[Array, int]:
    """Return each row's position, and the number of steps up to the last outcome."""
    has_outcome = any_observed(y.values.to_numpy())
    if y.times is None:
        positions = np.arange(len(has_outcome)) - has_outcome.argmax()
    else:
        positions = timetable.positions(y.times, "y")
    last = int(positions[has_outcome].max())
    return positions, last + 1


def _covariate_rows(
    X: Wide | None, covariates: Covariates, timetable: Timetable, positions: Array, n_rows: int
) -> tuple[Array, Issues | None, Array]:
    """Return the covariates ``(n, c)`` on the steps, any issues of them, and ``X``'s codes."""
    if X is None or not covariates.names:
        no_covariates = np.zeros((n_rows, 0))
        no_codes = np.zeros((0, 0))
        return no_covariates, None, no_codes
    numbers, codes = covariates.read(X.values)
    check_no_clash(numbers, X, "X")
    if X.issues is not None:
        issues = Issues.of(numbers, X, timetable)
        newest = issues.newest(0, n_rows, np.inf, covariates.is_observed)
        return newest, issues, codes
    if X.times is not None:
        positions = timetable.positions(X.times, "X")
    return _laid_out(numbers, positions, n_rows), None, codes


class TableSetting(NamedTuple):
    """The forecaster's arguments that say how its tables are to be understood."""

    horizon: Any
    holidays: Any
    tz: Any
    #: The names of the covariates that are known only up to the origin.
    observed: list[str]
    screens: bool


@dataclass(frozen=True, eq=False)
class History:
    """``n`` rows, from the first outcome to the last."""

    names: tuple[str, ...]
    #: ``(n, d)``: the meters' readings, without codes and padding. No fault has yet been sought.
    readings: Array
    screens: bool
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
    #: The same, as bounds may use them.
    bound_columns: Named
    set_aside: list[SetAside]
    notes: list[str]

    @classmethod
    def read(cls, X: Wide | None, y: Wide, setting: TableSetting) -> Self:
        """Check the tables, lay them on the steps, and add the calendar."""
        names = tuple(y.values.columns)
        y, code_table = _without_codes(y, setting.screens)
        timetable = _timetable_of(y, setting.tz)
        X, y = on_steps(X, y, timetable)
        frame = pd.DataFrame() if X is None else X.values
        positions, n_rows = _positions_of(y, timetable)
        n_ahead = timetable.count(setting.horizon)
        _check_size(n_rows, len(names), frame.shape[1], n_ahead)

        readings = _laid_out(y.values.to_numpy(), positions, n_rows)
        calendar = RowCalendar.fit(
            timetable,
            pd.DataFrame(readings, columns=list(names)),
            setting.holidays,
            setting.tz,
            taken=frame.columns,
        )
        dates = calendar.at(np.arange(n_rows))
        has_outcome = any_observed(readings)
        horizon = Horizon.of(setting.horizon, calendar)
        horizon = horizon.given(dates.slots, has_outcome)
        scales = TimeScales.of(n_rows, calendar.cycle, calendar.n_seasons)

        covariates = Covariates.fit(
            frame,
            time_unit=scales.time_unit,
            observed=setting.observed,
            finds_codes=setting.screens,
        )
        given, issues, X_codes = _covariate_rows(X, covariates, timetable, positions, n_rows)
        layout = calendar.layout(dates.seasons)
        covariates = covariates.with_imputation(given, layout, calendar.year)
        filled = covariates.derive(given, layout, 0).filled

        is_padding = _padding(readings, scales.time_unit) & setting.screens
        records = set_aside(PADDING, names, readings, is_padding)
        y_codes = code_table.values.to_numpy()
        records += _codes_of(names, y_codes, code_table, timetable, positions)
        notes = absurd_outcome_notes(names, y_codes, ~np.isnan(y_codes))
        if X is not None:
            records += _codes_of(covariates.names, X_codes, X, timetable, positions)
            notes += code_notes(covariates.names, X_codes, "training row(s)")

        return cls(
            names=names,
            readings=np.where(is_padding, np.nan, readings),
            screens=setting.screens,
            horizon=horizon,
            n_leads=horizon.longest_lead(np.flatnonzero(has_outcome)),
            calendar=calendar,
            dates=dates,
            scales=scales,
            covariates=covariates,
            given=given,
            issues=issues,
            columns=dates.columns | covariates.columns(filled.values),
            bound_columns=covariates.columns(filled.values, are_bounds=True),
            set_aside=records,
            notes=notes,
        )

    @property
    def day(self) -> float:
        return self.calendar.timetable.day

    @property
    def n_independent(self) -> Array:
        """About how many independent errors each series has, which is one for each horizon.

        Within a long horizon most errors fade, but the level's do not, so it counts for less.
        """
        geometric_mean = np.sqrt(self.n_leads * PERSISTENCE * self.scales.time_unit)
        steps_per_error = min(self.n_leads, geometric_mean)
        n_outcomes = np.isfinite(self.readings).sum(axis=0)
        return n_outcomes / steps_per_error

    @property
    def first_open(self) -> int:
        """The position of the first row that can still be corrected."""
        return len(self) - 1 - self.calendar.timetable.n_open

    def is_observed(self, column: str) -> bool:
        """Tell whether a column is made from a covariate that is known only up to the origin."""
        is_source = self.sources_of([column])
        return bool((is_source & self.covariates.is_observed).any())

    def __len__(self) -> int:
        return len(self.readings)

    @cached_property
    def is_doubtful(self) -> Array:
        """Flags ``(n, c)`` for the covariates that are missing, or far beyond all the others."""
        is_record = self.covariates.excess(self.given) > 0
        return np.isnan(self.given) | is_record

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
        unaliased = [aliases.get(column, column) for column in columns]
        sources = {source_of(column, names) for column in unaliased}
        return np.array([name in sources for name in names], dtype=bool)

    def shortness_notes(self) -> list[str]:
        """Warn of the series that have too little history for the whole model."""
        for_cycles = _ENOUGH_CYCLES * self.calendar.cycle
        for_horizons = _ENOUGH_HORIZONS * self.horizon.n_steps
        needed = max(for_cycles, for_horizons)
        counts = (~np.isnan(self.readings)).sum(axis=0)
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
        has_outcome = any_observed(self.readings)
        is_missing = np.isnan(self.given[has_outcome]) & used
        return missing_notes(is_missing, self.covariates.names, "training row(s)")
