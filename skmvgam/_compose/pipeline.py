"""Pipelines: scikit-learn's, and one that also forecasts distributions."""

from collections.abc import Callable
from typing import Any, Self

from sklearn import pipeline
from sklearn.utils.metaestimators import available_if

from skmvgam._compose.base import (
    Wrapping,
    forecast,
    layers,
    predict_dist,
    transform_through,
    unwrap,
    unwrap_additive,
    wrapped,
)
from skmvgam._compose.rows import with_times_for
from skmvgam._estimators.base import fitted_model
from skmvgam._estimators.mean_gam import MeanGAMRegressor
from skmvgam._input.frames import as_frame
from skmvgam._input.time.ensemble import split_members
from skmvgam._input.time.finding import TakesTimes
from skmvgam._model.reporting.summary import Summary, with_earlier_means
from skmvgam._utils.schema import stored
from skmvgam.distributions import JointDistribution, PathDistribution

#: Named here, so that a new parameter in scikit-learn does not change the stored format.
STORED_PARAMETERS = ("steps", "transform_input", "memory", "verbose")


@wrapped.register
def _pipeline(chain: pipeline.Pipeline) -> Wrapping:
    """Describe a pipeline as its last active step, with the others as its transformers."""
    active = [step for _, step in chain.steps if step not in (None, "passthrough")]
    if not active:
        return Wrapping(None, [])
    *earlier, last = active

    # Wrapped transformers are opened too, so that a mean among them can be inspected.
    transformers = []
    for step in earlier:
        inner_steps, inner = unwrap(step)
        transformers += inner_steps
        transformers.append(inner)
    return Wrapping(last, transformers)


def summary_of(model: Any) -> Summary:
    """Return the last estimator's summary, with what earlier steps and wrappers add to it."""
    _, last = unwrap(model)
    if hasattr(last, "predict_paths"):
        return last.summary()
    steps, last = unwrap_additive(model)
    summary = last.summary()

    for step in reversed(steps):
        if isinstance(step, MeanGAMRegressor):
            fitted = fitted_model(last)
            taken = [name for name in step.responses_ if fitted.takes_mean_column(name)]
            summary = with_earlier_means(summary, step.summary(), taken)

    for wrapping in layers(model):
        summary.notes = [*wrapping.notes(), *summary.notes]
    return summary


def _takes_times(chain: Any) -> bool:
    return isinstance(chain[-1], TakesTimes)


def _last_step_has(method: str) -> Callable[[Any], bool]:
    def check(chain: Any) -> bool:
        _, last = chain.steps[-1]
        return hasattr(last, method)

    return check


