"""Go through a ledger's rows, to forecast from them or to settle them."""

from typing import NamedTuple

import numpy as np

from skmvgam._adaptive.correction.corrector import NormalEquations
from skmvgam._adaptive.correction.regression import evenly_spread
from skmvgam._adaptive.correction.summaries import Summaries
from skmvgam._forecaster.model.calibration import CalibrationSums, banded
from skmvgam._forecaster.model.centre import PointForecast, summaries_of
from skmvgam._forecaster.model.model import ForecastModel
from skmvgam._forecaster.model.state import CorrectionState, ForecasterState
from skmvgam._forecaster.model.targets import Prospects
from skmvgam._utils.arrays import Array, any_observed, rejoined


def first_open(model: ForecastModel, ledger: ForecasterState, last: Array | int) -> Array:
    """Return the first position that is still open, once the newest outcome is at ``last``."""
    return np.maximum(last - model.foresight.calendar.timetable.n_open, ledger.noticed.checked)


class _Epoch(NamedTuple):
    """The errors as they were read at one position, and what those that are then final teach."""

    memory: CorrectionState
    summaries: Summaries
    #: The position before which the rows are final.
    final: int
    periods: list[NormalEquations]
    #: The record before and after each row that has become final.
    records: CalibrationSums


class ForecastRun:
    """A ledger with its means evaluated, and its faults found."""

    def __init__(self, model: ForecastModel, ledger: ForecasterState) -> None:
        self._model = model
        self._ledger = ledger
        self._prospects = Prospects(model.foresight, ledger.sheet)
        self._prospects.evaluate(ledger.sheet.with_outcomes)
        self.sheet = self._prospects.sheet
        self.findings = model.centre.findings(self.sheet, model.foresight, ledger.noticed)

    def _final(self, memory: CorrectionState, last: Array | int) -> Array:
        final = first_open(self._model, self._ledger, last) - self._model.centre.screen.hindsight
        return np.maximum(final, memory.learnt.end)

    def _scores(
        self, summaries: Summaries, periods: list[NormalEquations], positions: Array
    ) -> Array:
        """Forecast settled rows once more, each from one lead, and return `banded` scores."""
        model, centre, sheet = self._model, self._model.centre, self.sheet
        is_sound = ~np.isnan(summaries.errors[positions - summaries.start])
        outcomes = np.where(is_sound, sheet.outcomes[positions - sheet.start], np.nan)
        n_leads = min(model.n_leads, centre.corrector.reach)
        origins = positions - 1 - (n_leads * evenly_spread(positions, 1)).astype(int)
        is_new = (positions >= centre.n_rows) & (origins >= summaries.start)
        rows = np.flatnonzero(any_observed(outcomes) & is_new)

        values = np.full(outcomes.shape, np.nan)
        if len(rows):
            origins, targets, outcomes = origins[rows], positions[rows], outcomes[rows]
            prospect = self._prospects.at(origins, targets)
            pairs = centre.pairs(prospect, origins, targets)
            correction = centre.corrector.forecast_by_period(periods, summaries, pairs, targets)
            regime = self.findings.regime(targets, as_of=summaries.end - 1)
            placed = centre.placed(correction, summaries, origins, prospect.foreseen, regime)
            outlook = PointForecast(prospect.columns, pairs.leads, placed, prospect.transform)
            scores = model.spread.scores(outlook, outcomes)
            values[rows] = banded(scores, outlook.transform.sides(outcomes), targets)
        return values

    def _epoch(self, memory: CorrectionState, as_of: int) -> _Epoch:
        centre = self._model.centre
        summaries = summaries_of(self.sheet, self.findings, centre.rhythm, memory, as_of)
        final = int(self._final(memory, as_of))
        periods = centre.corrector.periods(memory.learnt, summaries, final)
        scores = self._scores(summaries, periods, np.arange(memory.learnt.end, final))
        records = memory.record.continued(scores, centre.rhythm.pace)
        return _Epoch(memory, summaries, final, periods, records)

    def _remembered(self, epoch: _Epoch) -> CorrectionState:
        """Learn for good from the rows that are final, and let go of those no longer needed."""
        centre = self._model.centre
        checked = int(first_open(self._model, self._ledger, epoch.summaries.end - 1))
        start = max(centre.screen.first_needed(checked, centre.corrector.reach), epoch.memory.start)
        learnt = centre.corrector.learn_from(epoch.periods, epoch.summaries, epoch.final)
        return CorrectionState(
            start, epoch.summaries.totals_before(start), learnt, epoch.records.at(-1)
        )

    def settled(self) -> tuple[ForecasterState, Summaries]:
        """Return the ledger to keep, and the summaries of all its errors."""
        last = self.sheet.last
        epoch = self._epoch(self._ledger.memory, last)
        memory = self._remembered(epoch)
        noticed = self.findings.noticed(
            int(first_open(self._model, self._ledger, last)), memory.start
        )
        return ForecasterState(
            self._prospects.starting_at(memory.start), noticed, memory
        ), epoch.summaries

    def outlook(self, origins: Array, targets: Array) -> tuple[PointForecast, Array]:
        """Forecast the positions ``targets``, each from what was known at its origin.

        The second result flags the covariates ``(m, c)`` that were then missing.
        """
        model, centre = self._model, self._model.centre
        prospect = self._prospects.at(origins, targets)
        # The lead is counted from the newest outcome, as it would have been at the time.
        with_outcomes = self.sheet.with_outcomes
        origins = with_outcomes[np.searchsorted(with_outcomes, origins, side="right") - 1]
        pairs = centre.pairs(prospect, origins, targets)

        groups = self.findings.epochs(origins)
        memory = self._ledger.memory
        parts = []
        stretch = np.empty(prospect.foreseen.means.shape)
        for rows in groups:
            own = origins[rows]
            epoch = self._epoch(memory, as_of=int(own.max()))
            n_settled = self._final(memory, own) - memory.learnt.end
            stretch[rows] = epoch.records.at(n_settled).stretch(
                model.in_training, centre.rhythm.pace
            )
            correction = centre.corrector.forecast(memory.learnt, epoch.summaries, pairs.take(rows))
            regime = self.findings.regime_known_at(own)
            foreseen = prospect.foreseen.take(rows)
            parts.append(centre.placed(correction, epoch.summaries, own, foreseen, regime))
            if rows is not groups[-1]:
                memory = self._remembered(epoch)

        placed = rejoined(parts, groups)
        stuck_at = self.findings.stuck_at(origins)
        placed = placed._replace(centres=np.where(np.isnan(stuck_at), placed.centres, stuck_at))
        outlook = PointForecast(prospect.columns, pairs.leads, placed, prospect.transform, stretch)
        return outlook, prospect.filled.is_missing
