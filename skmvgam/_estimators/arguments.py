"""The arguments of ``fit``, checked against each other and against the formulas."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from skmvgam._input.columns import Factor
from skmvgam._input.frames import Columns, as_frame, has_names, index_of
from skmvgam._input.names import listing, position_of, suggestion
from skmvgam._input.pairing import check_same_rows
from skmvgam._input.parameters import check_integer, is_integer
from skmvgam._input.responses import check_responses, read_responses, read_weights
from skmvgam._input.table import Table
from skmvgam._input.time.times import find_times, has_time_index
from skmvgam._model.core.fits import Key
from skmvgam._model.core.fitted_mean import FittedMean
from skmvgam._model.core.observations import Observations
from skmvgam._model.core.problem import Control
from skmvgam._model.mean.stage import MeanStage
from skmvgam._model.parameters import DEPENDENCE, Parameter, Role
from skmvgam._terms.bases.variables import factor_of
from skmvgam._terms.formula.automatic import MEAN_PREFIX, AutomaticFormula
from skmvgam._terms.formula.parser import parse
from skmvgam._terms.formula.smooth_terms import smooths_of
from skmvgam._terms.formula.syntax import Atom, Formula, error_at
from skmvgam._utils.arrays import Array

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


class MeanSource:
    """Where a fit gets its first stage from. A tracker puts its own in the place of this one."""

    def plan(self, stage: MeanStage) -> MeanStage:
        return stage

    def warp(self, stage: MeanStage, observed: Observations, control: Control) -> Observations:
        return stage.warp(observed, control)

    def fit(self, fit_afresh: Callable[[], FittedMean]) -> FittedMean:
        return fit_afresh()

    def for_selection(self, observed: Observations) -> Observations:
        return observed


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
        self.mean_source = MeanSource()
        self._times = find_times(X)
        if self._times is None and index_of(X) is None and has_time_index(y):
            self._times = find_times(as_frame(y, "y"))
        responses = dict(zip(self.names, observed.T, strict=True))
        self._automatic = AutomaticFormula(self.columns, responses, used, self._times)
        self._reviewed: set[str] = set()
        self._automatic_formulas: dict[int, Formula] = {}

    def formula(self, text: Any, argument: str, role: Role = Role.SPREAD) -> Formula:
        """Parse one formula, or make the automatic one."""
        if not isinstance(text, str):
            raise TypeError(f"{argument} must be a formula string; got {text!r}.")
        if text.strip() != "auto":
            formula = parse(text)
            if role.is_level and text not in self._reviewed:
                self._reviewed.add(text)
                self.notes += self._automatic.calendar.notes(formula)
            return formula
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

    def _guides(self, stage: MeanStage, table: Table) -> tuple[Array | Factor, ...]:
        """The factors and smooths' variables of an additive mean; a regressor's seasons too."""
        if not is_integer(stage.cv):
            return ()
        if stage.regressor is not None:
            return self._automatic.seasons_and_factors()
        guides: dict[str, Array | Factor] = {}
        for term in (term for formula in stage.formulas.values() for term in formula.terms):
            for atom in term.all_atoms():
                name = atom.variable.column
                if atom.as_factor or table.is_factor(name):
                    # A random effect expects new levels, such as days, so its folds should too.
                    if atom is term.by or not (term.is_smooth and smooths_of(term)[0].is_random):
                        guides[name] = table.factor(name)
                elif term.is_smooth and atom is not term.by:
                    guides.setdefault(name, table[name])
        return tuple(guides.values())

    def observations(self, stage: MeanStage, others: Iterable[Formula] = ()) -> Observations:
        """Convert and check the columns that the mean and the other formulas use."""
        own = dict.fromkeys(term for formula in stage.formulas.values() for term in formula.terms)
        terms = own | dict.fromkeys(term for formula in others for term in formula.terms)
        fitted = {MEAN_PREFIX + name: j for j, name in enumerate(self.names)}
        names, mean_columns = [name for each in stage.transforms for name in each.columns()], {}
        for term, atom in [(t, a) for t in terms for a in t.all_atoms()]:
            if (name := atom.variable.column) in self.columns:
                names.append(name)
            elif name in fitted and term not in own:
                mean_columns[name] = fitted[name]
            else:
                advice = suggestion(name, self.columns.names)
                raise error_at(*atom.place, f"X has no column {name!r}", advice)
        table = Table.read(
            self.columns,
            names,
            weights=self.weights,
            allow_missing=self.allow_missing,
            advice='Fill them in, or fit with missing="drop".',
            ignore_unknown=True,  # internal folds never fail on a level
        )
        for term in terms:
            is_random = term.is_smooth and smooths_of(term)[0].is_random
            for atom in term.all_atoms():
                may_be_factor = term.kind == "product" or is_random or atom is term.by
                if may_be_factor and atom.variable.column not in mean_columns:
                    _check_factor(atom, table, may_identify=is_random and atom is not term.by)
        for name in dict.fromkeys(names):
            if table.is_factor(name) and (strays := table.factor(name).strays()):
                self.notes.append(
                    f"Column {name!r} has the levels {listing(strays)}, which differ only in case "
                    "or spaces, and get effects of their own. If they are the same, clean them, "
                    "as with str.strip().str.lower()."
                )
        X, guides = self.X if stage.needs_X else None, self._guides(stage, table)
        return Observations(X, table, self.y, self.names, self._times, guides, mean_columns)
