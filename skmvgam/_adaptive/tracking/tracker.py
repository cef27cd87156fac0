"""The three trackers in turn. Each sees what the ones before it leave of an error."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from skmvgam._adaptive.tracking.dependence import DependenceTracker, unit_rows
from skmvgam._adaptive.tracking.follower import Series
from skmvgam._adaptive.tracking.mean import MeanTracker, TermScaling, handed_over, typical
from skmvgam._adaptive.tracking.rows import Outline, run_in_blocks
from skmvgam._adaptive.tracking.spread import SpreadTracker
from skmvgam._adaptive.tracking.staleness import Staleness
from skmvgam._adaptive.tracking.trail import trimmed
from skmvgam._distributions.core.base import Correlated
from skmvgam._input.time.ticks import NEVER, Pace, Ticks
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import require, stored

TRACKABLE = ("mean", "spread", "dependence")
# An error whose forecast was this much wider for being stale has another correlation.
_TOO_STALE = 1.1


class Untracked(NamedTuple):
    """A model's own forecasts of some rows."""

    law: Correlated
    terms: Sequence[Array]  # for each response, the parts of its mean: (its own number, n)


def _scores(law: Correlated, mean: Array, y: Array, factors: Array, widening: Array) -> Array:
    """Standardised latent errors, for outcomes ``y`` from which the correction has been taken."""
    usable = ~np.isnan(y) & (widening < _TOO_STALE)
    scores = law.standardised(np.where(usable, mean + (y - mean) / factors, mean))
    return np.where(usable, scores, np.nan)


@stored("Tracker")
@dataclass(frozen=True, eq=False)
class Tracker:
    """All that has been absorbed. A part that is not tracked is None."""

    pace: Pace
    staleness: Staleness
    mean: MeanTracker | None
    spread: SpreadTracker | None
    dependence: DependenceTracker | None

    def _check_stored(self) -> None:
        sizes = {len(self.staleness.missed)}
        sizes |= {len(self.mean.units)} if self.mean else set()
        sizes |= {len(self.spread.usual_size)} if self.spread else set()
        sizes |= {self.dependence.averages.states.shape[1]} if self.dependence else set()
        require(len(sizes) == 1, "the numbers of responses differ")

    def facts(self) -> list[str]:
        """What was learned, for a summary."""
        facts = []
        if self.mean:
            share = self.mean.follower.blend.weights.latest()[0].sum(axis=1).mean()
            widest = self.staleness.growth[-1].mean() ** 0.5
            facts.append(
                f"The mean takes on {share:.0%} of a lasting error from its filters. The spread "
                f"below is that of tracked errors, and stale ones are {widest:.2f} times as large."
            )
        if self.spread:
            facts.append(
                f"The spread is recalibrated over about {0.5 / self.spread.rate:.0f} rows."
            )
        if self.dependence:
            share = self.dependence.shares.sum()
            facts.append(f"The correlations are {share:.0%} those of recent errors.")
        return facts

    def forgotten(self, ticks: Ticks) -> Array:
        """Flag the rows that would have to look further back than the states that are kept."""
        return (ticks.cutoff > NEVER) & (ticks.cutoff < self.staleness.last_seen.earliest_cutoff)

    def _step(
        self, ticks: Ticks, law: Correlated, terms: Array, y: Array
    ) -> tuple[Self, tuple[Array, ...]]:
        outline, mean, spread, dependence = Outline.of(law), self.mean, self.spread, self.dependence
        staleness, stale = self.staleness.run(self.pace, ticks, ~np.isnan(y))
        widening, correction = staleness.widening(self.pace, stale), np.zeros(y.shape)
        factors, roots = widening if mean or spread else np.ones(y.shape), np.zeros((0, 0, 0))
        if mean:
            rows = Series(ticks, y - outline.mean, outline.scale, terms, stale)
            mean, correction, gross = mean.run(rows, widening)
            y = np.where(gross, np.nan, y - correction)
        if spread:
            spread, swings = spread.run(ticks, np.abs(outline.standardise(y)) / widening, stale)
            factors = widening * swings
        if dependence:
            scores = _scores(law, outline.mean, y, factors, widening)
            dependence, roots = dependence.run(ticks, law.correlation_root(), scores)
            roots = unit_rows(staleness.with_missed(roots, widening))
        shift = correction + (1 - factors) * outline.mean
        return type(self)(self.pace, staleness, mean, spread, dependence), (shift, factors, roots)

    def run(
        self, ticks: Ticks, model: Untracked, y: Array, progress: str | None = None
    ) -> tuple[Self, Correlated]:
        """Absorb outcomes ``(n, d)``, with NaN for none. Also returns each row's forecast."""
        ticks = ticks._replace(cutoff=np.where(self.forgotten(ticks), NEVER, ticks.cutoff))
        law, terms = model.law, self.mean.scaling.apply(model.terms) if self.mean else y

        def step(tracker: Self, rows: slice) -> tuple[Self, tuple[Array, ...]]:
            return tracker._step(ticks.take(rows), law.take(rows), terms[rows], y[rows])

        n_kept = max(self.pace.n_kept, 2 * ticks.backlog()) if np.isfinite(y).any() else 0
        tracker = replace(self, pace=replace(self.pace, n_kept=max(self.pace.n_kept, n_kept)))
        tracker, (shift, factors, roots) = run_in_blocks(
            step, tracker, ticks, y.shape[1], tracker.pace.n_kept, progress
        )
        law = law.with_correlation(roots) if self.dependence else law
        law = law.with_tail_df(self.spread.df) if self.spread else law
        return tracker, law.affine(shift, factors)


