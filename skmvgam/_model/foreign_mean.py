"""Means from any scikit-learn regressor."""

from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter

from skmvgam._arrays import Array
from skmvgam._input.splits import Splits, average_over_folds, fold_masks, take_rows_of
from skmvgam._model.draft import Control
from skmvgam._model.fitted_mean import FittedMean, predict_regressors
from skmvgam._model.observations import Observations
from skmvgam._parallel import run_tasks


def _weight_arguments(regressor: Any, weights: Array) -> dict[str, Array]:
    if (weights == 1).all():
        return {}
    prefix, last = "", regressor
    while isinstance(last, Pipeline):
        prefix, last = f"{prefix}{last.steps[-1][0]}__", last.steps[-1][1]
    if not has_fit_parameter(last, "sample_weight"):
        raise ValueError(f"The mean regressor {type(last).__name__} does not take sample_weight.")
    return {f"{prefix}sample_weight": weights}


def _fit_regressor(
    observed: Observations, task: tuple[Any, Any, Array, Array]
) -> tuple[Any, Array]:
    """Fit a clone to some responses on some rows, and predict others."""
    regressor, responses, train, test = task
    y = observed.y[:, responses]
    train = np.flatnonzero(train & np.isfinite(y.reshape(len(y), -1)).all(axis=1))
    train = train[observed.table.weights[train] > 0]
    arguments = _weight_arguments(regressor, observed.table.weights[train])
    with config_context(enable_metadata_routing=False):
        fitted = clone(regressor).fit(take_rows_of(observed.X, train), y[train], **arguments)
    return fitted, predict_regressors([fitted], take_rows_of(observed.X, np.flatnonzero(test)))


def fit_regressors(
    regressor: Any, observed: Observations, splits: Splits, control: Control
) -> FittedMean:
    """Fit clones to all rows, and to each fold's training rows."""
    n_rows, d = observed.y.shape
    tagged = hasattr(regressor, "__sklearn_tags__")
    together = tagged and d > 1 and get_tags(regressor).target_tags.multi_output
    groups = [slice(None)] if together and np.isfinite(observed.y).all() else list(range(d))
    everything = np.ones(n_rows, dtype=bool)
    folds = [(~left_out, tested) for left_out, tested in fold_masks(splits, n_rows)]
    tasks = [(regressor, g, *fold) for fold in [(everything, everything), *folds] for g in groups]
    progress = control.progress("Means")
    results = run_tasks(_fit_regressor, observed, tasks, n_jobs=control.n_jobs, progress=progress)
    means, *held_out = (
        np.hstack([values for _, values in results[i : i + len(groups)]])
        for i in range(0, len(results), len(groups))
    )
    out_of_fold = average_over_folds(held_out, [tested for _, tested in folds]) if folds else None
    return FittedMean([], [fitted for fitted, _ in results[: len(groups)]], means, out_of_fold)
