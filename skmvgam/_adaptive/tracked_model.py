"""What a tracker needs of the model that it corrects, which may be a pipeline."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from skmvgam._adaptive.open_rows import ModelRows, OpenRows
from skmvgam._adaptive.tracking.base import Outcomes, Untracked
from skmvgam._adaptive.tracking.censored import uncovered
from skmvgam._adaptive.tracking.tracker import ErrorTracker
from skmvgam._adaptive.tracking.training import TrackerTraining
from skmvgam._compose.stages import FittedPipeline
from skmvgam._distributions.core.base import Correlated, Law
from skmvgam._distributions.transformed.inverse_transform import InverseTransform
from skmvgam._estimators.base import BaseAdditiveRegressor
from skmvgam._estimators.mean_argument import FEWEST_ROWS_FOR_FOLDS, N_FOLDS
from skmvgam._estimators.mean_gam import MeanGAMRegressor
from skmvgam._estimators.tracked_fit import TrackedFit
from skmvgam._input.frames import as_frame, index_of, take_rows_of
from skmvgam._input.table import Table
from skmvgam._input.time.finding import time_column
from skmvgam._input.time.forecast_times import NEVER, Cadence, ForecastTimes
from skmvgam._model.core.transforms import check_outcomes
from skmvgam._model.mean.composite import open_parts, takes_only_numbers
from skmvgam._model.parameters import MEAN
from skmvgam._utils.arrays import Array, any_observed
from skmvgam._utils.parallel import blas_threads, progress_bar

# Each is a round of EM, which about halves the error that the values behind a bound leave.
_TRACKERS_WITH_BOUNDS = 3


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


def without_own_times(model: Any, X: Any, y: Any, time: Any, issued: Any) -> tuple[Any, Any]:
    """An external mean takes every column, so the times that serve the tracker are set aside.

    They stay for a pipeline that may make covariates of them.
    """
    estimator = getattr(model, "estimator", model)
    mean = getattr(estimator, "mean", None)
    if not hasattr(mean, "fit"):
        return X, y
    if takes_only_numbers(mean):
        time = time_column(X, time, issued)
    elif isinstance(mean, Pipeline):
        return X, y

    frame = as_frame(X)
    time_labels = []
    for label in frame:
        if label is not None and label in (time, issued):
            time_labels.append(label)
    if not time_labels:
        return X, y

    covariates = frame.drop(columns=time_labels)
    if time not in time_labels:
        return covariates, y

    index = pd.Index(frame[time])
    covariates = covariates.set_axis(index)
    if index_of(y) is not None:
        y = y.set_axis(index)
    return covariates, y


def model_rows(stages: FittedPipeline, X: Any, timing: ForecastTimes, y: Array) -> ModelRows:
    """Take the rows through the model, as far as its means.

    A response's terms are those of its mean and its location, or else the mean itself.
    """
    inputs = stages.inputs(X)
    fitted = stages.last
    rows = inputs[len(stages.steps)]

    # Where the terms add up to the mean, they need not be evaluated twice.
    is_additive = not (fitted.regressors or fitted.model.warps_means)
    adds_up = is_additive and len(inputs) == 1
    shape = (len(rows.table), len(stages.names))
    means = np.zeros(shape) if adds_up else fitted.means(rows)

    terms: dict[str, list[Array]] = {name: [] for name in stages.names}
    for key, located in stages.predictors.items():
        if not key.parameter.role.is_level:
            continue
        table = inputs[located.step].table
        parts = [values for _, values in located.term_values(table)]
        terms[key.response] += parts
        if key.parameter == MEAN and adds_up:
            column = stages.names.index(key.response)
            means[:, column] = sum(parts)

    for mean, parts in zip(means.T, terms.values(), strict=True):
        if fitted.regressors or not parts:
            parts.append(mean)

    all_terms = []
    n_terms = []
    for parts in terms.values():
        all_terms += parts
        n_terms.append(len(parts))

    used_columns = sorted(fitted.model.columns())
    return ModelRows(
        timing=timing,
        columns={name: rows.table[name] for name in used_columns},
        means=means,
        terms=np.array(all_terms).T,
        n_terms=tuple(n_terms),
        y=y,
    )


def untracked(stages: FittedPipeline, rows: ModelRows) -> tuple[Untracked, InverseTransform]:
    """Return the model's forecast without any correction, on the warped scale, and the way back."""
    model = stages.last.model
    weights = np.ones(len(rows))
    table = Table(rows.columns, weights, stages.last.ignores_unknown)
    law = model.law(model.predictors(table), rows.means)
    assert isinstance(law, Correlated)
    forecast = Untracked(law, rows.terms_by_response())
    return forecast, model.inverse_transform(table)


class Run(NamedTuple):
    """Trackers that have absorbed some rows, and those rows' forecasts in the user's units."""

    trackers: tuple[ErrorTracker, ...]
    law: Law
    #: ``(n, d)``: flags for the outcomes that came from a stuck meter.
    is_stuck: Array


