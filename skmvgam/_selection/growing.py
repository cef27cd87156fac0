"""Folds whose training rows only grow a little, so that each is an update of the one before."""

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
from skmvgam._utils.arrays import Array
from skmvgam._utils.parallel import run_tasks

# Fewer rows are quick to refit, and their smoothness is not yet settled.
_FEWEST_ROWS = 10_000
# Knots and smoothness are kept while the rows grow by this share, if few new ones lie outside.
_MOST_GROWTH, _MOST_OUTSIDE = 0.35, 0.02


class LaterFold(NamedTuple):
    """The training rows that a fold adds to the one before, and its test rows."""

    added: Residuals
    test: Residuals


def _is_like(observed: Observations, columns: Sequence[str], first: Array, added: Array) -> bool:
    """Whether the added rows keep to the first ones' levels and ranges."""
    old, new = observed.table.take(first), observed.table.take(added)
    for name in columns:
        if observed.table.is_factor(name):
            if set(new.factor(name).present()) - set(old.factor(name).present()):
                return False
        elif len(known := old.numbers(name)[np.isfinite(old.numbers(name))]):
            values = new.numbers(name)
            if np.mean((values < known.min()) | (values > known.max())) > _MOST_OUTSIDE:
                return False
    return True


def runs_of(observed: Observations, splits: Splits, columns: Sequence[str]) -> list[Splits]:
    """Group the splits. ``columns`` are those that a fit cannot extrapolate in."""
    runs, ranked_on = [[splits[0]]], splits[0][0]
    for train, test in splits[1:]:
        first, last = runs[-1][0][0], runs[-1][-1][0]
        follows = (
            _FEWEST_ROWS <= len(first) <= len(last) < len(train) <= (1 + _MOST_GROWTH) * len(first)
            and len(added := np.setdiff1d(train, last)) == len(train) - len(last)
            and not any(np.isin(rows, ranked_on).any() for rows in (test, runs[-1][0][1]))
            and _is_like(observed, columns, first, added)
        )
        runs += [] if follows else [[]]
        runs[-1].append((train, test))
    return list(runs)


def without_covariance(fit: Fit) -> Fit:
    """For a fit that only has to predict or be a start. Hundreds of covariances would be large."""
    return replace(fit, solution=replace(fit.solution, covariance=np.zeros((0, 0))))


def _updated_means(
    shared: tuple[list[Observations], bool], task: tuple[int, Fit, Noise]
) -> list[Fit]:
    (additions, resists_outliers), (j, first, noise) = shared, task
    fits, fit = [first], first
    for added in additions:
        fit = mean_with_more(fit, noise, added.table, added.y[:, j], resists_outliers)
        fits.append(without_covariance(fit))
    return fits


def later_folds(
    observed: Observations,
    run: Splits,
    stage: MeanStage,
    first: FittedMean,
    order: Sequence[str],
    control: Control,
) -> list[LaterFold]:
    """Those after a run's first, whose mean is given. Only least squares can be updated."""
    additions = [observed.take(np.setdiff1d(b[0], a[0])) for a, b in pairwise(run)]
    if additions and first.fits and not first.warm_starts and not first.warps_means:
        tasks = list(zip(range(len(first.fits)), first.fits, first.noises, strict=True))
        each = run_tasks(
            _updated_means, (additions, stage.resists_outliers), tasks, n_jobs=control.n_jobs
        )
        means = [replace(first, fits=list(fits)) for fits in zip(*each, strict=True)]
    else:
        means = [first, *(stage.fit(observed.take(train), control) for train, _ in run[1:])]
    folds = []
    for added, (_, rows), before, mean in zip(additions, run[1:], means, means[1:], strict=False):
        test, honest = observed.take(rows), mean if stage.cv is None else before
        parts = (added, honest.predict(added)), (test, mean.predict(test))
        folds.append(LaterFold(*(residuals_of(*part, order) for part in parts)))
    return folds
