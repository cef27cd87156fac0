"""Run the correction on a forecaster's rows, to forecast from them or to settle them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from skmvgam._adaptive.correction.regression import evenly_spread
from skmvgam._adaptive.correction.state import Corrected, OnlineCorrection, Segment, TargetMeans
from skmvgam._adaptive.faults.screen import Faults
from skmvgam._forecaster.data.rows import KnownLater
from skmvgam._forecaster.model.calibration import CalibrationSums
from skmvgam._forecaster.model.centre import PointForecast
from skmvgam._forecaster.model.constraints import Extremes
from skmvgam._forecaster.model.model import ForecastModel
from skmvgam._forecaster.model.pool_run import Block, PoolRun
from skmvgam._forecaster.model.record import Trials
from skmvgam._forecaster.model.state import ForecasterState
from skmvgam._forecaster.model.targets import RowMeans, Targets
from skmvgam._utils.arrays import Array


def _first_open(n_open: int, checked: int, confirmed: int, last: int) -> int:
    """Return the first position that is still open, once the newest outcome is at ``last``."""
    return max(min(last, confirmed) - n_open, checked)


def _last_confirmed(positions: Array, n_open: int) -> int:
    """Return the newest of the outcomes' positions that may close earlier rows.

    A few rows after a long gap may have mistyped times, so the rows before it stay open.
    """
    latest = positions[-n_open:]
    jumps = np.flatnonzero(np.diff(latest) > n_open)
    return int(latest[jumps[-1] if len(jumps) else -1])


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
        self._first_open = partial(_first_open, model.timetable.n_open, state.faults.checked)
        self._online = OnlineCorrection(
            corrector=corrector,
            faults=self.faults,
            ahead=self._means.known_ahead(corrector.feature_set, screen.units),
            first_open=partial(self._first_open, state.rows.last),
            known=state.known_equations,
        )

    def _targets(self, origins: Array, positions: Array) -> Targets:
        centre = self._model.centre
        feature_set = centre.corrector.feature_set
        return self._means.targets(origins, positions, feature_set, centre.screen.units)

    def _clipped_scores(self, segment: Segment) -> Array:
        """Forecast the rows that have become final once more, each from one lead."""
        model = self._model
        start = segment.state.start
        positions = np.arange(segment.state.equations.end, segment.final)
        is_sound = ~np.isnan(segment.errors[positions - start])
        n_leads = min(model.n_leads, model.centre.corrector.reach)
        origins = positions - 1 - (n_leads * evenly_spread(positions, 1)).astype(int)
        is_new = (positions >= model.centre.n_training_rows) & (origins >= start)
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
        """Return the sums, up to those after the last row that has become final."""
        if self._model.pool.members:
            # A pool is calibrated as a whole, from its record.
            return earlier
        return self._model.calibration.continued(earlier, self._clipped_scores(segment))

    def _extremes(self, earlier: Extremes, segment: Segment) -> Extremes:
        """Return them before and after each of the segment's rows. A later flat run counts too."""
        positions = segment.positions
        is_new = (positions >= self._model.centre.n_training_rows)[:, None]
        is_counted = np.where(is_new, ~segment.is_absurd, ~np.isnan(segment.errors))
        return earlier.continued(np.where(is_counted, self.rows.outcomes_at(positions), np.nan))

    def forecast(
        self,
        origins: Array,
        positions: Array,
        later: KnownLater | None = None,
        members: Array | None = None,
    ) -> tuple[PointForecast, Array]:
        """Forecast each position from what was known at its origin, or of its member.

        The second result flags the covariates ``(m, c)`` that were then missing.
        """
        centre = self._model.centre
        means = self._means if later is None else self._means.knowing(later)
        feature_set = centre.corrector.feature_set
        targets = means.targets(origins, positions, feature_set, centre.screen.units, members)
        # The lead is counted from the newest outcome, as it would have been at the time.
        with_outcomes = self.rows.with_outcomes
        origins = with_outcomes[np.searchsorted(with_outcomes, origins, side="right") - 1]
        pairs = targets.uncorrected.pairs._replace(origins=origins, leads=positions - origins)
        targets = targets._replace(uncorrected=targets.uncorrected._replace(pairs=pairs))

        blocks = self._blocks(targets, origins, Segment.forecast)
        if self._model.pool.members:
            blocks = self.pool.forecast(blocks, means)
        # A block's segment is large, and is let go.
        points, groups = zip(*((block.point, block.places) for block in blocks), strict=True)
        point = PointForecast.joined(points, groups, targets)._replace(
            staying=self.faults.staying(origins, pairs.leads),
            identities_hold=self._model.identities.hold(
                self.rows.outcomes, origins - self.rows.start
            ),
        )
        return point, targets.is_missing

    def _hindcast(self, trials: Trials) -> Iterator[Block]:
        return self._blocks(
            self._targets(trials.origins, trials.targets), trials.due, Segment.hindcast
        )

    def _blocks(
        self, targets: Targets, as_of: Array, correct: Callable[[Segment, TargetMeans], Corrected]
    ) -> Iterator[Block]:
        """Yield the additive model's forecasts, with the rows as they were read at ``as_of``."""
        model = self._model
        n_unsettled = model.timetable.n_open + self.faults.screen.hindsight
        sums = self._state.calibration
        extremes = self._state.extremes.continued(self.rows.outcomes[:0])
        start = self.rows.start
        segments = self._online.segments(self._state.correction, as_of, self.rows.last)
        for places, segment in segments:
            own = targets.take(places)
            ends = as_of[places]
            point = model.centre.point_forecast(own, correct(segment, own.uncorrected))

            sums = self._sums(sums, segment)
            n_later = segment.final - (ends - n_unsettled)
            factors = model.calibration.factors(
                sums.at(np.maximum(len(sums.sums) - 1 - n_later, 0))
            )

            extremes = self._extremes(extremes.at(segment.state.start - start), segment)
            start = segment.state.start
            staying = self.faults.staying(ends, point.leads)
            seen = extremes.at(ends + 1 - start).including(
                np.where(staying.chances > 0, staying.given, np.nan)
            )
            transform = model.bounds.applied(point.transform, seen)
            yield Block(
                places, segment, own, point._replace(transform=transform, calibration=factors)
            )

    @cached_property
    def pool(self) -> PoolRun:
        return PoolRun(self._model, self._state.pool, self._means, self.faults, self._hindcast)

    @cached_property
    def _latest(self) -> Segment:
        """All the rows, as they are now read."""
        confirmed = _last_confirmed(self.rows.with_outcomes, self._model.timetable.n_open)
        online = replace(self._online, first_open=partial(self._first_open, confirmed))
        return Segment(online, self._state.correction, as_of=self.rows.last)

    @property
    def is_absurd(self) -> Array:
        """Flags ``(n, d)`` for the absurd outcomes, in the `rows` up to the last."""
        return self._latest.is_absurd

    def extremes(self) -> Extremes:
        """Return them before and after each of the `rows`, up to the last."""
        return self._extremes(self._state.extremes, self._latest)

    def settled(self) -> ForecasterState:
        """Return the state to keep."""
        segment = self._latest
        correction = segment.settled()
        start = correction.start
        kept = np.arange(start, self.rows.end) - self.rows.start
        sums = self._sums(self._state.calibration, segment)
        known = segment.open_equations()
        self._online = replace(self._online, known=known)
        return ForecasterState(
            rows=self._means.starting_at(start),
            faults=self.faults.state(segment.first_open, start),
            correction=correction,
            calibration=sums.at(slice(-1 - self._model.timetable.n_open, None)),
            extremes=self.extremes().at(start - self.rows.start),
            pool=self.pool.settled(segment, start),
            known_means=self._means.means.take(kept),
            known_equations=known,
        )
