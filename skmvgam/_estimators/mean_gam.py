"""Additive models for the means."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import TransformerMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skmvgam._estimators.arguments import FitArguments
from skmvgam._estimators.base import BaseAdditiveRegressor, fitted_model
from skmvgam._estimators.mean_argument import FITTED_TO_ROWS
from skmvgam._input.frames import (
    in_training_order,
    index_of,
    labelled_like,
    output_is_renamed,
    with_columns,
)
from skmvgam._input.responses import read_outcomes, read_weights
from skmvgam._model.core.fits import Fit
from skmvgam._model.core.fitted_mean import FittedMean
from skmvgam._model.core.observations import Observations
from skmvgam._model.core.residuals import training_residuals
from skmvgam._model.covariance.dependence import GaussianDependence
from skmvgam._model.mean.folds import cross_fitting_notes
from skmvgam._model.mean.stage import MeanStage
from skmvgam._model.model import Model
from skmvgam._model.parameters import MEAN
from skmvgam._terms.formula.automatic import MEAN_PREFIX
from skmvgam._terms.formula.syntax import Formula
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import stored


@stored("MeanGAMRegressor", estimator=True)
class MeanGAMRegressor(TransformerMixin, BaseAdditiveRegressor):
    """One Gaussian additive model for each response, with automatic smoothness.

    As a pipeline step it appends its means to ``X``, for a covariance model to use.

    Parameters
    ----------
    formula : str or dict, default="auto"
        The formula for every response, or ``{response: formula}``.
    cv : int, splitter or None, default=None
        With folds, ``fit_transform`` returns out-of-fold means. An int gives folds by time,
        as ``mean_cv`` does in `MCDCovarianceRegressor`.
    handle_unknown : {"error", "ignore"}, default="error"
        ``"ignore"`` gives a factor level that was not seen in training the average effect.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` fits each response on the rows where it and its covariates are observed.
    max_iter : int, default=200
        The most Newton steps for one mean.
    warm_start : bool, default=False
        Start from the last fit's smoothing parameters and coefficients.
    n_jobs : int, default=None
        The number of joblib workers.
    verbose : int, default=0
        Show progress bars.

    Attributes
    ----------
    responses_ : list of str
        The responses' names.
    edf_ : ndarray of shape (d,)
        Each mean's effective degrees of freedom.
    n_dropped_ : ndarray of shape (d,)
        How many rows each response's fit left out.
    converged_ : bool
        Whether every fit converged.
    n_iter_ : int
        The most Newton steps that a fit took.
    n_features_in_ : int
        The number of columns of ``X``.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if they are all text.

    Notes
    -----
    The coefficients ``b`` minimise ``|y - X b|² + sum_m lambda_m b' S_m b``, where ``S_m`` measures
    a smooth's roughness. Each ``lambda_m`` is chosen by restricted maximum likelihood.

    References
    ----------
    Wood (2017), "Generalized Additive Models: An Introduction with R", second edition, CRC Press.

    Wood and Fasiolo (2017), "A generalized Fellner-Schall method for smoothing parameter
    optimization", Biometrics 73(4), 1071-1081.

    Examples
    --------
    >>> from skmvgam import MeanGAMRegressor
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=30, n_regions=2, random_state=0)
    >>> model = MeanGAMRegressor("dow + s(tod, k=20) + s(temp_{y})").fit(data.X, data.y)
    >>> model.predict(data.X).shape
    (1440, 2)
    >>> list(model.transform(data.X).columns[-2:])
    ['mean__R01', 'mean__R02']
    """

    def __init__(
        self,
        formula: Any = "auto",
        *,
        cv: Any = None,
        handle_unknown: str = "error",
        missing: str = "raise",
        max_iter: int = 200,
        warm_start: bool = False,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.formula = formula
        self.cv = cv
        self.handle_unknown = handle_unknown
        self.missing = missing
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = False
        tags.transformer_tags.preserves_dtype = []  # it returns a frame
        return tags

    def _additive_mean(self) -> tuple[Any, Any]:
        """What this estimator stands for when it is another's ``mean``."""
        self._check_settings()
        return self.formula, self.cv

    def _reported(self, model: Model) -> Model:
        return replace(model, fits=model.fits[: len(model.names)])

    def _fit(self, data: FitArguments, previous: Sequence[Fit]) -> dict[str, Any]:
        return {"_model": self._fit_means(data, None, previous)[0]}

    def _fit_means(
        self, data: FitArguments, cv: Any, previous: Sequence[Fit]
    ) -> tuple[Model, FittedMean, Observations]:
        stage = MeanStage(data.per_response(self.formula, "formula", MEAN), cv=cv)
        stage = data.mean_source.plan(stage)
        observed, control = data.observations(stage), self._control()
        splits = stage.splits(observed, "cv")
        if splits and len(np.unique(np.concatenate([test for _, test in splits]))) < len(data.y):
            raise ValueError(
                "cv must test every row, so that each has an out-of-fold mean. For other "
                "splitters, use mean= and mean_cv= on the covariance estimator."
            )
        mean = data.mean_source.fit(lambda: stage.fit(observed, control, previous, splits))
        data.notes += cross_fitting_notes(observed, mean)
        constant = dict.fromkeys(GaussianDependence(data.names).predictor_keys(), Formula())
        residuals, quiet = (
            training_residuals(observed, replace(mean, out_of_fold=None), data.names),
            replace(control, verbose=False),
        )
        equations, dependence = GaussianDependence.fit(data.names, residuals, constant, quiet, ())
        return Model.of_residuals(data.names, (*mean.fits, *equations), dependence), mean, observed

    def fit_transform(self, X: Any, y: Any, sample_weight: Any = None) -> pd.DataFrame:
        """Fit, and append the means to ``X``: out-of-fold ones if ``cv`` is set.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The covariates.
        y : DataFrame or array-like of shape (n,) or (n, d)
            The responses.
        sample_weight : array-like of shape (n,), default=None
            Frequency weights.

        Returns
        -------
        DataFrame of shape (n, n_features + d)
            With ``missing="drop"``, a mean is NaN where one of its covariates is.
        """
        data = self._read_training(X, y, sample_weight)
        model, mean, observed = self._fit_means(data, self.cv, self._previous())
        means = mean.means
        if np.isnan(means).any():  # rows that no fit used
            means = np.where(np.isnan(means), mean.predict(observed), means)
        transformed = labelled_like(_append(data.columns.frame, means, data.names), X)
        transformed.attrs[FITTED_TO_ROWS] = True
        self._adopt(data, {"_model": model})
        return transformed

    def transform(self, X: Any) -> pd.DataFrame:
        """Append one column ``mean__<response>`` for each response.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The covariates.

        Returns
        -------
        DataFrame of shape (n, n_features + d)
        """
        fitted = fitted_model(self)
        rows = fitted.read(X)
        frame = in_training_order(rows.frame, self._layout.columns, output_is_renamed(self))
        return labelled_like(_append(frame, fitted.means(rows), self._model.names), X)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the columns that ``transform`` returns.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Names for the input's columns.

        Returns
        -------
        ndarray of shape (n_features + d,)
        """
        check_is_fitted(self)
        means = [MEAN_PREFIX + name for name in self._model.names]
        return np.array([*self._input_names(input_features), *means], dtype=object)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², averaged over the responses.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The covariates.
        y : DataFrame or array-like of shape (n,) or (n, d)
            The outcomes. With ``missing="drop"``, those observed are scored.
        sample_weight : array-like of shape (n,), default=None
            Weights for the rows.

        Returns
        -------
        float
        """
        means = self.predict(X).reshape(-1, len(self._model.names))
        outcomes = read_outcomes(
            y, self._model.names, len(means), index_of(X), self._allows_missing()
        )
        weights = read_weights(sample_weight, len(means), index_of(X))
        scores = [
            r2_score(outcomes[seen, j], means[seen, j], sample_weight=weights[seen])
            for j, seen in enumerate(np.isfinite(outcomes).T)
            if seen.any()
        ]
        return float(np.mean(scores))


def _append(frame: pd.DataFrame, means: Array, names: tuple[str, ...]) -> pd.DataFrame:
    return with_columns(frame, {MEAN_PREFIX + name: means[:, j] for j, name in enumerate(names)})
