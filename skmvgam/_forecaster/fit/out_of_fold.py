"""Fit the correction, and forecast the training rows as if they had not been seen.

The means and the correction both leave out the fold of the rows that they forecast. So the errors
are like those of later forecasts, and the spread and the dependence can be learnt from them.
"""

from dataclasses import replace

import numpy as np

from skmvgam._adaptive.correction.corrector import (
    RUN_IN_PACES,
    WARM_UP,
    Corrector,
    have_begun,
    reach_for,
)
from skmvgam._adaptive.correction.regression import knots_up_to
from skmvgam._adaptive.faults.screen import ErrorScreen, Faults, FaultState
from skmvgam._distributions.core.matrices import shrunk_correlation
from skmvgam._forecaster.data.history import History
from skmvgam._forecaster.fit.mean import MeanResult
from skmvgam._forecaster.model.calibration import CalibrationSums
from skmvgam._forecaster.model.centre import Centre, PointForecast, readings_of, summaries_of
from skmvgam._forecaster.model.means import MeanModel, Means, rows_of, within_bounds
from skmvgam._forecaster.model.series_mean import COVARIATES
from skmvgam._forecaster.model.state import CorrectionState, ForecasterState, RecentRows
from skmvgam._forecaster.model.targets import Prospect, Prospects
from skmvgam._utils.arrays import Array
from skmvgam._utils.ewma import Averager, SeasonIndex

# The recent rows are the last of this many paces, but at least this many horizons, and at most this
# many rows.
_RECENT_PACES = 730
_RECENT_HORIZONS = 15
_RECENT_ROWS = 100_000
# Of many series, they hold this many outcomes, or this many paces if that is more. Each outcome
# takes about a kilobyte once it is summarised.
_RECENT_OUTCOMES = 500_000
_FEWEST_PACES = 60
# The regression's half-life, and the time after which it judges new rows afresh, in paces.
_MEMORY = 120
_PERIOD = 15
# The margins learn from this many forecasts, and a short history gives this many for each row.
_MARGIN_ROWS = 6000
_MARGIN_USES = 2
# This share of them reach beyond the horizon.
_FAR_SHARE = 0.1
# The paths learn likewise from this many rows of forecasts, but of this many origins at least.
_PATH_ROWS = 36_000
_PATH_USES = 6
_FEWEST_PATHS = 50


def _first_recent_row(history: History) -> int:
    """A series that ended early must still have errors to learn from."""
    pace = history.rhythm.pace
    affordable = max(_RECENT_OUTCOMES / len(history.names), _FEWEST_PACES * pace)
    wanted = max(min(_RECENT_PACES * pace, affordable), _RECENT_HORIZONS * history.n_leads)
    ends = len(history) - np.isfinite(history.outcomes)[::-1].argmax(axis=0)
    return max(int(ends.min() - min(wanted, _RECENT_ROWS)), 0)


def _moved(held_out: Means, to: Means, plain: Means) -> Means:
    """Move the folds' means by as much as other covariates move those of the whole fit."""
    means = held_out.means + to.means - plain.means
    return to._replace(means=means, guides=held_out.guides + to.guides - plain.guides)


