"""The first stage of a two-stage fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from skmvgam._formula.syntax import Formula
from skmvgam._input.parameters import check_integer, is_integer
from skmvgam._input.splits import Splits, read_splits
from skmvgam._model.additive_mean import fit_means
from skmvgam._model.draft import Control
from skmvgam._model.fits import Fit, Key
from skmvgam._model.fitted_mean import FittedMean
from skmvgam._model.folds import Guide, time_folds
from skmvgam._model.foreign_mean import fit_regressors
from skmvgam._model.observations import Observations


@dataclass(frozen=True)
class MeanStage:
    """How to fit the mean: from ``formulas``, or with a foreign ``regressor``."""

    formulas: dict[Key, Formula]
    regressor: Any = None
    cv: Any = None
    given: bool = False  # the means are columns of X
    resists_outliers: bool = False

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
        return fit_means(
            observed.table,
            observed.y,
            self.formulas,
            splits,
            control,
            previous,
            self.resists_outliers,
        )
