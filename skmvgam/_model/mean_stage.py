"""The first stage of a two-stage fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from skmvgam._formula.syntax import Formula
from skmvgam._input.parameters import is_integer
from skmvgam._input.splits import Splits, read_splits
from skmvgam._model.additive_mean import fit_means
from skmvgam._model.draft import Control
from skmvgam._model.fits import Fit, Key
from skmvgam._model.fitted_mean import FittedMean
from skmvgam._model.foreign_mean import fit_regressors
from skmvgam._model.observations import Observations


@dataclass(frozen=True)
class MeanStage:
    """How to fit the mean: from ``formulas``, or with a foreign ``regressor``."""

    formulas: dict[Key, Formula]
    regressor: Any = None
    cv: Any = None
    given: bool = False  # the means are columns of X

    @property
    def needs_X(self) -> bool:
        return self.regressor is not None or not (self.cv is None or is_integer(self.cv))

    def fit(
        self, observed: Observations, control: Control, previous: Sequence[Fit] = ()
    ) -> FittedMean:
        splits: Splits = []
        if self.cv is not None:
            X = observed.y if observed.X is None else observed.X
            splits = read_splits(self.cv, X, observed.y, len(observed.y), "mean_cv")
        if self.regressor is not None:
            return fit_regressors(self.regressor, observed, splits, control)
        return fit_means(observed.table, observed.y, self.formulas, splits, control, previous)
