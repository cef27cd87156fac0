"""Run the correction on a forecaster's rows, to forecast from them or to settle them."""

from functools import partial

import numpy as np

from skmvgam._adaptive.correction.regression import evenly_spread
from skmvgam._adaptive.correction.state import OnlineCorrection, Segment
from skmvgam._adaptive.faults.screen import Faults
from skmvgam._forecaster.model.calibration import CalibrationSums
from skmvgam._forecaster.model.centre import PointForecast
from skmvgam._forecaster.model.model import ForecastModel
from skmvgam._forecaster.model.state import ForecasterState
from skmvgam._forecaster.model.targets import RowMeans, Targets
from skmvgam._utils.arrays import Array, rejoined


def first_open(model: ForecastModel, state: ForecasterState, last: Array | int) -> Array:
    """Return the first position that is still open, once the newest outcome is at ``last``."""
    return np.maximum(last - model.timetable.n_open, state.faults.checked)


class ForecastRun:
    """A forecaster's state, with its means evaluated and its faults found."""

    def __init__(self, model: ForecastModel, state: ForecasterState) -> None:
        self._model = model
        self._state = state
        self.rows = state.rows
        screen = model.centre.screen
        corrector = model.centre.corrector
        self._means = RowMeans(model.mean_model, state.rows, state.known_means)
        self.faults = Faults(screen, self._means.readings(screen.units), state.faults)
        self._online = OnlineCorrection(
            corrector=corrector,
            faults=self.faults,
            ahead=self._means.known_ahead(corrector.feature_set, screen.units),
            first_open=partial(first_open, model, state),
        )

    def _targets(self, origins: Array, positions: Array) -> Targets:
        centre = self._model.centre
        feature_set = centre.corrector.feature_set
        return self._means.targets(origins, positions, feature_set, centre.screen.units)

    def _clipped_scores(self, segment: Segment) -> Array:
        """Forecast the rows that have become final once more, each from one lead."""
        model = self._model
        features = segment.features
        positions = np.arange(segment.state.equations.end, segment.final)
        is_sound = ~np.isnan(features.errors[positions - features.start])
        n_leads = min(model.n_leads, model.centre.corrector.reach)
        origins = positions - 1 - (n_leads * evenly_spread(positions, 1)).astype(int)
        is_new = (positions >= model.centre.n_training_rows) & (origins >= features.start)
        rows = np.flatnonzero(is_sound.any(axis=1) & is_new)

        clipped = np.full(is_sound.shape, np.nan)
        if len(rows):
            positions = positions[rows]
            outcomes = np.where(is_sound[rows], self.rows.outcomes_at(positions), np.nan)
            targets = self._targets(origins[rows], positions)
            point = model.centre.point_forecast(targets, segment.hindcast(targets.uncorrected))
            scores = model.spread.scores(point, outcomes)
            sides = point.transform.sides(outcomes)
            clipped[rows] = model.calibration.settings.clipped(scores, sides, positions)
        return clipped

    def _sums(self, earlier: CalibrationSums, segment: Segment) -> CalibrationSums:
        """Return the sums before and after each row that has become final."""
        return self._model.calibration.continued(earlier, self._clipped_scores(segment))

    def forecast(self, origins: Array, positions: Array) -> tuple[PointForecast, Array]:
        """Forecast each position from what was known at its origin.

        The second result flags the covariates ``(m, c)`` that were then missing.
        """
        targets = self._targets(origins, positions)
        # The lead is counted from the newest outcome, as it would have been at the time.
        with_outcomes = self.rows.with_outcomes
        origins = with_outcomes[np.searchsorted(with_outcomes, origins, side="right") - 1]
        pairs = targets.uncorrected.pairs._replace(origins=origins, leads=positions - origins)
        targets = targets._replace(uncorrected=targets.uncorrected._replace(pairs=pairs))

        groups = []
        parts = []
        factors = np.empty(targets.uncorrected.means.shape)
        settled_sums = self._state.calibration
        for rows, segment in self._online.segments(self._state.correction, origins):
            groups.append(rows)
            parts.append(segment.forecast(targets.uncorrected.take(rows)))
            sums = self._sums(settled_sums, segment)
            n_final = segment.final_at(origins[rows]) - segment.state.equations.end
            factors[rows] = self._model.calibration.factors(sums.at(n_final))
            settled_sums = sums.at(-1)

        point = self._model.centre.point_forecast(targets, rejoined(parts, groups))
        return point._replace(calibration=factors), targets.is_missing

    def settled(self) -> tuple[ForecasterState, Array]:
        """Return the state to keep, and flags for the absurd outcomes among the `rows`."""
        last = self.rows.last
        segment = Segment(self._online, self._state.correction, as_of=last)
        correction = segment.settled()
        start = correction.start
        kept = np.arange(start, self.rows.end) - self.rows.start
        state = ForecasterState(
            rows=self._means.starting_at(start),
            faults=self.faults.state(int(self._online.first_open(last)), start),
            correction=correction,
            calibration=self._sums(self._state.calibration, segment).at(-1),
            known_means=self._means.means.take(kept),
        )
        return state, segment.features.is_absurd
