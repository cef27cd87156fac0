"""The residuals from the mean, which the second stage describes, and checks of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from skmvgam._distributions.core.truncated import censored_moments, own_generator
from skmvgam._distributions.transformed.imputation import impute_scores, is_surely_censored
from skmvgam._input.names import listing
from skmvgam._input.responses import check_responses
from skmvgam._input.table import Table
from skmvgam._model.core.fits import Formulas, Key
from skmvgam._model.core.fitted_mean import FittedMean
from skmvgam._model.core.observations import Observations
from skmvgam._model.core.problem import usable_rows
from skmvgam._model.parameters import DEPENDENCE
from skmvgam._solver.linalg import cross_products
from skmvgam._terms.formula.automatic import MEAN_PREFIX
from skmvgam._terms.formula.syntax import Formula
from skmvgam._utils.arrays import TINY, Array

#: This share of the mean squared residual is added to each squared error. See `Gaussian`.
FLOOR = 1e-14
# Where the mean is exact, this share of the response's own variance stands in.
_EXACT_FLOOR = 1e-22
# A density can shrink onto a point mass without limit, so the share is then this instead.
_MASS_FLOOR = 1e-4
# A point mass has at least this many times the rows of the average value,
_MASS_RATIO = 5
# and at least this share of all rows.
_MASS_SHARE = 0.002
# A mean that leaves less than this share of the variance is exact to within rounding.
_EXACT_SHARE = 1e-16
# A mean is worse than a constant if its squared error exceeds the variance by this share,
_WORSE_SHARE = 0.1
# and by this many rows' worth besides, for chance.
_WORSE_ROWS = 10
# More than this share of exact zeros is a point mass,
_ZEROS_SHARE = 0.1
# if there are at least this many rows to tell by.
_ZEROS_MIN_ROWS = 50
# The formula of an element of T that is fixed at zero.
_ZERO_FORMULA = Formula(intercept=False)


class EquationResiduals(NamedTuple):
    """The ``m`` rows that one equation can be fitted to."""

    #: Their mask among all rows, ``(n,)``.
    rows: Array
    table: Table
    #: ``(j + 1, m)``: the residuals of the ``j`` predecessors, and last the equation's own.
    values: Array


class Shrunk(NamedTuple):
    """Two estimates ``(d, d)`` of the residuals' covariance: for new rows, and of those seen."""

    covariance: Array
    sample: Array
    #: The inverse of the first one's Cholesky factor, whose lines are proportional to those of T.
    whitening: Array


@dataclass(frozen=True)
class Residuals:
    """The residuals of all responses, in Cholesky order."""

    table: Table
    #: ``(d, n)``, with NaN where there are none.
    values: Array
    #: ``(d,)``: what is added to each squared error. See `Gaussian`.
    floors: Array
    #: If given, it fixes the constant part of T.
    shrunk: Shrunk | None = None

    @cached_property
    def _observed(self) -> Array | None:
        """The mask of the residuals that exist, ``(d, n)``, or None if all do."""
        observed = np.isfinite(self.values)
        return None if observed.all() else observed

    def usable(self, formulas: Formulas) -> Array:
        """Flag the rows, ``(n,)``, that the equation with these formulas can be fitted to.

        It needs its own residual, and that of each predecessor whose element of T is not zero.
        """
        observed = np.ones(len(self.table), dtype=bool)
        if self._observed is not None:
            own = len(formulas) - 1
            needed = [k for k, formula in enumerate(formulas.values()) if formula != _ZERO_FORMULA]
            needed.append(own)
            observed &= self._observed[needed].all(axis=0)
        return usable_rows(self.table, formulas, observed)

    def of_equation(self, formulas: Formulas) -> EquationResiduals:
        """Return an equation's usable rows. A missing residual that it does not need is zero."""
        rows = self.usable(formulas)
        values = self.values[: len(formulas)]
        if not rows.all():
            values = values.compress(rows, axis=1)
        if self._observed is not None:
            values = np.nan_to_num(values)
        table = self.table.take(rows)
        return EquationResiduals(rows, table, values)

    @cached_property
    def _all_products(self) -> Array:
        return cross_products(self.values, self.table.weights)

    def products(self, rows: Array, values: Array) -> Array:
        """Return the weighted cross-products, ``(j + 1, j + 1)``, of what `of_equation` gave.

        If nothing is missing, all equations share one computation.
        """
        if self._observed is None and rows.all():
            size = len(values)
            return self._all_products[:size, :size]
        weights = self.table.weights[rows]
        return cross_products(values, weights)


