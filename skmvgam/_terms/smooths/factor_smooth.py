"""``bs="fs"``."""

from dataclasses import dataclass

import numpy as np

from skmvgam._input.names import suggestion
from skmvgam._input.table import Table
from skmvgam._solver.linalg import weighted_product
from skmvgam._terms.bases.base import SplineBasis
from skmvgam._terms.smooths.base import SMOOTHS, OptionError, Penalised, Site, Smooth, Spline
from skmvgam._terms.smooths.curve import CurveSmooth
from skmvgam._terms.smooths.random_effect import random_levels
from skmvgam._terms.splines.penalties import diagonalise
from skmvgam._utils.arrays import TINY, Array


def _as_random_curve(spline: Spline, table: Table) -> tuple[SplineBasis, Array]:
    """Split the functions into parts that are orthogonal on the data, each with its own penalty.

    The parts are the level, each other unpenalised function such as the slope, and the wiggles.
    """
    rotation, penalties = diagonalise(spline.roughness)
    penalty = penalties.sum(axis=0)
    blocks = spline.basis.combine(rotation).weighted_blocks(table)
    gram = np.sum([weighted_product(matrix, shares, matrix) for matrix, shares in blocks], axis=0)
    n_free = int((penalty == 0).sum())
    free, wiggly = slice(n_free), slice(n_free, None)
    change = np.eye(len(gram))
    change[free, wiggly] = -np.linalg.solve(gram[free, free], gram[free, wiggly])
    change[free, free] = np.linalg.inv(np.linalg.cholesky(gram[free, free])).T
    # The wiggles get unit penalties, and the largest is as large as a free function.
    change[:, wiggly] /= np.sqrt(penalty[wiggly])
    change[:, wiggly] /= np.sqrt((change * (gram @ change)).sum(axis=0)[wiggly].max(initial=TINY))
    parts = np.minimum(np.arange(len(gram)), n_free)
    return spline.basis.combine(rotation @ change), (np.unique(parts)[:, None] == parts) * 1.0


@dataclass(frozen=True)
class FactorSmooth(Smooth):
    """A random curve for each level. All levels share one smoothness, and shrink toward zero."""

    name = "fs"
    arity = range(2, 3)
    is_random = True

    k: int | None = None
    xt: str = "tp"  # the curves' own basis, which takes the next two options
    m: int | None = None
    period: float | None = None

    def __post_init__(self) -> None:
        self._curve()

    def _curve(self) -> CurveSmooth:
        choices = {
            n: c for n, c in SMOOTHS.items() if issubclass(c, CurveSmooth) and c.tensor_ready
        }
        if self.xt not in choices:
            raise OptionError("xt", f"xt cannot be {self.xt!r}", suggestion(self.xt, choices))
        given = {o: v for o in ("k", "m", "period") if (v := getattr(self, o)) is not None}
        for option in given.keys() - choices[self.xt].options():
            raise OptionError(option, f'xt="{self.xt}" takes no {option}')
        return choices[self.xt](**given)

    @property
    def dimension(self) -> int:
        return self._curve().dimension

    def bind(self, site: Site) -> Penalised:
        if sum(site.is_factor) != 1:
            raise ValueError(
                f"{site.label} needs one number and one factor, but has two "
                f"{'factors' if all(site.is_factor) else 'numeric columns'}. Write C(column) for a "
                "column of codes for groups."
            )
        factor = site.is_factor.index(True)
        curve, penalties = _as_random_curve(self._curve().build(site.only(1 - factor)), site.table)
        levels = random_levels(site.only(factor))
        return Penalised((curve, levels), np.repeat(penalties, levels.size, axis=1))
