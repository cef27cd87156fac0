"""Fit a forecaster: the means, their correction, the margins, and what joins them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skmvgam._adaptive.correction.state import CorrectionState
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
from skmvgam._forecaster.fit.mean import MeanResult
from skmvgam._forecaster.fit.means import MeanFits
from skmvgam._forecaster.fit.out_of_fold import Forward, OutOfFold, first_kept_row
from skmvgam._forecaster.fit.pooling import PoolFit, cut_for, first_state, pool_of_one
from skmvgam._forecaster.fit.screening import Findings, Screened
from skmvgam._forecaster.model.calibration import Calibration, CalibrationSums
from skmvgam._forecaster.model.centre import PointForecast
from skmvgam._forecaster.model.constraints import Extremes, Identities, InferredBounds
from skmvgam._forecaster.model.means import MeanModel
from skmvgam._forecaster.model.model import ForecastModel, joint_law
from skmvgam._forecaster.model.pool import ADDITIVE
from skmvgam._forecaster.model.pool_run import PoolState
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
from skmvgam._forecaster.model.targets import RowMeans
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
        """Fit each series' margin to its standardised errors."""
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
        n_needed = min(FEWEST_OUTCOMES, n_known.max())
        lacks = self._is_apart | (n_known < n_needed)

        rng = np.random.default_rng(0)
        stand_ins = rng.standard_normal((len(scores), len(lacks)))
        if n_leads > 1 and not lacks.all():
            donors = np.flatnonzero(~lacks)
            for j in np.flatnonzero(lacks):
                donor = rng.choice(donors)
                by_origin = scores[:, donor].reshape(-1, n_leads)
                borrowed = rng.permutation(by_origin).ravel()
                is_known = np.isfinite(borrowed)
                stand_ins[is_known, j] = borrowed[is_known]
        return lacks, stand_ins

    def _fit_copula(
        self, point: PointForecast, scores: Array, sides: Array, formula: Any
    ) -> ScoreCopula:
        """Fit the dependence of the normal scores ``(m, d)`` across the series."""
        names = self._history.names
        lacks, stand_ins = self._stand_ins(scores, n_leads=1)
        frame = frame_of(spread_columns(point, names, self.spread.lead))
        scores = np.where(lacks, stand_ins, scores)
        return fit_dependence(frame, scores, sides * ~lacks, names, formula, self._control)

    def _fit_paths(self, point: PointForecast, outcomes: Array, seasons: Array) -> AlongLeads:
        """Fit the dependence along the leads, to forecasts of whole horizons."""
        if self._is_apart.any() or np.isnan(outcomes).any():
            scores = self.spread.scores(point, outcomes)
            n_leads = point.leads.max(initial=1)
            lacks, stand_ins = self._stand_ins(scores, n_leads)
            made_up = self.spread.outcomes_at(point, stand_ins)
            outcomes = np.where(lacks, made_up, outcomes)

        calendar = self._history.calendar
        law = joint_law(self.spread, self.copula, self.of_imputation, point)
        rows = IssueRows(point.leads, seasons, is_first=point.leads == 1)
        has_seasons = calendar.is_within_days and calendar.cycle <= MOST_SEASONS
        n_seasons = calendar.cycle if has_seasons else 1
        return AlongLeads.fit(law, outcomes, rows, n_seasons)


def _fits_of_own_formulas(model: ForecastModel, choices: Choices) -> list[Fit]:
    """Return the fits of the formulas that the user wrote, who is told what they have to say."""
    fits: list[Fit] = []
    means = model.mean_model.whole_means
    margins = model.spread.margins
    for series, mean, margin in zip(choices.series, means, margins, strict=True):
        if series.has_own_mean and isinstance(mean, AdditiveMean):
            fits.append(mean.fit)
        if series.has_own_variance:
            fits += fitted_model(margin).model.fits
    if choices.has_own_dependence:
        fits += model.copula.fits
    return fits


class _ScreenedMeans(NamedTuple):
    """The fitted means, and the training rows as their screen leaves them."""

    model: MeanModel
    results: list[MeanResult]
    folds: Array
    findings: Findings
    screened: Screened


def _fit_means(
    history: History, choices: Choices, cut: int | None, control: Control
) -> _ScreenedMeans:
    """Fit the means and screen the rows. With a ``cut``, also fit to the rows before it."""
    folds = folds_of(len(history), history.scales.time_unit)
    first_kept = first_kept_row(history)
    fits = MeanFits(history, choices, folds, cut, control)
    findings = fits.screen(first_kept)

    sound = findings.sound
    choices.check_bounds(sound)
    return _ScreenedMeans(
        model=fits.model(sound),
        results=fits.results,
        folds=folds,
        findings=findings,
        screened=Screened.of(findings, first_kept),
    )


class _Constraints(NamedTuple):
    """What the sound readings show of the values that the series can take."""

    bounds: InferredBounds
    extremes: Extremes
    identities: Identities
    #: Flags the series that are constant, or are derived from others.
    is_apart: Array


