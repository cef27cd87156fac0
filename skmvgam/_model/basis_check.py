"""Look for a pattern that a smooth has left in its residuals: the sign of too small a basis."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from skmvgam._arrays import Array
from skmvgam._bases.axes import Interval, joint_cells
from skmvgam._bases.one_variable import LinearBasis
from skmvgam._formula.terms import BoundTerm
from skmvgam._input.table import Table
from skmvgam._model.fits import Fit

# A pattern is clear below this p-value. It asks for a larger basis if this share of the basis is
# used up, or if the test statistic exceeds its expectation by this much a row.
_CLEAR, _USED_UP, _LARGE = 0.001, 0.8, 0.1


def _numeric_axes(term: BoundTerm) -> int:
    return sum(isinstance(axis, Interval) for axis in term.grid_axes().values())


def _pattern(term: BoundTerm, table: Table, score: Array) -> tuple[float, float]:
    """A score test for steps on a grid finer than the basis: its p-value and excess per row."""
    finer = 4 if _numeric_axes(term) == 1 else 2
    bases = term.bases if isinstance(term.by, LinearBasis) else term.all_bases()
    bins = [round(finer * (b.size + 1) ** (1 / len(b.axes))) for b in bases for _ in b.axes]
    cells = joint_cells([axis for basis in bases for axis in basis.axes], bins, table)
    if isinstance(term.by, LinearBasis):
        score = score * term.by.axis.per_row(table)
    weighted = table.weights * score
    sums, variances = np.bincount(cells, weighted), np.bincount(cells, weighted * score)
    filled = variances > 0
    statistic, df = float((sums[filled] ** 2 / variances[filled]).sum()), max(int(filled.sum()), 1)
    return float(chdtrc(df, statistic)), max(statistic - df, 0) / float(table.weights.sum())


def with_basis_checks(fit: Fit, table: Table, scores: Iterable[Array]) -> Fit:
    """Record each smooth's residual pattern, given each predictor's row-wise gradient."""
    components = tuple(
        replace(
            c,
            patterns={
                t.label: _pattern(t, table, s)
                for t in c.predictor.terms
                if t.is_smooth and _numeric_axes(t)
            },
        )
        for c, s in zip(fit.components, scores, strict=True)
    )
    return replace(fit, components=components)


def is_too_small(pattern: tuple[float, float], edf: float, size: int) -> bool:
    """Flag a clear pattern if the basis is nearly used up, or if the pattern is large."""
    p_value, excess = pattern
    return p_value < _CLEAR and (edf > _USED_UP * size or excess > _LARGE)
