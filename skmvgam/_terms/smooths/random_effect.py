"""``bs="re"``."""

from math import prod

import numpy as np

from skmvgam._terms.bases.axes import Levels
from skmvgam._terms.bases.one_variable import IndicatorBasis
from skmvgam._terms.bases.variables import level_weights
from skmvgam._terms.smooths.base import Penalised, Site, Smooth


def random_levels(site: Site) -> IndicatorBasis:
    """Indicators of the site's one factor. A level that training did not see gets zero."""
    (variable,), (is_factor,) = site.variables, site.is_factor
    if not is_factor:
        raise ValueError(
            f"{site.label} needs a factor, but column {variable.column!r} is numeric. If its "
            f"values are codes for groups, write C({variable}). For random slopes, write "
            f's(group, by={variable}, bs="re").'
        )
    levels, _ = level_weights(variable, site.table)
    return IndicatorBasis(Levels(variable, tuple(levels), open=True), np.zeros(len(levels)))


class RandomEffect(Smooth):
    """An independent normal effect for each level of a factor, or each combination of several."""

    name = "re"
    arity = range(1, 5)
    is_random = True

    def bind(self, site: Site) -> Penalised:
        bases = tuple(random_levels(site.only(i)) for i in range(self.n_variables))
        return Penalised(bases, np.broadcast_to(1.0, (1, prod(basis.size for basis in bases))))
