"""The arguments of ``fit``, checked against each other and against the formulas."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from skmvgam._bases.variables import factor_of
from skmvgam._formula.automatic import AutomaticFormula
from skmvgam._formula.parser import parse
from skmvgam._formula.smooth_terms import smooths_of
from skmvgam._formula.syntax import Atom, Formula, error_at
from skmvgam._input.frames import Columns, as_frame, check_same_rows, has_names, index_of
from skmvgam._input.names import listing, position_of, suggestion
from skmvgam._input.parameters import check_integer
from skmvgam._input.responses import check_responses, read_responses, read_weights
from skmvgam._input.table import Table
from skmvgam._model.fits import Key
from skmvgam._model.observations import Observations
from skmvgam._parameters import DEPENDENCE, Parameter, Role

# How many rows "auto" wants for each coefficient. A variance is harder to estimate than a mean.
_ROWS_PER_MEAN_COEFFICIENT, _ROWS_PER_OTHER_COEFFICIENT = 2, 5


def _check_factor(atom: Atom, table: Table, may_identify: bool) -> None:
    """Refuse a factor that looks like numbers stored as text, or like the rows' identifiers."""
    name = atom.variable.column
    if not (atom.as_factor or (table.is_factor(name) and atom.degree is None)):
        return
    factor = factor_of(atom.variable, table.take(table.complete([name])))
    example = None if atom.as_factor else factor.number_text()
    if example or (factor.is_identifier() and not may_identify):
        raise ValueError(
            f"Column {name!r} would be a factor with {len(factor.present())} levels, such as "
            f"{example or factor.levels[0]!r}, in {len(table)} rows. If it holds numbers stored as "
            "text, convert it with pandas.to_numeric; if it is an identifier, leave it out."
        )


class FitArguments:
    """Reads ``X``, ``y`` and the weights, resolves formulas against them, and collects warnings."""

    def __init__(self, X: Any, y: Any, sample_weight: Any, allow_missing: bool) -> None:
        self.X, self.columns, self.named = X, Columns(as_frame(X)), has_names(X)
        n_rows, n_columns = self.columns.frame.shape
        if not n_columns and not self.named:
            raise ValueError(
                f"X has 0 feature(s) (shape={(n_rows, 0)}) while a minimum of 1 is required."
            )
        self.y, names = read_responses(y, allow_missing)
        self.names, self.flat = (
            tuple(names),
            len(y.shape if hasattr(y, "shape") else np.asarray(y).shape) == 1,
        )
        if len(self.y) != n_rows:
            raise ValueError(
                f"X and y have inconsistent numbers of rows: {n_rows} and {len(self.y)}."
            )
        if not n_rows:
            raise ValueError(f"Too few rows: there are none (n_samples=0) for {listing(names)}.")
        check_same_rows(index_of(X), index_of(y), ("X", "y"))
        index = index_of(y) if index_of(X) is None else index_of(X)
        self.weights = read_weights(sample_weight, n_rows, index)
        used = self.weights > 0
        observed = self.y if used.all() else self.y[used]
        check_responses(observed, names)
        self.allow_missing = allow_missing
        self.notes: list[str] = []
        self._automatic = AutomaticFormula(self.columns, observed, used)
        self._automatic_formulas: dict[int, Formula] = {}

    def formula(self, text: Any, argument: str, role: Role = Role.SPREAD) -> Formula:
        """Parse one formula, or make the automatic one."""
        if not isinstance(text, str):
            raise TypeError(f"{argument} must be a formula string; got {text!r}.")
        if text.strip() != "auto":
            return parse(text)
        is_mean = role is Role.MEAN
        rows = _ROWS_PER_MEAN_COEFFICIENT if is_mean else _ROWS_PER_OTHER_COEFFICIENT
        if rows not in self._automatic_formulas:
            self._automatic_formulas[rows], notes = self._automatic.formula(
                rows, len(self.names) + 2
            )
            self.notes += notes
        return self._automatic_formulas[rows]

    def per_response(self, given: Any, argument: str, parameter: Parameter) -> dict[Key, Formula]:
        """One formula for all responses, or a dict, whose gaps are constants except in a mean."""
        texts = dict.fromkeys(self.names, given)
        if isinstance(given, Mapping):
            chosen = {
                self.names[position_of(name, self.names)]: text for name, text in given.items()
            }
            if parameter.role is Role.MEAN and (
                absent := [n for n in self.names if n not in chosen]
            ):
                raise ValueError(
                    f"{argument} has no formula for the response(s) {listing(absent)}."
                )
            texts = dict.fromkeys(self.names, "1") | chosen
        return {
            Key(parameter, n): self.formula(text, argument, parameter.role).resolve(n)
            for n, text in texts.items()
        }

    def dependence(self, given: Any, band: Any, order: Sequence[str]) -> dict[Key, Formula]:
        """A formula for every element of T."""
        if band is not None:
            check_integer("dependence_band", band, 0)
        pairs = {
            (name, before): j - k
            for j, name in enumerate(order)
            for k, before in enumerate(order[:j])
        }
        if isinstance(given, Mapping):
            if band is not None:
                raise ValueError(
                    "A dict for dependence names its elements: leave dependence_band None."
                )
            texts = {self._pair(pair, order): text for pair, text in given.items()}
        else:
            self.formula(given, "dependence")  # a mistake is reported even if no element uses it
            texts = {pair: given for pair, lag in pairs.items() if band is None or lag <= band}
        return {
            Key(DEPENDENCE, *pair): self.formula(texts.get(pair, "1"), "dependence").resolve(*pair)
            for pair in pairs
        }

    def _pair(self, pair: Any, order: Sequence[str]) -> tuple[str, str]:
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise ValueError(f"The keys of dependence are (response, predecessor); got {pair!r}.")
        j, k = (position_of(name, order) for name in pair)
        if k >= j:
            raise ValueError(
                f"dependence has the key {pair!r}, but {order[k]!r} is not a predecessor of "
                f"{order[j]!r}: the Cholesky order is {listing(order)}."
            )
        return order[j], order[k]

    def observations(self, formulas: Iterable[Formula], keep_X: bool) -> Observations:
        """Convert and check the columns that the formulas use."""
        terms = dict.fromkeys(term for formula in formulas for term in formula.terms)
        atoms = [atom for term in terms for atom in term.all_atoms()]
        for atom in atoms:
            if (name := atom.variable.column) not in self.columns:
                advice = suggestion(name, self.columns.names)
                raise error_at(*atom.place, f"X has no column {name!r}", advice)
        table = Table.read(
            self.columns,
            (atom.variable.column for atom in atoms),
            weights=self.weights,
            allow_missing=self.allow_missing,
            advice='Fill them in, or fit with missing="drop".',
            ignore_unknown=True,  # internal folds never fail on a level
        )
        for term in terms:
            is_random = term.is_smooth and smooths_of(term)[0].is_random
            for atom in term.atoms if term.kind == "product" or is_random else ():
                _check_factor(atom, table, may_identify=is_random)
            if term.by:
                _check_factor(term.by, table, may_identify=False)
        return Observations(self.X if keep_X else None, table, self.y, self.names)
