"""Find the fitted additive models inside a pipeline."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from skmvgam._compose.base import transform_through, unwrap_additive
from skmvgam._estimators.base import BaseAdditiveRegressor, fitted_model
from skmvgam._estimators.fitted import FittedModel, NewRows
from skmvgam._estimators.mean_gam import MeanGAMRegressor
from skmvgam._input.frames import as_frame, take_rows_of
from skmvgam._input.table import Table
from skmvgam._model.core.fits import Component, Fit, Key
from skmvgam._terms.bases.variables import values_of
from skmvgam._terms.formula.design import TermDesign
from skmvgam._utils.arrays import Array


@dataclass(frozen=True)
class LocatedPredictor:
    """A predictor: its estimator, that estimator's place in the pipeline, and its coefficients."""

    step: int
    fitted: FittedModel
    fit: Fit
    component: Component
    coefs: slice

    def term_values(self, table: Table) -> Iterator[tuple[str, Array]]:
        """Each term's and offset's label, and its part of the predictor in each row."""
        predictor, coef = self.component.predictor, self.fit.solution.coef[self.coefs]
        for term, at in zip(predictor.terms, predictor.slices(), strict=True):
            yield term.label, TermDesign(term, table, predictor.hold_edges).dot(coef[at])
        for variable in predictor.offsets:
            yield f"offset({variable})", values_of(variable, table)


class FittedPipeline:
    """A model's transformers and final estimator, and all their predictors by name."""

    def __init__(self, model: Any) -> None:
        self.steps, last = unwrap_additive(model)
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
    def _predictors_of(step: int, fitted: FittedModel) -> dict[Key, LocatedPredictor]:
        return {
            component.key: LocatedPredictor(step, fitted, fit, component, at)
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

    def complete_rows(self, X: Any) -> Array:
        """The positions of the rows that no estimator would drop for a missing covariate."""
        rows = np.arange(len(as_frame(X)))
        for step in [*self.steps, None] if self.last.allows_missing else ():
            if step is None or isinstance(step, BaseAdditiveRegressor):
                fitted = self.last if step is None else fitted_model(step)
                kept = np.flatnonzero(fitted.complete(X))
                X, rows = take_rows_of(X, kept), rows[kept]
            if step is None or not len(rows):
                break
            X = step.transform(X)
        return rows
