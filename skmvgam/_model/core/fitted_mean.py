"""What the first stage of a fit leaves behind."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skmvgam._model.core.fits import Fit
from skmvgam._model.core.observations import Observations
from skmvgam._model.core.transforms import warped_means
from skmvgam._utils.arrays import Array

# The share of the rows that a mean has spent: below the first it moves a spread by under 3%.
_NOTICEABLE = (0.05, 0.1)
_MOST_SPENT = 0.99


def predict_regressors(regressors: Sequence[Any], X: Any) -> Array:
    means = np.column_stack([np.asarray(r.predict(X), dtype=float) for r in regressors])
    if not np.isfinite(means).all():
        raise ValueError(
            f"The mean regressor {type(regressors[0]).__name__} predicts NaN or infinity."
        )
    return means


class Noise(NamedTuple):
    """What least squares took the errors to be: of variance ``scale / trust``. Zero if censored."""

    scale: float
    trust: Array | None  # (n,), or None if it is one in every row


@dataclass(frozen=True)
class FittedMean:
    """Additive fits or foreign regressors, and their means on the training rows.

    Means are ``(n, d)``, with NaN in rows that were left out or that no fold tests.
    """

    fits: list[Fit]  # one for each response
    regressors: list[Any]  # one for all responses, or one for each
    in_sample: Array
    out_of_fold: Array | None
    noises: Sequence[Noise] = ()  # one for each fit
    tracked: Array | None = None  # `means`, as a tracker would have corrected them
    warm_starts: Sequence[Fit] = ()  # of scales that were fitted with it, for margins to start from
    warps_means: bool = False  # whether the fits give means in the user's units

    @property
    def means(self) -> Array:
        """The means that the second stage sees: out-of-fold ones, if there are folds."""
        return self.in_sample if self.out_of_fold is None else self.out_of_fold

    def out_of_sample_means(self, y: Array) -> Array:
        """`means`, moved so that the residuals are as large as the errors that they stand for.

        Least squares leaves only ``n - edf`` rows' worth of squared error. Where that matters,
        the residuals are enlarged to make it up. The correction comes in gradually.
        """
        if self.tracked is not None:
            return self.tracked
        if self.out_of_fold is not None or not self.fits:
            return self.means
        edf = np.array([fit.solution.edf.sum() for fit in self.fits])
        spent = edf / (edf + [fit.solution.residual_df for fit in self.fits])
        counted = np.minimum(spent * np.interp(spent, _NOTICEABLE, [0, 1]), _MOST_SPENT)
        return y - (y - self.means) / np.sqrt(1 - counted) if counted.any() else self.means

    def predict(self, observed: Observations) -> Array:
        """Means for new rows, with NaN where a covariate is missing."""
        if observed.tracked is not None:
            return observed.tracked
        if self.regressors:
            return predict_regressors(self.regressors, observed.X)
        table = observed.table
        means = np.full((len(table), len(self.fits)), np.nan)
        for j, fit in enumerate(self.fits):
            rows = table.complete(fit.components[0].predictor.columns())
            (means[rows, j],) = fit.predict(table.take(rows)).values()
        if self.warps_means and observed.inverse_transform:
            return warped_means(observed.transforms, observed.inverse_transform, means)
        return means
