"""Look for a pattern that a smooth has left in its residuals: the sign of too small a basis."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from skmvgam._input.table import Table
from skmvgam._model.core.fits import Fit
from skmvgam._terms.bases.axes import Interval, joint_cells
from skmvgam._terms.bases.one_variable import LinearBasis
from skmvgam._terms.formula.terms import BoundTerm
from skmvgam._utils.arrays import Array

# A pattern is clear below this p-value. It asks for a larger basis if this share of the basis is
# used up, or if the test statistic exceeds its expectation by this much a row.
_CLEAR, _USED_UP, _LARGE = 0.001, 0.8, 0.1
# Where errors persist, a pattern must recur in several of this many stretches of the rows.
_STRETCHES = 8
# About three standard errors of the ratio in `_persists`, times the root of the number of rows.
_CHANCE = 3.0


def _numeric_axes(term: BoundTerm) -> int:
    return sum(isinstance(axis, Interval) for axis in term.grid_axes().values())


def _pattern(term: BoundTerm, table: Table, score: Array, persists: bool) -> tuple[float, float]:
    """A score test for steps on a grid finer than the basis: its p-value and excess per row."""
    finer = 4 if _numeric_axes(term) == 1 else 2
    bases = term.bases if isinstance(term.by, LinearBasis) else term.all_bases()
    bins = [round(finer * (b.size + 1) ** (1 / len(b.axes))) for b in bases for _ in b.axes]
    cells = joint_cells([axis for basis in bases for axis in basis.axes], bins, table)
    if isinstance(term.by, LinearBasis):
        score = score * term.by.axis.per_row(table)
    sums, variances = (
        np.bincount(cells, table.weights * score),
        np.bincount(cells, table.weights * score**2),
    )
    excess = _excess(sums, variances) / float(table.weights.sum())
    if persists:  # then rows are not independent, but long stretches of them nearly are
        stretch = np.arange(len(table)) * _STRETCHES // len(table)
        parts = np.bincount(
            cells * _STRETCHES + stretch, table.weights * score, len(sums) * _STRETCHES
        )
        variances = np.maximum(variances, (parts.reshape(-1, _STRETCHES) ** 2).sum(axis=1))
    df = max(int((variances > 0).sum()), 1)
    return float(chdtrc(df, df + _excess(sums, variances))), max(excess, 0.0)


def _excess(sums: Array, variances: Array) -> float:
    """The test statistic, less its expectation."""
    return float((sums[variances > 0] ** 2 / variances[variances > 0] - 1).sum())


def _persists(score: Array) -> bool:
    """Whether neighbouring rows have related errors, beyond any smooth pattern that they share.

    Second differences remove such a pattern. Those of independent errors are the same size
    whether they step over one row or two.
    """
    near, far = np.diff(score, 2), score[4:] - 2 * score[2:-2] + score[:-4]
    if len(far) < _STRETCHES:
        return False
    return bool(np.abs(far).mean() > np.abs(near).mean() * (1 + _CHANCE / np.sqrt(len(far))))


def with_basis_checks(fit: Fit, table: Table, scores: Iterable[Array]) -> Fit:
    """Record each smooth's residual pattern, given each predictor's row-wise gradient."""
    components = []
    for component, score in zip(fit.components, scores, strict=True):
        terms = [t for t in component.predictor.terms if t.is_smooth and _numeric_axes(t)]
        persists = bool(terms) and _persists(score)
        patterns = {term.label: _pattern(term, table, score, persists) for term in terms}
        components.append(replace(component, patterns=patterns) if terms else component)
    return replace(fit, components=tuple(components))


def is_too_small(pattern: tuple[float, float], edf: float, size: int) -> bool:
    """Flag a clear pattern if the basis is nearly used up, or if the pattern is large."""
    p_value, excess = pattern
    return p_value < _CLEAR and (edf > _USED_UP * size or excess > _LARGE)
