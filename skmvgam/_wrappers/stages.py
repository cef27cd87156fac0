"""Find the fitted additive models inside a pipeline."""

from dataclasses import dataclass
from typing import Any

from skmvgam._estimators.base import fitted_model
from skmvgam._estimators.fitted import FittedModel, NewRows
from skmvgam._estimators.mean_gam import MeanGAMRegressor
from skmvgam._model.fits import Component, Fit, Key
from skmvgam._wrappers.base import final_forecaster, transform_through


@dataclass(frozen=True)
class Located:
    """A predictor: its estimator, that estimator's place in the pipeline, and its coefficients."""

    step: int
    fitted: FittedModel
    fit: Fit
    component: Component
    coefs: slice


class Stages:
    """A model's transformers and final estimator, and all their predictors by name."""

    def __init__(self, model: Any) -> None:
        self.steps, last = final_forecaster(model)
        self.last = fitted_model(last)
        self.names = self.last.model.names
        self.predictors = self._predictors_of(len(self.steps), self.last)
        # A mean that arrives as a column is explained by the step that made it.
        for position, step in reversed(list(enumerate(self.steps))):
            if isinstance(step, MeanGAMRegressor):
                for key, located in self._predictors_of(position, fitted_model(step)).items():
                    here = self.predictors.get(key)
                    if here and here.fitted.takes_mean_column(key.response):
                        self.predictors[key] = located

    @staticmethod
    def _predictors_of(step: int, fitted: FittedModel) -> dict[Key, Located]:
        return {
            component.key: Located(step, fitted, fit, component, at)
            for fit, component, at in fitted.reported.components()
        }

    def inputs(self, X: Any, start: int = 0) -> dict[int, NewRows]:
        """What each skmvgam estimator from step ``start`` on sees, if ``X`` enters there."""
        estimators = {located.step: located.fitted for located in self.predictors.values()}
        seen = {}
        for step, fitted in sorted((estimators | {len(self.steps): self.last}).items()):
            if step >= start:
                X, start = transform_through(self.steps[start:step], X), step
                seen[step] = fitted.read(X)
        return seen
