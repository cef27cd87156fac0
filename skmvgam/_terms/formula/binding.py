"""Bind a formula to training rows: place knots, find levels, and centre the terms."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skmvgam._input.names import listing
from skmvgam._input.table import Table
from skmvgam._terms.bases.axes import Dropped, Levels
from skmvgam._terms.bases.one_variable import CurveBasis, IndicatorBasis, LinearBasis
from skmvgam._terms.bases.ranges import MIN_ROWS, training_range
from skmvgam._terms.bases.variables import Variable, coded_values, level_weights
from skmvgam._terms.formula.design import TermDesign
from skmvgam._terms.formula.occupancy import Occupancy
from skmvgam._terms.formula.smooth_terms import smooths_of
from skmvgam._terms.formula.syntax import Atom, Formula, Term
from skmvgam._terms.formula.terms import INTERCEPT, BoundTerm, Predictor
from skmvgam._terms.smooths.base import Site
from skmvgam._terms.splines.penalties import tensor_penalties
from skmvgam._terms.splines.polynomials import orthogonal_polynomials
from skmvgam._utils.arrays import row_blocks

_INTERCEPT = BoundTerm(INTERCEPT, "intercept")  # one object, so that equal predictors share work
# Many responses have tens of thousands of constant elements in T, which can all be one object.
_CONSTANTS = {holds: Predictor((_INTERCEPT,), (), holds) for holds in (False, True)}
_FAR = 30  # ranges from zero


class Setting(NamedTuple):
    """What a term's binding depends on, apart from the rows."""

    for_spread: bool  # the predictor is not a mean or a location
    after_constant: bool  # earlier terms span the constant, so this one need not
    #: The variables without which the term is also in the formula. Such a factor is measured from
    #: its first level, as in R. Such a number's origin may move: far from zero, the product would
    #: be numerically collinear with that other term.
    marginal: frozenset[Atom] = frozenset()


def _is_factor(atom: Atom, table: Table) -> bool:
    variable = atom.variable
    implied = table.is_factor(variable.column) and not variable.transforms and not atom.degree
    return atom.as_factor or implied


def _indicators(
    variable: Variable, table: Table, setting: Setting, notes: list[str]
) -> IndicatorBasis:
    levels, totals = level_weights(variable, table)
    # A row or two can be fitted exactly, and then their level's variance would be zero.
    rare = (totals < MIN_ROWS) & setting.for_spread
    if rare.all():
        raise Dropped(f"every level of column {variable.column!r} has fewer than {MIN_ROWS} rows")
    if rare.any():
        notes.append(
            f"The level(s) {listing(levels[rare])} of column {variable.column!r} have fewer than "
            f"{MIN_ROWS} rows, so outside the mean they get the average effect."
        )
    axis = Levels(variable, tuple(levels[~rare]), tuple(levels[rare]))
    return IndicatorBasis(axis, totals[~rare] / totals[~rare].sum())


def _plain_basis(
    atom: Atom, table: Table, setting: Setting, notes: list[str]
) -> LinearBasis | IndicatorBasis:
    if _is_factor(atom, table):
        return _indicators(atom.variable, table, setting, notes)
    axis = training_range(atom.variable, table, setting.for_spread)
    far = min(abs(axis.lower), abs(axis.upper)) > _FAR * axis.width > 0
    return LinearBasis(axis, axis.lower if far and atom in setting.marginal else 0.0)


def _polynomials(
    atom: Atom, wanted: int, table: Table, setting: Setting, notes: list[str]
) -> CurveBasis:
    coded = coded_values(atom.variable, table)
    axis = training_range(atom.variable, table, setting.for_spread).varying()
    degree = min(wanted, len(axis.distinct(coded.values)) - 1)
    if degree < wanted:
        notes.append(f"{atom} is reduced to degree {degree}: it has {degree + 1} distinct values.")
    unit, weights = axis.to_unit(axis.held(coded.values)), coded.totals(table.weights)
    return CurveBasis(axis, orthogonal_polynomials(unit, weights, degree))


def _centred(term: BoundTerm, table: Table) -> BoundTerm:
    design = TermDesign(term, table, hold_edges=True)
    total = np.zeros(term.core_size)
    for rows in row_blocks(len(table), term.core_size):
        total += design.core(rows) @ table.weights[rows]
    return replace(term, centre=total / table.weights.sum())


