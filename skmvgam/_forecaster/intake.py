"""Take a user's later rows into a fitted forecaster's state, or take some back."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._forecaster import cautions
from skmvgam._forecaster.data.issues import Issues
from skmvgam._forecaster.data.notes import absurd_outcome_notes, code_notes
from skmvgam._forecaster.data.rows import FilledRows, Given, LatestRows
from skmvgam._forecaster.data.set_aside import Decoded
from skmvgam._forecaster.data.tables import TableLayout, Wide, check_no_clash, on_steps
from skmvgam._forecaster.data.timetable import Timetable
from skmvgam._forecaster.model.means import MeanModel
from skmvgam._forecaster.model.model import ForecastModel
from skmvgam._forecaster.model.run import ForecastRun
from skmvgam._forecaster.model.state import ForecasterState
from skmvgam._input.extremes import later_codes
from skmvgam._input.names import position_of
from skmvgam._input.time.finding import lost_times
from skmvgam._input.time.strays import check_no_stray
from skmvgam._model.core.transforms import check_outcomes
from skmvgam._utils.arrays import Array, any_observed

# A row further ahead than this many steps has a mistyped time, and would exhaust the memory.
_MOST_STEPS_AHEAD = 1_000_000


@dataclass(frozen=True, eq=False)
class Intake:
    """A fitted forecaster as it stands. Its methods return another state, and change nothing."""

    model: ForecastModel
    state: ForecasterState
    layout: TableLayout
    #: Whether the rows after the last outcome are only there because theirs were taken away.
    is_rewound: bool = False

    @property
    def timetable(self) -> Timetable:
        return self.model.timetable

    @property
    def mean_model(self) -> MeanModel:
        return self.model.mean_model

    @property
    def last(self) -> int:
        """The position of the newest outcome."""
        return self.state.rows.last

    @property
    def _next(self) -> int:
        """The position of the next row. Without times, rows that had no outcome count too."""
        counts_rows = self.timetable.step is None and not self.is_rewound
        return self.state.rows.end if counts_rows else self.last + 1

    def _positions(self, table: Wide, what: str) -> Array:
        """Return the positions of a table's rows. Without any times, they are the next ones."""
        if table.times is None:
            n_rows = len(table.values)
            if self.timetable.step is not None and n_rows:
                raise lost_times(table.values, what)
            if table.members is None:
                return self._next + np.arange(n_rows)
            within_member = table.values.groupby(table.members).cumcount()
            return self._next + within_member.to_numpy()

        positions = self.timetable.positions(table.times, what)
        farthest = positions.max(initial=0)
        if farthest > self.last + _MOST_STEPS_AHEAD:
            raise ValueError(f"{what} has the time {table.times.max()}, which is too far ahead.")
        return positions

    def _covariates(
        self, X: Wide | None, rows: str
    ) -> tuple[Given | Issues | None, Given | None, list[str]]:
        """Return the covariates, the codes among them, and the warnings."""
        if X is None:
            return None, None, []
        covariates = self.mean_model.covariates
        values, codes = covariates.read(X.values, self.state.rows.covariates)
        check_no_clash(values, X, "X")
        positions = self._positions(X, "X")
        notes = code_notes(covariates.names, codes, rows)
        given_codes = Given(codes, positions)

        if X.issues is None:
            given = Given(values, positions).observed()
            return given, given_codes, notes
        if X.times is None:
            raise ValueError("X has issue times, but no times of its own.")
        issues = Issues.of(values, X, self.timetable)
        return issues, given_codes, notes

    def _outcomes(self, y: Wide) -> tuple[Given, Given, list[str]]:
        """Return the outcomes, the codes among them, and the warnings.

        A code such as -999 is no outcome. Any other value may be the first of a new level.
        """
        model = self.mean_model
        values = y.values.to_numpy(dtype=float)
        earlier = self.state.rows.outcomes
        flags = []
        for j, extent in enumerate(model.extents):
            flags.append(later_codes(values[:, j], extent, earlier[:, j]))
        is_code = np.column_stack(flags) & model.covariates.finds_codes
        values, codes = Decoded.of(values, is_code)

        check_no_clash(values, y, "y")
        positions = self._positions(y, "y")
        notes = absurd_outcome_notes(model.names, codes, is_code)
        return Given(values, positions), Given(codes, positions), notes

    def _check_bounds(self, rows: LatestRows, outcomes: Given) -> None:
        """Refuse outcomes that lie beyond the user's own bounds."""
        model = self.mean_model
        covariates = np.zeros((1, 0, 0))
        needs_covariates = any(transform.columns() for transform in model.transforms)
        if needs_covariates:
            filled = FilledRows(model.calendar, model.covariates, rows).filled
            covariates = filled.values[outcomes.positions - rows.start]

        # An inferred bound refuses nothing: an outcome beyond it moves it.
        is_inferred = self.model.bounds.is_inferred
        check_outcomes(
            transforms=model.transforms,
            names=model.names,
            inverse_transform=model.transform(covariates),
            y=np.where(is_inferred, np.nan, outcomes.values),
        )

    def _with_rows(
        self, covariates: Given | Issues | None, outcomes: Given | None, end: int = 0
    ) -> ForecasterState:
        """Return the state with these rows, and with any others up to the position ``end``."""
        is_observed = self.mean_model.covariates.is_observed
        rows = self.state.rows.reaching(end)
        rows = rows.with_covariates(covariates, is_observed)
        outcomes = outcomes and outcomes.observed()
        if outcomes and len(outcomes.positions):
            rows = rows.with_outcomes_of(outcomes)
            self._check_bounds(rows, outcomes)
        return self.state.with_rows(rows)

    def with_later_rows(self, X: Wide | None, y: Wide) -> ForecasterState:
        """Return the state with the rows of the training tables that follow the last outcome."""
        X, y = on_steps(X, y, self.timetable)
        last = self.last
        end = 0
        if y.times is None:
            has_outcome = any_observed(y.values.to_numpy())
            n_trailing_blanks = int(has_outcome[::-1].argmax())
            end = last + 1 + n_trailing_blanks

        covariates, _, _ = self._covariates(X, "training row(s)")
        if covariates is not None:
            if y.times is None:
                # The rows were numbered as if they were the next ones.
                first_position = end - len(y.values)
                shift = self._next - first_position
                covariates = covariates._replace(positions=covariates.positions - shift)
            covariates = covariates.take(covariates.positions > last)
            self._check_no_stray(covariates, after=last)
        return self._with_rows(covariates, None, end)

    def _check_no_stray(
        self, given: Given | Issues, after: int, longest_gap: float = np.inf
    ) -> None:
        """Refuse a mistyped time among the rows that are newer than the position ``after``."""
        step = self.timetable.step
        positions = given.positions[any_observed(given.values)]
        newer = np.unique(positions[positions > after])
        if step is not None and len(newer):
            check_no_stray(
                times=self.timetable.labels(newer),
                step=step,
                last=self.timetable.label(after),
                longest_gap=longest_gap,
            )

    def _with_open_rows(
        self, covariates: Given | Issues | None, outcomes: Given, earliest: int
    ) -> ForecasterState:
        """Return the state with those of the rows that are at ``earliest`` or later."""
        outcomes = outcomes.take(outcomes.positions >= earliest)
        gaps = np.diff(self.state.rows.with_outcomes)
        longest_gap = gaps.max(initial=1)
        self._check_no_stray(outcomes, self.last, longest_gap)

        last_row = self.state.rows.end - 1
        newest = outcomes.positions.max(initial=last_row)
        if covariates is not None:
            covariates = covariates.take(covariates.positions >= earliest)
            self._check_no_stray(covariates, after=newest)
        # Without times, a row takes a position even if it has no outcome.
        end = newest + 1 if self.timetable.step is None else 0
        return self._with_rows(covariates, outcomes, end)

    def _with_codes(
        self, rows: LatestRows, codes: Given, earliest: int, first_column: int
    ) -> LatestRows:
        """Return the rows with those of the codes that are neither too old nor far ahead."""
        end = rows.end + self.timetable.n_open
        is_near = (earliest <= codes.positions) & (codes.positions < end)
        near_codes = codes.take(is_near).observed()
        return rows.with_codes(near_codes, first_column)

    def updated(self, X: Any, y: Any) -> tuple[ForecasterState, list[str]]:
        """Return the state once it has taken these rows, and the warnings to give."""
        wide_X, wide_y = self.layout.read(X, y)
        wide_X, wide_y = on_steps(wide_X, wide_y, self.timetable)
        covariates, X_codes, notes = self._covariates(wide_X, "row(s)")
        if wide_y is not None:
            outcomes, y_codes, outcome_notes = self._outcomes(wide_y)
            notes += outcome_notes
        elif self.timetable.step is None:
            raise ValueError("The rows have no times, so an update needs y to say where they are.")
        else:
            no_values = self.state.rows.outcomes[:0]
            no_positions = np.zeros(0, dtype=int)
            outcomes = y_codes = Given(no_values, no_positions)

        earliest = self.state.faults.checked
        notes += cautions.too_old(self.timetable, [covariates, outcomes], earliest)
        state = self._with_open_rows(covariates, outcomes, earliest)
        rows = self._with_codes(state.rows, y_codes, earliest, first_column=0)
        if X_codes is not None:
            n_series = len(self.layout.names)
            rows = self._with_codes(rows, X_codes, earliest, first_column=n_series)

        run = ForecastRun(self.model, replace(state, rows=rows))
        settled = run.settled()
        positions = np.unique(outcomes.observed().positions)
        positions = positions[positions >= earliest]
        notes += cautions.of_update(self.mean_model, run, positions)
        return settled, notes

    def withdrawn(self, times: Any, series: Any) -> tuple[ForecasterState, list[str]]:
        """Return the state without some outcomes, and the warnings to give."""
        names = self.layout.names
        if series is None:
            series = names
        elif not pd.api.types.is_list_like(series):
            series = [series]
        places = [position_of(name, names, "series") for name in series]
        columns = np.array(places, dtype=int)
        positions = self.timetable.positions_of(times, "times")

        earliest = self.state.faults.checked
        # Only rows that have a value are counted as too old.
        placeholders = np.zeros((len(positions), 1))
        asked = Given(placeholders, positions)
        notes = cautions.too_old(self.timetable, [asked], earliest)

        is_open = (earliest <= positions) & (positions < self.state.rows.end)
        rows = self.state.rows.without_outcomes(positions[is_open], columns)
        has_origin = (rows.with_outcomes >= earliest).any()
        if not has_origin:
            raise ValueError(
                f"That would leave no outcome since {self.timetable.label(earliest)}, and earlier "
                "ones can no longer be an origin. Fit again without these."
            )
        run = ForecastRun(self.model, self.state.with_rows(rows))
        return run.settled(), notes
