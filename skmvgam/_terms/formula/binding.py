"""Bind a formula to training rows: place knots, find levels, and centre the terms."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skmvgam._input.names import listing
from skmvgam._input.table import Table
from skmvgam._terms.bases.axes import Dropped, Levels
from skmvgam._terms.bases.base import Basis
from skmvgam._terms.bases.one_variable import CurveBasis, IndicatorBasis, LinearBasis
from skmvgam._terms.bases.ranges import MIN_ROWS, training_range
from skmvgam._terms.bases.variables import Variable, coded_values, level_weights
from skmvgam._terms.formula.design import TermDesign
from skmvgam._terms.formula.occupancy import Occupancy
from skmvgam._terms.formula.smooth_terms import smooths_of
from skmvgam._terms.formula.syntax import Atom, Formula, Term
from skmvgam._terms.formula.terms import INTERCEPT, BoundTerm, Predictor
from skmvgam._terms.smooths.base import Penalised, Site, Smooth
from skmvgam._terms.splines.penalties import tensor_penalties
from skmvgam._terms.splines.polynomials import orthogonal_polynomials
from skmvgam._utils.arrays import row_blocks

# Every intercept is this one object, so that equal predictors share work.
_INTERCEPT = BoundTerm(INTERCEPT, kind="intercept")
# With many responses, the Cholesky factor has tens of thousands of constant elements. They can all
# be one object.
_CONSTANT_SPREAD = Predictor((_INTERCEPT,), offsets=(), hold_edges=True)
_CONSTANT_MEAN = Predictor((_INTERCEPT,), offsets=(), hold_edges=False)
# A variable is far from zero if its range lies more than this many widths away.
_FAR = 30


class Setting(NamedTuple):
    """What a term's binding depends on, apart from the rows."""

    for_spread: bool  # the predictor is not a mean or a location
    after_constant: bool  # earlier terms span the constant, so this one need not
    #: The variables without which the term is also in the formula, as ``g`` is for ``g:x`` in
    #: ``x + g:x``. Such a factor is measured from its first level, as in R. Such a number's origin
    #: may move: far from zero, the product would be numerically collinear with that other term.
    marginal: frozenset[Atom] = frozenset()


def _is_factor(atom: Atom, table: Table) -> bool:
    """Tell whether an atom is in ``C()``, or is a column of labels that is used as it stands."""
    variable = atom.variable
    has_labels = table.is_factor(variable.column)
    is_plain = not variable.transforms and not atom.degree
    return atom.as_factor or (has_labels and is_plain)


def _check_several_levels(axis: Levels) -> None:
    """Raise `Dropped` if a factor has a single level, and so nothing to contrast it with."""
    if len(axis.levels) == 1:
        reason = "has one level with enough rows" if axis.pooled else "is constant"
        raise Dropped(f"column {axis.variable.column!r} {reason}")


def _centred(term: BoundTerm, table: Table) -> BoundTerm:
    """Return the term with each column's weighted mean over the rows taken off."""
    design = TermDesign(term, table, hold_edges=True)
    total = np.zeros(term.core_size)
    for rows in row_blocks(len(table), term.core_size):
        total += design.core(rows) @ table.weights[rows]
    means = total / table.weights.sum()
    return replace(term, centre=means)


