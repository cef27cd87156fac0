"""A forecaster's record: which forecasts are scored, and what is kept of their scores.

Trial forecasts are made from origins that depend on their positions alone, so a replay scores the
same ones as live use.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

import numpy as np

from skmvgam._adaptive.correction.regression import evenly_spread
from skmvgam._forecaster.model.scorecard import RESULTS
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import floats, require, stored

# Origins are this irrational share of a time unit apart, or of an eighth of the horizon.
_SPACING = (5**0.5 - 1) / 2
_FEWEST_LEADS = 12


class Trials(NamedTuple):
    """Some forecasts that are scored, in order of the positions at which that can be done."""

    origins: Array
    targets: Array
    due: Array

    @property
    def leads(self) -> Array:
        return self.targets - self.origins

    def take(self, rows: slice | Array) -> "Trials":
        return Trials(*(part[rows] for part in self))


@stored("TrialSchedule")
@dataclass(frozen=True)
class TrialSchedule:
    #: The mean distance between origins. It is no whole number, so that they favour no season.
    spacing: float
    #: Each origin has this many leads, up to the longest.
    n_leads: int
    longest: int
    #: Whether an origin's trials wait for the longest lead. A user's expert forecasts all at once,
    #: and may read the covariates of every lead.
    waits: bool

    def _check_stored(self) -> None:
        smallest = min(self.spacing, self.n_leads, self.longest)
        require(smallest >= 1, "a size is not positive")

    @classmethod
    def of(cls, time_unit: float, longest: int, waits: bool) -> Self:
        """Return a schedule in which a row is the target of about one trial, or more."""
        span = np.clip(time_unit, longest / 8, longest)
        spacing = max(_SPACING * span, 1.0)
        n_wanted = max(round(spacing), _FEWEST_LEADS)
        n_leads = min(n_wanted, longest)
        return cls(float(spacing), n_leads, longest, waits)

    def between(self, first: int, end: int, every: int = 1) -> Trials:
        """Return those that fall due from ``first`` to before ``end``, of every so many origins."""
        # The origin with the number i is at floor(i * spacing).
        first_number = (first - self.longest) // self.spacing
        last_number = end // self.spacing
        numbers = np.arange(first_number, last_number + 1)
        numbers = numbers[numbers % every == 0]
        origins = np.floor(numbers * self.spacing).astype(int)[:, None]

        # An origin's leads are evenly spaced, with a shift of its own.
        shifts = evenly_spread(numbers)[:, None]
        shares = (np.arange(self.n_leads) + shifts) / self.n_leads
        leads = 1 + (shares * self.longest).astype(int)
        if self.waits:
            leads[:, -1] = self.longest

        origins, targets = np.broadcast_arrays(origins, origins + leads)
        due = origins + self.longest if self.waits else targets
        trials = Trials(
            origins=origins.ravel(),
            targets=targets.ravel(),
            due=due.ravel(),
        )

        is_within = (first <= trials.due) & (trials.due < end)
        trials = trials.take(is_within)
        order = np.argsort(trials.due, kind="stable")
        return trials.take(order)


@stored("TrialScores")
class TrialScores(NamedTuple):
    """How ``m`` trials have done. All is zero where a series had no sound outcome."""

    #: Each expert's pinball loss in a few parts of its distribution.
    losses: Annotated[Array, floats("m", "d", "parts", "experts")]
    #: The clipped size of the pool's normal score, and a one to count it.
    calibration: Annotated[Array, floats("m", "d", "two")]
    #: What the scorecard adds up.
    results: Annotated[Array, floats("m", "d", "results")]

    @classmethod
    def none(cls, sums: "RecordSums") -> Self:
        """Return the scores of no trials, for a record that has these sums."""
        d, n_parts, n_experts = sums.losses.shape[2:]
        return cls(
            losses=np.zeros((0, d, n_parts, n_experts)),
            calibration=np.zeros((0, d, 2)),
            results=np.zeros((0, d, len(RESULTS))),
        )

    def take(self, rows: slice | Array) -> "TrialScores":
        return TrialScores(*(part[rows] for part in self))

    def padded(self, n_trials: int) -> "TrialScores":
        """Return it with zeros for later trials."""
        parts = []
        for part in self:
            n_later = n_trials - len(part)
            zeros = np.zeros((n_later, *part.shape[1:]))
            parts.append(np.concatenate([part, zeros]))
        return TrialScores(*parts)


@stored("RecordSums")
class RecordSums(NamedTuple):
    """The scores of the trials that fell due before ``end``, summed by lead and fading with age."""

    end: int
    losses: Annotated[Array, floats("halflives", "knots", "d", "parts", "experts")]
    calibration: Annotated[Array, floats("knots", "d", "two")]


@stored("ExpertRecord")
class Record(NamedTuple):
    sums: RecordSums
    #: Those of each later trial that fell due before ``end``. They may yet change.
    scores: TrialScores
    end: int
