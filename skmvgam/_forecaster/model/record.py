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
        require(min(self.spacing, self.n_leads, self.longest) >= 1, "a size is not positive")

    @classmethod
    def of(cls, time_unit: float, longest: int, waits: bool) -> Self:
        """Return a schedule in which a row is the target of about one trial, or more."""
        spacing = max(_SPACING * np.clip(time_unit, longest / 8, longest), 1.0)
        n_leads = min(max(round(spacing), _FEWEST_LEADS), longest)
        return cls(float(spacing), n_leads, longest, waits)

    def between(self, first: int, end: int, every: int = 1) -> Trials:
        """Return those that fall due from ``first`` to before ``end``, of every so many origins."""
        numbers = np.arange((first - self.longest) // self.spacing, end // self.spacing + 1)
        numbers = numbers[numbers % every == 0]
        origins = np.floor(numbers * self.spacing).astype(int)[:, None]
        shares = (np.arange(self.n_leads) + evenly_spread(numbers)[:, None]) / self.n_leads
        leads = 1 + (shares * self.longest).astype(int)
        if self.waits:
            leads[:, -1] = self.longest
        origins, targets = np.broadcast_arrays(origins, origins + leads)
        due = origins + self.longest if self.waits else targets
        trials = Trials(origins.ravel(), targets.ravel(), due.ravel())
        trials = trials.take((first <= trials.due) & (trials.due < end))
        return trials.take(np.argsort(trials.due, kind="stable"))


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
        d, *of_losses = sums.losses.shape[2:]
        shapes = [of_losses, [2], [len(RESULTS)]]
        return cls(*(np.zeros((0, d, *shape)) for shape in shapes))

    def take(self, rows: slice | Array) -> "TrialScores":
        return TrialScores(*(part[rows] for part in self))

    def padded(self, n_trials: int) -> "TrialScores":
        """Return it with zeros for later trials."""
        more = (np.zeros((n_trials - len(part), *part.shape[1:])) for part in self)
        return TrialScores(*map(np.concatenate, zip(self, more, strict=True)))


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
