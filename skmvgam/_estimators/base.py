"""The base class of the estimators that fit additive models."""

import warnings
from collections.abc import Iterable, Sequence
from copy import copy
from typing import Annotated, Any, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skmvgam._distributions.public.base import labelled, law_of, point_forecast
from skmvgam._distributions.public.labels import outcomes_for, with_times_of
from skmvgam._estimators.arguments import FitArguments
from skmvgam._estimators.fitted import FittedModel, Layout
from skmvgam._estimators.mean_argument import is_auto
from skmvgam._input.frames import Columns, index_of
from skmvgam._input.names import listing
from skmvgam._input.parameters import check_choice, check_integer, check_n_jobs
from skmvgam._input.responses import read_weights
from skmvgam._model.core.fits import Fit
from skmvgam._model.core.problem import Control
from skmvgam._model.model import Model
from skmvgam._model.reporting.summary import Summary
from skmvgam._terms.bases.axes import Interval
from skmvgam._terms.formula.automatic import MEAN_PREFIX
from skmvgam._utils.arrays import Array, average_rows
from skmvgam._utils.parallel import blas_threads
from skmvgam._utils.schema import OPTIONAL, Shape, floats, require
from skmvgam.distributions import JointDistribution

_Estimator = TypeVar("_Estimator", bound="BaseAdditiveRegressor")


def unconverged_responses(fits: Iterable[Fit]) -> list[str]:
    """Return the responses that have a fit which did not converge, without repeats."""
    responses: list[str] = []
    for fit in fits:
        if not fit.solution.converged:
            responses += fit.responses()
    return list(dict.fromkeys(responses))


