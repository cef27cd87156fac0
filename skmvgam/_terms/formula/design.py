"""Model matrices of bound terms, a block of rows at a time.

All are stored transposed, as ``(coefficients, rows)``.
"""

from collections.abc import Sequence
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np
import pandas as pd

from skmvgam._input.table import Table
from skmvgam._solver.least_squares import SplitDesign
from skmvgam._terms.bases.axes import Axis
from skmvgam._terms.bases.base import Basis, SplineBasis
from skmvgam._terms.bases.variables import Variable
from skmvgam._terms.formula.terms import BoundTerm, Predictor
from skmvgam._utils.arrays import Array, consecutive_slices, row_blocks

# Terms are tabulated only while they have at most this many distinct rows between them.
_MAX_GROUPS = 4096
# Tabulating pays only if the average distinct row stands for this many rows.
_ROWS_PER_GROUP = 8
# A table keeps at most this many numbers of one basis: 4 MB.
_MAX_KEPT_BASIS = 2**19
# It keeps any basis of this many, which costs more to set up than to evaluate.
_MAX_KEPT_SMALL = 2**15
# If the basis is costly to evaluate it keeps this many: 32 MB.
_MAX_KEPT_COSTLY = 2**22
# This is more uses than one response alone makes of its mean's bases.
_MANY_USES = 16


def _most_to_keep(basis: Basis, hold_edges: bool) -> int:
    """Return the size up to which a basis is evaluated on all the rows at once, and kept."""
    if basis.is_costly:
        return _MAX_KEPT_COSTLY
    # Only a spread holds its edges. The small bases of a covariance model serve many elements, and
    # many fits of each.
    if hold_edges:
        return _MAX_KEPT_BASIS
    return _MAX_KEPT_SMALL


class _BasisDesign:
    """One basis on the rows of a table, which caches its values where that pays."""

    def __init__(self, basis: Basis, table: Table, hold_edges: bool) -> None:
        """Read the basis's variables, and choose which of its values the table will keep."""
        self._basis = basis
        self._hold_edges = hold_edges
        self._values, self._codes = basis.read(table)
        n_numbers = basis.size * len(table)
        self._is_large = n_numbers > _MAX_KEPT_BASIS

        # The basis at every one of the values: the distinct ones, if there are codes.
        self._whole: Array | None = None
        is_coded = self._codes is not None
        if is_coded or n_numbers <= _most_to_keep(basis, hold_edges):
            key = ("basis", basis, hold_edges)
            self._whole = table.remember(key, self._evaluate_whole)

        # A mean's small basis is kept once many responses have asked for it. It is kept block by
        # block, so that rounding does not depend on which of them came first.
        self._blocks: dict[tuple[int, int], Array] | None = None
        if self._whole is None and not self._is_large:
            use_counter = table.remember(("uses", basis), count)
            n_earlier_uses = next(use_counter)
            if n_earlier_uses >= _MANY_USES:
                key = ("blocks", basis, hold_edges)
                self._blocks = table.remember(key, dict)

    def _evaluate_whole(self) -> Array:
        matrix = self._basis.evaluate(self._values, self._hold_edges)
        return np.ascontiguousarray(matrix)

    def _evaluate_block(self, rows: slice) -> Array:
        return self._basis.evaluate(self._values[rows], self._hold_edges)

    def block(self, rows: slice) -> Array:
        """Return the basis in these rows, ``(size, rows)``. It may be shared: do not change it."""
        if self._whole is not None:
            if self._codes is None:
                return self._whole[:, rows]
            return self._whole.take(self._codes[rows], axis=1)

        if self._blocks is None:
            return self._evaluate_block(rows)
        key = (rows.start, rows.stop)
        if key not in self._blocks:
            self._blocks[key] = self._evaluate_block(rows)
        return self._blocks[key]

    def dots(self, coefs: Array, rows: slice) -> Array:
        """Return ``coefs @ block(rows)``. Splines that are not kept are combined first."""
        if self._whole is None and self._is_large and isinstance(self._basis, SplineBasis):
            return self._basis.combine(coefs.T).evaluate(self._values[rows], self._hold_edges)
        return coefs @ self.block(rows)


def _basis_design(basis: Basis, table: Table, hold_edges: bool) -> _BasisDesign:
    """On few rows, reading a basis's variables costs as much as using it, so it is done once."""
    make = partial(_BasisDesign, basis, table, hold_edges)
    if basis.size * len(table) > _MAX_KEPT_SMALL:
        return make()
    return table.remember(("design", basis, hold_edges), make)


