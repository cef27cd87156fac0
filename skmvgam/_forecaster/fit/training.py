"""Fit a forecaster: the means, their correction, the margins, and what joins them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skmvgam._adaptive.correction.training import folds_of
from skmvgam._adaptive.faults.screen import FaultState
from skmvgam._estimators.base import fitted_model, unconverged_responses
from skmvgam._estimators.joining import AlongLeads, IssueRows, fit_dependence
from skmvgam._estimators.score_copula import ScoreCopula
from skmvgam._forecaster.data.calendar import frame_of
from skmvgam._forecaster.data.history import FEWEST_OUTCOMES, History
from skmvgam._forecaster.experts.own import Expert
from skmvgam._forecaster.fit.bounds import are_constant, inferred_bounds
from skmvgam._forecaster.fit.choices import Arguments, Choices
from skmvgam._forecaster.fit.identities import find_identities
from skmvgam._forecaster.fit.means import MeanFits
from skmvgam._forecaster.fit.out_of_fold import OutOfFold, first_kept_row
from skmvgam._forecaster.fit.pooling import PoolFit, cut_for, first_state, pool_of_one
from skmvgam._forecaster.fit.screening import Screened
from skmvgam._forecaster.model.calibration import Calibration, CalibrationSums
from skmvgam._forecaster.model.centre import PointForecast
from skmvgam._forecaster.model.constraints import Extremes
from skmvgam._forecaster.model.model import ForecastModel, joint_law
from skmvgam._forecaster.model.pool import ADDITIVE
from skmvgam._forecaster.model.run import ForecastRun
from skmvgam._forecaster.model.series_mean import AdditiveMean
from skmvgam._forecaster.model.spread import (
    Spread,
    SpreadTask,
    Standardised,
    fit_margin,
    spread_columns,
)
from skmvgam._forecaster.model.state import ForecasterState
from skmvgam._input.copies import copy_notes
from skmvgam._input.time.grid import MOST_SEASONS
from skmvgam._model.core.fits import Fit
from skmvgam._model.core.problem import Control
from skmvgam._utils.arrays import Array, known_mean
from skmvgam._utils.parallel import run_tasks


class Trained(NamedTuple):
    model: ForecastModel
    state: ForecasterState
    formulas: dict[str, Any]
    notes: list[str]
    #: The series for which a formula of the user's own did not converge.
    unconverged: list[str]


class _ErrorFit:
    """The margins, then the copula across the series, and then the paths along the leads."""

    def __init__(
        self,
        history: History,
        choices: Choices,
        out_of_fold: OutOfFold,
        is_apart: Array,
        control: Control,
    ) -> None:
        """``is_apart`` flags the series that say nothing of the dependence, such as totals."""
        self._history = history
        self._is_apart = is_apart
        self._control = control
        point, outcomes = out_of_fold.scattered()
        self._fit_spread(point, outcomes, choices)

        scores = self.spread.scores(point, outcomes)
        sides = point.transform.sides(outcomes)
        self.calibration = Calibration.fit(scores, sides, history.scales.time_unit)
        self.copula = self._fit_copula(point, scores, sides, choices.dependence)
        self.of_imputation = out_of_fold.correlation_of_imputation()
        point, outcomes, seasons = out_of_fold.whole_horizons()
        self.along_leads = self._fit_paths(point, outcomes, seasons)
        misses = np.abs(point.transform.to_user(point.centres) - outcomes)
        self.usual_errors = known_mean(misses, axis=0)

    def _fit_spread(self, point: PointForecast, outcomes: Array, choices: Choices) -> None:
        names = self._history.names
        lead = self._history.calendar.names["lead"]
        standardised = Standardised.of(point, outcomes)
        tasks = [
            SpreadTask(
                name=series.name,
                standardised=standardised.series(j),
                family=series.family(),
                scale=series.variance,
                near_bounds=series.near_bounds,
                is_own=series.has_own_variance,
            )
            for j, series in enumerate(choices.series)
        ]
        control = self._control
        columns = spread_columns(point, names, lead)
        progress = control.progress("Margins")
        fitted = run_tasks(fit_margin, columns, tasks, n_jobs=control.n_jobs, progress=progress)
        margins, is_plainer = zip(*fitted, strict=True)
        self.spread = Spread(names, lead, margins, np.array(is_plainer))

    def _stand_ins(self, scores: Array, n_leads: int) -> tuple[Array, Array]:
        """Flag the series that have no scores to go by, and return scores ``(m, d)`` for them.

        Those are the other series' at other origins. They persist as those do, and depend on none.
        """
        n_known = np.isfinite(scores).sum(axis=0)
        lacks = self._is_apart | (n_known < min(FEWEST_OUTCOMES, n_known.max()))
        rng = np.random.default_rng(0)
        stand_ins = rng.standard_normal((len(scores), len(lacks)))
        if n_leads > 1 and not lacks.all():
            for j in np.flatnonzero(lacks):
                donor = scores[:, rng.choice(np.flatnonzero(~lacks))]
                borrowed = rng.permutation(donor.reshape(-1, n_leads)).ravel()
                stand_ins[:, j] = np.where(np.isfinite(borrowed), borrowed, stand_ins[:, j])
        return lacks, stand_ins

    def _fit_copula(
        self, point: PointForecast, scores: Array, sides: Array, formula: Any
    ) -> ScoreCopula:
        names = self._history.names
        lacks, stand_ins = self._stand_ins(scores, n_leads=1)
        frame = frame_of(spread_columns(point, names, self.spread.lead))
        scores = np.where(lacks, stand_ins, scores)
        return fit_dependence(frame, scores, sides * ~lacks, names, formula, self._control)

    def _fit_paths(self, point: PointForecast, outcomes: Array, seasons: Array) -> AlongLeads:
        if self._is_apart.any() or np.isnan(outcomes).any():
            scores = self.spread.scores(point, outcomes)
            lacks, stand_ins = self._stand_ins(scores, point.leads.max(initial=1))
            outcomes = np.where(lacks, self.spread.outcomes_at(point, stand_ins), outcomes)

        calendar = self._history.calendar
        law = joint_law(self.spread, self.copula, self.of_imputation, point)
        rows = IssueRows(point.leads, seasons, is_first=point.leads == 1)
        has_seasons = calendar.is_within_days and calendar.cycle <= MOST_SEASONS
        return AlongLeads.fit(law, outcomes, rows, calendar.cycle if has_seasons else 1)


def _fits_of_own_formulas(model: ForecastModel, choices: Choices) -> list[Fit]:
    """Return the fits of the formulas that the user wrote, who is told what they have to say."""
    fits: list[Fit] = []
    for series, mean, margin in zip(
        choices.series, model.mean_model.whole_means, model.spread.margins, strict=True
    ):
        if series.has_own_mean and isinstance(mean, AdditiveMean):
            fits.append(mean.fit)
        if series.has_own_variance:
            fits += fitted_model(margin).model.fits
    if choices.has_own_dependence:
        fits += model.copula.fits
    return fits


def _fit(
    history: History, choices: Choices, experts: dict[str, Expert | None], control: Control
) -> tuple[ForecastModel, ForecasterState, list[str]]:
    """Return the model, a state that has yet to be settled, and the screen's warnings."""
    time_unit = history.scales.time_unit
    folds = folds_of(len(history), time_unit)
    first_kept = first_kept_row(history)
    is_pooled = list(experts) != [ADDITIVE]
    means = MeanFits(history, choices, folds, cut_for(history) if is_pooled else None, control)
    findings = means.screen(first_kept)
    sound = findings.sound
    choices.check_bounds(sound)
    mean_model = means.model(sound)

    is_inferred = np.array([not series.has_own_bounds for series in choices.series])
    bounds = inferred_bounds(sound, mean_model.transforms, is_inferred)
    extremes = Extremes(np.nanmin(sound, axis=0), np.nanmax(sound, axis=0))
    n_bounds = np.maximum(
        np.array([own.n_bounds for own in mean_model.transforms]),
        np.isfinite(np.array(bounds.given(extremes))).sum(axis=0),
    )
    identities = find_identities(sound, n_bounds, time_unit)
    is_apart = are_constant(sound)
    is_apart[identities.derived] = True

    screened = Screened.of(findings, first_kept)
    out_of_fold = OutOfFold(history, screened, folds, mean_model, means.results)
    centre, latest, correction = out_of_fold.handed_over()
    errors = _ErrorFit(history, choices, out_of_fold, is_apart, control)
    forward = out_of_fold.forward()
    # Its features take about a gigabyte for many series, and the experts need as much again.
    del out_of_fold

    model = ForecastModel(
        horizon=history.horizon,
        n_leads=history.n_leads,
        mean_model=mean_model,
        centre=centre,
        spread=errors.spread,
        calibration=errors.calibration,
        copula=errors.copula,
        of_imputation=errors.of_imputation,
        along_leads=errors.along_leads,
        bounds=bounds,
        identities=identities,
        set_aside=(*history.set_aside, *findings.records(history.names)),
        pool=pool_of_one(history, centre, errors.usual_errors),
    )
    notes = findings.notes(history)
    sums = None
    is_event = np.zeros(sound.shape, dtype=bool)
    if is_pooled:
        pooling = PoolFit(history, screened, model, means.results, experts, control)
        pool, sums = pooling.finish(forward, extremes)
        model = replace(model, pool=pool)
        is_event = pooling.is_event
        notes += pooling.notes
    if not model.pool.members:
        model = replace(model, calibration=model.calibration.allowing_for(history.n_independent))

    start = latest.rows.start
    no_scores = np.zeros((1 + model.timetable.n_open, len(history.names)))
    state = ForecasterState(
        rows=latest.rows,
        faults=FaultState.fresh(start, len(history.names)),
        correction=correction,
        calibration=CalibrationSums(no_scores, no_scores),
        extremes=extremes,
        pool=first_state(history, model, screened.for_experts, is_event, sums, start),
        known_means=latest.means,
    )
    return model, state, notes


def train(history: History, arguments: Arguments, control: Control) -> Trained:
    """Fit the whole model, and settle the training rows."""
    choices = Choices(history, arguments)
    model, state, of_screen = _fit(history, choices, arguments.experts, control)
    mean_model = model.mean_model

    own_fits = _fits_of_own_formulas(model, choices)
    unused_copies = [name for name in history.copies if name not in mean_model.covariates.names]
    notes = [
        *history.notes,
        *of_screen,
        *history.shortness_notes(),
        *history.gap_notes(choices.used_covariates()),
        *copy_notes(unused_copies, history.names),
        *(note for fit in own_fits for note in fit.notes),
    ]
    state = ForecastRun(model, state).settled()
    notes = list(dict.fromkeys(notes))
    return Trained(model, state, choices.formulas(), notes, unconverged_responses(own_fits))
