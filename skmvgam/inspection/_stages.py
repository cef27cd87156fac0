"""Find the fitted additive models inside a pipeline."""

from dataclasses import dataclass
from typing import Any

from skmvgam._estimators.base import Forecaster
from skmvgam._estimators.mean_gam import MeanGAMRegressor
from skmvgam._formula.automatic import MEAN_PREFIX
from skmvgam._formula.syntax import Variable
from skmvgam._input.table import Table
from skmvgam._model.blocks import Block, Component, Key
from skmvgam._pipeline import final_forecaster, transform_through


@dataclass(frozen=True)
class Located:
    """A predictor: its estimator, that estimator's place in the pipeline, and its coefficients."""

    step: int
    estimator: Forecaster
    block: Block
    component: Component
    coefs: slice


class Stages:
    """A model's transformers and final estimator, and all their predictors by name."""

    def __init__(self, model: Any) -> None:
        self.steps, self.last = final_forecaster(model)
        self.names = self.last._model.names
        self.predictors = self._predictors_of(len(self.steps), self.last)
        # A mean that arrives as a column is explained by the step that made it.
        for position, step in reversed(list(enumerate(self.steps))):
            if isinstance(step, MeanGAMRegressor):
                for key, located in self._predictors_of(position, step).items():
                    here = self.predictors.get(key)
                    passed_on = (Variable(MEAN_PREFIX + key.response),)
                    predictor = here.component.predictor if here else None
                    if predictor and not predictor.terms and predictor.offsets == passed_on:
                        self.predictors[key] = located

    @staticmethod
    def _predictors_of(step: int, estimator: Forecaster) -> dict[Key, Located]:
        return {
            component.key: Located(step, estimator, block, component, at)
            for block, component, at in estimator._reported(estimator._model).components()
        }

    def inputs(self, X: Any, start: int = 0) -> dict[int, tuple[Any, Table]]:
        """What each skmvgam estimator from step ``start`` on sees, if ``X`` enters there."""
        estimators = {located.step: located.estimator for located in self.predictors.values()}
        seen = {}
        for step, estimator in sorted((estimators | {len(self.steps): self.last}).items()):
            if step >= start:
                X, start = transform_through(self.steps[start:step], X), step
                seen[step] = X, estimator._table(estimator._frame(X))
        return seen
