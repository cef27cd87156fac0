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
    outcomes = means + np.where(is_known, errors, 0)
    scores = law.standardised(outcomes)
    scores = np.where(is_known, scores, np.nan)
    roots = law.correlation_root()
    return whitened(
        roots=roots,
        scores=scores,
        times=times,
        df=law.latent_df,
        largest=settings.largest_score,
    )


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
        """Raise ValueError unless the parts agree, and the window has the rows that they need."""
        window = self.window
        d = window.cells.means.shape[1]
        sizes = {d, len(self.missed), len(self.screen.units)}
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
        has_cutoff = timing.cutoff > NEVER
        return is_blind & has_cutoff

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
        window = replace(window, n_open=window.n_open + n_more_open)
        return replace(self, window=window)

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
        """Add the rows to the window, pair them with their origins, and find the faults."""
        self._timing = timing
        self._outcomes = outcomes
        self._given = tracker
        self._law = own.law
        self._outline = Outline.of(own.law)
        self._means = self._outline.mean
        # The forecasts start without any correction.
        self._centres = self._means
        self._by_lead = np.ones(self._means.shape)
        self._factors = self._by_lead

        earlier = tracker.window
        ahead = tracker.components.known_ahead(timing, own.terms, earlier.scales)
        window = earlier.extended(timing, ahead, outcomes, self._means)
        self._window = window
        self._tracker = replace(tracker, window=window)
        self._pairs, self._is_blind = window.pairs(timing, ahead, tracker.faults.checked)
        self._faults = Faults(tracker.screen, window.readings(), tracker.faults)
        self._staying: Staying | None = None

        # The rows that have outcomes, and their places in the window.
        self._rows = np.flatnonzero(any_observed(outcomes.given))
        n_earlier = len(earlier.absorbed)
        self._places = window.absorbed[n_earlier:] - window.start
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

        pairs = self._pairs
        made, last_segment = mean.run(self._faults, self._window, pairs, self._means)
        self._centres = made.centres
        self._by_lead = made.by_lead
        self._factors = made.gains * made.by_lead

        self._staying = self._faults.staying(pairs.origins, pairs.leads)
        self._is_unjudged |= self._staying.chances > 0
        if len(self._rows):
            mean = replace(mean, state=last_segment.settled())
            self._tracker = replace(self._tracker, mean=mean)

    def correct_spreads(self) -> None:
        """Widen or narrow the forecasts by the sizes of recent errors."""
        cells = self._window.cells
        scores = self._outline.scores(self._errors())
        cells.scores[self._places] = scores[self._rows]
        cells.origins[self._places] = self._pairs.origins[self._rows]

        spread = self._tracker.spread
        if spread is None:
            return
        spread, by_size = spread.run(self._faults, self._window, self._pairs)
        self._tracker = replace(self._tracker, spread=spread)
        self._factors = self._factors * by_size

    def correct_correlations(self) -> None:
        """Move the correlations toward those of recent errors, and of a long lead's."""
        tracker = self._tracker
        correlations = tracker.correlations
        if correlations is None:
            return
        law = self._law
        white = whitened_errors(
            law=law,
            means=self._means,
            errors=self._errors(),
            times=self._timing.time,
            settings=correlations.settings,
        )
        self._window.cells.whitened[self._places] = white[self._rows]

        own_roots = law.correlation_root()
        roots = correlations.corrected(own_roots, self._window, self._pairs.origins)

        # What a long lead adds to the usual variance has a correlation of its own.
        relative_factors = self._by_lead / tracker.usual_factors
        added_variance = np.maximum(relative_factors**2 - 1, 0)
        roots = with_added_part(roots, np.sqrt(added_variance), tracker.missed)

        is_blind = self._is_blind[:, None, None]
        roots = np.where(is_blind, own_roots, roots)
        self._law = law.with_correlation(roots)

    def _stuck_outcomes(self) -> Array:
        positions = self._window.start + self._places
        is_stuck = np.zeros(self._means.shape, dtype=bool)
        is_stuck[self._rows] = self._faults.is_stuck(positions, self._window.end)
        has_outcome = ~np.isnan(self._outcomes.given)
        return is_stuck & has_outcome

    def _allowing_for_flat_runs(self) -> tuple[Array, Array]:
        """Return the centres and the factors, with the moments of a run that may last or end.

        The law keeps its family, so that its sums keep their densities.
        """
        if self._staying is None:
            return self._centres, self._factors
        _, values, chances = self._staying
        distances = np.where(chances > 0, values - self._centres, 0)
        centres = self._centres + chances * distances

        # A point mass of chance c at a distance x makes a variance v into (1 - c) (v + c x^2).
        scaled_distances = distances / self._outline.scale
        between = chances * scaled_distances**2
        variances = (1 - chances) * (self._factors**2 + between)
        return centres, np.sqrt(variances)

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
        offsets = centres - factors * self._means
        law = law.affine(offsets, factors)

        has_absorbed = len(self._rows) > 0
        kept = tracker.settled(self._faults) if has_absorbed else self._given
        return Tracked(kept, law, self._stuck_outcomes())
