"""What the mean leaves, for the second stage to describe."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from skmvgam._distributions.core.truncated import CERTAIN, censored_moments, filled, ranges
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
# A mean that leaves less than this share of the variance is exact to within rounding.
_EXACT_SHARE = 1e-16
# Given means are worse than a constant beyond this share, plus so many rows' worth for chance.
_WORSE_SHARE, _WORSE_ROWS = 0.1, 10
# From this many rows, this share of exact zeros is a point mass.
_TIED_ROWS, _TIED_SHARE = 50, 0.1
# A point mass has this many times the rows of the average value, and at least this share of all.
_MASS_RATIO, _MASS_SHARE = 5, 0.002
# A density can shrink onto it without limit, so the floor is then this much higher.
_MASS_FLOOR = 1e-4
_ZERO = Formula(intercept=False)


@dataclass(frozen=True)
class Residuals:
    """Residuals in Cholesky order, ``(d, n)``, with NaN where there are none."""

    table: Table
    values: Array
    floors: Array  # (d,), see `Gaussian`

    @cached_property
    def _observed(self) -> Array | None:
        """None if all are."""
        return None if (observed := np.isfinite(self.values)).all() else observed

    def usable(self, formulas: Formulas) -> Array:
        """An equation needs its own residual and its predecessors', unless T is zero."""
        observed = np.ones(len(self.table), dtype=bool)
        if self._observed is not None:
            needed = [k for k, formula in enumerate(formulas.values()) if formula != _ZERO]
            observed &= self._observed[[*needed, len(formulas) - 1]].all(axis=0)
        return usable_rows(self.table, formulas, observed)

    def of_equation(self, formulas: Formulas) -> tuple[Array, Table, Array]:
        """An equation's rows as a mask, its table, and its ``j + 1`` residuals there."""
        rows, values = self.usable(formulas), self.values[: len(formulas)]
        values = values if rows.all() else values.compress(rows, axis=1)
        return (
            rows,
            self.table.take(rows),
            values if self._observed is None else np.nan_to_num(values),
        )

    @cached_property
    def _all_products(self) -> Array:
        return cross_products(self.values, self.table.weights)

    def products(self, rows: Array, values: Array) -> Array:
        """The weighted cross-products of what `of_equation` gave. Whole rows share theirs."""
        if self._observed is None and rows.all():
            return self._all_products[: len(values), : len(values)]
        return cross_products(values, self.table.weights[rows])


def point_mass(y: Array, weights: Array) -> float | None:
    """A value that is far more common than rounding would make it, if there is one."""
    # Equal values share a bucket, so this rules out most responses at a fraction of the cost.
    buckets = np.bincount(pd.util.hash_array(y + 0.0).astype(np.uint16), weights, minlength=1)
    if buckets.max() < _MASS_SHARE * buckets.sum():
        return None
    codes, values = pd.factorize(y)
    counts = np.bincount(codes, weights, minlength=1)
    common = counts.max() >= max(_MASS_RATIO * counts.mean(), _MASS_SHARE * counts.sum())
    return float(values[counts.argmax()]) if len(y) and common else None


def has_many_zeros(y: Array) -> bool:
    return bool(len(y) >= _TIED_ROWS and np.mean(y == 0) > _TIED_SHARE)


def training_residuals(observed: Observations, mean: FittedMean, order: Sequence[str]) -> Residuals:
    """Of the rows that the mean was fitted to."""
    return residuals_of(
        observed.with_means(mean.means), mean.out_of_sample_means(observed.y), order
    )


def _uncensored(observed: Observations, means: Array, j: int) -> Array:
    """Flag the rows that have a residual, and weight, and are on no bound."""
    seen = np.isfinite(observed.y[:, j] - means[:, j]) & (observed.table.weights > 0)
    return np.asarray(seen & (observed.sides_of(j) == 0))


def floors_of(observed: Observations, means: Array) -> Array:
    """For each response; see `Gaussian`."""
    floors = np.full(len(observed.names), TINY)
    for j in range(len(floors)):
        if (seen := _uncensored(observed, means, j)).any():
            y = observed.y[seen, j]
            share = FLOOR if point_mass(y, observed.table.weights[seen]) is None else _MASS_FLOOR
            floors[j] += share * np.mean((y - means[seen, j]) ** 2) + _EXACT_FLOOR * np.var(y)
    return floors