class _TermBinder:
    """Binds one term to the rows, and gathers ``notes`` for the user. Any step may drop it."""

    def __init__(self, table: Table, setting: Setting) -> None:
        self._table = table
        self._setting = setting
        self.notes: list[str] = []

    def _indicators(self, variable: Variable) -> IndicatorBasis:
        """Return the indicators of a factor's levels. Any other level gets their average."""
        levels, totals = level_weights(variable, self._table)
        # A row or two can be fitted exactly, and then their level's variance would be zero.
        fewest_rows = MIN_ROWS if self._setting.for_spread else 0
        is_rare = totals < fewest_rows
        column = variable.column
        if is_rare.all():
            raise Dropped(f"every level of column {column!r} has fewer than {MIN_ROWS} rows")

        pooled = levels[is_rare]
        if is_rare.any():
            self.notes.append(
                f"The level(s) {listing(pooled)} of column {column!r} have fewer than "
                f"{MIN_ROWS} rows, so outside the mean they get the average effect."
            )
        axis = Levels(variable, tuple(levels[~is_rare]), tuple(pooled))
        kept_totals = totals[~is_rare]
        return IndicatorBasis(axis, elsewhere=kept_totals / kept_totals.sum())

    def _line(self, atom: Atom) -> LinearBasis:
        """Return a number itself, measured from its least value if `Setting.marginal` says so."""
        axis = training_range(atom.variable, self._table, self._setting.for_spread)
        distance = min(abs(axis.lower), abs(axis.upper))
        is_far = axis.width > 0 and distance > _FAR * axis.width
        if is_far and atom in self._setting.marginal:
            return LinearBasis(axis, origin=axis.lower)
        return LinearBasis(axis)

    def _plain_basis(self, atom: Atom) -> LinearBasis | IndicatorBasis:
        if _is_factor(atom, self._table):
            return self._indicators(atom.variable)
        return self._line(atom)

    def _polynomials(self, atom: Atom, wanted_degree: int) -> CurveBasis:
        """Return orthogonal polynomials, of a lower degree if there are too few distinct values."""
        table = self._table
        coded = coded_values(atom.variable, table)
        axis = training_range(atom.variable, table, self._setting.for_spread).varying()

        n_distinct = len(axis.distinct(coded.values))
        degree = min(wanted_degree, n_distinct - 1)
        if degree < wanted_degree:
            note = f"{atom} is reduced to degree {degree}: it has {n_distinct} distinct values."
            self.notes.append(note)

        unit_values = axis.to_unit(axis.held(coded.values))
        weights = coded.totals(table.weights)
        functions = orthogonal_polynomials(unit_values, weights, degree)
        return CurveBasis(axis, functions)

    def _basis_in_product(self, atom: Atom) -> LinearBasis | IndicatorBasis | CurveBasis:
        """Return the basis that one atom contributes to a parametric term."""
        if atom.degree:
            return self._polynomials(atom, atom.degree)
        basis = self._plain_basis(atom)
        if isinstance(basis, IndicatorBasis) and atom in self._setting.marginal:
            _check_several_levels(basis.axis)
            return replace(basis, from_first=True)
        return basis

    def product(self, term: Term) -> BoundTerm:
        """Return a parametric term, bound.

        If earlier terms span the constant, a lone factor loses its first level, and a term without
        factors is centred.
        """
        bases = tuple(self._basis_in_product(atom) for atom in term.atoms)
        bound = BoundTerm(str(term), "product", bases)
        if not self._setting.after_constant:
            return bound

        if len(bases) == 1:
            axis = bases[0].axis
            if isinstance(axis, Levels):
                _check_several_levels(axis)
                return replace(bound, skipped=1)
            # This drops a constant column, which would only repeat the intercept.
            axis.varying()
        if bound.has_factor():
            return bound
        return _centred(bound, self._table)

    def _direction(self, smooth: Smooth, site: Site) -> Penalised:
        """Bind one direction of a tensor product. Terms share it, and so evaluate it only once."""
        shared = self._table.remember("directions", dict[Hashable, Penalised])
        key = (smooth, site.variables, site.is_factor, site.for_spread, site.centred)
        if key in shared:
            return shared[key]
        n_notes = len(self.notes)
        part = smooth.bind(site)
        # A note names its term, so each term must get its own.
        return part if len(self.notes) > n_notes else shared.setdefault(key, part)

    def smooth(self, term: Term) -> BoundTerm:
        """Return a term of the kind ``s``, ``te`` or ``ti``, bound and with its penalties."""
        table = self._table
        by = None if term.by is None else self._plain_basis(term.by)
        smooths = smooths_of(term)
        in_tensor = len(smooths) > 1

        # A smooth that a number multiplies keeps its constant: no intercept stands in for it.
        keeps_constant = isinstance(by, LinearBasis) and term.kind != "ti"
        # te() holds the main effects too, so it is centred as a whole and not in each direction.
        has_main_effects = in_tensor and term.kind == "te"
        site = Site(
            label=str(term),
            variables=tuple(atom.variable for atom in term.atoms),
            is_factor=tuple(_is_factor(atom, table) for atom in term.atoms),
            table=table,
            for_spread=self._setting.for_spread,
            centred=not keeps_constant and not has_main_effects,
            in_tensor=in_tensor,
            notes=self.notes,
        )

        bases: list[Basis] = []
        direction_penalties = []
        for direction, smooth in enumerate(smooths):
            part = self._direction(smooth, site.only(direction)) if in_tensor else smooth.bind(site)
            bases += part.bases
            direction_penalties.append(part.penalties)
        penalties = tensor_penalties(direction_penalties)
        bound = BoundTerm(site.label, term.kind, tuple(bases), by, core_penalties=penalties)

        if has_main_effects and not keeps_constant:
            # Each direction's first function is constant, and so is the first of their products.
            bound = replace(bound, skipped=1, core_penalties=penalties[:, 1:])
            return _centred(bound, table)
        return bound


