"""What the estimators that model the spread around a mean share."""

from collections.abc import Sequence
from typing import Any

from skmvgam._estimators.arguments import FitArguments
from skmvgam._estimators.base import Forecaster
from skmvgam._model.fits import Fit, Formulas
from skmvgam._model.fitted_mean import FittedMean
from skmvgam._model.folds import cross_fitting_notes
from skmvgam._model.mean_stage import MeanStage
from skmvgam._model.observations import Observations
from skmvgam._model.residuals import Residuals, review_residuals, training_residuals
from skmvgam._selection.procedure import Search


def is_auto(formula: Any) -> bool:
    return isinstance(formula, str) and formula.strip() == "auto"


def explicit(formula: Any) -> Any:
    """The formula, or dict of formulas, with "auto" replaced by a constant."""
    if isinstance(formula, dict):
        return {name: explicit(text) for name, text in formula.items()}
    return "1" if is_auto(formula) else formula


class TwoStageForecaster(Forecaster):
    """Fits a mean, and then what it leaves. Subclasses also tell the selector what to search."""

    mean: Any
    mean_cv: Any
    mean_estimators_: list[Any]

    def _first_stage(
        self,
        data: FitArguments,
        stage: MeanStage,
        formulas: Formulas,
        order: Sequence[str],
        previous: Sequence[Fit],
    ) -> tuple[Observations, FittedMean, Residuals]:
        stage = data.mean_source.plan(stage)
        observed = data.observations(stage, formulas.values())
        # A joint fit's smoothing parameters are on another scale than a two-stage fit's.
        previous = previous if len(previous) > 1 else ()
        mean = data.mean_source.fit(lambda: stage.fit(observed, self._control(), previous))
        data.notes += review_residuals(observed, mean.means, stage.given and mean.tracked is None)
        data.notes += cross_fitting_notes(observed, mean)
        observed = observed.with_means(mean.means)
        return observed, mean, training_residuals(observed, mean, order)

    def _search(self, data: FitArguments) -> Search:
        """The model that effect selection starts from."""
        raise NotImplementedError

    def _selected_parameters(self, formulas: Formulas) -> dict[str, Any]:
        """The parameters that make this estimator fit the selected formulas."""
        raise NotImplementedError


def search_of(estimator: TwoStageForecaster, data: FitArguments) -> Search:
    """Ask an estimator what may be selected for it."""
    estimator._check_settings()
    return estimator._search(data)


def fit_selected(
    estimator: TwoStageForecaster, formulas: Formulas, data: FitArguments, previous: Sequence[Fit]
) -> dict[str, Any]:
    """Give an estimator the selected formulas, and fit it quietly. Returns what it learned."""
    estimator.set_params(**estimator._selected_parameters(formulas))
    attributes = estimator._fit(data, previous)
    estimator._adopt(data, attributes, warn=False)
    return attributes
