"""What the first stage of a fit leaves behind."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skmvgam._arrays import Array
from skmvgam._model.fits import Fit
from skmvgam._model.observations import Observations


def predict_regressors(regressors: Sequence[Any], X: Any) -> Array:
    means = np.column_stack([np.asarray(r.predict(X), dtype=float) for r in regressors])
    if not np.isfinite(means).all():
        raise ValueError(
            f"The mean regressor {type(regressors[0]).__name__} predicts NaN or infinity."
        )
    return means


@dataclass(frozen=True)
class FittedMean:
    """Additive fits or foreign regressors, and their means on the training rows.

    Means are ``(n, d)``, with NaN in rows that were left out or that no fold tests.
    """

    fits: list[Fit]  # one for each response
    regressors: list[Any]  # one for all responses, or one for each
    in_sample: Array
    out_of_fold: Array | None
    scales: Sequence[float] = ()  # the error variance that each fit assumed

    @property
    def means(self) -> Array:
        """The means that the second stage sees: out-of-fold ones, if there are folds."""
        return self.in_sample if self.out_of_fold is None else self.out_of_fold

    def predict(self, observed: Observations) -> Array:
        """Means for new rows, with NaN where a covariate is missing."""
        if self.regressors:
            return predict_regressors(self.regressors, observed.X)
        table = observed.table
        means = np.full((len(table), len(self.fits)), np.nan)
        for j, fit in enumerate(self.fits):
            rows = table.complete(fit.components[0].predictor.columns())
            (means[rows, j],) = fit.predict(table.take(rows)).values()
        return means