@stored("Pipeline", estimator=True, only=STORED_PARAMETERS)
class Pipeline(pipeline.Pipeline):
    """A scikit-learn ``Pipeline`` that also has ``predict_dist`` and ``summary``.

    If it ends in a `Forecaster` or an `AdaptiveRegressor`, it has ``update`` and ``replay`` too,
    and that step gets the rows' times even after a transformer that returns arrays.

    Parameters
    ----------
    steps : list of (str, estimator)
        Transformers, and last a skmvgam estimator.
    transform_input : list of str, default=None
        As in scikit-learn.
    memory : str or joblib.Memory, default=None
        Where to cache fitted transformers, such as the mean.
    verbose : bool, default=False
        Print each step's time.

    Examples
    --------
    >>> from skmvgam import MCDCovarianceRegressor, MeanGAMRegressor, Pipeline
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=20, n_regions=2, random_state=0)
    >>> mean, spread = MeanGAMRegressor("s(tod)"), MCDCovarianceRegressor(variance="1")
    >>> Pipeline([("mean", mean), ("cov", spread)]).fit(data.X, data.y).n_features_in_
    22
    """

    def _fit(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        """scikit-learn fits the transformers here, and gives the result to the last step."""
        transformed = super()._fit(X, *args, **kwargs)
        return with_times_for(self[-1], transformed, X)

    def _for_last_step(self, X: Any) -> Any:
        transformed = transform_through(_pipeline(self).steps, X)
        return with_times_for(self[-1], transformed, X)

    def _with_members(self, X: Any, ensemble: Any) -> tuple[Any, dict[str, Any]]:
        """An ensemble's labels go round the transformers, which have not been fitted to them."""
        X, members = split_members(X, ensemble)
        return self._for_last_step(X), {} if members is None else {"ensemble": members}

    @available_if(_last_step_has("predict"))
    def predict(self, X: Any, **params: Any) -> Any:
        """Transform ``X``, and make the last step's point forecast.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The covariates.
        **params
            Further arguments, as in scikit-learn.

        Returns
        -------
        ndarray of shape (n,) or (n, d)
        """
        if not _takes_times(self):
            return super().predict(X, **params)
        X, members = self._with_members(X, params.pop("ensemble", None))
        return self[-1].predict(X, **members, **params)

    @available_if(_last_step_has("score"))
    def score(self, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> float:
        """Transform ``X``, and return the last step's score.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The covariates.
        y : DataFrame or array-like of shape (n,) or (n, d)
            The outcomes.
        sample_weight : array-like of shape (n,), default=None
            Weights for the average.
        **params
            Further arguments, as in scikit-learn.

        Returns
        -------
        float
        """
        if not _takes_times(self) or params:
            return super().score(X, y, sample_weight, **params)
        return self[-1].score(self._for_last_step(X), y, sample_weight)

    def predict_dist(self, X: Any, *, ensemble: Any = None) -> JointDistribution:
        """Transform ``X``, and forecast the joint distribution.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The covariates.
        ensemble : str, default=None
            As in `Forecaster.predict_dist`. No other estimator takes it.

        Returns
        -------
        JointDistribution
        """
        if ensemble is None:
            return predict_dist(self, X)
        X, members = self._with_members(X, ensemble)
        return self[-1].predict_dist(X, **members)

    @available_if(_last_step_has("update"))
    def update(self, X: Any, y: Any) -> Self:
        """Transform ``X``, and let the last step absorb the outcomes.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The covariates of later rows.
        y : DataFrame or array-like of shape (n,) or (n, d)
            Their outcomes, with NaN where there is none.

        Returns
        -------
        self
        """
        # Transformers refuse a table that has no rows.
        if X is not None and len(as_frame(X)):
            X = self._for_last_step(X)
        self[-1].update(X, y)
        return self

    @available_if(_last_step_has("replay"))
    def replay(self, X: Any, y: Any, origins: Any = None) -> JointDistribution:
        """Transform ``X``, and forecast each row as the last step would have at the time.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The covariates of later rows.
        y : DataFrame or array-like of shape (n,) or (n, d)
            Their outcomes, with NaN where there is none.
        origins : Schedule, str or list of times, default=None
            As in `Forecaster.replay`. No other estimator takes them.

        Returns
        -------
        JointDistribution
        """
        if origins is None:
            return forecast(self, X, y)
        return self[-1].replay(self._for_last_step(X), y, origins=origins)

    @available_if(_last_step_has("predict_paths"))
    def predict_paths(self, X: Any, *, ensemble: Any = None) -> PathDistribution:
        """Transform ``X``, and let a `Forecaster` at the end forecast all the rows together.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The covariates.
        ensemble : str, default=None
            As in `Forecaster.predict_dist`. No other estimator takes it.

        Returns
        -------
        PathDistribution
        """
        X, members = self._with_members(X, ensemble)
        return self[-1].predict_paths(X, **members)

    def summary(self) -> Summary:
        """The summary of the last step, with the means that an earlier step gave it.

        Returns
        -------
        skmvgam.inspection.Summary
        """
        return summary_of(self)


def make_pipeline(*steps: Any, memory: Any = None, verbose: bool = False) -> Pipeline:
    """Build a `Pipeline`, naming each step after its class.

    Parameters
    ----------
    *steps : estimators
        Transformers, and last a skmvgam estimator.
    memory : str or joblib.Memory, default=None
        Where to cache fitted transformers, such as the mean.
    verbose : bool, default=False
        Print each step's time.

    Returns
    -------
    Pipeline

    Examples
    --------
    >>> from skmvgam import MCDCovarianceRegressor, MeanGAMRegressor, make_pipeline
    >>> list(make_pipeline(MeanGAMRegressor(), MCDCovarianceRegressor()).named_steps)
    ['meangamregressor', 'mcdcovarianceregressor']
    """
    named_steps = pipeline.make_pipeline(*steps).steps
    return Pipeline(named_steps, memory=memory, verbose=verbose)
