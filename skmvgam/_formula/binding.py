"""Bind a formula to training rows: place knots, find levels, and centre the terms."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skmvgam._arrays import Array, row_blocks
from skmvgam._formula.design import TermDesign
from skmvgam._formula.margins import (
    FactorMargin,
    Margin,
    NumericMargin,
    coded_values,
    factor_of,
)
from skmvgam._formula.syntax import SMOOTHS, Atom, Formula, Term, Variable
from skmvgam._formula.terms import INTERCEPT, BoundTerm, Predictor
from skmvgam._input.names import listing
from skmvgam._input.table import Table
from skmvgam._splines.bases import BASES, in_function_values, orthogonal_polynomials
from skmvgam._splines.penalties import diagonalise, tensor_penalties

_DEFAULT_ADAPTIVE_PENALTIES = 5
_GRID_POINTS, _LARGE_DATA = 1000, 10_000
_MIN_LEVEL_ROWS = 5
_FAR = 30  # ranges from zero


class _Dropped(Exception):
    """A term is dropped, for this reason."""


class Setting(NamedTuple):
    """What a term's binding depends on, apart from the rows."""

    for_spread: bool  # the predictor is not a mean or a location
    after_constant: bool  # earlier terms span the constant, so this one need not
    #: Multipliers whose origin may move, because the term is also in the formula without them.
    #: Far from zero, a product with one would be numerically collinear with that term.
    movable: frozenset[Atom] = frozenset()


def _weighted_values(variable: Variable, table: Table) -> tuple[Array, Array]:
    values, codes = coded_values(variable, table)
    weights = table.weights if codes is None else np.bincount(codes, table.weights, len(values))
    return values, weights


def _distinct(unit: Array) -> Array:
    """Sorted distinct values on [0, 1], with those that differ by rounding alone merged."""
    ordered = np.sort(unit)
    return ordered[np.diff(ordered, prepend=-1) > 1e-12]


def _knot_candidates(distinct: Array, table: Table) -> Array:
    """On large data, the occupied points of an even grid, which spreads knots into the tails.

    These are the knots of mgcv's ``bam(discrete=TRUE)``. The covariate itself is not rounded.
    """
    if len(distinct) <= _GRID_POINTS or table.weights.sum() < _LARGE_DATA:
        return distinct
    occupied = np.unique(np.rint(distinct * (_GRID_POINTS - 1))) / (_GRID_POINTS - 1)
    return (
        occupied if len(occupied) >= _GRID_POINTS // 4 else distinct
    )  # not if outliers set the range


def _range_margin(variable: Variable, values: Array, must_vary: bool) -> NumericMargin:
    lower, upper = float(values.min()), float(values.max())
    if must_vary and upper - lower <= 4 * np.spacing(max(abs(lower), abs(upper))):
        raise _Dropped(f"column {variable.column!r} is constant")
    return NumericMargin(variable, lower, upper)


def _factor_margin(
    variable: Variable, table: Table, setting: Setting, notes: list[str]
) -> FactorMargin:
    factor = factor_of(variable, table)
    totals, levels = (
        np.bincount(factor.codes, table.weights, len(factor.levels)),
        np.array(factor.levels, object),
    )
    # A row or two can be fitted exactly, and then their level's variance would be zero.
    rare = (totals > 0) & (totals < _MIN_LEVEL_ROWS) & setting.for_spread
    own = (totals > 0) & ~rare
    if not own.any():
        raise _Dropped(
            f"every level of column {variable.column!r} has fewer than {_MIN_LEVEL_ROWS} rows"
        )
    if rare.any():
        notes.append(
            f"The level(s) {listing(levels[rare])} of column {variable.column!r} have fewer than "
            f"{_MIN_LEVEL_ROWS} rows, so outside the mean they get the average effect."
        )
    return FactorMargin(
        variable, tuple(levels[own]), totals[own] / totals[own].sum(), tuple(levels[rare])
    )


def _parametric_margin(atom: Atom, table: Table, setting: Setting, notes: list[str]) -> Margin:
    variable = atom.variable
    implied = table.is_factor(variable.column) and not variable.transforms and not atom.degree
    if atom.as_factor or implied:
        return _factor_margin(variable, table, setting, notes)
    values, weights = _weighted_values(variable, table)
    margin = _range_margin(variable, values, must_vary=atom.degree is not None)
    if atom.degree is None:
        far = min(abs(margin.lower), abs(margin.upper)) > _FAR * (margin.upper - margin.lower) > 0
        return replace(margin, origin=margin.lower) if far and atom in setting.movable else margin
    unit = margin.to_unit(values)
    degree = min(atom.degree, len(_distinct(unit)) - 1)
    if degree < atom.degree:
        notes.append(f"{atom} is reduced to degree {degree}: it has {degree + 1} distinct values.")
    return replace(margin, functions=orthogonal_polynomials(unit, weights, degree))


