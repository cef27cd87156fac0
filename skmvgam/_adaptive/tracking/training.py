"""Learn a tracker in two steps, between which the model's spread is fitted again."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from skmvgam._adaptive.correction.features import Features, FeatureSet
from skmvgam._adaptive.correction.state import error_rows
from skmvgam._adaptive.correction.summaries import KnownAhead, SummarySettings, TimeScales
from skmvgam._adaptive.correction.training import first_live_row
from skmvgam._adaptive.faults.screen import ErrorScreen, Faults, FaultState
from skmvgam._adaptive.tracking.base import Outcomes, Outline, Untracked
from skmvgam._adaptive.tracking.components import Components
from skmvgam._adaptive.tracking.correlations import Correlations, CorrelationSettings
from skmvgam._adaptive.tracking.mean import MeanCorrection, fit_correction
from skmvgam._adaptive.tracking.spread import (
    RecentSizes,
    SpreadCorrection,
    SpreadSettings,
    usual_sizes,
)
from skmvgam._adaptive.tracking.tracker import ErrorTracker, whitened_errors
from skmvgam._adaptive.tracking.window import Window, WindowCells
from skmvgam._distributions.core.base import Correlated
from skmvgam._distributions.core.matrices import shrunk_correlation
from skmvgam._input.time.forecast_times import Cadence, ForecastTimes
from skmvgam._utils.arrays import Array, any_observed
from skmvgam._utils.ewma import Averager

# A gap takes at most this many time units, and fewer if the rows would take this many positions
# each.
_LONGEST_GAP = 60
_POSITIONS_PER_ROW = 4
_DAYS_IN_WEEK = 7
# The tracker learns from the latest rows that hold this many errors, and from this many at least.
_RECENT_ERRORS = 500_000
_RECENT_ROWS = 5000


def _longest_gap(steps: Array, time_unit: float) -> int:
    """Return how many positions a gap may take, so that the window stays small."""
    gaps = np.rint(np.diff(steps))
    gaps = np.maximum(gaps, 1)
    most_positions = _POSITIONS_PER_ROW * len(steps)
    longest = round(_LONGEST_GAP * time_unit)
    while np.minimum(gaps, longest).sum() > most_positions:
        longest = longest * 3 // 4
    return longest


def _handed_over(tracker: ErrorTracker) -> ErrorTracker:
    """Start the running means afresh on the errors of the whole fit, and settle the rows."""
    needed = tracker.first_needed
    first_live = first_live_row(needed, tracker.window.scales.time_unit)
    start = min(needed, first_live)

    mean = tracker.mean
    if mean:
        state = mean.state._replace(start=start)
        mean = replace(mean, state=state)
    spread = tracker.spread
    if spread:
        spread = replace(spread, start=start)
    correlations = tracker.correlations
    if correlations:
        correlations = correlations.settled(tracker.window)

    window = tracker.window.starting_at(start)
    started = replace(
        tracker,
        mean=mean,
        spread=spread,
        correlations=correlations,
        window=window,
    )
    faults = Faults(tracker.screen, window.readings())
    return started.settled(faults)


class TrackerTraining:
    """Holds the training rows that have outcomes, on consecutive positions from zero."""

    def __init__(
        self, cadence: Cadence, timing: ForecastTimes, outcomes: Outcomes, track: Collection[str]
    ) -> None:
        self._cadence = cadence
        self._timing = timing
        self._outcomes = outcomes
        self._track = track
        self._is_absorbed = any_observed(outcomes.given)

        n_absorbed = int(self._is_absorbed.sum())
        cycle = cadence.n_seasons
        n_seasons = (cycle, _DAYS_IN_WEEK * cycle) if cadence.has_week else (cycle,)
        self._scales = TimeScales.of(n_absorbed, cadence.day, n_seasons)
        self._mean: MeanCorrection | None = None
        self._missed = np.eye(outcomes.given.shape[1])

    def _window(self, ahead: KnownAhead, means: Array) -> Window:
        """Return all the training rows as a window, with these means ``(n, d)``."""
        steps = self._timing.steps[self._is_absorbed]
        empty = Window(
            start=0,
            cells=WindowCells.empty(0, means.shape[1]),
            ahead=ahead.take(slice(0)),
            longest_gap=_longest_gap(steps, self._scales.time_unit),
            n_open=self._cadence.n_open,
            scales=self._scales,
        )
        return empty.extended(self._timing, ahead, self._outcomes, means)

    def _on_window(self, values: Array) -> Array:
        """Return values of the rows at the window's positions, with NaN in its gaps."""
        n_positions = self._positions[-1] + 1
        shape = (n_positions, *values.shape[1:])
        laid_out = np.full(shape, np.nan)
        laid_out[self._positions] = values[self._is_absorbed]
        return laid_out

    def _fit_screen(self, window: Window) -> ErrorScreen:
        """Learn the screen, which looks for breaks only if the mean is tracked."""
        readings = window.readings()
        run_limits = readings.run_limits(self._scales.time_unit)
        screen = ErrorScreen.fit(readings, run_limits, self._cadence.day)
        if "mean" in self._track:
            return screen
        return screen.without_breaks()

    def _sound_errors(self, faults: Faults) -> Array:
        """Return each row's screened error, with NaN for one that is absurd."""
        errors = faults.errors(0, faults.readings.end - 1)
        average = Averager(len(errors))
        absurdity = SummarySettings().absurdity(errors, average, self._scales.time_unit)
        is_absurd = (absurdity > 0) & ~faults.is_expected
        errors[is_absurd] = np.nan

        of_rows = np.full(self._outcomes.given.shape, np.nan)
        of_rows[self._is_absorbed] = errors[self._positions]
        return of_rows

    def follow_mean(self, pilot: Untracked, bias: Array) -> Array:
        """Return what to add to the out-of-fold means, which exceed the pilot's by ``bias``.

        What they then leave is the tracked error, as large as it would be at the usual lead. It is
        NaN for an outcome that is set aside.
        """
        outline = Outline.of(pilot.law)
        means = outline.mean + bias
        self._pilot_means = outline.mean
        units = np.median(outline.scale, axis=0)
        self._components = Components.of(pilot.terms, units)
        ahead = self._components.known_ahead(self._timing, pilot.terms, self._scales)

        window = self._window(ahead, means)
        self._positions = window.absorbed
        self._pairs, self._is_blind = window.pairs(self._timing, ahead, first=0)
        self._screen = self._fit_screen(window)
        faults = Faults(self._screen, window.readings())

        n_recent = max(_RECENT_ERRORS // means.shape[1], _RECENT_ROWS)
        self._first = max(window.end - n_recent, 0)
        self._is_recent = self._pairs.origins >= self._first
        if "mean" in self._track:
            shifts, factors = self._fit_mean(faults, window, outline.scale)
        else:
            shifts = np.zeros(means.shape)
            factors = np.ones(means.shape)

        self._usual_factors = np.quantile(factors, 0.9, axis=0)
        residuals = self._sound_errors(faults) - shifts
        self._left = self._screen.units * residuals / factors
        return self._outcomes.values - means - self._left

    def _fit_mean(self, faults: Faults, window: Window, scales: Array) -> tuple[Array, Array]:
        """Return each row's shift, made out of fold, and the factor on its spread."""
        is_recent = self._is_recent
        pairs = self._pairs.take(is_recent)
        rows = error_rows(faults, window.ahead, self._first, window.end - 1)
        feature_set = FeatureSet.default(self._scales, self._components.names)
        features = Features(rows, feature_set)
        final = window.first_open - self._screen.hindsight
        fit = fit_correction(features, pairs.leads, final)
        mean = MeanCorrection.of(fit, pairs, self._on_window(scales))
        self._mean = mean

        shifts = np.empty(scales.shape)
        factors = np.empty(scales.shape)
        shifts[is_recent] = fit.held_out(pairs).shift
        factors[is_recent] = mean.factors(features, pairs)
        by_regression = shifts[is_recent] - features.baseline(pairs.origins)
        self._missed = shrunk_correlation(by_regression)

        is_earlier = ~is_recent
        if is_earlier.any():
            earlier = self._pairs.take(is_earlier)
            shifts[is_earlier], factors[is_earlier] = mean.of_earlier_rows(faults, window, earlier)

        shifts[self._is_blind] = 0
        factors[self._is_blind] = mean.widest
        return shifts, factors

    def _fit_spread(
        self, window: Window, law: Correlated, scores: Array
    ) -> tuple[SpreadCorrection, Array]:
        """Learn from the recent rows' scores. Also return the factors on their spreads."""
        settings = SpreadSettings(SummarySettings())
        laid_out = window.cells.scores[self._first :]
        usual = usual_sizes(laid_out, settings)
        sizes = np.abs(laid_out) / usual
        recent_sizes = RecentSizes(sizes, window, self._first, settings)
        pairs = self._pairs.take(self._is_recent)
        known = recent_sizes.at(pairs)

        spread = SpreadCorrection.fit(
            settings=settings,
            usual=usual,
            recent=known,
            scores=scores,
            df=law.tail_df,
            has_free_tails=law.has_free_tails,
        )
        return spread, spread.factors(*known)

    def _fit_correlations(
        self, window: Window, law: Correlated, means: Array, errors: Array
    ) -> Correlations:
        """Learn from the recent rows' errors."""
        settings = CorrelationSettings()
        times = self._timing.time[self._is_recent]
        white = np.full(self._left.shape, np.nan)
        white[self._is_recent] = whitened_errors(law, means, errors, times, settings)
        cells = window.cells
        cells.whitened[...] = self._on_window(white)
        return Correlations.fit(
            white=cells.whitened,
            origins=cells.origins,
            time_unit=self._scales.time_unit,
            settings=settings,
        )

    def finish(self, own: Untracked) -> ErrorTracker:
        """``own`` is the model's forecast, now that its spread describes the tracked errors."""
        outline = Outline.of(own.law)
        ahead = self._components.known_ahead(self._timing, own.terms, self._scales)
        window = self._window(ahead, outline.mean)

        errors = self._left
        if not self._mean:
            # Those are the errors of the pilot's means, which the final fit may have moved.
            errors = errors + self._pilot_means - outline.mean
        scores = outline.scores(errors)
        window.cells.scores[...] = self._on_window(scores)
        window.cells.origins[...] = self._on_window(self._pairs.origins)

        recent = np.flatnonzero(self._is_recent)
        law = own.law.take(recent)
        errors = errors[recent]

        spread = None
        if "spread" in self._track:
            spread, factors = self._fit_spread(window, law, scores[recent])
            errors /= factors

        correlations = None
        if "dependence" in self._track and law.n_responses > 1:
            means = outline.mean[recent]
            correlations = self._fit_correlations(window, law, means, errors)

        tracker = ErrorTracker(
            components=self._components,
            screen=self._screen,
            mean=self._mean,
            spread=spread,
            correlations=correlations,
            usual_factors=self._usual_factors,
            missed=self._missed,
            window=window,
            faults=FaultState.fresh(0, law.n_responses),
        )
        return _handed_over(tracker)
