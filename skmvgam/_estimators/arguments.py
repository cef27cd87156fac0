"""The arguments of ``fit``, checked against each other and against the formulas."""

from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from skmvgam._estimators.mean_source import MeanSource
from skmvgam._estimators.term_columns import (
    check_factors,
    distinct_terms,
    fold_guides,
    measured_columns,
)
from skmvgam._input.columns import as_factor
from skmvgam._input.extremes import Extent, find_codes, numeric_columns, without_codes
from skmvgam._input.frames import Columns, as_frame, has_names, index_of
from skmvgam._input.names import listing, position_of, suggestion
from skmvgam._input.pairing import check_same_rows
from skmvgam._input.parameters import check_integer, is_integer
from skmvgam._input.responses import check_responses, read_responses, read_weights
from skmvgam._input.table import Table
from skmvgam._input.time.finding import has_time_index, times_as_guide
from skmvgam._model.core.fits import Key
from skmvgam._model.core.observations import Guide, Observations
from skmvgam._model.core.problem import Control
from skmvgam._model.mean.stage import MeanStage
from skmvgam._model.parameters import DEPENDENCE, Parameter, Role
from skmvgam._terms.formula.automatic import MEAN_PREFIX, AutomaticFormula
from skmvgam._terms.formula.parser import parse
from skmvgam._terms.formula.syntax import Formula, Term, error_at
from skmvgam._utils.arrays import Array

# How many rows "auto" wants for each coefficient of a mean.
_ROWS_PER_MEAN_COEFFICIENT = 2
# It wants more for any other parameter, since a variance is harder to estimate than a mean.
_ROWS_PER_OTHER_COEFFICIENT = 5


def _is_one_dimensional(y: Any) -> bool:
    shape = y.shape if hasattr(y, "shape") else np.asarray(y).shape
    return len(shape) == 1


def _times_of(X: Any, y: Any) -> Array | None:
    """Return the rows' times, if any: those of ``X``, or of ``y`` if ``X`` has no index."""
    times = times_as_guide(X)
    if times is None and index_of(X) is None and has_time_index(y):
        times = times_as_guide(as_frame(y, "y"))
    return None if times is None else times.asi8


def _read_pair(pair: Any, order: Sequence[str]) -> tuple[str, str]:
    """Check a key of the dict ``dependence``, and return its response and its predecessor."""
    if not isinstance(pair, tuple) or len(pair) != 2:
        raise ValueError(f"The keys of dependence are (response, predecessor); got {pair!r}.")

    j, k = (position_of(name, order) for name in pair)
    response = order[j]
    predecessor = order[k]
    if k >= j:
        raise ValueError(
            f"dependence has the key {pair!r}, but {predecessor!r} is not a predecessor of "
            f"{response!r}: the Cholesky order is {listing(order)}."
        )
    return response, predecessor


