"""Additive models for the means."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import TransformerMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skmvgam._estimators.arguments import FitArguments
from skmvgam._estimators.base import BaseAdditiveRegressor, fitted_model
from skmvgam._estimators.mean_argument import FITTED_TO_ROWS, additive_stage
from skmvgam._input.frames import (
    in_training_order,
    index_of,
    labelled_like,
    output_is_renamed,
    with_columns,
)
from skmvgam._input.responses import read_outcomes, read_weights
from skmvgam._input.splits import Splits
from skmvgam._model.core.fits import Fit
from skmvgam._model.core.fitted_mean import FittedMean
from skmvgam._model.core.observations import Observations
from skmvgam._model.core.problem import Control
from skmvgam._model.core.residuals import training_residuals
from skmvgam._model.covariance.dependence import GaussianDependence
from skmvgam._model.covariance.shrinkage import with_shrinkage
from skmvgam._model.mean.folds import cross_fitting_notes
from skmvgam._model.model import Model
from skmvgam._model.parameters import MEAN
from skmvgam._terms.formula.automatic import MEAN_PREFIX
from skmvgam._terms.formula.syntax import Formula
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import stored


class _MeanFit(NamedTuple):
    """The fitted model, with the means and the rows that ``fit_transform`` needs."""

    model: Model
    mean: FittedMean
    observed: Observations
    splits: Splits


def _check_every_row_is_tested(splits: Splits, n_rows: int) -> None:
    """Refuse splits that would leave a row without an out-of-fold mean."""
    tested = np.concatenate([test for _, test in splits])
    if len(np.unique(tested)) < n_rows:
        raise ValueError(
            "cv must test every row, so that each has an out-of-fold mean. For other "
            "splitters, use mean= and mean_cv= on the covariance estimator."
        )


def _with_constant_covariance(
    observed: Observations, mean: FittedMean, control: Control, shrinks: bool
) -> Model:
    """Return a model of the means, with a constant covariance from their residuals."""
    names = observed.names
    keys = GaussianDependence(names).predictor_keys()
    constants = dict.fromkeys(keys, Formula())
    residuals = training_residuals(observed, mean, names)
    if shrinks:
        residuals = with_shrinkage(residuals, observed.times)

    quiet = replace(control, verbose=False)
    equation_fits, dependence = GaussianDependence.fit(names, residuals, constants, quiet, ())
    return Model.of_residuals(names, (*mean.fits, *equation_fits), dependence)


def _append_means(frame: pd.DataFrame, means: Array, names: tuple[str, ...]) -> pd.DataFrame:
    columns = {MEAN_PREFIX + name: means[:, j] for j, name in enumerate(names)}
    return with_columns(frame, columns)


@stored("MeanGAMRegressor", estimator=True)
class MeanGAMRegressor(TransformerMixin, BaseAdditiveRegressor):
    """One Gaussian additive model for each response, with automatic smoothness.

    As a pipeline step it appends its means to ``X``, for a covariance model to use.

    Parameters
    ----------
    formula : str or dict, default="auto"
        The formula for every response, or ``{response: formula}``.
    cv : "auto", int, splitter or None, default="auto"
        The folds, as ``mean_cv`` in `MCDCovarianceRegressor`. The constant covariance is fitted to
        their errors, and ``fit_transform`` returns their means. With None, both are in-sample.
    shrinkage : {"auto", None}, default="auto"
        As in `MCDCovarianceRegressor`, for the constant covariance.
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
        cv: Any = "auto",
        shrinkage: str | None = "auto",
        handle_unknown: str = "error",
        missing: str = "raise",
        max_iter: int = 200,
        warm_start: bool = False,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.formula = formula
        self.cv = cv
        self.shrinkage = shrinkage
        self.handle_unknown = handle_unknown
        self.missing = missing
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = False
        # `transform` returns a frame.
        tags.transformer_tags.preserves_dtype = []
        return tags

    def _additive_mean(self) -> tuple[Any, Any]:
        """Return the formula and folds that this estimator stands for as another's ``mean``."""
        self._check_settings()
        return self.formula, self.cv

    def _reported(self, model: Model) -> Model:
        """Return the model without its constant covariance, whose fits follow the means'."""
        n_means = len(model.names)
        return replace(model, fits=model.fits[:n_means])

    def _fit(self, data: FitArguments, previous: Sequence[Fit]) -> dict[str, Any]:
        return {"_model": self._fit_means(data, previous).model}

    def _fit_means(self, data: FitArguments, previous: Sequence[Fit]) -> _MeanFit:
        """Fit the means, also in the folds of ``cv``."""
        formulas = data.per_response(self.formula, "formula", MEAN)
        stage = data.mean_source.plan(additive_stage(formulas, self.cv, data))
        observed = data.observations(stage)
        control = self._control(data)
        splits = stage.splits(observed, "cv")
        mean = data.mean_source.fit(lambda: stage.fit(observed, control, previous, splits))
        data.notes += cross_fitting_notes(observed, mean)
        model = _with_constant_covariance(observed, mean, control, data.shrinks)
        return _MeanFit(model, mean, observed, splits)

    def fit_transform(self, X: Any, y: Any, sample_weight: Any = None) -> pd.DataFrame:
        """Fit, and append the means to ``X``: out-of-fold ones, unless ``cv`` is None.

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
        model, mean, observed, splits = self._fit_means(data, self._previous_fits())
        if splits:
            _check_every_row_is_tested(splits, n_rows=len(data.y))

        # Rows that no fit used have no mean yet, so theirs is predicted.
        means = mean.means
        is_unused = np.isnan(means)
        if is_unused.any():
            means = np.where(is_unused, mean.predict(observed), means)

        frame = _append_means(data.columns.frame, means, data.names)
        transformed = labelled_like(frame, X)
        transformed.attrs[FITTED_TO_ROWS] = True
        self._set_fitted(data, {"_model": model})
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
        frame = _append_means(frame, fitted.means(rows), self._model.names)
        return labelled_like(frame, X)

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
        inputs = self._input_names(input_features)
        return np.array([*inputs, *means], dtype=object)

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
        predictions = self.predict(X)
        names = self._model.names
        means = predictions.reshape(-1, len(names))
        n_rows = len(means)
        index = index_of(X)
        outcomes = read_outcomes(y, names, n_rows, index, self._allows_missing())
        weights = read_weights(sample_weight, n_rows, index)

        scores = []
        for j in range(len(names)):
            seen = np.isfinite(outcomes[:, j])
            if seen.any():
                r2 = r2_score(outcomes[seen, j], means[seen, j], sample_weight=weights[seen])
                scores.append(r2)
        return float(np.mean(scores))