class Training:
    """Learns a tracker in two steps, between which the model's spread is fitted again."""

    def __init__(self, pace: Pace, ticks: Ticks, y: Array, track: Collection[str]) -> None:
        self._pace, self._ticks, self._track, self._y = pace, ticks, track, y
        self._mean: MeanTracker | None = None

    def follow_mean(self, pilot: Untracked, bias: Array, progress: str | None) -> Array:
        """Returns what to add to the honest means, which exceed the pilot's by ``bias``.

        What they then leave is the tracked error, as large as a fresh forecast's would be.
        """
        pace, ticks, d = self._pace, self._ticks, self._y.shape[1]
        outline = Outline.of(pilot.law)
        errors = self._y - outline.mean - bias
        self._staleness, self._stale = Staleness.blank(pace, d).run(pace, ticks, ~np.isnan(errors))
        self._widening, self._y_less_drift = np.ones(errors.shape), self._y - bias
        if "mean" not in self._track:
            return np.zeros(errors.shape)
        units = typical(outline.scale)
        scaling = TermScaling.of(pilot.terms, units)
        rows = Series(ticks, errors, outline.scale, scaling.apply(pilot.terms), self._stale)
        mean, self._staleness = MeanTracker.learn(pace, scaling, units, rows, self._staleness)
        rows = rows._replace(values=handed_over(errors, errors + bias, rows.terms))
        self._widening = self._staleness.widening(pace, self._stale)

        def step(tracker: MeanTracker, block: slice) -> tuple[MeanTracker, tuple[Array, ...]]:
            tracker, *results = tracker.run(rows.take(block), self._widening[block])
            return tracker, tuple(results)

        self._mean, (correction, gross) = run_in_blocks(step, mean, ticks, d, pace.n_kept, progress)
        left = (rows.values - correction) / self._widening
        self._y_less_drift = np.where(gross, np.nan, outline.mean + left)
        return errors - left

    def finish(self, law: Correlated) -> Tracker:
        """``law`` is the model's, now that its spread describes the tracked errors."""
        pace, ticks, y, outline = self._pace, self._ticks, self._y_less_drift, Outline.of(law)
        mean = self._mean and replace(self._mean, usual_scale=typical(outline.scale))
        spread, dependence, factors = None, None, np.ones(y.shape)
        if "spread" in self._track:
            sizes = np.abs(outline.standardise(y))
            spread, factors = SpreadTracker.train(
                pace, ticks, sizes, self._stale, law.tail_df, law.has_free_tails
            )
        if "dependence" in self._track and y.shape[1] > 1:
            scores = _scores(law, outline.mean, y, factors, self._widening)
            dependence = DependenceTracker.train(
                pace, ticks, lambda rows: law.take(rows).correlation_root(), scores, law.latent_df
            )
        return trimmed(Tracker(pace, self._staleness, mean, spread, dependence), pace.n_kept)
