"""What the smooths of one numeric variable share: where knots may go, and how many there are."""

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

# From this many rows, knots are chosen among the occupied points of an even grid.
_LARGE_DATA = 10_000
# The size of that grid.
_GRID_POINTS = 1000
# If fewer of its points are occupied, outliers have set the range, and the grid is too coarse.
_FEWEST_OCCUPIED = _GRID_POINTS // 4


def _knot_candidates(distinct: Array, table: Table) -> Array:
    """Return the sorted points of [0, 1] among which knots are placed.

    They are the distinct values. On large data these are first rounded to a grid, which spreads
    knots into the tails. That gives the knots of mgcv's ``bam(discrete=TRUE)``. The covariate
    itself is not rounded.
    """
    if len(distinct) <= _GRID_POINTS or table.weights.sum() < _LARGE_DATA:
        return distinct

    n_steps = _GRID_POINTS - 1
    nearest = np.rint(distinct * n_steps).astype(int)
    occupied = np.flatnonzero(np.bincount(nearest))
    if len(occupied) < _FEWEST_OCCUPIED:
        return distinct
    return occupied / n_steps


def note_reduced(site: Site, k: int, n_distinct: int) -> None:
    """Tell the user that there are too few distinct values for the basis that was asked for."""
    columns = [variable.column for variable in site.variables]
    if len(columns) == 1:
        subject = f"column {listing(columns)} has"
    else:
        subject = f"columns {listing(columns)} have"
    reason = f"{subject} only {n_distinct} distinct values"
    site.notes.append(f"The basis of {site.label} is reduced to k={k}: {reason}.")


@dataclass(frozen=True)
class CurveSmooth(SplineSmooth):
    """A smooth of one numeric variable, made of piecewise polynomials.

    A subclass provides ``name``, ``min_k`` and `curves`. This class maps the training range to
    [0, 1], and reduces ``k`` if the variable has too few distinct values. If that would take it
    below ``min_k``, a natural cubic spline is used instead. The smooth can be a direction of a
    tensor product, and the ``xt`` of a factor smooth.

    Parameters
    ----------
    n_variables : int, default=1
        How many variables the formula gives it.
    k : int, optional
        The basis dimension that the formula asks for, by default 10.

    Examples
    --------
    Quadratic B-splines, with a penalty on the first differences of their coefficients:

    >>> import numpy as np
    >>> from skmvgam import MeanGAMRegressor
    >>> from skmvgam.extend import CurveSmooth, Roughness, b_splines
    >>> class Quadratic(CurveSmooth):
    ...     name = "quadratic"
    ...     min_k = 3
    ...
    ...     def curves(self, candidates, k):
    ...         differences = np.diff(np.eye(k), axis=0)
    ...         return b_splines(k, degree=2), Roughness(differences, nullity=1)
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(-3, 3, size=(500, 1))
    >>> y = X[:, 0] ** 2 + rng.normal(scale=0.1, size=500)
    >>> MeanGAMRegressor('s(x0, bs="quadratic")').fit(X, y).predict([[-1], [2]]).round(1)
    array([1., 4.])
    """

    tensor_ready = True

    @abstractmethod
    def curves(self, candidates: Array, k: int) -> tuple[Piecewise, Roughness]:
        """Make the functions on [0, 1], and their penalty.

        Parameters
        ----------
        candidates : ndarray of shape (n_candidates,)
            The sorted points of [0, 1] that have data, among which knots may be placed.
        k : int
            The basis dimension, which is at least ``min_k``.

        Returns
        -------
        functions : Piecewise
            Functions that span the constant. There are usually ``k``.
        roughness : Roughness
            The penalty on their coefficients.
        """

    def axis(self, interval: Interval) -> Interval:
        """Return the interval to map to [0, 1]. A cyclic smooth gives the range a period here."""
        return interval

    def largest_k(self, n_distinct: int) -> int:
        """Return the largest basis dimension that this many distinct values support."""
        return n_distinct

    def build(self, site: Site) -> Spline:
        """Return the `curves` on the training range, with as large a ``k`` as the data allow."""
        values = coded_values(site.variables[0], site.table).values
        (interval,) = site.intervals()

        make_curves = self.curves
        axis = self.axis(interval)
        distinct = axis.distinct(values)
        k = min(self.dimension, self.largest_k(len(distinct)))
        if k < self.min_k:
            # A natural spline can be made from any two values or more.
            make_curves = natural_cubic
            axis = interval
            distinct = axis.distinct(values)
            k = min(k, len(distinct))
        if k < self.dimension:
            note_reduced(site, k, len(distinct))

        candidates = _knot_candidates(distinct, site.table)
        functions, roughness = make_curves(candidates, k)
        return Spline(CurveBasis(axis, functions), roughness)