def _bind_smooth(term: Term, table: Table, setting: Setting, notes: list[str]) -> BoundTerm:
    by = _plain_basis(term.by, table, setting, notes) if term.by else None
    smooths = smooths_of(term)
    # A smooth that a number multiplies keeps its constant: no intercept stands in for it.
    keeps_constant = isinstance(by, LinearBasis) and term.kind != "ti"
    whole_product = term.kind == "te" and len(smooths) > 1
    site = Site(
        label=str(term),
        variables=tuple(atom.variable for atom in term.atoms),
        is_factor=tuple(_is_factor(atom, table) for atom in term.atoms),
        table=table,
        for_spread=setting.for_spread,
        centred=not keeps_constant and not whole_product,
        in_tensor=len(smooths) > 1,
        notes=notes,
    )
    parts = [s.bind(site.only(i) if site.in_tensor else site) for i, s in enumerate(smooths)]
    bound = BoundTerm(site.label, term.kind, tuple(b for part in parts for b in part.bases), by)
    penalties = tensor_penalties([part.penalties for part in parts])
    if whole_product and not keeps_constant:
        return _centred(replace(bound, skipped=1, core_penalties=penalties[:, 1:]), table)
    return replace(bound, core_penalties=penalties)


def _part_of_product(
    atom: Atom, table: Table, setting: Setting, notes: list[str]
) -> LinearBasis | IndicatorBasis | CurveBasis:
    if atom.degree:
        return _polynomials(atom, atom.degree, table, setting, notes)
    basis = _plain_basis(atom, table, setting, notes)
    if not isinstance(basis, IndicatorBasis) or atom not in setting.marginal:
        return basis
    if basis.size == 1:
        raise _one_level(basis.axis)
    return replace(basis, from_first=True)


def _one_level(axis: Levels) -> Dropped:
    why = "has one level with enough rows" if axis.pooled else "is constant"
    return Dropped(f"column {axis.variable.column!r} {why}")


def _bind_product(term: Term, table: Table, setting: Setting, notes: list[str]) -> BoundTerm:
    bases = tuple(_part_of_product(atom, table, setting, notes) for atom in term.atoms)
    bound = BoundTerm(str(term), "product", bases)
    if not setting.after_constant:
        return bound
    if len(bases) == 1:
        axis = bases[0].axis
        if isinstance(axis, Levels):
            if len(axis.levels) == 1:
                raise _one_level(axis)
            return replace(bound, skipped=1)
        axis.varying()
    return bound if bound.has_factor() else _centred(bound, table)


def bind_term(term: Term, table: Table, setting: Setting) -> tuple[BoundTerm | None, list[str]]:
    """Bind one term; also say what had to be reduced or dropped."""

    def bind_once() -> tuple[BoundTerm | None, list[str]]:
        notes: list[str] = []
        try:
            bound = (_bind_smooth if term.is_smooth else _bind_product)(term, table, setting, notes)
        except Dropped as reason:
            return None, [f"The term {term} is dropped: {reason}."]
        return replace(
            bound, occupancy=Occupancy.of(list(bound.grid_axes().values()), table)
        ), notes

    return table.remember(("term", term, setting), bind_once)


def _marginal(term: Term, formula: Formula) -> frozenset[Atom]:
    if term.is_smooth:
        plain = any((t.kind, t.atoms, t.by) == (term.kind, term.atoms, None) for t in formula.terms)
        random = smooths_of(term)[0].is_random  # its slopes are shrunk, so their origin matters
        return frozenset(
            [term.by] if term.by and plain and formula.intercept and not random else []
        )
    products = [Counter(other.atoms) for other in formula.terms if other.kind == "product"]
    return frozenset(a for a in term.atoms if Counter(term.atoms) - Counter([a]) in products)


def bind(formula: Formula, table: Table, for_spread: bool) -> tuple[Predictor, list[str]]:
    """Bind a resolved formula to rows that are complete in its columns."""
    if formula.intercept and not formula.terms:
        return _CONSTANTS[for_spread], []
    terms = [_INTERCEPT] if formula.intercept else []
    notes: list[str] = []
    after_constant = formula.intercept
    for term in sorted(formula.terms, key=lambda term: term.is_smooth):
        if term.kind == "offset":
            continue
        bound, new_notes = bind_term(
            term, table, Setting(for_spread, after_constant, _marginal(term, formula))
        )
        notes += new_notes
        if bound is not None:
            terms.append(bound)
            after_constant |= all(isinstance(basis, IndicatorBasis) for basis in bound.bases)
    offsets = tuple(term.atoms[0].variable for term in formula.terms if term.kind == "offset")
    return Predictor(tuple(terms), offsets, hold_edges=for_spread), notes
