"""Any family, for outcomes of which some are only known to lie beyond a value."""

from dataclasses import dataclass, field

import numpy as np

from skmvgam._solver.families.base import Derivatives, Family
from skmvgam._solver.families.gaussian import Gaussian
from skmvgam._utils.arrays import Array


class _Rows:
    """The positions of the uncensored and the censored rows of a `Censored` family's ``y``."""

    def __init__(self, y: Array) -> None:
        sides = y[-1]
        self._n_rows = len(sides)
        self.uncensored = np.flatnonzero(sides == 0)
        self.censored = np.flatnonzero(sides)
        self.censored_sides = sides[self.censored]

    def merge(self, uncensored: Array | float, censored: Array | float) -> Array:
        """Put the values of the two kinds of row back in their order, ``(n,)``."""
        merged = np.empty(self._n_rows)
        merged[self.uncensored] = uncensored
        merged[self.censored] = censored
        return merged


def _inner_arguments(y: Array, eta: Array, rows: Array) -> tuple[Array, Array]:
    """Return the inner family's ``y``, which has no sides, and its predictors on these rows."""
    without_sides = y[:-1]
    return without_sides.take(rows, axis=1), eta.take(rows, axis=1)


@dataclass(frozen=True)
class Censored(Family):
    """Uses the density of ``family`` for uncensored rows, and its tail probability for the others.

    ``y`` has one more column, the side: -1 for "at most this value", +1 for "at least", else 0.
    """

    family: Family = field(default_factory=Gaussian)

    def __post_init__(self) -> None:
        for name in ("n_predictors", "prior_precision", "usual_ranges"):
            object.__setattr__(self, name, getattr(self.family, name))

    def simulate(self, eta: Array, rng: np.random.Generator) -> Array:
        """Draw from the inner family, and censor the lowest and the highest third."""
        y = self.family.simulate(eta, rng)
        outcome = y[0]
        lower, upper = np.quantile(outcome, [1 / 3, 2 / 3])
        clipped = np.clip(outcome, lower, upper)
        sides = np.sign(outcome - clipped)
        return np.vstack([clipped, y[1:], sides])

    def log_density(self, y: Array, eta: Array) -> Array:
        """Return each row's log density or, if it is censored, its log probability, ``(n,)``."""
        rows = _Rows(y)
        inner_y, inner_eta = _inner_arguments(y, eta, rows.uncensored)
        density = self.family.log_density(inner_y, inner_eta)

        inner_y, inner_eta = _inner_arguments(y, eta, rows.censored)
        tail = self.family.log_tail(inner_y, inner_eta, rows.censored_sides)
        return rows.merge(density, tail)

    def derivatives(self, y: Array, eta: Array, expected: bool) -> Derivatives:
        """Return the derivatives of each row's log density or log tail probability."""
        rows = _Rows(y)
        inner_y, inner_eta = _inner_arguments(y, eta, rows.uncensored)
        density = self.family.derivatives(inner_y, inner_eta, expected)

        inner_y, inner_eta = _inner_arguments(y, eta, rows.censored)
        tail = self.family.tail_derivatives(inner_y, inner_eta, rows.censored_sides, expected)

        curvature = {}
        for pair in density.curvature | tail.curvature:
            of_density = density.curvature.get(pair, 0)
            of_tail = tail.curvature.get(pair, 0)
            curvature[pair] = rows.merge(of_density, of_tail)
        gradient = list(map(rows.merge, density.gradient, tail.gradient))
        value = rows.merge(density.value, tail.value)
        return Derivatives(value, gradient, curvature)
