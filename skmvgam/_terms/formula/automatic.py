"""The formula "auto"."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._input.columns import Factor, convert_column, is_time
from skmvgam._input.copies import copies_of, copy_notes
from skmvgam._input.frames import Columns
from skmvgam._input.names import listing
from skmvgam._terms.bases.variables import Variable
from skmvgam._terms.formula.calendar import Calendar
from skmvgam._terms.formula.syntax import Atom, Formula, Term
from skmvgam._utils.arrays import Array

#: A column whose name starts with this holds the mean of a response.
MEAN_PREFIX = "mean__"
# The basis dimension of a smooth that is written without k.
_DEFAULT_K = 10
# With this basis dimension a smooth is a straight line.
_LINEAR_K = 2
# The least basis dimension that a cyclic smooth takes.
_LEAST_CYCLIC_K = 4
# Text with more levels is taken for dates or identifiers, not for groups.
_MANY_LEVELS = 100
# With less of the year than this in the history, a season's curve would mostly be a guess.
_ENOUGH_OF_A_YEAR = 0.5


class AutomaticFormula:
    """A smooth of each numeric column and a factor for each other, minding the calendar.

    ``responses`` holds the rows that ``used_rows`` picks. ``columns`` and ``times`` hold all rows.
    """

    def __init__(
        self,
        columns: Columns,
        responses: Mapping[str, Array],
        used_rows: Array,
        times: Array | None,
    ) -> None:
        """Keep the data. No column is read until a formula or a note is asked for."""
        self._columns = columns
        self._responses = responses
        self._used_rows = used_rows
        used_times = None if times is None else times[used_rows]
        self.calendar = Calendar(self._numbers, used_times)

    def _read(self, name: str) -> Array | Factor:
        column = convert_column(self._columns[name], name)
        return column[self._used_rows]

    def _numbers(self, name: str) -> Array | None:
        """Return a column in the used rows, or None if it is absent or not numeric."""
        if name not in self._columns:
            return None
        if self._columns[name].dtype.kind not in "iuf":
            return None
        column = self._read(name)
        return None if isinstance(column, Factor) else column

    @cached_property
    def _covariates(self) -> dict[str, Array | Factor]:
        """The columns other than means, times and identifiers."""
        covariates = {}
        for name in self._columns.names:
            if name.startswith(MEAN_PREFIX) or is_time(self._columns[name]):
                continue
            column = self._read(name)
            # Numbers stored as text stay in, so that they are reported rather than lost.
            if _is_number_text(column) or not _labels_rows(column):
                covariates[name] = column
        return covariates

    @cached_property
    def _copies(self) -> list[str]:
        """The covariates that are a response, perhaps in other units."""
        numbers = {
            name: column
            for name, column in self._covariates.items()
            if not isinstance(column, Factor)
        }
        return copies_of(np.column_stack(list(self._responses.values())), numbers)

    @cached_property
    def _seasons(self) -> list[str]:
        """The covariates that give the time of year."""
        return self.calendar.seasons(self._covariates)

    @cached_property
    def _trends(self) -> list[str]:
        """The covariates that are trends in time."""
        beside_season = bool(self._seasons)
        return [name for name in self._covariates if self.calendar.is_trend(name, beside_season)]

    def _is_identified(self, name: str) -> bool:
        """Tell whether the history can separate a calendar column's effect from the others'.

        It is taken to do so for any column that has nothing to do with the calendar.
        """
        calendar = self.calendar
        if name in self._trends:
            return not any(calendar.confounds(name, season) for season in self._seasons)
        if name in self._seasons:
            return calendar.share_of_year(name) >= _ENOUGH_OF_A_YEAR

        column = self._covariates[name]
        daytype = self._covariates.get("daytype")
        if name == "dow" and isinstance(daytype, Factor):
            return not _is_weekday_of(column, daytype)
        if calendar.cycle(name) is not None:
            # In daily data, for example, the hour never changes.
            return pd.Series(column).nunique() != 1
        return True

    @cached_property
    def _usable(self) -> dict[str, Array | Factor]:
        """The covariates that get a term, if there are enough rows."""
        usable = {}
        for name, column in self._covariates.items():
            if name not in self._copies and self._is_identified(name):
                usable[name] = column
        return usable

    def seasons_and_factors(self) -> tuple[Array | Factor, ...]:
        """Return the columns in which an external regressor is taken not to extrapolate.

        They are the times of year, and the factors with few levels. They hold all rows, whether
        used or not.
        """
        names = self._columns.names
        found: list[Array | Factor] = []
        for name, (_, column) in zip(names, self._columns.frame.items(), strict=True):
            if column.dtype.kind in "Ob":
                codes, levels = pd.factorize(column.astype(str))
                if len(levels) <= _MANY_LEVELS:
                    found.append(Factor(codes, levels=()))
            elif names.count(name) == 1 and self.calendar.seasons([name]):
                found.append(column.to_numpy(float, na_value=np.nan))
        return tuple(found)

    def _count_distinct_rows(self, enough: int) -> int:
        """Count the distinct rows. The count may stop short once it has reached ``enough``.

        Repeats are not counted, so that they and integer weights give the same formula.
        """
        arrays = []
        for column in self._usable.values():
            arrays.append(column.codes if isinstance(column, Factor) else column)
        arrays.extend(self._responses.values())
        frame = pd.DataFrame(dict(enumerate(arrays)), copy=False)

        n_in_head = len(frame.head(2 * enough).drop_duplicates())
        if n_in_head >= enough:
            return n_in_head
        return len(frame.drop_duplicates())

    @cached_property
    def _n_values(self) -> dict[str, int]:
        """The number of distinct values of each usable column."""
        return {name: _count_values(column) for name, column in self._usable.items()}

    def _sizes(self, k: int) -> dict[str, int]:
        """Return each column's number of coefficients, if smooths have the basis dimension k."""
        sizes = {}
        for name, n_values in self._n_values.items():
            if name in self._trends:
                dimension = min(n_values, _LINEAR_K)
            elif isinstance(self._usable[name], Factor):
                dimension = n_values
            else:
                dimension = min(n_values, k)
            # The intercept takes one dimension from every term.
            sizes[name] = dimension - 1
        return sizes

    def _total_size(self, k: int) -> int:
        return sum(self._sizes(k).values())

    def _largest_k(self, budget: int) -> int:
        """Return the largest basis dimension that keeps within this number of coefficients."""
        for k in range(_DEFAULT_K, _LINEAR_K, -1):
            if self._total_size(k) <= budget:
                return k
        return _LINEAR_K

    def _term(self, name: str, size: int) -> Term:
        """Return the term of a column that is to have ``size`` coefficients."""
        atoms = (Atom(Variable(name)),)
        k = size + 1
        if isinstance(self._usable[name], Factor) or k <= _LINEAR_K:
            return Term("product", atoms)

        options: dict[str, tuple[Any, ...]] = {}
        cycle = self.calendar.cycle(name)
        if cycle is not None:
            k = max(k, _LEAST_CYCLIC_K)
            options["bs"] = ("cc",)
            options["period"] = (cycle.period,)
        if k != _DEFAULT_K:
            options["k"] = (k,)
        return Term("s", atoms).with_options(**options)

    def formula(self, rows_per_coefficient: int, reserved_rows: int) -> tuple[Formula, list[str]]:
        """Return the formula, and notes for the user on the columns that it leaves out.

        Beyond ``reserved_rows``, each coefficient needs ``rows_per_coefficient`` distinct rows. If
        there are too few, the smooths are made smaller, and then columns are left out.
        """
        rows_wanted = self._total_size(_DEFAULT_K) * rows_per_coefficient + reserved_rows
        spare_rows = self._count_distinct_rows(rows_wanted) - reserved_rows
        budget = max(spare_rows // rows_per_coefficient, 0)
        k = self._largest_k(budget)

        terms = []
        left_out = []
        for name, size in self._sizes(k).items():
            if size > budget and not _is_number_text(self._usable[name]):
                left_out.append(name)
            else:
                budget -= max(size, 0)
                terms.append(self._term(name, size))
        return Formula(tuple(terms)), self._notes(left_out)

    def _notes(self, left_out: list[str]) -> list[str]:
        """Return notes on the columns that there was no room for, and on copies of responses."""
        notes = []
        if left_out:
            notes.append(
                f'"auto" leaves out {listing(left_out)}: there are too few rows. Write a formula.'
            )
        return notes + copy_notes(self._copies, self._responses)


def _is_number_text(column: Array | Factor) -> bool:
    """Tell whether a column looks like measurements that were stored as text."""
    return isinstance(column, Factor) and bool(column.number_text())


def _labels_rows(column: Array | Factor) -> bool:
    """Tell whether a column holds identifiers, or times as text."""
    if not isinstance(column, Factor):
        return False
    return column.is_identifier() or column.is_time_text()


def _count_values(column: Array | Factor) -> int:
    """Count the levels that occur in a factor, or the distinct finite values of a number."""
    if isinstance(column, Factor):
        return len(column.present())
    finite = column[np.isfinite(column)]
    return len(pd.unique(finite))


def _is_weekday_of(dow: Array | Factor, daytype: Factor) -> bool:
    """Tell whether ``daytype`` has the weekdays among its levels, and so says all that they do."""
    if not isinstance(dow, Factor):
        return False
    return set(dow.present()) <= set(daytype.levels)
