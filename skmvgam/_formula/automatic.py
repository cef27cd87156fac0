"""The formula "auto"."""

from functools import cached_property

import numpy as np
import pandas as pd

from skmvgam._arrays import Array
from skmvgam._bases.variables import Variable
from skmvgam._formula.syntax import Atom, Formula, Term
from skmvgam._input.columns import Factor, convert_column, is_time
from skmvgam._input.frames import Columns
from skmvgam._input.names import listing

MEAN_PREFIX = "mean__"
_DEFAULT_K = 10


class AutomaticFormula:
    """A smooth of each numeric column and a factor for each categorical one."""

    def __init__(self, columns: Columns, y: Array, used_rows: Array) -> None:
        self._columns, self._y, self._used_rows = columns, y, used_rows

    @cached_property
    def _usable(self) -> dict[str, Array | Factor]:
        usable = {}
        for name in self._columns.names:
            if name.startswith(MEAN_PREFIX) or is_time(self._columns[name]):
                continue
            column = convert_column(self._columns[name], name)[self._used_rows]
            # Numbers stored as text stay in, so that they are reported rather than lost.
            if (
                not isinstance(column, Factor)
                or column.number_text()
                or not (column.is_identifier() or column.is_time_text())
            ):
                usable[name] = column
        return usable

    def _distinct_rows(self, enough: int) -> int:
        """Repeats are not counted, so that they and integer weights give the same formula."""
        values = [v.codes if isinstance(v, Factor) else v for v in self._usable.values()]
        frame = pd.DataFrame(dict(enumerate([*values, *self._y.T])), copy=False)
        first = len(frame.head(2 * enough).drop_duplicates())
        return first if first >= enough else len(frame.drop_duplicates())

    def formula(self, rows_per_coefficient: int, reserved_rows: int) -> tuple[Formula, list[str]]:
        """The formula, made smaller if there are too few rows for it, and what was left out."""
        if not self._usable:
            return Formula(), []
        levels = {k: len(v.present()) for k, v in self._usable.items() if isinstance(v, Factor)}
        distinct = {
            name: len(pd.unique(column[np.isfinite(column)]))
            for name, column in self._usable.items()
            if not isinstance(column, Factor)
        }

        def sizes(k: int) -> dict[str, int]:
            return {n: (levels.get(n) or min(distinct.get(n, 1), k)) - 1 for n in self._usable}

        needed = sum(sizes(_DEFAULT_K).values()) * rows_per_coefficient + reserved_rows
        budget = max((self._distinct_rows(needed) - reserved_rows) // rows_per_coefficient, 0)
        k = next((k for k in range(_DEFAULT_K, 2, -1) if sum(sizes(k).values()) <= budget), 2)
        terms, left_out = [], []
        for name, size in sizes(k).items():
            column = self._usable[name]
            if size > budget and not (isinstance(column, Factor) and column.number_text()):
                left_out.append(name)
                continue
            budget -= max(size, 0)
            atoms = (Atom(Variable(name)),)
            if name in levels or size < 2:
                terms.append(Term("product", atoms))
            else:
                options = {} if size + 1 == _DEFAULT_K else {"k": (size + 1,)}
                terms.append(Term("s", atoms).with_options(**options))
        note = f'"auto" leaves out {listing(left_out)}: there are too few rows. Write a formula.'
        return Formula(tuple(terms)), [note] if left_out else []
