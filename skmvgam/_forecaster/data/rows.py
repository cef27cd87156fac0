"""A forecaster's latest rows as plain data, and what was known of them at each origin."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cache
from typing import Annotated, NamedTuple, Self

import numpy as np

from skmvgam._forecaster.data.calendar import Named, RowCalendar, rows_of
from skmvgam._forecaster.data.covariates import Covariates, Filled
from skmvgam._forecaster.data.issues import Issues
from skmvgam._forecaster.data.tables import on_grid
from skmvgam._utils.arrays import Array, any_observed, grouped, rejoined
from skmvgam._utils.ewma import AllTotals, SeasonIndex
from skmvgam._utils.schema import floats, require, stored


class Given(NamedTuple):
    """Rows of a user's table as numbers, and their positions."""

    values: Array
    positions: Array

    def take(self, rows: Array) -> "Given":
        return Given(self.values[rows], self.positions[rows])

    def observed(self) -> "Given":
        """Return the rows that have any value."""
        return self.take(any_observed(self.values))

    def written_on(self, grid: Array, start: int) -> Array:
        """Return a copy of ``grid``, whose rows begin at ``start``, with the values written in."""
        return on_grid(self.values, self.positions, start, grid)


def _with_empty_rows(values: Array, n_added: int) -> Array:
    """Return ``values``, ``(n, k)``, followed by rows of NaN."""
    empty = np.full((n_added, values.shape[1]), np.nan)
    return np.concatenate([values, empty])


@stored("LatestRows")
@dataclass(frozen=True, eq=False)
class LatestRows:
    """``n`` consecutive rows from the position ``start``, with NaN for what has not been given."""

    start: int
    outcomes: Annotated[Array, floats("n", "d", finite=False)]
    #: With issues, each row has the newest that was in time for it.
    covariates: Annotated[Array, floats("n", "c", finite=False)]
    #: The codes for "no value" that were given, of the series and then of the covariates.
    codes: Annotated[Array, floats("n", "columns", finite=False)]
    issues: Issues | None
    #: The covariates' running means, as they stood before the first row. None starts them afresh.
    totals: AllTotals | None

    def _check_stored(self) -> None:
        require(any_observed(self.outcomes).any(), "there is no outcome")
        n_series = self.outcomes.shape[1]
        n_covariates = self.covariates.shape[1]
        require(self.codes.shape[1] == n_series + n_covariates, "the columns differ")
        require(self.totals is not None, "the running means are missing")
        if self.issues:
            n_columns = self.issues.values.shape[1]
            require(n_columns == n_covariates, "the columns differ")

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

    def outcomes_at(self, positions: Array) -> Array:
        return self.outcomes[positions - self.start]

    def known_after(self, origin: int, end: int, is_observed: Array) -> Array:
        """Return the covariates from after ``origin`` to before ``end``, as it knew them."""
        if self.issues is None:
            first = origin + 1 - self.start
            stop = end - self.start
            return self.covariates[first:stop]
        return self.issues.newest(origin + 1, end, origin, is_observed)

    def reaching(self, end: int) -> Self:
        """Return it with empty rows up to the position ``end``."""
        if end <= self.end:
            return self
        n_added = end - self.end
        return replace(
            self,
            outcomes=_with_empty_rows(self.outcomes, n_added),
            covariates=_with_empty_rows(self.covariates, n_added),
            codes=_with_empty_rows(self.codes, n_added),
        )

    def _covering(self, positions: Array) -> Self:
        """Return it with enough rows to hold these positions."""
        last = int(positions.max())
        return self.reaching(last + 1)

    def with_covariates(self, given: Given | Issues | None, is_observed: Array) -> Self:
        """``is_observed`` flags the columns that are known only up to the origin."""
        if given is None or not len(given.positions):
            return self
        rows = self._covering(given.positions)
        if isinstance(given, Given):
            covariates = given.written_on(rows.covariates, rows.start)
            return replace(rows, covariates=covariates)

        issues = given if rows.issues is None else rows.issues.merged(given)
        newest = issues.newest(rows.start, rows.end, np.inf, is_observed)
        return replace(rows, covariates=newest, issues=issues)

    def with_outcomes_of(self, given: Given) -> Self:
        rows = self._covering(given.positions)
        outcomes = given.written_on(rows.outcomes, rows.start)
        return replace(rows, outcomes=outcomes)

    def with_codes(self, given: Given, first_column: int) -> Self:
        """Note the codes that some of the columns had."""
        if not len(given.positions):
            return self
        rows = self._covering(given.positions)
        n_columns = given.values.shape[1]
        columns = slice(first_column, first_column + n_columns)
        codes = rows.codes.copy()
        codes[:, columns] = given.written_on(codes[:, columns], rows.start)
        return replace(rows, codes=codes)

    def without_outcomes(self, positions: Array, series: Array) -> Self:
        cells = np.ix_(positions - self.start, series)
        outcomes = self.outcomes.copy()
        outcomes[cells] = np.nan
        codes = self.codes.copy()
        codes[cells] = np.nan
        return replace(self, outcomes=outcomes, codes=codes)