def _give_warnings(notes: Sequence[str], unconverged: Sequence[str]) -> None:
    """Warn at the line that called ``fit``, which is three calls up from here."""
    for note in notes:
        warnings.warn(note, UserWarning, stacklevel=4)
    if unconverged:
        message = (
            f"The fit did not converge for {listing(unconverged)}. "
            "Simplify the formulas, or raise max_iter."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


def _per_response_attributes(model: Model, n_rows: int) -> dict[str, Array]:
    """Return ``edf_`` and ``n_dropped_``, each ``(d,)``.

    A response's degrees of freedom add up over its predictors. Its dropped rows are the most that
    any one of its fits left out.
    """
    edf = dict.fromkeys(model.names, 0.0)
    n_dropped = dict.fromkeys(model.names, 0)
    for fit, component, coefficients in model.components():
        response = component.key.response
        edf[response] += fit.solution.edf[coefficients].sum()
        n_dropped[response] = max(n_dropped[response], fit.n_dropped(n_rows))
    return {
        "edf_": np.array(list(edf.values())),
        "n_dropped_": np.array(list(n_dropped.values())),
    }


def _measured_columns(model: Model) -> list[str]:
    """Return the columns that the model takes as quantities, and not as levels or bounds."""
    columns: set[str] = set()
    for _, component, _ in model.components():
        columns.update(variable.column for variable in component.predictor.offsets)
        for term in component.predictor.terms:
            columns.update(
                axis.variable.column for axis in term.axes() if isinstance(axis, Interval)
            )
    return sorted(columns)


def _is_public_fitted_attribute(name: str) -> bool:
    return name.endswith("_") and not name.startswith("_")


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
        """Require the stored attributes to agree with one another."""
        model = self._model
        names = list(model.names)
        require(self.responses_ == names and len(self.edf_) == len(names), "the responses differ")

        columns = self._layout.columns
        feature_names = getattr(self, "feature_names_in_", columns)
        require(self.n_features_in_ == len(columns), "the numbers of columns differ")
        require(tuple(feature_names) == columns, "the columns differ")

        mean_columns = [MEAN_PREFIX + name for name in names]
        known = Columns(pd.DataFrame(columns=[*columns, *mean_columns]))
        require(all(name in known for name in model.columns()), "a term has no column")

        df = model.dependence.attributes().get("df_")
        require(getattr(self, "df_", None) == df, "df_ is not the model's")
        has_mean = model.has_means or getattr(self, "mean_estimators_", None)
        require(has_mean, "a response has no mean")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        # `score` is a log density, not R².
        tags.regressor_tags.poor_score = True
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
        attributes = self._fit(data, self._previous_fits())
        self._set_fitted(data, attributes)
        return self

    def _fit(self, data: FitArguments, previous: Sequence[Fit]) -> dict[str, Any]:
        """Return ``_model`` and the subclass's own attributes. ``previous`` are warm starts."""
        raise NotImplementedError

    def _fit_preliminary(self, data: FitArguments) -> dict[str, Any]:
        """Return the attributes of a quick fit with the same mean, for a tracker to learn from."""
        return self._fit(data, previous=())

    def _inner_estimator(self) -> "BaseAdditiveRegressor | None":
        """Return the additive estimator that this one holds, if any. Its options count too."""
        return None

    def _option(self, name: str, default: Any) -> Any:
        """Return a parameter's value, or the inner estimator's if it was left at ``default``."""
        value = getattr(self, name)
        inner = self._inner_estimator()
        if value == default and inner is not None:
            return inner._option(name, default)
        return value

    def _allows_missing(self) -> bool:
        return self._option("missing", default="raise") == "drop"

    def _ignores_unknown(self) -> bool:
        return self._option("handle_unknown", default="error") == "ignore"

    def _shrinks(self) -> bool:
        """Tell whether the constant part of the dependence may be shrunk."""
        shrinkage = self.shrinkage
        if shrinkage is not None and not is_auto(shrinkage):
            raise ValueError(f"shrinkage must be None or 'auto'; got {shrinkage!r}.")
        return shrinkage is not None

    def _check_settings(self) -> None:
        check_choice("handle_unknown", self.handle_unknown, ("error", "ignore"))
        check_choice("missing", self.missing, ("raise", "drop"))
        check_choice("warm_start", self.warm_start, (False, True))
        check_n_jobs(self.n_jobs)

    def _read_training(
        self, X: Any, y: Any, sample_weight: Any, is_raw: bool = True
    ) -> FitArguments:
        self._check_settings()
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        return FitArguments(X, y, sample_weight, self._allows_missing(), self._shrinks(), is_raw)

    def _control(self, data: FitArguments) -> Control:
        check_integer("max_iter", self.max_iter, 1)
        n_jobs = self._option("n_jobs", default=None)
        verbose = self._option("verbose", default=0)
        return Control(max_iter=self.max_iter, tol=data.tol, n_jobs=n_jobs, verbose=bool(verbose))

    def _previous_fits(self) -> tuple[Fit, ...]:
        """Return the fits to start from, of which there are none without ``warm_start``."""
        if self._option("warm_start", default=False) and hasattr(self, "_model"):
            return self._model.fits
        return ()

    def _set_fitted(
        self, data: FitArguments, attributes: dict[str, Any], warn: bool = True
    ) -> None:
        """Give the warnings, and only then set ``attributes`` and the common ones, all at once.

        So a warning that is raised as an error leaves the estimator as it was.
        """
        model: Model = attributes["_model"]
        notes = tuple(dict.fromkeys([*data.notes, *model.notes()]))
        unconverged = unconverged_responses(model.fits)
        if warn:
            _give_warnings(notes, unconverged)

        columns = tuple(data.columns.names)
        n_rows = int((data.weights > 0).sum())
        measured = columns if attributes.get("mean_estimators_") else _measured_columns(model)
        common = {
            "_layout": Layout(columns, data.named, data.flat, n_rows, data.extents(measured)),
            "_notes": notes,
            "responses_": list(model.names),
            "n_features_in_": len(columns),
            **_per_response_attributes(self._reported(model), n_rows),
            "n_iter_": max(fit.solution.n_iter for fit in model.fits),
            "converged_": not unconverged,
        }
        labels = data.columns.frame.columns
        if data.named and all(isinstance(label, str) for label in labels):
            common["feature_names_in_"] = np.array(columns, dtype=object)

        # An earlier fit may have set attributes that this one lacks, such as `df_`.
        kept = {}
        for name, value in vars(self).items():
            if not _is_public_fitted_attribute(name):
                kept[name] = value
        self.__dict__ = kept | common | model.dependence.attributes() | attributes

    def _reported(self, model: Model) -> Model:
        """Return the part of the model that ``edf_`` and ``summary`` describe."""
        return model

    def _input_names(self, input_features: Any) -> list[str]:
        """Return the argument of ``get_feature_names_out``, or by default the training columns."""
        columns = self._layout.columns
        if input_features is None:
            return list(columns)
        if hasattr(self, "feature_names_in_") and tuple(input_features) != columns:
            raise ValueError("input_features is not equal to feature_names_in_.")
        if len(input_features) != len(columns):
            raise ValueError(f"input_features should have length equal to {len(columns)}.")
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
        flat = fitted.layout.flat
        if return_std or not fitted.model.keeps_means:
            with blas_threads():
                return point_forecast(self.predict_dist(X), flat, return_std)

        # The forecast's mean is the first stage's, so the rest of the law is not needed.
        rows = fitted.read(X)
        with blas_threads():
            means = fitted.means(rows)
        return means[:, 0] if flat else means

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
            law = fitted.law(rows)
            return with_times_of(labelled(law, fitted.model.names, index_of(X)), X)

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
        log_densities = law_of(dist).observed_logpdf(outcomes)
        return average_rows(log_densities, weights)

    def summary(self) -> Summary:
        """Describe the fit: terms, degrees of freedom, coefficients, convergence and checks.

        Returns
        -------
        skmvgam.inspection.Summary
        """
        check_is_fitted(self)
        model = self._model
        n_rows = self._layout.n_rows
        title = f"{type(self).__name__}: {len(model.names)} response(s), {n_rows} rows"

        facts = model.facts()
        regressors = getattr(self, "mean_estimators_", None)
        if regressors:
            facts.append(f"The mean is a {type(regressors[0]).__name__}.")
        return Summary(title, self._reported(model), n_rows, [*facts, *self._notes])


def fitted_model(estimator: BaseAdditiveRegressor) -> FittedModel:
    """Return what an estimator has learned. Other packages reach its model only through this."""
    check_is_fitted(estimator)
    return FittedModel(
        name=type(estimator).__name__,
        model=estimator._model,
        reported=estimator._reported(estimator._model),
        layout=estimator._layout,
        regressors=getattr(estimator, "mean_estimators_", ()),
        has_feature_names=hasattr(estimator, "feature_names_in_"),
        ignores_unknown=estimator._ignores_unknown(),
        allows_missing=estimator._allows_missing(),
    )


def with_model(estimator: _Estimator, model: Model) -> _Estimator:
    """Return a copy of a fitted estimator, with another model of the same terms."""
    changed = copy(estimator)
    changed._model = model
    return changed


def fit_roughly(estimator: _Estimator, X: Any, y: Any, tol: float) -> _Estimator:
    """Fit screened rows until a step gains under ``tol`` nats. Warnings are only kept, as notes."""
    data = estimator._read_training(X, y, sample_weight=None, is_raw=False)
    data.tol = tol
    estimator._set_fitted(data, estimator._fit(data, previous=()), warn=False)
    return estimator
