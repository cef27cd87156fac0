"""The tracker: a window of plain rows, totals of the earlier ones, and the three corrections."""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np

from skmvgam._adaptive.faults.screen import ErrorScreen, Faults, FaultState, Staying
from skmvgam._adaptive.tracking.base import Outcomes, Outline, Untracked
from skmvgam._adaptive.tracking.components import Components
from skmvgam._adaptive.tracking.correlations import Correlations, CorrelationSettings, whitened
from skmvgam._adaptive.tracking.mean import MeanCorrection
from skmvgam._adaptive.tracking.spread import SpreadCorrection
from skmvgam._adaptive.tracking.window import Window
from skmvgam._distributions.core.base import Correlated
from skmvgam._distributions.core.matrices import with_added_part
from skmvgam._input.time.forecast_times import NEVER, ForecastTimes
from skmvgam._utils.arrays import Array, any_observed
from skmvgam._utils.schema import floats, require, stored


class Tracked(NamedTuple):
    """A tracker that has absorbed some rows, and the forecast that each of them had."""

    tracker: "ErrorTracker"
    law: Correlated
    #: ``(n, d)``: flags for the outcomes that came from a stuck meter.
    is_stuck: Array


def whitened_errors(
    law: Correlated, means: Array, errors: Array, times: Array, settings: CorrelationSettings
) -> Array:
    """Return the errors' latent variables, without the correlation that the law gives them."""
    is_known = ~np.isnan(errors)
    scores = law.standardised(means + np.where(is_known, errors, 0))
    scores = np.where(is_known, scores, np.nan)
    roots = law.correlation_root()
    return whitened(roots, scores, times, law.latent_df, settings.largest_score)


