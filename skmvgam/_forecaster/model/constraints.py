"""What a history has shown to be impossible: values beyond a bound, and totals that do not add up.

Later outcomes may show otherwise, and are believed. So each forecast is constrained by what still
held at its origin.
"""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np

from skmvgam._adaptive.faults.dead import count_running
from skmvgam._distributions.transformed.inverse_transform import InverseTransform
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import Shape, floats, require, stored


@stored("Extremes")
class Extremes(NamedTuple):
    """The least and the greatest outcome of each series so far."""

    lowest: Annotated[Array, floats("d", finite=False)]
    highest: Annotated[Array, floats("d", finite=False)]

    def continued(self, outcomes: Array) -> "Extremes":
        """Return them before and after each of the next rows, as arrays ``(1 + n, d)``."""
        lows = np.vstack([self.lowest, outcomes])
        highs = np.vstack([self.highest, outcomes])
        return Extremes(
            lowest=np.fmin.accumulate(lows, axis=0),
            highest=np.fmax.accumulate(highs, axis=0),
        )

    def at(self, rows: Array | int) -> "Extremes":
        return Extremes(self.lowest[rows], self.highest[rows])

    def including(self, values: Array) -> "Extremes":
        lowest = np.fmin(self.lowest, values)
        highest = np.fmax(self.highest, values)
        return Extremes(lowest, highest)


@stored("InferredBounds")
@dataclass(frozen=True, eq=False)
class InferredBounds:
    """The bounds that a history shows. Those of a constant series meet."""

    #: Flags the series for which the user gave none.
    is_inferred: Annotated[Array, Shape("b", ("d",))]
    lower: Annotated[Array, floats("d", finite=False)]
    upper: Annotated[Array, floats("d", finite=False)]
    #: A series that has never been negative is bounded by zero, once it has come this near.
    near_zero: Annotated[Array, floats("d", finite=False)]
    #: A bound that is passed moves this many times as far, so that the series has room to go on.
    room: float = 2.0

    def given(self, seen: Extremes) -> tuple[Array, Array]:
        """Return the lower and the upper bounds after some outcomes."""
        undershoot = np.fmax(self.lower - seen.lowest, 0)
        overshoot = np.fmax(seen.highest - self.upper, 0)
        lower = self.lower - self.room * undershoot
        upper = self.upper + self.room * overshoot

        # A constant series never rested on its bounds, and loses any that it passes.
        is_constant = self.lower == self.upper
        loses_lower = is_constant & (lower < self.lower)
        loses_upper = is_constant & (upper > self.upper)
        lower = np.where(loses_lower, -np.inf, lower)
        upper = np.where(loses_upper, np.inf, upper)

        is_never_negative = seen.lowest >= 0
        is_near_zero = is_never_negative & (seen.lowest <= self.near_zero)
        lower = np.where(is_near_zero, np.maximum(lower, 0), lower)
        return lower, upper

    def applied(self, transform: InverseTransform, seen: Extremes) -> InverseTransform:
        """Return the fitted transform with these bounds, within any of the user's own."""
        lower, upper = self.given(seen)
        lowest = np.where(self.is_inferred, -np.inf, transform.lower)
        highest = np.where(self.is_inferred, np.inf, transform.upper)
        lower = np.clip(lower, lowest, highest)
        upper = np.clip(upper, lowest, highest)
        return replace(transform, lower=lower, upper=upper)


def _sum_as_text(weights: Array, names: tuple[str, ...]) -> str:
    """Return a weighted sum of the series, such as ``'a' - 2 * 'b'``."""
    terms = []
    for k in np.flatnonzero(weights):
        sign = "+" if weights[k] > 0 else "-"
        size = abs(weights[k])
        factor = "" if size == 1 else f"{size:.6g} * "
        terms.append(f"{sign} {factor}{names[k]!r}")
    return " ".join(terms).removeprefix("+ ")


@stored("Identities")
@dataclass(frozen=True, eq=False)
class Identities:
    """The ``k`` series that are sums, differences or copies of the others."""

    derived: Annotated[Array, Shape("i", ("k",))]
    weights: Annotated[Array, floats("k", "d")]
    #: By how much each may miss its sum, through rounding.
    tolerances: Annotated[Array, floats("k")]
    #: One has ceased to hold while it fails in this many rows, of the latest so many.
    n_failures: int
    n_latest: int

    def _check_stored(self) -> None:
        d = self.weights.shape[1]
        is_known = (self.derived >= 0) & (self.derived < d)
        require(is_known.all(), "a series is unknown")

    def hold(self, outcomes: Array, rows: Array) -> Array:
        """Flag those ``(m, k)`` that held as of each of these rows of the outcomes."""
        totals = outcomes[:, self.derived]
        is_part = self.weights != 0
        is_complete = ~(np.isnan(outcomes) @ is_part.T)
        misses = totals - np.nan_to_num(outcomes) @ self.weights.T
        fails = is_complete & (np.abs(misses) > self.tolerances)

        # The failures in a window are a difference of the counts before its two ends.
        n_so_far = np.cumsum(fails, axis=0)
        n_before = np.insert(n_so_far, 0, 0, axis=0)
        first = np.maximum(rows + 1 - self.n_latest, 0)
        n_recent = n_before[rows + 1] - n_before[first]
        has_failed = n_recent >= self.n_failures

        # Nor is a total of any use, if it has gone on for long since its parts fell silent.
        is_alone = ~is_complete & ~np.isnan(totals)
        n_alone = count_running(is_alone, is_alone | is_complete, self.n_latest)
        has_parts = n_alone[rows] < self.n_latest / 2
        return ~has_failed & has_parts

    def matrices(self, holds: Array) -> Array:
        """Return what takes the series' own forecasts to coherent ones, ``(m or 1, d, d)``."""
        all_rows_agree = (holds == holds[:1]).all()
        if all_rows_agree:
            holds = holds[:1]

        # A series keeps its own forecast, unless it is derived and its identity holds.
        d = self.weights.shape[1]
        matrices = np.tile(np.eye(d), (len(holds), 1, 1))
        own = matrices[:, self.derived]
        derived_rows = np.where(holds[..., None], self.weights, own)
        matrices[:, self.derived] = derived_rows
        return matrices

    def formulas(self, names: tuple[str, ...]) -> dict[str, str]:
        """Return the sum that each derived series is, as text."""
        formulas = {}
        for j, weights in zip(self.derived, self.weights, strict=True):
            formulas[names[j]] = _sum_as_text(weights, names)
        return formulas
