"""``bs="re"``: random effects of factors."""

from math import prod

import numpy as np

from skmvgam._terms.bases.axes import Levels
from skmvgam._terms.bases.one_variable import IndicatorBasis
from skmvgam._terms.bases.variables import level_weights
from skmvgam._terms.smooths.base import Penalised, Site, Smooth


def random_levels(site: Site) -> IndicatorBasis:
    """Return indicators of the site's one factor. A level that training did not see gets zero."""
    (variable,) = site.variables
    (is_factor,) = site.is_factor
    if not is_factor:
        raise ValueError(
            f"{site.label} needs a factor, but column {variable.column!r} is numeric. If its "
            f"values are codes for groups, write C({variable}). For random slopes, write "
            f's(group, by={variable}, bs="re").'
        )

    levels = level_weights(variable, site.table).levels
    axis = Levels(variable, tuple(levels), open=True)
    return IndicatorBasis(axis, elsewhere=np.zeros(len(levels)))


class RandomEffect(Smooth):
    """An independent normal effect for each level of a factor, or each combination of several."""

    name = "re"
    arity = range(1, 5)
    is_random = True

    def bind(self, site: Site) -> Penalised:
        bases = tuple(random_levels(site.only(i)) for i in range(self.n_variables))
        n_effects = prod(basis.size for basis in bases)
        ridge = np.broadcast_to(1.0, (1, n_effects))
        return Penalised(bases, ridge)
