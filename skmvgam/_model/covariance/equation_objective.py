"""What the solver maximises for one equation: its likelihood, and its pseudo-observations.

Equation ``j`` has ``j + 1`` predictors: its elements ``T[j, k]``, and then its log variance. Its
error is ``r[j] + sum(T[j, k] * r[k])``. So it is fitted as a regression of minus the residual
``r[j]``, whose location is that sum. ``residuals`` is always ``(j + 1, n)``, with ``r[j]`` last.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skmvgam._input.table import Table
from skmvgam._model.core.fits import Component, Key
from skmvgam._model.core.pseudo_observations import PilotVariance, PseudoObservations
from skmvgam._model.core.support import Support
from skmvgam._solver.families.base import Family
from skmvgam._solver.likelihood import Likelihood, Regressors
from skmvgam._solver.objective import Design
from skmvgam._terms.formula.design import design_of
from skmvgam._terms.formula.terms import Predictor
from skmvgam._utils.arrays import Array

# The Fisher information on the log variance in one normal row.
_LOG_VARIANCE_INFORMATION = 0.5


class EquationObjective(NamedTuple):
    """An equation's likelihood, and the part of its location that formulas' offsets fix."""

    likelihood: Likelihood
    #: ``(n,)``, the sum of each element's offset times its predecessor.
    location_offset: Array


def equation_objective(
    predictors: Sequence[Predictor], table: Table, residuals: Array, family: Family, y: Array
) -> EquationObjective:
    """Return an equation's objective. The family's ``y`` begins with minus the last residual."""
    *elements, variance = predictors
    predecessors = residuals[:-1]

    offsets = np.zeros((2, len(table)))
    offsets[1] = variance.offset(table)
    location_offset = offsets[0]
    for element, predecessor in zip(elements, predecessors, strict=True):
        if element.offsets:
            location_offset += element.offset(table) * predecessor

    bases = [_element_basis(element, table) for element in elements]
    location_design = Regressors(bases, predecessors)
    variance_design = design_of(variance, table)
    designs: list[Design] = [location_design, variance_design]
    likelihood = Likelihood(family, y, designs, offsets, table.weights)
    return EquationObjective(likelihood, location_offset)


def _element_basis(element: Predictor, table: Table) -> Design | None:
    """Return the design of an element of T, or None if that is just an intercept."""
    if element.is_constant and element.size:
        return None
    return design_of(element, table)


def free_elements(components: Sequence[Component]) -> list[int]:
    """Return the positions of an equation's elements of T that have an intercept."""
    elements = components[:-1]
    return [k for k, element in enumerate(elements) if element.predictor.has_intercept]


def student_dispersion(df: float, n_responses: int) -> float:
    """Return how many rows of a t tell as much of the overall scale as one normal row does."""
    return 1 + (n_responses + 2) / df


def equation_pseudo_observations(
    components: Sequence[Component],
    table: Table,
    residuals: Array,
    errors: Array,
    *,
    floor: float,
    n_free: int,
    dispersion: float | None,
) -> dict[Key, PseudoObservations]:
    """Return the pseudo-observations of the log variance, and of each element of T that varies.

    ``errors``, ``(n,)``, are what a preliminary fit of T leaves of the last residual, and
    ``n_free`` counts the `free_elements`. A t gives its `student_dispersion`. If ``dispersion`` is
    None, it is estimated from the errors.
    """
    *elements, variance = components
    pilot = None
    support = Support.of(variance.predictor, table)
    if support is not None:
        offset = variance.predictor.offset(table)
        pilot = PilotVariance(support, errors, offset)
    if dispersion is None:
        dispersion = 1.0 if pilot is None else pilot.dispersion()

    of_variance = PseudoObservations(_LOG_VARIANCE_INFORMATION, dispersion, pilot, n_free)
    pseudo_observations = {variance.key: of_variance}

    # An average row's information on T[j, k] is the mean square of r[k] over the error variance.
    weights = table.weights / table.weights.sum()
    error_variance = weights @ errors**2 + floor
    predecessors = residuals[:-1]
    for element, predecessor in zip(elements, predecessors, strict=True):
        if not element.predictor.is_constant:
            mean_square = weights @ predecessor**2
            information = mean_square / error_variance
            pseudo_observations[element.key] = PseudoObservations(information, dispersion)
    return pseudo_observations