def _bind_afresh(term: Term, table: Table, setting: Setting) -> tuple[BoundTerm | None, list[str]]:
    """Return what `bind_term` does, without looking in the table's cache."""
    binder = _TermBinder(table, setting)
    try:
        bound = binder.smooth(term) if term.is_smooth else binder.product(term)
    except Dropped as reason:
        return None, [f"The term {term} is dropped: {reason}."]
    axes = list(bound.grid_axes().values())
    occupancy = Occupancy.of(axes, table)
    return replace(bound, occupancy=occupancy), binder.notes


def bind_term(term: Term, table: Table, setting: Setting) -> tuple[BoundTerm | None, list[str]]:
    """Return the bound term, or None if it is dropped, and notes on what was reduced or dropped.

    The table keeps the result, so that all the predictors with this term share one object.
    """
    key = ("term", term, setting)
    return table.remember(key, lambda: _bind_afresh(term, table, setting))


def _marginal_by(term: Term, formula: Formula) -> frozenset[Atom]:
    """Return a smooth's ``by``, if the formula has an intercept and that smooth without it."""
    if term.by is None or not formula.intercept:
        return frozenset()
    # The slopes of a random effect are shrunk, so their origin matters.
    if smooths_of(term)[0].is_random:
        return frozenset()
    for other in formula.terms:
        is_same_smooth = other.kind == term.kind and other.atoms == term.atoms
        if is_same_smooth and other.by is None:
            return frozenset([term.by])
    return frozenset()


def _marginal(term: Term, formula: Formula) -> frozenset[Atom]:
    """Return the atoms without which the term is also in the formula, for `Setting.marginal`."""
    if term.is_smooth:
        return _marginal_by(term, formula)

    products = [Counter(other.atoms) for other in formula.terms if other.kind == "product"]
    marginal = set()
    for atom in term.atoms:
        other_atoms = Counter(term.atoms) - Counter([atom])
        if other_atoms in products:
            marginal.add(atom)
    return frozenset(marginal)


def bind(formula: Formula, table: Table, for_spread: bool) -> tuple[Predictor, list[str]]:
    """Return a formula's predictor on these rows, and notes on what was reduced or dropped.

    The formula's placeholders must be filled in, and the rows must be complete in its columns.
    """
    if formula.intercept and not formula.terms:
        constant = _CONSTANT_SPREAD if for_spread else _CONSTANT_MEAN
        return constant, []

    terms = [_INTERCEPT] if formula.intercept else []
    offsets = []
    notes: list[str] = []
    after_constant = formula.intercept
    smooths_last = sorted(formula.terms, key=lambda term: term.is_smooth)
    for term in smooths_last:
        if term.kind == "offset":
            offsets.append(term.atoms[0].variable)
            continue
        setting = Setting(for_spread, after_constant, _marginal(term, formula))
        bound, term_notes = bind_term(term, table, setting)
        notes += term_notes
        if bound is None:
            continue
        terms.append(bound)
        # The indicators of all the levels sum to one.
        if all(isinstance(basis, IndicatorBasis) for basis in bound.bases):
            after_constant = True

    predictor = Predictor(tuple(terms), tuple(offsets), hold_edges=for_spread)
    return predictor, notes
