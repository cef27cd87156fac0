"""Means from any scikit-learn regressor."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils import get_tags

from skmvgam._input.frames import as_frame, index_of, take_rows_of
from skmvgam._input.names import listing
from skmvgam._input.splits import Splits, average_over_folds, fold_masks
from skmvgam._input.time.finding import time_columns
from skmvgam._model.core.fitted_mean import FittedMean, predict_regressors
from skmvgam._model.core.observations import Observations
from skmvgam._model.core.problem import Control
from skmvgam._model.mean.composite import (
    fit_weighted,
    for_response,
    formulas_that_lose_names,
    has_formulas,
    innermost_of,
    is_frozen,
)
from skmvgam._utils.arrays import Array
from skmvgam._utils.parallel import run_tasks

_ABOUT_TIMES = re.compile("DateTime64|datetime|Timestamp|convert string to float: '[0-9]{4}-")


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


@contextmanager
def _naming_time_columns(X: Any) -> Iterator[None]:
    """NumPy's error for a table of times and numbers names no column, so this one does."""
    try:
        yield
    except (TypeError, ValueError) as error:
        columns = [name for name in time_columns(X) if name in as_frame(X)]
        if not columns or not _ABOUT_TIMES.search(str(error)):
            raise
        raise ValueError(
            f"The mean regressor cannot take the times in {listing(columns)}. Drop them inside it, "
            "with a ColumnTransformer, or make them the index."
        ) from error


def _fit_clone(observed: Observations, task: _Task) -> _FittedClone:
    """Fit a clone to the task's training rows, and return it with its means of the test rows.

    Rows with a missing outcome or no weight are left out. A frozen regressor is used as it is.
    """
    regressor = task.regressor
    innermost = innermost_of(regressor).regressor
    names = np.atleast_1d(np.array(observed.names)[task.responses])
    weights = observed.table.weights
    y = observed.y[:, task.responses]

    is_observed = np.isfinite(y.reshape(len(y), -1)).all(axis=1)
    train = np.flatnonzero(task.train & is_observed)
    train = train[weights[train] > 0]
    X = take_rows_of(observed.X, train)
    y = y[train]

    if has_formulas(regressor):
        y = pd.DataFrame(y, index=index_of(X), columns=names)
        is_vector = isinstance(task.responses, int) and not hasattr(innermost, "predict_dist")
        y = y[names[0]] if is_vector else y
    if not is_frozen(regressor):
        regressor = for_response(regressor, str(names[0]))
        with _naming_time_columns(X):
            regressor = fit_weighted(regressor, X, y, weights[train])

    X_test = take_rows_of(observed.X, np.flatnonzero(task.test))
    means = predict_regressors([regressor], X_test)
    _check_responses(innermost, means.shape[1], names, list(observed.names))
    return _FittedClone(regressor, means)


def _response_groups(regressor: Any, y: Array) -> list[Any]:
    """Return the responses of each clone, as an index into the columns of ``y``.

    One clone takes all responses if it can. Otherwise each response has a clone of its own.
    """
    innermost = innermost_of(regressor).regressor
    if is_frozen(innermost):
        return [slice(None)]

    n_responses = y.shape[1]
    may_share = n_responses > 1 and not formulas_that_lose_names(regressor)
    if may_share and hasattr(regressor, "__sklearn_tags__"):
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
