"""Fit every series' mean, screen the training rows by it, and fit it again without their faults."""

from dataclasses import replace

import numpy as np

from skmvgam._forecaster.data.history import History
from skmvgam._forecaster.fit.choices import Choices
from skmvgam._forecaster.fit.mean import MeanResult, MeanSetting, MeanTask, fit_mean
from skmvgam._forecaster.fit.screening import Findings, Taming
from skmvgam._forecaster.model.means import MeanModel
from skmvgam._forecaster.model.series_mean import SeriesMean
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
        self._setting = MeanSetting(
            folds=folds,
            calendar_names=history.calendar.names,
            horizon=history.n_leads,
            cut=cut,
        )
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
        stays_missing = np.isnan(outcomes) & np.isnan(self._outcomes)
        is_same = (outcomes == self._outcomes) | stays_missing
        has_changed = ~is_same.all(axis=0)
        changed = np.flatnonzero(has_changed).tolist()
        if not changed:
            return False

        self._outcomes = outcomes
        tasks = []
        for j in changed:
            y = outcomes[:, j].copy()
            choice = self._choices.choose(j, y)
            tasks.append(choice.mean_task())
        used = self._choices.used_covariates()
        self._history.covariates.only(used).check_levels()

        results = self._run(tasks, "Means")
        self._results |= zip(changed, results, strict=True)
        return True

    def _expected(self) -> Array:
        return np.column_stack([result.expected for result in self.results])

    def _fit_tamed(self) -> Array:
        """Fit all the readings on the scale of `Taming`, and return means ``(n, d)`` on theirs."""
        readings = self._history.readings
        taming = Taming.of(readings)
        self._fit(taming.applied(readings))
        expected = self._expected()
        is_tamed = taming.are_far(readings).any(axis=0)
        return np.where(is_tamed, taming.undone(expected, readings), expected)

    def _fit_without(self, findings: Findings, base: int) -> bool:
        """Fit the sound readings in the regime of the row ``base``. Tell whether any changed."""
        steady = findings.steady(base)
        # A far value that nothing accounts for may be real, but would rule the mean.
        is_far = Taming.of(steady).are_far(steady)
        is_left_out = is_far & ~findings.is_expected & self._history.screens
        return self._fit(np.where(is_left_out, np.nan, steady))

    def screen(self, first_kept: int) -> Findings:
        """Fit the means, to end in the regime of the row ``first_kept``. Return what was found."""
        history = self._history
        means = self._fit_tamed()
        findings = Findings.of(history, means, history.readings)
        if findings.has_breaks:
            means = findings.in_first_regime(means)
            findings = Findings.of(history, means, findings.steady(0))

        has_changed = self._fit_without(findings, base=0)
        if has_changed:
            findings = Findings.of(history, self._expected(), self._outcomes)
            self._fit_without(findings, base=first_kept)
        return findings

    def _fit_nowcasts(self) -> dict[str, SeriesMean]:
        """Fit the means that have observed covariates, and return them by the series' names."""
        tasks = []
        for series, result in zip(self._choices.series, self.results, strict=True):
            if task := series.nowcast_task(result.warp):
                tasks.append(task)
        if not tasks:
            return {}
        fitted = self._run(tasks, "Observed covariates")
        return {task.name: each.mean for task, each in zip(tasks, fitted, strict=True)}

    def model(self, outcomes: Array) -> MeanModel:
        """Fit the means once more with any observed covariates, and put all together."""
        history = self._history
        nowcasts = self._fit_nowcasts()
        used = self._choices.used_covariates()
        transforms = []
        for series, result in zip(self._choices.series, self.results, strict=True):
            transforms.append(replace(series.transform, warp=result.warp))

        return MeanModel(
            names=history.names,
            calendar=history.calendar,
            covariates=history.covariates.only(used),
            transforms=tuple(transforms),
            extents=tuple(map(Extent.of, outcomes.T)),
            means=tuple(result.mean for result in self.results),
            nowcasts=tuple(map(nowcasts.get, history.names)),
        )