def _kronecker(left: Array, right: Array, out: Array | None = None) -> Array:
    """Return the Kronecker product in each row of data: ``(p * q, n)``.

    ``left`` is ``(p, n)`` and ``right`` is ``(q, n)``. The index of ``right`` varies fastest.
    """
    n_rows = left.shape[1]
    left = np.ascontiguousarray(left)
    right = np.ascontiguousarray(right)
    if out is not None:
        out = out.reshape(len(left), len(right), n_rows)
    product = np.multiply(left[:, None], right, out=out)
    return product.reshape(-1, n_rows)


def combine_bases(term: BoundTerm, matrices: Sequence[Array], out: Array | None = None) -> Array:
    """Return a term's columns before ``by`` multiplies them, ``(core_size, n)``.

    ``matrices`` has the values of each of its bases, ``(size, n)``. The columns are written into
    ``out`` if that is given, which spares a copy.
    """
    core = matrices[0]
    for matrix in matrices[1:]:
        core = _kronecker(core, matrix)
    core = core[term.skipped :]
    if term.centre is not None:
        return np.subtract(core, term.centre[:, None], out=out)
    if out is not None:
        out[...] = core
    return core


class TermDesign:
    """One term on the rows of a table."""

    def __init__(self, term: BoundTerm, table: Table, hold_edges: bool) -> None:
        self._term = term
        self._n_rows = len(table)
        self._bases = [_basis_design(basis, table, hold_edges) for basis in term.bases]
        self._by = None
        if term.by is not None:
            self._by = _basis_design(term.by, table, hold_edges)

    def core(self, rows: slice, out: Array | None = None) -> Array:
        """Return the term's columns before ``by`` multiplies them, as `combine_bases` does."""
        matrices = [basis.block(rows) for basis in self._bases]
        if not matrices:
            matrices = [np.ones((1, rows.stop - rows.start))]
        return combine_bases(self._term, matrices, out)

    def write(self, rows: slice, out: Array) -> None:
        """Write the term's columns into ``out``, a contiguous array of shape ``(size, rows)``."""
        if self._by is None:
            self.core(rows, out)
        else:
            by = self._by.block(rows)
            _kronecker(by, self.core(rows), out=out)

    def _core_dots(self, coefs: Array, rows: slice) -> Array:
        """Return ``coefs @ core(rows)``, by summing over one basis at a time, from the last."""
        term = self._term
        if not self._bases:
            return coefs @ self.core(rows)
        padded = np.hstack([np.zeros((len(coefs), term.skipped)), coefs]) if term.skipped else coefs
        sums = self._bases[-1].dots(padded.reshape(-1, term.bases[-1].size), rows)
        for basis in reversed(self._bases[:-1]):
            matrix = basis.block(rows)
            sums = np.einsum("mkn,kn->mn", sums.reshape(-1, *matrix.shape), matrix)
        return sums if term.centre is None else sums - (coefs @ term.centre)[:, None]

    def dots(self, coefs: Array, rows: slice) -> Array:
        """Return the values ``(m, rows)`` for coefficients ``(m, size)``, from the core alone."""
        # The effect for each level of `by`: (m, copies, rows).
        effects = self._core_dots(coefs.reshape(len(coefs) * self._term.copies, -1), rows)
        if self._by is None:
            return effects
        effects = effects.reshape(len(coefs), self._term.copies, -1)
        return (effects * self._by.block(rows)).sum(axis=1)

    def dot(self, coef: Array) -> Array:
        """Return the term's value in every row, ``(n,)``, without forming all its columns."""
        out = np.empty(self._n_rows)
        for rows in row_blocks(self._n_rows, self._term.core_size + 2 * self._term.copies):
            out[rows] = self.dots(coef[None], rows)[0]
        return out


class _KeptTerm:
    """A term's whole matrix, ``(size, n)``, with the methods of `TermDesign`."""

    def __init__(self, term: BoundTerm, table: Table, hold_edges: bool) -> None:
        self._matrix = np.empty((term.size, len(table)))
        TermDesign(term, table, hold_edges).write(slice(0, len(table)), self._matrix)

    def write(self, rows: slice, out: Array) -> None:
        out[...] = self._matrix[:, rows]

    def dots(self, coefs: Array, rows: slice) -> Array:
        return coefs @ self._matrix[:, rows]

    def dot(self, coef: Array) -> Array:
        return coef @ self._matrix


