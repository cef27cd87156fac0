"""Model matrices of bound terms, a block of rows at a time. All are stored transposed."""

from collections.abc import Sequence
from itertools import count

import numpy as np
import pandas as pd

from skmvgam._input.table import Table
from skmvgam._solver.least_squares import SplitDesign
from skmvgam._terms.bases.base import Basis
from skmvgam._terms.formula.terms import BoundTerm, Predictor
from skmvgam._utils.arrays import Array, consecutive_slices, row_blocks

_MAX_TABLE_ROWS = 4096
# How many numbers of one basis a table keeps: 4 MB, or 32 MB if they are costly.
_MAX_KEPT_BASIS, _MAX_KEPT_COSTLY = 2**19, 2**22
_MANY_USES = 16  # more than one response alone makes of its mean's bases


class _BasisDesign:
    """One basis on the rows of a table."""

    def __init__(self, basis: Basis, table: Table, hold_edges: bool) -> None:
        self._basis, self._hold_edges = basis, hold_edges
        self._values, self._codes = basis.read(table)
        self._kept = None
        # The small bases of a covariance model serve many elements, and many fits of each.
        most = _MAX_KEPT_COSTLY if basis.is_costly else _MAX_KEPT_BASIS * hold_edges
        if self._codes is not None or basis.size * len(table) <= most:
            self._kept = table.remember(
                ("basis", basis, hold_edges),
                lambda: np.ascontiguousarray(basis.evaluate(self._values, hold_edges)),
            )
        self._blocks: dict[tuple[int, int], Array] | None = None
        is_small = basis.size * len(table) <= _MAX_KEPT_BASIS
        if is_small and next(table.remember(("uses", basis), count)) >= _MANY_USES:
            self._blocks = table.remember(("blocks", basis, hold_edges), dict)

    def _evaluate(self, rows: slice) -> Array:
        """A mean's small basis is kept once many responses have asked for it.

        It is kept block by block, so that rounding does not depend on which of them came first.
        """
        blocks, key = {} if self._blocks is None else self._blocks, (rows.start, rows.stop)
        if key not in blocks:
            blocks[key] = self._basis.evaluate(self._values[rows], self._hold_edges)
        return blocks[key]

    def block(self, rows: slice) -> Array:
        if self._kept is None:
            return self._evaluate(rows)
        if self._codes is None:
            return self._kept[:, rows]
        return self._kept.take(self._codes[rows], axis=1)


def _kronecker(left: Array, right: Array, out: Array | None = None) -> Array:
    shape = (len(left), len(right), left.shape[1])
    left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
    product = np.multiply(left[:, None], right, out=None if out is None else out.reshape(shape))
    return product.reshape(-1, shape[2])


def combine_bases(term: BoundTerm, matrices: Sequence[Array]) -> Array:
    """A term's columns before ``by`` is applied, from the values of its bases."""
    core = matrices[0]
    for matrix in matrices[1:]:
        core = _kronecker(core, matrix)
    core = core[term.skipped :]
    return core if term.centre is None else core - term.centre[:, None]


class TermDesign:
    """One term on the rows of a table."""

    def __init__(self, term: BoundTerm, table: Table, hold_edges: bool) -> None:
        self._term, self._n_rows = term, len(table)
        self._bases = [_BasisDesign(basis, table, hold_edges) for basis in term.bases]
        self._by = _BasisDesign(term.by, table, hold_edges) if term.by else None

    def core(self, rows: slice) -> Array:
        if not self._bases:
            return np.ones((1, rows.stop - rows.start))
        return combine_bases(self._term, [basis.block(rows) for basis in self._bases])

    def write(self, rows: slice, out: Array) -> None:
        if self._by is None:
            out[...] = self.core(rows)
        else:
            _kronecker(self._by.block(rows), self.core(rows), out)

    def dot(self, coef: Array) -> Array:
        """The term's value in every row."""
        out = np.empty(self._n_rows)
        by_level = coef.reshape(self._term.copies, -1)
        for rows in row_blocks(self._n_rows, self._term.core_size + 2 * self._term.copies):
            curves = by_level @ self.core(rows)
            out[rows] = curves[0] if self._by is None else (curves * self._by.block(rows)).sum(0)
        return out


class TermsDesign:
    """Several terms side by side."""

    def __init__(self, terms: Sequence[BoundTerm], table: Table, hold_edges: bool) -> None:
        self._terms = [TermDesign(term, table, hold_edges) for term in terms]
        self.slices = consecutive_slices([term.size for term in terms])
        self.size = sum(term.size for term in terms)

    def block(self, rows: slice) -> Array:
        matrix = np.empty((self.size, rows.stop - rows.start))
        for term, at in zip(self._terms, self.slices, strict=True):
            term.write(rows, matrix[at])
        return matrix


def design_of(predictor: Predictor, table: Table) -> TermsDesign:
    return TermsDesign(predictor.terms, table, predictor.hold_edges)


def evaluate(predictor: Predictor, coef: Array, table: Table) -> Array:
    """The predictor's value in each row, ``(n,)``, or ``(1,)`` if it is a constant."""
    if predictor.is_constant:
        return np.array([coef.sum()])
    total = np.zeros(len(table)) + predictor.offset(table)
    for term, at in zip(predictor.terms, predictor.slices(), strict=True):
        total += TermDesign(term, table, predictor.hold_edges).dot(coef[at])
    return total


def split_design(predictor: Predictor, table: Table) -> SplitDesign:
    """Tabulate the terms, widest first, for as long as they have few distinct rows between them."""
    most = min(_MAX_TABLE_ROWS, len(table) // 8)
    groups, n_groups = np.zeros(len(table), dtype=np.intp), 1
    grouped_by: set[object] = set()
    tabulated = []
    for term in sorted(predictor.terms, key=lambda term: -term.size):
        trial, n_trial = groups, n_groups
        for axis in term.axes():
            if axis.variable in grouped_by:
                continue
            values, codes = axis.read(table)
            if codes is None or len(values) > most:
                break
            trial, distinct = pd.factorize(trial * len(values) + codes)
            n_trial = len(distinct)
            if n_trial > most:
                break
        else:
            groups, n_groups = trial, n_trial
            grouped_by.update(axis.variable for axis in term.axes())
            tabulated.append(term)
    examples = np.zeros(n_groups, dtype=np.intp)
    examples[groups] = np.arange(len(table))
    few = [term for term in predictor.terms if term in tabulated]
    many = [term for term in predictor.terms if term not in tabulated]
    return SplitDesign(
        TermsDesign(few, table.take(examples), predictor.hold_edges).block(slice(0, n_groups)),
        groups,
        np.array([term in tabulated for term in predictor.terms for _ in range(term.size)], bool),
        TermsDesign(many, table, predictor.hold_edges),
    )
