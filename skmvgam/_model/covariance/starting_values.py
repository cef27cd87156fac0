"""The constant covariance, from which the solver starts on an equation."""

from typing import NamedTuple

import numpy as np

from skmvgam._model.core.problem import PenalisedProblem
from skmvgam._solver import linalg
from skmvgam._utils.arrays import Array

# A Cholesky factor is used if the earlier predecessors leave over this share of each one's norm.
_MIN_PIVOT = 1e-3
# Otherwise, eigenvalues of their correlation matrix below this share of the largest count as zero.
_RANK_TOLERANCE = 1e-13


class ColdStart(NamedTuple):
    """Starting values for an equation that has no earlier fit. Its elements of T are constant."""

    #: All of the equation's coefficients, ``(p,)``.
    coef: Array
    #: What that T leaves of the equation's residual, ``(n,)``.
    errors: Array


def constant_start(
    problem: PenalisedProblem, residuals: Array, products: Array, free: list[int], floor: float
) -> ColdStart:
    """Return the start at the constant covariance, which is fitted by least squares.

    ``products`` has the weighted cross-products of the ``j + 1`` residuals. Only the elements of T
    at the positions ``free`` are estimated, and the others are zero.
    """
    among_free = np.ix_(free, free)
    gram = linalg.scale_and_factorise(products[among_free], min_pivot=_MIN_PIVOT)
    moment = products[free, -1] / gram.norms
    if gram.factor is not None:
        scaled_slopes = linalg.solve(gram.factor, moment)
    else:
        scaled_slopes = np.linalg.lstsq(gram.matrix, moment, rcond=_RANK_TOLERANCE)[0]

    # The elements of T are minus the slopes of the regression on the predecessors.
    predecessors = residuals[:-1]
    t = np.zeros(len(predecessors))
    t[free] = -scaled_slopes / gram.norms
    errors = residuals[-1] + t @ predecessors

    mean_square = np.average(errors**2, weights=problem.table.weights)
    log_variance = np.log(mean_square + floor)
    constants = np.append(t, log_variance)
    coef = problem.constants(constants.tolist())
    return ColdStart(coef, errors)
