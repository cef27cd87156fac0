"""Track the mean: a level, and a weight on each of its fitted terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np

from skmvgam._storage.format2_tracker.follower import Follower, Series
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import Shape, floats, require, stored

_FARTHEST = 6.0  # standard deviations: a term beyond its training range is held here
_LEAST_NOISE = 1e-3


@stored("TermScaling")
@dataclass(frozen=True, eq=False)
class TermScaling:
    """Which of each response's terms are tracked, and how they are standardised."""

    positions: Annotated[Array, Shape("i", ("d", "p"))]
    centres: Annotated[Array, floats("d", "p")]
    factors: Annotated[Array, floats("d", "p")]  # zero for a place that a response does not use

    def apply(self, terms: Sequence[Array]) -> Array:
        """A constant and the standardised terms, ``(n, d, 1 + p)``."""
        scaled = np.ones((terms[0].shape[1], len(terms), 1 + self.positions.shape[1]))
        for j, own in enumerate(terms):
            values = (own[self.positions[j]].T - self.centres[j]) * self.factors[j]
            scaled[:, j, 1:] = np.clip(values, -_FARTHEST, _FARTHEST)
        return scaled


@stored("MeanTracker")
@dataclass(frozen=True, eq=False)
class MeanTracker:
    """Follows the errors of the mean, in units that do not depend on the user's."""

    scaling: TermScaling
    units: Annotated[Array, floats("d")]
    usual_scale: Annotated[Array, floats("d")]  # of the model's margins
    follower: Follower

    def _check_stored(self) -> None:
        shape = len(self.follower.alarm), self.follower.n_terms - 1
        fits = self.scaling.positions.shape == shape and len(self.units) == shape[0]
        require(fits and (self.scaling.positions >= 0).all(), "the terms do not fit the filters")
        require(min(self.units.min(), self.usual_scale.min()) > 0, "a unit is not positive")

    def run(self, rows: Series, widening: Array) -> tuple[Self, Array, Array]:
        """Also returns each row's correction, and flags for the gross errors."""
        scaled = _in_units(rows, self.units, self.usual_scale)
        follower, correction, screened = self.follower.run(scaled, widening)
        gross = np.isnan(screened) & ~np.isnan(rows.values)
        return replace(self, follower=follower), correction * self.units, gross


def _in_units(rows: Series, units: Array, usual_scale: Array) -> Series:
    noise = np.maximum(rows.noise / usual_scale, _LEAST_NOISE)
    return rows._replace(values=rows.values / units, noise=noise)
