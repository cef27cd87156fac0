"""Fit a forecaster: the means, their correction, the margins, and what joins them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skmvgam._adaptive.correction.training import folds_of
from skmvgam._estimators.base import fitted_model, unconverged_responses
from skmvgam._estimators.joining import AlongLeads, IssueRows, fit_dependence
from skmvgam._forecaster.data.calendar import frame_of
from skmvgam._forecaster.data.history import History
from skmvgam._forecaster.fit.choices import Arguments, Choices, SeriesChoice
from skmvgam._forecaster.fit.mean import MeanResult, MeanSetting, fit_mean
from skmvgam._forecaster.fit.out_of_fold import OutOfFold
from skmvgam._forecaster.model.calibration import Calibration
from skmvgam._forecaster.model.centre import Centre, PointForecast
from skmvgam._forecaster.model.means import MeanModel
from skmvgam._forecaster.model.model import ForecastModel, joint_law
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
from skmvgam._input.extremes import Extent
from skmvgam._input.time.grid import MOST_SEASONS
from skmvgam._model.core.fits import Fit
from skmvgam._model.core.problem import Control
from skmvgam._utils.arrays import Array
from skmvgam._utils.parallel import run_tasks


class Trained(NamedTuple):
    model: ForecastModel
    state: ForecasterState
    formulas: dict[str, Any]
    notes: list[str]
    #: The series for which a formula of the user's own did not converge.
    unconverged: list[str]


def _for_each_series(
    function: Callable[[Any, Any], Any], shared: Any, tasks: list[Any], control: Control, label: str
) -> list[Any]:
    progress = control.progress(label)
    return run_tasks(function, shared, tasks, n_jobs=control.n_jobs, progress=progress)


def _fit_spread(
    point: PointForecast, outcomes: Array, choices: Choices, lead: str, control: Control
) -> Spread:
    """Fit each series' margin. ``lead`` is the name of the lead's column."""
    names = tuple(series.name for series in choices.series)
    standardised = Standardised.of(point, outcomes)
    tasks = [
        SpreadTask(
            series.name,
            standardised.series(j),
            choices.families[j],
            series.variance,
            series.near_bounds,
        )
        for j, series in enumerate(choices.series)
    ]
    columns = spread_columns(point, names, lead)
    margins = _for_each_series(fit_margin, columns, tasks, control, "Margins")
    return Spread(names, lead, tuple(margins))


def _fit_errors(
    history: History,
    choices: Choices,
    mean_model: MeanModel,
    out_of_fold: OutOfFold,
    centre: Centre,
    control: Control,
) -> ForecastModel:
    """Fit the margins, then the copula across the series, and then the paths along the leads."""
    names = history.names
    calendar = history.calendar
    point, outcomes = out_of_fold.scattered()
    spread = _fit_spread(point, outcomes, choices, calendar.names["lead"], control)

    scores = spread.scores(point, outcomes)
    sides = point.transform.sides(outcomes)
    n_horizons = np.isfinite(history.outcomes).sum(axis=0) / history.n_leads
    calibration = Calibration.fit(scores, sides, n_horizons, history.scales.time_unit)
    frame = frame_of(spread_columns(point, names, spread.lead))
    copula = fit_dependence(frame, scores, sides, names, choices.dependence, control)

    point, outcomes, seasons = out_of_fold.whole_horizons()
    of_imputation = out_of_fold.correlation_of_imputation()
    law = joint_law(spread, copula, of_imputation, point)
    rows = IssueRows(point.leads, seasons, is_first=point.leads == 1)
    has_seasons = calendar.is_within_days and calendar.cycle <= MOST_SEASONS
    return ForecastModel(
        horizon=history.horizon,
        n_leads=history.n_leads,
        mean_model=mean_model,
        centre=centre,
        spread=spread,
        calibration=calibration,
        copula=copula,
        of_imputation=of_imputation,
        along_leads=AlongLeads.fit(law, outcomes, rows, calendar.cycle if has_seasons else 1),
    )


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


def _fit_means(
    history: History, choices: Choices, folds: Array, control: Control
) -> tuple[MeanModel, list[MeanResult]]:
    """Fit each series' mean, and once more with any observed covariates."""
    setting = MeanSetting(folds, history.calendar.names, history.n_leads)
    tasks = [series.mean_task() for series in choices.series]
    results = _for_each_series(fit_mean, setting, tasks, control, "Means")
    warps = [result.warp for result in results]

    wanted = list(map(SeriesChoice.nowcast_task, choices.series, warps))
    nowcasts = {}
    if tasks := [task for task in wanted if task]:
        fitted = _for_each_series(fit_mean, setting, tasks, control, "Observed covariates")
        nowcasts = {task.name: each.mean for task, each in zip(tasks, fitted, strict=True)}
    mean_model = MeanModel(
        names=history.names,
        calendar=history.calendar,
        covariates=history.covariates.only(choices.used_covariates()),
        transforms=tuple(
            replace(own, warp=warp) for own, warp in zip(choices.transforms, warps, strict=True)
        ),
        extents=tuple(map(Extent.of, history.outcomes.T)),
        means=tuple(result.mean for result in results),
        nowcasts=tuple(map(nowcasts.get, history.names)),
    )
    return mean_model, results


def train(history: History, arguments: Arguments, control: Control) -> Trained:
    """Fit the whole model, and settle the training rows."""
    choices = Choices(history, arguments)
    used = choices.used_covariates()
    history.covariates.only(used).check_levels()
    folds = folds_of(len(history), history.scales.time_unit)
    mean_model, means = _fit_means(history, choices, folds, control)
    out_of_fold = OutOfFold(history, folds, mean_model, means)
    centre, state = out_of_fold.handed_over()
    model = _fit_errors(history, choices, mean_model, out_of_fold, centre, control)
    del out_of_fold  # whose features are as large as those that settling makes

    own_fits = _fits_of_own_formulas(model, choices)
    unused_copies = [name for name in history.copies if name not in mean_model.covariates.names]
    notes = [
        *history.notes,
        *history.shortness_notes(),
        *history.gap_notes(used),
        *copy_notes(unused_copies, history.names),
        *(note for fit in own_fits for note in fit.notes),
    ]
    state, _ = ForecastRun(model, state).settled()
    notes = list(dict.fromkeys(notes))
    return Trained(model, state, choices.formulas(), notes, unconverged_responses(own_fits))
