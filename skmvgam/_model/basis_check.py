"""Look for a pattern that a smooth has left in its residuals: the sign of too small a basis."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from skmvgam._arrays import Array
from skmvgam._formula.margins import FactorMargin, Margin, NumericMargin
from skmvgam._formula.terms import BoundTerm
from skmvgam._input.table import Table
from skmvgam._model.fits import Fit


def _per_row(margin: Margin, table: Table) -> Array:
    values, codes = margin.read(table)
    return values if codes is None else values[codes]


def _pattern(term: BoundTerm, table: Table, score: Array) -> tuple[float, float]:
    """A score test for steps on a grid finer than the basis: its p-value and excess per row."""
    cells = np.zeros(len(table), dtype=np.intp)
    for margin in term.margins:
        assert isinstance(margin, NumericMargin)
        bins = (4 if len(term.margins) == 1 else 2) * (margin.size + 1)
        values, codes = margin.read(table)
        position = np.minimum((margin.to_unit(values) * bins).astype(np.intp), bins - 1)
        cells = cells * bins + (position if codes is None else position[codes])
    if isinstance(term.by, FactorMargin):
        cells = cells * term.by.size + _per_row(term.by, table)
    elif term.by is not None:
        score = score * _per_row(term.by, table)
    weighted = table.weights * score
    sums, variances = np.bincount(cells, weighted), np.bincount(cells, weighted * score)
    filled = variances > 0
    statistic, df = float((sums[filled] ** 2 / variances[filled]).sum()), max(int(filled.sum()), 1)
    return float(chdtrc(df, statistic)), max(statistic - df, 0) / float(table.weights.sum())


def with_basis_checks(fit: Fit, table: Table, scores: Iterable[Array]) -> Fit:
    """Record each smooth's residual pattern, given each predictor's row-wise gradient."""
    components = tuple(
        replace(
            c, patterns={t.label: _pattern(t, table, s) for t in c.predictor.terms if t.is_smooth}
        )
        for c, s in zip(fit.components, scores, strict=True)
    )
    return replace(fit, components=components)


def is_too_small(pattern: tuple[float, float], edf: float, size: int) -> bool:
    """Flag a clear pattern if the basis is nearly used up, or if the pattern is large."""
    p_value, excess = pattern
    return p_value < 0.001 and (edf > 0.8 * size or excess > 0.1)
