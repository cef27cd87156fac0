"""The hook through which a tracker takes part in the first stage of a fit."""

from collections.abc import Callable

from skmvgam._model.core.fitted_mean import FittedMean
from skmvgam._model.core.observations import Observations
from skmvgam._model.core.problem import Control
from skmvgam._model.mean.stage import MeanStage


class MeanSource:
    """Where a fit gets its mean from. This one fits it as asked; `TrackedFit` has its own."""

    #: Whether the rows are known to be in order of time, even if they have no times.
    has_rows_in_order = False
    #: Whether a later fit replaces this one, so that nobody will read its standard errors.
    is_preliminary = False

    def plan(self, stage: MeanStage) -> MeanStage:
        """Return the first stage to fit, given the one that the user asked for."""
        return stage

    def warp(self, stage: MeanStage, observed: Observations, control: Control) -> Observations:
        """Return the observations on the scale of their fitted warps."""
        return stage.warp(observed, control)

    def fit(self, fit_afresh: Callable[[], FittedMean]) -> FittedMean:
        """Return the fitted mean, calling ``fit_afresh`` unless it is already known."""
        return fit_afresh()

    def for_selection(self, observed: Observations) -> Observations:
        """Return the observations on which effects are selected."""
        return observed