class FitArguments:
    """Reads ``X``, ``y`` and the weights, resolves formulas against them, and collects warnings.

    ``y`` is ``(n, d)``, and ``names`` are the responses' names. ``named`` tells whether ``X`` had
    column names, and ``flat`` whether ``y`` had one dimension. ``notes`` holds the texts of the
    warnings, which the estimator gives at the end of its fit.
    """

    def __init__(
        self, X: Any, y: Any, sample_weight: Any, allow_missing: bool, shrinks: bool, is_raw: bool
    ) -> None:
        """Check everything that does not depend on the formulas.

        ``is_raw`` tells that the values are a user's own, which may hold times, or codes as -999.
        """
        self.allow_missing = allow_missing
        self.notes: list[str] = []
        self._is_raw = is_raw
        self.X = X
        self.columns = Columns(as_frame(X))
        self.named = has_names(X)
        n_rows, n_columns = self.columns.frame.shape
        if not n_columns and not self.named:
            raise ValueError(
                f"X has 0 feature(s) (shape={(n_rows, 0)}) while a minimum of 1 is required."
            )

        self.y, names = read_responses(y, allow_missing)
        self.names = tuple(names)
        self.flat = _is_one_dimensional(y)
        if len(self.y) != n_rows:
            raise ValueError(
                f"X and y have inconsistent numbers of rows: {n_rows} and {len(self.y)}."
            )
        if not n_rows:
            raise ValueError(f"Too few rows: there are none (n_samples=0) for {listing(names)}.")

        x_index = index_of(X)
        y_index = index_of(y)
        check_same_rows(x_index, y_index, ("X", "y"))
        index = y_index if x_index is None else x_index
        self.weights = read_weights(sample_weight, n_rows, index)

        has_weight = self.weights > 0
        for j, name in enumerate(names):
            self.y[:, j] = self._without_codes(self.y[:, j], f"Response {name!r} in y", "y")
        used_y = self.y if has_weight.all() else self.y[has_weight]
        check_responses(used_y, names, shrinks=shrinks)

        self.shrinks = shrinks
        self.tol = Control.tol
        self.mean_source = MeanSource()
        self._times = _times_of(X, y) if is_raw else None

        responses = dict(zip(self.names, used_y.T, strict=True))
        self._automatic = AutomaticFormula(self.columns, responses, has_weight, self._times)
        self._automatic_formulas: dict[int, Formula] = {}
        self._reviewed_texts: set[str] = set()

    def _without_codes(self, values: Array, what: str, table: str) -> Array:
        if not self._is_raw:
            return values
        counted = np.where(self.weights > 0, values, np.nan)
        cleaned, notes = without_codes(counted, what, table, self.allow_missing)
        self.notes += notes
        return cleaned if notes else values

    def _check_regressors_columns(self) -> None:
        """Refuse codes in the table that goes to an external regressor as it is."""
        for name, column in self.columns.frame.items():
            if self._is_raw and column.dtype.kind in "iuf":
                values = column.to_numpy(dtype=float, na_value=np.nan)[self.weights > 0]
                without_codes(values, f"Column {name!r}", "X", allow=False)

    def extents(self, names: Iterable[str]) -> dict[str, Extent]:
        """Return the ranges of these columns, without any that only grows or falls with time."""
        order = None if self._times is None else np.argsort(self._times, kind="stable")
        extents = {}
        for name, values in numeric_columns(self.columns.frame, names).items():
            if order is not None or self.mean_source.has_rows_in_order:
                in_order = values if order is None else values[order]
                changes = np.diff(in_order[np.isfinite(in_order)])
                if (changes >= 0).all() or (changes <= 0).all():
                    continue
            extents[name] = Extent.of(values[~find_codes(values)])
        return extents

    def response_name(self, given: Any) -> str:
        """Return the name of the response that a key of the user's dict refers to."""
        return self.names[position_of(given, self.names)]

    def formula(self, text: Any, argument: str, role: Role = Role.SPREAD) -> Formula:
        """Parse one formula, or make the automatic one. Errors call it ``argument``."""
        if not isinstance(text, str):
            raise TypeError(f"{argument} must be a formula string; got {text!r}.")
        if text.strip() == "auto":
            return self._automatic_formula(role)

        formula = parse(text)
        if role.is_level and text not in self._reviewed_texts:
            self._reviewed_texts.add(text)
            self.notes += self._automatic.calendar.notes(formula)
        return formula

    def _automatic_formula(self, role: Role) -> Formula:
        """Return what ``"auto"`` stands for. It is made once for means, and once for the rest."""
        if role is Role.MEAN:
            rows_per_coefficient = _ROWS_PER_MEAN_COEFFICIENT
        else:
            rows_per_coefficient = _ROWS_PER_OTHER_COEFFICIENT

        if rows_per_coefficient not in self._automatic_formulas:
            # The residuals' covariance needs a row for each response, unless it must do without.
            d = len(self.names)
            reserved_rows = 2 if self.shrinks and self.weights.sum() <= 2 * d else d + 2
            formula, notes = self._automatic.formula(rows_per_coefficient, reserved_rows)
            self._automatic_formulas[rows_per_coefficient] = formula
            self.notes += notes
        return self._automatic_formulas[rows_per_coefficient]

    def per_response(self, given: Any, argument: str, parameter: Parameter) -> dict[Key, Formula]:
        """Return a parameter's formula for each response, with ``{y}`` filled in.

        ``given`` is one formula for all responses, or a dict. A response that the dict leaves out
        gets a constant, except in a mean, where that is an error.
        """
        if isinstance(given, Mapping):
            chosen = {self.response_name(name): text for name, text in given.items()}
            absent = [name for name in self.names if name not in chosen]
            if absent and parameter.role is Role.MEAN:
                raise ValueError(
                    f"{argument} has no formula for the response(s) {listing(absent)}."
                )
            texts = dict.fromkeys(self.names, "1") | chosen
        else:
            texts = dict.fromkeys(self.names, given)

        formulas = {}
        for name, text in texts.items():
            formula = self.formula(text, argument, parameter.role)
            formulas[Key(parameter, name)] = formula.resolve(name)
        return formulas

    def dependence(self, given: Any, band: Any, order: Sequence[str]) -> dict[Key, Formula]:
        """Return a formula for every element of T, with ``{y}`` and ``{prev}`` filled in.

        ``given`` is one formula for the elements within ``band`` of the diagonal, or a dict.
        The other elements get a constant.
        """
        if band is not None:
            check_integer("dependence_band", band, 0)

        # Each pair of a response and a predecessor, with its distance from the diagonal.
        distances = {}
        for j, response in enumerate(order):
            for k, predecessor in enumerate(order[:j]):
                distances[response, predecessor] = j - k

        if isinstance(given, Mapping):
            if band is not None:
                raise ValueError(
                    "A dict for dependence names its elements: leave dependence_band None."
                )
            texts = {_read_pair(pair, order): text for pair, text in given.items()}
        else:
            # A mistake is reported even if no element uses the formula.
            self.formula(given, "dependence")
            in_band = [pair for pair in distances if band is None or distances[pair] <= band]
            texts = dict.fromkeys(in_band, given)

        formulas = {}
        for pair in distances:
            formula = self.formula(texts.get(pair, "1"), "dependence")
            formulas[Key(DEPENDENCE, *pair)] = formula.resolve(*pair)
        return formulas

    def _find_columns(
        self, terms: Iterable[Term], mean_terms: Container[Term]
    ) -> tuple[list[str], dict[str, int]]:
        """Return the columns of ``X`` that the terms use, and the ``mean__`` ones that it lacks.

        The latter come with their responses' positions. The fitted mean will supply them, so its
        own terms cannot use them.
        """
        positions = {MEAN_PREFIX + name: j for j, name in enumerate(self.names)}
        names = []
        mean_columns = {}
        for term in terms:
            for atom in term.all_atoms():
                name = atom.variable.column
                if name in self.columns:
                    names.append(name)
                elif name in positions and term not in mean_terms:
                    mean_columns[name] = positions[name]
                else:
                    advice = suggestion(name, self.columns.names)
                    raise error_at(*atom.place, f"X has no column {name!r}", advice)
        return names, mean_columns

    def _fold_guides(self, stage: MeanStage, table: Table) -> tuple[Guide, ...]:
        """Return the columns of which a mean's fold must not hold out a whole season or level."""
        if not is_integer(stage.cv):
            return ()
        if stage.regressor is not None:
            return tuple(map(Guide, self._automatic.seasons_and_factors()))
        # A response that has only some of the rows must not lose them all to one fold.
        gaps = [Guide(as_factor(flags)) for flags in np.isnan(self.y).T if flags.any()]
        return (*fold_guides(stage.formulas.values(), table), *gaps)

    def observations(self, stage: MeanStage, others: Iterable[Formula] = ()) -> Observations:
        """Return the rows to fit, with the columns that the mean and the other formulas use."""
        mean_terms = distinct_terms(stage.formulas.values())
        terms = mean_terms | distinct_terms(others)
        bound_columns = [name for transform in stage.transforms for name in transform.columns()]
        term_columns, mean_columns = self._find_columns(terms, mean_terms)
        names = bound_columns + term_columns

        # Unknown levels are ignored, so that an internal fold never fails on one.
        table = Table.read(
            self.columns,
            names,
            weights=self.weights,
            allow_missing=self.allow_missing,
            advice='Fill them in, or fit with missing="drop".',
            ignore_unknown=True,
        )
        check_factors(terms, table, mean_columns)
        quantities = [name for name in measured_columns(terms) if name in term_columns]
        table = table.with_columns(
            {
                name: self._without_codes(table.numbers(name), f"Column {name!r}", "X")
                for name in quantities
                if not table.is_factor(name)
            }
        )
        if stage.regressor is not None:
            self._check_regressors_columns()

        X = self.X if stage.needs_X else None
        guides = self._fold_guides(stage, table)
        return Observations(X, table, self.y, self.names, self._times, guides, mean_columns)
