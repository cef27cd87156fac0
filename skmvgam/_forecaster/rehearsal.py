"""Fit the correction, and forecast the training rows as if they had not been seen.

The means and the correction both leave out the fold of the rows that they forecast. So the errors
are like those of later forecasts, and the spread and the dependence can be learnt from them.
"""

from dataclasses import replace

import numpy as np

from skmvgam._adaptive.correction.averages import Averager
from skmvgam._adaptive.correction.corrector import Corrector
from skmvgam._adaptive.correction.regression import knots_up_to
from skmvgam._adaptive.correction.summaries import KnownAhead, Summaries
from skmvgam._forecaster.calibration import Record
from skmvgam._forecaster.centre import Centre, Outlook, outlook_of, rows_of, table_of, within_bounds
from skmvgam._forecaster.history import History
from skmvgam._forecaster.ledger import Ledger
from skmvgam._forecaster.mean_fit import MeanResult
from skmvgam._model.core.transforms import ResponseTransform, inverse_transform_of
from skmvgam._utils.arrays import Array

# The recent rows are the last of this many paces, but at least this many horizons, and at most this
# many rows.
_RECENT_PACES = 730
_RECENT_HORIZONS = 15
_RECENT_ROWS = 100_000
# Leads are learnt up to this many horizons or paces, whichever is longer, and this share of the
# rows.
_REACH_HORIZONS = 3
_REACH_PACES = 14
_REACH_SHARE = 0.2
# The errors' unit is their distance from a level with this half-life, in paces.
_LEVEL_PACES = 14
# A mean may be exact, and its errors mere rounding, so the unit is at least this share of the
# outcomes.
_LEAST_UNIT = 1e-9
# The ledger's running means start this many paces before its first row.
_RUN_IN_PACES = 120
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
    wanted = max(_RECENT_PACES * history.rhythm.pace, _RECENT_HORIZONS * history.horizon)
    ends = len(history) - np.isfinite(history.outcomes)[::-1].argmax(axis=0)
    return max(int(ends.min() - min(wanted, _RECENT_ROWS)), 0)


def _units(outcomes: Array, errors: Array, pace: float) -> Array:
    level = Averager(len(errors), {})("level", errors, _LEVEL_PACES * pace).after
    least = _LEAST_UNIT * np.nanmax(np.abs(outcomes), axis=0)
    return np.maximum(np.nanmean(np.abs(errors - level), axis=0), np.where(least, least, 1))


