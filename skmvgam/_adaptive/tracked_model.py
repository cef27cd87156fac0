"""What a tracker needs of the model that it corrects, which may be a pipeline."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from skmvgam._adaptive.tracking.hidden import uncovered
from skmvgam._adaptive.tracking.tracker import Tracker, Training, Untracked
from skmvgam._compose.stages import FittedPipeline
from skmvgam._distributions.core.base import Correlated, Law
from skmvgam._distributions.transformed.inverse_transform import InverseTransform
from skmvgam._estimators.base import BaseAdditiveRegressor
from skmvgam._estimators.mean_gam import MeanGAMRegressor
from skmvgam._estimators.tracked_fit import FEWEST_ROWS_FOR_FOLDS, N_FOLDS, TrackedFit
from skmvgam._input.frames import as_frame, take_rows_of
from skmvgam._input.time.ticks import Pace, Ticks
from skmvgam._model.core.transforms import check_outcomes
from skmvgam._model.parameters import MEAN
from skmvgam._utils.arrays import Array, any_observed
from skmvgam._utils.parallel import blas_threads


def final_step(model: Any) -> BaseAdditiveRegressor:
    """The end of a model that need not be fitted."""
    while isinstance(model, Pipeline):
        model = model.steps[-1][1]
    if not isinstance(model, BaseAdditiveRegressor):
        name = type(model).__name__
        raise TypeError(
            f"estimator must be one of skmvgam's four estimators, or a Pipeline that ends in one; "
            f"got {name}. A regressor for the mean goes in MCDCovarianceRegressor(mean=...), and a "
            "search goes around the AdaptiveRegressor."
        )
    return model


def untracked(stages: FittedPipeline, X: Any) -> tuple[Untracked, Array, InverseTransform]:
    """The model's own forecasts and first stage's means, on the warped scale; and the way back.

    A response's terms are those of its mean and its location, or else the mean itself.
    """
    inputs, fitted = stages.inputs(X), stages.last
    rows = inputs[len(stages.steps)]
    terms: dict[str, list[Array]] = {name: [] for name in stages.names}
    # Where the terms add up to the mean, they need not be evaluated twice.
    adds_up = not (fitted.regressors or fitted.model.warps_means) and len(inputs) == 1
    means = np.zeros((len(rows.table), len(terms))) if adds_up else fitted.means(rows)
    for key, located in stages.predictors.items():
        if key.parameter.role.is_level:
            parts = [values for _, values in located.term_values(inputs[located.step].table)]
            terms[key.response] += parts
            if key.parameter == MEAN and adds_up:
                means[:, stages.names.index(key.response)] = sum(parts)
    law = fitted.model.law(fitted.model.predictors(rows.table), means)
    assert isinstance(law, Correlated)
    own = [
        [*parts, means[:, j]] if fitted.regressors or not parts else parts
        for j, parts in enumerate(terms.values())
    ]
    return (
        Untracked(law, [np.array(parts) for parts in own]),
        means,
        fitted.model.inverse_transform(rows.table),
    )


def run_trackers(
    trackers: Sequence[Tracker], model: Any, X: Any, ticks: Ticks, y: Array, progress: str | None
) -> tuple[tuple[Tracker, ...], Law]:
    """Absorb outcomes in the user's units. Also returns each row's forecast.

    What a bound hides is drawn from the row's forecast. The model's own is stale, so with bounds
    a first tracker corrects it, only to draw better values for the second.
    """
    stages, later = FittedPipeline(model), []
    own, _, inverse_transform = untracked(stages, X)
    law, fitted = own.law, stages.last.model
    if fitted.transforms:
        check_outcomes(fitted.transforms, fitted.names, inverse_transform, y)
    for tracker in trackers:
        outcomes = uncovered(law, inverse_transform, y, ticks.time) if fitted.transforms else y
        tracker, law = tracker.run(ticks, own, outcomes, progress)
        later.append(tracker)
    return tuple(later), inverse_transform.apply(law)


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
) -> tuple[tuple[Tracker, ...], Array]:
    """Fit the model in place, and learn its trackers. Also flags the rows that it has absorbed."""
    cross_fits = "mean" in track and len(as_frame(X)) >= FEWEST_ROWS_FOR_FOLDS
    fit = TrackedFit(final_step(model), _fit_transformers(model, X, y, cross_fits), y)
    rows = FittedPipeline(model).complete_rows(X)
    X = X if len(rows) == len(fit.y) else take_rows_of(X, rows)
    ticks, outcomes, tracked = ticks.take(rows), fit.y[rows], np.full(fit.y.shape, np.nan)
    with blas_threads():
        pilot, means, inverse_transform = untracked(FittedPipeline(model), X)
        bias = fit.out_of_sample_means[rows] - means
        if FittedPipeline(model).last.model.transforms:
            honest = pilot.law.affine(np.nan_to_num(bias), np.ones((1, len(pilot.terms))))
            outcomes = uncovered(honest, inverse_transform, outcomes, ticks.time)
        training = Training(pace, ticks, outcomes, track)
        change = training.follow_mean(pilot, bias, "Tracking" if verbose else None)
    del pilot
    tracked[rows] = fit.out_of_sample_means[rows] + np.where(np.isnan(outcomes), 0, change)
    fit.finish(tracked if "mean" in track else None)
    with blas_threads():
        tracker = training.finish(untracked(FittedPipeline(model), X)[0].law)
    return (tracker,) * (1 + inverse_transform.has_bounds), any_observed(fit.y)