@stored("ErrorTracker")
@dataclass(frozen=True, eq=False)
class ErrorTracker:
    """All that has been absorbed. No method changes it. A part that is not tracked is None."""

    components: Components
    screen: ErrorScreen
    mean: MeanCorrection | None
    spread: SpreadCorrection | None
    correlations: Correlations | None
    #: The largest usual factors of `mean`, and the correlation of what larger ones add.
    usual_factors: Annotated[Array, floats("d")]
    missed: Annotated[Array, floats("d", "d")]
    window: Window
    faults: FaultState

    def _check_stored(self) -> None:
        window = self.window
        sizes = {len(self.missed), len(self.screen.units), window.cells.means.shape[1]}
        if self.mean:
            sizes.add(len(self.mean.usual_miss))
            features = self.mean.corrector.feature_set
            require(features.components == self.components.names, "the components differ")
            require(self.mean.state.start >= window.start, "rows are missing")
        if self.spread:
            sizes.add(len(self.spread.scales))
            require(self.spread.start >= window.start, "rows are missing")
        if self.correlations:
            sizes.add(self.correlations.means.shape[1])
        require(len(sizes) == 1, "the numbers of responses differ")

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of responses and of seasons."""
        return len(self.missed), self.window.scales.n_seasons[0]

    def facts(self) -> list[str]:
        """Return what was learnt, for a summary."""
        facts = []
        if self.mean:
            facts.append(
                "The spread below is that of tracked errors at the usual lead. At "
                f"{self.mean.corrector.reach} rows they are {self.mean.widest.mean():.2f} "
                "times as large."
            )
        if self.spread:
            facts.append("The spread follows the sizes of recent errors.")
        if self.correlations:
            facts.append("The correlations follow those of recent errors, as far as those differ.")
        return facts

    def forgotten(self, timing: ForecastTimes) -> Array:
        """Flag the rows whose cutoff is earlier than all that is kept."""
        _, is_blind = self.window.pairs(timing, self.window.ahead, self.faults.checked)
        return is_blind & (timing.cutoff > NEVER)

    @property
    def first_needed(self) -> int:
        """The first position that later forecasts can depend on."""
        reach = self.mean.corrector.reach if self.mean else 0
        return self.screen.checkpoints.first_needed(self.window.first_open, reach)

    def settled(self, faults: Faults) -> Self:
        """Return the tracker with no more of its window than later forecasts need."""
        window = self.window
        return replace(
            self,
            mean=self.mean and self.mean.settled(faults, window),
            spread=self.spread and self.spread.settled(faults, window),
            correlations=self.correlations and self.correlations.settled(window),
            window=window.starting_at(self.first_needed),
            faults=faults.state(window.first_open, self.first_needed),
        )

    def rewound(self, time: float, n_more_open: int) -> Self:
        """Return the tracker without its open rows from this time on, to be given them again."""
        window = self.window.before(time)
        return replace(self, window=replace(window, n_open=window.n_open + n_more_open))

    def run(self, timing: ForecastTimes, own: Untracked, outcomes: Outcomes) -> Tracked:
        """Forecast each row from the outcomes up to its cutoff, and absorb them all."""
        run = _Pass(self, timing, own, outcomes)
        run.correct_means()
        run.correct_spreads()
        run.correct_correlations()
        return run.result()


class _Pass:
    """One pass over ``n`` rows. Each step sees what the one before leaves of their errors."""

    def __init__(
        self, tracker: ErrorTracker, timing: ForecastTimes, own: Untracked, outcomes: Outcomes
    ) -> None:
        self._timing = timing
        self._outcomes = outcomes
        self._given = tracker
        self._law = own.law
        self._outline = Outline.of(own.law)
        self._means = self._centres = self._outline.mean
        self._factors = self._by_lead = np.ones(self._means.shape)

        earlier = tracker.window
        ahead = tracker.components.known_ahead(timing, own.terms, earlier.scales)
        self._window = window = earlier.extended(timing, ahead, outcomes, self._means)
        self._tracker = replace(tracker, window=window)
        self._pairs, self._is_blind = window.pairs(timing, ahead, tracker.faults.checked)
        self._faults = Faults(tracker.screen, window.readings(), tracker.faults)
        self._staying: Staying | None = None
        # The rows that have outcomes, and their places in the window.
        self._rows = np.flatnonzero(any_observed(outcomes.given))
        self._places = window.absorbed[len(earlier.absorbed) :] - window.start
        # These flag the errors that say nothing of the spread.
        self._is_unjudged = np.zeros(self._means.shape, dtype=bool)
        self._is_unjudged[self._is_blind] = True

    def _errors(self) -> Array:
        """Return the errors so far, at the size that the model's own spread describes."""
        errors = (self._outcomes.values - self._centres) / self._factors
        return np.where(self._is_unjudged, np.nan, errors)

    def correct_means(self) -> None:
        """Move the centres, and widen the forecasts for their leads."""
        mean = self._tracker.mean
        if mean is None:
            return
        made, last = mean.run(self._faults, self._window, self._pairs, self._means)
        self._centres = made.centres
        self._by_lead = made.by_lead
        self._factors = made.gains * made.by_lead
        self._staying = self._faults.staying(self._pairs.origins, self._pairs.leads)
        self._is_unjudged |= self._staying.chances > 0
        if len(self._rows):
            self._tracker = replace(self._tracker, mean=replace(mean, state=last.settled()))

    def correct_spreads(self) -> None:
        """Widen or narrow the forecasts by the sizes of recent errors."""
        cells = self._window.cells
        cells.origins[self._places] = self._pairs.origins[self._rows]
        cells.scores[self._places] = self._outline.scores(self._errors())[self._rows]
        if self._tracker.spread is None:
            return
        spread, by_size = self._tracker.spread.run(self._faults, self._window, self._pairs)
        self._tracker = replace(self._tracker, spread=spread)
        self._factors = self._factors * by_size

    def correct_correlations(self) -> None:
        """Move the correlations toward those of recent errors, and of a long lead's."""
        tracker = self._tracker
        correlations = tracker.correlations
        if correlations is None:
            return
        law = self._law
        times = self._timing.time
        white = whitened_errors(law, self._means, self._errors(), times, correlations.settings)
        self._window.cells.whitened[self._places] = white[self._rows]

        own_roots = law.correlation_root()
        roots = correlations.corrected(own_roots, self._window, self._pairs.origins)
        added_variance = (self._by_lead / tracker.usual_factors) ** 2 - 1
        added = np.sqrt(np.maximum(added_variance, 0))
        roots = with_added_part(roots, added, tracker.missed)
        roots = np.where(self._is_blind[:, None, None], own_roots, roots)
        self._law = law.with_correlation(roots)

    def _stuck_outcomes(self) -> Array:
        positions = self._window.start + self._places
        is_stuck = np.zeros(self._means.shape, dtype=bool)
        is_stuck[self._rows] = self._faults.is_stuck(positions, self._window.end)
        return is_stuck & ~np.isnan(self._outcomes.given)

    def _allowing_for_flat_runs(self) -> tuple[Array, Array]:
        """Return the centres and the factors, with the moments of a run that may last or end.

        The law keeps its family, so that its sums keep their densities.
        """
        if self._staying is None:
            return self._centres, self._factors
        _, values, chances = self._staying
        distances = np.where(chances > 0, values - self._centres, 0)
        between = chances * (distances / self._outline.scale) ** 2
        factors = np.sqrt((1 - chances) * (self._factors**2 + between))
        return self._centres + chances * distances, factors

    def result(self) -> Tracked:
        """A row that knew no outcome has the model's own mean, and the widest spread."""
        tracker = self._tracker
        is_blind = self._is_blind[:, None]
        centres, factors = self._allowing_for_flat_runs()
        centres = np.where(is_blind, self._means, centres)
        widest = tracker.mean.widest if tracker.mean else 1
        factors = np.where(is_blind, widest, factors)

        law = self._law
        if tracker.spread:
            law = law.with_tail_df(tracker.spread.df)
        law = law.affine(centres - factors * self._means, factors)
        kept = tracker.settled(self._faults) if len(self._rows) else self._given
        return Tracked(kept, law, self._stuck_outcomes())