def _spline_margin(
    term: Term, i: int, table: Table, centred: bool, notes: list[str]
) -> tuple[NumericMargin, Array]:
    """Margin ``i`` of a smooth, and its penalties."""
    variable, k = term.atoms[i].variable, term.dimensions()[i]
    basis_type = BASES[term.bs[i] if term.bs else "cr"]
    values, weights = _weighted_values(variable, table)
    margin = _range_margin(variable, values, must_vary=True)
    if basis_type.cyclic:
        period = (term.period and term.period[i]) or margin.upper - margin.lower
        margin = replace(margin, period=float(period))
    distinct = _distinct(margin.to_unit(values))
    available = len(distinct) + basis_type.cyclic
    if available < k:
        k = available
        if k < basis_type.min_k:
            basis_type, margin = BASES["cr"], replace(margin, period=None)
            distinct = _distinct(margin.to_unit(values))
            k = min(k, len(distinct))
        notes.append(
            f"The basis of {term} is reduced to k={k}: column {variable.column!r} has only "
            f"{len(distinct)} distinct values."
        )
    basis = basis_type.build(
        _knot_candidates(distinct, table), k, term.m or _DEFAULT_ADAPTIVE_PENALTIES
    )
    if len(term.atoms) > 1 and not basis_type.interpolates:
        basis = in_function_values(basis)
    means = basis.functions.average(margin.to_unit(values), weights) if centred else None
    functions, penalties = diagonalise(basis, means)
    return replace(margin, functions=functions), penalties


def _centred(term: BoundTerm, table: Table) -> BoundTerm:
    design = TermDesign(term, table, hold_edges=False)
    total = np.zeros(term.core_size)
    for rows in row_blocks(len(table), term.core_size):
        total += design.core(rows) @ table.weights[rows]
    return replace(term, centre=total / table.weights.sum())


def _bind_smooth(term: Term, table: Table, setting: Setting, notes: list[str]) -> BoundTerm:
    by = _parametric_margin(term.by, table, setting, notes) if term.by else None
    # A smooth that a number multiplies keeps its constant: no intercept stands in for it.
    keeps_constant = isinstance(by, NumericMargin) and term.kind != "ti"
    whole_product = term.kind == "te" and len(term.atoms) > 1
    centre_margins = not keeps_constant and not whole_product
    parts = [_spline_margin(term, i, table, centre_margins, notes) for i in range(len(term.atoms))]
    penalties = tensor_penalties([part[1] for part in parts])
    bound = BoundTerm(str(term), term.kind, tuple(part[0] for part in parts), by)
    if whole_product and not keeps_constant:
        return _centred(replace(bound, skipped=1, core_penalties=penalties[:, 1:]), table)
    return replace(bound, core_penalties=penalties)


def _bind_product(term: Term, table: Table, setting: Setting, notes: list[str]) -> BoundTerm:
    margins = tuple(_parametric_margin(atom, table, setting, notes) for atom in term.atoms)
    bound = BoundTerm(str(term), "product", margins)
    if not setting.after_constant:
        return bound
    if len(margins) == 1:
        (margin,) = margins
        if isinstance(margin, FactorMargin):
            if margin.size == 1:
                why = "has one level with enough rows" if margin.pooled else "is constant"
                raise _Dropped(f"column {margin.variable.column!r} {why}")
            return replace(bound, skipped=1)
        _range_margin(margin.variable, np.array([margin.lower, margin.upper]), must_vary=True)
    return bound if bound.has_factor() else _centred(bound, table)


def bind_term(term: Term, table: Table, setting: Setting) -> tuple[BoundTerm | None, list[str]]:
    """Bind one term; also say what had to be reduced or dropped."""

    def bind_once() -> tuple[BoundTerm | None, list[str]]:
        notes: list[str] = []
        try:
            if term.kind in SMOOTHS:
                return _bind_smooth(term, table, setting, notes), notes
            return _bind_product(term, table, setting, notes), notes
        except _Dropped as reason:
            return None, [f"The term {term} is dropped: {reason}."]

    return table.remember(("term", term, setting), bind_once)


def _movable(term: Term, formula: Formula) -> frozenset[Atom]:
    if term.kind in SMOOTHS:
        plain = any((t.kind, t.atoms, t.by) == (term.kind, term.atoms, None) for t in formula.terms)
        return frozenset([term.by] if term.by and plain and formula.intercept else [])
    products = [Counter(other.atoms) for other in formula.terms if other.kind == "product"]
    return frozenset(a for a in term.atoms if Counter(term.atoms) - Counter([a]) in products)


def bind(formula: Formula, table: Table, for_spread: bool) -> tuple[Predictor, list[str]]:
    """Bind a resolved formula to rows that are complete in its columns."""
    terms = [BoundTerm(INTERCEPT, "intercept")] if formula.intercept else []
    notes: list[str] = []
    after_constant = formula.intercept
    for term in sorted(formula.terms, key=lambda term: term.kind in SMOOTHS):
        if term.kind == "offset":
            continue
        bound, new_notes = bind_term(
            term, table, Setting(for_spread, after_constant, _movable(term, formula))
        )
        notes += new_notes
        if bound is not None:
            terms.append(bound)
            after_constant |= all(isinstance(margin, FactorMargin) for margin in bound.margins)
    offsets = tuple(term.atoms[0].variable for term in formula.terms if term.kind == "offset")
    return Predictor(tuple(terms), offsets, hold_edges=for_spread), notes
