"""Fit every series' mean, screen the training rows by it, and fit it again without their faults."""

from dataclasses import replace

import numpy as np

from skmvgam._forecaster.data.history import History
from skmvgam._forecaster.fit.choices import Choices, SeriesChoice
from skmvgam._forecaster.fit.mean import MeanResult, MeanSetting, MeanTask, fit_mean
from skmvgam._forecaster.fit.screening import Findings, Taming
from skmvgam._forecaster.model.means import MeanModel
from skmvgam._input.extremes import Extent
from skmvgam._model.core.problem import Control
from skmvgam._utils.arrays import Array
from skmvgam._utils.parallel import run_tasks


class MeanFits:
    """The means of all the series, each fitted to the latest outcomes that it was given."""

    def __init__(
        self, history: History, choices: Choices, folds: Array, cut: int | None, control: Control
    ) -> None:
        self._history = history
        self._choices = choices
        self._setting = MeanSetting(folds, history.calendar.names, history.n_leads, cut)
        self._control = control
        self._outcomes = np.full(history.readings.shape, np.nan)
        self._results: dict[int, MeanResult] = {}

    @property
    def results(self) -> list[MeanResult]:
        return list(self._results.values())

    def _run(self, tasks: list[MeanTask], label: str) -> list[MeanResult]:
        control = self._control
        progress = control.progress(label)
        return run_tasks(fit_mean, self._setting, tasks, n_jobs=control.n_jobs, progress=progress)

    def _fit(self, outcomes: Array) -> bool:
        """Fit the series whose outcomes ``(n, d)`` have changed, and tell whether any have."""
        is_same = (outcomes == self._outcomes) | (np.isnan(outcomes) & np.isnan(self._outcomes))
        changed = np.flatnonzero(~is_same.all(axis=0)).tolist()
        if not changed:
            return False
        self._outcomes = outcomes
        tasks = [self._choices.choose(j, outcomes[:, j].copy()).mean_task() for j in changed]
        self._history.covariates.only(self._choices.used_covariates()).check_levels()
        self._results |= zip(changed, self._run(tasks, "Means"), strict=True)
        return True

    def _expected(self) -> Array:
        return np.column_stack([result.expected for result in self.results])

    def screen(self, first_kept: int) -> Findings:
        """Fit the means, to end in the regime of the row ``first_kept``. Return what was found."""
        history = self._history
        taming = Taming.of(history.readings)

        def fit_without(findings: Findings, base: int) -> bool:
            """A far value that nothing accounts for may be real, but would rule the mean."""
            steady = findings.steady(base)
            is_far = Taming.of(steady).are_far(steady) & ~findings.is_expected & history.screens
            return self._fit(np.where(is_far, np.nan, steady))

        self._fit(taming.applied(history.readings))
        means = np.where(
            taming.are_far(history.readings).any(axis=0),
            taming.undone(self._expected(), history.readings),
            self._expected(),
        )
        findings = Findings.of(history, means, history.readings)
        if findings.has_breaks:
            findings = Findings.of(history, findings.in_first_regime(means), findings.steady(0))
        if fit_without(findings, base=0):
            findings = Findings.of(history, self._expected(), self._outcomes)
            fit_without(findings, base=first_kept)
        return findings

    def model(self, outcomes: Array) -> MeanModel:
        """Fit the means once more with any observed covariates, and put all together."""
        history = self._history
        series = self._choices.series
        warps = [result.warp for result in self.results]
        nowcasts = {}
        if tasks := [task for task in map(SeriesChoice.nowcast_task, series, warps) if task]:
            fitted = self._run(tasks, "Observed covariates")
            nowcasts = {task.name: each.mean for task, each in zip(tasks, fitted, strict=True)}

        return MeanModel(
            names=history.names,
            calendar=history.calendar,
            covariates=history.covariates.only(self._choices.used_covariates()),
            transforms=tuple(
                replace(own.transform, warp=warp) for own, warp in zip(series, warps, strict=True)
            ),
            extents=tuple(map(Extent.of, outcomes.T)),
            means=tuple(result.mean for result in self.results),
            nowcasts=tuple(map(nowcasts.get, history.names)),
        )
