"""What the four estimators share."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skmvgam._arrays import Array, average_rows
from skmvgam._estimators.mean_stage import predict_regressors
from skmvgam._estimators.training import Training
from skmvgam._forecasts.base import (
    law_of,
    outcomes_for,
    with_row_labels,
)
from skmvgam._input.frames import Columns, as_frame, has_names, index_of
from skmvgam._input.names import listing, suggestion
from skmvgam._input.parameters import check_choice, check_integer, is_integer
from skmvgam._input.responses import read_weights
from skmvgam._input.table import Table
from skmvgam._model.blocks import Block, Control
from skmvgam._model.model import Model
from skmvgam._model.summary import Summary
from skmvgam._parallel import blas_threads
from skmvgam.distributions import JointDistribution


@dataclass(frozen=True)
class Layout:
    """What the training data looked like."""

    columns: tuple[str, ...]
    named: bool  # whether X had column names
    flat: bool  # whether y had one dimension
    n_rows: int  # of positive weight


class Forecaster(RegressorMixin, BaseEstimator):
    """Subclasses implement ``_fit``, which returns the fitted attributes without setting them."""

    handle_unknown: str
    missing: str
    max_iter: int
    warm_start: bool
    n_jobs: int | None
    verbose: int

    _model: Model
    _layout: Layout
    _notes: tuple[str, ...]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.regressor_tags.poor_score = True  # `score` is a log density, not R^2
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. If this fails, the estimator is left as it was.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The covariates. Only the columns that the formulas name are read.
        y : DataFrame or array-like of shape (n,) or (n, d)
            The responses. A frame's column names name them.
        sample_weight : array-like of shape (n,), default=None
            Frequency weights: a weight of two is a row that occurs twice. Weights that average
            less than one are first scaled to average one.

        Returns
        -------
        self
        """
        data = self._read_training(X, y, sample_weight)
        self._adopt(data, self._fit(data))
        return self

    def _fit(self, data: Training) -> dict[str, Any]:
        raise NotImplementedError

    def _allows_missing(self) -> bool:
        return self.missing == "drop"

    def _ignores_unknown(self) -> bool:
        return self.handle_unknown == "ignore"

    def _check_settings(self) -> None:
        check_choice("handle_unknown", self.handle_unknown, ("error", "ignore"))
        check_choice("missing", self.missing, ("raise", "drop"))
        check_choice("warm_start", self.warm_start, (False, True))
        if self.n_jobs is not None and (not is_integer(self.n_jobs) or self.n_jobs == 0):
            raise ValueError(f"n_jobs must be None or a non-zero integer; got {self.n_jobs!r}.")

    def _read_training(self, X: Any, y: Any, sample_weight: Any) -> Training:
        self._check_settings()
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        return Training(X, y, sample_weight, self._allows_missing())

    def _control(self) -> Control:
        check_integer("max_iter", self.max_iter, 1)
        return Control(max_iter=self.max_iter, n_jobs=self.n_jobs, verbose=bool(self.verbose))

    def _previous(self) -> tuple[Block, ...]:
        return self._model.blocks if self.warm_start and hasattr(self, "_model") else ()

    def _adopt(self, data: Training, attributes: dict[str, Any], warn: bool = True) -> None:
        """Warn, and only then become fitted, all at once."""
        model: Model = attributes["_model"]
        notes = tuple(dict.fromkeys([*data.notes, *(n for b in model.blocks for n in b.notes)]))
        failed = [r for b in model.blocks if not b.solution.converged for r in b.responses()]
        for note in notes if warn else ():
            warnings.warn(note, UserWarning, stacklevel=3)
        if failed and warn:
            message = (
                f"The fit did not converge for {listing(dict.fromkeys(failed))}. "
                "Simplify the formulas, or raise max_iter."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        layout = Layout(
            tuple(data.columns.names), data.named, data.flat, int((data.weights > 0).sum())
        )
        edf, dropped = dict.fromkeys(model.names, 0.0), dict.fromkeys(model.names, 0)
        for block, component, at in self._reported(model).components():
            response = component.key.response
            edf[response] += block.solution.edf[at].sum()
            if "tail" not in component.key.parameter:
                dropped[response] = max(dropped[response], layout.n_rows - block.n_rows)
        fitted = {
            "_layout": layout,
            "_notes": notes,
            "responses_": list(model.names),
            "n_features_in_": len(layout.columns),
            "edf_": np.array(list(edf.values())),
            "n_dropped_": np.array(list(dropped.values())),
            "n_iter_": max(block.solution.n_iter for block in model.blocks),
            "converged_": not failed,
        }
        if data.named and all(isinstance(label, str) for label in data.columns.frame.columns):
            fitted["feature_names_in_"] = np.array(layout.columns, dtype=object)
        unfitted = {k: v for k, v in vars(self).items() if not k.endswith("_") or k.startswith("_")}
        self.__dict__ = unfitted | fitted | attributes

    def _reported(self, model: Model) -> Model:
        """The part of the model that ``edf_`` and ``summary`` describe."""
        return model

    def _frame(self, X: Any) -> pd.DataFrame:
        """New rows, with columns named as in training. Without names, they go by position."""
        check_is_fitted(self)
        frame, layout = as_frame(X), self._layout
        if has_names(X) and (layout.named or set(frame.columns) & set(layout.columns)):
            return frame
        if frame.shape[1] != len(layout.columns):
            raise ValueError(
                f"X has {frame.shape[1]} features, but {type(self).__name__} is expecting "
                f"{len(layout.columns)} features as input."
            )
        if hasattr(self, "feature_names_in_") or has_names(X):
            message = (
                f"Only one of X and the data that {type(self).__name__} was fitted on has feature "
                "names, so columns are matched by position."
            )
            warnings.warn(message, UserWarning, stacklevel=4)
        return frame.set_axis(list(layout.columns), axis=1)

    def _input_names(self, input_features: Any) -> list[str]:
        """The argument of ``get_feature_names_out``, checked against the training columns."""
        if input_features is None:
            return list(self._layout.columns)
        if hasattr(self, "feature_names_in_") and tuple(input_features) != self._layout.columns:
            raise ValueError("input_features is not equal to feature_names_in_.")
        if len(input_features) != len(self._layout.columns):
            raise ValueError(
                f"input_features should have length equal to {len(self._layout.columns)}."
            )
        return list(input_features)

    def _table(self, frame: pd.DataFrame) -> Table:
        columns, names = Columns(frame), self._model.columns()
        if not len(frame):
            raise ValueError("X has no rows (0 samples) to predict.")
        for name in names:
            if name not in columns:
                unused = [other for other in columns.names if other not in names]
                advice = suggestion(name, unused) if unused else ""
                raise ValueError(
                    f"X has no column {name!r}, which the model uses. {advice}".strip()
                )
        advice = "Prediction never drops rows: fill them in, or leave those rows out."
        return Table.read(columns, names, advice=advice, ignore_unknown=self._ignores_unknown())

    def _means(self, X: Any, frame: pd.DataFrame, table: Table) -> Array:
        regressors = getattr(self, "mean_estimators_", None)
        if not regressors:
            return self._model.means(self._model.predictors(table, mean=True), len(table))
        columns, trained = Columns(frame), list(self._layout.columns)
        if self._layout.named and columns.names != trained and all(n in columns for n in trained):
            X = frame.iloc[:, [columns.position(name) for name in trained]]
        return predict_regressors(regressors, X)

    def predict(self, X: Any) -> Array:
        """Forecast the mean.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The covariates.

        Returns
        -------
        ndarray of shape (n,) or (n, d)
            Shaped like the ``y`` of ``fit``.
        """
        frame = self._frame(X)
        if self._model.marginal is None:
            with blas_threads():
                means = self._means(X, frame, self._table(frame))
        else:
            means = self._forecast(X, frame).mean()
        return means[:, 0] if self._layout.flat else means

    def _forecast(self, X: Any, frame: pd.DataFrame) -> JointDistribution:
        table = self._table(frame)
        with blas_threads():
            eta, means = self._model.predictors(table, mean=False), self._means(X, frame, table)
            return with_row_labels(self._model.distribution(eta, means), index_of(X))

    def predict_dist(self, X: Any) -> JointDistribution:
        """Forecast the joint distribution.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The covariates.

        Returns
        -------
        JointDistribution
            ``n`` forecasts of ``d`` responses, in the order of ``y``.
        """
        return self._forecast(X, self._frame(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The mean log density of ``y``. Larger is better.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The covariates.
        y : DataFrame or array-like of shape (n,) or (n, d)
            The outcomes. With ``missing="drop"``, those observed are scored.
        sample_weight : array-like of shape (n,), default=None
            Weights for the average.

        Returns
        -------
        float
        """
        dist = self.predict_dist(X)
        weights = read_weights(sample_weight, len(dist), index_of(X))
        outcomes = outcomes_for(dist, y, self._allows_missing())
        return average_rows(law_of(dist).observed_logpdf(outcomes), weights)

    def summary(self) -> Summary:
        """Describe the fit: terms, degrees of freedom, coefficients, convergence and checks.

        Returns
        -------
        skmvgam.inspection.Summary
        """
        check_is_fitted(self)
        model, n_rows = self._model, self._layout.n_rows
        title = f"{type(self).__name__}: {len(model.names)} response(s), {n_rows} rows"
        facts = [] if model.df is None else [f"Student-t with {model.df:.4g} degrees of freedom."]
        if model.marginal is not None:
            facts.append(f"{model.marginal} margins; variance and dependence describe the copula.")
        if regressors := getattr(self, "mean_estimators_", None):
            facts.append(f"The mean is a {type(regressors[0]).__name__}.")
        return Summary(title, self._reported(model), n_rows, [*facts, *self._notes])
