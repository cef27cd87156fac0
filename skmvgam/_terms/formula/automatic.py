"""The formula "auto"."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._input.columns import Factor, convert_column, is_time
from skmvgam._input.frames import Columns
from skmvgam._input.names import listing
from skmvgam._terms.bases.variables import Variable
from skmvgam._terms.formula.calendar import Calendar
from skmvgam._terms.formula.syntax import Atom, Formula, Term
from skmvgam._utils.arrays import Array

MEAN_PREFIX = "mean__"
_DEFAULT_K = 10
_LEAST_CYCLIC_K = 4
_MANY_LEVELS = 100  # text with more is taken for dates or identifiers, not for groups
# A column is a copy of a response if a straight line in it leaves less than this share unexplained.
_COPY = 1e-12
# With less of the year than this in the history, a season's curve would mostly be a guess.

_ENOUGH_OF_A_YEAR = 0.5


class AutomaticFormula:
    """A smooth of each numeric column and a factor for each other, minding the calendar."""

    def __init__(
        self,
        columns: Columns,
        responses: Mapping[str, Array],
        used_rows: Array,
        times: Array | None,
    ) -> None:
        self._columns, self._responses, self._used_rows = columns, responses, used_rows
        self.calendar = Calendar(self._numbers, None if times is None else times[used_rows])

    def _read(self, name: str) -> Array | Factor:
        return convert_column(self._columns[name], name)[self._used_rows]

    def _numbers(self, name: str) -> Array | None:
        if name not in self._columns or self._columns[name].dtype.kind not in "iuf":
            return None
        column = self._read(name)
        return None if isinstance(column, Factor) else column

    @cached_property
    def _readable(self) -> dict[str, Array | Factor]:
        readable = {}
        for name in self._columns.names:
            if name.startswith(MEAN_PREFIX) or is_time(self._columns[name]):
                continue
            column = self._read(name)
            # Numbers stored as text stay in, so that they are reported rather than lost.
            if (
                not isinstance(column, Factor)
                or column.number_text()
                or not (column.is_identifier() or column.is_time_text())
            ):
                readable[name] = column
        return readable

    @cached_property
    def _copies(self) -> list[str]:
        """Columns that are a response, perhaps in other units."""
        numeric = {n: v for n, v in self._readable.items() if not isinstance(v, Factor)}
        return [
            n for n, v in numeric.items() if any(_is_copy(v, y) for y in self._responses.values())
        ]

    @cached_property
    def _trends(self) -> list[str]:
        beside_season = bool(self.calendar.seasons(self._readable))
        return [name for name in self._readable if self.calendar.is_trend(name, beside_season)]

    def _is_safe(self, name: str) -> bool:
        """Whether the history can tell a calendar column's effect from the others'."""
        calendar, column = self.calendar, self._readable[name]
        seasons = calendar.seasons(self._readable)
        if name in self._trends:
            return not any(calendar.confounds(name, season) for season in seasons)
        if name in seasons:
            return calendar.share_of_year(name) >= _ENOUGH_OF_A_YEAR
        if name == "dow" and isinstance(self._readable.get("daytype"), Factor):
            return not _is_weekday_of(column, self._readable["daytype"])
        return not (calendar.cycle(name) and pd.Series(column).nunique() == 1)

    @cached_property
    def _usable(self) -> dict[str, Array | Factor]:
        return {
            n: v for n, v in self._readable.items() if n not in self._copies and self._is_safe(n)
        }

    def seasons_and_factors(self) -> tuple[Array | Factor, ...]:
        """Of all rows: the columns that a foreign regressor is taken not to extrapolate in."""
        guides: list[Array | Factor] = []
        for name, (_, column) in zip(self._columns.names, self._columns.frame.items(), strict=True):
            if column.dtype.kind in "Ob":
                codes, levels = pd.factorize(column.astype(str))
                guides += [Factor(codes, ())] if len(levels) <= _MANY_LEVELS else []
            elif self._columns.names.count(name) == 1 and self.calendar.seasons([name]):
                guides.append(column.to_numpy(float, na_value=np.nan))
        return tuple(guides)

    def _distinct_rows(self, enough: int) -> int:
        """Repeats are not counted, so that they and integer weights give the same formula."""
        values = [v.codes if isinstance(v, Factor) else v for v in self._usable.values()]
        frame = pd.DataFrame(dict(enumerate([*values, *self._responses.values()])), copy=False)
        first = len(frame.head(2 * enough).drop_duplicates())
        return first if first >= enough else len(frame.drop_duplicates())

    @cached_property
    def _n_values(self) -> dict[str, int]:
        return {
            name: len(v.present() if isinstance(v, Factor) else pd.unique(v[np.isfinite(v)]))
            for name, v in self._usable.items()
        }

    def _sizes(self, k: int) -> dict[str, int]:
        """Each column's number of coefficients, if smooths have this basis dimension."""
        most = {n: np.inf if isinstance(v, Factor) else k for n, v in self._usable.items()}
        most |= dict.fromkeys(self._trends, 2)
        return {name: int(min(count, most[name])) - 1 for name, count in self._n_values.items()}

    def _term(self, name: str, size: int) -> Term:
        atoms = (Atom(Variable(name)),)
        if isinstance(self._usable[name], Factor) or size < 2:
            return Term("product", atoms)
        options: dict[str, tuple[Any, ...]] = {} if size + 1 == _DEFAULT_K else {"k": (size + 1,)}
        if cycle := self.calendar.cycle(name):
            options |= {"k": (_LEAST_CYCLIC_K,)} if size + 1 < _LEAST_CYCLIC_K else {}
            options |= {"bs": ("cc",), "period": (cycle.period,)}
        return Term("s", atoms).with_options(**options)

    def formula(self, rows_per_coefficient: int, reserved_rows: int) -> tuple[Formula, list[str]]:
        """The formula, made smaller if there are too few rows for it, and what was left out."""
        needed = sum(self._sizes(_DEFAULT_K).values()) * rows_per_coefficient + reserved_rows
        budget = max((self._distinct_rows(needed) - reserved_rows) // rows_per_coefficient, 0)
        k = next((k for k in range(_DEFAULT_K, 2, -1) if sum(self._sizes(k).values()) <= budget), 2)
        terms, left_out, notes = [], [], []
        for name, size in self._sizes(k).items():
            column = self._usable[name]
            if size > budget and not (isinstance(column, Factor) and column.number_text()):
                left_out.append(name)
                continue
            budget -= max(size, 0)
            terms.append(self._term(name, size))
        if left_out:
            notes.append(
                f'"auto" leaves out {listing(left_out)}: there are too few rows. Write a formula.'
            )
        if renamed := [name for name in self._copies if name not in self._responses]:
            notes.append(
                f'"auto" leaves out {listing(renamed)}: it is a copy of a response, which will not '
                "be known when forecasting. To use it anyway, write a formula."
            )
        return Formula(tuple(terms)), notes


def _is_copy(column: Array, response: Array) -> bool:
    for rows in (slice(100), slice(None)):  # the first rows settle nearly every pair
        pair = np.array([column[rows], response[rows]])
        pair = pair[:, np.isfinite(pair).all(axis=0)]
        if pair.shape[1] < 3 or not np.ptp(pair, axis=1).all():
            is_copy = False
        elif not (is_copy := bool(np.corrcoef(pair)[0, 1] ** 2 > 1 - _COPY)):
            break
    return is_copy


def _is_weekday_of(dow: Array | Factor, daytype: Array | Factor) -> bool:
    """Whether ``daytype`` has the weekdays among its levels, and so says all that ``dow`` does."""
    if not isinstance(dow, Factor) or not isinstance(daytype, Factor):
        return False
    return set(dow.present()) <= set(daytype.levels)