def point_mass(y: Array, weights: Array) -> float | None:
    """Return a value of ``y`` that is far more common than rounding would make it, or None."""
    # Equal values share a bucket, so this rules out most responses at a fraction of the cost.
    # Adding zero gives -0.0 the hash of 0.0.
    buckets = pd.util.hash_array(y + 0.0).astype(np.uint16)
    bucket_counts = np.bincount(buckets, weights, minlength=1)
    if bucket_counts.max() < _MASS_SHARE * bucket_counts.sum():
        return None

    codes, values = pd.factorize(y)
    counts = np.bincount(codes, weights, minlength=1)
    least_count = max(_MASS_RATIO * counts.mean(), _MASS_SHARE * counts.sum())
    if len(y) and counts.max() >= least_count:
        commonest = counts.argmax()
        return float(values[commonest])
    return None


def has_many_zeros(y: Array) -> bool:
    """Tell whether so many outcomes are exactly zero that they must be a point mass."""
    if len(y) < _ZEROS_MIN_ROWS:
        return False
    return bool(np.mean(y == 0) > _ZEROS_SHARE)


def _has_residual(observed: Observations, means: Array, j: int) -> Array:
    """Flag the rows, ``(n,)``, that have weight and a residual of response ``j``."""
    is_finite = np.isfinite(observed.y[:, j] - means[:, j])
    has_weight = observed.table.weights > 0
    return is_finite & has_weight


def floors_of(observed: Observations, means: Array) -> Array:
    """Return what to add to each response's squared errors, ``(d,)``. See `Gaussian`."""
    n_responses = len(observed.names)
    floors = np.full(n_responses, TINY)
    for j in range(n_responses):
        is_uncensored = observed.sides_of(j) == 0
        rows = _has_residual(observed, means, j) & is_uncensored
        if not rows.any():
            continue
        y = observed.y[rows, j]
        has_mass = point_mass(y, observed.table.weights[rows]) is not None
        share = _MASS_FLOOR if has_mass else FLOOR
        mean_square = np.mean((y - means[rows, j]) ** 2)
        floors[j] += share * mean_square + _EXACT_FLOOR * np.var(y)
    return floors


def _imputed_residuals(observed: Observations, means: Array, j: int) -> Array:
    """Return the residuals of response ``j``, ``(n,)``, with draws for those that are censored.

    The draws serve the selection of effects, and come from a normal of constant scale. Rows that
    are all but certain to be on a bound say nothing of the spread, and get NaN.
    """
    mean = means[:, j]
    residuals = observed.y[:, j] - mean
    sides = observed.sides_of(j)
    weights = observed.table.weights
    rows = np.isfinite(residuals) & (weights > 0)
    if not sides[rows].any():
        return residuals

    (centre,), (spread,) = censored_moments(residuals[rows], sides[rows], weights[rows])
    scores = (residuals - centre) / spread
    uniforms = own_generator().random(len(scores))
    imputed = centre + spread * impute_scores(scores, sides, uniforms)

    lower, upper = observed.limits_of(j)
    lower = lower - mean - centre
    upper = upper - mean - centre
    is_uninformative = is_surely_censored(lower, upper, scale=spread)
    return np.where(is_uninformative, np.nan, imputed)


def residuals_of(observed: Observations, means: Array, order: Sequence[str]) -> Residuals:
    """Return the residuals from ``means``, ``(n, d)``, with the responses in the given order."""
    positions = [observed.names.index(name) for name in order]
    values = np.empty((len(order), len(means)))
    for i, j in enumerate(positions):
        values[i] = _imputed_residuals(observed, means, j)

    table = observed.with_means(means).table
    floors = floors_of(observed, means)
    return Residuals(table, values, floors[positions])


def training_residuals(observed: Observations, mean: FittedMean, order: Sequence[str]) -> Residuals:
    """Return the residuals of the rows that the mean was fitted to, as large as new errors."""
    observed = observed.with_means(mean.means)
    means = mean.out_of_sample_means(observed.y)
    return residuals_of(observed, means, order)


class _Suspects(NamedTuple):
    """The names of the responses whose residuals call for a warning, by cause."""

    exact: list[str]
    worse_than_constant: list[str]
    many_zeros: list[str]