def _completed(values: Array, observed: Observations, means: Array, j: int) -> Array:
    """Residuals with those that a bound hides drawn, as for a constant scale, for selection.

    Rows that are all but certain to be on a bound say nothing of the spread, and get NaN.
    """
    sides, seen = observed.sides_of(j), np.isfinite(values) & (observed.table.weights > 0)
    if not sides[seen].any():
        return values
    (centre,), (spread,) = censored_moments(values[seen], sides[seen], observed.table.weights[seen])
    lower, upper = (end - means[:, j] - centre for end in observed.limits_of(j))
    drawn = centre + spread * filled(*ranges((values - centre) / spread, sides))
    return np.where(np.maximum(lower, -upper) > CERTAIN * spread, np.nan, drawn)


def residuals_of(observed: Observations, means: Array, order: Sequence[str]) -> Residuals:
    positions = [observed.names.index(name) for name in order]
    values = np.empty((len(order), len(means)))
    for i, j in enumerate(positions):
        values[i] = _completed(observed.y[:, j] - means[:, j], observed, means, j)
    return Residuals(
        observed.with_means(means).table, values, floors_of(observed, means)[positions]
    )


def review_residuals(observed: Observations, means: Array, given: bool) -> list[str]:
    """Refuse residuals that have no joint density, and warn about suspicious ones."""
    used = observed.table.weights > 0
    notes, exact, worse, tied = [], [], [], []
    for j, name in enumerate(observed.names):
        seen = used & np.isfinite(observed.y[:, j] - means[:, j])
        y = observed.y[seen, j]
        if len(y) < 2:
            raise ValueError(f"Too few rows: response {name!r} has {len(y)} with a residual.")
        share = np.mean(
            (y - np.clip(means[seen, j], *(e[seen] for e in observed.limits_of(j)))) ** 2
        )
        share /= max(np.var(y), TINY)
        exact += [name] if share < _EXACT_SHARE else []
        worse += [name] if share > 1 + _WORSE_SHARE + _WORSE_ROWS / len(y) else []
        tied += [name] if has_many_zeros(np.where(observed.sides_of(j)[seen], np.nan, y)) else []
    if exact:
        notes.append(
            f"The mean fits {listing(exact)} exactly, so the forecast has almost no spread. If it "
            "has memorised the training rows, cross-fit it."
        )
    elif len(observed.names) > 1:
        residuals = observed.y - means if used.all() else observed.y[used] - means[used]
        check_responses(residuals, observed.names, "residuals of the responses")
    if (
        worse
        and not given
        and np.nanstd(means, axis=0).all()
        and any(transform.warp.name for transform in observed.transforms)
    ):
        notes.append(
            f"The mean of {listing(worse)} fits worse than a constant. Formulas act on the warped "
            "scale, so an offset must be on it too, as in offset(log(forecast))."
        )
    if worse and given:
        notes.append(
            f"The {MEAN_PREFIX} columns for {listing(worse)} fit worse than a constant. "
            "Has a scaler or another transformer changed them? Put MeanGAMRegressor after it."
        )
    if tied:
        notes.append(
            f"The response(s) {listing(tied)} have many exact zeros, which a continuous density "
            "cannot describe. If zero is their limit, use GaussianCopulaMarginals with "
            "bounds=(0, None)."
        )
    return notes


def lost_rows_notes(residuals: Residuals, formulas: Formulas, order: Sequence[str]) -> list[str]:
    """Warn of responses that lose most of their rows because a predecessor is missing there."""
    seen = np.isfinite(residuals.values) & (residuals.table.weights > 0)
    if (seen == seen[0]).all():
        return []
    losers = []
    for j, name in enumerate(order):
        needed = [k for k in range(j) if formulas[Key(DEPENDENCE, name, order[k])] != _ZERO]
        losers += [name] if seen[[*needed, j]].all(axis=0).sum() < seen[j].sum() / 2 else []
    better = [order[j] for j in np.argsort(-seen.sum(axis=1), kind="stable")]
    advice = f"Put the most complete responses first: order=[{listing(better, most=len(order))}]."
    if better == list(order):
        advice = "No order= avoids that, since they are seldom observed together."
    note = (
        f"The variance of {listing(losers)} is fitted to less than half of the rows where it is "
        f"observed, because an earlier response is missing in the others. {advice}"
    )
    return [note] if losers else []