class OutOfFold:
    """The recent training rows, and the `centre` that is fitted to them."""

    def __init__(
        self, history: History, folds: Array, foresight: MeanModel, means: list[MeanResult]
    ) -> None:
        self._history = history
        self._foresight = foresight
        self._folds = folds
        self._start = _first_recent_row(history)
        self._prospects = Prospects(foresight, self._sheet(history.outcomes, self._start))
        self._held_out = self._out_of_fold(means)
        sheet = replace(self._prospects.sheet, foreseen=self._with_doubts())
        self._is_known = ~np.isnan(history.outcomes)

        rhythm = history.rhythm
        no_doubts = np.full(len(history.names), np.inf)
        readings = readings_of(sheet, foresight, no_doubts)
        screen = ErrorScreen.fit(readings, history.run_limits, rhythm.pace, history.day)
        noticed = FaultState.nothing(self._start, len(history.names))
        self._findings = Faults(screen, readings_of(sheet, foresight, screen.units), noticed)
        self._summaries = summaries_of(sheet, self._findings, rhythm, None, sheet.last)
        self._foreseen = sheet.foreseen

        reach = reach_for(history.n_leads, rhythm.pace, len(sheet.outcomes))
        knots = knots_up_to(history.n_leads, reach)
        self._first_open = len(history) - 1 - history.calendar.timetable.n_open
        final = max(self._first_open - screen.hindsight, self._start)
        corrector, self._coefficients, self._learnt = Corrector.fit(
            self._summaries, knots, folds[self._start :], _MEMORY, _PERIOD, final
        )
        self.centre = Centre(screen, rhythm, corrector, len(history), np.ones(len(screen.units)))

    def _sheet(self, outcomes: Array, start: int) -> RecentRows:
        history, foresight = self._history, self._foresight
        used = np.isin(history.covariates.names, foresight.covariates.names)
        issues = history.issues and history.issues.between(start, len(history))
        return RecentRows(
            start=start,
            outcomes=outcomes[start:],
            covariates=history.given[start:, used],
            issues=issues and issues._replace(values=issues.values[:, used]),
            totals={},
            seasons=history.dates.seasons[start:],
            days=history.dates.days[start:],
            foreseen=foresight.unforeseen(len(history) - start),
        )

    def _out_of_fold(self, results: list[MeanResult]) -> Means:
        recent = slice(self._start, None)
        means = np.column_stack([each.held_out[recent] for each in results])
        transform = self._foresight.transform(rows_of(self._history.columns, recent), len(means))
        guides = np.stack([each.held_out_guides[recent] for each in results], axis=1)
        blank = self._foresight.unforeseen(len(means))
        return blank._replace(means=within_bounds(means, transform), guides=guides)

    def _plain(self, positions: Array) -> Means:
        """Evaluate the whole fit on the covariates from which the folds' means were made."""
        filled = self._prospects.filled.take(positions - self._start).as_certain()
        return self._foresight.evaluate(self._foresight.calendar.at(positions), filled)

    def _with_doubts(self) -> Means:
        """Return the folds' means, with what missing and observed covariates add to them."""
        foresight = self._foresight
        is_needed = foresight.covariates.are_doubtful(self._prospects.filled) | any(
            foresight.nowcasts
        )
        positions = self._prospects.sheet.with_outcomes
        positions = positions[is_needed[positions - self._start]]
        if not len(positions):
            return self._held_out
        rows = positions - self._start
        moved = _moved(
            self._held_out.take(rows), self._prospects.evaluate(positions), self._plain(positions)
        )
        return self._held_out.with_rows(rows, moved)

    def _prospect(self, origins: Array, targets: Array) -> Prospect:
        prospects, foresight = self._prospects, self._foresight
        dates = self._history.dates.take(targets)
        filled = prospects.as_issued(origins, targets)
        foreseen = self._foreseen.take(targets - self._start)
        if prospects.sheet.issues is not None:
            held_out = self._held_out.take(targets - self._start)
            foreseen = _moved(held_out, foresight.evaluate(dates, filled), self._plain(targets))
        columns = prospects.columns(dates, filled, origins)
        return Prospect(
            dates, filled, columns, foreseen, foresight.transform(columns, len(targets))
        )

    def _settling(self, origins: Array) -> Array:
        """Return factors ``(m, d)`` that give a young series' errors the size that they end with.

        In its first days that size is still growing, so errors would seem far larger than it says.
        """
        summaries = self._summaries
        is_young = np.cumsum(self._is_known, axis=0)[origins] <= WARM_UP * summaries.rhythm.pace
        final = summaries.usual_size(np.array([summaries.end - 1]))
        return np.where(is_young, final / summaries.usual_size(origins), 1.0)

    def _forecast(self, origins: Array, leads: Array) -> tuple[PointForecast, Array]:
        """Return forecasts that are made out of fold, and the outcomes to judge them by."""
        centre, summaries = self.centre, self._summaries
        targets = origins + leads
        prospect = self._prospect(origins, targets)
        pairs = centre.pairs(prospect, origins, targets)
        correction = centre.corrector.apply_each(
            self._coefficients, self._folds[origins], summaries, pairs
        )
        correction = correction._replace(scale=correction.scale * self._settling(origins))
        regime = self._findings.regime(targets, as_of=len(self._history))
        placed = centre.placed(correction, summaries, origins, prospect.foreseen, regime)

        has_begun = have_begun(self._is_known, summaries.rhythm.pace)[origins]
        # A missing covariate widens a forecast in its own right, and so is kept out of the spread.
        is_doubtful = placed.doubts > placed.scales / 2
        is_judged = has_begun & self._is_known[targets]
        is_doubtful &= 2 * (is_doubtful & is_judged).sum(axis=0) < is_judged.sum(axis=0)
        outcomes = np.where(is_judged & ~is_doubtful, self._history.outcomes[targets], np.nan)
        return PointForecast(prospect.columns, leads, placed, prospect.transform), outcomes

    def scattered(self) -> tuple[PointForecast, Array]:
        """Forecast rows that spread evenly over the outcomes, each from a lead of its own."""
        corrector = self.centre.corrector
        candidates = np.flatnonzero(self._is_known.any(axis=1))
        candidates = candidates[candidates > corrector.first_origin]
        # A row counts for more if it has a series that few rows have.
        is_known = self._is_known[candidates]
        rarity = (is_known / np.maximum(is_known.sum(axis=0), 1)).max(axis=1)
        n_pairs = min(_MARGIN_ROWS, _MARGIN_USES * len(candidates))
        shares = np.cumsum(rarity) / rarity.sum()
        targets = candidates[np.searchsorted(shares, (np.arange(n_pairs) + 0.5) / n_pairs)]

        # The root of the lead is uniform, since the spread changes fastest over the first steps.
        horizon = min(self._history.n_leads, corrector.reach)
        uniform = np.random.default_rng(0).random(n_pairs)
        root_leads = np.sqrt([0.5, horizon + 0.5, corrector.reach + 0.5])
        leads = np.rint(np.interp(uniform, [0, 1 - _FAR_SHARE, 1], root_leads) ** 2).astype(int)
        leads = np.clip(leads, 1, targets - corrector.first_origin)
        return self._forecast(targets - leads, leads)

    def whole_horizons(self) -> tuple[PointForecast, Array, Array]:
        """Forecast all the leads from one origin after another. The last result has the seasons."""
        corrector = self.centre.corrector
        n_leads = max(min(self._history.n_leads, corrector.reach), 2)
        end = self._summaries.end
        candidates = np.arange(corrector.first_origin, end - n_leads)
        n_most = _PATH_USES * (end - self._start) // n_leads
        n_rows = min(_PATH_ROWS, _RECENT_OUTCOMES // len(self._history.names))
        n_wanted = min(max(n_rows // n_leads, _FEWEST_PATHS), n_most, len(candidates))
        chosen = np.random.default_rng(0).choice(candidates, n_wanted, replace=False)
        origins = np.repeat(np.sort(chosen), n_leads)
        leads = np.tile(np.arange(1, n_leads + 1), len(chosen))
        return *self._forecast(origins, leads), self._history.dates.seasons[origins + leads, 0]

    def correlation_of_doubts(self) -> Array:
        """Return the correlation of the covariates' effects, about their recent seasonal means."""
        effects = self._held_out.guides[..., COVARIATES]
        turns = SeasonIndex(self._prospects.sheet.seasons[:, 0], self._history.rhythm.n_seasons[0])
        return shrunk_correlation(
            effects - Averager(len(effects), {})("", effects, 3, turns).before
        )

    def handed_over(self) -> tuple[Centre, ForecasterState]:
        """Return the centre for later forecasts, and its ledger, which has yet to be settled.

        The regression has learnt from errors that were made out of fold. The summaries that go on
        from here are of the errors of the whole fit, since that makes the later forecasts.
        """
        history, centre = self._history, self.centre
        run_in = round(RUN_IN_PACES * history.rhythm.pace)
        start = max(
            centre.screen.first_needed(self._first_open, centre.corrector.reach) - run_in, 0
        )
        prospects = Prospects(self._foresight, self._sheet(history.readings, start))
        prospects.evaluate(prospects.sheet.with_outcomes)
        sheet = prospects.sheet
        noticed = FaultState.nothing(start, len(history.names))
        findings = centre.findings(sheet, self._foresight, noticed)
        in_sample = summaries_of(sheet, findings, centre.rhythm, None, sheet.last)
        out_of_fold, of_whole = (
            s.usual_size(np.array([s.end - 1]))[0] for s in (self._summaries, in_sample)
        )

        nothing = np.zeros(len(history.names))
        memory = CorrectionState(start, {}, self._learnt, CalibrationSums(nothing, nothing))
        return replace(centre, optimism=out_of_fold / of_whole), ForecasterState(
            sheet, noticed, memory
        )
