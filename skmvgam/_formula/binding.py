"""Bind a formula to training rows: place knots, find levels, and centre the terms."""

from dataclasses import replace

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
from skmvgam._input.table import Table
from skmvgam._splines.bases import BASES, in_function_values, orthogonal_polynomials
from skmvgam._splines.penalties import diagonalise, tensor_penalties

_DEFAULT_ADAPTIVE_PENALTIES = 5
_GRID_POINTS, _LARGE_DATA = 1000, 10_000


class _Constant(Exception):
    """A term is dropped because this variable does not vary."""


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
        raise _Constant(variable.column)
    return NumericMargin(variable, lower, upper)


def _factor_margin(variable: Variable, table: Table) -> FactorMargin:
    factor = factor_of(variable, table)
    totals = np.bincount(factor.codes, table.weights, len(factor.levels))
    levels = tuple(level for level, total in zip(factor.levels, totals, strict=True) if total)
    return FactorMargin(variable, levels, totals[totals > 0] / totals.sum())


def _parametric_margin(atom: Atom, table: Table, notes: list[str]) -> Margin:
    variable = atom.variable
    implied = table.is_factor(variable.column) and not variable.transforms and not atom.degree
    if atom.as_factor or implied:
        return _factor_margin(variable, table)
    values, weights = _weighted_values(variable, table)
    margin = _range_margin(variable, values, must_vary=atom.degree is not None)
    if atom.degree is None:
        return margin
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


def _bind_smooth(term: Term, table: Table, notes: list[str]) -> BoundTerm:
    by = _parametric_margin(term.by, table, notes) if term.by else None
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


def _bind_product(term: Term, table: Table, after_constant: bool, notes: list[str]) -> BoundTerm:
    margins = tuple(_parametric_margin(atom, table, notes) for atom in term.atoms)
    bound = BoundTerm(str(term), "product", margins)
    if not after_constant:
        return bound
    if len(margins) == 1:
        (margin,) = margins
        if isinstance(margin, FactorMargin):
            if margin.size == 1:
                raise _Constant(margin.variable.column)
            return replace(bound, skipped=1)
        _range_margin(margin.variable, np.array([margin.lower, margin.upper]), must_vary=True)
    return bound if bound.has_factor() else _centred(bound, table)


def bind_term(term: Term, table: Table, after_constant: bool) -> tuple[BoundTerm | None, list[str]]:
    """Bind one term; also say what had to be reduced or dropped.

    ``after_constant`` says that earlier terms span the constant, so that this one need not.
    """

    def bind_once() -> tuple[BoundTerm | None, list[str]]:
        notes: list[str] = []
        try:
            if term.kind in SMOOTHS:
                return _bind_smooth(term, table, notes), notes
            return _bind_product(term, table, after_constant, notes), notes
        except _Constant as constant:
            return None, [f"The term {term} is dropped: column {constant.args[0]!r} is constant."]

    return table.remember(("term", term, after_constant), bind_once)


def bind(formula: Formula, table: Table, hold_edges: bool) -> tuple[Predictor, list[str]]:
    """Bind a resolved formula to rows that are complete in its columns."""
    terms = [BoundTerm(INTERCEPT, "intercept")] if formula.intercept else []
    notes: list[str] = []
    after_constant = formula.intercept
    for term in sorted(formula.terms, key=lambda term: term.kind in SMOOTHS):
        if term.kind == "offset":
            continue
        bound, new_notes = bind_term(term, table, after_constant)
        notes += new_notes
        if bound is not None:
            terms.append(bound)
            after_constant |= all(isinstance(margin, FactorMargin) for margin in bound.margins)
    offsets = tuple(term.atoms[0].variable for term in formula.terms if term.kind == "offset")
    return Predictor(tuple(terms), offsets, hold_edges), notes
