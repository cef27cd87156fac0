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
        line = shrunk.whitening[j, : j + 1]
        return line / line[j]

    gram = shrunk.covariance[np.ix_(free, free)]
    moments = shrunk.covariance[free, j]
    line = np.append(np.zeros(j), 1)
    line[free] = -np.linalg.solve(gram, moments)
    return line


def _without_intercept(component: Component) -> Component:
    predictor = component.predictor
    if not predictor.has_intercept:
        return component
    predictor = replace(predictor, terms=predictor.terms[1:])
    return replace(component, predictor=predictor)


class FixedIntercepts(NamedTuple):
    """The predictors of one equation as they were bound, and the values of their intercepts."""

    components: list[Component]
    free: list[int]
    values: Array
    #: The positions of the elements of T that are more than a constant, and so are still fitted.
    varying: list[int]

    @classmethod
    def of(cls, problem: PenalisedProblem, shrunk: Shrunk) -> "FixedIntercepts":
        """Take the intercepts from the shrunk line of T, less each element's mean offset."""
        components = problem.components
        elements = components[:-1]
        free = free_elements(components)
        line = _regression(shrunk, len(elements), free)

        varying = []
        for k, element in enumerate(elements):
            if not element.predictor.is_constant:
                varying.append(k)
                offset = element.predictor.offset(problem.table)
                line[k] -= np.mean(offset)
        return cls(components, free, line[free], varying)

    def taken_out_of(self, problem: PenalisedProblem) -> PenalisedProblem:
        """Return the problem of the varying elements, without intercepts, and of the variance."""
        elements = [_without_intercept(self.components[k]) for k in self.varying]
        variance = self.components[-1]
        return PenalisedProblem([*elements, variance], problem.table, problem.notes)

    def applied_to(self, residuals: Array) -> Array:
        """Return the residuals of the varying elements, and the last less the intercepts' part."""
        last = residuals[-1] + self.values @ residuals[self.free]
        return np.vstack([residuals[self.varying], last])

    def put_back(self, fit: Fit) -> Fit:
        """Return the fit with the intercepts, which count as known."""
        components = list(self.components)
        fitted_places = [*self.varying, -1]
        for k, fitted in zip(fitted_places, fit.components, strict=True):
            components[k] = replace(fitted, predictor=components[k].predictor)

        # An intercept is the first coefficient of its predictor.
        sizes = [component.predictor.size for component in components]
        starts = np.cumsum([0, *sizes])
        size = starts[-1]
        is_fitted = np.ones(size, dtype=bool)
        is_fitted[starts[self.free]] = False

        solution = fit.solution
        coef = np.zeros(size)
        coef[~is_fitted] = self.values
        coef[is_fitted] = solution.coef
        edf = np.zeros(size)
        edf[is_fitted] = solution.edf
        aliased = np.zeros(size, dtype=bool)
        aliased[is_fitted] = solution.aliased
        covariance = np.zeros((size, size))
        covariance[np.ix_(is_fitted, is_fitted)] = solution.covariance

        solution = replace(
            solution,
            coef=coef,
            covariance=covariance,
            edf=edf,
            aliased=aliased,
        )
        return replace(fit, components=tuple(components), solution=solution)


def with_new_errors_variance(fit: Fit, shrunk: Shrunk | None) -> Fit:
    """Return an equation whose variance is that of new errors, and not of those that T has seen."""
    variance = fit.components[-1].predictor
    if shrunk is None or not variance.has_intercept:
        return fit

    size = len(fit.components)
    free = free_elements(fit.components)
    line = _regression(shrunk, size - 1, free)
    new_variance = line @ shrunk.covariance[:size, :size] @ line
    seen_variance = line @ shrunk.sample[:size, :size] @ line

    # The log variance is the last predictor, and begins with its intercept.
    coef = fit.solution.coef.copy()
    coef[-variance.size] += np.log(new_variance / seen_variance)
    solution = replace(fit.solution, coef=coef)
    return replace(fit, solution=solution)
