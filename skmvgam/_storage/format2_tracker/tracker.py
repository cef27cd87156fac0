"""The three trackers in turn. Each sees what the ones before it leave of an error."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skmvgam._adaptive.tracking.base import BaseTracker, Outcomes, Outline, Tracked, Untracked
from skmvgam._distributions.core.base import Correlated
from skmvgam._distributions.core.matrices import unit_rows
from skmvgam._input.time.forecast_times import NEVER, ForecastTimes
from skmvgam._storage.format2_tracker.dependence import DependenceTracker
from skmvgam._storage.format2_tracker.follower import Series
from skmvgam._storage.format2_tracker.mean import MeanTracker
from skmvgam._storage.format2_tracker.pace import Pace
from skmvgam._storage.format2_tracker.rows import run_in_blocks
from skmvgam._storage.format2_tracker.spread import SpreadTracker
from skmvgam._storage.format2_tracker.staleness import Staleness
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import require, stored

# An error whose forecast was this much wider for being stale has another correlation.
_TOO_STALE = 1.1


def _scores(law: Correlated, mean: Array, y: Array, factors: Array, widening: Array) -> Array:
    """Standardised latent errors, for outcomes ``y`` from which the correction has been taken."""
    usable = ~np.isnan(y) & (widening < _TOO_STALE)
    scores = law.standardised(np.where(usable, mean + (y - mean) / factors, mean))
    return np.where(usable, scores, np.nan)


@stored("Tracker")
@dataclass(frozen=True, eq=False)
class Tracker(BaseTracker):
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

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.staleness.missed), self.pace.n_slots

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

    def forgotten(self, ticks: ForecastTimes) -> Array:
        """Flag the rows that would have to look further back than the states that are kept."""
        return (ticks.cutoff > NEVER) & (ticks.cutoff < self.staleness.last_seen.earliest_cutoff)

    def _step(
        self, ticks: ForecastTimes, law: Correlated, terms: Array, y: Array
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
        self, ticks: ForecastTimes, own: Untracked, outcomes: Outcomes, progress: str | None = None
    ) -> Tracked:
        y = outcomes.values
        ticks = ticks._replace(cutoff=np.where(self.forgotten(ticks), NEVER, ticks.cutoff))
        law, terms = own.law, self.mean.scaling.apply(own.terms) if self.mean else y

        def step(tracker: Self, rows: slice) -> tuple[Self, tuple[Array, ...]]:
            return tracker._step(ticks.take(rows), law.take(rows), terms[rows], y[rows])

        n_kept = max(self.pace.n_kept, 2 * ticks.backlog()) if np.isfinite(y).any() else 0
        tracker = replace(self, pace=replace(self.pace, n_kept=max(self.pace.n_kept, n_kept)))
        tracker, (shift, factors, roots) = run_in_blocks(
            step, tracker, ticks, y.shape[1], tracker.pace.n_kept, progress
        )
        law = law.with_correlation(roots) if self.dependence else law
        law = law.with_tail_df(self.spread.df) if self.spread else law
        return Tracked(tracker, law.affine(shift, factors), is_stuck=np.zeros(y.shape, dtype=bool))
