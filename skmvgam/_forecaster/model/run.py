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
    if len(jumps):
        return int(latest[jumps[-1]])
    return int(latest[-1])


def _joined(blocks: Iterator[Block], targets: Targets) -> PointForecast:
    """Return the blocks' forecasts as one, in the order of the targets."""
    points = []
    groups = []
    for block in blocks:
        points.append(block.point)
        groups.append(block.places)
        del block  # Its segment is large, and is let go.
    return PointForecast.joined(points, groups, targets)


class ForecastRun:
    """A forecaster's state, with its means evaluated and its faults found."""

    def __init__(self, model: ForecastModel, state: ForecasterState) -> None:
        """Evaluate the means of the rows that have outcomes, and set up their correction."""
        self._model = model
        self._state = state
        self.rows = state.rows
        screen = model.centre.screen
        corrector = model.centre.corrector

        self._means = RowMeans(model.mean_model, state.rows, state.known_means)
        readings = self._means.readings(screen.units)
        self.faults = Faults(screen, readings, state.faults)

        n_open = model.timetable.n_open
        self._first_open = partial(_first_open, n_open, state.faults.checked)
        self._online = OnlineCorrection(
            corrector=corrector,
            faults=self.faults,
            ahead=self._means.known_ahead(corrector.feature_set, screen.units),
            first_open=partial(self._first_open, state.rows.last),
            known=state.known_equations,
        )

    def _targets(self, origins: Array, positions: Array) -> Targets:
        """Return what each origin knew of the position that it forecasts."""
        centre = self._model.centre
        return self._means.targets(
            origins=origins,
            positions=positions,
            feature_set=centre.corrector.feature_set,
            units=centre.screen.units,
        )

    def _clipped_scores(self, segment: Segment) -> Array:
        """Forecast the rows that have become final once more, each from one lead."""
        model = self._model
        centre = model.centre
        start = segment.state.start
        positions = np.arange(segment.state.equations.end, segment.final)
        is_sound = ~np.isnan(segment.errors[positions - start])

        n_leads = min(model.n_leads, centre.corrector.reach)
        shares = evenly_spread(positions, sequence=1)
        leads = 1 + (n_leads * shares).astype(int)
        origins = positions - leads
        is_new = positions >= centre.n_training_rows
        has_origin = origins >= start
        has_outcome = is_sound.any(axis=1)
        rows = np.flatnonzero(has_outcome & is_new & has_origin)

        clipped = np.full(is_sound.shape, np.nan)
        if not len(rows):
            return clipped

        positions = positions[rows]
        outcomes = self.rows.outcomes_at(positions)
        outcomes = np.where(is_sound[rows], outcomes, np.nan)
        targets = self._targets(origins[rows], positions)
        corrected = segment.hindcast(targets.uncorrected)
        point = centre.point_forecast(targets, corrected)

        scores = model.spread.scores(point, outcomes)
        sides = point.transform.sides(outcomes)
        clipped[rows] = model.calibration.settings.clipped(scores, sides, positions)
        return clipped

    def _sums(self, earlier: CalibrationSums, segment: Segment) -> CalibrationSums:
        """Return the sums, up to those after the last row that has become final."""
        if self._model.pool.members:
            # A pool is calibrated as a whole, from its record.
            return earlier
        clipped = self._clipped_scores(segment)
        return self._model.calibration.continued(earlier, clipped)

    def _extremes(self, earlier: Extremes, segment: Segment) -> Extremes:
        """Return them before and after each of the segment's rows. A later flat run counts too."""
        positions = segment.positions
        is_new = positions >= self._model.centre.n_training_rows
        is_sound = ~np.isnan(segment.errors)
        is_counted = np.where(is_new[:, None], ~segment.is_absurd, is_sound)
        outcomes = self.rows.outcomes_at(positions)
        return earlier.continued(np.where(is_counted, outcomes, np.nan))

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
        means = self._means
        if later is not None:
            means = means.knowing(later)
        targets = means.targets(
            origins=origins,
            positions=positions,
            feature_set=centre.corrector.feature_set,
            units=centre.screen.units,
            members=members,
        )

        # The lead is counted from the newest outcome, as it would have been at the time.
        with_outcomes = self.rows.with_outcomes
        n_known = np.searchsorted(with_outcomes, origins, side="right")
        origins = with_outcomes[n_known - 1]
        leads = positions - origins
        pairs = targets.uncorrected.pairs._replace(origins=origins, leads=leads)
        uncorrected = targets.uncorrected._replace(pairs=pairs)
        targets = targets._replace(uncorrected=uncorrected)

        blocks = self._blocks(targets, origins, Segment.forecast)
        if self._model.pool.members:
            blocks = self.pool.forecast(blocks, means)
        point = _joined(blocks, targets)

        origin_rows = origins - self.rows.start
        point = point._replace(
            staying=self.faults.staying(origins, leads),
            identities_hold=self._model.identities.hold(self.rows.outcomes, origin_rows),
        )
        return point, targets.is_missing

    def _hindcast(self, trials: Trials) -> Iterator[Block]:
        targets = self._targets(trials.origins, trials.targets)
        return self._blocks(targets, trials.due, Segment.hindcast)

    def _blocks(
        self, targets: Targets, as_of: Array, correct: Callable[[Segment, TargetMeans], Corrected]
    ) -> Iterator[Block]:
        """Yield the additive model's forecasts, with the rows as they were read at ``as_of``."""
        model = self._model
        n_unsettled = model.timetable.n_open + self.faults.screen.hindsight
        sums = self._state.calibration
        no_outcomes = self.rows.outcomes[:0]
        extremes = self._state.extremes.continued(no_outcomes)
        start = self.rows.start

        segments = self._online.segments(self._state.correction, as_of, self.rows.last)
        for places, segment in segments:
            own = targets.take(places)
            ends = as_of[places]
            point = model.centre.point_forecast(own, correct(segment, own.uncorrected))

            # Each forecast is calibrated by the rows that were final at its own time.
            sums = self._sums(sums, segment)
            n_later = segment.final - (ends - n_unsettled)
            newest = len(sums.sums) - 1
            sum_rows = np.maximum(newest - n_later, 0)
            factors = model.calibration.factors(sums.at(sum_rows))

            # Its bounds allow for the outcomes up to then, and for a meter that may stay flat.
            extremes = extremes.at(segment.state.start - start)
            extremes = self._extremes(extremes, segment)
            start = segment.state.start
            staying = self.faults.staying(ends, point.leads)
            may_stay = staying.chances > 0
            flat_readings = np.where(may_stay, staying.given, np.nan)
            seen = extremes.at(ends + 1 - start)
            seen = seen.including(flat_readings)
            transform = model.bounds.applied(point.transform, seen)

            point = point._replace(transform=transform, calibration=factors)
            yield Block(places, segment, own, point)

    @cached_property
    def pool(self) -> PoolRun:
        return PoolRun(
            model=self._model,
            state=self._state.pool,
            means=self._means,
            faults=self.faults,
            hindcast=self._hindcast,
        )

    @cached_property
    def _latest(self) -> Segment:
        """All the rows, as they are now read."""
        confirmed = _last_confirmed(self.rows.with_outcomes, self._model.timetable.n_open)
        first_open = partial(self._first_open, confirmed)
        online = replace(self._online, first_open=first_open)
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
        n_dropped = start - self.rows.start
        kept = np.arange(n_dropped, self.rows.end - self.rows.start)
        sums = self._sums(self._state.calibration, segment)
        n_kept_sums = 1 + self._model.timetable.n_open

        known = segment.open_equations()
        self._online = replace(self._online, known=known)
        return ForecasterState(
            rows=self._means.starting_at(start),
            faults=self.faults.state(segment.first_open, start),
            correction=correction,
            calibration=sums.at(slice(-n_kept_sums, None)),
            extremes=self.extremes().at(n_dropped),
            pool=self.pool.settled(segment, start),
            known_means=self._means.means.take(kept),
            known_equations=known,
        )
