"""Expose one output as a plain regressor, for model-agnostic explainers."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin

from skmvgam._compose.base import forecast
from skmvgam._input.frames import as_frame, has_names
from skmvgam._utils.arrays import Array
from skmvgam.inspection._outputs import Output


class OutputRegressor(RegressorMixin, BaseEstimator):
    """One output of a fitted model's forecast, as an already fitted single-output regressor.

    It works with ``permutation_importance``, ``PartialDependenceDisplay`` and other tools that
    expect ``predict``. As their target, pass the regressor's own predictions.

    Parameters
    ----------
    model : fitted estimator
        Anything that `~skmvgam.predict_dist` can reach. It is never refitted. Of an adaptive
        model, the output is that of the model inside.
    output : tuple, default="mean"
        ``("mean", a)``, ``("std", a)``, ``("var", a)``, ``("cov", a, b)``, ``("corr", a, b)`` or
        ``("quantile", a, q)``.
    aggregate : dict or array-like of shape (k, d), default=None
        Aggregate first; ``output`` then names aggregates. See `JointDistribution.aggregate`.

    Examples
    --------
    >>> from sklearn.inspection import permutation_importance
    >>> from skmvgam import MCDCovarianceRegressor
    >>> from skmvgam.datasets import make_net_demand
    >>> from skmvgam.inspection import OutputRegressor
    >>> data = make_net_demand(n_days=30, n_regions=2, random_state=0)
    >>> X = data.X[["dow", "tod", "n2ex"]]
    >>> model = MCDCovarianceRegressor("s(tod)", variance="dow").fit(X, data.y)
    >>> risk = OutputRegressor(model, output=("std", "R01"))
    >>> result = permutation_importance(risk, X, risk.predict(X), random_state=0)
    >>> X.columns[result.importances_mean.argmax()]
    'dow'
    """

    def __init__(self, model: Any, *, output: Any = "mean", aggregate: Any = None) -> None:
        self.model = model
        self.output = output
        self.aggregate = aggregate

    def __sklearn_clone__(self) -> Self:
        return type(self)(self.model, output=self.output, aggregate=self.aggregate)

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def fit(self, X: Any = None, y: Any = None) -> Self:
        """Do nothing: the model is already fitted.

        Parameters
        ----------
        X, y : None
            Ignored.

        Returns
        -------
        self
        """
        return self

    def predict(self, X: Any) -> Array:
        """The output in each row.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The covariates. An array's columns are taken to be the training columns.

        Returns
        -------
        ndarray of shape (n,)
        """
        names = getattr(self.model, "feature_names_in_", None)
        if not has_names(X) and names is not None and np.shape(X)[-1] == len(names):
            X = as_frame(np.atleast_2d(X)).set_axis(names, axis=1).infer_objects()
        dist = forecast(self.model, X, tracked=False)
        if self.aggregate is not None:
            dist = dist.aggregate(self.aggregate)
        return Output.read(self.output, dist.names).of(dist)
