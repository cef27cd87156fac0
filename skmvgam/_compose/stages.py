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
    """A predictor, with the estimator and the fit that it belongs to."""

    #: The position of its estimator in the pipeline.
    step: int
    fitted: FittedModel
    fit: Fit
    component: Component
    #: Where its coefficients stand among those of the fit.
    coefs: slice

    def term_values(self, table: Table) -> Iterator[tuple[str, Array]]:
        """Yield the label of each term and offset, and its part of the predictor in each row."""
        predictor = self.component.predictor
        coef = self.fit.solution.coef[self.coefs]
        for term, own in zip(predictor.terms, predictor.slices(), strict=True):
            values = TermDesign(term, table, predictor.hold_edges).dot(coef[own])
            yield term.label, values
        for variable in predictor.offsets:
            yield f"offset({variable})", values_of(variable, table)


def _predictors_of(step: int, fitted: FittedModel) -> dict[Key, LocatedPredictor]:
    """Return the predictors of the estimator at position ``step``, by their keys."""
    predictors = {}
    for fit, component, coefs in fitted.reported.components():
        predictors[component.key] = LocatedPredictor(step, fitted, fit, component, coefs)
    return predictors


def _drop_incomplete(fitted: FittedModel, X: Any, rows: Array) -> tuple[Any, Array]:
    """Return ``X`` and its positions ``rows``, without the rows that lack a model's covariates."""
    kept = np.flatnonzero(fitted.complete(X))
    return take_rows_of(X, kept), rows[kept]


class FittedPipeline:
    """A model's transformers and final estimator, and all their predictors by name."""

    def __init__(self, model: Any) -> None:
        """Open any wrappers around ``model``, which must end in a fitted skmvgam estimator."""
        self.steps, last = unwrap_additive(model)
        self.last = fitted_model(last)
        self.names = self.last.model.names
        self.predictors = _predictors_of(len(self.steps), self.last)

        for position in reversed(range(len(self.steps))):
            step = self.steps[position]
            if isinstance(step, MeanGAMRegressor):
                self._use_means_of(position, fitted_model(step))

    def _use_means_of(self, position: int, fitted: FittedModel) -> None:
        """Explain each mean that arrives as a column by the earlier step that made the column."""
        for key, earlier in _predictors_of(position, fitted).items():
            later = self.predictors.get(key)
            if later and later.fitted.takes_mean_column(key.response):
                self.predictors[key] = earlier

    def inputs(self, X: Any, start: int = 0) -> dict[int, NewRows]:
        """Return the rows that each skmvgam estimator sees, by its position in the pipeline.

        ``X`` enters the pipeline at step ``start``. Estimators before that are left out.
        """
        estimators = {located.step: located.fitted for located in self.predictors.values()}
        estimators[len(self.steps)] = self.last

        inputs = {}
        reached = start
        for position in sorted(estimators):
            if position < start:
                continue
            X = transform_through(self.steps[reached:position], X)
            reached = position
            inputs[position] = estimators[position].read(X)
        return inputs

    def complete_rows(self, X: Any) -> Array:
        """Return the positions of the rows in which no estimator lacks a sound covariate."""
        rows = np.arange(len(as_frame(X)))
        for step in self.steps:
            if isinstance(step, BaseAdditiveRegressor):
                X, rows = _drop_incomplete(fitted_model(step), X, rows)
            if not len(rows):
                return rows
            X = step.transform(X)
        _, rows = _drop_incomplete(self.last, X, rows)
        return rows