def _find_constraints(means: _ScreenedMeans, choices: Choices, time_unit: float) -> _Constraints:
    """Infer the bounds, and then search for totals."""
    sound = means.findings.sound
    transforms = means.model.transforms
    is_inferred = np.array([not series.has_own_bounds for series in choices.series])
    bounds = inferred_bounds(sound, transforms, is_inferred)
    lowest = np.nanmin(sound, axis=0)
    highest = np.nanmax(sound, axis=0)
    extremes = Extremes(lowest, highest)

    n_fitted = np.array([own.n_bounds for own in transforms])
    lower_and_upper = np.array(bounds.given(extremes))
    n_inferred = np.isfinite(lower_and_upper).sum(axis=0)
    n_bounds = np.maximum(n_fitted, n_inferred)
    identities = find_identities(sound, n_bounds, time_unit)

    is_apart = are_constant(sound)
    is_apart[identities.derived] = True
    return _Constraints(bounds, extremes, identities, is_apart)


class _AdditiveFit(NamedTuple):
    """A model that has no other expert, and what its state and a pool are made from."""

    model: ForecastModel
    latest: RowMeans
    correction: CorrectionState
    forward: Forward


def _fit_additive_model(
    history: History,
    choices: Choices,
    means: _ScreenedMeans,
    constraints: _Constraints,
    control: Control,
) -> _AdditiveFit:
    """Fit the correction, and then the law of the errors that it leaves out of fold."""
    # This must be freed on return, before the pool is fitted. Its features take about a gigabyte
    # for many series, and the experts need as much again.
    out_of_fold = OutOfFold(
        history=history,
        screened=means.screened,
        folds=means.folds,
        model=means.model,
        results=means.results,
    )
    centre, latest, correction = out_of_fold.handed_over()
    errors = _ErrorFit(history, choices, out_of_fold, constraints.is_apart, control)
    forward = out_of_fold.forward()

    model = ForecastModel(
        horizon=history.horizon,
        n_leads=history.n_leads,
        mean_model=means.model,
        centre=centre,
        spread=errors.spread,
        calibration=errors.calibration,
        copula=errors.copula,
        of_imputation=errors.of_imputation,
        along_leads=errors.along_leads,
        bounds=constraints.bounds,
        identities=constraints.identities,
        set_aside=(*history.set_aside, *means.findings.records(history.names)),
        pool=pool_of_one(history, centre, errors.usual_errors),
    )
    return _AdditiveFit(model, latest, correction, forward)


def _unsettled_state(
    model: ForecastModel, additive: _AdditiveFit, extremes: Extremes, pool: PoolState
) -> ForecasterState:
    """Return the state of the latest training rows, before any of them is settled."""
    latest = additive.latest
    n_series = len(model.mean_model.names)
    no_scores = np.zeros((1 + model.timetable.n_open, n_series))
    return ForecasterState(
        rows=latest.rows,
        faults=FaultState.fresh(latest.rows.start, n_series),
        correction=additive.correction,
        calibration=CalibrationSums(no_scores, no_scores),
        extremes=extremes,
        pool=pool,
        known_means=latest.means,
    )


def _fit(
    history: History, choices: Choices, experts: dict[str, Expert | None], control: Control
) -> tuple[ForecastModel, ForecasterState, list[str]]:
    """Return the model, a state that has yet to be settled, and the screen's warnings."""
    is_pooled = list(experts) != [ADDITIVE]
    cut = cut_for(history) if is_pooled else None
    means = _fit_means(history, choices, cut, control)
    constraints = _find_constraints(means, choices, history.scales.time_unit)
    additive = _fit_additive_model(history, choices, means, constraints, control)

    model = additive.model
    notes = means.findings.notes(history)
    sums = None
    is_event = np.zeros(history.readings.shape, dtype=bool)
    if is_pooled:
        pooling = PoolFit(
            history=history,
            screened=means.screened,
            model=model,
            means=means.results,
            experts=experts,
            control=control,
        )
        pool, sums = pooling.finish(additive.forward, constraints.extremes)
        model = replace(model, pool=pool)
        is_event = pooling.is_event
        notes += pooling.notes
    if not model.pool.members:
        calibration = model.calibration.allowing_for(history.n_independent)
        model = replace(model, calibration=calibration)

    pool_state = first_state(
        history,
        model,
        outcomes=means.screened.for_experts,
        is_event=is_event,
        sums=sums,
        start=additive.latest.rows.start,
    )
    state = _unsettled_state(model, additive, constraints.extremes, pool_state)
    return model, state, notes


def train(history: History, arguments: Arguments, control: Control) -> Trained:
    """Fit the whole model, and settle the training rows."""
    choices = Choices(history, arguments)
    model, state, of_screen = _fit(history, choices, arguments.experts, control)

    own_fits = _fits_of_own_formulas(model, choices)
    used_names = model.mean_model.covariates.names
    unused_copies = [name for name in history.copies if name not in used_names]
    notes = [
        *history.notes,
        *of_screen,
        *history.shortness_notes(),
        *history.gap_notes(choices.used_covariates()),
        *copy_notes(unused_copies, history.names),
        *(note for fit in own_fits for note in fit.notes),
    ]
    distinct_notes = list(dict.fromkeys(notes))

    return Trained(
        model=model,
        state=ForecastRun(model, state).settled(),
        formulas=choices.formulas(),
        notes=distinct_notes,
        unconverged=unconverged_responses(own_fits),
    )
