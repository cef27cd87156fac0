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
    line = np.append(np.zeros(j), 1)
    line[free] = -np.linalg.solve(shrunk.covariance[np.ix_(free, free)], shrunk.covariance[free, j])
    return line


class FixedIntercepts(NamedTuple):
    """The predictors of one equation as they were bound, and the values of their intercepts."""

    components: list[Component]
    free: list[int]
    values: Array

    @classmethod
    def of(cls, problem: PenalisedProblem, shrunk: Shrunk) -> "FixedIntercepts":
        components = problem.components
        free = free_elements(components)
        values = _regression(shrunk, len(components) - 1, free)[free]
        offsets = [np.mean(components[k].predictor.offset(problem.table)) for k in free]
        return cls(components, free, values - offsets)

    def taken_out_of(self, problem: PenalisedProblem) -> PenalisedProblem:
        components = list(self.components)
        for k in self.free:
            predictor = components[k].predictor
            components[k] = replace(
                components[k], predictor=replace(predictor, terms=predictor.terms[1:])
            )
        return PenalisedProblem(components, problem.table, problem.notes)

    def applied_to(self, residuals: Array) -> Array:
        """Return the residuals ``(j + 1, n)``, the last less what the intercepts explain of it."""
        return np.vstack([residuals[:-1], residuals[-1] + self.values @ residuals[self.free]])

    def put_back(self, fit: Fit) -> Fit:
        """Return the fit with the intercepts, which count as known."""
        starts = np.cumsum([0, *(each.predictor.size for each in fit.components)])[self.free]
        solution = fit.solution
        covariance = np.insert(np.insert(solution.covariance, starts, 0, axis=0), starts, 0, axis=1)
        solution = replace(
            solution,
            coef=np.insert(solution.coef, starts, self.values),
            covariance=covariance,
            edf=np.insert(solution.edf, starts, 0),
            aliased=np.insert(solution.aliased, starts, False),
        )
        both = zip(fit.components, self.components, strict=True)
        components = tuple(replace(fitted, predictor=own.predictor) for fitted, own in both)
        return replace(fit, components=components, solution=solution)


def with_new_errors_variance(fit: Fit, shrunk: Shrunk | None) -> Fit:
    """Return an equation whose variance is that of new errors, and not of those that T has seen."""
    variance = fit.components[-1].predictor
    if shrunk is None or not variance.has_intercept:
        return fit
    size = len(fit.components)
    line = _regression(shrunk, size - 1, free_elements(fit.components))
    new, seen = (line @ matrix[:size, :size] @ line for matrix in shrunk)
    coef = fit.solution.coef.copy()
    coef[-variance.size] += np.log(new / seen)
    return replace(fit, solution=replace(fit.solution, coef=coef))