def run_trackers(
    trackers: Sequence[ErrorTracker],
    stages: FittedPipeline,
    rows: ModelRows,
    progress: str | None,
) -> Run:
    """Absorb outcomes in the user's units.

    What a bound hides is drawn from the row's forecast. The model's own is stale, so with bounds
    each tracker but the last corrects it, only to draw better values for the next.
    """
    fitted = stages.last.model
    timing = rows.timing
    y = rows.y
    own, inverse_transform = untracked(stages, rows)
    if fitted.transforms:
        check_outcomes(fitted.transforms, fitted.names, inverse_transform, y)

    law = own.law
    updated = []
    for tracker in trackers:
        values = y
        if fitted.transforms:
            values = uncovered(law, inverse_transform, y, timing.time)
        outcomes = Outcomes(given=y, values=values)
        with progress_bar(len(y), progress) as advance:
            tracker, law, is_stuck = tracker.run(timing, own, outcomes)
            advance(len(y))
        updated.append(tracker)
    return Run(tuple(updated), inverse_transform.apply(law), is_stuck)


def _means_without_folds(steps: Pipeline) -> list[str]:
    """The ``cv`` parameters of the additive means that would be judged on their own rows."""
    return [
        f"{prefix}cv"
        for prefix, step in open_parts(steps).items()
        if isinstance(step, MeanGAMRegressor) and step.cv is None
    ]


def _fit_transformers(model: Any, X: Any, y: Any, cross_fits: bool) -> Any:
    """Fit all but the last estimator. Returns what that one is to be fitted to."""
    while isinstance(model, Pipeline):
        if len(model) > 1:
            head = model[:-1]
            folds = _means_without_folds(head) if cross_fits else []
            head.set_params(**dict.fromkeys(folds, N_FOLDS))
            X = head.fit_transform(X, y)
            head.set_params(**dict.fromkeys(folds, None))
            model.steps[:-1] = head.steps
        model = model.steps[-1][1]
    return X


def fit_tracked(
    model: Any,
    X: Any,
    y: Any,
    cadence: Cadence,
    timing: ForecastTimes,
    track: Collection[str],
    n_correctable: int,
    verbose: bool,
) -> tuple[tuple[ErrorTracker, ...], OpenRows, Array]:
    """Fit the model in place, and learn its trackers. The last result flags the absorbed rows."""
    cross_fits = "mean" in track and len(as_frame(X)) >= FEWEST_ROWS_FOR_FOLDS
    transformed = _fit_transformers(model, X, y, cross_fits)
    fit = TrackedFit(final_step(model), transformed, y)

    rows = FittedPipeline(model).complete_rows(X)
    if len(rows) < len(fit.y):
        X = take_rows_of(X, rows)
    timing = timing.take(rows)
    values = fit.y[rows]
    held_out_means = fit.out_of_sample_means[rows]

    # The first row is never open, since the others are placed from it.
    absorbed = np.flatnonzero(any_observed(values))
    n_open = min(n_correctable, len(absorbed) - 1)
    cadence = cadence._replace(n_open=cadence.n_open + n_open)

    # The mean's tracker is learned on a preliminary fit, from out-of-fold errors.
    label = "Tracking" if verbose else None
    with blas_threads(), progress_bar(1, label) as advance:
        stages = FittedPipeline(model)
        inputs = model_rows(stages, X, timing, fit.y[rows])
        preliminary, inverse_transform = untracked(stages, inputs)
        bias = held_out_means - inputs.means
        if stages.last.model.transforms:
            same_scale = np.ones((1, len(preliminary.terms)))
            held_out = preliminary.law.affine(np.nan_to_num(bias), same_scale)
            values = uncovered(held_out, inverse_transform, values, timing.time)

        outcomes = Outcomes(given=fit.y[rows], values=values)
        training = TrackerTraining(cadence, timing, outcomes, track)
        change = training.follow_mean(preliminary, bias)
        advance(1)
    del preliminary, stages, inputs

    # The spread is then fitted to the errors that tracking leaves.
    tracked_means = np.full(fit.y.shape, np.nan)
    is_missing = np.isnan(values)
    tracked_means[rows] = held_out_means + np.where(is_missing, 0, change)
    fit.finish(tracked_means if "mean" in track else None)
    with blas_threads():
        stages = FittedPipeline(model)
        inputs = model_rows(stages, X, timing, fit.y[rows])
        tracker = training.finish(untracked(stages, inputs)[0])

    # The row before the open ones gives the time up to which rows are closed.
    latest = absorbed[-n_open - 1 :]
    no_rows = OpenRows(closed=NEVER, rows=None)
    open_rows = no_rows.keeping(inputs.take(latest), n_open)

    n_trackers = _TRACKERS_WITH_BOUNDS if inverse_transform.has_bounds else 1
    trackers = (tracker,) * n_trackers
    return trackers, open_rows, any_observed(fit.y)
