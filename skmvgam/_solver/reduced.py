"""The marginal likelihood, with the unpenalised coefficients integrated out beforehand.

An equation with many predecessors has hundreds of unpenalised coefficients, and few penalised
ones. The search for its smoothing parameters then needs only a small matrix.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from skmvgam._solver import linalg
from skmvgam._solver.objective import Expansion
from skmvgam._solver.smoothing import MarginalLikelihood, Point
from skmvgam._solver.wide import WIDE
from skmvgam._utils.arrays import Array


class _Reduced(MarginalLikelihood):
    """The same criterion on a smaller matrix. Its points have the penalised coefficients only."""

    def __init__(self, expansion: Expansion, penalties: Array, factor: Array) -> None:
        """Eliminate the unpenalised coefficients, whose own Hessian has the Cholesky ``factor``."""
        penalised = penalties.any(axis=0)
        unpenalised = ~penalised
        hessian = expansion.hessian
        gradient = expansion.gradient

        # With u for unpenalised and p for penalised, let C = [H_up, g_u]. Then C' inv(H_uu) C holds
        # what elimination takes from the Hessian and, in its last row, from the gradient.
        between = np.ix_(unpenalised, penalised)
        cross = np.column_stack([hessian[between], gradient[unpenalised]])
        cross = solve_triangular(factor, cross, lower=True, check_finite=False)
        eliminated = cross.T @ cross
        from_gradient = eliminated[-1, :-1]
        from_hessian = eliminated[:-1, :-1]
        reduced = Expansion(
            coef=expansion.coef[penalised],
            value=expansion.value,
            gradient=gradient[penalised] - from_gradient,
            hessian=hessian[np.ix_(penalised, penalised)] - from_hessian,
        )
        super().__init__(reduced, penalties[:, penalised], n_profiled=None)

        # What the unpenalised coefficients add to the criterion does not depend on the smoothing.
        gain = eliminated[-1, -1] / 2
        half_log_determinant = np.log(factor.diagonal()).sum()
        self._constant = gain - half_log_determinant
        self._unreduced = MarginalLikelihood(expansion, penalties, n_profiled=None)

    def at(self, log_smoothing: Array) -> Point | None:
        point = super().at(log_smoothing)
        if point is None:
            return None
        return replace(point, criterion=point.criterion + self._constant)

    def whole(self, point: Point) -> Point | None:
        return self._unreduced.at(point.log_smoothing)


def criterion_of(
    expansion: Expansion, penalties: Array, n_profiled: float | None
) -> MarginalLikelihood:
    """Return the marginal likelihood of an expansion, in the form that is quicker to search."""
    unpenalised = ~penalties.any(axis=0)
    n_unpenalised = int(unpenalised.sum())
    is_worth_reducing = WIDE <= n_unpenalised < unpenalised.size
    if n_profiled is None and is_worth_reducing:
        own_hessian = expansion.hessian[unpenalised][:, unpenalised]
        factor = linalg.penalised_cholesky(own_hessian, np.zeros(n_unpenalised))
        if factor is not None:
            return _Reduced(expansion, penalties, factor)
    return MarginalLikelihood(expansion, penalties, n_profiled)
