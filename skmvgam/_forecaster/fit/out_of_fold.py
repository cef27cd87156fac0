"""Fit the correction, and forecast the training rows as if they had not been seen.

The means and the correction both leave out the fold of the rows that they forecast. So the errors
are like those of later forecasts, and the spread and the dependence can be learnt from them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skmvgam._adaptive.correction.features import Features, FeatureSet
from skmvgam._adaptive.correction.regression import RegressionSettings, knots_up_to
from skmvgam._adaptive.correction.state import CorrectionState, corrected, error_rows
from skmvgam._adaptive.correction.summaries import ErrorRows, Summaries, SummarySettings
from skmvgam._adaptive.correction.training import (
    WARM_UP,
    CorrectionFit,
    HeldOutCorrection,
    first_live_row,
    have_begun,
    reach_for,
)
from skmvgam._adaptive.faults.screen import ErrorScreen, Faults
from skmvgam._adaptive.faults.windows import Checkpoints
from skmvgam._distributions.core.matrices import shrunk_correlation
from skmvgam._forecaster.data.covariates import Filled
from skmvgam._forecaster.data.history import History
from skmvgam._forecaster.data.rows import LatestRows
from skmvgam._forecaster.fit.mean import MeanResult
from skmvgam._forecaster.fit.screening import Screened
from skmvgam._forecaster.model.centre import Centre, PointForecast
from skmvgam._forecaster.model.means import NOWCASTS, MeanModel, Means, within_bounds
from skmvgam._forecaster.model.series_mean import COMPONENTS, COVARIATES
from skmvgam._forecaster.model.targets import RowMeans, Targets
from skmvgam._utils.arrays import Array, any_observed
from skmvgam._utils.ewma import RunningMean

# The recent rows are the last of this many time units, but at least this many horizons, and at most
# this many rows.
_RECENT_UNITS = 730
_RECENT_HORIZONS = 15
_RECENT_ROWS = 100_000
# Of many series, they hold this many outcomes, or this many time units if that is more. Each
# outcome takes about a kilobyte once it is summarised.
_RECENT_OUTCOMES = 500_000
_FEWEST_UNITS = 60
# The correction learns from this many outcomes at each knot. Three times as many gain under 0.1%.
_CORRECTION_ROWS = 36_000
# The margins learn from this many forecasts, and a short history gives this many for each row.
_MARGIN_ROWS = 6000
_MARGIN_USES = 2
# A row that has a young series is up to this many times as likely to be among them.
_MOST_RARITY = 10
# This share of them reach beyond the horizon.
_FAR_SHARE = 0.1
# The paths learn likewise from this many rows of forecasts, but of this many origins at least.
_PATH_ROWS = 18_000
_PATH_USES = 6
_FEWEST_PATHS = 50


def _first_recent_row(history: History, outcomes: Array) -> int:
    """A series that ended early must still have errors to learn from."""
    time_unit = history.scales.time_unit
    affordable = max(_RECENT_OUTCOMES / len(history.names), _FEWEST_UNITS * time_unit)
    wanted = min(_RECENT_UNITS * time_unit, affordable)
    wanted = max(wanted, _RECENT_HORIZONS * history.n_leads)
    wanted = min(wanted, _RECENT_ROWS)

    is_known = np.isfinite(outcomes)
    n_missing_at_end = is_known[::-1].argmax(axis=0)
    ends = len(history) - n_missing_at_end
    return max(int(ends.min() - wanted), 0)


def _reach(history: History) -> int:
    n_recent = len(history) - _first_recent_row(history, history.readings)
    return reach_for(history.n_leads, history.scales.time_unit, n_recent)


def _settings(history: History) -> SummarySettings:
    """The size of a week's errors says little of a year's, so it is averaged over the horizon."""
    settings = SummarySettings() if history.screens else SummarySettings(absurd=np.inf)
    horizon = min(history.n_leads, _reach(history))
    horizon_in_units = horizon / history.scales.time_unit
    return settings._replace(usual_size=max(settings.usual_size, horizon_in_units))


def first_kept_row(history: History) -> int:
    """Return the position of the first training row that later forecasts read."""
    checkpoints = Checkpoints.of(history.day)
    first_needed = checkpoints.first_needed(history.first_open, _reach(history))
    return max(first_needed, 0)


def recent_rows(history: History, model: MeanModel, outcomes: Array, start: int) -> LatestRows:
    """Return the training rows from ``start``, with the covariates that the model uses."""
    used = np.isin(history.covariates.names, model.covariates.names)
    issues = history.issues and history.issues.between(start, len(history))
    if issues:
        issues = issues._replace(values=issues.values[:, used])

    n_rows = len(history) - start
    n_columns = len(history.names) + used.sum()
    return LatestRows(
        start=start,
        outcomes=outcomes[start:],
        covariates=history.given[start:, used],
        codes=np.full((n_rows, n_columns), np.nan),
        issues=issues,
        totals=None,
    )


class _HeldOutMeans(RowMeans):
    """The recent training rows, each with the means of the fit that left out its fold."""

    def __init__(
        self,
        history: History,
        outcomes: Array,
        model: MeanModel,
        held_out: list[tuple[Array, Array]],
        start: int,
    ) -> None:
        rows = recent_rows(history, model, outcomes, start)
        super().__init__(model, rows)
        means = np.column_stack([own[start:] for own, _ in held_out])
        means = within_bounds(means, model.transform(self.filled.values))
        components = [own[start:] for _, own in held_out]
        self.held_out = Means.blank(*means.shape)._replace(
            means=means,
            components=np.stack(components, axis=1),
        )
        self.means.put(slice(None), self.held_out)

        # The folds' means know nothing of missing and of observed covariates.
        is_needed = model.covariates.are_uncertain(self.filled) | any(model.nowcasts)
        needed = np.flatnonzero(is_needed & any_observed(rows.outcomes))
        if len(needed):
            moved = self.evaluate(start + needed, self.filled.take(needed))
            self.means.put(needed, moved)

    def evaluate(self, positions: Array, filled: Filled) -> Means:
        """Move the folds' means by as much as these covariates move those of the whole fit."""
        rows = positions - self.rows.start
        held_out = self.held_out.take(rows)
        plain = super().evaluate(positions, self.filled.take(rows).as_certain())
        moved = super().evaluate(positions, filled)
        return moved._replace(
            means=held_out.means + moved.means - plain.means,
            components=held_out.components + moved.components - plain.components,
        )


