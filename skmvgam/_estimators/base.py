"""What the four estimators share."""

import warnings
from collections.abc import Sequence
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skmvgam._distributions.public.base import labelled, law_of, point_forecast
from skmvgam._distributions.public.labels import outcomes_for
from skmvgam._estimators.arguments import FitArguments
from skmvgam._estimators.fitted import FittedModel, Layout
from skmvgam._input.frames import Columns, index_of
from skmvgam._input.names import listing
from skmvgam._input.parameters import check_choice, check_integer, is_integer
from skmvgam._input.responses import read_weights
from skmvgam._model.core.fits import Fit
from skmvgam._model.core.problem import Control
from skmvgam._model.model import Model
from skmvgam._model.reporting.summary import Summary
from skmvgam._terms.formula.automatic import MEAN_PREFIX
from skmvgam._utils.arrays import Array, average_rows
from skmvgam._utils.parallel import blas_threads
from skmvgam._utils.schema import OPTIONAL, Shape, floats, require
from skmvgam.distributions import JointDistribution


class BaseAdditiveRegressor(RegressorMixin, BaseEstimator):
    """Subclasses implement ``_fit``, which returns the fitted attributes without setting them."""

    handle_unknown: str
    missing: str
    max_iter: int
    warm_start: bool
    n_jobs: int | None
    verbose: int

    # What fitting sets, and a file stores.
    _model: Model
    _layout: Layout
    _notes: tuple[str, ...]
    responses_: list[str]
    edf_: Annotated[Array, floats("d", finite=False)]
    n_dropped_: Annotated[Array, Shape("i", ("d",))]
    n_iter_: int
    converged_: bool
    n_features_in_: int
    feature_names_in_: Annotated[Array, Shape("O", ("features",)), OPTIONAL]

    def _check_stored(self) -> None:
        names, columns = list(self._model.names), self._layout.columns
        require(self.responses_ == names and len(self.edf_) == len(names), "the responses differ")
        require(self.n_features_in_ == len(columns), "the numbers of columns differ")
        require(tuple(getattr(self, "feature_names_in_", columns)) == columns, "the columns differ")
        known = Columns(pd.DataFrame(columns=[*columns, *(MEAN_PREFIX + n for n in names)]))
        require(all(name in known for name in self._model.columns()), "a term has no column")
        df = self._model.dependence.attributes().get("df_")
        require(getattr(self, "df_", None) == df, "df_ is not the model's")
        has_mean = self._model.has_means or getattr(self, "mean_estimators_", None)
        require(has_mean, "a response has no mean")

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
        self._adopt(data, self._fit(data, self._previous()))
        return self

    def _fit(self, data: FitArguments, previous: Sequence[Fit]) -> dict[str, Any]:
        raise NotImplementedError

    def _fit_preliminary(self, data: FitArguments) -> dict[str, Any]:
        """A quick fit with the same mean, from which a tracker can learn."""
        return self._fit(data, ())

    def _inner(self) -> "BaseAdditiveRegressor | None":
        """The estimator of ours that this one stands in for, whose options count too."""
        return None

    def _option(self, name: str, default: Any) -> Any:
        own, inner = getattr(self, name), self._inner()
        return inner._option(name, default) if own == default and inner is not None else own

    def _allows_missing(self) -> bool:
        return self._option("missing", "raise") == "drop"

    def _ignores_unknown(self) -> bool:
        return self._option("handle_unknown", "error") == "ignore"

    def _check_settings(self) -> None:
        check_choice("handle_unknown", self.handle_unknown, ("error", "ignore"))
        check_choice("missing", self.missing, ("raise", "drop"))
        check_choice("warm_start", self.warm_start, (False, True))
        if self.n_jobs is not None and (not is_integer(self.n_jobs) or self.n_jobs == 0):
            raise ValueError(f"n_jobs must be None or a non-zero integer; got {self.n_jobs!r}.")

    def _read_training(self, X: Any, y: Any, sample_weight: Any) -> FitArguments:
        self._check_settings()
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        return FitArguments(X, y, sample_weight, self._allows_missing())

    def _control(self) -> Control:
        check_integer("max_iter", self.max_iter, 1)
        n_jobs, verbose = self._option("n_jobs", None), self._option("verbose", 0)
        return Control(max_iter=self.max_iter, n_jobs=n_jobs, verbose=bool(verbose))

    def _previous(self) -> tuple[Fit, ...]:
        return (
            self._model.fits
            if self._option("warm_start", False) and hasattr(self, "_model")
            else ()
        )

    def _adopt(self, data: FitArguments, attributes: dict[str, Any], warn: bool = True) -> None:
        """Warn, and only then become fitted, all at once."""
        model: Model = attributes["_model"]
        notes = tuple(dict.fromkeys([*data.notes, *model.notes()]))
        failed = [r for f in model.fits if not f.solution.converged for r in f.responses()]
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
        for fit, component, at in self._reported(model).components():
            response = component.key.response
            edf[response] += fit.solution.edf[at].sum()
            dropped[response] = max(dropped[response], fit.n_dropped(layout.n_rows))
        fitted = {
            "_layout": layout,
            "_notes": notes,
            "responses_": list(model.names),
            "n_features_in_": len(layout.columns),
            "edf_": np.array(list(edf.values())),
            "n_dropped_": np.array(list(dropped.values())),
            "n_iter_": max(fit.solution.n_iter for fit in model.fits),
            "converged_": not failed,
        }
        if data.named and all(isinstance(label, str) for label in data.columns.frame.columns):
            fitted["feature_names_in_"] = np.array(layout.columns, dtype=object)
        unfitted = {k: v for k, v in vars(self).items() if not k.endswith("_") or k.startswith("_")}
        self.__dict__ = unfitted | fitted | model.dependence.attributes() | attributes

    def _reported(self, model: Model) -> Model:
        """The part of the model that ``edf_`` and ``summary`` describe."""
        return model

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

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Forecast the mean. Where there is none, as for a log-t, it is the median, with a warning.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The covariates.
        return_std : bool, default=False
            Also return the forecast's standard deviations.

        Returns
        -------
        ndarray of shape (n,) or (n, d)
            Shaped like the ``y`` of ``fit``. With ``return_std``, a pair of them.
        """
        fitted = fitted_model(self)
        if return_std or not fitted.model.keeps_means:
            with blas_threads():
                return point_forecast(self.predict_dist(X), fitted.layout.flat, return_std)
        rows = fitted.read(X)
        with blas_threads():
            return fitted.means(rows)[:, 0 if fitted.layout.flat else slice(None)]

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
        fitted = fitted_model(self)
        rows = fitted.read(X)
        with blas_threads():
            return labelled(fitted.law(rows), fitted.model.names, index_of(X))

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
        facts = model.facts()
        if regressors := getattr(self, "mean_estimators_", None):
            facts.append(f"The mean is a {type(regressors[0]).__name__}.")
        return Summary(title, self._reported(model), n_rows, [*facts, *self._notes])


def fitted_model(estimator: BaseAdditiveRegressor) -> FittedModel:
    """The one way into a fitted estimator."""
    check_is_fitted(estimator)
    return FittedModel(
        type(estimator).__name__,
        estimator._model,
        estimator._reported(estimator._model),
        estimator._layout,
        getattr(estimator, "mean_estimators_", ()),
        hasattr(estimator, "feature_names_in_"),
        estimator._ignores_unknown(),
        estimator._allows_missing(),
    )
