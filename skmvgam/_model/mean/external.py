"""Means from any scikit-learn regressor."""

from inspect import Parameter, signature
from typing import Any, NamedTuple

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


class _Innermost(NamedTuple):
    """The regressor at the end of any pipelines, searches and target transforms."""

    regressor: Any
    #: What the names of its arguments must start with, for the outermost ``fit`` to pass them on.
    prefix: str


class _Task(NamedTuple):
    """One clone of a regressor, to be fitted to some responses on some rows."""

    regressor: Any
    #: An index into the columns of ``y``: an integer, a list of one, or a slice of all.
    responses: Any
    #: A mask of the rows to fit.
    train: Array
    #: A mask of the rows to predict.
    test: Array


class _FittedClone(NamedTuple):
    """A fitted regressor, and its means of the test rows, ``(n_test, n_responses)``."""

    regressor: Any
    means: Array


def is_frozen(regressor: Any) -> bool:
    return isinstance(regressor, FrozenEstimator)


def _innermost(regressor: Any) -> _Innermost:
    """Return the regressor inside any wrappers. A ``FrozenEstimator`` is not opened."""
    prefix = ""
    while not is_frozen(regressor):
        if isinstance(regressor, Pipeline):
            step_name, regressor = regressor.steps[-1]
            prefix += f"{step_name}__"
        elif hasattr(regressor, "refit") and hasattr(regressor, "estimator"):
            # Searches share no public base class, so they are known by their attributes.
            regressor = regressor.estimator
        elif isinstance(regressor, TransformedTargetRegressor) and regressor.regressor is not None:
            regressor = regressor.regressor
        else:
            break
    return _Innermost(regressor, prefix)


def _weight_arguments(regressor: Any, weights: Array) -> dict[str, Array]:
    """Return the keyword arguments of ``fit`` that carry the weights, if any are needed."""
    innermost, prefix = _innermost(regressor)
    if (weights == 1).all() or is_frozen(innermost):
        return {}

    parameters = signature(innermost.fit).parameters
    kinds = [parameter.kind for parameter in parameters.values()]
    takes_weights = "sample_weight" in parameters or Parameter.VAR_KEYWORD in kinds
    if not takes_weights:
        name = type(innermost).__name__
        raise ValueError(f"The mean regressor {name} does not take sample_weight.")
    return {f"{prefix}sample_weight": weights}


def _check_responses(innermost: Any, n_predicted: int, names: Array, all_names: list[str]) -> None:
    """Raise ValueError unless a regressor predicts the responses ``names``, and no others.

    A frozen regressor may know its responses by name. If any of those is among ``all_names``,
    the responses of the whole model, then the two lists must be equal.
    """
    frozen_names = None
    if is_frozen(innermost):
        frozen_names = getattr(innermost, "responses_", None)

    shares_a_name = not set(frozen_names or ()).isdisjoint(all_names)
    names_differ = shares_a_name and frozen_names != all_names
    if n_predicted != len(names) or names_differ:
        predicted = listing(frozen_names) if frozen_names else n_predicted
        raise ValueError(
            f"The mean regressor predicts {predicted} response(s), "
            f"but y has {listing(names)}. They must be the same, in the same order."
        )


def _fit_clone(observed: Observations, task: _Task) -> _FittedClone:
    """Fit a clone to the task's training rows, and return it with its means of the test rows.

    Rows with a missing outcome or no weight are left out. A frozen regressor is used as it is.
    """
    regressor = task.regressor
    innermost = _innermost(regressor).regressor
    names = np.atleast_1d(np.array(observed.names)[task.responses])
    weights = observed.table.weights
    y = observed.y[:, task.responses]

    is_observed = np.isfinite(y.reshape(len(y), -1)).all(axis=1)
    train = np.flatnonzero(task.train & is_observed)
    train = train[weights[train] > 0]
    X = take_rows_of(observed.X, train)
    y = y[train]

    # The formulas of a skmvgam estimator may name the responses.
    if hasattr(type(innermost), "predict_dist"):
        y = pd.DataFrame(y, index=index_of(X), columns=names)

    with config_context(enable_metadata_routing=False):
        arguments = _weight_arguments(regressor, weights[train])
        if not is_frozen(regressor):
            regressor = clone(regressor).fit(X, y, **arguments)

    X_test = take_rows_of(observed.X, np.flatnonzero(task.test))
    means = predict_regressors([regressor], X_test)
    _check_responses(innermost, means.shape[1], names, list(observed.names))
    return _FittedClone(regressor, means)


def _response_groups(regressor: Any, y: Array) -> list[Any]:
    """Return the responses of each clone, as an index into the columns of ``y``.

    One clone takes all responses if it can. Otherwise each response has a clone of its own.
    """
    innermost = _innermost(regressor).regressor
    if is_frozen(innermost):
        return [slice(None)]

    n_responses = y.shape[1]
    if n_responses > 1 and hasattr(regressor, "__sklearn_tags__"):
        is_multi_output = get_tags(regressor).target_tags.multi_output
        if is_multi_output and np.isfinite(y).all():
            return [slice(None)]

    # A regressor that refuses a vector gets each response as a matrix of one column.
    has_tags = hasattr(innermost, "__sklearn_tags__")
    if has_tags and not get_tags(innermost).target_tags.single_output:
        return [[j] for j in range(n_responses)]
    return list(range(n_responses))


def fit_regressors(
    regressor: Any, observed: Observations, splits: Splits, control: Control
) -> FittedMean:
    """Fit clones of a regressor to all rows, and to each fold's training rows.

    The result keeps the clones that saw all rows, with the in-sample and out-of-fold means.
    """
    n_rows = len(observed.y)
    groups = _response_groups(regressor, observed.y)
    n_groups = len(groups)

    # The tasks come in runs of one for each group: first for all rows, and then for each fold.
    all_rows = np.ones(n_rows, dtype=bool)
    tasks = [_Task(regressor, group, all_rows, all_rows) for group in groups]
    tested = []
    for left_out, test in fold_masks(splits, n_rows):
        train = ~left_out
        tasks += [_Task(regressor, group, train, test) for group in groups]
        tested.append(test)

    progress = control.progress("Means")
    clones = run_tasks(_fit_clone, observed, tasks, n_jobs=control.n_jobs, progress=progress)

    run_means = []
    for start in range(0, len(clones), n_groups):
        run = clones[start : start + n_groups]
        run_means.append(np.hstack([fitted.means for fitted in run]))
    in_sample, *held_out = run_means
    out_of_fold = average_over_folds(held_out, tested) if tested else None
    regressors = [fitted.regressor for fitted in clones[:n_groups]]
    return FittedMean([], regressors, in_sample, out_of_fold)
