"""The tracker: a window of plain rows, totals of the earlier ones, and the three corrections."""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np

from skmvgam._adaptive.correction.summaries import OriginPairs
from skmvgam._adaptive.faults.screen import ErrorScreen, Faults, FaultState
from skmvgam._adaptive.tracking.base import BaseTracker, Outcomes, Outline, Tracked, Untracked
from skmvgam._adaptive.tracking.components import Components
from skmvgam._adaptive.tracking.correlations import Correlations, whitened
from skmvgam._adaptive.tracking.mean import MeanCorrection
from skmvgam._adaptive.tracking.spread import SpreadCorrection
from skmvgam._adaptive.tracking.window import Window
from skmvgam._distributions.core.base import Correlated
from skmvgam._distributions.core.matrices import with_added_part
from skmvgam._input.time.forecast_times import NEVER, ForecastTimes
from skmvgam._utils.arrays import Array, any_observed
from skmvgam._utils.parallel import progress_bar
from skmvgam._utils.schema import floats, require, stored


class _Centres(NamedTuple):
    """The corrected means of ``n`` rows. Each array is ``(n, d)``."""

    centres: Array
    #: The factors on the spreads, and the part of those that comes from the lead.
    factors: Array
    by_lead: Array
    #: Flags the forecasts that follow a stuck meter.
    is_stuck: Array


def latent_scores(law: Correlated, means: Array, errors: Array) -> Array:
    """Return the standardised latent variables of these errors, with NaN where they are."""
    is_known = ~np.isnan(errors)
    return np.where(is_known, law.standardised(means + np.where(is_known, errors, 0)), np.nan)


@stored("ErrorTracker")
@dataclass(frozen=True, eq=False)
class ErrorTracker(BaseTracker):
    """A part that is not tracked is None."""

    guides: Components
    screen: ErrorScreen
    shifts: MeanCorrection | None
    widths: SpreadCorrection | None
    correlations: Correlations | None
    #: The largest usual factors of `mean`, and the correlation of what larger ones add.
    usual_factors: Annotated[Array, floats("d")]
    missed: Annotated[Array, floats("d", "d")]
    window: Window
    noticed: FaultState

    def _check_stored(self) -> None:
        sizes = {len(self.missed), len(self.screen.units), self.window.cells.means.shape[1]}
        sizes |= {len(self.shifts.usual_miss)} if self.shifts else set()
        sizes |= {len(self.widths.scales)} if self.widths else set()
        sizes |= {self.correlations.means.shape[1]} if self.correlations else set()
        require(len(sizes) == 1, "the numbers of responses differ")
        starts = [part.start for part in (self.shifts, self.widths) if part]
        require(min(starts, default=self.window.start) >= self.window.start, "rows are missing")

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.missed), self.window.rhythm.n_seasons[0]

    def facts(self) -> list[str]:
        facts = []
        if self.shifts:
            facts.append(
                "The spread below is that of tracked errors at the usual lead. At "
                f"{self.shifts.corrector.reach} rows they are {self.shifts.widest.mean():.2f} "
                "times as large."
            )
        if self.widths:
            facts.append("The spread follows the sizes of recent errors.")
        if self.correlations:
            facts.append("The correlations follow those of recent errors, as far as those differ.")
        return facts

    def forgotten(self, ticks: ForecastTimes) -> Array:
        _, is_blind = self.window.pairs(ticks, self.window.ahead, self.noticed.checked)
        return is_blind & (ticks.cutoff > NEVER)

    def first_needed(self, first_open: int) -> int:
        """Return the first position that forecasts from ``first_open`` on can depend on."""
        return self.screen.first_needed(
            first_open, self.shifts.corrector.reach if self.shifts else 0
        )

    def settled(self, findings: Faults) -> Self:
        """Return the tracker with no more of its window than later forecasts need."""
        window = self.window
        first_open = window.first_open
        start = self.first_needed(first_open)
        return replace(
            self,
            shifts=self.shifts and self.shifts.settled(findings, window, first_open),
            widths=self.widths and self.widths.settled(findings, window, first_open),
            correlations=self.correlations and self.correlations.settled(window, first_open),
            window=window.starting_at(start),
            noticed=findings.noticed(first_open, start),
        )

    def _centres(
        self, findings: Faults, pairs: OriginPairs, means: Array
    ) -> tuple[MeanCorrection | None, _Centres]:
        ones = np.ones(means.shape)
        if self.shifts is None:
            return None, _Centres(means, ones, ones, ~ones.astype(bool))
        shifts, shifted = self.shifts.run(findings, self.window, pairs)
        offsets, gains = findings.regime_known_at(pairs.origins)
        centres = offsets + gains * (means + self.screen.units * shifted.shifts)
        stuck_at = findings.stuck_at(pairs.origins)
        is_stuck = ~np.isnan(stuck_at)
        centres = np.where(is_stuck, stuck_at, centres)
        return shifts, _Centres(centres, gains * shifted.factors, shifted.factors, is_stuck)

    def run(
        self, ticks: ForecastTimes, own: Untracked, outcomes: Outcomes, progress: str | None = None
    ) -> Tracked:
        law = own.law
        outline = Outline.of(law)
        means = outline.mean
        ahead = self.guides.known_ahead(ticks, own.terms, self.window.rhythm)
        window = self.window.extended(ticks, ahead, outcomes, means)
        pairs, is_blind = window.pairs(ticks, ahead, self.noticed.checked)
        findings = Faults(self.screen, window.readings(), self.noticed)
        rows = np.flatnonzero(any_observed(outcomes.given))
        positions = window.absorbed[window.absorbed >= self.window.end]
        places = positions - window.start

        with progress_bar(len(means), progress) as advance:
            shifts, made = replace(self, window=window)._centres(findings, pairs, means)
            advance(len(means))
        # The errors are brought to the size that the model's own spread describes.
        factors = made.factors
        errors = (outcomes.values - made.centres) / factors
        errors[made.is_stuck | is_blind[:, None]] = np.nan
        window.cells.origins[places] = pairs.origins[rows]
        window.cells.scores[places] = outline.standardise(means + errors)[rows]

        widths = self.widths
        if widths:
            widths, by_size = widths.run(findings, window, pairs)
            factors = factors * by_size
            errors /= by_size
        if self.correlations:
            roots = own.law.correlation_root()
            scores = latent_scores(own.law, means, errors)
            white = whitened(roots[rows], scores[rows], ticks.time[rows], law.latent_df)
            window.cells.whitened[places] = white
            corrected = self.correlations.corrected(roots, window, pairs.origins)
            added = np.sqrt(np.maximum((made.by_lead / self.usual_factors) ** 2 - 1, 0))
            corrected = with_added_part(corrected, added, self.missed)
            law = law.with_correlation(np.where(is_blind[:, None, None], roots, corrected))
        if widths:
            law = law.with_tail_df(widths.df)

        centres = np.where(is_blind[:, None], means, made.centres)
        factors = np.where(is_blind[:, None], shifts.widest if shifts else 1, factors)
        is_stuck = np.zeros(means.shape, dtype=bool)
        is_stuck[rows] = findings.is_stuck(positions, window.end) & ~np.isnan(outcomes.given[rows])
        tracker = self
        if len(rows):
            tracker = replace(self, shifts=shifts, widths=widths, window=window).settled(findings)
        return Tracked(tracker, law.affine(centres - factors * means, factors), is_stuck)
