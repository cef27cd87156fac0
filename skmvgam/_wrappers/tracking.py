"""What a tracker needs of the model that it corrects, which may be a pipeline."""

from collections.abc import Collection
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from skmvgam._arrays import Array, any_observed
from skmvgam._estimators.base import Forecaster
from skmvgam._estimators.mean_gam import MeanGAMRegressor
from skmvgam._estimators.tracked_fit import FEWEST_ROWS_FOR_FOLDS, N_FOLDS, TrackedFit
from skmvgam._input.frames import as_frame
from skmvgam._input.splits import take_rows_of
from skmvgam._laws.base import Correlated
from skmvgam._parallel import blas_threads
from skmvgam._parameters import MEAN
from skmvgam._tracking.tracker import Tracker, Training, Untracked
from skmvgam._tracking.trail import Pace, Ticks
from skmvgam._wrappers.stages import Stages


def last_forecaster(model: Any) -> Forecaster:
    """The end of a model that need not be fitted."""
    while isinstance(model, Pipeline):
        model = model.steps[-1][1]
    if not isinstance(model, Forecaster):
        name = type(model).__name__
        raise TypeError(
            f"estimator must be one of skmvgam's four estimators, or a Pipeline that ends in one; "
            f"got {name}. A regressor for the mean goes in MCDCovarianceRegressor(mean=...), and a "
            "search goes around the AdaptiveRegressor."
        )
    return model


def untracked(stages: Stages, X: Any) -> tuple[Untracked, Array]:
    """The model's own forecasts, and its first stage's means.

    A response's terms are those of its mean and its location, or else the mean itself.
    """
    inputs, fitted = stages.inputs(X), stages.last
    rows = inputs[len(stages.steps)]
    terms: dict[str, list[Array]] = {name: [] for name in stages.names}
    adds_up = not fitted.regressors and len(inputs) == 1  # so the terms need not be evaluated twice
    means = np.zeros((len(rows.table), len(terms))) if adds_up else fitted.means(rows)
    for key, located in stages.predictors.items():
        if key.parameter.role.is_level:
            parts = [values for _, values in located.term_values(inputs[located.step].table)]
            terms[key.response] += parts
            if key.parameter is MEAN and adds_up:
                means[:, stages.names.index(key.response)] = sum(parts)
    law = fitted.model.law(fitted.model.predictors(rows.table), means)
    assert isinstance(law, Correlated)
    own = [
        [*parts, means[:, j]] if fitted.regressors or not parts else parts
        for j, parts in enumerate(terms.values())
    ]
    return Untracked(law, [np.array(parts) for parts in own]), means


def _fit_transformers(model: Any, X: Any, y: Any, cross_fits: bool) -> Any:
    """Fit all but the last estimator. Returns what that one is to be fitted to."""
    while isinstance(model, Pipeline):
        if len(model) > 1:
            head = model[:-1]
            params = head.get_params() if cross_fits else {}
            plain = [
                n for n, v in params.items() if isinstance(v, MeanGAMRegressor) and v.cv is None
            ]
            X = head.set_params(**{f"{name}__cv": N_FOLDS for name in plain}).fit_transform(X, y)
            model.steps[:-1] = head.set_params(**{f"{name}__cv": None for name in plain}).steps
        model = model.steps[-1][1]
    return X


def fit_tracked(
    model: Any, X: Any, y: Any, pace: Pace, ticks: Ticks, track: Collection[str], verbose: bool
) -> tuple[Tracker, Array]:
    """Fit the model in place, and learn its tracker. Also flags the rows that it has absorbed."""
    cross_fits = "mean" in track and len(as_frame(X)) >= FEWEST_ROWS_FOR_FOLDS
    fit = TrackedFit(last_forecaster(model), _fit_transformers(model, X, y, cross_fits), y)
    rows = Stages(model).complete_rows(X)
    X = X if len(rows) == len(fit.y) else take_rows_of(X, rows)
    training, tracked = (
        Training(pace, ticks.take(rows), fit.y[rows], track),
        fit.honest_means.copy(),
    )
    with blas_threads():
        pilot, means = untracked(Stages(model), X)
        progress = "Tracking" if verbose else None
        change = training.follow_mean(pilot, fit.honest_means[rows] - means, progress)
    del pilot
    tracked[np.setdiff1d(np.arange(len(tracked)), rows)] = np.nan
    tracked[rows] += change
    fit.finish(tracked if "mean" in track else None)
    with blas_threads():
        tracker = training.finish(untracked(Stages(model), X)[0].law)
    return tracker, any_observed(fit.y)
