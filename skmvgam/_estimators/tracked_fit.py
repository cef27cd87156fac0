"""Fit an estimator around a tracker: first for out-of-fold errors, then to what tracking leaves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from skmvgam._estimators.arguments import FitArguments
from skmvgam._estimators.base import BaseAdditiveRegressor
from skmvgam._estimators.mean_argument import FEWEST_ROWS_FOR_FOLDS, N_FOLDS
from skmvgam._estimators.mean_source import MeanSource
from skmvgam._model.core.fits import Fit
from skmvgam._model.core.fitted_mean import FittedMean
from skmvgam._model.core.observations import Observations
from skmvgam._model.core.problem import Control
from skmvgam._model.mean.stage import MeanStage
from skmvgam._utils.arrays import Array


@dataclass
class _CrossFitted(MeanSource):
    """Fits the warps and the mean once, with folds, and then hands the same fits out again."""

    has_rows_in_order = True

    n_rows: int
    mean: FittedMean | None = None
    warped: Observations | None = None
    is_preliminary: bool = True

    def plan(self, stage: MeanStage) -> MeanStage:
        # A mean's errors on its own rows have no drift in them, so a tracker always needs folds.
        has_own_folds = stage.cv is not None
        if has_own_folds or stage.given or self.n_rows < FEWEST_ROWS_FOR_FOLDS:
            return stage
        return replace(stage, cv=N_FOLDS)

    def warp(self, stage: MeanStage, observed: Observations, control: Control) -> Observations:
        if self.warped is None:
            self.warped = stage.warp(observed, control)
            return self.warped
        return observed.warped(self.warped.transforms)

    def fit(self, fit_afresh: Callable[[], FittedMean]) -> FittedMean:
        if self.mean is None:
            self.mean = fit_afresh()
        return self.mean

    def for_selection(self, observed: Observations) -> Observations:
        assert self.mean is not None
        with_means = observed.with_means(self.mean.means)
        return replace(with_means, tracked=self.mean.tracked)


class TrackedFit:
    """Fits an estimator in place twice: before a tracker learns from its errors, and after."""

    def __init__(self, estimator: BaseAdditiveRegressor, X: Any, y: Any) -> None:
        """Make the preliminary fit, which gives no warnings."""
        self._estimator = estimator
        self._given_X = X
        self._given_y = y

        data = self._read_training()
        self._source = _CrossFitted(n_rows=len(data.y))
        data.mean_source = self._source
        attributes = estimator._fit_preliminary(data)
        estimator._set_fitted(data, attributes, warn=False)

        assert self._source.mean is not None
        self._mean = self._source.mean
        warped = self._source.warped
        warped_y = data.y if warped is None else warped.y

        #: ``(n, d)``, in the user's units.
        self.y = data.y
        #: ``(n, d)``, on the warped scale, with NaN in the rows that have none.
        self.out_of_sample_means = self._mean.out_of_sample_means(warped_y)

    def _read_training(self) -> FitArguments:
        return self._estimator._read_training(self._given_X, self._given_y, sample_weight=None)

    def finish(self, tracked_means: Array | None) -> None:
        """Make the final fit, to what the tracked means ``(n, d)`` leave.

        Without them, it is the fit that the estimator would make on its own.
        """
        estimator = self._estimator
        data = self._read_training()
        previous: tuple[Fit, ...] = ()
        if tracked_means is not None:
            mean = replace(self._mean, tracked=tracked_means)
            data.mean_source = replace(self._source, mean=mean, is_preliminary=False)
            previous = estimator._model.fits
        attributes = estimator._fit(data, previous)
        estimator._set_fitted(data, attributes)
