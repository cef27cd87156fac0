"""What the estimators that model the spread around a mean share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skmvgam._estimators.base import Forecaster
from skmvgam._estimators.mean_stage import FittedMean, MeanStage, residuals_of, review_residuals
from skmvgam._estimators.training import Sample, Training
from skmvgam._formula.syntax import Formula
from skmvgam._input.names import listing
from skmvgam._input.table import Table
from skmvgam._model.blocks import Formulas, Key
from skmvgam._model.model import Model
from skmvgam._model.rows import Residuals

_LITTLE_DATA = 5000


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


def collapse_notes(model: Model, table: Table) -> list[str]:
    """On little data a flexible model can fit a few rows exactly, and shrink their variance."""
    if len(table) > _LITTLE_DATA:
        return []
    table, collapsed = table.take(table.complete(model.columns())), []
    for key, values in model.predictors(table, mean=False).items():
        if key.parameter in ("variance", "scale") and len(values) > 1:
            log_variance = values * (2 if key.parameter == "scale" else 1)
            if 0 < (log_variance < np.median(log_variance) + np.log(1e-4)).sum() < 10:
                collapsed.append(key.response)
    if not collapsed:
        return []
    return [
        f"The variance of {listing(dict.fromkeys(collapsed))} is almost zero at a few rows, which "
        "suggests overfitting. Simplify its formula, or cross-fit the mean."
    ]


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