class KnownLater(NamedTuple):
    """What forecasts know of the later covariates, in place of what the rows have."""

    issues: Issues | None = None
    #: ``(members, n, c)``: an ensemble's, from the row after the last outcome.
    members: Array | None = None


class FilledRows:
    """Recent rows with their calendar, and with their covariates filled and smoothed."""

    def __init__(self, calendar: RowCalendar, covariates: Covariates, rows: LatestRows) -> None:
        self.calendar = calendar
        self._covariates = covariates
        self.rows = rows
        self._later = KnownLater(rows.issues)
        positions = np.arange(rows.start, rows.end)
        self.dates = calendar.at(positions)
        layout = self._layout(rows.start, len(rows.covariates))
        self.filled, self._averager = covariates.derive(
            rows.covariates, layout, rows.start, rows.totals
        )

    def _layout(self, first: int, n_rows: int) -> SeasonIndex:
        first_row = first - self.rows.start
        return self.calendar.layout(self.dates.seasons[first_row:][:n_rows])

    def starting_at(self, start: int) -> LatestRows:
        """Return the rows from the position ``start`` on."""
        rows = self.rows
        first = start - rows.start
        issues = rows.issues
        if issues is not None:
            issues = issues.take(issues.positions >= start)
        return LatestRows(
            start=start,
            outcomes=rows.outcomes[first:].copy(),
            covariates=rows.covariates[first:].copy(),
            codes=rows.codes[first:].copy(),
            issues=issues,
            totals=self._averager.totals_before(first),
        )

    def knowing(self, later: KnownLater) -> Self:
        """Return the same rows, for forecasts that know this of the later ones."""
        other = copy(self)
        other._later = later
        return other

    @property
    def has_one_future(self) -> bool:
        """Whether every forecast of a row has the covariates that the row has."""
        return self._later.issues is None and self._later.members is None

    def as_issued(self, origins: Array, targets: Array, members: Array) -> Filled:
        """Return the targets' covariates from the issues that each origin had, or its member's."""
        if self.has_one_future:
            return self.filled.take(targets - self.rows.start)

        # The forecasts of one group know the same of the later rows.
        issues, of_members = self._later
        versions = members if issues is None else issues.vintages(origins)
        groups = grouped(versions)
        # An ensemble's members all have the same rows.
        totals_before = cache(self._averager.totals_before)
        layout_of = cache(self._layout)
        parts = []
        for group in groups:
            first = int(origins[group].min()) + 1
            end = int(targets[group].max()) + 1
            if issues is not None:
                values = issues.newest(
                    first,
                    end,
                    origin=first - 1,
                    is_observed=self._covariates.is_observed,
                )
            else:
                assert of_members is not None
                member = members[group[0]]
                values = of_members[member, : end - first]

            earlier = totals_before(first - self.rows.start)
            layout = layout_of(first, len(values))
            filled, _ = self._covariates.derive(values, layout, first, earlier)
            parts.append(filled.take(targets[group] - first))
        return rejoined(parts, groups)

    def columns(self, origins: Array, targets: Array, filled: Filled) -> Named:
        """Return the targets' columns. An observed covariate keeps its value at the origin."""
        latest = self.filled.values[origins - self.rows.start]
        values = np.where(self._covariates.is_observed, latest, filled.values)
        of_calendar = rows_of(self.dates.columns, targets - self.rows.start)
        return of_calendar | self._covariates.columns(values)
