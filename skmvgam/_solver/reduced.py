"""The marginal likelihood, with the unpenalised coefficients integrated out beforehand."""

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
        """``factor`` is that of the unpenalised coefficients' own Hessian."""
        kept, hessian, gradient = penalties.any(axis=0), expansion.hessian, expansion.gradient
        links = np.column_stack([hessian[np.ix_(~kept, kept)], gradient[~kept]])
        links = solve_triangular(factor, links, lower=True, check_finite=False)
        taken = links.T @ links
        rest = replace(
            expansion,
            coef=expansion.coef[kept],
            gradient=gradient[kept] - taken[-1, :-1],
            hessian=hessian[np.ix_(kept, kept)] - taken[:-1, :-1],
        )
        super().__init__(rest, penalties[:, kept], None)
        self._constant = taken[-1, -1] / 2 - np.log(factor.diagonal()).sum()
        self._whole = MarginalLikelihood(expansion, penalties, None)

    def at(self, log_smoothing: Array) -> Point | None:
        point = super().at(log_smoothing)
        return point and replace(point, criterion=point.criterion + self._constant)

    def whole(self, point: Point) -> Point | None:
        return self._whole.at(point.log_smoothing)


def criterion_of(
    expansion: Expansion, penalties: Array, n_profiled: float | None
) -> MarginalLikelihood:
    """In the form that is quicker to search."""
    free = ~penalties.any(axis=0)
    if n_profiled is None and WIDE <= free.sum() < free.size:
        own = expansion.hessian[free][:, free]
        if (factor := linalg.penalised_cholesky(own, np.zeros(len(own)))) is not None:
            return _Reduced(expansion, penalties, factor)
    return MarginalLikelihood(expansion, penalties, n_profiled)
