"""Folds whose training rows only grow a little, so that each is an update of the one before.

A run is a sequence of such folds. Only its first fold is fitted from scratch.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skmvgam._input.splits import Splits
from skmvgam._model.core.fits import Fit
from skmvgam._model.core.fitted_mean import FittedMean, Noise
from skmvgam._model.core.observations import Observations
from skmvgam._model.core.problem import Control
from skmvgam._model.core.residuals import Residuals, residuals_of
from skmvgam._model.mean.additive import mean_with_more
from skmvgam._model.mean.stage import MeanStage
from skmvgam._solver.absorb import precision_of
from skmvgam._utils.arrays import Array
from skmvgam._utils.parallel import run_tasks

# Fewer rows are quick to refit, and their smoothness is not yet settled.
_FEWEST_ROWS = 10_000
# Knots and smoothness are kept while the rows grow by no more than this share.
_MOST_GROWTH = 0.35
# They are kept only while no more than this share of all the rows lies outside a column's range.
_MOST_OUTSIDE = 0.005


class LaterFold(NamedTuple):
    """The training rows that a fold adds to the one before, and its test rows."""

    added: Residuals
    test: Residuals


class _MeanUpdates(NamedTuple):
    """What the updates of all the responses' means share."""

    additions: list[Observations]  # the training rows that each later fold adds
    resists_outliers: bool


class _MeanTask(NamedTuple):
    """One response's mean in the first fold of a run."""

    response: int
    fit: Fit
    noise: Noise


def _added(rows: Array, earlier: Array) -> Array:
    """Return ``np.setdiff1d(rows, earlier)``, but sort only the few rows that are left."""
    return np.unique(rows[~np.isin(rows, earlier)])


def _stays_in_range(
    observed: Observations, columns: Sequence[str], first_rows: Array, added_rows: Array
) -> bool:
    """Tell whether the added rows keep to the first ones' levels and ranges in these columns."""
    old = observed.table.take(first_rows)
    new = observed.table.take(added_rows)
    for name in columns:
        if observed.table.is_factor(name):
            new_levels = set(new.factor(name).present())
            old_levels = set(old.factor(name).present())
            if new_levels - old_levels:
                return False
            continue

        old_values = old.numbers(name)
        known = old_values[np.isfinite(old_values)]
        if len(known):
            values = new.numbers(name)
            is_outside = (values < known.min()) | (values > known.max())
            if is_outside.sum() > _MOST_OUTSIDE * (len(old) + len(new)):
                return False
    return True


def runs_of(observed: Observations, splits: Splits, columns: Sequence[str]) -> list[Splits]:
    """Group the splits into runs. ``columns`` are those that a fit cannot extrapolate in."""
    ranking_rows, _ = splits[0]

    def continues(run: Splits, train: Array, test: Array) -> bool:
        """Tell whether a fit to ``train`` can be an update of the last fit in the run."""
        first_train, first_test = run[0]
        last_train, _ = run[-1]
        most_rows = (1 + _MOST_GROWTH) * len(first_train)
        if len(first_train) < _FEWEST_ROWS:
            return False
        if not len(first_train) <= len(last_train) < len(train) <= most_rows:
            return False

        added = _added(train, last_train)
        keeps_every_row = len(added) == len(train) - len(last_train)
        if not keeps_every_row:
            return False

        # A fold that tests rows on which the effects were ranked has to rank them again, alone.
        for rows in (test, first_test):
            if np.isin(rows, ranking_rows).any():
                return False
        return _stays_in_range(observed, columns, first_train, _added(train, first_train))

    runs = [[splits[0]]]
    for train, test in splits[1:]:
        if continues(runs[-1], train, test):
            runs[-1].append((train, test))
        else:
            runs.append([(train, test)])
    return list(runs)


def without_covariance(fit: Fit) -> Fit:
    """Return a fit that can only predict or be a start. Hundreds of covariances would be large."""
    solution = replace(fit.solution, covariance=np.zeros((0, 0)))
    return replace(fit, solution=solution)


def _update_one_mean(updates: _MeanUpdates, task: _MeanTask) -> list[Fit]:
    """Return one response's mean in every fold of a run, the first included."""
    fit = task.fit
    fits = [fit]
    precision = precision_of(fit.solution)
    for added in updates.additions:
        y = added.y[:, task.response]
        fit, precision = mean_with_more(
            fit, precision, task.noise, added.table, y, updates.resists_outliers
        )
        fits.append(without_covariance(fit))
    return fits


def _updated_means(first: FittedMean, updates: _MeanUpdates, control: Control) -> list[FittedMean]:
    """Return the mean in every fold of a run, by updating that of the first fold."""
    tasks = []
    for response, (fit, noise) in enumerate(zip(first.fits, first.noises, strict=True)):
        tasks.append(_MeanTask(response, fit, noise))
    by_response = run_tasks(_update_one_mean, updates, tasks, n_jobs=control.n_jobs)
    by_fold = zip(*by_response, strict=True)
    return [replace(first, fits=list(fits)) for fits in by_fold]


def later_folds(
    observed: Observations,
    run: Splits,
    stage: MeanStage,
    first_mean: FittedMean,
    order: Sequence[str],
    control: Control,
) -> list[LaterFold]:
    """Return the residuals of each fold after a run's first, given the mean of the first."""
    additions = []
    for (earlier_train, _), (train, _) in pairwise(run):
        added_rows = _added(train, earlier_train)
        additions.append(observed.take(added_rows))

    # Only least squares can be updated. Any other mean is refitted.
    is_least_squares = first_mean.fits and not first_mean.warm_starts and not first_mean.warps_means
    if additions and is_least_squares:
        updates = _MeanUpdates(additions, stage.resists_outliers)
        means = _updated_means(first_mean, updates, control)
    else:
        means = [first_mean]
        for train, _ in run[1:]:
            means.append(stage.fit(observed.take(train), control))

    folds = []
    for k, added in enumerate(additions, start=1):
        _, test_rows = run[k]
        test = observed.take(test_rows)

        # With cross-fitting, training residuals are out-of-sample ones, so they come from the
        # mean of the fold before, which has not seen the added rows.
        mean_for_added = means[k] if stage.cv is None else means[k - 1]
        added_means = mean_for_added.predict(added)
        test_means = means[k].predict(test)

        added_residuals = residuals_of(added, added_means, order)
        test_residuals = residuals_of(test, test_means, order)
        folds.append(LaterFold(added_residuals, test_residuals))
    return folds
