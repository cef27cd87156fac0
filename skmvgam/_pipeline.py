"""Reach a forecast through scikit-learn's meta-estimators."""

from typing import Any

import numpy as np
from sklearn import pipeline
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from skmvgam._arrays import Array
from skmvgam._estimators.base import Forecaster
from skmvgam._forecasts.base import (
    labelled,
    law_of,
    with_row_labels,
)
from skmvgam._input.frames import index_of
from skmvgam._model.summary import Summary
from skmvgam.distributions import JointDistribution


def unwrap(estimator: Any) -> tuple[list[Any], Any]:
    """The transformers, and the final estimator, inside pipelines, searches and frozen models."""
    if isinstance(estimator, FrozenEstimator):
        return unwrap(estimator.estimator)
    if isinstance(estimator, pipeline.Pipeline):
        steps = []
        for _, step in estimator.steps:
            if step is not None and not isinstance(step, str):
                before, last = unwrap(step)
                steps += [*before, last]
        return steps[:-1], steps[-1] if steps else None
    if hasattr(estimator, "refit") and hasattr(estimator, "scoring"):
        check_is_fitted(estimator)
        if not hasattr(estimator, "best_estimator_"):
            raise ValueError("This search has no best_estimator_ to forecast with: set refit.")
        return unwrap(estimator.best_estimator_)
    return [], estimator


def transform_through(steps: list[Any], X: Any) -> Any:
    for step in steps:
        X = step.transform(X)
    return X


def _no_distribution(estimator: Any) -> TypeError:
    name = type(estimator).__name__
    return TypeError(
        f"{name} forecasts no distribution. To make a joint forecaster of a regressor, use it as "
        f"the mean: skmvgam.MCDCovarianceRegressor(mean={name}(...))."
    )


def require_distribution(estimator: Any) -> None:
    """Refuse, before any fitting, a model that ends in a plain regressor."""
    while isinstance(estimator, pipeline.Pipeline):
        estimator = estimator.steps[-1][1]
    wraps = hasattr(estimator, "refit") or isinstance(
        estimator, TransformedTargetRegressor | FrozenEstimator
    )
    if not wraps and not hasattr(estimator, "predict_dist"):
        raise _no_distribution(estimator)


def final_forecaster(estimator: Any) -> tuple[list[Any], Forecaster]:
    """As `unwrap`, for a model that must end in a fitted skmvgam estimator."""
    steps, last = unwrap(estimator)
    if isinstance(last, TransformedTargetRegressor):
        raise TypeError("Inspect the regressor_ inside a TransformedTargetRegressor instead.")
    if not isinstance(last, Forecaster):
        raise _no_distribution(last)
    check_is_fitted(last)
    return steps, last


def _affine_inverse(transformer: Any, dist: JointDistribution) -> tuple[Array, Array]:
    """The matrix and shift of a target transformer's inverse, found by probing it."""
    d = len(dist.names)
    centre, spread = dist.mean().mean(axis=0), dist.std().max(axis=0) + dist.mean().std(axis=0)
    steps = np.random.default_rng(0).standard_normal((64, d)) * np.geomspace(0.1, 30, 64)[:, None]
    with np.errstate(all="ignore"):
        probes = centre + np.vstack([np.zeros(d), np.eye(d), steps]) * spread
        images = np.asarray(transformer.inverse_transform(probes), dtype=float).reshape(
            len(probes), -1
        )
        moves = images[1 : d + 1] - images[0]
        misses = np.abs(images[0] + steps @ moves - images[d + 1 :])
        allowed = 1e-7 * np.abs(moves).sum(axis=0) + 1e-12 * np.abs(images[0])
        if not (misses <= allowed).all():
            raise ValueError(
                f"The target transform of this TransformedTargetRegressor, "
                f"{type(transformer).__name__}, is not affine, so the forecast does not stay in "
                "its family. Forecast the transformed target, and map quantiles or samples back."
            )
    matrix = (moves / spread[:, None]).T
    return matrix, images[0] - matrix @ centre


def predict_dist(estimator: Any, X: Any) -> JointDistribution:
    """Forecast the joint distribution, through any scikit-learn wrapper.

    Parameters
    ----------
    estimator : fitted estimator
        A skmvgam estimator, alone or inside pipelines, searches, ``FrozenEstimator``, or a
        ``TransformedTargetRegressor`` whose transform is affine.
    X : DataFrame or array-like of shape (n, n_features)
        The covariates.

    Returns
    -------
    JointDistribution
        ``n`` forecasts of ``d`` responses.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skmvgam import MCDCovarianceRegressor, MeanGAMRegressor, predict_dist
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=20, n_regions=2, random_state=0)
    >>> model = make_pipeline(MeanGAMRegressor("s(tod)"), MCDCovarianceRegressor(variance="s(tod)"))
    >>> predict_dist(model.fit(data.X, data.y), data.X[:5])
    <GaussianDistribution: 5 rows of R01, R02>
    """
    steps, last = unwrap(estimator)
    if isinstance(last, TransformedTargetRegressor):
        check_is_fitted(last)
        dist = predict_dist(last.regressor_, transform_through(steps, X))
        matrix, shift = _affine_inverse(last.transformer_, dist)
        dist = labelled(
            law_of(dist).linear(matrix, shift),
            dist.names if len(shift) == len(dist.names) else None,
            None,
        )
    elif hasattr(last, "predict_dist"):
        dist = last.predict_dist(transform_through(steps, X))
    else:
        raise _no_distribution(last)
    return dist if index_of(X) is None else with_row_labels(dist, index_of(X))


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
        """The summary of the last step.

        Returns
        -------
        skmvgam.inspection.Summary
        """
        return final_forecaster(self)[1].summary()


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