def _screened(
    means: RowMeans, screen: ErrorScreen, feature_set: FeatureSet
) -> tuple[Faults, ErrorRows]:
    """Return the faults in some rows, and their errors."""
    faults = Faults(screen, means.readings(screen.units))
    ahead = means.known_ahead(feature_set, screen.units)
    errors = error_rows(faults, ahead, first=means.rows.start, as_of=means.rows.last)
    return faults, errors


class Forward(NamedTuple):
    """The additive model as it is tried on the last training rows, beside the other experts."""

    history: History
    screened: Screened
    model: MeanModel
    #: Each series' mean and its components, from a fit to the earlier rows.
    means: list[tuple[Array, Array]]
    centre: Centre
    correction: HeldOutCorrection

    def forecast(self, origins: Array, positions: Array) -> tuple[RowMeans, Targets, PointForecast]:
        """Forecast the steady outcomes at these positions."""
        centre = self.centre
        units = centre.screen.units
        feature_set = centre.corrector.feature_set
        time_unit = self.history.scales.time_unit
        start = first_live_row(int(origins.min()), time_unit)
        start = max(start, self.correction.start)
        means = _HeldOutMeans(
            history=self.history,
            outcomes=self.screened.for_experts,
            model=self.model,
            held_out=self.means,
            start=start,
        )

        screen = centre.screen.without_breaks()
        faults, errors = _screened(means, screen, feature_set)
        features = Features(errors, feature_set)

        targets = means.targets(origins, positions, feature_set, units)
        correction = self.correction.forecast(features, targets.uncorrected.pairs)
        regime = faults.regime(positions, 0)
        made = corrected(targets.uncorrected, correction, features, regime, units)
        return means, targets, centre.point_forecast(targets, made)


