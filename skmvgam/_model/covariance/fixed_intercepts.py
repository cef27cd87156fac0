"""Fit an equation around intercepts of T that a shrunk covariance has fixed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skmvgam._model.core.fits import Component, Fit
from skmvgam._model.core.problem import PenalisedProblem
from skmvgam._model.core.residuals import Shrunk
from skmvgam._model.covariance.equation_objective import free_elements
from skmvgam._utils.arrays import Array


def _regression(shrunk: Shrunk, j: int, free: list[int]) -> Array:
    """Return line ``j`` of T, ``(j + 1,)``, of which only the ``free`` elements are not zero."""
    if len(free) == j:
        return shrunk.whitening[j, : j + 1] / shrunk.whitening[j, j]
    line = np.append(np.zeros(j), 1)
    line[free] = -np.linalg.solve(shrunk.covariance[np.ix_(free, free)], shrunk.covariance[free, j])
    return line


def _without_intercept(component: Component) -> Component:
    predictor = component.predictor
    if not predictor.has_intercept:
        return component
    return replace(component, predictor=replace(predictor, terms=predictor.terms[1:]))


class FixedIntercepts(NamedTuple):
    """The predictors of one equation as they were bound, and the values of their intercepts."""

    components: list[Component]
    free: list[int]
    values: Array
    #: The positions of the elements of T that are more than a constant, and so are still fitted.
    varying: list[int]

    @classmethod
    def of(cls, problem: PenalisedProblem, shrunk: Shrunk) -> "FixedIntercepts":
        components = problem.components
        free = free_elements(components)
        line = _regression(shrunk, len(components) - 1, free)
        varying = [k for k, each in enumerate(components[:-1]) if not each.predictor.is_constant]
        for k in varying:
            line[k] -= np.mean(components[k].predictor.offset(problem.table))
        return cls(components, free, line[free], varying)

    def taken_out_of(self, problem: PenalisedProblem) -> PenalisedProblem:
        elements = [_without_intercept(self.components[k]) for k in self.varying]
        return PenalisedProblem([*elements, self.components[-1]], problem.table, problem.notes)

    def applied_to(self, residuals: Array) -> Array:
        """Return the residuals of the varying elements, and the last less the intercepts' part."""
        last = residuals[-1] + self.values @ residuals[self.free]
        return np.vstack([residuals[self.varying], last])

    def put_back(self, fit: Fit) -> Fit:
        """Return the fit with the intercepts, which count as known."""
        components = list(self.components)
        for k, fitted in zip([*self.varying, -1], fit.components, strict=True):
            components[k] = replace(fitted, predictor=components[k].predictor)

        starts = np.cumsum([0, *(each.predictor.size for each in components)])
        size = starts[-1]
        is_fitted = np.ones(size, dtype=bool)
        is_fitted[starts[self.free]] = False
        coef, edf, aliased = np.zeros(size), np.zeros(size), np.zeros(size, dtype=bool)
        covariance = np.zeros((size, size))
        solution = fit.solution
        coef[~is_fitted] = self.values
        coef[is_fitted] = solution.coef
        edf[is_fitted] = solution.edf
        aliased[is_fitted] = solution.aliased
        covariance[np.ix_(is_fitted, is_fitted)] = solution.covariance
        solution = replace(solution, coef=coef, covariance=covariance, edf=edf, aliased=aliased)
        return replace(fit, components=tuple(components), solution=solution)


def with_new_errors_variance(fit: Fit, shrunk: Shrunk | None) -> Fit:
    """Return an equation whose variance is that of new errors, and not of those that T has seen."""
    variance = fit.components[-1].predictor
    if shrunk is None or not variance.has_intercept:
        return fit
    size = len(fit.components)
    line = _regression(shrunk, size - 1, free_elements(fit.components))
    new, seen = (
        line @ matrix[:size, :size] @ line for matrix in (shrunk.covariance, shrunk.sample)
    )
    coef = fit.solution.coef.copy()
    coef[-variance.size] += np.log(new / seen)
    return replace(fit, solution=replace(fit.solution, coef=coef))
