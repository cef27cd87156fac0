"""Learn a tracker in two steps, between which the model's spread is fitted again."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from skmvgam._adaptive.correction.corrector import RUN_IN_PACES
from skmvgam._adaptive.correction.summaries import KnownAhead, Summaries, TimeScales, are_absurd
from skmvgam._adaptive.faults.screen import ErrorScreen, Faults, FaultState
from skmvgam._adaptive.faults.stuck import RunLimits
from skmvgam._adaptive.tracking.base import Outcomes, Outline, Untracked
from skmvgam._adaptive.tracking.components import Components
from skmvgam._adaptive.tracking.correlations import Correlations, whitened
from skmvgam._adaptive.tracking.mean import MeanCorrection, Shifted
from skmvgam._adaptive.tracking.spread import RecentSizes, SpreadCorrection, usual_sizes
from skmvgam._adaptive.tracking.tracker import ErrorTracker, latent_scores
from skmvgam._adaptive.tracking.window import Window, WindowCells
from skmvgam._distributions.core.matrices import shrunk_correlation
from skmvgam._input.time.forecast_times import Cadence, ForecastTimes
from skmvgam._utils.arrays import Array, any_observed, rejoined
from skmvgam._utils.ewma import Averager

# A gap takes at most this many paces, and fewer if the rows would take this many positions each.
_LONGEST_GAP = 60
_POSITIONS_PER_ROW = 4
_DAYS_IN_WEEK = 7
# The tracker learns from the latest rows that hold this many errors, and from this many at least.
_RECENT_ERRORS = 500_000
_RECENT_ROWS = 5000


def _longest_gap(steps: Array, pace: float) -> int:
    gaps = np.maximum(np.rint(np.diff(steps)), 1)
    longest = round(_LONGEST_GAP * pace)
    while np.minimum(gaps, longest).sum() > _POSITIONS_PER_ROW * len(steps):
        longest = longest * 3 // 4
    return longest


class TrackerTraining:
    """Holds the training rows that have outcomes, on consecutive positions from zero."""

    def __init__(
        self, cadence: Cadence, ticks: ForecastTimes, outcomes: Outcomes, track: Collection[str]
    ) -> None:
        self._cadence = cadence
        self._ticks = ticks
        self._outcomes = outcomes
        self._track = track
        self._is_absorbed = any_observed(outcomes.given)
        cycle = cadence.n_seasons
        n_seasons = (cycle, _DAYS_IN_WEEK * cycle) if cadence.has_week else (cycle,)
        self._rhythm = TimeScales.of(int(self._is_absorbed.sum()), cadence.day, n_seasons)
        self._shifts: MeanCorrection | None = None

    def _window(self, ahead: KnownAhead, means: Array) -> Window:
        longest_gap = _longest_gap(self._ticks.steps[self._is_absorbed], self._rhythm.pace)
        cells = WindowCells.empty(0, means.shape[1])
        empty = Window(
            0, cells, ahead.take(slice(0)), longest_gap, self._cadence.n_open, self._rhythm
        )
        return empty.extended(self._ticks, ahead, self._outcomes, means)

    def _on_window(self, values: Array) -> Array:
        """Return values of the rows at the window's positions, with NaN in its gaps."""
        laid_out = np.full((self._positions[-1] + 1, *values.shape[1:]), np.nan)
        laid_out[self._positions] = values[self._is_absorbed]
        return laid_out

    def follow_mean(self, pilot: Untracked, bias: Array) -> Array:
        """Return what to add to the out-of-fold means, which exceed the pilot's by ``bias``.

        What they then leave is the tracked error, as large as it would be at the usual lead. It is
        NaN for an outcome that is set aside.
        """
        outline = Outline.of(pilot.law)
        means = outline.mean + bias
        d = means.shape[1]
        pace = self._rhythm.pace
        self._guides = Components.of(pilot.terms, np.median(outline.scale, axis=0))
        ahead = self._guides.known_ahead(self._ticks, pilot.terms, self._rhythm)
        window = self._window(ahead, means)
        self._positions = window.absorbed
        self._pairs, self._is_blind = window.pairs(self._ticks, ahead, first=0)

        run_limits = RunLimits.of(window.cells.given, self._cadence.day)
        self._screen = ErrorScreen.fit(window.readings(), run_limits, pace, self._cadence.day)
        if "mean" not in self._track:
            self._screen = self._screen.without_alarms()
        findings = Faults(self._screen, window.readings(), FaultState.nothing(0, d))
        errors = findings.errors(0, window.end - 1)
        is_absurd = are_absurd(errors, Averager(len(errors), {}), pace)
        own_errors = np.full(means.shape, np.nan)
        own_errors[self._is_absorbed] = np.where(is_absurd, np.nan, errors)[self._positions]

        self._first = max(window.end - max(_RECENT_ERRORS // d, _RECENT_ROWS), 0)
        self._recent = np.flatnonzero(self._pairs.origins >= self._first)
        shifts, factors = np.zeros(means.shape), np.ones(means.shape)
        self._missed = np.eye(d)
        if "mean" in self._track:
            shifts, factors = self._fit_shifts(findings, window, errors, outline.scale)
        self._usual_factors = np.quantile(factors, 0.9, axis=0)
        self._left = self._screen.units * (own_errors - shifts) / factors
        self._pilot_means = outline.mean
        return self._outcomes.values - means - self._left

    def _fit_shifts(
        self, findings: Faults, window: Window, errors: Array, scales: Array
    ) -> Shifted:
        rows, pairs = slice(self._first, None), self._pairs.take(self._recent)
        final = max(window.first_open - self._screen.hindsight, self._first)
        summaries = Summaries(errors[rows], window.ahead.take(rows), self._rhythm, self._first)
        self._shifts, shifted = MeanCorrection.fit(summaries, pairs, self._on_window(scales), final)
        self._missed = shrunk_correlation(shifted.shifts - summaries.baseline(pairs.origins))
        if self._first:
            earlier = np.flatnonzero(self._pairs.origins < self._first)
            before = self._shifts.of_earlier_rows(findings, window, self._pairs.take(earlier))
            shifted = rejoined([before, shifted], [earlier, self._recent])
        shifted.shifts[self._is_blind] = 0
        shifted.factors[self._is_blind] = self._shifts.widest
        return shifted

    def finish(self, own: Untracked) -> ErrorTracker:
        """``own`` is the model's forecast, now that its spread describes the tracked errors."""
        law = own.law
        outline = Outline.of(law)
        d = law.n_responses
        rhythm = self._rhythm
        window = self._window(
            self._guides.known_ahead(self._ticks, own.terms, rhythm), outline.mean
        )
        errors = self._left if self._shifts else self._left + self._pilot_means - outline.mean
        cells = window.cells
        cells.scores[...] = self._on_window(outline.standardise(outline.mean + errors))
        cells.origins[...] = self._on_window(self._pairs.origins.astype(float))

        widths = correlations = None
        recent, rows = self._recent, slice(self._first, None)
        law, outline, errors = law.take(recent), outline.take(recent), errors[recent]
        if "spread" in self._track:
            usual = usual_sizes(cells.scores[rows])
            sizes = np.abs(cells.scores[rows]) / usual
            running = RecentSizes(sizes, window.ahead.seasons[rows, 0], rhythm, self._first, {})
            known = running.at(self._pairs.take(recent))
            scores = outline.standardise(outline.mean + errors)
            widths = SpreadCorrection.fit(usual, *known, scores, law.tail_df, law.has_free_tails)
            errors = errors / widths.factors(*known)
        if "dependence" in self._track and d > 1:
            scores = latent_scores(law, outline.mean, errors)
            white = np.full(self._left.shape, np.nan)
            white[recent] = whitened(
                law.correlation_root(), scores, self._ticks.time[recent], law.latent_df
            )
            cells.whitened[...] = self._on_window(white)
            correlations = Correlations.fit(cells.whitened, cells.origins, rhythm.pace)

        tracker = ErrorTracker(
            guides=self._guides,
            screen=self._screen,
            shifts=self._shifts,
            widths=widths,
            correlations=correlations,
            usual_factors=self._usual_factors,
            missed=self._missed,
            window=window,
            noticed=FaultState.nothing(0, d),
        )
        return self._handed_over(tracker)

    def _handed_over(self, tracker: ErrorTracker) -> ErrorTracker:
        """The regression has learnt out of fold. The running means go on from the whole fit."""
        window = tracker.window
        first_open = window.first_open
        needed = tracker.first_needed(first_open)
        start = min(needed, max(needed - round(RUN_IN_PACES * self._rhythm.pace), 0))
        started = replace(
            tracker,
            shifts=tracker.shifts and replace(tracker.shifts, start=start),
            widths=tracker.widths and replace(tracker.widths, start=start),
            correlations=tracker.correlations and tracker.correlations.settled(window, first_open),
            window=window.starting_at(start),
            noticed=FaultState.nothing(start, len(tracker.missed)),
        )
        return started.settled(Faults(started.screen, started.window.readings(), started.noticed))