def _find_suspects(observed: Observations, means: Array) -> _Suspects:
    """Return the responses that look wrong. Refuse one that has fewer than two residuals."""
    suspects = _Suspects(exact=[], worse_than_constant=[], many_zeros=[])
    for j, name in enumerate(observed.names):
        rows = _has_residual(observed, means, j)
        y = observed.y[rows, j]
        n_rows = len(y)
        if n_rows < 2:
            raise ValueError(f"Too few rows: response {name!r} has {n_rows} with a residual.")

        lower, upper = observed.limits_of(j)
        bounded_mean = np.clip(means[rows, j], lower[rows], upper[rows])
        unexplained_share = np.mean((y - bounded_mean) ** 2)
        unexplained_share /= max(np.var(y), TINY)
        if unexplained_share < _EXACT_SHARE:
            suspects.exact.append(name)
        if unexplained_share > 1 + _WORSE_SHARE + _WORSE_ROWS / n_rows:
            suspects.worse_than_constant.append(name)

        is_censored = observed.sides_of(j)[rows] != 0
        if has_many_zeros(np.where(is_censored, np.nan, y)):
            suspects.many_zeros.append(name)
    return suspects


def _check_joint_density(observed: Observations, means: Array, shrinks: bool) -> None:
    """Refuse residuals that can have no joint density."""
    used = observed.table.weights > 0
    residuals = observed.y - means if used.all() else observed.y[used] - means[used]
    check_responses(residuals, observed.names, "residuals of the responses", shrinks)


def _poor_mean_notes(
    names: Sequence[str], observed: Observations, means: Array, given: bool
) -> list[str]:
    """Return a note on the likely reason that these means fit worse than a constant, if any."""
    if given:
        return [
            f"The {MEAN_PREFIX} columns for {listing(names)} fit worse than a constant. "
            "Has a scaler or another transformer changed them? Put MeanGAMRegressor after it."
        ]

    all_means_vary = np.nanstd(means, axis=0).all()
    is_warped = any(transform.warp.name for transform in observed.transforms)
    if all_means_vary and is_warped:
        return [
            f"The mean of {listing(names)} fits worse than a constant. Formulas act on the warped "
            "scale, so an offset must be on it too, as in offset(log(forecast))."
        ]
    return []


def review_residuals(observed: Observations, means: Array, given: bool, shrinks: bool) -> list[str]:
    """Refuse residuals that have no joint density, and return notes on suspicious ones.

    ``given`` tells whether ``means``, ``(n, d)``, came from ``mean__`` columns.
    """
    exact, worse_than_constant, many_zeros = _find_suspects(observed, means)

    notes = []
    if exact:
        notes.append(
            f"The mean fits {listing(exact)} exactly, so the forecast has almost no spread. If it "
            "has memorised the training rows, cross-fit it."
        )
    elif len(observed.names) > 1:
        _check_joint_density(observed, means, shrinks)

    if worse_than_constant:
        notes += _poor_mean_notes(worse_than_constant, observed, means, given)
    if many_zeros:
        notes.append(
            f"The response(s) {listing(many_zeros)} have many exact zeros, which a continuous "
            "density cannot describe. If zero is their limit, use GaussianCopulaMarginals with "
            "bounds=(0, None)."
        )
    return notes


def _order_advice(observed: Array, order: Sequence[str]) -> str:
    """Return advice on ``order``, given the mask ``(d, n)`` of the residuals that exist."""
    counts = observed.sum(axis=1)
    most_complete_first = np.argsort(-counts, kind="stable")
    better = [order[j] for j in most_complete_first]
    if better == list(order):
        return "No order= avoids that, since they are seldom observed together."
    names = listing(better, most=len(order))
    return f"Put the most complete responses first: order=[{names}]."


def lost_rows_notes(residuals: Residuals, formulas: Formulas, order: Sequence[str]) -> list[str]:
    """Return a note on responses that lose most of their rows to a missing predecessor, if any."""
    has_weight = residuals.table.weights > 0
    observed = np.isfinite(residuals.values) & has_weight
    if (observed == observed[0]).all():
        return []

    losers = []
    for j, name in enumerate(order):
        needed = [j]
        for k, predecessor in enumerate(order[:j]):
            key = Key(DEPENDENCE, name, predecessor)
            if formulas[key] != _ZERO_FORMULA:
                needed.append(k)
        n_usable = observed[needed].all(axis=0).sum()
        if n_usable < observed[j].sum() / 2:
            losers.append(name)
    if not losers:
        return []

    advice = _order_advice(observed, order)
    return [
        f"The variance of {listing(losers)} is fitted to less than half of the rows where it is "
        f"observed, because an earlier response is missing in the others. {advice}"
    ]
