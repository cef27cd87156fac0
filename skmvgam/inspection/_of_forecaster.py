"""The additive models inside a forecaster, in the form that `ale` and `partial_effect` take."""

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skmvgam._estimators.base import BaseAdditiveRegressor, fitted_model, with_model
from skmvgam._forecaster.composition import reach_forecaster
from skmvgam._forecaster.data.calendar import frame_of, own_columns
from skmvgam._forecaster.data.covariates import SMOOTHED
from skmvgam._forecaster.live import LiveForecaster
from skmvgam._forecaster.model.series_mean import AdditiveMean, RegressorMean
from skmvgam._input.names import listing, position_of
from skmvgam._model.core.transforms import ResponseTransform
from skmvgam.inspection._outputs import Output


def _additive_mean(live: LiveForecaster, j: int) -> BaseAdditiveRegressor:
    mean = live.mean_model.whole_means[j]
    if not isinstance(mean, AdditiveMean):
        kind = type(mean.estimator).__name__ if isinstance(mean, RegressorMean) else "constant"
        raise TypeError(f"The mean is a {kind}, which has no additive terms.")
    return mean.estimator


def models_of_series(model: Any, response: Any) -> list[BaseAdditiveRegressor]:
    """Return the estimators of one series: its mean, if that is additive, and its margin."""
    live, _ = reach_forecaster(model, None, "partial_effect")
    names = live.layout.names
    if response is None and len(names) > 1:
        raise ValueError(f"Name the series with response=: one of {listing(names)}.")
    j = 0 if response is None else position_of(response, names)
    mean = live.mean_model.whole_means[j]
    margin = live.model.spread.margins[j]
    return [mean.estimator, margin] if isinstance(mean, AdditiveMean) else [margin]


def _with_running_means(frame: pd.DataFrame, feature: str, sign: int) -> pd.DataFrame:
    """Add the feature to its running means, or with a negative sign take it from them."""
    running = [feature + ending for ending in SMOOTHED if feature + ending in frame]
    return frame.assign(**{name: frame[name] + sign * frame[feature] for name in running})


def for_lasting_change(model: Any, X: Any, feature: Any, output: Any) -> tuple[Any, pd.DataFrame]:
    """Return one series' mean as a model, and its rows, in which a feature takes its past along."""
    live, X = reach_forecaster(model, X, "ale")
    mean_model = live.mean_model
    wanted = Output.read(output, mean_model.names)
    if wanted.kind != "mean":
        raise ValueError(
            "A Forecaster's spread follows its recent errors, so ale takes only its means. For the "
            'rest, use partial_effect with parameter="scale".'
        )
    j = mean_model.names.index(wanted.responses[0])
    estimator = _additive_mean(live, j)
    warp = ResponseTransform(mean_model.transforms[j].warp)
    if not warp.is_plain:
        estimator = with_model(
            estimator, replace(fitted_model(estimator).model, transforms=(warp,))
        )

    wide, _ = live.layout.read(X, None)
    if wide is None:
        raise ValueError("X has no rows to average over.")
    frame = frame_of(own_columns(live.columns_of(wide), mean_model.names)[j])
    unused = wide.values.drop(columns=wide.values.columns.intersection(frame.columns))
    frame = pd.concat([unused.reset_index(drop=True), frame], axis=1)
    add_back = FunctionTransformer(partial(_with_running_means, feature=str(feature), sign=1))
    return make_pipeline(add_back, estimator), _with_running_means(frame, str(feature), sign=-1)
