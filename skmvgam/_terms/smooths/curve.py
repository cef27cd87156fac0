"""What the smooths of one numeric variable share: where knots may go, and too few values."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from skmvgam._input.names import listing
from skmvgam._input.table import Table
from skmvgam._terms.bases.axes import Interval
from skmvgam._terms.bases.one_variable import CurveBasis
from skmvgam._terms.bases.variables import coded_values
from skmvgam._terms.smooths.base import Site, Spline, SplineSmooth
from skmvgam._terms.splines.cubic import natural_cubic
from skmvgam._terms.splines.penalties import Roughness
from skmvgam._terms.splines.piecewise import Piecewise
from skmvgam._utils.arrays import Array

# From this many rows, knots are chosen among the occupied points of an even grid of this size.
_LARGE_DATA, _GRID_POINTS = 10_000, 1000


def _knot_candidates(distinct: Array, table: Table) -> Array:
    """On large data, the grid spreads knots into the tails, unless outliers set the range.

    These are the knots of mgcv's ``bam(discrete=TRUE)``. The covariate itself is not rounded.
    """
    if len(distinct) <= _GRID_POINTS or table.weights.sum() < _LARGE_DATA:
        return distinct
    cells = np.rint(distinct * (_GRID_POINTS - 1)).astype(int)
    occupied = np.flatnonzero(np.bincount(cells)) / (_GRID_POINTS - 1)
    return occupied if len(occupied) >= _GRID_POINTS // 4 else distinct


def note_reduced(site: Site, k: int, n_distinct: int) -> None:
    columns = [variable.column for variable in site.variables]
    who = (
        f"column {listing(columns)} has"
        if len(columns) == 1
        else f"columns {listing(columns)} have"
    )
    site.notes.append(
        f"The basis of {site.label} is reduced to k={k}: {who} only {n_distinct} distinct values."
    )


@dataclass(frozen=True)
class CurveSmooth(SplineSmooth):
    """Piecewise polynomials on [0, 1]. A subclass gives ``min_k`` and `curves`."""

    tensor_ready = True

    @abstractmethod
    def curves(self, candidates: Array, k: int) -> tuple[Piecewise, Roughness]:
        """The functions and their penalty, given the sorted values at which knots may go."""

    def axis(self, interval: Interval) -> Interval:
        """The axis on which the training range lies."""
        return interval

    def largest_k(self, n_distinct: int) -> int:
        return n_distinct

    def build(self, site: Site) -> Spline:
        values = coded_values(site.variables[0], site.table).values
        (interval,) = site.intervals()
        axis, curves = self.axis(interval), self.curves
        distinct = axis.distinct(values)
        k = min(self.dimension, self.largest_k(len(distinct)))
        if k < self.min_k:  # a natural spline takes any two values or more
            axis, curves, distinct = interval, natural_cubic, interval.distinct(values)
            k = min(k, len(distinct))
        if k < self.dimension:
            note_reduced(site, k, len(distinct))
        functions, roughness = curves(_knot_candidates(distinct, site.table), k)
        return Spline(CurveBasis(axis, functions), roughness)
