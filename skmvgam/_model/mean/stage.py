"""The first stage of a two-stage fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skmvgam._input.parameters import check_integer, is_integer
from skmvgam._input.splits import Splits, read_splits
from skmvgam._model.core.fits import Fit, Formulas, Key
from skmvgam._model.core.fitted_mean import FittedMean
from skmvgam._model.core.observations import Observations
from skmvgam._model.core.problem import Control
from skmvgam._model.core.transforms import ResponseTransform, warped_means
from skmvgam._model.mean.additive import fit_means
from skmvgam._model.mean.censored import fit_censored_means
from skmvgam._model.mean.external import fit_regressors
from skmvgam._model.mean.folds import Guide, time_folds
from skmvgam._terms.formula.syntax import Formula
from skmvgam._utils.arrays import Array

_PILOT_FOLDS = 2


@dataclass(frozen=True)
class MeanStage:
    """How to fit the mean: from ``formulas``, or with a foreign ``regressor``."""

    formulas: dict[Key, Formula]
    regressor: Any = None
    cv: Any = None
    given: bool = False  # the means are columns of X
    resists_outliers: bool = False
    transforms: tuple[ResponseTransform, ...] = ()
    scales: Formulas = field(default_factory=dict)  # which a censored mean is fitted with

    @property
    def needs_X(self) -> bool:
        return self.regressor is not None or not (self.cv is None or is_integer(self.cv))

    def splits(self, observed: Observations, argument: str = "mean_cv") -> Splits:
        if self.cv is None:
            return []
        if is_integer(self.cv):
            check_integer(argument, self.cv, 2)
            guides = [Guide.of(column) for column in observed.guides]
            return time_folds(self.cv, len(observed.y), observed.times, guides)
        return read_splits(self.cv, observed.X, observed.y, len(observed.y), argument)

    def fit(
        self,
        observed: Observations,
        control: Control,
        previous: Sequence[Fit] = (),
        splits: Splits | None = None,
    ) -> FittedMean:
        if observed.tracked is not None:
            return FittedMean([], [], observed.tracked, None)
        splits = self.splits(observed) if splits is None else splits
        if self.regressor is not None:
            return fit_regressors(self.regressor, observed, splits, control)
        if observed.inverse_transform and observed.inverse_transform.has_bounds and not self.given:
            return fit_censored_means(observed, self.formulas, self.scales, splits, control)
        own = self.formulas, splits, control, previous, self.resists_outliers
        mean = fit_means(observed.table, observed.y, *own)
        if observed.inverse_transform and self.given:
            means = warped_means(observed.transforms, observed.inverse_transform, mean.in_sample)
            return replace(mean, in_sample=means, warps_means=True)
        return mean

    def _pilot(self, shares: Observations, lower: Array, width: Array, control: Control) -> Array:
        """Rough means of the outcomes' shares of their ranges, to tell which rows are alike."""
        stage = replace(self, cv=_PILOT_FOLDS if self.regressor is not None else None)
        means = stage.fit(shares, replace(control, check_bases=False, verbose=False)).means
        return (means - lower) / width if self.given else means

    def warp(self, observed: Observations, control: Control) -> Observations:
        """Let each warp learn from the rows, and put them on its scale."""
        first = observed.warped(self.transforms)
        if first.inverse_transform is None:
            return observed
        y = pilot = np.where(np.isnan(first.y), np.nan, observed.y)
        if any(needs := [transform.warp.needs_bounds for transform in self.transforms]):
            lower, width = (
                np.where(needs, first.inverse_transform.lower, 0),
                first.inverse_transform.upper - first.inverse_transform.lower,
            )
            width = np.where(np.logical_and(needs, width > 0), width, 1)
            y = (y - lower) / width
            pilot = self._pilot(replace(observed, y=y), lower, width, control)
        transforms, weights = [], observed.table.weights
        for j, transform in enumerate(self.transforms):
            rows = np.isfinite(y[:, j] + pilot[:, j]) & (weights > 0)
            own = y[rows, j], first.sides_of(j)[rows], weights[rows], pilot[rows, j]
            if not (own[1] == 0).any():
                raise ValueError(
                    f"Response {observed.names[j]!r} has no outcome between its bounds, so it has "
                    "no spread to model. Leave it out, or widen bounds."
                )
            transforms.append(replace(transform, warp=transform.warp.fitted(*own)))
        return observed.warped(tuple(transforms))