class Rehearsal:
    """The recent training rows, numbered from zero, and the `centre` that is fitted to them."""

    def __init__(
        self,
        history: History,
        folds: Array,
        means: list[MeanResult],
        transforms: tuple[ResponseTransform, ...],
        used: Array,
    ) -> None:
        """``used`` flags the covariates that forecasts need."""
        self._history = history
        self._used = used
        self._start = _first_recent_row(history)
        recent = slice(self._start, None)
        self._folds = folds[recent]
        self._outcomes = history.outcomes[recent]
        self._columns = rows_of(history.columns, recent)
        self._is_known = ~np.isnan(self._outcomes)
        n_rows = len(self._outcomes)
        pace = history.rhythm.pace

        transforms = tuple(
            replace(own, warp=mean.warp) for own, mean in zip(transforms, means, strict=True)
        )
        transform = inverse_transform_of(transforms, history.names, table_of(self._columns, n_rows))
        self._means = within_bounds(
            np.column_stack([mean.held_out[recent] for mean in means]), transform
        )
        inner = transform.to_inner(self._outcomes)
        errors = inner - self._means
        units = _units(inner, errors, pace)

        guides = np.stack([mean.held_out_guides[recent] for mean in means], axis=1) / units[:, None]
        self._ahead = KnownAhead(guides, history.dates.seasons[recent], history.dates.days[recent])
        self._summaries = Summaries(errors / units, self._ahead, history.rhythm, {})
        wanted_reach = max(_REACH_HORIZONS * history.horizon, _REACH_PACES * pace)
        reach = max(int(min(wanted_reach, _REACH_SHARE * n_rows)), 1)
        knots = knots_up_to(history.horizon, reach)
        self._corrector, self._held_out = Corrector.fit(self._summaries, knots, pace, self._folds)

        self.centre = Centre(
            names=history.names,
            calendar=history.calendar,
            covariates=history.covariates.only(used),
            transforms=transforms,
            means=tuple(each.mean for each in means),
            units=units,
            rhythm=history.rhythm,
            n_rows=len(history),
            optimism=np.ones(len(units)),
            corrector=self._corrector.moved(self._start),
        )

    def _forecast(self, origins: Array, leads: Array) -> tuple[Outlook, Array]:
        """Return forecasts that are made out of fold, and their outcomes."""
        targets = origins + leads
        correction = self._corrector.forecast_held_out(
            self._held_out, self._summaries, self._folds, origins, targets
        )
        columns = rows_of(self._columns, targets)
        transform = self.centre.transform(columns, len(targets))
        outlook = outlook_of(
            columns, leads, self._means[targets], correction, self.centre.units, transform
        )
        # A series that had not yet begun had no errors to be forecast from.
        has_begun = np.maximum.accumulate(self._is_known, axis=0)[origins]
        return outlook, np.where(has_begun, self._outcomes[targets], np.nan)

    def scattered(self) -> tuple[Outlook, Array]:
        """Forecast rows that spread evenly over the outcomes, each from a lead of its own."""
        corrector = self._corrector
        candidates = np.flatnonzero(self._is_known.any(axis=1))
        candidates = candidates[candidates > corrector.first_origin]
        # A row counts for more if it has a series that few rows have.
        is_known = self._is_known[candidates]
        rarity = (is_known / np.maximum(is_known.sum(axis=0), 1)).max(axis=1)
        n_pairs = min(_MARGIN_ROWS, _MARGIN_USES * len(candidates))
        shares = np.cumsum(rarity) / rarity.sum()
        targets = candidates[np.searchsorted(shares, (np.arange(n_pairs) + 0.5) / n_pairs)]

        # The root of the lead is uniform, since the spread changes fastest over the first steps.
        horizon = min(self._history.horizon, corrector.reach)
        uniform = np.random.default_rng(0).random(n_pairs)
        root_leads = np.sqrt([0.5, horizon + 0.5, corrector.reach + 0.5])
        leads = np.rint(np.interp(uniform, [0, 1 - _FAR_SHARE, 1], root_leads) ** 2).astype(int)
        leads = np.clip(leads, 1, targets - corrector.first_origin)
        return self._forecast(targets - leads, leads)

    def whole_horizons(self) -> tuple[Outlook, Array, Array]:
        """Forecast all the leads from one origin after another. The last result has the seasons."""
        n_leads = max(min(self._history.horizon, self._corrector.reach), 2)
        n_rows = len(self._outcomes)
        candidates = np.arange(self._corrector.first_origin, n_rows - n_leads)
        n_wanted = min(max(_PATH_ROWS // n_leads, _FEWEST_PATHS), _PATH_USES * n_rows // n_leads)
        chosen = np.random.default_rng(0).choice(
            candidates, min(n_wanted, len(candidates)), replace=False
        )
        origins = np.repeat(np.sort(chosen), n_leads)
        leads = np.tile(np.arange(1, n_leads + 1), len(chosen))
        return *self._forecast(origins, leads), self._ahead.seasons[origins + leads, 0]

    def handed_over(self) -> tuple[Centre, Ledger]:
        """Return the centre for later forecasts, and its ledger, which has yet to be settled.

        The regression has learnt from errors that were made out of fold. The summaries that go on
        from here are of the errors of the whole fit, since that makes the later forecasts.
        """
        history = self._history
        corrector = self._corrector
        n_settled = max(len(self._outcomes) - 1 - history.calendar.timetable.n_open, 0)
        learnt = corrector.learn(corrector.nothing_learnt(n_settled), self._summaries, 0, n_settled)
        learnt = learnt._replace(end=self._start + n_settled)

        first = max(learnt.end - corrector.reach - round(_RUN_IN_PACES * history.rhythm.pace), 0)
        nothing = np.zeros(len(history.names))
        ledger = Ledger(
            start=first,
            outcomes=history.outcomes[first:],
            covariates=history.given[first:, self._used],
            means=self._means[:0],
            ahead=self._ahead.take(slice(0)),
            covariate_totals={},
            error_totals={},
            learnt=learnt,
            record=Record(nothing, nothing),
        )
        ledger = self.centre.with_means(ledger, first_row=0)
        last = np.array([-1])
        optimism = self._summaries.usual_size(last) / self.centre.summaries(ledger).usual_size(last)
        return replace(self.centre, optimism=optimism[0]), ledger