def _term_design(term: BoundTerm, table: Table, hold_edges: bool) -> TermDesign | _KeptTerm:
    """The small terms of a covariance model serve many fits, so the table keeps their matrices."""
    if hold_edges and 0 < term.size * len(table) <= _MAX_KEPT_SMALL:
        return table.remember(("term", term), lambda: _KeptTerm(term, table, hold_edges))
    return TermDesign(term, table, hold_edges)


class TermsDesign:
    """Several terms side by side. ``slices`` has each one's place among the ``size`` columns."""

    def __init__(self, terms: Sequence[BoundTerm], table: Table, hold_edges: bool) -> None:
        self._terms = [_term_design(term, table, hold_edges) for term in terms]
        sizes = [term.size for term in terms]
        self.slices = consecutive_slices(sizes)
        self.size = sum(sizes)

    def block(self, rows: slice) -> Array:
        """Return the model matrix of these rows, ``(size, rows)``."""
        n_rows = rows.stop - rows.start
        matrix = np.empty((self.size, n_rows))
        for term, columns in zip(self._terms, self.slices, strict=True):
            term.write(rows, matrix[columns])
        return matrix

    def dots(self, coefs: Array, rows: slice) -> Array:
        """Return ``coefs @ block(rows)``, without forming that block."""
        total = np.zeros((len(coefs), rows.stop - rows.start))
        for term, columns in zip(self._terms, self.slices, strict=True):
            total += term.dots(coefs[:, columns], rows)
        return total


def design_of(predictor: Predictor, table: Table) -> TermsDesign:
    """Return the model matrix of a predictor on these rows. It leaves out the offsets."""
    return TermsDesign(predictor.terms, table, predictor.hold_edges)


def evaluate(predictor: Predictor, coef: Array, table: Table) -> Array:
    """Return the predictor's value in each row, ``(n,)``, or ``(1,)`` if it is a constant."""
    if predictor.is_constant:
        return np.array([coef.sum()])
    total = np.zeros(len(table)) + predictor.offset(table)
    for term, columns in zip(predictor.terms, predictor.slices(), strict=True):
        total += _term_design(term, table, predictor.hold_edges).dot(coef[columns])
    return total


class _Groups(NamedTuple):
    """A grouping of the rows, such that some variables are constant within each group."""

    codes: Array  # (n,), the group of each row
    n_groups: int
    variables: frozenset[Variable]


def _refine(groups: _Groups, axes: Sequence[Axis], table: Table) -> _Groups | None:
    """Return the groups split by more variables, or None if that would make too many groups."""
    max_groups = min(_MAX_GROUPS, len(table) // _ROWS_PER_GROUP)
    group_codes = groups.codes
    n_groups = groups.n_groups
    for axis in axes:
        if axis.variable in groups.variables:
            continue
        values, codes = axis.read(table)
        if codes is None or len(values) > max_groups:
            return None
        group_codes, distinct = pd.factorize(group_codes * len(values) + codes)
        n_groups = len(distinct)
        if n_groups > max_groups:
            return None

    variables = groups.variables.union(axis.variable for axis in axes)
    return _Groups(group_codes, n_groups, variables)


def split_design(predictor: Predictor, table: Table) -> SplitDesign:
    """Return the model matrix in two parts: a small table of distinct rows, and the other columns.

    Terms join the table, the widest first, if they leave it with few distinct rows.
    """
    terms = predictor.terms
    hold_edges = predictor.hold_edges
    n_rows = len(table)

    groups = _Groups(np.zeros(n_rows, dtype=np.intp), n_groups=1, variables=frozenset())
    chosen = []
    for term in sorted(terms, key=lambda term: -term.size):
        refined = _refine(groups, term.axes(), table)
        if refined is not None:
            groups = refined
            chosen.append(term)

    tabulated_terms = []
    dense_terms = []
    is_tabulated = np.zeros(predictor.size, dtype=bool)
    for term, columns in zip(terms, predictor.slices(), strict=True):
        if term in chosen:
            tabulated_terms.append(term)
            is_tabulated[columns] = True
        else:
            dense_terms.append(term)

    # Any one row of a group can stand for it.
    examples = np.zeros(groups.n_groups, dtype=np.intp)
    examples[groups.codes] = np.arange(n_rows)
    every_group = slice(0, groups.n_groups)
    tabulated = TermsDesign(tabulated_terms, table.take(examples), hold_edges).block(every_group)

    dense = TermsDesign(dense_terms, table, hold_edges)
    return SplitDesign(tabulated, groups.codes, is_tabulated, dense)