class OutOfFold:
    """The recent training rows, and the correction that is fitted to them."""

    def __init__(
        self,
        history: History,
        screened: Screened,
        folds: Array,
        model: MeanModel,
        results: list[MeanResult],
    ) -> None:
        self._history = history
        self._screened = screened
        self._model = model
        self._is_known = ~np.isnan(screened.outcomes)
        self._start = _first_recent_row(history, screened.outcomes)
        self._time_unit = history.scales.time_unit

        held_out = []
        self._forward = []
        for result in results:
            own = (result.held_out, result.held_out_components)
            held_out.append(own)
            self._forward.append(result.forward or own)
        self._means = _HeldOutMeans(history, screened.outcomes, model, held_out, self._start)

        screen = self._fit_screen()
        nowcasts = NOWCASTS if any(model.nowcasts) else ()
        feature_set = FeatureSet.default(history.scales, COMPONENTS, nowcasts, _settings(history))
        self._faults, errors = _screened(self._means, screen, feature_set)
        self._features = Features(errors, feature_set)

        self._fit = CorrectionFit(
            self._features,
            knots=knots_up_to(history.n_leads, _reach(history)),
            folds=folds[self._start :],
            settings=RegressionSettings(),
            final=history.first_open - screen.hindsight,
            most_rows=_CORRECTION_ROWS,
        )
        self._centre = Centre(
            screen=screen,
            corrector=self._fit.corrector,
            n_training_rows=len(history),
            optimism=np.ones(len(history.names)),
        )

    def _fit_screen(self) -> ErrorScreen:
        """Fit the screen to the steady outcomes, and the means that are out of fold."""
        # The errors' units are not yet known, so the screen is fitted without their inflation.
        readings = self._means.readings(units=np.inf)
        steady = self._screened.steady[readings.positions]
        readings = readings._replace(given=steady, values=self._model.warped(steady))
        return ErrorScreen.fit(readings, self._screened.run_limits, self._history.day)

    def _settling(self, origins: Array) -> Array:
        """Return factors ``(m, d)`` that give a young series' errors the size that they end with.

        In its first days that size is still growing, so errors would seem far larger than it says.
        """
        n_seen = np.cumsum(self._is_known, axis=0)[origins]
        is_young = n_seen <= WARM_UP * self._time_unit
        features = self._features
        growth = features.last_usual_size() / features.usual_size(origins)
        return np.where(is_young, growth, 1.0)

    def _forecast(self, origins: Array, leads: Array) -> tuple[PointForecast, Array]:
        """Return forecasts that are made out of fold, and the outcomes to judge them by."""
        positions = origins + leads
        units = self._centre.screen.units
        feature_set = self._features.feature_set
        targets = self._means.targets(origins, positions, feature_set, units)
        correction = self._fit.held_out(targets.uncorrected.pairs)
        regime = self._faults.regime(positions, as_of=len(self._history))
        made = corrected(targets.uncorrected, correction, self._features, regime, units)
        scales = made.scales * self._settling(origins)
        made = made._replace(scales=scales)

        is_judged = have_begun(self._is_known, self._time_unit)[origins]
        is_judged &= self._is_known[positions]
        # A missing covariate widens a forecast in its own right, and so is kept out of the spread,
        # unless that would leave out half of a series.
        is_imputed = is_judged & (made.imputation_sds > made.scales / 2)
        n_imputed = is_imputed.sum(axis=0)
        n_judged = is_judged.sum(axis=0)
        is_imputed &= 2 * n_imputed < n_judged
        is_judged &= ~is_imputed

        outcomes = np.where(is_judged, self._screened.outcomes[positions], np.nan)
        return self._centre.point_forecast(targets, made), outcomes

    def _scattered_targets(self) -> Array:
        """Return the positions ``(m,)`` of rows that spread evenly over the outcomes."""
        first_origin = self._centre.corrector.first_origin
        candidates = np.flatnonzero(self._is_known.any(axis=1))
        candidates = candidates[candidates > first_origin]
        n_candidates = len(candidates)

        # A row counts for more if it has a series that few rows have.
        is_known = self._is_known[candidates]
        counts = np.maximum(is_known.sum(axis=0), n_candidates / _MOST_RARITY)
        rarity = (is_known / counts).max(axis=1)

        # Systematic sampling, with chances in proportion to the rarity.
        n_pairs = min(_MARGIN_ROWS, _MARGIN_USES * n_candidates)
        shares = np.cumsum(rarity) / rarity.sum()
        levels = (np.arange(n_pairs) + 0.5) / n_pairs
        return candidates[np.searchsorted(shares, levels)]

    def _scattered_leads(self, targets: Array) -> Array:
        """Draw a lead for each target, ``(m,)``."""
        corrector = self._centre.corrector
        horizon = min(self._history.n_leads, corrector.reach)
        # The root of the lead is uniform, since the spread changes fastest over the first steps.
        edges = np.sqrt([0.5, horizon + 0.5, corrector.reach + 0.5])
        rng = np.random.default_rng(0)
        uniform = rng.random(len(targets))
        roots = np.interp(uniform, [0, 1 - _FAR_SHARE, 1], edges)
        leads = np.rint(roots**2).astype(int)
        return np.clip(leads, 1, targets - corrector.first_origin)

    def scattered(self) -> tuple[PointForecast, Array]:
        """Forecast rows that spread evenly over the outcomes, each from a lead of its own."""
        targets = self._scattered_targets()
        leads = self._scattered_leads(targets)
        return self._forecast(targets - leads, leads)

    def whole_horizons(self) -> tuple[PointForecast, Array, Array]:
        """Forecast all the leads from one origin after another. The last result has the seasons."""
        history = self._history
        corrector = self._centre.corrector
        n_leads = max(min(history.n_leads, corrector.reach), 2)
        end = self._features.end
        candidates = np.arange(corrector.first_origin, end - n_leads)

        n_most = _PATH_USES * (end - self._start) // n_leads
        n_rows = min(_PATH_ROWS, _RECENT_OUTCOMES // len(history.names))
        n_wanted = max(n_rows // n_leads, _FEWEST_PATHS)
        n_origins = min(n_wanted, n_most, len(candidates))
        rng = np.random.default_rng(0)
        chosen = rng.choice(candidates, n_origins, replace=False)

        origins = np.repeat(np.sort(chosen), n_leads)
        leads = np.tile(np.arange(1, n_leads + 1), n_origins)
        seasons = history.dates.seasons[origins + leads, 0]
        point, outcomes = self._forecast(origins, leads)
        return point, outcomes, seasons

    def forward(self) -> Forward:
        """Return what the experts' trials need, which takes far less memory than this."""
        return Forward(
            history=self._history,
            screened=self._screened,
            model=self._model,
            means=self._forward,
            centre=self._centre,
            correction=self._fit.without_folds,
        )

    def correlation_of_imputation(self) -> Array:
        """Return the correlation of the covariates' effects, about their recent seasonal means."""
        effects = self._means.held_out.components[..., COVARIATES]
        layout = self._model.calendar.layout(self._means.dates.seasons)
        halflife = self._model.covariates.settings.seasonal
        seasonal_means = RunningMean.of(effects, halflife, layout).before
        return shrunk_correlation(effects - seasonal_means)

    def handed_over(self) -> tuple[Centre, RowMeans, CorrectionState]:
        """Return the centre for later forecasts, and its rows and state before they are settled."""
        history = self._history
        centre = self._centre
        start = first_live_row(first_kept_row(history), self._time_unit)
        rows = recent_rows(history, self._model, self._screened.readings, start)
        means = RowMeans(self._model, rows)

        # The optimism is the errors' size out of fold, over their size under the whole fit.
        feature_set = self._features.feature_set
        _, errors = _screened(means, centre.screen, feature_set)
        in_sample = Summaries(errors, feature_set.scales, feature_set.settings, earlier=None)
        optimism = self._features.last_usual_size() / in_sample.last_usual_size()
        has_outcomes = self._is_known.any(axis=0)
        optimism[~has_outcomes] = 1

        state = CorrectionState(start, totals=None, equations=self._fit.equations)
        return replace(centre, optimism=optimism), means, state
