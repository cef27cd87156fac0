"""Track the mean: a level, and a weight on each of its fitted terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np

from skmvgam._adaptive.tracking.follower import Follower, Series, learn_follower
from skmvgam._adaptive.tracking.staleness import Staleness
from skmvgam._input.time.ticks import Pace
from skmvgam._utils.arrays import TINY, Array
from skmvgam._utils.schema import Shape, floats, require, stored

_MOST_TERMS = 15  # the largest are tracked, since the cost grows with the square of their number
_CONSTANT = 1e-6  # of the errors' size: a term that varies less is left out
_FARTHEST = 6.0  # standard deviations: a term beyond its training range is held here
_LEAST_NOISE = 1e-3
# The hand-over takes this share of the training rows, and uses terms if it has so many rows each.
_HAND_OVER, _ROWS_PER_TERM = 0.2, 20


@stored("TermScaling")
@dataclass(frozen=True, eq=False)
class TermScaling:
    """Which of each response's terms are tracked, and how they are standardised."""

    positions: Annotated[Array, Shape("i", ("d", "p"))]
    centres: Annotated[Array, floats("d", "p")]
    factors: Annotated[Array, floats("d", "p")]  # zero for a place that a response does not use

    @classmethod
    def of(cls, terms: Sequence[Array], units: Array) -> Self:
        """Each response's terms are ``(its own number, n)``."""
        spreads = [own.std(axis=1) for own in terms]
        counts = [(s > _CONSTANT * unit).sum() for s, unit in zip(spreads, units, strict=True)]
        shape = len(terms), min(max(counts), _MOST_TERMS)
        positions, centres, factors = np.zeros(shape, dtype=int), np.zeros(shape), np.zeros(shape)
        for j, (own, spread) in enumerate(zip(terms, spreads, strict=True)):
            chosen = np.argsort(-spread, kind="stable")[: min(counts[j], _MOST_TERMS)]
            at = j, slice(len(chosen))
            positions[at], centres[at] = chosen, own[chosen].mean(axis=1)
            factors[at] = 1 / spread[chosen]
        return cls(positions, centres, factors)

    def apply(self, terms: Sequence[Array]) -> Array:
        """A constant and the standardised terms, ``(n, d, 1 + p)``."""
        scaled = np.ones((terms[0].shape[1], len(terms), 1 + self.positions.shape[1]))
        for j, own in enumerate(terms):
            values = (own[self.positions[j]].T - self.centres[j]) * self.factors[j]
            scaled[:, j, 1:] = np.clip(values, -_FARTHEST, _FARTHEST)
        return scaled


def typical(scale: Array) -> Array:
    """Each response's usual scale. A few very wide rows do not move it."""
    return np.maximum(np.quantile(scale, 0.7, axis=0), TINY)


def handed_over(honest: Array, fitted: Array, terms: Array) -> Array:
    """Honest errors, which over the last rows take on the level of the ``fitted`` ones.

    Later errors will be those of the whole fit, which has learned some of the last fold's drift.
    """
    start, errors = int((1 - _HAND_OVER) * len(honest)), honest.copy()
    for j, gap in enumerate((fitted - honest)[start:].T):
        if (seen := ~np.isnan(gap)).any():
            x = terms[start:, j, : None if seen.sum() >= _ROWS_PER_TERM * terms.shape[2] else 1]
            shift = x @ np.linalg.lstsq(x[seen], gap[seen], rcond=_CONSTANT)[0]
            errors[start:, j] += np.minimum(np.linspace(0, 2, len(gap)), 1) * shift
    return errors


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

    @classmethod
    def learn(
        cls, pace: Pace, scaling: TermScaling, units: Array, rows: Series, staleness: Staleness
    ) -> tuple[Self, Staleness]:
        """Here and in `run`, the values are errors, and their noise is the model's scale."""
        follower, errors = learn_follower(pace, _in_units(rows, units, units))
        return cls(scaling, units, units, follower), staleness.learned(errors)

    def run(self, rows: Series, widening: Array) -> tuple[Self, Array, Array]:
        """Also returns each row's correction, and flags for the gross errors."""
        scaled = _in_units(rows, self.units, self.usual_scale)
        follower, correction, screened = self.follower.run(scaled, widening)
        gross = np.isnan(screened) & ~np.isnan(rows.values)
        return replace(self, follower=follower), correction * self.units, gross


def _in_units(rows: Series, units: Array, usual_scale: Array) -> Series:
    noise = np.maximum(rows.noise / usual_scale, _LEAST_NOISE)
    return rows._replace(values=rows.values / units, noise=noise)
