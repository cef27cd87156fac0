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
from skmvgam._model.mean.folds import time_folds
from skmvgam._terms.formula.syntax import Formula
from skmvgam._utils.arrays import Array

# An external regressor may memorise its rows, so even its preliminary means are out-of-fold.
_PRELIMINARY_FOLDS = 2


@dataclass(frozen=True)
class MeanStage:
    """How to fit the mean: from ``formulas``, or with an external ``regressor``."""

    formulas: dict[Key, Formula]
    regressor: Any = None
    #: For cross-fitting: a number of folds, a splitter or splits. None means no cross-fitting.
    cv: Any = None
    #: Whether the means are columns of ``X``, so that there is nothing to estimate.
    given: bool = False
    resists_outliers: bool = False
    #: Whether folds were wanted, but there are too few rows for them.
    lacks_folds: bool = False
    transforms: tuple[ResponseTransform, ...] = ()
    #: The formulas of the scales, which the mean of a censored response is fitted together with.
    scales: Formulas = field(default_factory=dict)

    @property
    def needs_X(self) -> bool:
        """Whether an external regressor or a splitter has to see the user's own ``X``."""
        has_splitter = self.cv is not None and not is_integer(self.cv)
        return self.regressor is not None or has_splitter

    def splits(self, observed: Observations, argument: str = "mean_cv") -> Splits:
        """Return each fold's training rows and test rows. Errors call ``cv`` by ``argument``."""
        if self.cv is None:
            return []
        n_rows = len(observed.y)
        if not is_integer(self.cv):
            return read_splits(self.cv, observed.X, observed.y, n_rows, argument)

        check_integer(argument, self.cv, 2)
        weights, is_additive = observed.table.weights, self.regressor is None
        return time_folds(self.cv, weights, observed.times, observed.guides, is_additive)

    def fit(
        self,
        observed: Observations,
        control: Control,
        previous: Sequence[Fit] = (),
        splits: Splits | None = None,
    ) -> FittedMean:
        """Fit the mean of every response, and return the fits with their means, ``(n, d)``.

        Least squares starts from the ``previous`` fits. If ``splits`` are given, they are used
        in place of ``cv``.
        """
        # Means that a tracker has corrected take the place of any fit.
        if observed.tracked is not None:
            return FittedMean([], [], observed.tracked, None)

        if splits is None:
            splits = self.splits(observed)
        if self.regressor is not None:
            return fit_regressors(self.regressor, observed, splits, control)

        inverse_transform = observed.inverse_transform
        if inverse_transform and inverse_transform.has_bounds and not self.given:
            mean = fit_censored_means(observed, self.formulas, self.scales, splits, control)
            return replace(mean, lacks_folds=self.lacks_folds)

        table = observed.table
        mean = fit_means(
            table, observed.y, self.formulas, splits, control, previous, self.resists_outliers
        )

        # Given means are in the user's units, whereas the responses are on the warped scale.
        if inverse_transform and self.given:
            means = warped_means(observed.transforms, inverse_transform, mean.in_sample)
            return replace(mean, in_sample=means, warps_means=True)
        return replace(mean, lacks_folds=self.lacks_folds)

    def _preliminary_means(
        self, shares: Observations, lower: Array, width: Array, control: Control
    ) -> Array:
        """Return rough means, ``(n, d)``, by which a warp can group similar rows.

        The outcomes in ``shares`` are ``(y - lower) / width``, and the means are on that scale.
        """
        cv = None if self.regressor is None else _PRELIMINARY_FOLDS
        stage = replace(self, cv=cv)
        quiet_control = replace(control, check_bases=False, verbose=False)
        means = stage.fit(shares, quiet_control).means
        if self.given:
            return (means - lower) / width
        return means

    def warp(self, observed: Observations, control: Control) -> Observations:
        """Fit each response's warp, and return the observations on the warped scale."""
        # The warps are not fitted yet, but they show which outcomes count or lie on a bound.
        provisional = observed.warped(self.transforms)
        bounds = provisional.inverse_transform
        if bounds is None:
            return observed
        y = np.where(np.isnan(provisional.y), np.nan, observed.y)

        # A warp that needs bounds is fitted to the outcomes' shares of their ranges, and to rough
        # means of those. If no warp does, the outcomes stand in for the means.
        means = y
        needs_bounds = [transform.warp.needs_bounds for transform in self.transforms]
        if any(needs_bounds):
            lower = np.where(needs_bounds, bounds.lower, 0)
            width = bounds.upper - bounds.lower
            is_rescaled = np.logical_and(needs_bounds, width > 0)
            width = np.where(is_rescaled, width, 1)
            y = (y - lower) / width
            shares = replace(observed, y=y)
            means = self._preliminary_means(shares, lower, width, control)

        weights = observed.table.weights
        transforms = []
        for j, transform in enumerate(self.transforms):
            rows = np.isfinite(y[:, j] + means[:, j]) & (weights > 0)
            sides = provisional.sides_of(j)[rows]
            is_uncensored = sides == 0
            if not is_uncensored.any():
                raise ValueError(
                    f"Response {observed.names[j]!r} has no outcome between its bounds, so it has "
                    "no spread to model. Leave it out, or widen bounds."
                )
            warp = transform.warp.fitted(y[rows, j], sides, weights[rows], means[rows, j])
            transforms.append(replace(transform, warp=warp))
        return observed.warped(tuple(transforms))
