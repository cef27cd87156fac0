"""The experts' record: which forecasts are scored, and the weights that their losses give.

Trial forecasts are made from origins that depend on their positions alone, so a replay scores the
same ones as live use. An expert's weight falls as a power of its past loss.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from skmvgam._adaptive.correction.regression import evenly_spread
from skmvgam._utils.arrays import TINY, Array
from skmvgam._utils.schema import floats, require, stored

# A loss is taken to be at least this share of the mean one, so that it has a log.
_LEAST_LOSS = 1e-6


class Trials(NamedTuple):
    """Some forecasts that are scored, in order of the positions at which that can be done."""

    origins: Array
    targets: Array
    due: Array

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


@stored("WeightSettings")
class WeightSettings(NamedTuple):
    #: The half-life of a trial's loss, in steps.
    halflife: float
    longest_lead: int
    #: The losses are kept around this many leads, spaced evenly in their roots.
    n_knots: int = 3
    #: A weight falls as this power of the loss.
    power: float = 8.0
    #: A loss counts for these shares as that of all the series, and as that of all the leads.
    of_all_series: float = 0.5
    of_all_leads: float = 0.3
    #: A weight of this share of the largest, or less, is none.
    least: float = 0.02

    def _check_stored(self) -> None:
        require(min(self.halflife, self.longest_lead, self.n_knots) > 0, "a size is not positive")

    def shares(self, leads: Array) -> Array:
        """Return how much each lead belongs to each knot, ``(m, knots)``."""
        knots = np.arange(self.n_knots)
        places = np.interp(np.sqrt(leads), [1, np.sqrt(self.longest_lead) + TINY], knots[[0, -1]])
        return np.maximum(1 - np.abs(places[:, None] - knots), 0)

    def sums(self, earlier: Array, start: int, trials: Trials, values: Array, ends: Array) -> Array:
        """Return the fading sums ``(ends, knots, d, k)`` of the trials due before each of ``ends``.

        ``earlier`` are those before ``start``, ``values`` is ``(trials, d, k)``, and ``ends`` rise.
        """
        shares = self.shares(trials.targets - trials.origins)
        edges = np.searchsorted(trials.due, [start, *ends])
        sums = np.empty((len(ends), *earlier.shape))
        for k, end in enumerate(ends):
            rows = slice(edges[k], edges[k + 1])
            fading = 0.5 ** ((end - trials.due[rows]) / self.halflife)
            added = np.tensordot(shares[rows].T * fading, values[rows], axes=1)
            sums[k] = earlier = 0.5 ** ((end - start) / self.halflife) * earlier + added
            start = end
        return sums

    def weights(self, losses: Array, priors: Array) -> Array:
        """Return weights that add up to one, from summed losses ``(..., knots, d, experts)``."""
        means = losses.mean(axis=-1, keepdims=True)
        has_record = means > 0
        behind = np.log(
            np.divide(losses, means, out=np.ones(losses.shape), where=has_record) + _LEAST_LOSS
        )
        behind = (behind - behind.mean(axis=-1, keepdims=True)) * has_record
        for axis, share in ((-3, self.of_all_leads), (-2, self.of_all_series)):
            counts = has_record.sum(axis=axis, keepdims=True)
            common = behind.sum(axis=axis, keepdims=True) / np.maximum(counts, 1)
            behind = np.where(has_record, behind + share * (common - behind), common)
            has_record = np.broadcast_to(counts > 0, has_record.shape)

        logs = np.log(priors + TINY) - self.power * behind
        logs[..., priors == 0] = -np.inf
        weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
        weights = np.maximum(weights - self.least, 0)
        return weights / weights.sum(axis=-1, keepdims=True)


@stored("ExpertRecord")
class ExpertRecord(NamedTuple):
    """Along the last axis are each expert's loss, and then what the pool's calibration sums."""

    #: The sums of the trials that fell due before this position.
    start: int
    sums: Annotated[Array, floats("knots", "d", "k")]
    #: Those of each later trial, up to before this position.
    end: int
    values: Annotated[Array, floats("trials", "d", "k")]
