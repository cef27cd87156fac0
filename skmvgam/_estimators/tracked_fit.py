"""Fit an estimator around a tracker: first for honest errors, then to what tracking leaves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from skmvgam._estimators.arguments import MeanSource
from skmvgam._estimators.base import BaseAdditiveRegressor
from skmvgam._model.core.fitted_mean import FittedMean
from skmvgam._model.core.observations import Observations
from skmvgam._model.core.problem import Control
from skmvgam._model.mean.stage import MeanStage
from skmvgam._utils.arrays import Array

#: A mean's errors on its own rows have no drift in them, so a tracker learns from folds' errors.
N_FOLDS = 5
FEWEST_ROWS_FOR_FOLDS = 40


@dataclass
class _CrossFitted(MeanSource):
    """Fits the mean once, with folds, and then hands the same fit out again."""

    n_rows: int
    mean: FittedMean | None = None
    warped: Observations | None = None

    def warp(self, stage: MeanStage, observed: Observations, control: Control) -> Observations:
        if self.warped is None:
            self.warped = stage.warp(observed, control)
            return self.warped
        return observed.warped(self.warped.transforms)

    def plan(self, stage: MeanStage) -> MeanStage:
        leave = stage.cv is not None or stage.given or self.n_rows < FEWEST_ROWS_FOR_FOLDS
        return stage if leave else replace(stage, cv=N_FOLDS)

    def fit(self, fit_afresh: Callable[[], FittedMean]) -> FittedMean:
        self.mean = self.mean or fit_afresh()
        return self.mean

    def for_selection(self, observed: Observations) -> Observations:
        assert self.mean is not None
        return replace(observed.with_means(self.mean.means), tracked=self.mean.tracked)


class TrackedFit:
    """Making one fits the estimator quietly, as a pilot. `finish` fits it for good."""

    def __init__(self, estimator: BaseAdditiveRegressor, X: Any, y: Any) -> None:
        self._estimator, self._rows = estimator, (X, y, None)
        data = estimator._read_training(*self._rows)
        self._source = data.mean_source = _CrossFitted(len(data.y))
        estimator._adopt(data, estimator._fit_preliminary(data), warn=False)
        assert self._source.mean is not None
        self._mean, self.y = self._source.mean, data.y
        #: ``(n, d)``, on the warped scale, with NaN in the rows that have none.
        self.out_of_sample_means = self._mean.out_of_sample_means((self._source.warped or data).y)

    def finish(self, tracked_means: Array | None) -> None:
        """Without tracked means, the fit is the estimator's own."""
        estimator, data = self._estimator, self._estimator._read_training(*self._rows)
        if tracked_means is not None:
            data.mean_source = replace(
                self._source, mean=replace(self._mean, tracked=tracked_means)
            )
        previous = () if tracked_means is None else estimator._model.fits
        estimator._adopt(data, estimator._fit(data, previous))
