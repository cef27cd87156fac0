"""See what drives each mean, variance and correlation, and check calibration."""

from skmvgam._model.reporting.summary import Summary
from skmvgam.inspection._adaptation import adaptation
from skmvgam.inspection._ale import ale
from skmvgam.inspection._calibration import calibration, quantile_residuals
from skmvgam.inspection._decompose import decompose
from skmvgam.inspection._explain import explain
from skmvgam.inspection._output_regressor import OutputRegressor
from skmvgam.inspection._scorecard import scorecard
from skmvgam.inspection._screened import screened
from skmvgam.inspection._terms import partial_effect, term_contributions

__all__ = [
    "OutputRegressor",
    "Summary",
    "adaptation",
    "ale",
    "calibration",
    "decompose",
    "explain",
    "partial_effect",
    "quantile_residuals",
    "scorecard",
    "screened",
    "term_contributions",
]
