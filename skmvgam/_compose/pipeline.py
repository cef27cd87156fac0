"""Pipelines: scikit-learn's, and one that also forecasts distributions."""

from collections.abc import Callable
from typing import Any, Self

from sklearn import pipeline
from sklearn.utils.metaestimators import available_if

from skmvgam._compose.base import (
    Wrapping,
    predict_dist,
    transform_through,
    unwrap,
    unwrap_additive,
    wrapped,
)
from skmvgam._estimators.base import fitted_model
from skmvgam._estimators.mean_gam import MeanGAMRegressor
from skmvgam._model.reporting.summary import Summary, with_earlier_means
from skmvgam._utils.schema import stored
from skmvgam.distributions import JointDistribution

#: Named here, so that a new parameter in scikit-learn does not change the stored format.
STORED_PARAMETERS = ("steps", "transform_input", "memory", "verbose")


@wrapped.register
def _pipeline(chain: pipeline.Pipeline) -> Wrapping:
    """Wrapped transformers are opened too, so that a mean among them can be inspected."""
    *before, last = [step for _, step in chain.steps if step not in (None, "passthrough")] or [None]
    opened = (unwrap(step) for step in before)
    return Wrapping(last, [each for steps, inner in opened for each in (*steps, inner)])


def summary_of(model: Any) -> Summary:
    """That of the last estimator, with what earlier steps and wrappers add."""
    steps, last = unwrap_additive(model)
    summary = last.summary()
    for step in reversed(steps):
        if isinstance(step, MeanGAMRegressor):
            names = [n for n in step.responses_ if fitted_model(last).takes_mean_column(n)]
            summary = with_earlier_means(summary, step.summary(), names)
    while (wrapping := wrapped(model)) is not None:
        summary.notes, model = [*wrapping.notes(), *summary.notes], wrapping.estimator
    return summary


def _last_step_has(method: str) -> Callable[[Any], bool]:
    return lambda chain: hasattr(chain.steps[-1][1], method)


@stored("Pipeline", estimator=True, only=STORED_PARAMETERS)
class Pipeline(pipeline.Pipeline):
    """A scikit-learn ``Pipeline`` that also has ``predict_dist`` and ``summary``.

    If it ends in an `AdaptiveRegressor`, it has ``update`` and ``replay`` too.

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

    def predict_dist(self, X: Any) -> JointDistribution:
        """Transform ``X``, and forecast the joint distribution.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The covariates.

        Returns
        -------
        JointDistribution
        """
        return predict_dist(self, X)

    @available_if(_last_step_has("update"))
    def update(self, X: Any, y: Any) -> Self:
        """Transform ``X``, and let an `AdaptiveRegressor` at the end absorb the outcomes.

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
        self[-1].update(transform_through(_pipeline(self).steps, X), y)
        return self

    @available_if(_last_step_has("replay"))
    def replay(self, X: Any, y: Any) -> JointDistribution:
        """Transform ``X``, and forecast each row as an `AdaptiveRegressor` at the end would have.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The covariates of later rows.
        y : DataFrame or array-like of shape (n,) or (n, d)
            Their outcomes, with NaN where there is none.

        Returns
        -------
        JointDistribution
        """
        return self[-1].replay(transform_through(_pipeline(self).steps, X), y)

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
    return Pipeline(pipeline.make_pipeline(*steps).steps, memory=memory, verbose=verbose)
