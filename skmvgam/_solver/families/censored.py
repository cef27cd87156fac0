"""Any family, for outcomes of which some are only known to lie beyond a value."""

from dataclasses import dataclass, field

import numpy as np

from skmvgam._solver.families.base import Derivatives, Family
from skmvgam._solver.families.gaussian import Gaussian
from skmvgam._utils.arrays import Array


@dataclass(frozen=True)
class Censored(Family):
    """The last column of ``y`` is -1 for "at most this value", +1 for "at least", and else 0."""

    family: Family = field(default_factory=Gaussian)

    def __post_init__(self) -> None:
        for name in ("n_predictors", "prior_precision", "usual_ranges"):
            object.__setattr__(self, name, getattr(self.family, name))

    def simulate(self, eta: Array, rng: np.random.Generator) -> Array:
        """The outer thirds are censored."""
        y = self.family.simulate(eta, rng)
        held = np.clip(y[0], *np.quantile(y[0], [1 / 3, 2 / 3]))
        return np.vstack([held, y[1:], np.sign(y[0] - held)])

    def log_density(self, y: Array, eta: Array) -> Array:
        values, seen, hidden = (
            np.empty(y.shape[1]),
            np.flatnonzero(y[-1] == 0),
            np.flatnonzero(y[-1]),
        )
        values[seen] = self.family.log_density(y[:-1].take(seen, 1), eta.take(seen, 1))
        beyond = y[:-1].take(hidden, 1), eta.take(hidden, 1), y[-1, hidden]
        values[hidden] = self.family.log_tail(*beyond)
        return values

    def derivatives(self, y: Array, eta: Array, expected: bool) -> Derivatives:
        seen, hidden = np.flatnonzero(y[-1] == 0), np.flatnonzero(y[-1])
        inside = self.family.derivatives(y[:-1].take(seen, 1), eta.take(seen, 1), expected)
        beyond = y[:-1].take(hidden, 1), eta.take(hidden, 1), y[-1, hidden]
        outside = self.family.tail_derivatives(*beyond, expected)

        def joined(first: Array | float, second: Array | float) -> Array:
            both = np.empty(y.shape[1])
            both[seen], both[hidden] = first, second
            return both

        curvature = {
            pair: joined(inside.curvature.get(pair, 0), outside.curvature.get(pair, 0))
            for pair in inside.curvature | outside.curvature
        }
        gradient = list(map(joined, inside.gradient, outside.gradient))
        return Derivatives(joined(inside.value, outside.value), gradient, curvature)
