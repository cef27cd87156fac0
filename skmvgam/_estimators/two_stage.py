"""What the estimators that model the spread around a mean share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from skmvgam._estimators.arguments import FitArguments
from skmvgam._estimators.base import BaseAdditiveRegressor
from skmvgam._estimators.mean_argument import is_additive
from skmvgam._model.core.fits import Fit, Formulas
from skmvgam._model.core.fitted_mean import FittedMean
from skmvgam._model.core.observations import Observations
from skmvgam._model.core.residuals import review_residuals
from skmvgam._model.mean.folds import cross_fitting_notes
from skmvgam._model.mean.stage import MeanStage
from skmvgam._model.model import Model
from skmvgam._model.reporting.stuck import stuck_notes
from skmvgam._selection.procedure import Search


def is_auto(formula: Any) -> bool:
    return isinstance(formula, str) and formula.strip() == "auto"


def explicit(formula: Any) -> Any:
    """The formula, or dict of formulas, with "auto" replaced by a constant."""
    if isinstance(formula, dict):
        return {name: explicit(text) for name, text in formula.items()}
    return "1" if is_auto(formula) else formula


class BaseTwoStageRegressor(BaseAdditiveRegressor):
    """Fits a mean, and then what it leaves. Subclasses also tell the selector what to search."""

    mean: Any
    mean_cv: Any
    warp: Any
    mean_estimators_: list[Any]

    def _inner(self) -> BaseAdditiveRegressor | None:
        return self.mean if is_additive(self.mean) else None

    def _first_stage(
        self,
        data: FitArguments,
        stage: MeanStage,
        formulas: Formulas,
        previous: Sequence[Fit],
    ) -> tuple[Observations, FittedMean]:
        stage = data.mean_source.plan(stage)
        observed = data.mean_source.warp(
            stage, data.observations(stage, formulas.values()), self._control()
        )
        # A joint fit's smoothing parameters are on another scale than a two-stage fit's.
        previous = previous if len(previous) > 1 else ()
        mean = data.mean_source.fit(lambda: stage.fit(observed, self._control(), previous))
        data.notes += review_residuals(observed, mean.means, stage.given and mean.tracked is None)
        data.notes += cross_fitting_notes(observed, mean)
        return observed.with_means(mean.means), mean

    def _finished(
        self, model: Model, data: FitArguments, observed: Observations, mean: FittedMean
    ) -> dict[str, Any]:
        data.notes += stuck_notes(model, observed)
        model = replace(model, transforms=observed.transforms, warps_means=mean.warps_means)
        return {"_model": model, "mean_estimators_": mean.regressors}

    def _search(self, data: FitArguments) -> Search:
        """The model that effect selection starts from."""
        raise NotImplementedError

    def _selected_parameters(self, formulas: Formulas) -> dict[str, Any]:
        """The parameters that make this estimator fit the selected formulas."""
        raise NotImplementedError


def search_of(estimator: BaseTwoStageRegressor, data: FitArguments) -> Search:
    """Ask an estimator what may be selected for it."""
    estimator._check_settings()
    return estimator._search(data)


def fit_selected(
    estimator: BaseTwoStageRegressor,
    formulas: Formulas,
    data: FitArguments,
    previous: Sequence[Fit],
) -> dict[str, Any]:
    """Give an estimator the selected formulas, and fit it quietly. Returns what it learned."""
    estimator.set_params(**estimator._selected_parameters(formulas))
    attributes = estimator._fit(data, previous)
    estimator._adopt(data, attributes, warn=False)
    return attributes
