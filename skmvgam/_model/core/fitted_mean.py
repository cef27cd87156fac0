"""The result of the first stage of a fit, which estimates the means."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skmvgam._model.core.fits import Fit
from skmvgam._model.core.observations import Observations
from skmvgam._model.core.transforms import warped_means
from skmvgam._utils.arrays import Array

# Residuals are not enlarged while edf / n is below this, where it moves a spread by under 3%.
_NEGLIGIBLE_EDF_SHARE = 0.05
# They are enlarged in full from this edf / n.
_FULL_EDF_SHARE = 0.1
# A mean that interpolates would otherwise enlarge them without limit.
_MAX_EDF_SHARE = 0.99


def predict_regressors(regressors: Sequence[Any], X: Any) -> Array:
    """Return the means of external regressors side by side, ``(n, d)``. They must be finite."""
    means = np.column_stack([np.asarray(r.predict(X), dtype=float) for r in regressors])
    if not np.isfinite(means).all():
        name = type(regressors[0]).__name__
        raise ValueError(f"The mean regressor {name} predicts NaN or infinity.")
    return means


class Noise(NamedTuple):
    """The variance that least squares assumed for the errors of one mean: ``scale / trust``."""

    #: Zero for a censored response, which is not fitted by least squares.
    scale: float
    #: Each row's weight against outliers, ``(n,)``, or None if it is one in every row.
    trust: Array | None


@dataclass(frozen=True)
class FittedMean:
    """Additive fits or external regressors, and their means on the training rows.

    Means are ``(n, d)``, with NaN in rows that were left out or that no fold tests.
    """

    #: One for each response.
    fits: list[Fit]
    #: One for all responses, or one for each.
    regressors: list[Any]
    in_sample: Array
    out_of_fold: Array | None
    #: One for each fit.
    noises: Sequence[Noise] = ()
    #: `means`, as a tracker would have corrected them.
    tracked: Array | None = None
    #: The fits of scales that were estimated with the means, for margins to start from.
    warm_starts: Sequence[Fit] = ()
    #: Whether the fits give means in the user's units, which then have to be warped.
    warps_means: bool = False
    #: Whether in-sample residuals stand in for those of folds, for which there were too few rows.
    lacks_folds: bool = False

    @property
    def means(self) -> Array:
        """The means that the second stage sees: out-of-fold ones, if there are folds."""
        if self.out_of_fold is None:
            return self.in_sample
        return self.out_of_fold

    def out_of_sample_means(self, y: Array) -> Array:
        """Return `means`, ``(n, d)``, moved so that the residuals are as large as new errors.

        Least squares leaves only ``n - edf`` rows' worth of squared error. Where that matters,
        the residuals are divided by ``sqrt(1 - edf / n)``. The correction comes in gradually.
        In place of folds, they get the variance of a new row's t: ``(n + edf) / (n - edf - 2)``.
        """
        if self.tracked is not None:
            return self.tracked
        if self.out_of_fold is not None or not self.fits:
            return self.means

        solutions = [fit.solution for fit in self.fits]
        edf = np.array([solution.edf.sum() for solution in solutions])
        residual_df = [solution.residual_df for solution in solutions]
        if self.lacks_folds:
            factors = (2 * edf + residual_df) / np.maximum(np.subtract(residual_df, 2), 1)
            return y - (y - self.means) * np.sqrt(np.where(edf > 0, factors, 1))
        edf_share = edf / (edf + residual_df)

        phase_in = np.interp(edf_share, [_NEGLIGIBLE_EDF_SHARE, _FULL_EDF_SHARE], [0, 1])
        corrected_share = np.minimum(edf_share * phase_in, _MAX_EDF_SHARE)
        if not corrected_share.any():
            return self.means
        shrinkage = np.sqrt(1 - corrected_share)
        return y - (y - self.means) / shrinkage

    def predict(self, observed: Observations) -> Array:
        """Return the means of new rows, ``(n, d)``, with NaN where a covariate is missing."""
        if observed.tracked is not None:
            return observed.tracked
        if self.regressors:
            return predict_regressors(self.regressors, observed.X)

        table = observed.table
        shape = (len(table), len(self.fits))
        means = np.full(shape, np.nan)
        for j, fit in enumerate(self.fits):
            predictor = fit.components[0].predictor
            rows = table.complete(predictor.columns())
            (values,) = fit.predict(table.take(rows)).values()
            means[rows, j] = values

        inverse_transform = observed.inverse_transform
        if self.warps_means and inverse_transform is not None:
            return warped_means(observed.transforms, inverse_transform, means)
        return means
