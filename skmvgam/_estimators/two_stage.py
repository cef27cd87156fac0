"""What the estimators that model the spread around a mean share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from skmvgam._estimators.arguments import FitArguments
from skmvgam._estimators.base import BaseAdditiveRegressor
from skmvgam._estimators.mean_argument import (
    FITTED_TO_ROWS,
    check_outcome_is_unread,
    is_additive,
    is_auto,
)
from skmvgam._model.core.fits import Fit, Formulas
from skmvgam._model.core.fitted_mean import FittedMean
from skmvgam._model.core.observations import Observations
from skmvgam._model.core.residuals import review_residuals
from skmvgam._model.mean.folds import cross_fitting_notes
from skmvgam._model.mean.stage import MeanStage
from skmvgam._model.model import Model
from skmvgam._model.reporting.curtailment import curtailment_notes
from skmvgam._model.reporting.stuck import stuck_notes
from skmvgam._selection.procedure import ModelSpecification


def without_auto(formula: Any) -> Any:
    """Return the formula, or dict of formulas, with "auto" replaced by a constant."""
    if isinstance(formula, dict):
        return {name: without_auto(text) for name, text in formula.items()}
    return "1" if is_auto(formula) else formula


def variance_texts(formulas: Formulas) -> dict[str, str]:
    """Return the text of each response's formula for its log variance, leaving out those of T."""
    texts = {}
    for key, formula in formulas.items():
        if key.predecessor is None:
            texts[key.response] = str(formula)
    return texts


class BaseTwoStageRegressor(BaseAdditiveRegressor):
    """Fits a mean, and then what it leaves. Subclasses also tell the selector what to search."""

    mean: Any
    mean_cv: Any
    warp: Any
    shrinkage: str | None
    mean_estimators_: list[Any]

    def _inner_estimator(self) -> BaseAdditiveRegressor | None:
        return self.mean if is_additive(self.mean) else None

    def _first_stage(
        self,
        data: FitArguments,
        stage: MeanStage,
        formulas: Formulas,
        previous: Sequence[Fit],
    ) -> tuple[Observations, FittedMean]:
        """Fit the warps and the mean. Return the rows for the second stage, and the mean.

        Those rows are on the warped scale, and have every column that the second stage's
        ``formulas`` use, the ``mean__`` ones included.
        """
        source = data.mean_source
        stage = source.plan(stage)
        observed = data.observations(stage, formulas.values())
        control = self._control(data)
        observed = source.warp(stage, observed, control)

        # A lone fit is a joint one, whose smoothing parameters are on another scale.
        if len(previous) == 1:
            previous = ()
        mean = source.fit(lambda: stage.fit(observed, control, previous))

        check_outcome_is_unread(mean.regressors, data)
        # A transformer that changes the means also drops the mark that `fit_transform` gave them.
        is_marked = data.columns.frame.attrs.get(FITTED_TO_ROWS)
        means_are_given = stage.given and mean.tracked is None and not is_marked
        data.notes += review_residuals(observed, mean.means, means_are_given, data.shrinks)
        data.notes += cross_fitting_notes(observed, mean)
        return observed.with_means(mean.means), mean

    def _fitted_attributes(
        self, model: Model, data: FitArguments, observed: Observations, mean: FittedMean
    ) -> dict[str, Any]:
        """Give the model its response transforms, and return what `_fit` has to return."""
        data.notes += stuck_notes(model, observed) + curtailment_notes(observed)
        model = replace(model, transforms=observed.transforms, warps_means=mean.warps_means)
        return {"_model": model, "mean_estimators_": mean.regressors}

    def _selection_start(self, data: FitArguments) -> ModelSpecification:
        """Return the model that effect selection starts from."""
        raise NotImplementedError

    def _selected_parameters(self, formulas: Formulas) -> dict[str, Any]:
        """Return the parameters that make this estimator fit the selected formulas."""
        raise NotImplementedError


def selection_start(estimator: BaseTwoStageRegressor, data: FitArguments) -> ModelSpecification:
    """Check an estimator's settings, and return the model that effect selection starts from."""
    estimator._check_settings()
    return estimator._selection_start(data)


def fit_selected(
    estimator: BaseTwoStageRegressor,
    formulas: Formulas,
    data: FitArguments,
    previous: Sequence[Fit],
) -> dict[str, Any]:
    """Fit an estimator with the selected formulas and no warnings, and return what it learned."""
    estimator.set_params(**estimator._selected_parameters(formulas))
    attributes = estimator._fit(data, previous)
    estimator._set_fitted(data, attributes, warn=False)
    return attributes
