"""What the estimators that model the spread around a mean share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from skmvgam._estimators.base import Forecaster
from skmvgam._estimators.mean_stage import FittedMean, MeanStage, residuals_of, review_residuals
from skmvgam._estimators.training import Sample, Training
from skmvgam._formula.syntax import Formula
from skmvgam._model.blocks import Formulas, Key
from skmvgam._model.rows import Residuals


@dataclass(frozen=True)
class SearchSpace:
    """The Cholesky model that effect selection starts from."""

    order: tuple[str, ...]
    formulas: dict[Key, Formula]
    diagonal: bool  # whether D alone may be searched
    student: bool


def is_auto(formula: Any) -> bool:
    return isinstance(formula, str) and formula.strip() == "auto"


def explicit(formula: Any) -> Any:
    """The formula, or dict of formulas, with "auto" replaced by a constant."""
    if isinstance(formula, dict):
        return {name: explicit(text) for name, text in formula.items()}
    return "1" if is_auto(formula) else formula


class TwoStageForecaster(Forecaster):
    mean: Any
    mean_cv: Any

    def _mean_stage(self, data: Training) -> MeanStage:
        return MeanStage.read(self.mean, self.mean_cv, data)

    def _first_stage(
        self, data: Training, stage: MeanStage, formulas: Formulas, order: Sequence[str]
    ) -> tuple[Sample, FittedMean, Residuals]:
        sample = data.sample([*stage.formulas.values(), *formulas.values()], stage.needs_X)
        # A joint fit's smoothing parameters are on another scale than a two-stage fit's.
        previous = self._previous() if len(self._previous()) > 1 else ()
        mean = stage.fit(sample, self._control(), previous)
        data.notes += review_residuals(sample, mean.means, stage.given)
        return sample, mean, residuals_of(sample, mean.means, order)

    def _search_space(self, data: Training) -> SearchSpace:
        raise NotImplementedError

    def _selected_parameters(self, formulas: Formulas) -> dict[str, Any]:
        """The parameters that make this estimator fit the selected formulas."""
        raise NotImplementedError
