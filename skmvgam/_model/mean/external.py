"""Means from any scikit-learn regressor."""

from inspect import Parameter, signature
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from skmvgam._input.frames import index_of, take_rows_of
from skmvgam._input.names import listing
from skmvgam._input.splits import Splits, average_over_folds, fold_masks
from skmvgam._model.core.fitted_mean import FittedMean, predict_regressors
from skmvgam._model.core.observations import Observations
from skmvgam._model.core.problem import Control
from skmvgam._utils.arrays import Array
from skmvgam._utils.parallel import run_tasks


def _innermost(regressor: Any) -> tuple[Any, str]:
    """The regressor at the end of any pipelines and searches, and the prefix of its arguments."""
    prefix = ""
    while not isinstance(regressor, FrozenEstimator):
        if isinstance(regressor, Pipeline):
            prefix, regressor = f"{prefix}{regressor.steps[-1][0]}__", regressor.steps[-1][1]
        elif hasattr(regressor, "refit") and hasattr(regressor, "estimator"):
            regressor = regressor.estimator
        elif isinstance(regressor, TransformedTargetRegressor) and regressor.regressor is not None:
            regressor = regressor.regressor
        else:
            break
    return regressor, prefix


def is_frozen(regressor: Any) -> bool:
    return isinstance(regressor, FrozenEstimator)


def _weight_arguments(regressor: Any, weights: Array) -> dict[str, Array]:
    last, prefix = _innermost(regressor)
    if (weights == 1).all() or isinstance(last, FrozenEstimator):
        return {}
    kinds = {name: each.kind for name, each in signature(last.fit).parameters.items()}
    if "sample_weight" not in kinds and Parameter.VAR_KEYWORD not in kinds.values():
        raise ValueError(f"The mean regressor {type(last).__name__} does not take sample_weight.")
    return {f"{prefix}sample_weight": weights}


def _fit_regressor(
    observed: Observations, task: tuple[Any, Any, Array, Array]
) -> tuple[Any, Array]:
    """Fit a clone to some responses on some rows, and predict others."""
    regressor, responses, train, test = task
    y, last = observed.y[:, responses], _innermost(regressor)[0]
    train = np.flatnonzero(train & np.isfinite(y.reshape(len(y), -1)).all(axis=1))
    train = train[observed.table.weights[train] > 0]
    X, y, names = take_rows_of(observed.X, train), y[train], np.array(observed.names)[responses]
    if hasattr(type(last), "predict_dist"):  # its formulas may name the responses
        y = pd.DataFrame(y, index_of(X), np.atleast_1d(names))
    with config_context(enable_metadata_routing=False):
        arguments = _weight_arguments(regressor, observed.table.weights[train])
        fitted = regressor if is_frozen(regressor) else clone(regressor).fit(X, y, **arguments)
    means = predict_regressors([fitted], take_rows_of(observed.X, np.flatnonzero(test)))
    own = getattr(last, "responses_", None) if isinstance(last, FrozenEstimator) else None
    if means.shape[1] != names.size or (
        set(own or ()) & set(observed.names) and own != list(observed.names)
    ):
        raise ValueError(
            f"The mean regressor predicts {listing(own) if own else means.shape[1]} response(s), "
            f"but y has {listing(np.atleast_1d(names))}. They must be the same, in the same order."
        )
    return fitted, means


def _groups(regressor: Any, y: Array) -> list[Any]:
    """The responses of each clone, as an index into ``y``."""
    last = _innermost(regressor)[0]
    if isinstance(last, FrozenEstimator):
        return [slice(None)]
    tagged = hasattr(regressor, "__sklearn_tags__")
    together = tagged and y.shape[1] > 1 and get_tags(regressor).target_tags.multi_output
    if together and np.isfinite(y).all():
        return [slice(None)]
    needs_matrix = (
        hasattr(last, "__sklearn_tags__") and not get_tags(last).target_tags.single_output
    )
    return [[j] if needs_matrix else j for j in range(y.shape[1])]


def fit_regressors(
    regressor: Any, observed: Observations, splits: Splits, control: Control
) -> FittedMean:
    """Fit clones to all rows, and to each fold's training rows."""
    n_rows, groups = len(observed.y), _groups(regressor, observed.y)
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
