"""Pipelines: scikit-learn's, and one that also forecasts distributions."""

from typing import Any

from sklearn import pipeline

from skmvgam._estimators.base import fitted_model
from skmvgam._estimators.mean_gam import MeanGAMRegressor
from skmvgam._model.summary import Summary, with_earlier_means
from skmvgam._schema import stored
from skmvgam._wrappers.base import Wrapping, final_forecaster, predict_dist, unwrap, wrapped
from skmvgam.distributions import JointDistribution

#: Named here, so that a new parameter in scikit-learn does not change the stored format.
STORED_PARAMETERS = ("steps", "transform_input", "memory", "verbose")


@wrapped.register
def _pipeline(chain: pipeline.Pipeline) -> Wrapping:
    """Wrapped transformers are opened too, so that a mean among them can be inspected."""
    *before, last = [step for _, step in chain.steps if step not in (None, "passthrough")] or [None]
    opened = (unwrap(step) for step in before)
    return Wrapping(last, [each for steps, inner in opened for each in (*steps, inner)])


@stored("Pipeline", estimator=True, only=STORED_PARAMETERS)
class Pipeline(pipeline.Pipeline):
    """A scikit-learn ``Pipeline`` that also has ``predict_dist`` and ``summary``.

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

    def summary(self) -> Summary:
        """The summary of the last step, with the means that an earlier step gave it.

        Returns
        -------
        skmvgam.inspection.Summary
        """
        steps, last = final_forecaster(self)
        summary = last.summary()
        for step in reversed(steps):
            if isinstance(step, MeanGAMRegressor):
                names = [n for n in step.responses_ if fitted_model(last).takes_mean_column(n)]
                summary = with_earlier_means(summary, step.summary(), names)
        return summary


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
