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

# A pattern is significant below this p-value.
_SIGNIFICANCE = 0.001
# A significant pattern asks for a larger basis if the edf exceed this share of the basis,
_USED_UP_SHARE = 0.8
# or if the test statistic exceeds its expectation by this much a row.
_LARGE_EXCESS = 0.1
# Where errors are autocorrelated, a pattern must recur in several of this many stretches of rows.
_N_STRETCHES = 8
# About three standard errors of the ratio in `_is_autocorrelated`, times the root of the rows.
_RATIO_TOLERANCE = 3.0


def _n_numeric_axes(term: BoundTerm) -> int:
    axes = term.grid_axes().values()
    return sum(isinstance(axis, Interval) for axis in axes)


def _fine_cells(term: BoundTerm, table: Table) -> Array:
    """Return each row's cell, ``(n,)``, in a grid that is finer than the term's basis."""
    refinement = 4 if _n_numeric_axes(term) == 1 else 2
    has_numeric_by = isinstance(term.by, LinearBasis)
    bases = term.bases if has_numeric_by else term.all_bases()

    axes = []
    bins = []
    for basis in bases:
        n_axes = len(basis.axes)
        for axis in basis.axes:
            size_per_axis = (basis.size + 1) ** (1 / n_axes)
            n_bins = round(refinement * size_per_axis)
            axes.append(axis)
            bins.append(n_bins)
    return joint_cells(axes, bins, table)


def _clustered_variances(cells: Array, weighted_score: Array, n_cells: int) -> Array:
    """Return the variance of each cell's sum of scores, ``(n_cells,)``, under autocorrelation.

    Rows are then not independent, but long stretches of them nearly are.
    """
    n_rows = len(cells)
    stretch = np.arange(n_rows) * _N_STRETCHES // n_rows
    clusters = cells * _N_STRETCHES + stretch
    n_clusters = n_cells * _N_STRETCHES
    sums = np.bincount(clusters, weighted_score, minlength=n_clusters)
    return (sums.reshape(-1, _N_STRETCHES) ** 2).sum(axis=1)


def _excess(sums: Array, variances: Array) -> float:
    """Return the chi-squared statistic of the cells' sums, less its expectation."""
    occupied = variances > 0
    chi_squared = sums[occupied] ** 2 / variances[occupied]
    return float((chi_squared - 1).sum())


def _test_pattern(
    term: BoundTerm, table: Table, score: Array, is_autocorrelated: bool
) -> tuple[float, float]:
    """Make a score test for a step function on a grid that is finer than the term's basis.

    Returns the p-value, and how far the statistic exceeds its expectation, per row.
    """
    cells = _fine_cells(term, table)
    if isinstance(term.by, LinearBasis):
        score = score * term.by.axis.per_row(table)

    weights = table.weights
    sums = np.bincount(cells, weights * score)
    variances = np.bincount(cells, weights * score**2)
    total_weight = float(weights.sum())
    excess_per_row = _excess(sums, variances) / total_weight

    if is_autocorrelated:
        clustered = _clustered_variances(cells, weights * score, n_cells=len(sums))
        variances = np.maximum(variances, clustered)

    n_occupied = int((variances > 0).sum())
    df = max(n_occupied, 1)
    statistic = df + _excess(sums, variances)
    p_value = float(chdtrc(df, statistic))
    return p_value, max(excess_per_row, 0.0)


def _is_autocorrelated(score: Array) -> bool:
    """Tell whether neighbouring rows have related errors, beyond a smooth pattern in them.

    Second differences remove such a pattern. Those of independent errors are the same size
    whether they step over one row or two.
    """
    one_step = np.diff(score, 2)
    two_steps = score[4:] - 2 * score[2:-2] + score[:-4]
    n_differences = len(two_steps)
    if n_differences < _N_STRETCHES:
        return False

    one_step_size = np.abs(one_step).mean()
    two_step_size = np.abs(two_steps).mean()
    critical_ratio = 1 + _RATIO_TOLERANCE / np.sqrt(n_differences)
    return bool(two_step_size > one_step_size * critical_ratio)


def with_basis_checks(fit: Fit, table: Table, scores: Iterable[Array]) -> Fit:
    """Return the fit with a record of the pattern that each smooth leaves in the residuals.

    ``scores`` has the gradient of each row's log density, ``(n,)``, for each predictor.
    """
    components = []
    for component, score in zip(fit.components, scores, strict=True):
        terms = component.predictor.terms
        smooths = [term for term in terms if term.is_smooth and _n_numeric_axes(term)]
        if smooths:
            is_autocorrelated = _is_autocorrelated(score)
            patterns = {}
            for term in smooths:
                patterns[term.label] = _test_pattern(term, table, score, is_autocorrelated)
            component = replace(component, patterns=patterns)
        components.append(component)
    return replace(fit, components=tuple(components))


def is_too_small(pattern: tuple[float, float], edf: float, size: int) -> bool:
    """Flag a significant pattern if the basis is nearly used up, or if the pattern is large."""
    p_value, excess = pattern
    is_significant = p_value < _SIGNIFICANCE
    is_used_up = edf > _USED_UP_SHARE * size
    is_large = excess > _LARGE_EXCESS
    return is_significant and (is_used_up or is_large)
